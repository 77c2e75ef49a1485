"""The draws of one step, which a large model takes a few at a time."""

from collections.abc import Iterator

import numpy as np

from ...graph.density import CompiledDensity
from ...graph.runtime.lanes import LANES
from ...linalg.gaussian import Gaussian
from ...linalg.threads import in_pieces
from ..objective import Objective

_MOST_NUMBERS = 1 << 22  # in the draws held at once, unless the engine's lanes need more
_LEAST_PAIRS = 8  # among fewer, the worst is no exception
_WALL_COST = 0.2  # nats of the ELBO lost to one pair; less is not worth another gradient
_WALL_CURVATURE = 1.0  # of the precision, from one pair; less is the noise of a sound fit


class StepDraws:
    """Opposite pairs of draws from a Gaussian.

    :param half: the noise of one draw of each pair.
    """

    def __init__(self, objective: Objective, q: Gaussian, half: np.ndarray) -> None:
        pairs = len(half)
        while pairs % LANES == 0 and 2 * pairs * q.dim > _MOST_NUMBERS:
            pairs //= 2
        self._objective, self._q, self._halves = objective, q, half.reshape(-1, pairs, q.dim)
        self._points, self._held = np.empty((2 * pairs, q.dim)), -1
        self._values = np.empty((len(self._halves), pairs))  # the mean log density of each pair

    def value_and_gradient(self) -> tuple[float, np.ndarray]:
        """The means over the draws, on this rank."""
        density, value, gradient = self._objective.density, 0.0, np.zeros(self._q.dim)
        for points in self._batches():
            if isinstance(density, CompiledDensity):
                values, mean = density.value_and_mean_gradient(points)
            else:
                values, gradients = density.value_and_gradient(points)
                mean = gradients.mean(0)
            value += values.mean()
            self._values[self._held] = values.reshape(2, -1).mean(0)
            gradient += mean
        gradient /= len(self._halves)
        return value / len(self._halves), gradient

    def too_wide(self) -> np.ndarray:
        """The whitened coordinates in which the worst pair of draws meets a wall.

        By Stein's identity, each pair's gradients times its noise are its part of the curvature.
        Call it after ``value_and_gradient``.
        """
        q, half, none = self._q, self._halves.reshape(-1, self._q.dim), np.empty(0, int)
        if len(half) < _LEAST_PAIRS:
            return none
        ratios = self._values.ravel() + np.einsum("ij,ij->i", half, half) / 2
        usual = np.sort(ratios)[len(half) // 2]
        if not usual - ratios.min() > _WALL_COST * len(half):
            return none
        noise = half[ratios.argmin()]
        up, down = q.whiten(self._objective.density.gradient(q.place_pairs(noise[None])))
        excess = ((down - up) / 2 - noise) * noise / len(half)
        return np.flatnonzero(excess > max(_WALL_CURVATURE, excess.max() / 2))

    def value(self, shift: np.ndarray) -> float:
        """The mean log density of all ranks, with every draw moved."""
        objective, moved, total = self._objective, np.empty_like(self._points), 0.0

        def move(piece: slice) -> None:
            np.add(self._points[:, piece], shift[piece], out=moved[:, piece])

        for _ in self._batches():
            in_pieces(move, len(shift), len(moved))
            total += objective.density.value(moved).mean()
        return float(objective.ranks.sum(total / len(self._halves)))

    def _batches(self) -> Iterator[np.ndarray]:
        for k in sorted(range(len(self._halves)), key=lambda k: k != self._held):
            if k != self._held:
                self._q.place_pairs(self._halves[k], self._points)
                self._held = k
            yield self._points
