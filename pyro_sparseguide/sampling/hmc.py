"""Hamiltonian Monte Carlo in the space that a Gaussian whitens, with all chains in one batch.

The Gaussian has already found the correlations and most scales. What it gets wrong is the spread
of a few globals, so warm-up learns a dense scale for those and only a diagonal one for the rest.
"""

import math

import numpy as np

from ..graph.density import Density
from ..linalg.gaussian import Gaussian

_DIVERGENCE = 1000.0  # an energy error past which the integrator has failed
_MOST_LEAPS = 256
_MOST_DENSE = 64


class Sampler:
    """:param dense: the coordinates whose joint scale is learned."""

    def __init__(
        self,
        density: Density,
        gaussian: Gaussian,
        dense: np.ndarray,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        self.density, self.gaussian, self.rng = density, gaussian, rng
        self.dense = dense[-_MOST_DENSE:]
        self.scale, self.root = np.ones(gaussian.dim), np.eye(len(self.dense))
        self.step_size, self.duration = 0.8 * gaussian.dim**-0.25, 1.5
        self.acceptance = 0.8  # the target
        #: Batched gradients so far.
        self.gradients = 0
        self.white = rng.standard_normal((chains, gaussian.dim))
        for _ in range(30):
            self.points = gaussian.place(self.white)
            self.value, gradient = density.value_and_gradient(self.points)
            unusable = ~np.isfinite(self.value + gradient.sum(1))
            if not unusable.any():
                break
            self.white[unusable] /= 2
        self.pull = gaussian.whiten(gradient)

    def transition(self) -> tuple[np.ndarray, np.ndarray]:
        """Move every chain once. Returns acceptance probabilities, and which chains diverged."""
        rng, gaussian, chains = self.rng, self.gaussian, len(self.white)
        leaps = min(self.duration / self.step_size, _MOST_LEAPS) * rng.uniform(0.5, 1.5)
        size = self.step_size * rng.uniform(0.7, 1.2, (chains, 1))
        stride = size * self.scale
        momentum = rng.standard_normal(self.white.shape)
        energy = np.einsum("ij,ij->i", momentum, momentum) / 2 - self.value
        white, pull = self.white.copy(), self.pull
        momentum += self._stretch(pull, stride, self.root) / 2
        for leap in range(math.ceil(leaps), 0, -1):
            white += self._stretch(momentum, stride, self.root.T)
            points = gaussian.place(white)
            if leap > 1:
                pull = gaussian.whiten(self.density.gradient(points))
                momentum += self._stretch(pull, stride, self.root)
        value, gradient = self.density.value_and_gradient(points)
        pull = gaussian.whiten(gradient)
        momentum += self._stretch(pull, stride, self.root) / 2
        self.gradients += math.ceil(leaps)
        error = np.einsum("ij,ij->i", momentum, momentum) / 2 - value - energy
        error = np.where(np.isfinite(error), error, np.inf)
        probability = np.exp(-error.clip(0))
        moved = rng.random(chains) < probability
        self.value = np.where(moved, value, self.value)
        self.white[moved], self.pull[moved] = white[moved], pull[moved]
        self.points[moved] = points[moved]
        return probability, error > _DIVERGENCE

    def warm_up(self, budget: int) -> None:
        """Adapt in growing windows until the scales hold still or ``budget`` gradients are used."""
        for window, length in enumerate((15, 25, 40, 60, 80, 100, 150, 200, 300)):
            moments = _Moments(self.white, self.dense)
            for t in range(length):
                self._tune(t)
                moments.add(self.white)
                if self.gradients >= budget:
                    return
            change = self._rescale(moments)
            if window >= 2 and moments.persistence() > 0.8 and self.duration < 10:
                self.duration *= 1.5
            elif window >= 2 and change < 1.5:
                break
        self.tune_step_size(25)

    def tune_step_size(self, iterations: int) -> None:
        sizes = [self._tune(t + 3) for t in range(iterations)]
        self.step_size = math.exp(np.log(sizes[iterations // 2 :]).mean())

    def _tune(self, t: int) -> float:
        """A transition, and a Robbins-Monro update that heeds the chains that fare worst."""
        probability, diverged = self.transition()
        gap = (probability.mean() - self.acceptance) / (2.5 * (1 - self.acceptance)) ** 0.5
        gap -= 0.3 * diverged.any()
        self.step_size = min(
            self.step_size * math.exp(1.2 * max(gap, -1) / (1 + t / 2) ** 0.6), 1.2
        )
        return self.step_size

    def _stretch(self, x: np.ndarray, stride: np.ndarray, root: np.ndarray) -> np.ndarray:
        out = x * stride
        out[:, self.dense] = out[:, self.dense] @ root
        return out

    def _rescale(self, moments: "_Moments") -> float:
        """Take the window's spread as the new scale; returns the largest factor of change."""
        variance, covariance = moments.spread()
        rest = np.ones(len(variance), bool)
        rest[self.dense] = False
        change = 1.0
        if rest.any():  # shrink the noisy estimates towards the fit's own scale of one
            logs = np.log(variance[rest].clip(1e-4 * self.scale[rest] ** 2))
            noise = 8 / moments.count
            kept = np.maximum(1 - noise / np.mean(logs**2), 1 - 12 * noise / (logs**2 + 1e-300))
            scale = np.exp(kept.clip(0) * logs / 2)
            change = np.exp(np.abs(np.log(scale / self.scale[rest])).max() / 2)
            self.scale[rest] = scale
        if len(self.dense):
            inverse = np.linalg.inv(self.root)
            white, weight = inverse @ covariance @ inverse.T, 4 * len(self.dense) / moments.count
            white = (white + weight * np.diag(white.diagonal())) / (1 + weight)
            factor = np.linalg.cholesky(white + 1e-3 * np.eye(len(white)))
            self.root = self.root @ factor
            change = max(change, np.exp(np.abs(np.log(factor.diagonal())).max()))
        return float(change)


class _Moments:
    """Running sums over a warm-up window, pooled across chains."""

    def __init__(self, first: np.ndarray, dense: np.ndarray) -> None:
        self.origin, self.last, self.dense, self.count = first.mean(0), first.copy(), dense, 0
        self.sums, self.products = np.zeros((3, first.shape[1])), np.zeros((len(dense),) * 2)

    def add(self, white: np.ndarray) -> None:
        x = white - self.origin
        self.sums += x.sum(0), (x**2).sum(0), ((white - self.last) ** 2).sum(0)
        self.products += x[:, self.dense].T @ x[:, self.dense]
        self.last, self.count = white.copy(), self.count + len(x)

    def spread(self) -> tuple[np.ndarray, np.ndarray]:
        mean, square, _ = self.sums / self.count
        return square - mean**2, self.products / self.count - np.outer(*[mean[self.dense]] * 2)

    def persistence(self) -> float:
        """The highest lag-one autocorrelation of any coordinate."""
        return float(np.max(1 - self.sums[2] / self.count / (2 * self.spread()[0])))
