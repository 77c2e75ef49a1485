"""The natural-gradient fit.

A step first moves the precision towards the expected curvature, then takes a Newton step for the
mean with it. Both are measured in the Gaussian's own geometry, so units do not matter.

The *approach* reuses one set of draws, which makes it deterministic: its progress can be judged
exactly and its slow directions learned. *Settling* then takes fresh draws and averages.
"""

import copy
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import name_sites
from ..linalg.gaussian import Gaussian
from ..linalg.triangular import solve
from ..progress import Report
from ..structure.sparsity import sites_of
from .averaging import Averager
from .curvature import Curvature, FirstOrder, SecondOrder
from .objective import Objective, Outcome
from .stretch import Stretch

_LONGEST_HOLD = 10
_LONGEST_APPROACH = 80
_MOST_APPROACHES = 4
_MOST_STALLS = 40
_LONGEST_LOG_STEP = 3.0
_WIDEST = 1e16  # no proper posterior is taken to have a standard deviation past this


class NeedsFirstOrder(Exception):
    """The Hessian is wrong, and the model has parameters, which ``FirstOrder`` cannot learn."""


class _Stop(Exception):
    """The fit cannot go on; the argument says why."""


class _Visit(NamedTuple):
    """A Gaussian, and what one set of draws showed of it."""

    q: Gaussian
    elbo: float
    gradient: np.ndarray  # whitened
    change: float  # the mean squared change in the log pivots since the last visit


