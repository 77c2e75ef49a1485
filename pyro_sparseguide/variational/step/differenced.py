"""Hessians from differences of gradients, which see kinks and need no second derivatives."""

import numpy as np

from ...linalg.cholesky import dense_block
from ...linalg.gaussian import Gaussian, chunks
from ...linalg.triangular import solve
from .curvature import SecondOrder
from .truncated import symmetric

_REACH = 0.25  # SDs; longer differences blur the density, and shorter ones seldom meet a kink


class Differenced(SecondOrder):
    """Unlike ``FirstOrder``, these steps serve coordinates that get no noise, or scaled noise.

    The locals are nudged a colour at a time. The globals are nudged along the Gaussian's own axes,
    or the errors of their entries would swamp the curvature along a ridge. Random signs cancel the
    error of a one-sided difference, and turn links that the colouring lacks into noise.
    """

    name, most_steps = "natural, differenced", 5000

    def matches_gradients(self, q: Gaussian, stalled: bool) -> bool:
        return True

    def _precision(self, q: Gaussian, noise: np.ndarray) -> np.ndarray:
        pattern, colouring, first = self.pattern, self.colouring, q.dim - self._border
        last, local = pattern.order[first:], pattern.position < first
        kept = local[colouring.rows] & local[colouring.columns] & (self._entries >= 0)
        rows, columns = colouring.rows[kept], colouring.columns[kept]
        axes = solve(pattern, q.values, 1.0 * (last[:, None] == np.arange(q.dim)), transpose=True)
        found, images = self._differences(q, noise, rows, columns, axes)
        precision = np.zeros(pattern.nnz)
        precision[self._entries[kept]] = found
        if not len(last):
            return precision
        # Fill in the last rows, so that the matrix takes each axis to its image.
        corner, slopes = dense_block(pattern, q.values, len(last)).numpy(), axes * local
        inner = slopes @ symmetric(found, rows, columns, q.dim)
        side = np.flatnonzero((pattern.rows >= first) & (pattern.columns < first))
        places = pattern.rows[side] - first, pattern.order[pattern.columns[side]]
        border = np.zeros_like(axes)
        precision[side] = border[places] = (corner @ (images - inner))[places]
        white, cross = axes @ images.T, border @ slopes.T @ corner.T
        block = corner @ ((white + white.T) / 2 - inner @ slopes.T) @ corner.T - cross - cross.T
        entries, rows, columns = pattern.tail_entries(len(last))
        precision[entries] = block[rows, columns]
        return precision

    def _differences(
        self,
        q: Gaussian,
        noise: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        axes: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean negative Hessian at some entries, and times each of some axes."""
        objective, points, order = self.objective, q.place(noise), self.pattern.order
        used, colours = np.unique(self.colouring.colours[columns], return_inverse=True)
        last = order[q.dim - len(axes) :]
        chosen = self.colouring.colours == used[:, None]
        chosen[:, last] = False
        # Opposite draws are nudged in opposite ways, and fixed draws always in the same way.
        signs = np.random.default_rng(abs(hash(noise[0, 0]))).choice([-1.0, 1.0], noise[::2].shape)
        nudges = np.repeat(_REACH * signs, 2, axis=0)
        nudges[1::2] *= -1
        along = (nudges * objective.spread)[:, last, None]
        nudges *= objective.conditional_sd(q)
        found, images = np.zeros(len(rows)), np.zeros_like(axes)
        for some in chunks(len(points), (1 + len(used) + len(axes)) * q.dim):
            parts = 0 * nudges[some, None], nudges[some, None] * chosen, along[some] * axes
            moved = points[some, None] + np.concatenate(parts, axis=1)
            slopes = objective.density.gradient(moved.reshape(-1, q.dim)).reshape(moved.shape)
            falls = slopes[:, :1] - slopes[:, 1:]
            found += (falls[:, colours, rows] / nudges[some][:, columns]).sum(0)
            images += (falls[:, len(used) :] / along[some]).sum(0)
        return found / len(points), images / len(points)
