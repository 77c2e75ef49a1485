"""Run HMC until its draws can be trusted, or the budget ends."""

from dataclasses import dataclass

import numpy as np

from ..progress import Report
from .chains import mixing, plain_r_hat
from .hmc import Sampler

LOCAL_R_HAT = 1.05
_MOST_STORED = 150_000_000  # numbers; past this the chains are thinned
_MOST_WATCHED = 200
_FIRST_CHECK = 250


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


class Refinement:
    """:param watched: the coordinates that must reach ``min_ess`` and ``max_r_hat``."""

    _goal: int  # transitions to make before the next check

    def __init__(
        self, sampler: Sampler, watched: np.ndarray, min_ess: float, max_r_hat: float, budget: int
    ) -> None:
        self.sampler, self.budget = sampler, budget
        self.min_ess, self.max_r_hat = min_ess, max_r_hat
        self.watched = watched[:: len(watched) // _MOST_WATCHED + 1]
        self._restart()

    def run(self, report: Report) -> Run:
        sampler = self.sampler
        with np.errstate(all="ignore"):
            sampler.warm_up(self.budget // 2)
            while True:
                self._extend(report)
                if sampler.gradients >= self.budget:
                    break
                if np.any(self._diverged) and sampler.gradients < self.budget / 3:
                    # The step is too long for some region; draws made with it may be biased.
                    sampler.step_size *= 0.65
                    self._restart()
                    continue
                shortfall = self._shortfall().max()
                if shortfall <= 1 and not len(self._unmixed()):
                    break
                self._goal = int(self._goal * np.clip(shortfall, 1.15, 1.6))
        return self.outcome()

    def outcome(self, interrupted: bool = False) -> Run:
        sampler = self.sampler
        while len(self._draws) < 4:  # only when interrupted: too few to judge, and marked so
            self._draws.append(sampler.points.copy())
            self._diverged.append(np.zeros(len(sampler.points), bool))
        unmixed = self._unmixed()
        draws = np.stack(self._draws, 1)
        diverged = np.stack(self._diverged[: draws.shape[1]], 1)
        divergent = np.empty(0, int)
        if diverged.any():
            watched = draws[:, :, self.watched]
            distance = np.abs(watched - np.median(watched, (0, 1))) / watched.std((0, 1))
            score = distance[diverged].mean(0)
            divergent = self.watched[score >= min(score.max(), 1.2)]
        return Run(draws, diverged, sampler.gradients, unmixed, divergent, interrupted)

    def _restart(self) -> None:
        self._draws: list[np.ndarray] = []
        self._diverged: list[np.ndarray] = []
        self._thin, self._done, self._goal = 1, 0, _FIRST_CHECK

    def _extend(self, report: Report) -> None:
        sampler = self.sampler
        while self._done < self._goal and (sampler.gradients < self.budget or len(self._draws) < 4):
            diverged = np.any([sampler.transition()[1] for _ in range(self._thin)], 0)
            self._diverged.append(diverged)
            self._draws.append(sampler.points.copy())
            self._done += self._thin
            report(sampler.gradients, sampler.value.mean())
            count = len(self._draws)
            if count * sampler.points.size > _MOST_STORED and count >= 8 and count % 2 == 0:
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
