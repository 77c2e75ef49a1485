"""Warm up, sample, measure, and go on or change the moves, until the goal is met."""

import itertools

import numpy as np

from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import transposed
from ...progress import Report, interruptible
from ..diagnostics.mismatch import measure_mismatch
from ..hmc.chains import Chains
from ..reparam.choice import Straightener, conditional_layers, whitened_work
from ..target import Target
from ..weighted import WeightedDraws
from .goal import Goal
from .history import History
from .measurement import Precision, measure

_MOST_APPROACHES = 12
_WINDOW_DRAWS, _WINDOW_GROWTH = 64, 1.4  # in the first window, over all chains
_LEAST_WINDOW, _LEAST_SWEEPS = 3, 6  # however large the model; fewer show no autocorrelation
_SCORE_GAIN = 4  # times sooner that a run is first measured, if it keeps scores
_GROWTH = (1.15, 2.0)  # of the run between checks: neither checked to death nor far overshot
_LEAST_DRAWS = 4  # for each chain, or there is nothing to measure
_EXPANSION_DRAWS = 32  # that a change of variables is fitted to, if there is room
#: The work allowed to a conditional Gaussian at first: over a gradient's, and besides.
_CHEAP, _SMALL_WORK = 4.0, 3e5
_DEAR_DRAW = 30  # gradients for an independent draw, at which other moves may do far better
_LEAST_PRICE = 8  # and those that the best moves take
_FAR = 3.0  # times the run so far, that is still needed
_SHORT_STEPS = 5.0  # a conditional Gaussian that shortens the steps so much is misshapen
_GOOD_STEP = 0.5  # and one that allows such steps is not raced against none
_WORTH_A_CHANGE = 1.3  # of the price, since a change of moves discards the draws so far
_MANY = 2000  # latents, which leave a scale little room unless it is near zero; a race finds that
_FUNNEL_SCORE = 0.65  # with less in every global, the Gaussian alone whitens well enough


class Loop:
    """Chains on ``target``, with the draws that they have made and how precise those are."""

    chains: Chains

    def __init__(self, target: Target, goal: Goal, report: Report) -> None:
        self.target, self.goal, self._report = target, goal, report
        self.history = History(target, goal.chains, goal.whole)
        self.precision: Precision | None = None
        share = self.history.share / (_SCORE_GAIN if self.history.moments else 1)
        self._least_sweeps = max(round(share * goal.least_sweeps), _LEAST_SWEEPS)
        self._count = -(-goal.chains // LANES) * LANES
        self._start_count = max(
            self._count, round(self.history.share * _EXPANSION_DRAWS / LANES) * LANES
        )
        self.interrupted = False
        self._may_whiten, self._next_price = False, 2 * _DEAR_DRAW * whitened_work(target)
        #: The chains that lost a race, each with the price of its draws.
        self._beaten: list[tuple[float, Chains]] = []

    def start(self, rough: WeightedDraws | None) -> np.ndarray:
        """A row for each of some draws, from ``rough`` or else from the Gaussian."""
        target, count = self.target, self._start_count
        if rough is None:
            return target.gaussian.place(target.noise(count))
        # Each rank takes its own amount of noise, which must not come out of their common stream.
        rng = np.random.default_rng(target.common.integers(1 << 62))
        return rough.sample(count, rng, np.arange(target.dim))

    def run(self, rough: WeightedDraws | None = None) -> None:
        """Ctrl-C leaves the draws so far, with their precision if they are enough to have one.

        :param rough: draws from near the posterior, to start from.
        """

        def work() -> None:
            self._begin(rough)
            self._warm_up(self.chains, np.inf)
            self._sample()

        with np.errstate(all="ignore"):
            interruptible(work, self._stop)

    def _stop(self) -> None:
        self.interrupted = True
        enough = len(self.history) >= _LEAST_DRAWS
        self.precision = measure(self.history, self.chains) if enough else None

    def _show(self) -> None:
        self._report(self.target.gradients, self.precision.least_ess if self.precision else 0.0)

    def _begin(self, rough: WeightedDraws | None) -> None:
        """With a conditional Gaussian, if there is a cheap one and it does no harm."""
        target, start = self.target, self.start(rough)
        most = _CHEAP * whitened_work(target) + _SMALL_WORK
        layers = conditional_layers(target, start, most) if self._may_funnel() else []
        self.chains = Chains(target, layers, start, self._count)
        del start
        self._approach(self.chains, np.inf)
        if layers and (enough := self.chains.step_size * _SHORT_STEPS) < 1:
            limit, plain = 2 * target.spent, Chains(target, [], self.start(rough), self._count)
            self._approach(plain, limit)
            self.chains = plain if plain.step_size > enough else self.chains
        self._may_whiten = bool(self.chains.conditionals)

    def _may_funnel(self) -> bool:
        """In a large model, non-centring does as well for less, unless the locals are linked."""
        target = self.target
        if target.ranks.any(target.tape is None):
            return False
        if target.size > _MANY and not target.ranks.any(target.has_linked_locals):
            return False
        scores = measure_mismatch(target, self._start_count).scores
        return not scores[target.watched].max() < _FUNNEL_SCORE

    def _approach(self, chains: Chains, limit: float) -> None:
        for _ in range(_MOST_APPROACHES):
            if chains.approach() or not self._may_warm(limit):
                return

    def _warm_up(self, chains: Chains, limit: float) -> None:
        """Adapt in growing windows, until one changes little or the work reaches the limit."""
        first = max(self.history.share * _WINDOW_DRAWS / chains.count, _LEAST_WINDOW)
        for window in itertools.count():
            for _ in range(round(first * _WINDOW_GROWTH**window)):
                if self._may_warm(limit):
                    chains.sweep(warming=True)
            if chains.adapt() or not self._may_warm(limit):
                return

    def _may_warm(self, limit: float) -> bool:
        self._show()
        return self.target.spent < limit and not self._exhausted(0.5)

    def _extend(self, chains: Chains, history: History, length: int, limit: float) -> None:
        while len(history) < _LEAST_DRAWS or (
            history.length < length and self.target.spent < limit and not self._exhausted()
        ):
            history.add_sweep(chains)
            self._show()

    def _sample(self) -> None:
        length = self._least_sweeps
        if not self.history.moments:  # poor moves show early, but may serve for the scores
            self._extend(self.chains, self.history, length // 2, np.inf)
            self._try_other_moves()
        while True:
            self._extend(self.chains, self.history, length, np.inf)
            self.precision, history = measure(self.history, self.chains), self.history
            needed = self._needed(self.precision, history.work)
            if not self.precision.matched:  # the ESS of a few draws is too noisy to stop on
                needed = max(needed, self.goal.least_sweeps / max(length, history.length))
            if needed <= 1 or self._exhausted():
                return
            judged = length >= self.goal.least_sweeps // 2
            if needed > _FAR and judged and self._try_other_moves():
                length = max(self._least_sweeps, self.history.length)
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
            limit = target.spent + effort
            rival = Chains(target, layers, transposed(present.state.points), self._count)
            self._approach(rival, limit)
            self._warm_up(rival, limit)
            if rival.least_price < price:
                self._extend(rival, history, self._least_sweeps // 2, target.spent + effort)
                self._beaten.append((history.price(), rival))
        runners = [*self._beaten, (price / _WORTH_A_CHANGE, present)]
        _, self.chains = min(runners, key=lambda runner: runner[0])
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
