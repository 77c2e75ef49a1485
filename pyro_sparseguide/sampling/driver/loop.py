"""Warm up, sample, measure, and go on or change the moves, until the goal is met."""

import itertools

import numpy as np
from scipy.special import expit

from ...graph.lanes import LANES
from ...graph.simd import transposed
from ...model.layout import Layout
from ...progress import Report, is_interrupt
from ..diagnostics.mismatch import measure_mismatch
from ..diagnostics.mixing import Mixing, mixing, plain_r_hat
from ..hmc.chains import Chains
from ..reparam.choice import conditional_layers, whitened_work
from ..space import Space
from ..weighted import WeightedDraws
from .goal import Goal, Precision
from .history import History

_MOST_APPROACHES = 12
_WINDOW_DRAWS, _WINDOW_GROWTH, _LEAST_WINDOWS = 64, 1.4, 2  # in the first window, over all chains
_GROWTH = (1.15, 2.0)  # of the run between checks: neither checked to death nor far overshot
_SLOWEST_LOCALS = 16  # that are measured in full
_LEAST_DRAWS = 4  # for each chain, or there is nothing to measure
_EXPANSION_DRAWS, _MANY = 32, 100_000
_SKEWED = 5.0  # the upper half of a 90% interval over the lower
#: The work allowed to a conditional Gaussian at first: over a gradient's, and besides.
_CHEAP, _SMALL_WORK = 4.0, 3e5
_DEAR_DRAW = 60  # gradients for an independent draw, at which other moves may do far better
_LEAST_PRICE = 8  # and those that the best moves take
_FAR = 3.0  # times the run so far, that is still needed
_AMPLE_ESS = 3000
_CAUTION = 2.0  # on the price of chains that straighten no funnel
_FUNNEL_SCORE = 0.5  # with less in every global, the Gaussian alone whitens well enough


