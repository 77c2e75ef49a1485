"""A Gaussian in changed coordinates, as a distribution of the model's own."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...linalg.gaussian import Gaussian, chunks
from ...linalg.inverse import selected_inverse
from ...linalg.triangular import solve
from .change import CoordinateChange

_LEAST_DRAWS, _MOST_DRAWS = 200, 10_000  # put the error of a mean at 0.07 and 0.01 SDs
_MOST_NUMBERS = 2e7  # in those draws, which are kept: 160 MB

#: Gives that many draws of those coordinates.
Sampler = Callable[[int, np.random.Generator, np.ndarray], np.ndarray]


class Pushforward:
    """It answers as a ``Gaussian`` does: exactly where ``is_normal``, and elsewhere from draws."""

    def __init__(self, gaussian: Gaussian, change: CoordinateChange) -> None:
        self._gaussian, self._change = gaussian, change
        #: The image of the Gaussian's centre.
        self.loc = change.to_model(gaussian.loc)

    def is_normal(self, coordinates: np.ndarray) -> bool:
        return not self._change.changed[coordinates].any() or self._change.matrix is not None

    def sample(self, count: int, rng: np.random.Generator, coordinates: np.ndarray) -> np.ndarray:
        return sample_changed(self._gaussian.sample, self._change, count, rng, coordinates)

    @cached_property
    def draws(self) -> np.ndarray:
        """The same antithetic draws at every call, without touching the global random state."""
        q, rng = self._gaussian, np.random.default_rng(0)
        count = int(np.clip(_MOST_NUMBERS / q.dim, _LEAST_DRAWS, _MOST_DRAWS))
        return self._change.to_model(q.place_pairs(rng.standard_normal((count // 2, q.dim))))

    @cached_property
    def mean(self) -> np.ndarray:
        return self.draws.mean(0) if self._change.matrix is None else self.loc

    @cached_property
    def sd(self) -> np.ndarray:
        q, matrix = self._gaussian, self._change.matrix
        if matrix is None:
            return np.where(self._change.changed, self.draws.std(0), q.sd)
        pairs = sp.coo_array(abs(matrix).T @ abs(matrix))
        places = q.pattern.locate(pairs.row, pairs.col)
        if (places < 0).any():  # as for innovations that have no prior
            white = (q.whiten(matrix[rows].toarray()) for rows in chunks(q.dim, q.dim))
            return np.concatenate([np.linalg.norm(part, axis=1) for part in white])
        pairs.data = selected_inverse(q.pattern, q.values)[places]
        return np.sqrt((matrix @ pairs.tocsr()).multiply(matrix).sum(1))

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Of coordinates that are normal."""
        q, matrix = self._gaussian, self._change.matrix
        if matrix is None:
            return q.covariance(a, b)
        if len(a) > len(b):
            return self.covariance(b, a).T
        out = np.empty((len(a), len(b)))
        for rows in chunks(len(a), q.dim):
            white = q.whiten(matrix[a[rows]].toarray())
            out[rows] = solve(q.pattern, q.values, white, transpose=True) @ matrix[b].T
        return out


def in_model(gaussian: Gaussian, change: CoordinateChange | None) -> Gaussian | Pushforward:
    return gaussian if change is None else Pushforward(gaussian, change)


def sample_changed(
    sample: Sampler,
    change: CoordinateChange,
    count: int,
    rng: np.random.Generator,
    coordinates: np.ndarray,
) -> np.ndarray:
    """Draws of some of the model's own coordinates, from a sampler of the changed ones."""
    if not change.changed[coordinates].any():
        return sample(count, rng, coordinates)
    out, every = np.empty((count, len(coordinates))), np.arange(change.dim)
    for rows in chunks(count, change.dim):
        out[rows] = change.to_model(sample(rows.stop - rows.start, rng, every))[:, coordinates]
    return out
