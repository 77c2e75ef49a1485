"""The draws of one step, which a large model takes a few at a time."""

from collections.abc import Iterator

import numpy as np

from ..graph.density import CompiledDensity
from ..graph.lanes import LANES
from ..linalg.gaussian import Gaussian
from ..linalg.threads import in_pieces
from .objective import Objective

_MOST_NUMBERS = 1 << 22  # in the draws held at once, unless the engine's lanes need more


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
            gradient += mean
        gradient /= len(self._halves)
        return value / len(self._halves), gradient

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
