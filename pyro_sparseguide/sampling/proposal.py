"""A mixture of Student-t laws in a few dimensions, fitted to weighted points."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri
from scipy.stats import qmc

_FREEDOM = 6.0  # tails heavier than the posterior's, or a chain that reaches them stays there
_POOLED = 0.02  # of the overall covariance in each component, which keeps it from collapsing
_POINTS_PER_NUMBER = 8  # effective points for each fitted number, below which a component is noise
_MOST_COMPONENTS = 3
_NARROWED = 0.9  # or the overlapping tails of several components would waste tries
_ROUNDS = 10


class Proposal(NamedTuple):
    shares: np.ndarray  # (components,)
    means: np.ndarray  # (components, dim)
    roots: np.ndarray  # (components, dim, dim)

    @classmethod
    def single(cls, mean: np.ndarray, covariance: np.ndarray) -> "Proposal":
        return cls(np.ones(1), mean[None], np.linalg.cholesky(covariance)[None])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((count, self.means.shape[1]))
        return self._place(rng.random(count), rng.chisquare(_FREEDOM, count), noise)

    def sample_evenly(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws, in random order, that cover the law as evenly as can be."""
        sobol = qmc.Sobol(2 + self.means.shape[1], seed=rng).random_base2(
            math.ceil(math.log2(count))
        )
        u = rng.permutation(sobol[:count]).clip(1e-12)
        return self._place(u[:, 0], 2 * gammaincinv(_FREEDOM / 2, u[:, 1]), ndtri(u[:, 2:]))

    def _place(self, uniform: np.ndarray, chi_square: np.ndarray, noise: np.ndarray) -> np.ndarray:
        which = np.searchsorted(np.cumsum(self.shares)[:-1], uniform)
        noise = noise / np.sqrt(chi_square / _FREEDOM)[:, None]
        return self.means[which] + np.einsum("nij,nj->ni", self.roots[which], noise)

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_parts(points), axis=0)

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        dim = points.shape[1]
        white = np.linalg.inv(self.roots) @ (points.T - self.means[..., None])
        constant = math.lgamma((_FREEDOM + dim) / 2) - math.lgamma(_FREEDOM / 2)
        constant -= dim / 2 * math.log(_FREEDOM * math.pi)
        levels = constant + np.log(self.shares) - np.log(self.roots.diagonal(0, 1, 2)).sum(1)
        return levels[:, None] - (_FREEDOM + dim) / 2 * np.log1p((white**2).sum(1) / _FREEDOM)


def moments(
    points: np.ndarray, weights: np.ndarray, floor: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance, for weights that sum to one.

    :param floor: a covariance that stands in while few points have weight.
    """
    mean = weights @ points
    covariance = (points - mean).T * weights @ (points - mean)
    if floor is not None:
        covariance += (floor - covariance) / (1 + 1 / (weights @ weights) / (len(mean) + 1))
    return mean, covariance


def fit_proposal(points: np.ndarray, weights: np.ndarray, floor: np.ndarray) -> Proposal:
    weights, dim = weights / weights.sum(), points.shape[1]
    effective = 1 / (weights**2).sum()
    mean, covariance = moments(points, weights, floor)
    count = min(int(effective / (_POINTS_PER_NUMBER * (dim + 1) * (dim + 2) / 2)), _MOST_COMPONENTS)
    if count < 2:
        return Proposal.single(mean, covariance)
    # Start from slices along the direction in which the points are most skewed.
    white = np.linalg.solve(np.linalg.cholesky(covariance), (points - mean).T).T
    order = np.argsort(white @ (weights * (white**2).sum(1) @ white))
    slices = np.empty(len(points), int)
    slices[order] = np.minimum(count * np.cumsum(weights[order]), count - 1)
    owners = (slices == np.arange(count)[:, None]) * weights
    for _ in range(_ROUNDS):
        owners += 1e-3 * weights
        shares = owners.sum(1)
        means, spreads = map(np.array, zip(*(moments(points, o / o.sum()) for o in owners)))
        roots = _NARROWED * np.linalg.cholesky(spreads + _POOLED * (covariance - spreads))
        mixture = Proposal(shares / shares.sum(), means, roots)
        parts = mixture.log_parts(points)
        owners = np.exp(parts - np.logaddexp.reduce(parts, axis=0)) * weights
    return mixture
