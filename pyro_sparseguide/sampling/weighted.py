"""A corrected posterior: weighted draws, which need neither the model nor its data."""

from dataclasses import dataclass

import numpy as np

from ..linalg.gaussian import Gaussian, chunks
from ..linalg.triangular import solve
from .ensemble import Ensemble, Sweep
from .proposal import moments

_NEGLIGIBLE = 0.3  # of the mean weight; lighter draws are kept only by chance, at this weight


@dataclass(frozen=True, eq=False)
class Remainder:
    """In a large model, the law of everything else given the coordinates that have draws."""

    gaussian: Gaussian
    #: How a draw of ``gaussian`` moves when each of those coordinates is set to another value.
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    #: Sorted. All of them, unless there is a ``remainder``.
    coordinates: np.ndarray
    origin: np.ndarray
    #: From the origin, in float32, with a row for each draw.
    offsets: np.ndarray
    weights: np.ndarray
    remainder: Remainder | None = None

    def holds(self, coordinates: np.ndarray) -> bool:
        return self.remainder is None or bool(np.isin(coordinates, self.coordinates).all())

    def values(self, coordinates: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        places = np.searchsorted(self.coordinates, coordinates)
        return self.origin[places] + self.offsets[rows].take(places, 1)

    def sample(self, count: int, rng: np.random.Generator, coordinates: np.ndarray) -> np.ndarray:
        """Unweighted draws in random order. Systematic resampling adds the least noise."""
        order = rng.permutation(len(self.weights))
        levels = (rng.random() + rng.permutation(count)) / count
        rows = order[np.searchsorted(np.cumsum(self.weights[order])[:-1], levels)]
        if self.remainder is None or self.holds(coordinates):
            return self.values(coordinates, rows)
        q, out = self.remainder.gaussian, np.empty((count, len(coordinates)))
        for part in chunks(count, q.dim):
            points = q.place(rng.standard_normal((part.stop - part.start, q.dim)))
            gap = self.values(self.coordinates, rows[part]) - points[:, self.coordinates]
            out[part] = (points + gap @ self.remainder.slopes)[:, coordinates]
        return out

    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        """Of every coordinate, where there is a remainder."""
        assert self.remainder is not None
        q, slopes, held = self.remainder.gaussian, self.remainder.slopes, self.coordinates
        mean, covariance = moments(self.values(held), self.weights)
        change = np.einsum("ij,ij->j", slopes, (covariance - q.covariance(held, held)) @ slopes)
        return q.loc + (mean - q.loc[held]) @ slopes, np.sqrt((q.sd**2 + change).clip(1e-300))


class Collector:
    """Gathers an ensemble's sweeps."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, space = ensemble, ensemble.space
        self._kept = np.sort(space.watched) if space.large else np.arange(space.dim)
        self._origin = space.gaussian.loc[self._kept]
        self._offsets: list[np.ndarray] = []
        self._weights: list[np.ndarray] = []
        self._sums = np.zeros((2, ensemble.chains, space.dim))
        self.diverged: list[np.ndarray] = []
        self.numbers = 0

    def add(self, sweep: Sweep) -> None:
        space = self.ensemble.space
        points = sweep.points[..., self._kept] if space.large else sweep.points
        offsets = (points - self._origin).astype(np.float32).swapaxes(0, 1)
        offsets[sweep.weights.T == 0] = 0  # such a try may not be finite
        self._offsets.append(offsets.reshape(-1, len(self._kept)))
        self._weights.append(sweep.weights.T)
        self.diverged.append(sweep.diverged)
        self.numbers += sweep.weights.size * (len(self._kept) if space.large else space.size)
        offsets = self.ensemble.state.points - space.gaussian.loc
        self._sums[0] += offsets
        self._sums[1] += offsets**2

    def watched(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every try's globals, its weight, and the number of its sweep and chain."""
        places = np.searchsorted(self._kept, self.ensemble.space.watched)
        values = self._origin[places] + np.concatenate([x[:, places] for x in self._offsets])
        tries = np.repeat([w.shape[1] for w in self._weights], self.ensemble.chains)
        return values, np.concatenate(self._weights, None), np.repeat(np.arange(len(tries)), tries)

    def chain_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's mean and variance, in the units of the Gaussian's marginals."""
        sd = self.ensemble.space.gaussian.sd
        mean, square = self._sums / len(self.diverged)
        return mean / sd, (square - mean**2) / sd**2

    def draws(self) -> WeightedDraws:
        weights = np.concatenate(self._weights, None)
        least = _NEGLIGIBLE * weights.mean()
        chosen = self.ensemble.space.common.random(len(weights)) * least < weights
        masks = np.split(chosen, np.cumsum([len(x) for x in self._offsets])[:-1])
        offsets = np.concatenate([x[mask] for x, mask in zip(self._offsets, masks)])
        weights = weights[chosen].clip(least)
        weights /= weights.sum()
        remainder = None
        if self.ensemble.space.large:
            remainder = self._remainder(*moments(self._origin + offsets, weights))
        return WeightedDraws(self._kept, self._origin, offsets, weights, remainder)

    def _remainder(self, mean: np.ndarray, covariance: np.ndarray) -> Remainder:
        """The conditional Gaussian at the scales' mean, which moves linearly with the globals."""
        transport, scales, kept = self.ensemble.transport, self.ensemble.scales, self._kept
        places, q = np.searchsorted(kept, scales), self.ensemble.space.gaussian
        q = transport.gaussian(mean[places]) if transport else q
        responses = solve(q.pattern, q.values, q.whiten(kept[:, None] == np.arange(q.dim)), True)
        for place, step in zip(places, np.diag(covariance.diagonal()[places] ** 0.5)):
            assert transport is not None
            ends = [transport.gaussian(mean[places] + sign * step).loc for sign in (1, -1)]
            responses[place] = ends[0] - ends[1]
        return Remainder(q, np.linalg.solve(responses[:, kept], responses))
