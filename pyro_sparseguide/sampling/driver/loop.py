"""Warm up, sample, measure, and go on or change the moves, until the goal is met."""

import itertools

import numpy as np
from scipy.special import expit

from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import transposed
from ...model.layout import Layout
from ...progress import Report, interruptible
from ..diagnostics.mismatch import measure_mismatch
from ..diagnostics.mixing import Mixing, mixing, plain_r_hat
from ..hmc.chains import Chains
from ..reparam.choice import Straightener, conditional_layers, whitened_work
from ..target import Target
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
_DEAR_DRAW = 30  # gradients for an independent draw, at which other moves may do far better
_LEAST_PRICE = 8  # and those that the best moves take
_FAR = 3.0  # times the run so far, that is still needed
_SHORT_STEPS = 5.0  # a conditional Gaussian that shortens the steps so much is misshapen
_GOOD_STEP = 0.5  # and one that allows such steps is not raced against none
_WORTH_A_CHANGE = 1.3  # of the price, since a change of moves discards the draws so far
_AMPLE_ESS = 3000
_CAUTION = 2.0  # on the price of chains that straighten no funnel
_FUNNEL_SCORE = 0.65  # with less in every global, the Gaussian alone whitens well enough


class Loop:
    """Chains on ``target``, with the draws that they have made and how precise those are."""

    chains: Chains

    def __init__(self, target: Target, goal: Goal, report: Report) -> None:
        self.target, self.goal, self._report = target, goal, report
        self.history = History(target, goal.chains, goal.whole)
        self.precision: Precision | None = None
        self._count = -(-goal.chains // LANES) * LANES
        self.interrupted, self._ess = False, 0.0
        self._may_whiten, self._next_price = False, 2 * _DEAR_DRAW * whitened_work(target)
        #: The chains that lost a race, each with the price of its draws.
        self._beaten: list[tuple[float, Chains]] = []

    def start(self, rough: WeightedDraws | None) -> np.ndarray:
        """A row for each of some draws, from ``rough`` or else from the Gaussian."""
        target = self.target
        count = max(self._count, _EXPANSION_DRAWS * (target.size < _MANY))
        if rough is None:
            return target.gaussian.place(target.noise(count))
        return rough.sample(count, target.common, np.arange(target.dim))

    def run(self, start: np.ndarray) -> None:
        """Ctrl-C leaves the draws so far, with their precision if they are enough to have one.

        :param start: a row for each of many draws from near the posterior.
        """

        def work() -> None:
            self._begin(start)
            self._sample()

        with np.errstate(all="ignore"):
            interruptible(work, self._stop)

    def _stop(self) -> None:
        self.interrupted = True
        self.precision = self._measure() if len(self.history) >= _LEAST_DRAWS else None

    def _begin(self, start: np.ndarray) -> None:
        """With a conditional Gaussian, if there is a cheap one and it does no harm."""
        target, points = self.target, transposed(start[: self._count])
        most = _CHEAP * whitened_work(target) + _SMALL_WORK
        layers = conditional_layers(target, start, most) if _may_funnel(target) else []
        self.chains = self._approached(layers, points, np.inf)
        if layers and (enough := self.chains.step_size * _SHORT_STEPS) < 1:
            plain = self._approached([], points, 2 * target.spent)
            self.chains = plain if plain.step_size > enough else self.chains
        self._may_whiten = bool(self.chains.conditionals)
        self._warm_up(self.chains, np.inf)

    def _approached(self, layers: list[Straightener], points: np.ndarray, limit: float) -> Chains:
        chains = Chains(self.target, layers, points)
        for _ in range(_MOST_APPROACHES):
            if chains.approach() or not self._may_warm(limit):
                break
        return chains

    def _warm_up(self, chains: Chains, limit: float) -> None:
        """Adapt in growing windows, until one changes little or the work reaches the limit."""
        for window in itertools.count():
            for _ in range(round(max(_WINDOW_DRAWS / chains.count, 3) * _WINDOW_GROWTH**window)):
                if self._may_warm(limit):
                    chains.sweep(warming=True)
            if chains.adapt() and window + 1 >= _LEAST_WINDOWS or not self._may_warm(limit):
                return

    def _may_warm(self, limit: float) -> bool:
        self._report(self.target.gradients, self._ess)
        return self.target.spent < limit and not self._exhausted(0.5)

    def _extend(self, chains: Chains, history: History, length: int, limit: float) -> None:
        while len(history) < _LEAST_DRAWS or (
            history.length < length and self.target.spent < limit and not self._exhausted()
        ):
            began, diverged = self.target.spent, chains.sweep()
            history.add(chains.state.points, diverged, self.target.spent - began)
            self._report(self.target.gradients, self._ess)

    def _sample(self) -> None:
        length = self.goal.least_sweeps
        self._extend(self.chains, self.history, length // 2, np.inf)
        self._try_other_moves()  # poor ones show early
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
        target, price, present = self.target, self.history.price(), self.chains
        if price < _DEAR_DRAW * whitened_work(target) or self._exhausted(0.5):
            return False
        history, rival = History(target, self.goal.chains, self.goal.whole), None
        if (layers := self._next_layers(price)) is not None:
            effort = self.history.work
            rival = self._approached(layers, present.state.points, limit := target.spent + effort)
            self._warm_up(rival, limit)
            if rival.least_price < price:
                self._extend(rival, history, self.goal.least_sweeps // 2, target.spent + effort)
                self._beaten.append((history.price(), rival))
        runners = [*self._beaten, (price / _WORTH_A_CHANGE, present)]
        # Without a conditional Gaussian, chains can look quick until they meet a funnel's neck.
        _, self.chains = min(runners, key=lambda x: x[0] * (1 if x[1].conditionals else _CAUTION))
        if self.chains is present:
            return False
        self._beaten = [x for x in (*self._beaten, (price, present)) if x[1] is not self.chains]
        fresh = History(target, self.goal.chains, self.goal.whole)
        self.history = history if self.chains is rival else fresh
        return True

    def _next_layers(self, price: float) -> list[Straightener] | None:
        """No layers, once, if steps are short; else a conditional Gaussian, when it could pay."""
        if self._may_whiten and self.chains.step_size < _GOOD_STEP:
            self._may_whiten = False
            return []
        if price < self._next_price:
            return None
        layers = conditional_layers(
            self.target, self.start(self.history.draws()), price / _LEAST_PRICE
        )
        self._next_price = price * (_FAR if layers else 2)
        return layers or None

    def _needed(self, found: Precision, cost: float) -> float:
        """How many times longer the run should be, given what its draws have cost."""
        needed = (
            min(
                self.target.ranks.max(found.shortfall(bar).max()),
                (bar.worth - self.target.spent) / cost + 1,
            )
            for bar in self.goal.bars
        )
        return max(needed)

    def _exhausted(self, share: float = 1.0) -> bool:
        goal, target = self.goal, self.target
        return max(target.spent / goal.most_work, target.gradients / goal.most_gradients) > share

    def _measure(self) -> Precision:
        history, watched = self.history, self.target.watched
        offsets, is_local = history.offsets(), ~np.isin(history.kept, watched)
        r_hat = np.nan_to_num(plain_r_hat(offsets), nan=np.inf)[is_local]
        slowest = np.flatnonzero(is_local)[np.argsort(-r_hat, kind="stable")[:_SLOWEST_LOCALS]]
        places = np.append(np.flatnonzero(~is_local), slowest)
        coordinates = history.kept[places]
        found = mixing(history.origin[coordinates] + offsets[..., places])
        found = _as_reported(found, coordinates[: len(watched)], self.target.layout)
        self._ess = found.ess[: len(watched)].min(initial=np.inf)
        ample = min(_AMPLE_ESS, history.room * self.goal.chains / 3)
        return Precision(coordinates, is_local[places], found, ample)


def _may_funnel(target: Target) -> bool:
    if target.ranks.max(target.tape is None) or target.size > _MANY:
        return False
    return (
        not measure_mismatch(target, _EXPANSION_DRAWS).scores[target.watched].max() < _FUNNEL_SCORE
    )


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
