"""The two forms of a result's posterior, with one interface: the Gaussian, or corrected draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..graph.coordinates.change import CoordinateChange
from ..graph.coordinates.pushforward import Pushforward, Sampler, sample_changed
from ..linalg.gaussian import Gaussian, chunks
from ..linalg.pattern import Pattern
from ..model.layout import Site
from ..model.marginals import (
    Bend,
    GaussianLike,
    by_site,
    check_covariance_size,
    sample_covariance,
    site_covariance,
    site_moments,
    site_quantiles,
)
from ..sampling.weighted import Remainder, WeightedDraws, weighted_quantiles

_LEAST_DRAWS, _MOST_DRAWS = 200, 4000  # put the error of a mean at 0.07 and 0.016 SDs
_MOST_NUMBERS = 4e7  # in those draws, which is 320 MB

Levels = Sequence[float] | np.ndarray


class GaussianApproximation:
    """Draws and marginals of the fitted Gaussian, in the model's own coordinates."""

    def __init__(self, gaussian: GaussianLike) -> None:
        self.gaussian = gaussian

    def sample(self, count: int, rng: np.random.Generator, coordinates: np.ndarray) -> np.ndarray:
        return self.gaussian.sample(count, rng, coordinates)

    sample_in_order = sample  # independent draws have no order

    def moments(self, site: Site) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = site_moments(site, self.gaussian)
        return mean.numpy().ravel(), sd.numpy().ravel()

    def quantiles(self, site: Site, levels: Levels) -> np.ndarray:
        """A row for each level, and a column for each element."""
        return site_quantiles(site, self.gaussian, levels).numpy().reshape(len(levels), -1)

    def covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor:
        return site_covariance(a, b, self.gaussian, constrained, scaled)


class CorrectedApproximation:
    """The same of the chains' draws, and of the remainder that a large model has no draws for.

    :param change: the coordinates of the draws, if not the model's own.
    """

    def __init__(self, draws: WeightedDraws, change: CoordinateChange | None = None) -> None:
        self.draws, self._change = draws, change

    def sample(self, count: int, rng: np.random.Generator, coordinates: np.ndarray) -> np.ndarray:
        if self._change is None:
            return self.draws.sample(count, rng, coordinates)
        return sample_changed(self.draws.sample, self._change, count, rng, coordinates)

    def sample_in_order(
        self, count: int, rng: np.random.Generator, coordinates: np.ndarray
    ) -> np.ndarray:
        """Evenly spaced along the chains, with any repeats side by side.

        Shuffled, they would pass for independent. In order, their autocorrelation shows how much
        they are worth.
        """
        draws, levels = self.draws, (rng.random() + np.arange(count)) / count
        rows = np.searchsorted(np.cumsum(draws.weights)[:-1], levels)
        parts = draws.coordinates, draws.origin, draws.offsets, draws.weights, draws.remainder
        in_turn = CorrectedApproximation(_InTurn(*parts, rows.tolist()), self._change)
        return in_turn.sample(count, rng, coordinates)

    def moments(self, site: Site) -> tuple[np.ndarray, np.ndarray]:
        if bend := self._bend(site):
            mean, sd = site_moments(site, self._normal, bend)
            return mean.numpy().ravel(), sd.numpy().ravel()
        (values,), weights = self._values([site], True)
        values = values.reshape(len(weights), -1)
        mean = weights @ values
        return mean, np.sqrt(weights @ (values - mean) ** 2)

    def quantiles(self, site: Site, levels: Levels) -> np.ndarray:
        if bend := self._bend(site):
            return site_quantiles(site, self._normal, levels, bend).numpy().reshape(len(levels), -1)
        (values,), weights = self._values([site], True)
        return weighted_quantiles(values.reshape(len(weights), -1), weights, np.asarray(levels))

    def covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor:
        check_covariance_size(a, b)
        (x, y), weights = self._values([a, b], constrained)
        return sample_covariance(x, y, scaled, weights)

    def _bend(self, site: Site) -> Bend | None:
        """If the site has no draws, and its marginals are those of ``_normal`` but for skew."""
        rest, coordinates = self.draws.remainder, site.coordinates
        has_formula = site.is_elementwise and not self.draws.holds(coordinates)
        has_formula &= self._is_affine or not self._is_changed(coordinates)
        return rest.bend(coordinates) if rest and has_formula else None

    @cached_property
    def _is_affine(self) -> bool:
        """Whether there is a change, and it is affine in coordinates that have no draws."""
        if self._change is None or self._is_changed(self.draws.coordinates):
            return False
        return self._change.matrix is not None

    def _is_changed(self, coordinates: np.ndarray) -> bool:
        return self._change is not None and bool(self._change.changed[coordinates].any())

    @cached_property
    def _in_model(self) -> WeightedDraws:
        """Draws of all the model's own coordinates."""
        assert self._change is not None
        draws, every = self.draws, np.arange(self._change.dim)
        if draws.remainder:
            values, weights = _simulate(self.sample, every)
            origin = values[0].copy()
            return WeightedDraws(every, origin, (values - origin).astype(np.float32), weights)
        origin, offsets = self._change.to_model(draws.origin), np.empty_like(draws.offsets)
        for rows in chunks(len(offsets), len(every)):
            offsets[rows] = self._change.to_model(draws.values(every, rows)) - origin
        return WeightedDraws(every, origin, offsets, draws.weights)

    @cached_property
    def _normal(self) -> Gaussian:
        draws, change = self.draws, self._change
        if change and self._is_affine and change.matrix is not None and (rest := draws.remainder):
            image: Any = Pushforward(rest.gaussian, change)
            draws = replace(draws, remainder=Remainder(image, rest.slopes @ change.matrix.T))
        mean, sd = draws.mean_and_sd()
        return Gaussian.diagonal(mean, Pattern.identity(len(mean)), sd)

    def _values(self, sites: list[Site], constrained: bool) -> tuple[list[np.ndarray], np.ndarray]:
        """Joint draws of these sites, and their weights."""
        coordinates = np.concatenate([site.coordinates for site in sites])
        draws = self._in_model if self._is_changed(coordinates) else self.draws
        if draws.holds(coordinates):
            free, weights = draws.values(coordinates), draws.weights
        else:
            free, weights = _simulate(self.draws.sample, coordinates)
        return [x.numpy() for x in by_site(free, sites, constrained)], weights


def _simulate(sample: Sampler, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws for what has no formula, the same at every call, and their equal weights."""
    count = int(np.clip(_MOST_NUMBERS / len(coordinates), _LEAST_DRAWS, _MOST_DRAWS))
    return sample(count, np.random.default_rng(0), coordinates), np.full(count, 1 / count)


@dataclass(frozen=True, eq=False)
class _InTurn(WeightedDraws):
    """Hands out these rows, however many are asked for at a time."""

    waiting: list[int] = field(default_factory=list)

    def choose_rows(self, count: int, rng: np.random.Generator) -> np.ndarray:
        rows = np.array(self.waiting[:count], int)
        del self.waiting[:count]
        return rows


Approximation = GaussianApproximation | CorrectedApproximation
