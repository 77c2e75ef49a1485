"""What a change of variables must do, and the simplest one: whitening by a fixed Gaussian.

Arrays have a row for each coordinate and a column for each chain, of which there are a multiple of
``LANES``. They are C-contiguous, and are changed in place.
"""

from typing import Protocol

import numpy as np

from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import load, repeat, store
from ...linalg.gaussian import Gaussian
from ...linalg.jit import bare_kernel
from ...linalg.triangular import multiply


class Layer(Protocol):
    """An invertible change of variables, with its Jacobian."""

    #: The cost of placing and pulling one point, in the units of ``Density.work``.
    work: float

    def place(self, x: np.ndarray) -> None:
        """From the simpler variables towards the model's."""

    def log_volume(self) -> np.ndarray | float:
        """This rank's part of the log Jacobian where the last points were placed."""

    def pull(self, gradient: np.ndarray) -> None:
        """Turn a gradient at those points into one in the simpler variables, Jacobian included."""

    def locate(self, x: np.ndarray) -> None:
        """The inverse of :meth:`place`."""


class Whitening:
    """``x = loc + T^-T z``.

    :param counted: a mask of the coordinates whose volume this rank answers for.
    """

    def __init__(self, q: Gaussian, counted: np.ndarray) -> None:
        self.q, pattern = q, q.pattern
        self.work = 2.0 * pattern.nnz + 2 * q.dim
        pivots, values = q.values[pattern.diagonal], q.values.copy()
        values[pattern.diagonal] = 1 / pivots
        self._factor = pattern.starts, pattern.row_coordinates, values
        self._volume = -float(np.log(pivots[counted]).sum())

    def place(self, x: np.ndarray) -> None:
        _place(*self._factor, self.q.loc, x)

    def log_volume(self) -> float:
        return self._volume

    def pull(self, gradient: np.ndarray) -> None:
        _pull(*self._factor, gradient)

    def locate(self, x: np.ndarray) -> None:
        x[:] = multiply(self.q.pattern, self.q.values, x.T - self.q.loc, transpose=True).T


@bare_kernel
def _place(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, loc: np.ndarray, x: np.ndarray
) -> None:
    """The chains are the inner loop, so that one's wait for its last column hides in another's."""
    starts, one = starts.view(np.uint64), np.uint64(1)
    for j in range(len(starts) - 2, -1, -1):
        head = starts[j]
        for c in range(0, x.shape[1], LANES):
            total = load(x, rows[head], c)
            for p in range(head + one, starts[j + 1]):
                total -= repeat(values[p]) * load(x, rows[p], c)
            store(x, rows[head], c, total * repeat(values[head]))
    for i in range(len(x)):
        for c in range(0, x.shape[1], LANES):
            store(x, i, c, load(x, i, c) + repeat(loc[i]))


@bare_kernel
def _pull(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    starts, one = starts.view(np.uint64), np.uint64(1)
    for j in range(len(starts) - 1):
        head = starts[j]
        for c in range(0, x.shape[1], LANES):
            own = load(x, rows[head], c) * repeat(values[head])
            store(x, rows[head], c, own)
            for p in range(head + one, starts[j + 1]):
                store(x, rows[p], c, load(x, rows[p], c) - repeat(values[p]) * own)