class NaturalFit:
    def __init__(
        self,
        objective: Objective,
        start: Gaussian,
        curvature: Curvature,
        max_steps: int | None,
        report: Report,
    ) -> None:
        self.objective, self.ranks, self.curvature = objective, objective.ranks, curvature
        self.max_steps, self.report = max_steps, report
        self.q = self._safe = start  # the next proposal, and where to go back to if it fails
        self.stretch = Stretch(start.pattern.order, objective.globals)
        self.pairs = objective.pairs_within(8e5, 1, 32)
        self.history: list[float] = []
        self._averager: Averager | None = None
        self._best = _Visit(start, -np.inf, start.loc, 0.0)
        self._count = self.ranks.total(np.ones(start.dim))
        self._trust, self._spent, self._singular_checks, self._stalls = 1.0, 0.0, 0, 0

    def run(self) -> Outcome:
        try:
            with np.errstate(all="ignore"):
                self._begin()
                self._converge()
        except _Stop as stop:
            return self.outcome(str(stop))
        return self.outcome("")

    def outcome(self, trouble: str) -> Outcome:
        average = self._averager.average if self._averager else None
        return Outcome(average or self._safe, self.history, self.curvature.name, trouble)

    def _begin(self) -> None:
        """Narrow the start until the density is nearly flat across it, then fit the locals.

        The globals wait, and then start gently, or a scale would dive after locals still at zero.
        """
        objective, noise = self.objective, self.objective.noise(self.pairs)
        centre = objective.mean_value(np.broadcast_to(self.q.loc, noise.shape))
        for _ in range(20):
            drop = abs(objective.mean_value(self.q.place(noise)) - centre)
            if drop < 10 * self._count + 1e-9 * abs(centre):
                break
            self.q = self._safe = replace(self.q, values=self.q.values * 5)
        # Opposite draws would keep a symmetric start, such as zero loadings, on its saddle point.
        self.q = self._safe = replace(self.q, loc=self.q.place(noise[0]))
        if self.ranks.max((~objective.globals).any()) and objective.globals.any():
            for _ in range(_LONGEST_HOLD):
                visit = self._step(1.0, freedom=0.0)
                if max(visit.change, self._mean_square(visit.gradient)) < 0.5**2:
                    break
            for freedom in (0.25, 0.5):
                self._step(1.0, freedom=freedom)

    def _converge(self) -> None:
        for approaches in itertools.count(1):
            if not isinstance(self.curvature, SecondOrder):
                break
            self._averager = None
            if not self._approach(self.curvature):
                if self.objective.latents < self.objective.dim:
                    raise NeedsFirstOrder
                self.curvature = FirstOrder(self.objective, self.q.pattern)
                self.q = self._safe = self._best.q
                self.stretch.shrink(0)
            elif self.curvature.exact or self._settle(approaches < _MOST_APPROACHES):
                return
        self._settle(False)

    def _approach(self, curvature: SecondOrder) -> bool:
        """Iterate on fixed draws until the steps are small. False if the Hessian proves wrong."""
        draws = self.objective.noise(curvature.pairs), self.objective.noise(self.pairs)
        self.stretch.forget()
        calm, stale, record = 0, 0, self._best._replace(elbo=-np.inf)
        for step in range(1, _LONGEST_APPROACH):
            visit = self._step(1.0, draws)
            pull = visit.gradient[self.stretch.coordinates]
            left = pull @ self.stretch.matrix @ pull + self._mean_square(visit.gradient)
            crawling = self.stretch.growing and left > 1e-6
            calm = calm + 1 if left < 0.02 and visit.change < 0.04**2 and not crawling else 0
            if left < 1e-12 if curvature.exact else calm >= 2:
                break
            # Fixed draws are not quite consistent, and past some point lead away from the optimum.
            stale, record = (0, visit) if visit.elbo > record.elbo else (stale + 1, record)
            if stale > 4:
                self.q = self._safe = record.q
                break
            if step % 16 == 0 and not curvature.is_faithful(self._safe):
                return False
        return curvature.is_faithful(self._safe)

    def _settle(self, may_leave: bool) -> bool:
        """Average fresh steps until converged. False if a drift calls for another approach."""
        second_order = isinstance(self.curvature, SecondOrder)
        # First-order steps come without an approach, so a gap may be the tail of a transient.
        rate, window, tolerance = (1.0, 4, 0.1) if second_order else (0.5, 10, 0.04)
        averager = Averager(self.objective, self.q, window, copy.copy(self.stretch), tolerance)
        self._averager = averager
        self.stretch.shrink(0.6)
        # Few draws bias a scale by a fixed amount, which counts for more as its locals multiply.
        self.pairs = max(self.pairs, min(2 ** math.ceil(math.log2(self._count) / 4 - 2), 8))
        # Noise in the precision biases the variances upwards, so it is kept to this variance.
        allowed = 0.005 if second_order else 0.02
        while True:
            visit = self._step(rate)
            if visit.change > 2 * rate * allowed and (second_order or averager.average):
                # A stretched step is stable only if the precision keeps up, so it goes first.
                rate = max(0.8 * rate, 0.05) if self.stretch.largest < 2 else rate
                self.stretch.shrink(0.6)
            converged = averager.add(self.q, visit.gradient, self.pairs)
            if converged:
                return True
            if converged is not None:
                # Even where draws are dear, a few more gradients cost less than a Hessian.
                self.pairs = self.objective.more_pairs(
                    self.pairs, max(4e6, 16 * self.objective.work)
                )
                self.curvature.take_more_draws()
                if averager.drifting and may_leave:
                    return False
                if rate < 0.06 and self._hessians_are_wasted():
                    self.curvature = FirstOrder(self.objective, self.q.pattern)
                    self.q = self._safe = averager.average or self._safe
                    return False

    def _hessians_are_wasted(self) -> bool:
        """Whether the noise of a few dear Hessians is better traded for many cheap gradients."""
        curvature, objective = self.curvature, self.objective
        dear = type(curvature) is SecondOrder and curvature.colours > 32
        return dear and objective.latents == objective.dim

    def _step(self, rate: float, draws: tuple | None = None, freedom: float = 1.0) -> _Visit:
        """:param freedom: the share of their step that the globals take."""
        self._check_budget()
        objective, stretch = self.objective, self.stretch
        probes, noise = draws or (
            objective.noise(self.curvature.pairs),
            objective.noise(self.pairs),
        )
        proposal = self.curvature.step(self.q, probes, rate * self._trust)
        visit, points, value = self._accept(proposal, noise)
        self._best = visit if visit.elbo > self._best.elbo else self._best
        q, gradient = visit.q, np.where(objective.globals, freedom, 1) * visit.gradient
        direction = self.curvature.direction(q, gradient)
        step = solve(q.pattern, q.values, direction, transpose=True)
        length = 1.0
        if self.ranks.max(np.abs(gradient).max()) > (0.3 if draws else 1.0):
            length = self._line_search(points, value, step, self.ranks.total(gradient * direction))
        self._stalls = self._stalls + 1 if length < 0.01 else 0
        if self._stalls > _MOST_STALLS:
            raise _Stop(
                f"its steps keep being refused, most of all for {self._sites(abs(gradient) > 1)}. "
                "The guide's pattern may lack strong correlations, or the density may jump there"
            )
        if length < 1 or visit.change > 0.5**2 or self.curvature.rate < 0.5 * rate:
            stretch.back_off()
        elif draws:
            stretch.learn(gradient)
        self.q = self._safe = replace(q, loc=q.loc + min(length, 3 * rate) * step)
        if length == 1 and stretch.largest > 1:
            extra = solve(q.pattern, q.values, stretch.extra(gradient), transpose=True)
            self.q = replace(q, loc=self.q.loc + extra)
        self.history.append(visit.elbo)
        self.report(len(self.history), visit.elbo)
        if len(self.history) % 5 == 0:
            self._check_proper()
        return visit._replace(gradient=gradient)

    def _accept(self, proposal: Gaussian, noise: np.ndarray) -> tuple[_Visit, np.ndarray, float]:
        """Visit the proposal or, if the ELBO falls, the last line search's result.

        Where that is not finite, it is narrowed, and then drawn back towards the best visit.

        Nothing that is not finite gets past this point. Also returns the draws and their mean
        log density.
        """
        least = self.history[-1] - 3 - 0.3 * self._count**0.5 if self.history else -np.inf
        narrower = (replace(self._safe, values=self._safe.values * 2**k) for k in range(12))
        # The line search saw only values, so its point may have no gradient at any width.
        best, far = self._best.q, self._safe.loc
        back = (replace(best, loc=best.loc + 0.1**k * (far - best.loc)) for k in range(1, 7))
        for q in itertools.chain([proposal], narrower, back):
            points = q.place(noise)
            values, gradients = self.objective.density.value_and_gradient(points)
            value = float(self.ranks.sum(values.mean()))
            elbo = value + self.objective.entropy(q, noise)
            gradient = self.ranks.complete(q.whiten(gradients.mean(0)))
            usable = np.isfinite(elbo + self.ranks.total(gradient**2))
            if usable and (q is not proposal or elbo > least - 1e-9 * abs(least)):
                break
            self.stretch.back_off()
            self.curvature.retreat()
        else:
            self._safe = self._best.q
            raise _Stop(
                "the log density or its gradient is not finite around the present fit. Give each "
                "latent a prior whose support covers only values that the model can use"
            )
        self._trust = min(2 * self._trust, 1.0) if q is proposal else max(self._trust / 2, 0.01)
        ratios = (q.values[q.pattern.diagonal] / self.q.values[q.pattern.diagonal]) ** 2
        return _Visit(q, elbo, gradient, self._mean_square(np.log(ratios))), points, value

    def _line_search(
        self, points: np.ndarray, value: float, step: np.ndarray, slope: float
    ) -> float:
        """Backtrack until the draws' mean density rises by a share of what the step promises."""
        # Far from the optimum, the gain in one term can hide a scale's flight by many orders.
        reach = self.ranks.max(
            np.abs(step[self.objective.logarithms]).max(initial=_LONGEST_LOG_STEP)
        )
        length = _LONGEST_LOG_STEP / reach
        for _ in range(40):
            rise = self.objective.mean_value(points + length * step) - value
            if rise >= 0.1 * length * slope:
                return length
            length *= 0.5 if rise > -length * slope else 0.2
        return 0.0

    def _mean_square(self, x: np.ndarray) -> float:
        return float(self.ranks.total(x**2) / self._count)

    def _sites(self, mask: np.ndarray) -> str:
        if not mask.any():
            return "a site on another rank"
        return name_sites(sites_of(self.objective.names, np.flatnonzero(mask)))

    def _check_proper(self) -> None:
        """Stop at a direction that widens without end, or whose curvature is rounding error."""
        q, latent = self.q, np.arange(self.q.dim) < self.objective.latents
        pivots = q.values[q.pattern.diagonal]
        curvature = np.sqrt(np.bincount(q.pattern.row_coordinates, q.values**2))
        flat, singular = latent & (pivots < 1 / _WIDEST), latent & (pivots < 3e-7 * curvature)
        any_flat, any_singular = self.ranks.max(np.array([flat.any(), singular.any()]))
        self._singular_checks = self._singular_checks + 1 if any_singular else 0
        if any_flat or self._singular_checks > 4:
            self._averager = None
            raise _Stop(
                "the posterior looks improper: nothing bounds "
                f"{self._sites(flat | latent & (q.sd * curvature > 1e6))}, alone or in some "
                "combination. Use a proper prior there, or remove the redundant term"
            )

    def _check_budget(self) -> None:
        steps = len(self.history)
        work = self.objective.work + 10 * self._count
        self._spent += 2 * work * (self.pairs + self.curvature.pairs)
        if self.max_steps is not None:
            if steps < self.max_steps:
                return
        elif steps < 300 or steps < self.curvature.most_steps and self._spent < 2e10:
            return
        gaps = self._averager.gaps if self._averager else np.zeros(1)
        where = f"; {self._sites(gaps >= gaps.max() / 2)} moved most" if gaps.any() else ""
        raise _Stop(
            f"it was still changing after {steps:,} steps{where}. Raise max_steps, or continue "
            "with guide=result.guide; if it never settles, the posterior may be improper"
        )
