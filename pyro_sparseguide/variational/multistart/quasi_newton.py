"""Limited-memory BFGS for a batch of independent climbs."""

from collections import deque

import numpy as np

_LEAST_COSINE = 1e-8  # a step that shows no curvature would make the directions go downhill


class Memory:
    """The last steps of each row, with how its gradient fell along them.

    :param scale: the first guess at the inverse curvature.
    :param whitened: how many leading coordinates are known to have a curvature near one.
    """

    def __init__(self, rows: int, length: int, scale: float = 1.0, whitened: int = 0) -> None:
        self._pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=length)
        self._scale = np.full((rows, 1), scale)
        self._rest = np.s_[:, whitened:]

    def add(self, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
        """Returns which rows showed curvature. The others learn nothing."""
        along, size = dot(step, fall), dot(fall[self._rest], fall[self._rest])
        curved = along > _LEAST_COSINE * np.sqrt(dot(fall, fall) * dot(step, step))
        if curved.any():
            along, size = np.where(curved, along, 1), np.where(curved, size, 1)
            own = dot(step[self._rest], fall[self._rest])
            self._pairs.append((step * curved, np.where(curved, fall, 0), curved / along))
            self._scale = np.where(curved & (own > 0), own / size, self._scale)
        return curved[:, 0]

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The quasi-Newton step of each row."""
        direction, shares = gradient.copy(), []
        for step, fall, weight in reversed(self._pairs):
            shares.append(weight * dot(step, direction))
            direction -= shares[-1] * fall
        direction[self._rest] *= self._scale
        for step, fall, weight in self._pairs:
            direction += (shares.pop() - weight * dot(fall, direction)) * step
        return direction


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Row by row, as a column."""
    return (a[:, None, :] @ b[:, :, None])[:, 0]
