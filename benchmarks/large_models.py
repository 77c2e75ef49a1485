"""Models of any size whose posteriors are known: by quadrature, a Kalman filter or Gibbs sampling.

Each function takes a number of latents, and returns the model with the true 5, 50 and 95% points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import scipy.sparse as sp
import torch
from scipy import optimize, stats
from scipy.sparse.linalg import cg
from scipy.special import expit, log_expit, logsumexp, softmax
from torch import Tensor

from benchmarks.models import simulated
from pyro_sparseguide.distributions import RandomWalk

LEVELS = np.array([0.05, 0.5, 0.95])
_Z = np.linspace(-7, 7, 141)  # for a group's standardised effect
_LOG_WEIGHTS = np.log(softmax(-(_Z**2) / 2))
_PRIOR_SD = 5.0


class Known(NamedTuple):
    model: Callable[..., None]
    args: tuple
    #: By site, a row for each level and a column for each of its first elements.
    globals: dict[str, np.ndarray]
    locals: dict[str, np.ndarray]


def _groups(family: Callable[[Tensor], dist.Distribution], y: Tensor) -> None:
    mean = pyro.sample("mean", dist.Normal(0.0, _PRIOR_SD))
    scale = pyro.sample("scale", dist.HalfNormal(_PRIOR_SD))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", family(mean + pyro.sample("b", dist.Normal(0.0, scale))), obs=y)


def _exchangeable(family: Callable, mean: float, scale: float, size: int) -> Known:
    """Groups with one count each, so that few integrals serve for all."""
    torch.manual_seed(0)
    y = family(mean + scale * torch.randn(size).double()).sample()
    values, counts = y.unique(return_counts=True)

    def log_likelihood(means: np.ndarray, scales: np.ndarray) -> np.ndarray:
        effects = torch.tensor(means[..., None] + scales[..., None] * _Z)
        each = (logsumexp(family(effects).log_prob(v).numpy() + _LOG_WEIGHTS, -1) for v in values)
        return sum(count * x for count, x in zip(counts.tolist(), each))

    found = _on_grids(log_likelihood, [(mean - 6, mean + 4), (0, 3 * scale)])
    return Known(_groups, (family, y), dict(zip(("mean", "scale"), found)), {})


def rare_pairs(size: int) -> Known:
    return _exchangeable(lambda logits: dist.Binomial(2, logits=logits), -5.0, 2.0, size)


def sparse_counts(size: int) -> Known:
    return _exchangeable(lambda log_rate: dist.Poisson(log_rate.exp()), -2.0, 0.8, size)


def _local_level(y: Tensor) -> None:
    step, noise = (pyro.sample(name, dist.HalfNormal(_PRIOR_SD)) for name in ("step", "noise"))
    level = pyro.sample("level", RandomWalk(step, len(y)))
    pyro.sample("y", dist.Normal(level, noise).to_event(1), obs=y)


def small_noise(size: int) -> Known:
    """A series whose noise the data can hardly tell from none."""
    torch.manual_seed(0)
    y = torch.randn(size).double().cumsum(0) + 0.2 * torch.randn(size)

    def kalman(step: np.ndarray, noise: np.ndarray) -> np.ndarray:
        state, variance, total = np.zeros((3, *step.shape))
        for value in y.tolist():
            spread, error = variance + step**2 + noise**2, value - state
            gain = 1 - noise**2 / spread
            state, variance = state + gain * error, gain * noise**2
            total = total - (np.log(spread) + error**2 / spread) / 2
        return total

    found = _on_grids(kalman, [(0.85, 1.15), (0, 0.5)])
    return Known(_local_level, (y,), dict(zip(("step", "noise"), found)), {})


def _panel(x: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[-1]), _PRIOR_SD).to_event(1))
    scale = pyro.sample("scale", dist.HalfNormal(_PRIOR_SD))
    with pyro.plate("groups", len(y)):
        b = pyro.sample("b", dist.Normal(0.0, scale))
        pyro.sample("y", dist.Bernoulli(logits=x @ beta + b[:, None]).to_event(1), obs=y)


def binary_panel(size: int, effects: int = 5) -> Known:
    """Four rows to a group. With thousands of groups, the globals' exact marginal is Gaussian."""
    rng, z = np.random.default_rng(0), _Z[::4]
    x = rng.standard_normal((size, 4, effects))
    x[..., 0], start = 1, np.append(rng.standard_normal(effects) / effects**0.5, 2.0)
    y = rng.binomial(1, expit(x @ start[:-1] + start[-1] * rng.standard_normal((size, 1))))
    signs = 2.0 * y[..., None] - 1

    def score(theta: np.ndarray) -> np.ndarray:
        signed = signs * ((x @ theta[:-1])[..., None] + theta[-1] * z)
        weights = softmax(log_expit(signed).sum(1) - z**2 / 2, 1)
        pulls = signs * expit(-signed) * weights[:, None]
        total = np.append(np.tensordot(pulls.sum(2), x, 2), (pulls @ z).sum())
        return total - theta / _PRIOR_SD**2

    precision = -optimize.approx_fprime(start, score, 1e-6)
    for _ in range(8):
        start = start + np.linalg.solve(precision, score(start))
    # Differences over one SD give the curvature, and the skew that parts the mean from the mode.
    root = np.linalg.cholesky(np.linalg.inv((precision + precision.T) / 2))
    up, down = (np.array([score(start + sign * step) for step in root.T]) for sign in (1, -1))
    covariance = np.linalg.solve(down - up, 2 * root.T)
    start = start + covariance @ ((up + down) / 2 - score(start)).sum(0)
    sd = covariance.diagonal() ** 0.5
    points = start + stats.norm.ppf(LEVELS)[:, None] * sd
    signed = signs[:2000] * ((x[:2000] @ start[:-1])[..., None] + start[-1] * _Z)
    masses = softmax(log_expit(signed).sum(1) + _LOG_WEIGHTS, 1)
    b = start[-1] * np.hstack([_quantiles(_Z, mass) for mass in masses])
    args = torch.tensor(x), torch.tensor(y).double()
    return Known(_panel, args, {"beta": points[:, :-1], "scale": points[:, -1:]}, {"b": b})


