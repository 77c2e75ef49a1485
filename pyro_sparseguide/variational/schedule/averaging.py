"""Average the iterates in growing windows, and stop when two windows agree.

The gap between consecutive windows holds both the noise of their averages and any drift. As the
windows grow with the run, noise shrinks while a drift, however slow, shows ever more.
"""

from dataclasses import replace

import numpy as np

from ...linalg.gaussian import Gaussian
from ...linalg.pattern import Pattern
from ...linalg.threads import by_pieces, in_pieces
from ...linalg.triangular import multiply
from ..objective import Objective
from ..step.overrelaxation import Overrelaxation
from ..step.stepper import Iterate

_GROWTH = 1.3  # of each window; equal ones would never show a slow drift
# Draws of a large model are dear, and its posterior is narrow, so less is asked of it.
_LARGE_WORK, _LENIENCE_POWER, _MOST_LENIENCE = 1e5, 0.3, 4
# In windows this long, heavy-tailed noise falls too slowly to hold out for more.
_LONG_WINDOW, _RELAXATION, _LOOSEST_TOLERANCE = 25, 1.2, 0.3
_SIGNIFICANT = 3  # standard errors; a smaller mean gradient would pass noise off as a drift
_MOST_SCORE = 0.8  # a gradient's variance, as a share; near one it would excuse any gap
_STUCK_GRADIENT = 3  # tolerances; iterates that stand still under such a gradient are being refused
_LOCAL_OUTLIER = 8  # tolerances; among many locals, noise alone takes some far past one
_MOST_LOSS = 0.1  # nats; gaps that are each tolerable can add up to more
_LOOSEST_LOSS = 1e-3  # nats a coordinate, to which that is relaxed in long windows
_MANY_LOCALS = 3000  # past this many, noise alone costs more than that


