"""Affine maps from standard normal ``z`` to points: one for all chains, or one for each."""

from typing import Protocol

import numpy as np

from ..linalg.gaussian import Gaussian
from ..linalg.jit import bare_kernel
from ..linalg.pattern import Pattern
from ..linalg.triangular import multiply


class Frame(Protocol):
    """Arrays have a row for each chain."""

    #: By chain and coordinate, the logarithm of how much the map stretches.
    log_scales: np.ndarray

    def place(self, z: np.ndarray) -> np.ndarray: ...

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the points, as one in ``z``."""

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`place`."""


class FixedFrame:
    def __init__(self, q: Gaussian) -> None:
        self._q, self.log_scales = q, -np.log(q.values[q.pattern.diagonal])[None]

    def place(self, z: np.ndarray) -> np.ndarray:
        return self._q.place(z)

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        return self._q.whiten(gradient)

    def locate(self, points: np.ndarray) -> np.ndarray:
        return multiply(self._q.pattern, self._q.values, points - self._q.loc, transpose=True)


class Chart:
    """Gaussians with some coordinates pinned, as columns of which any average is again valid.

    A column holds a chain of regressions: the slopes, the means, and the log SDs.
    """

    def __init__(self, pattern: Pattern, pinned: np.ndarray) -> None:
        self.pattern, free = pattern, ~np.isin(pattern.order, pinned)
        columns = pattern.columns
        self._entries = np.flatnonzero(
            free[pattern.rows] & free[columns] & (pattern.rows != columns)
        )
        self._owners = pattern.order[columns[self._entries]]
        self.slopes, self.width = len(self._entries), len(self._entries) + 2 * pattern.dim
        self.links = np.stack([self._owners, pattern.row_coordinates[self._entries]], 1)

    def to_column(self, q: Gaussian) -> np.ndarray:
        pivots = q.values[q.pattern.diagonal]
        return np.concatenate(
            [q.values[self._entries] / pivots[self._owners], q.loc, -np.log(pivots)]
        )

    def from_column(self, column: np.ndarray) -> Gaussian:
        slopes, loc, logs = np.split(column, [self.slopes, self.slopes + self.pattern.dim])
        q = Gaussian.diagonal(loc.copy(), self.pattern, np.exp(logs))
        q.values[self._entries] = slopes * q.values[self.pattern.diagonal][self._owners]
        return q


class Frames:
    """:param table: a column of the chart for each chain."""

    def __init__(self, chart: Chart, table: np.ndarray) -> None:
        self._links, self._slopes, dim = chart.links, table[: chart.slopes], chart.pattern.dim
        self._loc, logs = table[chart.slopes : -dim], table[-dim:]
        self.log_scales, self._scales = logs.T, np.exp(logs)

    def place(self, z: np.ndarray) -> np.ndarray:
        x = np.multiply(z.T, self._scales, order="C")
        _regress(self._links, self._slopes, x, x, True)
        x += self._loc
        return np.ascontiguousarray(x.T)

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        x = np.array(gradient.T, order="C")
        _regress(self._links, self._slopes, x, x, False)
        x *= self._scales
        return np.ascontiguousarray(x.T)

    def locate(self, points: np.ndarray) -> np.ndarray:
        offsets = np.subtract(points.T, self._loc, order="C")
        errors = offsets.copy()
        _regress(self._links, self._slopes, -offsets, errors, True)
        return np.ascontiguousarray((errors / self._scales).T)


@bare_kernel
def _regress(
    links: np.ndarray, slopes: np.ndarray, x: np.ndarray, out: np.ndarray, backwards: bool
) -> None:
    """With ``out`` as ``x``, a unit triangular solve. Chains lie along the last axis, so that the
    inner loop uses vector instructions."""
    for k in range(len(links)):
        p = len(links) - 1 - k if backwards else k
        i, j = np.uint64(links[p, 0]), np.uint64(links[p, 1])
        i, j = (i, j) if backwards else (j, i)
        for c in range(x.shape[1]):
            out[i, c] -= slopes[p, c] * x[j, c]
