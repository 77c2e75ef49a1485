"""Quantiles, moments and covariances of sites, in constrained space, under a Gaussian."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from ..graph.coordinates.pushforward import Pushforward
from ..linalg.gaussian import Gaussian
from .layout import Site

_LEAST_DRAWS, _MOST_DRAWS = 200, 40_000  # put the error of a mean at 0.07 and 0.005 SDs
_MOST_NUMBERS = 40_000_000  # in those draws, which is 320 MB
_MOST_COVARIANCES = 200_000_000  # 1.6 GB; more is a mistake that would exhaust the memory
_NODES = 40  # of Gauss-Hermite quadrature, which reach 11 SDs, for the moments of a long tail

#: A fitted Gaussian of the unconstrained latents, or its image in the model's own coordinates.
GaussianLike = Gaussian | Pushforward
#: Skews the standardised elements of an elementwise site, and keeps their means and variances.
Bend = Callable[[Any], np.ndarray]


def site_quantiles(
    site: Site,
    gaussian: GaussianLike,
    levels: Sequence[float] | np.ndarray,
    bend: Bend = np.asarray,
) -> torch.Tensor:
    """Shape ``(len(levels), *site.shape)``. Exact unless the support ties elements together."""
    probabilities = np.asarray(levels, dtype=float)
    if probabilities.ndim != 1 or not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise ValueError(f"quantiles must be a list of numbers from 0 to 1, but got {levels!r}.")
    if not (site.is_elementwise and is_normal([site], gaussian)):
        draws = _draws([site], gaussian)[0].numpy()
        return torch.from_numpy(np.quantile(draws, probabilities, axis=0))
    loc, sd = gaussian.loc[site.coordinates], gaussian.sd[site.coordinates]
    rising = site.constrain(np.ones(site.size)) > site.constrain(np.zeros(site.size))
    signs = np.where(rising.numpy().ravel(), 1, -1)
    return site.constrain(loc + sd * bend(ndtri(probabilities)[:, None] * signs))


def site_moments(
    site: Site, gaussian: GaussianLike, bend: Bend = np.asarray
) -> tuple[torch.Tensor, torch.Tensor]:
    """Mean and standard deviation: by quadrature, or by simulation for tied elements."""
    if not (site.is_elementwise and is_normal([site], gaussian)):
        draws = _draws([site], gaussian)[0]
        return draws.mean(0), draws.std(0)
    loc, sd = gaussian.loc[site.coordinates], gaussian.sd[site.coordinates]
    bend = np.asarray if site.is_real else bend
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 if site.is_real else _NODES)
    centre = site.constrain(loc)
    first, second = torch.zeros_like(centre), torch.zeros_like(centre)
    for node, weight in zip(nodes, weights / weights.sum()):
        offset = site.constrain(loc + bend(node) * sd) - centre
        first += weight * offset
        second += weight * offset**2
    return centre + first, (second - first**2).sqrt()


def site_covariance(
    a: Site, b: Site, gaussian: GaussianLike, constrained: bool, scaled: bool = False
) -> torch.Tensor:
    """Shape ``(*shape of a, *shape of b)``. Exact unless a constrained site must be simulated."""
    check_covariance_size(a, b)
    linear = a.is_real and b.is_real or not constrained
    if not (linear and a.size + b.size and is_normal([a, b], gaussian)):
        x, y = _draws([a, b], gaussian, constrained)
        return sample_covariance(x.numpy(), y.numpy(), scaled)
    block = gaussian.covariance(a.coordinates, b.coordinates)
    if scaled:
        block /= np.outer(gaussian.sd[a.coordinates], gaussian.sd[b.coordinates])
    return torch.from_numpy(block).reshape(a.free_shape + b.free_shape)


def check_covariance_size(a: Site, b: Site) -> None:
    if a.size * b.size > _MOST_COVARIANCES:
        raise ValueError(
            f"The covariance of {a.name!r} and {b.name!r} has {a.size * b.size:,} entries. "
            "Use quantiles for marginal spreads, or compute the part you need from draws."
        )


def sample_covariance(
    x: np.ndarray, y: np.ndarray, scaled: bool, weights: np.ndarray | None = None
) -> torch.Tensor:
    """The covariance, or if ``scaled`` the correlation, over the first dimension."""
    weights = np.full(len(x), 1 / len(x)) if weights is None else weights
    a, b = (v.reshape(len(v), -1) for v in (x, y))
    u, v = (torch.from_numpy((v - weights @ v) * weights[:, None] ** 0.5) for v in (a, b))
    scale = torch.outer(u.norm(dim=0), v.norm(dim=0)) if scaled else 1 - weights @ weights
    return (u.T @ v / scale).reshape(x.shape[1:] + y.shape[1:])


def by_site(free: np.ndarray, sites: list[Site], constrained: bool) -> list[torch.Tensor]:
    """Joint draws of these sites' coordinates, as each site's own."""
    parts = np.split(free, np.cumsum([site.size for site in sites])[:-1], axis=1)
    return [
        site.constrain(x) if constrained else torch.from_numpy(x).reshape(len(x), *site.free_shape)
        for site, x in zip(sites, parts)
    ]


def is_normal(sites: list[Site], gaussian: GaussianLike) -> bool:
    return isinstance(gaussian, Gaussian) or all(gaussian.is_normal(s.coordinates) for s in sites)


def _draws(
    sites: list[Site], gaussian: GaussianLike, constrained: bool = True
) -> list[torch.Tensor]:
    """The same antithetic draws at every call, without touching the global random state."""
    coordinates = np.concatenate([site.coordinates for site in sites])
    if not len(coordinates):  # a simplex of one element has none
        free = np.empty((2, 0))
    elif isinstance(gaussian, Pushforward) and not gaussian.is_normal(coordinates):
        free = gaussian.draws[:, coordinates]
    else:
        count = int(np.clip(_MOST_NUMBERS // len(coordinates), _LEAST_DRAWS, _MOST_DRAWS))
        free = gaussian.sample(count // 2, np.random.default_rng(0), coordinates)
        free = np.concatenate([free, 2 * gaussian.loc[coordinates] - free])
    return by_site(free, sites, constrained)
