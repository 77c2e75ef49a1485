"""The draws so far, in bounded memory."""

from typing import NamedTuple

import numpy as np

from ...linalg.gaussian import Gaussian
from ...model.layout import Layout
from ..hmc.chains import Chains
from ..moments.of_globals import Matched, match
from ..moments.of_locals import RunningMoments
from ..target import Target
from ..weighted import WeightedDraws

_MOST_NUMBERS, _MOST_WHOLE = 6e7, 1.5e8  # past these the chains are thinned
_MOST_DRAWS = 16_000  # likewise, unless all are wanted
_LEAST_DRAWS = 2000  # a model with no room for so many keeps only the moments of most locals
_SAMPLED_LOCALS, _SAMPLED_SITES = 256, 8
_MOST_NARROWING = 1e4  # of a coordinate's SD, when all the others are given


class _Sweep(NamedTuple):
    """What is kept of one draw of each chain."""

    offsets: np.ndarray
    diverged: np.ndarray
    #: If moments are kept, the globals' ``z`` and their scores.
    scores: np.ndarray | None


class History:
    """Draws of everything, or in a large model draws of a few coordinates and moments of all.

    :param chains: how many to keep.
    """

    def __init__(self, target: Target, chains: int, whole: bool) -> None:
        self.target, self._chains = target, chains
        self._dtype = float if whole or _is_ill_conditioned(target.gaussian) else np.float32
        #: The share of the usual number of draws that there would be room for.
        self.share = 1.0 if whole else min(_MOST_NUMBERS / _LEAST_DRAWS / target.size, 1.0)
        self.moments = RunningMoments(target) if self.share < 1 else None
        #: The coordinates whose draws are kept.
        self.kept, width = np.arange(target.dim), target.size
        if self.moments:
            self.kept, width = (
                np.union1d(target.watched, _sample_of(target.layout)),
                2 * _SAMPLED_LOCALS,
            )
        draws = _MOST_WHOLE / width if whole else min(_MOST_NUMBERS / width, _MOST_DRAWS)
        #: The sweeps that can be kept.
        self.room, self._thin = max(draws // chains, 8), 1
        self.origin = target.gaussian.loc[self.kept]
        self._sweeps: list[_Sweep] = []
        self._diverged = np.zeros(chains, bool)
        #: The sweeps that the draws cover.
        self.length = 0
        self._log: list[tuple[float, float]] = []  # each one's share of divergences, and its work

    def __len__(self) -> int:
        return len(self._sweeps)

    def add_sweep(self, chains: Chains) -> None:
        began, diverged, scores = self.target.spent, chains.sweep()[: self._chains], None
        points = chains.state.points
        if self.moments:
            gradient, scores = chains.dynamics.scores(chains.state.y)
            self.moments.add(points, gradient)
            points = points[self.kept]
        if not self.length:  # near the draws, where float32 loses nothing that matters
            self.origin = points.mean(1)
        self.length += 1
        self._diverged = self._diverged | diverged
        self._log.append((diverged.mean(), self.target.spent - began))
        if self.length % self._thin == 0:
            offsets = (points[:, : self._chains].T - self.origin).astype(self._dtype, "C")
            self._sweeps.append(_Sweep(offsets, self._diverged, scores))
            self._diverged = np.zeros(self._chains, bool)
        if len(self) > self.room and len(self) % 2 == 0:
            pairs = zip(self._sweeps[::2], self._sweeps[1::2])
            self._sweeps = [b._replace(diverged=a.diverged | b.diverged) for a, b in pairs]
            self._thin *= 2

    def forget(self, sweeps: int) -> None:
        """Count the first sweeps as warm-up after all."""
        count = sweeps // self._thin
        del self._sweeps[:count], self._log[: count * self._thin]
        self.length -= count * self._thin
        if self.moments:
            self.moments.restart()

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
        return np.stack([sweep.diverged for sweep in self._sweeps], 1)

    def offsets(self) -> np.ndarray:
        """From the origin, with shape ``(chains, draws, kept coordinates)``."""
        return np.stack([sweep.offsets for sweep in self._sweeps], 1)

    def match(self, chains: Chains) -> Matched | None:
        """The globals' law by their scores, if those are kept and can tell it."""
        if not self.moments:
            return None
        z, scores = np.stack([sweep.scores for sweep in self._sweeps], -1)  # type: ignore[misc]
        slopes = chains.dynamics.slopes(z.mean((1, 2)), z.std((1, 2)))
        return match(self._globals().transpose(2, 0, 1), z, scores, slopes)

    def draws(self, matched: Matched | None = None) -> WeightedDraws:
        """:param matched: to take the place of the globals' own draws."""
        if not self.moments:
            offsets = self.offsets().reshape(-1, len(self.kept))
            return WeightedDraws(self.kept, self.origin, offsets, _even(len(offsets)))
        held = self.target.watched
        values = (
            matched.draws(self.target.common) if matched else self._globals().reshape(-1, len(held))
        )
        origin, rest = values.mean(0), self.moments.remainder(held, values)
        offsets = (values - origin).astype(self._dtype)
        return WeightedDraws(held, origin, offsets, _even(len(offsets)), rest)

    def _globals(self) -> np.ndarray:
        places = np.searchsorted(self.kept, self.target.watched)
        return self.origin[places] + self.offsets()[..., places]


def _sample_of(layout: Layout) -> np.ndarray:
    """Coordinates spread evenly over the model, and as many again over its largest sites."""
    sites = sorted(layout, key=lambda site: -site.size)[:_SAMPLED_SITES]
    spans = [(site.start, site.size, _SAMPLED_LOCALS // _SAMPLED_SITES) for site in sites]
    spans.append((0, layout.dim, _SAMPLED_LOCALS))
    return np.concatenate([start + np.arange(n) * size // n for start, size, n in spans if size])


def _even(count: int) -> np.ndarray:
    return np.full(count, 1 / count)


def _is_ill_conditioned(q: Gaussian) -> bool:
    """Whether float32 would blur a combination of coordinates, such as a line far from zero."""
    precisions = np.bincount(q.pattern.row_coordinates, q.values**2, q.dim)
    return bool((q.sd * np.sqrt(precisions)).max() > _MOST_NARROWING)
