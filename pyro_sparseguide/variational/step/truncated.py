"""Second-order steps for a pattern that lacks some of the Hessian's entries.

The Hessian itself is still sparse, even where its factor is not, so systems in it can be solved
by conjugate gradients. The globals then get their exact marginal precision and the locals their
exact regression on the globals; only correlations among the locals are lost.
"""

import numpy as np
import scipy.sparse as sp

from ...linalg.gaussian import Gaussian
from ...linalg.pattern import Pattern
from ...linalg.triangular import solve
from ...structure.colouring import Colouring
from ..objective import Objective
from .curvature import SecondOrder

_MOST_ITERATIONS = 200


class TruncatedSecondOrder(SecondOrder):
    """Keeps the whole sparse Hessian beside the factor, which preconditions it."""

    name = "natural, truncated"

    def __init__(self, objective: Objective, pattern: Pattern, colouring: Colouring) -> None:
        super().__init__(objective, pattern, colouring)
        full_rows = np.bincount(pattern.rows) == np.arange(1, pattern.dim + 1)
        if not len(objective.ranks.shared):  # the ranks sum this block, so all must keep it whole
            self._border = min(int(np.cumprod(full_rows[::-1]).sum()), self._border)
        self._globals = pattern.order[pattern.dim - self._border :]
        self._local = ~np.isin(np.arange(pattern.dim), self._globals)
        self._hessian = sp.csr_array((pattern.dim, pattern.dim))

    def direction(self, q: Gaussian, gradient: np.ndarray) -> np.ndarray:
        return np.where(self._local, self._solve(q, gradient), gradient)

    def _precision(self, q: Gaussian, noise: np.ndarray) -> np.ndarray:
        pattern, rows, columns = self.pattern, self.colouring.rows, self.colouring.columns
        found = np.zeros(len(rows))
        self._add_negative_hessian(q, noise, found, np.arange(len(rows)))
        self._hessian = hessian = symmetric(found, rows, columns, pattern.dim)
        kept = (self._entries >= 0) & self._local[rows] & self._local[columns]
        precision = np.zeros(pattern.nnz)
        for share in (1.0, 0.5, 0.0):  # what is left of a definite matrix need not be definite
            precision[self._entries[kept]] = (found * np.where(rows == columns, 1, share))[kept]
            if self._cholesky(precision):
                break
        if not self._border:
            return precision
        ends = pattern.row_coordinates, pattern.order[pattern.columns]
        side = hessian[self._globals].toarray()
        white = np.array([self._solve(q, row) for row in q.whiten(side)])
        slopes = solve(pattern, q.values, white, transpose=True)
        border = slopes @ symmetric(precision, *ends, pattern.dim)
        border[:, self._globals] = side[:, self._globals] + (border - side) @ slopes.T
        last = pattern.rows >= pattern.dim - self._border
        precision[last] = border[pattern.rows[last] - pattern.dim + self._border, ends[1][last]]
        return precision

    def _solve(self, q: Gaussian, right: np.ndarray) -> np.ndarray:
        """Conjugate gradients in the locals' Hessian, whitened by the present factor."""
        residual = right * self._local
        x, direction, size = np.zeros(q.dim), residual, residual @ residual
        enough = 1e-10 * size
        for iteration in range(_MOST_ITERATIONS):
            if not size > enough:
                break
            image = q.whiten(self._hessian @ solve(q.pattern, q.values, direction, transpose=True))
            curvature = direction @ image
            if not curvature > 1e-6 * (direction @ direction):
                return x if iteration else residual
            x += size / curvature * direction
            residual = residual - size / curvature * image * self._local
            size, last = residual @ residual, size
            direction = residual + size / last * direction
        return x


def symmetric(entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, dim: int) -> sp.csr_array:
    half = sp.csr_array((entries / (1 + (rows == columns)), (rows, columns)), shape=(dim, dim))
    return half + half.T
