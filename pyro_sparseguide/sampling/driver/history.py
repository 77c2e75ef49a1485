"""The draws so far, in bounded memory."""

from itertools import accumulate

import numpy as np

from ...linalg.gaussian import Gaussian, chunks
from ...linalg.triangular import solve
from ..target import Target
from ..weighted import Remainder, WeightedDraws

_MOST_NUMBERS, _MOST_WHOLE = 6e7, 1.5e8  # past these the chains are thinned
_MOST_DRAWS = 16_000  # likewise, unless all are wanted
_LEAST_DRAWS = 2000  # a model with no room for so many keeps only the moments of most locals
_SAMPLED_LOCALS = 256
_MOST_NARROWING = 1e4  # of a coordinate's SD, when all the others are given


class History:
    """:param chains: how many to keep."""

    def __init__(self, target: Target, chains: int, whole: bool) -> None:
        self.target, self._chains = target, chains
        self._dtype = float if whole or _is_ill_conditioned(target.gaussian) else np.float32
        #: The coordinates whose draws are kept.
        self.kept, width = np.arange(target.dim), target.size
        if not whole and target.size * _LEAST_DRAWS > _MOST_NUMBERS:
            sampled = np.linspace(0, target.dim - 1, _SAMPLED_LOCALS).astype(int)
            self.kept, width = np.union1d(target.watched, sampled), _SAMPLED_LOCALS
        draws = _MOST_WHOLE / width if whole else min(_MOST_NUMBERS / width, _MOST_DRAWS)
        #: The sweeps that can be kept.
        self.room, self._thin = max(draws // chains, 8), 1
        self.origin = target.gaussian.loc
        self._sweeps: list[tuple[np.ndarray, np.ndarray]] = []
        self._diverged = np.zeros(chains, bool)
        self._sums = np.zeros((4, 2, target.dim))  # of the powers of x, for two sets of chains
        #: The sweeps that the draws cover.
        self.length = 0
        self._log: list[tuple[float, float]] = []  # each one's share of divergences, and its work

    def __len__(self) -> int:
        return len(self._sweeps)

    def add(self, points: np.ndarray, diverged: np.ndarray, work: float) -> None:
        if not self.length:  # near the draws, where float32 loses nothing that matters
            self.origin = points.mean(1)
        offsets = points[:, : self._chains] - self.origin[:, None]
        if len(self.kept) < len(points):
            parity = np.eye(2)[np.arange(self._chains) % 2]
            self._sums[0] += self._chains / 2
            for sums, power in zip(self._sums[1:], accumulate([offsets] * 3, np.multiply)):
                sums += (power @ parity).T
            offsets = offsets[self.kept]
        self.length += 1
        self._diverged = self._diverged | diverged[: self._chains]
        self._log.append((diverged[: self._chains].mean(), work))
        if self.length % self._thin == 0:
            self._sweeps.append((offsets.T.astype(self._dtype, "C"), self._diverged))
            self._diverged = np.zeros(self._chains, bool)
        if len(self) > self.room and len(self) % 2 == 0:
            pairs = zip(self._sweeps[::2], self._sweeps[1::2])
            self._sweeps, self._thin = [(b[0], a[1] | b[1]) for a, b in pairs], 2 * self._thin

    def forget(self, sweeps: int) -> None:
        """Count the first sweeps as warm-up after all."""
        count = sweeps // self._thin
        del self._sweeps[:count], self._log[: count * self._thin]
        self.length -= count * self._thin

    @property
    def divergent_share(self) -> float:
        return float(np.mean(self._log, 0)[0])

    @property
    def work(self) -> float:
        return float(np.sum(self._log, 0)[1])

    def price(self) -> float:
        """The work for an independent draw of the slowest global, or of the slower locals.

        It goes by the autocorrelation at lag one, which even a short run shows.
        """
        x = self.offsets()
        jumps = (np.diff(x, axis=1) ** 2).mean((0, 1)) / x.var((0, 1))
        times = np.nan_to_num(4 / jumps - 1, nan=np.inf).clip(1, 1e9)
        slowest = max(
            times[np.isin(self.kept, self.target.watched)].max(), np.quantile(times, 0.98)
        )
        return float(self.target.ranks.max(slowest)) * self.work / (len(self) * self._chains)

    def diverged(self) -> np.ndarray:
        return np.stack([diverged for _, diverged in self._sweeps], 1)

    def offsets(self) -> np.ndarray:
        """From the origin, with shape ``(chains, draws, kept coordinates)``."""
        return np.stack([offsets for offsets, _ in self._sweeps], 1)

    def draws(self) -> WeightedDraws:
        offsets = self.offsets().reshape(-1, len(self.kept))
        weights = np.full(len(offsets), 1 / len(offsets))
        if len(self.kept) == self.target.dim:
            return WeightedDraws(self.kept, self.origin, offsets, weights)
        held = self.target.watched
        offsets = offsets[:, np.searchsorted(self.kept, held)]
        return WeightedDraws(held, self.origin[held], offsets, weights, self._remainder(held))

    def _remainder(self, held: np.ndarray) -> Remainder:
        """The fitted Gaussian, moved, stretched and skewed to the chains' moments.

        Their departures from it are shrunk to the common one (James and Stein), by as much as two
        halves of the chains show them to be noise.
        """
        q, (first, second, third) = self.target.gaussian, self._sums[1:] / self._sums[0]
        centre = first.mean(0)
        shifts = (self.origin + first - q.loc) / q.sd
        stretches = (second - 2 * centre * first + centre**2) ** 0.5 / q.sd
        cubes = third - 3 * centre * (second - centre * first) - centre**3
        moments = shifts, stretches, cubes / (q.sd * stretches.mean(0)) ** 3
        shift, stretch, skewness = (_shrunk(halves, self.target) for halves in moments)
        skewness[held] = 0  # they have draws
        values = q.values / stretch[q.pattern.row_coordinates]
        q = Gaussian(q.loc + shift * q.sd, q.pattern, values)
        responses = np.empty((len(held), q.dim))
        for rows in chunks(len(held), q.dim):
            units = q.whiten(held[rows, None] == np.arange(q.dim))
            responses[rows] = solve(q.pattern, q.values, units, transpose=True)
        return Remainder(q, np.linalg.solve(responses[:, held], responses), skewness)


def _is_ill_conditioned(q: Gaussian) -> bool:
    """Whether float32 would blur a combination of coordinates, such as a line far from zero."""
    precisions = np.bincount(q.pattern.row_coordinates, q.values**2, q.dim)
    return bool((q.sd * np.sqrt(precisions)).max() > _MOST_NARROWING)


def _shrunk(halves: np.ndarray, target: Target) -> np.ndarray:
    mean, noise = halves.mean(0), (halves[0] - halves[1]) ** 2 / 4
    for site in target.layout:
        own = mean[site.start : site.start + site.size]
        if site.size > _SAMPLED_LOCALS:
            share = noise[site.start : site.start + site.size].mean() / own.var()
            own -= min(share, 1) * (own - own.mean())
    return mean
