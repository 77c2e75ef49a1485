"""Gather an ensemble's sweeps into weighted draws."""

import numpy as np

from .ensemble import Ensemble, Sweep
from .weighted import WeightedDraws

_NEGLIGIBLE = 0.3  # of the mean weight; lighter draws are kept only by chance, at this weight


class Collector:
    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, space = ensemble, ensemble.space
        self._origin = space.gaussian.loc
        self._offsets: list[np.ndarray] = []
        self._weights: list[np.ndarray] = []
        self._sums = np.zeros((2, ensemble.chains, space.dim))
        self.diverged: list[np.ndarray] = []
        self.numbers, self._accepted = 0, 0.0

    def add(self, sweep: Sweep) -> None:
        space = self.ensemble.space
        offsets = np.empty((*sweep.weights.T.shape, len(self._origin)), np.float32)
        np.subtract(sweep.points.swapaxes(0, 1), self._origin, out=offsets, casting="same_kind")
        offsets[sweep.weights.T == 0] = 0  # such a try may not be finite
        self._offsets.append(offsets.reshape(-1, len(self._origin)))
        self._weights.append(sweep.weights.T)
        self.diverged.append(sweep.diverged)
        self._accepted += sweep.accepted
        self.numbers += sweep.weights.size * space.size
        offsets = self.ensemble.state.points - space.gaussian.loc
        self._sums[0] += offsets
        self._sums[1] += offsets**2

    @property
    def local_ess(self) -> float:
        """What a coordinate that only trajectories move gets, if each one accepted renews it."""
        sweeps = len(self.diverged)
        return self.ensemble.chains * sweeps * self._accepted / (2 * sweeps - self._accepted)

    def watched(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every try's globals, its weight, and the number of its sweep and chain."""
        places = self.ensemble.space.watched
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
        offsets, seen, done = np.empty((chosen.sum(), len(self._origin)), np.float32), 0, 0
        for part in self._offsets:
            rows = np.flatnonzero(chosen[seen : seen + len(part)])
            offsets[done : done + len(rows)] = part[rows]
            seen, done = seen + len(part), done + len(rows)
        weights = weights[chosen].clip(least)
        weights /= weights.sum()
        return WeightedDraws(np.arange(len(self._origin)), self._origin, offsets, weights)
