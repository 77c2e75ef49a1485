"""One batch as a small fit of its own, with the Gaussian so far as its prior.

Each coordinate has a *weight*, the number of its like that it stands for, and a *rate*, the share
of its conditional law that this batch should decide. The batch's density plus
``weight * (1 / rate - 1)`` times each conditional's log density has, as its full Newton step,
the natural-gradient step at those rates. So the steps of ``fit`` serve unchanged, and repeating
them cannot overshoot. That density's precision is the Gaussian's with each column scaled up, so
the noise is scaled up too, and the draws remain the Gaussian's own.
"""

import math
from dataclasses import replace

import numpy as np

from ..linalg.gaussian import Gaussian
from ..linalg.triangular import multiply
from ..variational.objective import Objective
from .batches.eager import BatchDensity


class _ProximalDensity:
    """A batch's log density, less a quadratic penalty about the Gaussian so far."""

    def __init__(self, density: BatchDensity, q: Gaussian, hold: np.ndarray, unit: float) -> None:
        self._density, self._q, self._hold, self._unit = density, q, hold, unit
        self.dim, self.work = density.dim, density.work

    def value(self, points: np.ndarray) -> np.ndarray:
        return (self._density.value(points) - self._penalty(points)[0]) / self._unit

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return (self._density.gradient(points) - self._penalty(points)[1]) / self._unit

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (value, gradient), cost = self._density.value_and_gradient(points), self._penalty(points)
        return (value - cost[0]) / self._unit, (gradient - cost[1]) / self._unit

    def _penalty(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q = self._q
        white = multiply(q.pattern, q.values, points - q.loc, transpose=True)
        pull = white * self._hold
        return np.einsum("ij,ij->i", white, pull) / 2, multiply(q.pattern, q.values, pull)


class Proximal(Objective):
    """The ELBO of that density, with the noise scaled to match."""

    spread: np.ndarray

    def __init__(
        self,
        density: BatchDensity,
        q: Gaussian,
        weights: np.ndarray,
        rates: np.ndarray,
        globals_: np.ndarray,
        logarithms: np.ndarray,
        names: list[tuple[str, int]],
        seed: int,
    ) -> None:
        unit = float(np.median(weights))  # so that a nat means to a step what it does in a fit
        penalised = _ProximalDensity(density, q, weights * (1 / rates - 1), unit)
        super().__init__(penalised, names, q.dim, globals_, logarithms, seed)
        self._weights, self.spread = weights, np.sqrt(weights / rates / unit)
        self._factors = self.spread[q.pattern.order][q.pattern.columns]
        #: At the last iterate, the mean of ``-log q`` as the whole model's ELBO counts it.
        self.true_entropy = np.nan

    def scaled(self, q: Gaussian) -> Gaussian:
        return replace(q, values=q.values * self._factors)

    def unscaled(self, q: Gaussian) -> Gaussian:
        return replace(q, values=q.values / self._factors)

    def half_noise(self, pairs: int) -> np.ndarray:
        return super().half_noise(pairs) * self.spread

    def conditional_sd(self, q: Gaussian) -> np.ndarray:
        return super().conditional_sd(self.unscaled(q))

    def own_entropy(self, gaussian: Gaussian, noise: np.ndarray) -> float:
        terms = np.mean((noise / self.spread) ** 2, 0) / 2 + math.log(2 * math.pi) / 2
        terms -= np.log(gaussian.values[gaussian.pattern.diagonal] / self.spread)
        self.true_entropy = float(terms @ self._weights)
        return float(terms @ self.spread**2)
