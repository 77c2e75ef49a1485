"""``N(loc, (T T')^-1)`` in NumPy arrays, for the code that needs no gradients."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .inverse import marginal_variances
from .jit import bare_kernel
from .pattern import Pattern
from .threads import in_pieces, in_threads
from .triangular import backward_solve, solve

_CHUNK_ELEMENTS = 1 << 22


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A mean, and the entries of the precision's Cholesky factor ``T`` on a pattern."""

    loc: np.ndarray
    pattern: Pattern
    values: np.ndarray

    @classmethod
    def diagonal(cls, loc: np.ndarray, pattern: Pattern, scale: np.ndarray | float) -> "Gaussian":
        values = np.zeros(pattern.nnz)
        values[pattern.diagonal] = 1 / scale
        return cls(loc, pattern, values)

    @property
    def dim(self) -> int:
        return self.pattern.dim

    @cached_property
    def sd(self) -> np.ndarray:
        """The marginal standard deviations."""
        return np.sqrt(marginal_variances(self.pattern, self.values))

    def place(self, noise: np.ndarray) -> np.ndarray:
        """``loc + T^-T noise``: standard normal noise becomes draws."""
        points = solve(self.pattern, self.values, noise, transpose=True)
        points += self.loc
        return points

    def place_pairs(self, half: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The draws of some noise, and then those of its negative, for half the solves."""
        pattern, count = self.pattern, len(half)
        out = np.empty((2 * count, self.dim)) if out is None else out
        values, ups, downs = np.ascontiguousarray(self.values, float), out[:count], out[count:]

        def offsets(start: int, stop: int) -> None:
            downs[start:stop] = half[start:stop]
            backward_solve(pattern.starts, pattern.row_coordinates, values, downs[start:stop])

        def mirror(piece: slice) -> None:
            np.add(self.loc[piece], downs[:, piece], out=ups[:, piece])
            np.subtract(self.loc[piece], downs[:, piece], out=downs[:, piece])

        in_threads(offsets, count, count * pattern.nnz)
        in_pieces(mirror, self.dim, 2 * count)
        return out

    def whiten(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the draws as a gradient in the noise that they came from."""
        return solve(self.pattern, self.values, gradient)

    def log_prob(self, noise: np.ndarray) -> np.ndarray:
        """The log density of the draws that ``noise`` gives."""
        constant = np.log(self.values[self.pattern.diagonal]).sum()
        constant -= self.dim * math.log(2 * math.pi) / 2
        return constant - np.einsum("...i,...i->...", noise, noise) / 2

    def around(self, coordinates: np.ndarray) -> tuple["Gaussian", np.ndarray]:
        """The smallest exact marginal that holds these coordinates, and where they are in it."""
        wanted = np.zeros(self.dim, bool)
        wanted[self.pattern.position[coordinates]] = True
        _add_ancestors(self.pattern.starts, self.pattern.rows, wanted)
        if wanted.all():
            return self, coordinates
        kept = np.sort(self.pattern.order[wanted])
        pattern, entries = self.pattern.restrict(kept)
        marginal = Gaussian(self.loc[kept], pattern, self.values[entries])
        return marginal, np.searchsorted(kept, coordinates)

    def sample(self, count: int, rng: np.random.Generator, coordinates: np.ndarray) -> np.ndarray:
        """Draws of some coordinates, in little more memory than the result."""
        marginal, places = self.around(coordinates)
        out = np.empty((count, len(places)))
        for rows in chunks(count, marginal.dim):
            noise = rng.standard_normal((rows.stop - rows.start, marginal.dim))
            out[rows] = marginal.place(noise)[:, places]
        return out

    def covariance(self, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        """The block of the covariance with rows ``a`` and columns ``b``, by default all."""
        if b is not None and len(a) > len(b):
            return self.covariance(b, a).T
        marginal, places = (self, a) if b is None else self.around(np.append(a, b))
        columns = slice(None) if b is None else places[len(a) :]
        out = np.empty((len(a), self.dim if b is None else len(b)))
        for rows in chunks(len(a), marginal.dim):
            units = marginal.whiten(places[rows, None] == np.arange(marginal.dim))
            out[rows] = solve(marginal.pattern, marginal.values, units, transpose=True)[:, columns]
        return out

    def regression(self, given: np.ndarray) -> np.ndarray:
        """The slopes of every coordinate's conditional mean, with a row for each of ``given``."""
        covariance = self.covariance(given)
        return np.linalg.solve(covariance[:, given], covariance)


def chunks(count: int, width: int) -> list[slice]:
    """Split ``count`` rows of ``width`` elements into pieces of a bounded size."""
    step = max(_CHUNK_ELEMENTS // width, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


@bare_kernel
def _add_ancestors(starts: np.ndarray, rows: np.ndarray, wanted: np.ndarray) -> None:
    for j in range(len(wanted)):
        if wanted[j] and starts[j + 1] - starts[j] > 1:
            wanted[rows[starts[j] + 1]] = True
