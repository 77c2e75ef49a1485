"""Run HMC until its draws can be trusted, or the budget ends."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..progress import Report, is_interrupt
from .chains import mixing, plain_r_hat
from .ensemble import Ensemble
from .space import Space
from .survey import survey_scales
from .warmup import warm_up

LOCAL_R_HAT = 1.05
_MOST_STORED = 150_000_000  # numbers; past this the chains are thinned
_FIRST_CHECK = 250  # sweeps; the R-hat and tail ESS of fewer are too noisy to stop on
_LEAST_WINDOWS = 5  # of warm-up, as a long run repays a well-tuned sampler
_GROWTH = (1.15, 1.6)  # of the run between checks: neither checked to death nor far overshot
_AFTER_DIVERGENCE = 0.65  # of the step size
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
    space: Space, start: np.ndarray | None, chains: int, targets: Targets, report: Report
) -> Run:
    """Ctrl-C returns the draws so far."""
    refinement = _Refinement(Ensemble(space, None, chains, start), *targets)
    try:
        with np.errstate(all="ignore"):
            if survey := survey_scales(space, targets.budget * chains * space.work / 4):
                refinement = _Refinement(Ensemble(space, survey, chains, start), *targets)
            return refinement.run(report)
    except (KeyboardInterrupt, SystemError) as error:
        if not is_interrupt(error):
            raise
        return refinement.outcome(interrupted=True)


class _Refinement:
    _goal: int  # sweeps to make before the next check

    def __init__(self, ensemble: Ensemble, min_ess: float, max_r_hat: float, budget: int) -> None:
        self.ensemble, self.hmc, self.budget = ensemble, ensemble.hmc, budget
        self.min_ess, self.max_r_hat = min_ess, max_r_hat
        self.watched = ensemble.space.watched
        self._restart()

    def run(self, report: Report) -> Run:
        ensemble, hmc = self.ensemble, self.hmc
        warm_up(ensemble, lambda: hmc.gradients >= self.budget / 2, _LEAST_WINDOWS)
        while True:
            self._extend(report)
            if hmc.gradients >= self.budget:
                break
            if self._may_start_again():
                # The step is too long for some region; draws made with it may be biased.
                hmc.step_size *= _AFTER_DIVERGENCE
                ensemble.adapt(_NODES_AFTER_DIVERGENCE)
                self._restart()
                continue
            shortfall = self._shortfall().max()
            if shortfall <= 1 and not len(self._unmixed()):
                break
            self._goal = int(self._goal * np.clip(shortfall, *_GROWTH))
        return self.outcome()

    def _may_start_again(self) -> bool:
        return bool(np.any(self._diverged)) and self.hmc.gradients < self.budget / 3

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
        self._thin, self._done, self._goal = 1, 0, _FIRST_CHECK

    def _extend(self, report: Report) -> None:
        ensemble = self.ensemble
        while self._done < self._goal and (
            self.hmc.gradients < self.budget or len(self._draws) < 4
        ):
            diverged = np.any([ensemble.sweep().diverged for _ in range(self._thin)], 0)
            self._diverged.append(diverged)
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
        found = mixing(np.stack([draw[:, self.watched] for draw in self._draws], 1))
        ess = np.minimum(found.ess_bulk, found.ess_tail)
        needed = np.maximum(self.min_ess / ess, (found.r_hat - 1) / (self.max_r_hat - 1))
        return np.nan_to_num(needed, nan=np.inf)

    def _unmixed(self) -> np.ndarray:
        bad = ~(plain_r_hat(np.stack(self._draws, 1)) <= max(LOCAL_R_HAT, self.max_r_hat))
        bad[self.watched] = self._shortfall() > 1
        return np.flatnonzero(bad)
