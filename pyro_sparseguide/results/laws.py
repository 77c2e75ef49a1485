"""The marginals of a result's posterior, whether that is the Gaussian or the corrected draws."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..model.layout import Site
from ..model.marginals import (
    Bend,
    check_covariance_size,
    sample_covariance,
    site_covariance,
    site_moments,
    site_quantiles,
)
from ..sampling.weighted import WeightedDraws, weighted_quantiles

_SIMULATED = (200, 4000, 4e7)  # the least and most draws for what has no formula, and their numbers

Levels = Sequence[float] | np.ndarray


class GaussianLaw:
    def __init__(self, gaussian: Gaussian) -> None:
        self.gaussian = gaussian

    def sample(self, count: int, rng: np.random.Generator, coordinates: np.ndarray) -> np.ndarray:
        return self.gaussian.sample(count, rng, coordinates)

    def moments(self, site: Site) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = site_moments(site, self.gaussian)
        return mean.numpy().ravel(), sd.numpy().ravel()

    def quantiles(self, site: Site, levels: Levels) -> np.ndarray:
        """A row for each level, and a column for each element."""
        return site_quantiles(site, self.gaussian, levels).numpy().reshape(len(levels), -1)

    def covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor:
        return site_covariance(a, b, self.gaussian, constrained, scaled)


class CorrectedLaw:
    def __init__(self, draws: WeightedDraws) -> None:
        self.draws, self.sample = draws, draws.sample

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
        return rest.bend(coordinates) if rest and has_formula else None

    @cached_property
    def _normal(self) -> Gaussian:
        mean, sd = self.draws.mean_and_sd()
        return Gaussian.diagonal(mean, Pattern.identity(len(mean)), sd)

    def _values(self, sites: list[Site], constrained: bool) -> tuple[list[np.ndarray], np.ndarray]:
        """Joint draws of these sites, and their weights."""
        coordinates = np.concatenate([site.coordinates for site in sites])
        if self.draws.holds(coordinates):
            free, weights = self.draws.values(coordinates), self.draws.weights
        else:
            count = int(np.clip(_SIMULATED[2] / len(coordinates), *_SIMULATED[:2]))
            free = self.draws.sample(count, np.random.default_rng(0), coordinates)
            weights = np.full(count, 1 / count)
        parts = np.split(free, np.cumsum([site.size for site in sites])[:-1], axis=1)
        return [
            site.constrain(x).numpy() if constrained else x.reshape(len(x), *site.free_shape)
            for site, x in zip(sites, parts)
        ], weights


Law = GaussianLaw | CorrectedLaw
