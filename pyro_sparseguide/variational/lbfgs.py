"""Limited-memory BFGS with backtracking, for a batch of independent ascents.

Every iteration is one batch of gradients, so a row whose trial fails tries a shorter one in the
next, while the others go on. A natural step has its own ``line_search``: it knows its curvature,
and so pays for values alone.
"""

from collections import deque

import numpy as np

_LEAST_COSINE = 1e-8  # a step that shows no curvature would make the directions go downhill
_SUFFICIENT_RISE = 1e-3  # of what the slope promises, so that an ascent cannot bounce
_CUT, _GROWTH = 0.2, 3  # of a length, after a failed trial and after one that met no curvature


class LBFGS:
    """The last steps of each row, with how its gradient fell along them.

    :param scale: the first guess at the inverse curvature.
    :param whitened: how many leading coordinates are known to have a curvature near one.
    """

    def __init__(self, rows: int, length: int, scale: float = 1.0, whitened: int = 0) -> None:
        self._pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=length)
        self._scale = np.full((rows, 1), scale)
        self._rest = np.s_[:, whitened:]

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

    def judge(
        self,
        direction: np.ndarray,
        length: np.ndarray,
        rise: np.ndarray,
        gradient: np.ndarray,
        new_gradient: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Learn from a trial. Returns, as columns, which rows keep it, and their next lengths."""
        kept = rise[:, None] >= _SUFFICIENT_RISE * length * dot(direction, gradient)
        kept &= np.isfinite(dot(new_gradient, new_gradient))
        curved = self._remember(np.where(kept, length * direction, 0), gradient - new_gradient)
        return kept, np.where(curved, 1.0, length * np.where(kept, _GROWTH, _CUT))

    def _remember(self, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
        """Returns which rows showed curvature. The others learn nothing."""
        along, size = dot(step, fall), dot(fall[self._rest], fall[self._rest])
        curved = along > _LEAST_COSINE * np.sqrt(dot(fall, fall) * dot(step, step))
        if curved.any():
            along, size = np.where(curved, along, 1), np.where(curved, size, 1)
            own = dot(step[self._rest], fall[self._rest])
            self._pairs.append((step * curved, np.where(curved, fall, 0), curved / along))
            self._scale = np.where(curved & (own > 0), own / size, self._scale)
        return curved


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Row by row, as a column."""
    return (a[:, None, :] @ b[:, :, None])[:, 0]
