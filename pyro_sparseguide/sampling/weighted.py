"""A corrected posterior: weighted draws, which need neither the model nor its data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg.gaussian import Gaussian, chunks
from .reparam.skew import skewing


@dataclass(frozen=True, eq=False)
class Remainder:
    """In a large model, the law of everything else given the coordinates that have draws."""

    gaussian: Gaussian
    #: How a draw of ``gaussian`` moves when each of those coordinates is set to another value.
    slopes: np.ndarray
    #: Of each coordinate. It bends the marginals, and leaves their Gaussian copula.
    skewness: np.ndarray | None = None

    def bend(self, coordinates: np.ndarray) -> Callable[[Any], np.ndarray]:
        """From standard normal values to these coordinates' own, standardised."""
        return np.asarray if self.skewness is None else skewing(self.skewness[coordinates])


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Draws of the unconstrained latents, stored as offsets from a point among them."""

    #: Sorted. All of them, unless there is a ``remainder``.
    coordinates: np.ndarray
    origin: np.ndarray
    #: From the origin, with a row for each draw; in float32 where that loses nothing.
    offsets: np.ndarray
    weights: np.ndarray
    remainder: Remainder | None = None

    def holds(self, coordinates: np.ndarray) -> bool:
        return self.remainder is None or bool(np.isin(coordinates, self.coordinates).all())

    def values(self, coordinates: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        places = np.searchsorted(self.coordinates, coordinates)
        return self.origin[places] + self.offsets[rows].take(places, 1)

    def choose_rows(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """In random order. Systematic resampling adds the least noise."""
        order = rng.permutation(len(self.weights))
        levels = (rng.random() + rng.permutation(count)) / count
        return order[np.searchsorted(np.cumsum(self.weights[order])[:-1], levels)]

    def sample(self, count: int, rng: np.random.Generator, coordinates: np.ndarray) -> np.ndarray:
        """Unweighted draws."""
        rows = self.choose_rows(count, rng)
        if self.remainder is None or self.holds(coordinates):
            return self.values(coordinates, rows)
        q, out = self.remainder.gaussian, np.empty((count, len(coordinates)))
        loc, sd, bend = q.loc[coordinates], q.sd[coordinates], self.remainder.bend(coordinates)
        for part in chunks(count, q.dim):
            points = q.place(rng.standard_normal((part.stop - part.start, q.dim)))
            gap = self.values(self.coordinates, rows[part]) - points[:, self.coordinates]
            points = (points + gap @ self.remainder.slopes)[:, coordinates]
            out[part] = loc + sd * bend((points - loc) / sd)
        return out

    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        """Of every coordinate, where there is a remainder."""
        assert self.remainder is not None
        q, slopes, held = self.remainder.gaussian, self.remainder.slopes, self.coordinates
        values = self.values(held)
        mean = self.weights @ values
        covariance = (values - mean).T * self.weights @ (values - mean)
        change = np.einsum("ij,ij->j", slopes, (covariance - q.covariance(held, held)) @ slopes)
        return q.loc + (mean - q.loc[held]) @ slopes, np.sqrt((q.sd**2 + change).clip(1e-300))


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of each column of ``values``, with a row for each level."""
    out = np.empty((len(levels), values.shape[1]))
    for k, column in enumerate(np.ascontiguousarray(values.T)):
        order = np.argsort(column)
        mass = weights[order]
        out[:, k] = np.interp(levels * weights.sum(), np.cumsum(mass) - mass / 2, column[order])
    return out