def many_effects(size: int) -> Known:
    return binary_panel(size, 80)


def crossed(size: int, sweeps: int = 6000) -> Known:
    """By Gibbs sampling, with all effects in one block and the mean among them."""
    model, args, _ = simulated.crossed(size // 2)
    columns, sizes, _, y = args
    rng, y = np.random.default_rng(0), y.double().numpy()
    blocks = [sp.eye(n, format="csr")[level.numpy()] for level, n in zip(columns, sizes)]
    design = sp.hstack([*blocks, np.ones((len(y), 1))], format="csr")
    gram, sd, effects, draws = design.T @ design, np.ones(3), np.zeros(size + 1), []
    for _ in range(sweeps):
        prior = np.append(np.repeat(sd[:2], sizes), _PRIOR_SD)
        precision = gram / sd[2] ** 2 + sp.diags(prior**-2.0)
        right = design.T @ (y / sd[2] + rng.standard_normal(len(y))) / sd[2]
        right += rng.standard_normal(size + 1) / prior
        effects = cg(precision, right, effects, rtol=1e-7, M=sp.diags(1 / precision.diagonal()))[0]
        for k, part in enumerate([*np.split(effects[:-1], 2), y - design @ effects]):
            tried = np.sqrt(part @ part / rng.chisquare(len(part) - 1))  # under a flat prior
            sd[k] = tried if rng.exponential() > (tried**2 - sd[k] ** 2) / 8 else sd[k]
        draws.append(np.concatenate([sd, effects[-1:], effects[: min(size // 2, 2000)]]))
    points = np.quantile(draws[sweeps // 10 :], LEVELS, axis=0)
    return Known(model, args, {"sd": points[:, :3], "mean": points[:, 3:4]}, {"a": points[:, 4:]})


def _on_grids(log_likelihood: Callable, ranges: list[tuple[float, float]]) -> list[np.ndarray]:
    """The quantiles of two globals, on grids that close in on the mass."""
    for count in (30, 30, 30, 90):
        axes = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in ranges]
        a, b = np.meshgrid(*axes, indexing="ij")
        mass = softmax(log_likelihood(a, b) - (a**2 + b**2) / (2 * _PRIOR_SD**2))
        marginals, last, ranges = (mass.sum(1), mass.sum(0)), ranges, []
        for axis, marginal, (low, high) in zip(axes, marginals, last):
            held, margin = axis[marginal > 1e-7], 3 * (axis[1] - axis[0])
            ranges.append((max(held[0] - margin, low), min(held[-1] + margin, high)))
    return [_quantiles(axis, marginal) for axis, marginal in zip(axes, marginals)]


def _quantiles(centres: np.ndarray, mass: np.ndarray) -> np.ndarray:
    half = (centres[1] - centres[0]) / 2
    edges = np.append(centres[0] - half, centres + half)
    return np.interp(LEVELS, np.append(0, np.cumsum(mass)), edges)[:, None]


KINDS = {
    kind.__name__: kind
    for kind in (rare_pairs, sparse_counts, small_noise, binary_panel, many_effects, crossed)
}
