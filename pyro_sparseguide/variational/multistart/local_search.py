"""Climb from many starting points in one batch, to see which deserve a fit."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...linalg.gaussian import Gaussian
from ...linalg.triangular import multiply
from ..lbfgs import LBFGS, dot
from ..objective import Objective

_BATCH = 8  # points in a step of the climbs, which cost little more than one
_WORK_PER_COORDINATE, _OVERHEAD = 20, 3e4  # what a step costs beside its gradients
_MEMORY = 8  # steps; a climb takes too few to gain from more
_LONGEST_LOG_STEP = 1.0  # a longer one hops over the modes that are being looked for
SUMMIT_GAIN = 0.02  # nats still promised; a climb with more to go is not yet at a mode
_EASY_CLIMB = 20  # steps; where climbs wind for longer, a whole batch can miss the best mode
_VERY_FEW = 16  # coordinates; in more, a long climb is no sign of anything
_ROUGH_SCAN, _FINE_SCAN = 32, 512  # points along a coordinate, among whose peaks no climb passes
_ZOOM = 16  # of a further scan about the highest end, which may be a side lobe
_RIPPLE = 1e-4  # nats; the fit may have all but switched off the term that has the peaks
_MANY_PEAKS = 4  # in a rough scan; climbs from the priors find fewer by themselves
_SCANNED_ENDS = 3  # the highest; a peak shows only if the other coordinates are nearly right
_NEAR = 3.0  # SDs; a climb that comes this close to another would end with it
_MARGIN = 8.0  # nats of density that a wider mode may make up for with its volume
_DIP = 0.5  # nats; with no such dip between them, two points are on one slope


def _choose(
    starts: np.ndarray, heights: np.ndarray, home: np.ndarray, count: int, first: list[int]
) -> list[int]:
    """By turns a high start and one far from the others, as the highest tend to share a slope."""
    usable = np.isfinite(heights)
    gaps, chosen = ((starts - home) ** 2).sum(1), list[int]()
    fair = heights >= np.sort(heights)[len(heights) // 3]
    while len(chosen) < count and usable.any():
        merit = heights if len(chosen) % 2 else gaps * fair
        k = first.pop(0) if first else int(np.where(usable, merit, -np.inf).argmax())
        chosen += [k] * bool(usable[k])
        usable[k], gaps = False, np.minimum(gaps, ((starts - starts[k]) ** 2).sum(1))
    return chosen


class _End(NamedTuple):
    """Where one climb stopped."""

    white: np.ndarray  # from the fit's mean, in its SDs
    height: float
    arrived: bool


class LocalSearch:
    """Climbs the log density from several starts at once, in the fitted Gaussian's geometry.

    The locals are kept as blurred as the Gaussian has them, or every climb would end in the neck
    of a funnel.
    """

    def __init__(self, objective: Objective, q: Gaussian, thorough: bool) -> None:
        self._objective, self._q = objective, q
        blur = q.place(objective.noise(1) * ~objective.globals) - q.loc
        self._blur = blur[:, None] if blur.any() else blur[:1, None]
        self._climbs = _BATCH if thorough else _BATCH // len(self._blur)
        #: What one step of all the climbs costs.
        points = self._climbs * len(self._blur)
        self.work = points * (objective.work + _WORK_PER_COORDINATE * q.dim) + _OVERHEAD
        #: Whether some climb met another summit, or was slow in very few coordinates.
        self.is_rugged = False
        #: The coordinates with many peaks, once they have been scanned.
        self.jagged: np.ndarray | None = None
        self._ends: list[_End] = []  # the first is the fit's own

    def climb_from(self, starts: np.ndarray, steps: int) -> None:
        """:param starts: the first is the centre of the others."""
        q, count = self._q, self._climbs - (not self._ends)
        starts = starts[: len(starts) * self._climbs // _BATCH]
        if not self._ends:  # a mode's commonest twin is its reflection
            starts[1] = self._reflected(q.loc)
        first = [] if self._ends else [0, 1, 2]
        if self._ends and q.dim <= _VERY_FEW:
            near = self._scan(starts)
            starts, first = np.vstack([near, starts]), list(range(len(near)))
        heights = self._height(starts)
        heights[~np.isfinite(heights)] = -np.inf
        places = starts[_choose(starts, heights, q.loc, count, first)]
        places = places if self._ends else np.vstack([q.loc, places])
        if not len(places):
            return
        white = multiply(q.pattern, q.values, places - q.loc, transpose=True)
        self._ends += map(_End, *self._climb(white, steps))
        summits = (end for end in self._ends[-count:] if end.arrived)
        self.is_rugged |= any(self._apart(end, self._ends[0]) for end in summits)

    def rivals(self, best: Callable[[], np.ndarray]) -> Iterator[np.ndarray]:
        """The places, highest first, that may be in other modes with as much mass.

        :param best: gives the mean of the best fit so far, which each place may change.
        """
        own, mean = self._ends[0], self._q.loc
        level = self._height(mean[None])[0]
        if own.height > level + _MARGIN + len(mean):  # a peak that the Gaussian blurs
            own = _End(0 * mean, level, True)
        known, bar = [own], own.height
        for end in sorted(self._ends, key=lambda end: -end.height):
            hopeful = end.height > bar - _MARGIN * end.arrived
            if hopeful and all(self._apart(end, other) for other in known):
                known.append(end)
                yield self._q.place(end.white)
                bar = np.fmax(bar, self._height(best()[None])[0])

    def _scan(self, starts: np.ndarray) -> np.ndarray:
        """The best points on lines through the highest ends, along coordinates with many peaks.

        Among narrow peaks, as of a frequency, a start's height says little of the summit above it.
        """
        ends = sorted(self._ends, key=lambda end: -end.height)[:_SCANNED_ENDS]
        bases, low = self._q.place(np.array([end.white for end in ends])), starts.min(0)
        span, shift = starts.max(0) - low, self._objective.rng.random()
        if self.jagged is None:
            grid, along = low + np.linspace(0, 1, _ROUGH_SCAN)[:, None] * span, np.arange(len(low))
            rises = np.diff(self._lines(bases[:1], along, grid)[1][0])
            peaks = (rises[:, :-1] > _RIPPLE) & (rises[:, 1:] < -_RIPPLE)
            self.jagged = along[peaks.sum(1) >= _MANY_PEAKS]
        if not len(self.jagged):
            return bases[:0]
        self.is_rugged = True
        shares = (np.arange(_FINE_SCAN)[:, None] + shift) / _FINE_SCAN
        grid = np.vstack([low + shares * span, bases[0] + (shares[::4] - 0.5) * span / _ZOOM])
        bases = np.vstack([bases, self._reflected(bases[0])])
        points, heights = (np.concatenate(x) for x in self._lines(bases, self.jagged, grid))
        best = np.argsort(-heights.max(1), kind="stable")[: _BATCH // 2]
        return points[best, heights.argmax(1)[best]]

    def _lines(
        self, bases: np.ndarray, along: np.ndarray, grid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each base, with each of some coordinates taken from each row; and their heights."""
        moved = along[:, None, None] == np.arange(self._q.dim)
        points = np.where(moved, grid, bases[:, None, None])
        heights = np.fmax(self._height(points.reshape(-1, self._q.dim)), -np.inf)
        return points, heights.reshape(points.shape[:-1])

    def _reflected(self, place: np.ndarray) -> np.ndarray:
        mirror = -place
        mirror[self._objective.logarithms] *= -1
        return mirror

    def _climb(self, white: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row backtracks by itself. Returns where they end, how high, and which are on top."""
        q, logarithms = self._q, self._objective.logarithms
        lbfgs, places = LBFGS(len(white), _MEMORY), q.place(white)
        height, slope = self._height_and_slope(places)
        length, arrived = np.ones((len(white), 1)), np.zeros(len(white), bool)
        for step in range(steps):
            self.is_rugged |= step == _EASY_CLIMB and q.dim <= _VERY_FEW
            direction = lbfgs.direction(slope)
            promise, move = dot(direction, slope), q.place(direction) - q.loc
            arrived = (promise[:, 0] < SUMMIT_GAIN) & (dot(slope, slope)[:, 0] < 1)
            if (arrived | (np.abs(white).max(1) < _NEAR) | ~np.isfinite(promise[:, 0])).all():
                break
            reach = np.abs(move[:, logarithms]).max(1, initial=0, keepdims=True)
            length = np.minimum(length, _LONGEST_LOG_STEP / reach)
            new_height, new_slope = self._height_and_slope(places + length * move)
            rose, after = lbfgs.judge(direction, length, new_height - height, slope, new_slope)
            white = np.where(rose, white + length * direction, white)
            places = np.where(rose, places + length * move, places)
            height = np.where(rose[:, 0], new_height, height)
            slope, length = np.where(rose, new_slope, slope), after
        return white, height, arrived

    def _apart(self, a: _End, b: _End) -> bool:
        near = np.abs(a.white - b.white).max() < _NEAR
        if near and abs(a.height - b.height) < _MARGIN + len(a.white):
            return False
        shares = np.linspace(0, 1, _BATCH + 2)[1:-1, None]
        between = self._height(self._q.place(shares * a.white + (1 - shares) * b.white))
        return not (between > min(a.height, b.height) - _DIP).all()

    def _height(self, places: np.ndarray) -> np.ndarray:
        points = (places + self._blur).reshape(-1, places.shape[1])
        return self._objective.density.value(points).reshape(len(self._blur), -1).mean(0)

    def _height_and_slope(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, count = (places + self._blur).reshape(-1, places.shape[1]), len(self._blur)
        values, gradients = self._objective.density.value_and_gradient(points)
        slope = self._q.whiten(gradients.reshape(count, *places.shape).sum(0) / count)
        return values.reshape(count, -1).sum(0) / count, slope