def to_regressions(q: Gaussian, total: np.ndarray | None = None) -> np.ndarray:
    """``T`` as a log diagonal and regression coefficients, the form in which it is averaged.

    :param total: an array to which they are added.
    """
    out = np.zeros(q.pattern.nnz) if total is None else total

    def some(columns: slice) -> None:
        entries, heads, counts = _columns(q.pattern, columns)
        pivots = q.values[entries][heads]
        factor = q.values[entries] / pivots.repeat(counts)
        factor[heads] = np.log(pivots)
        out[entries] += factor

    in_pieces(some, q.dim, q.pattern.nnz // q.dim)
    return out


def from_regressions(loc: np.ndarray, pattern: Pattern, factor: np.ndarray) -> Gaussian:
    """``factor`` is overwritten."""

    def some(columns: slice) -> None:
        entries, heads, counts = _columns(pattern, columns)
        own = factor[entries]
        pivots, own[heads] = np.exp(own[heads]), 1
        own *= pivots.repeat(counts)

    in_pieces(some, pattern.dim, pattern.nnz // pattern.dim)
    return Gaussian(loc, pattern, factor)


def _columns(pattern: Pattern, columns: slice) -> tuple[slice, np.ndarray, np.ndarray]:
    """Their entries, the places of the diagonal among those, and their lengths."""
    starts = pattern.starts[columns.start : columns.stop + 1]
    return slice(starts[0], starts[-1]), starts[:-1] - starts[0], starts[1:] - starts[:-1]


class _Window:
    """Sums of iterates."""

    def __init__(self, like: Gaussian) -> None:
        self.pattern, self.count = like.pattern, 0
        self.loc, self.factor = np.zeros(like.dim), np.zeros(like.pattern.nnz)
        self.gradients: list[np.ndarray] = []  # of the globals
        self.elbos: list[float] = []
        self.pull = np.zeros(like.dim)  # the sum of all gradients

    def add(self, q: Gaussian) -> None:
        self.loc += q.loc
        to_regressions(q, self.factor)
        self.count += 1

    def close(self, latents: int) -> Gaussian:
        """Returns the mean. Only what a comparison needs of it is kept, as it may be large."""
        mean = given = self.mean()
        if latents < mean.dim:  # the answer's widths are those with the model's parameters held
            rows, columns = self.pattern.rows, self.pattern.columns
            given = replace(mean, values=mean.values * ((rows < latents) | (rows == columns)))
        self.centre, self.sd, self.pivots = mean.loc, given.sd, mean.values[self.pattern.diagonal]
        return mean

    def mean(self, *others: "_Window") -> Gaussian:
        windows = (self, *others)
        count = sum(w.count for w in windows)
        factor = by_pieces(lambda s: sum(w.factor[s] for w in windows) / count, self.pattern.nnz)
        loc = by_pieces(lambda s: sum(w.loc[s] for w in windows) / count, self.pattern.dim)
        return from_regressions(loc, self.pattern, factor)


class Averager:
    """Polyak averages in consecutive windows, and the test of convergence on them.

    :param stretch: tells how flat the ELBO is along the globals, and so what a gap costs.
    """

    def __init__(
        self,
        objective: Objective,
        like: Gaussian,
        length: int,
        stretch: Overrelaxation,
        tolerance: float,
    ) -> None:
        self._objective, self._length, self._stretch = objective, float(length), stretch
        self._open = _Window(like)
        self._closed: _Window | None = None
        #: The mean of the last two full windows, once there are two.
        self.average: Gaussian | None = None
        #: For each coordinate, its gap between those windows as a multiple of what is tolerated.
        self.gaps = np.zeros(like.dim)
        self.drifting, self._long_loss = False, _MOST_LOSS
        #: The median ELBO of the iterates in the last full window.
        self.level = -np.inf
        lenience = (objective.work / _LARGE_WORK) ** _LENIENCE_POWER
        self._tolerance = tolerance * float(np.clip(lenience, 1, _MOST_LENIENCE))

    def add(self, q: Gaussian, iterate: Iterate, pairs: int) -> bool | None:
        """Whether the fit has converged, or ``None`` until two windows can be compared.

        :param iterate: that which led to ``q``, with ``pairs`` of draws.
        """
        window, stretch = self._open, self._stretch
        window.add(q)
        window.gradients.append(iterate.gradient[stretch.coordinates])
        window.pull += iterate.gradient
        window.elbos.append(iterate.elbo)
        if window.count < self._length:
            return None
        earlier, self._closed = self._closed, window
        self._open, self.level = _Window(q), float(np.median(window.elbos))
        mean = window.close(self._objective.latents)
        if earlier is None:
            return None
        self._length *= _GROWTH
        if self._length > _LONG_WINDOW:
            relaxed = min(_RELAXATION * self._tolerance, _LOOSEST_TOLERANCE)
            self._tolerance = max(relaxed, self._tolerance)
            loosest = _LOOSEST_LOSS * self._objective.count
            self._long_loss = min(_RELAXATION**2 * self._long_loss, loosest)
        self.average = window.mean(earlier)
        pulls = np.array(earlier.gradients + window.gradients)
        error = pulls.std(0, ddof=1) / len(pulls) ** 0.5
        pull = np.where(np.abs(pulls.mean(0)) > _SIGNIFICANT * error, pulls.mean(0), 0)
        self.drifting = bool(pull @ stretch.matrix @ pull > self._tolerance**2)
        # A noisy gradient marks a global whose posterior is wider than the Gaussian (as in
        # diagnostics.py), and an error there counts for that much less.
        widening = 1 / np.sqrt(1 - np.minimum(np.var(window.gradients, 0) * pairs, _MOST_SCORE))
        # With few coordinates two noisy windows can agree by luck, so the noise is checked too.
        quiet = (error**2 * stretch.matrix.diagonal() < (widening * self._tolerance) ** 2).all()
        remaining = (window.pull + earlier.pull) / len(pulls)
        total, count = self._objective.ranks.total(np.stack([remaining**2, np.ones(q.dim)]))
        quiet &= total < count * (_STUCK_GRADIENT * self._tolerance) ** 2
        agree = self._compare(earlier, window, mean, widening)
        return bool(agree and quiet and not self.drifting)

    def _compare(self, a: _Window, b: _Window, mean: Gaussian, widening: np.ndarray) -> bool:
        """:param mean: that of the later window, ``b``."""
        objective, tolerance, stretch = self._objective, self._tolerance, self._stretch
        white = multiply(mean.pattern, mean.values, b.centre - a.centre, transpose=True)
        discounted = np.abs(stretch.discount(white)), np.abs(white[stretch.coordinates]) / widening
        white[stretch.coordinates] = np.minimum(*discounted)
        shift, width = np.abs(white) / tolerance, np.abs(np.log(b.sd / a.sd)) / (tolerance / 2)
        width[objective.latents :] = 0
        self.gaps = np.maximum(shift, width)
        # Each global must be within tolerance. Locals must be within half of it on average, and
        # none of them far out.
        local = np.where(objective.globals, 0, self.gaps**2)
        self.gaps[~objective.globals] /= _LOCAL_OUTLIER
        # The average is off by half the gap, and the ELBO by the square of that over two.
        pivots = np.log(b.pivots / a.pivots)
        ranks = objective.ranks
        total, count, worst, loss = ranks.sums(
            local.sum(),
            (~objective.globals).sum(),
            ranks.apart(self.gaps.max()),
            ranks.own(white**2 / 8 + pivots**2 / 4),
        )
        affordable = max(_MOST_LOSS * max(1, count / _MANY_LOCALS) ** 2, self._long_loss)
        return worst.max() < 1 and total <= count / 4 and loss < affordable