class Loop:
    """Chains on ``space``, with the draws that they have made and how precise those are."""

    chains: Chains

    def __init__(self, space: Space, goal: Goal, report: Report) -> None:
        self.space, self.goal, self._report = space, goal, report
        self.history = History(space, goal.chains, goal.whole)
        self.precision: Precision | None = None
        self._count = -(-goal.chains // LANES) * LANES
        self.interrupted, self._ess = False, 0.0
        #: Whether each further change of variables to try has a conditional Gaussian.
        self._untried = [True]
        #: The chains that lost a race, each with the price of its draws.
        self._beaten: list[tuple[float, Chains]] = []

    @property
    def gradients(self) -> int:
        """Batched ones, warm-up included."""
        return self.chains.gradients + sum(chains.gradients for _, chains in self._beaten)

    def start(self, rough: WeightedDraws | None) -> np.ndarray:
        """A row for each of some draws, from ``rough`` or else from the Gaussian."""
        space = self.space
        count = max(self._count, _EXPANSION_DRAWS * (space.size < _MANY))
        if rough is None:
            return space.gaussian.place(space.noise(count))
        return rough.sample(count, space.common, np.arange(space.dim))

    def run(self, start: np.ndarray) -> None:
        """Ctrl-C leaves the draws so far, with their precision if they are enough to have one.

        :param start: a row for each of many draws from near the posterior.
        """
        try:
            with np.errstate(all="ignore"):
                self._begin(start)
                self._sample()
        except (KeyboardInterrupt, SystemError) as error:
            if not is_interrupt(error):
                raise
            self.interrupted = True
            self.precision = self._measure() if len(self.history) >= _LEAST_DRAWS else None

    def _begin(self, start: np.ndarray) -> None:
        space = self.space
        layers = (
            conditional_layers(space, start, _CHEAP * whitened_work(space) + _SMALL_WORK)
            if _may_funnel(space)
            else []
        )
        self.chains = Chains(space, layers, transposed(start[: self._count]))
        if layers:
            self._untried.append(False)
        self._warm_up(self.chains, np.inf)

    def _warm_up(self, chains: Chains, limit: float) -> None:
        """Adapt in growing windows, until one changes little or ``space.spent`` is at the limit."""

        def goes_on() -> bool:
            self._report(self.gradients, self._ess)
            return self.space.spent < limit and not self._exhausted(0.5)

        for _ in range(_MOST_APPROACHES):
            if chains.approach() or not goes_on():
                break
        for window in itertools.count():
            for _ in range(round(max(_WINDOW_DRAWS / chains.count, 3) * _WINDOW_GROWTH**window)):
                if goes_on():
                    chains.sweep(warming=True)
            if chains.adapt() and window + 1 >= _LEAST_WINDOWS or not goes_on():
                return

    def _extend(self, chains: Chains, history: History, length: int, limit: float) -> None:
        while len(history) < _LEAST_DRAWS or (
            history.length < length and self.space.spent < limit and not self._exhausted()
        ):
            began, diverged = self.space.spent, chains.sweep()
            history.add(chains.state.points, diverged, self.space.spent - began)
            self._report(self.gradients, self._ess)

    def _sample(self) -> None:
        length = self.goal.least_sweeps
        if self._untried:  # poor moves show early
            self._extend(self.chains, self.history, length // 2, np.inf)
            self._try_other_moves()
        while True:
            self._extend(self.chains, self.history, length, np.inf)
            self.precision, history = self._measure(), self.history
            needed = self._needed(self.precision, history.work)
            if needed <= 1 or self._exhausted():
                return
            if needed > _FAR and self._try_other_moves():
                length = max(self.goal.least_sweeps, self.history.length)
                continue
            if not self.chains.adapt() or needed > _FAR:
                history.forget(history.length // 3)
            length = max(int(length * np.clip(needed, *_GROWTH)), history.length + 2)

    def _try_other_moves(self) -> bool:
        """If draws are dear, race another change of variables. Returns whether one took over."""
        space, price, present = self.space, self.history.price(), self.chains
        if price < _DEAR_DRAW * whitened_work(space) or self._exhausted(0.5):
            return False
        history, rival = History(space, self.goal.chains, self.goal.whole), None
        if self._untried:
            conditional, draws = self._untried.pop(0), self.start(self.history.draws())
            layers = conditional_layers(space, draws, price / _LEAST_PRICE) if conditional else []
            if conditional and not layers:
                return self._try_other_moves()
            effort, rival = self.history.work, Chains(space, layers, present.state.points)
            self._warm_up(rival, space.spent + effort)
            if rival.least_price * (1 if conditional else _CAUTION) < _CAUTION * price:
                self._extend(rival, history, self.goal.least_sweeps // 2, space.spent + effort)
            self._beaten.append((history.price() if len(history) else np.inf, rival))
        # Without a conditional Gaussian, chains can look quick until they meet a funnel's neck.
        self._beaten.append((price, present))
        self._beaten.sort(key=lambda x: x[0] * (1 if x[1].conditionals else _CAUTION))
        _, self.chains = self._beaten.pop(0)
        if self.chains is rival:
            self.history = history
        elif self.chains is not present:
            self.history = History(space, self.goal.chains, self.goal.whole)
        return self.chains is not present

    def _needed(self, found: Precision, cost: float) -> float:
        """How many times longer the run should be, given what its draws have cost."""
        needed = (
            min(
                self.space.ranks.max(found.shortfall(bar).max()),
                (bar.worth - self.space.spent) / cost + 1,
            )
            for bar in self.goal.bars
        )
        return max(needed)

    def _exhausted(self, share: float = 1.0) -> bool:
        goal = self.goal
        return max(self.space.spent / goal.most_work, self.gradients / goal.most_gradients) > share

    def _measure(self) -> Precision:
        history, watched = self.history, self.space.watched
        offsets, is_local = history.offsets(), ~np.isin(history.kept, watched)
        r_hat = np.nan_to_num(plain_r_hat(offsets), nan=np.inf)[is_local]
        slowest = np.flatnonzero(is_local)[np.argsort(-r_hat, kind="stable")[:_SLOWEST_LOCALS]]
        places = np.append(np.flatnonzero(~is_local), slowest)
        coordinates = history.kept[places]
        found = mixing(history.origin[coordinates] + offsets[..., places])
        found = _as_reported(found, coordinates[: len(watched)], self.space.layout)
        self._ess = found.ess[: len(watched)].min(initial=np.inf)
        ample = min(_AMPLE_ESS, history.room * self.goal.chains / 3)
        return Precision(coordinates, is_local[places], found, ample)


def _may_funnel(space: Space) -> bool:
    if space.ranks.max(space.tape is None) or space.size > _MANY:
        return False
    return not measure_mismatch(space, _EXPANSION_DRAWS).scores[space.watched].max() < _FUNNEL_SCORE


def _as_reported(found: Mixing, coordinates: np.ndarray, layout: Layout) -> Mixing:
    """Give the first errors the share of the interval that they have once constrained.

    The far end of a scale's logarithm then counts for little. A quantity that is so skewed as to be
    read in logarithms keeps those.
    """
    errors = found.errors.copy()
    for site in layout:
        if site.is_logarithmic and (within := np.isin(coordinates, site.coordinates)).any():
            own, inner = np.flatnonzero(within), expit if site.is_bounded else np.exp
            low, middle, high = inner(found.quantiles[:, own])
            moved = inner(found.quantiles[::2, own] + errors[:, own] / 10) - [low, high]
            span = np.ptp(found.quantiles[:, own], axis=0) / (high - low)
            skewed = high - middle > _SKEWED * (middle - low)
            errors[:, own] = np.where(skewed, errors[:, own], 10 * moved * span)
    return found._replace(errors=errors)
