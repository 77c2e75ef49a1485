"""Make each global's marginal law normal, by a monotone spline through its quantiles.

The logarithm of a scale has a long tail on one side and a wall on the other. Left so, the wall
sets the step size and the tail the time to cross.
"""

import numpy as np
from scipy.special import ndtr

from ...linalg.jit import bare_kernel

#: The slope is linear between these normal scores, and constant beyond them.
_KNOTS = np.arange(-3.0, 4.0)
_SCORES = np.arange(-2.5, 3.0) * 0.85  # of the quantiles whose gaps give the slopes
#: The variance of the log slopes' linear and quadratic trends: to be expected, and from one draw.
_SIGNAL, _NOISE = np.array([0.2, 0.05]) ** 2, np.array([2.0, 2.0])
#: Few draws understate a long tail, and trajectories enter only one that the spline expects.
_FLARE, _FEW_DRAWS = 0.8, 1000
_STEEPEST = 2.0  # the log slope, from that at the median


class Marginals:
    """A layer that leaves all but some ``coordinates`` alone.

    :param draws: a row for each of those coordinates.
    """

    def __init__(self, coordinates: np.ndarray, draws: np.ndarray) -> None:
        self.coordinates, self.work = coordinates, 20.0 * len(coordinates)
        edges = np.quantile(draws, ndtr(_SCORES), axis=1).T
        gaps = np.diff(edges)
        gaps = np.log(gaps + 1e-3 * gaps.max(1, keepdims=True) + 1e-100)
        trends = np.polyfit((_SCORES[1:] + _SCORES[:-1]) / 2, gaps.T, 2, w=[1, 2, 2, 2, 1])[1::-1].T
        trends *= _SIGNAL / (_SIGNAL + _NOISE / draws.shape[1])
        logs, flare = trends @ [_KNOTS, _KNOTS**2], _FLARE / (1 + draws.shape[1] / _FEW_DRAWS)
        slopes = np.exp((logs + flare * logs.clip(0) ** 2).clip(-_STEEPEST, _STEEPEST))
        heights = np.cumsum(np.pad(slopes[:, 1:] + slopes[:, :-1], ((0, 0), (1, 0))), 1) / 2
        centre = len(_KNOTS) // 2
        low, middle, high = np.quantile(draws, ndtr([-1, 0, 1]), axis=1)[..., None]
        scale = np.maximum(high - low, 1e-100) / (
            heights[:, [centre + 1]] - heights[:, [centre - 1]]
        )
        self._slopes = scale * slopes
        self._heights = middle + scale * (heights - heights[:, [centre]])

    def place(self, x: np.ndarray) -> None:
        #: At the last points, the slopes and the derivatives of their logarithms.
        self.last = np.empty((2, len(self.coordinates), x.shape[1]))
        _place(self.coordinates, self._heights, self._slopes, x, self.last)

    def log_volume(self) -> np.ndarray:
        return np.log(self.last[0]).sum(0)

    def pull(self, gradient: np.ndarray) -> None:
        gradient[self.coordinates] = gradient[self.coordinates] * self.last[0] + self.last[1]

    def locate(self, x: np.ndarray) -> None:
        own = x[self.coordinates]
        piece = (own[:, None] > self._heights[..., None]).sum(1)
        knot, rows = (piece - 1).clip(0), np.arange(len(own))[:, None]
        rise, slope = own - self._heights[rows, knot], self._slopes[rows, knot]
        bend = np.pad(np.diff(self._slopes), ((0, 0), (1, 1)))[rows, piece]
        x[self.coordinates] = _KNOTS[knot] + 2 * rise / (
            slope + np.sqrt(slope**2 + 2 * bend * rise)
        )


@bare_kernel
def _place(
    coordinates: np.ndarray, heights: np.ndarray, slopes: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    last = slopes.shape[1] - 1
    for k in range(len(coordinates)):
        for c in range(x.shape[1]):
            along = x[coordinates[k], c] + last / 2
            knot = int(along) if 0 < along < last else last if along >= last else 0
            bend = slopes[k, knot + 1] - slopes[k, knot] if 0 < along < last else 0.0
            along -= knot
            out[0, k, c] = slopes[k, knot] + bend * along
            out[1, k, c] = bend / out[0, k, c]
            x[coordinates[k], c] = heights[k, knot] + (slopes[k, knot] + bend * along / 2) * along
