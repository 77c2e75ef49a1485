"""Run HMC until its draws can be trusted, or the budget ends."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..progress import Report, is_interrupt
from .chains import mixing, plain_r_hat
from .ensemble import Ensemble
from .hmc import Hmc
from .proposal import moments
from .space import Space
from .survey import survey_scales
from .warmup import warm_up
from .weighted import WeightedDraws

LOCAL_R_HAT = 1.05
_MOST_STORED = 150_000_000  # numbers; past this the chains are thinned
_FIRST_CHECK = 250  # sweeps; the R-hat and tail ESS of fewer are too noisy to stop on
_LEAST_WINDOWS = 5  # of warm-up, as a long run repays a well-tuned sampler
_GROWTH = (1.15, 1.6)  # of the run between checks: neither checked to death nor far overshot
_FUNNEL = 2.0  # times the Gaussian's SD, in a corrected global
_SLOW = 0.02  # effective draws for each gradient, below which jumps repay their cost
_AFTER_DIVERGENCE = 0.7  # of the step size
_NODES_AFTER_DIVERGENCE = 8
_UNUSUAL = 1.2  # mean SDs from the median at which divergences begin, for a site to be named


@dataclass
class Run:
    draws: np.ndarray  # (chains, draws, dim), unconstrained
    diverged: np.ndarray  # (chains, draws)
    gradients: int
    #: The coordinates that missed the R-hat or ESS asked for.
    unmixed: np.ndarray
    #: The coordinates that were unusual where divergences began.
    divergent: np.ndarray
    interrupted: bool = False


class Targets(NamedTuple):
    min_ess: float
    max_r_hat: float
    budget: int  # batched gradients


def refine(
    space: Space, rough: WeightedDraws | None, chains: int, targets: Targets, report: Report
) -> Run:
    """Ctrl-C returns the draws so far.

    :param rough: the corrected draws, to start from.
    """
    start, funnel = None, False
    if rough is not None:
        start = rough.sample(chains, space.common, np.arange(space.dim))
        variances = moments(rough.values(space.watched), rough.weights)[1].diagonal()
        funnel = bool((variances > (_FUNNEL * space.gaussian.sd[space.watched]) ** 2).any())
    refinement = _Refinement(Ensemble(space, None, chains, start), *targets)
    try:
        with np.errstate(all="ignore"):
            return refinement.run(funnel, report)
    except (KeyboardInterrupt, SystemError) as error:
        if not is_interrupt(error):
            raise
        return refinement.outcome(interrupted=True)


class _Refinement:
    _goal: int  # sweeps to make before the next check

    def __init__(self, ensemble: Ensemble, min_ess: float, max_r_hat: float, budget: int) -> None:
        self.ensemble, self.budget, self.watched = ensemble, budget, ensemble.space.watched
        self.min_ess, self.max_r_hat, self._surveyed = min_ess, max_r_hat, False
        self._restart()

    @property
    def hmc(self) -> Hmc:
        return self.ensemble.hmc

    def run(self, funnel: bool, report: Report) -> Run:
        """Plain HMC is cheaper, so scales jump only where a funnel is known or shows itself."""
        if not (funnel and self._let_scales_jump()):
            self._warm_up()
        while True:
            self._extend(report)
            if self.hmc.gradients >= self.budget:
                break
            if self._may_start_again():
                if not self._let_scales_jump():
                    # The step is too long for some region; draws made with it may be biased.
                    self.hmc.step_size *= _AFTER_DIVERGENCE
                    self.ensemble.adapt(_NODES_AFTER_DIVERGENCE)
                    self._restart()
                continue
            shortfall = self._shortfall().max()
            if shortfall <= 1 and not len(self._unmixed()):
                break
            slow = not self._surveyed and self._efficiency() < _SLOW
            if not (slow and self._let_scales_jump()):
                self._goal = int(self._goal * np.clip(shortfall, *_GROWTH))
        return self.outcome()

    def _warm_up(self) -> None:
        limit = (self.hmc.gradients + self.budget) / 2
        warm_up(self.ensemble, lambda: self.hmc.gradients >= limit, _LEAST_WINDOWS)
        self._began = self.hmc.gradients

    def _let_scales_jump(self) -> bool:
        """Start again with jumps. False if that was tried before, or cannot be done."""
        old, space = self.ensemble, self.ensemble.space
        if self._surveyed or old.hmc.gradients > self.budget / 2:
            return False
        self._surveyed = True
        survey = survey_scales(space, self.budget * old.chains * space.work / 4)
        if survey is None:
            return False
        self.ensemble = Ensemble(space, survey, old.chains, old.state.points)
        self.hmc.gradients = old.hmc.gradients
        self._restart()
        self._warm_up()
        return True

    def _may_start_again(self) -> bool:
        return self._any_diverged and self.hmc.gradients < self.budget / 3

    def _efficiency(self) -> float:
        """The least effective draws for each gradient of one chain."""
        spent = (self.hmc.gradients - self._began) * self.ensemble.chains
        found = mixing(self._watched_draws())
        return float(np.nan_to_num(np.minimum(found.ess_bulk, found.ess_tail)).min() / spent)

    def _watched_draws(self) -> np.ndarray:
        return np.stack([draw[:, self.watched] for draw in self._draws], 1)

    def outcome(self, interrupted: bool = False) -> Run:
        ensemble = self.ensemble
        while len(self._draws) < 4:  # only when interrupted: too few to judge, and marked so
            self._draws.append(ensemble.state.points.copy())
            self._diverged.append(np.zeros(len(ensemble.state.points), bool))
        unmixed = self._unmixed()
        draws = np.stack(self._draws, 1)
        diverged = np.stack(self._diverged[: draws.shape[1]], 1)
        divergent = np.empty(0, int)
        if diverged.any():
            watched = draws[:, :, self.watched]
            distance = np.abs(watched - np.median(watched, (0, 1))) / watched.std((0, 1))
            score = distance[diverged].mean(0)
            divergent = self.watched[score >= min(score.max(), _UNUSUAL)]
        return Run(draws, diverged, self.hmc.gradients, unmixed, divergent, interrupted)

    def _restart(self) -> None:
        self._draws: list[np.ndarray] = []
        self._diverged: list[np.ndarray] = []
        self._began, self._any_diverged = self.hmc.gradients, False
        self._thin, self._done, self._goal = 1, 0, _FIRST_CHECK

    def _extend(self, report: Report) -> None:
        ensemble = self.ensemble
        while self._done < self._goal and (
            self.hmc.gradients < self.budget or len(self._draws) < 4
        ):
            diverged = np.any([ensemble.sweep().diverged for _ in range(self._thin)], 0)
            self._diverged.append(diverged)
            self._any_diverged |= bool(diverged.any())
            if self._may_start_again():
                self._diverged.pop()
                return
            self._draws.append(ensemble.state.points.copy())
            self._done += self._thin
            report(self.hmc.gradients, ensemble.state.value.mean())
            del ensemble.recent[:-_FIRST_CHECK]
            count = len(self._draws)
            if count * ensemble.state.points.size > _MOST_STORED and count >= 8 and count % 2 == 0:
                self._draws, self._thin = self._draws[1::2], 2 * self._thin
                self._diverged = list(np.logical_or(self._diverged[::2], self._diverged[1::2]))

    def _shortfall(self) -> np.ndarray:
        """For each watched coordinate, about how many times longer the run must be."""
        found = mixing(self._watched_draws())
        ess = np.minimum(found.ess_bulk, found.ess_tail)
        needed = np.maximum(self.min_ess / ess, (found.r_hat - 1) / (self.max_r_hat - 1))
        return np.nan_to_num(needed, nan=np.inf)

    def _unmixed(self) -> np.ndarray:
        bad = ~(plain_r_hat(np.stack(self._draws, 1)) <= max(LOCAL_R_HAT, self.max_r_hat))
        bad[self.watched] = self._shortfall() > 1
        return np.flatnonzero(bad)
