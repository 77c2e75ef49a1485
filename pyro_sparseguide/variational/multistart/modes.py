"""Look past the first optimum: along a ridge that passed for one, and for other modes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...linalg.gaussian import Gaussian
from ...model.layout import Layout
from ...progress import is_interrupt
from ..choice import INTERRUPTED
from ..objective import Objective, Outcome
from .findings import Modes, Rival
from .starts import Screen

_LARGEST_WORK = 1e6  # a larger model is not searched, so that nothing is added at scale
_WORK_PER_STEP = 1.5e5  # of screening, for each step of the first fit: about a tenth of its cost
_LEAST_CLIMB, _LONGEST_CLIMB = 10, 100  # steps; a shorter climb gets nowhere
_FEW, _CLIMB_OF_FEW = 64, 40  # so few coordinates are climbed whatever it costs: ODEs, mixtures
_MOST_ROUNDS = 4  # where there are several modes, one batch of climbs often misses the best
_TINY = 16  # coordinates; these get a second batch, since one can miss even that there are others
_MOST_RIVALS = 3  # each costs a whole fit
_BETTER = 0.5  # nats; a smaller gain may be the noise of two estimates
_COMPARABLE = 3.0  # nats: a mode with a twentieth of the mass would move a 90% interval
_APART = 3.0  # SDs; closer means may be two fits of one skewed mode
_ALIKE = 2.0  # SDs; unequal priors pull relabelled components a little way
_MOST_RELABELLED = 2000  # coordinates, as all pairs of them are compared
_RIDGE_SCORE = 1.2  # a scale's gradient noise; past a funnel's, it is a ridge's bend that narrows q
_RIDGE_RATIO = 2.0  # marginal over conditional SD; with less there is no ridge to slide along
_RIDGE_WORK, _LEAST_RIDGE_PAIRS, _MOST_RIDGE_PAIRS = 1e6, 8, 64  # that noise has heavy tails
_STRIDE, _MOST_STRIDES = 2.5, 12  # in a logarithm; a shorter stride gains less than a probe's error
_PROBE_STEPS = 18  # enough for the rest to follow a scale, and too few to crawl far

Refit = Callable[[Gaussian, int | None, int | None], Outcome]


class _Fit(NamedTuple):
    outcome: Outcome
    q: Gaussian  # of the latents alone
    elbo: float


class ModeSearch:
    """:param refit: fits from a start, given a limit on steps and a coordinate to pin at first."""

    def __init__(self, objective: Objective, layout: Layout, refit: Refit) -> None:
        self._objective, self._layout, self._refit = objective, layout, refit

    def run(
        self, first: Outcome, starts: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[Outcome, Modes]:
        """The best optimum found, and what is known of the others.

        :param starts: gives starting points that differ in the coordinates of a mask.
        """
        self._best = first
        if self._objective.ranks.size > 1:
            return first, Modes(skipped="the model is spread over ranks")
        if self._objective.work > _LARGEST_WORK:
            return first, Modes(skipped="the model is large")
        try:
            with np.errstate(all="ignore"):
                return self._search(first, starts)
        except (KeyboardInterrupt, SystemError) as error:
            if not is_interrupt(error):
                raise
            return replace(self._best, trouble=INTERRUPTED), Modes(skipped=INTERRUPTED)

    def _search(
        self, first: Outcome, starts: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[Outcome, Modes]:
        first = self._best = self._off_ridges(first)
        held, q = self._split(first)
        screen = Screen(held, q, thorough=q.dim <= _FEW)
        steps = min(int(len(first.history) * _WORK_PER_STEP / screen.work), _LONGEST_CLIMB)
        steps = max(steps, _CLIMB_OF_FEW) if q.dim <= _FEW else steps
        if steps < _LEAST_CLIMB:
            return first, Modes(skipped="the model is large")
        for done in range(_MOST_ROUNDS if q.dim <= _FEW else 1):
            screen.climb_from(starts(held.globals | (q.dim <= _FEW)), steps)
            if not screen.is_rugged and (done or q.dim > _TINY):
                break
        places = screen.rivals()
        return self._compare(first, places) if places else (first, Modes())

    def _off_ridges(self, first: Outcome) -> Outcome:
        """Stride along each ridge while that gains.

        In ``scale * z`` with a scale far too large, steps as short as the ridge is straight gain
        too little to be told from noise, though the ELBO rises all the way.
        """
        scales = self._ridges(first)
        if not len(scales):
            return first
        best = original = self._score(first)
        for scale in scales[:_MOST_RIVALS]:
            before = best
            for stride in (-_STRIDE, _STRIDE):
                for _ in range(_MOST_STRIDES):
                    loc = best.q.loc + stride * (np.arange(best.q.dim) == scale)
                    probe = self._fit_from(best, loc, _PROBE_STEPS, scale)
                    if not probe.elbo > best.elbo + _BETTER:
                        break
                    best = probe
                if best is not before:
                    break
        if best is not original:
            last = self._fit_from(best, best.q.loc)
            return last.outcome if last.elbo > original.elbo else first
        return first

    def _ridges(self, outcome: Outcome) -> np.ndarray:
        """The globals that may be the logarithm of a scale on a bent ridge."""
        held, q = self._split(outcome)
        along = np.flatnonzero(held.globals & (q.sd > _RIDGE_RATIO * held.conditional_sd(q)))
        if not len(along):
            return along
        noise = held.noise(held.pairs_within(_RIDGE_WORK, _LEAST_RIDGE_PAIRS, _MOST_RIDGE_PAIRS))
        residual = q.whiten(held.density.gradient(q.place(noise))) + noise
        noisy = along[(residual[:, along] ** 2).mean(0) > _RIDGE_SCORE**2]
        known = np.intersect1d(along, held.logarithms)
        return known if len(known) and len(noisy) else noisy

    def _compare(self, first: Outcome, places: list[np.ndarray]) -> tuple[Outcome, Modes]:
        best = home = self._score(first)
        fits = [home]
        for place in places:
            if len(fits) > _MOST_RIVALS:
                break
            # A relabelling is worth a fit only if the priors favour it.
            heights = self._split(best.outcome)[0].density.value(np.stack([place, best.q.loc]))
            if heights[0] < heights[1] + _COMPARABLE and self._is_relabelling(best.q, place):
                continue
            fits.append(rival := self._fit_from(home, place))
            if rival.elbo > best.elbo + (_COMPARABLE if rival.outcome.trouble else _BETTER):
                best, self._best = rival, rival.outcome
        rivals = []
        for other in sorted(fits, key=lambda fit: -fit.elbo):
            moved = np.abs(other.q.loc - best.q.loc) > _APART * np.maximum(other.q.sd, best.q.sd)
            heavy = other.elbo > best.elbo - _COMPARABLE and not other.outcome.trouble
            if heavy and moved.any() and not self._is_relabelling(best.q, other.q.loc):
                rivals.append(Rival(other.q, other.elbo - best.elbo, np.flatnonzero(moved)))
        return best.outcome, Modes(tuple(rivals))

    def _is_relabelling(self, q: Gaussian, loc: np.ndarray) -> bool:
        """Whether ``loc`` is the mean with components swapped, along with their weights."""
        moved = np.abs(loc - q.loc) > _ALIKE * q.sd
        if moved.sum() > _MOST_RELABELLED:
            return False
        matched = np.zeros(q.dim, bool)
        gaps = np.abs(loc[moved, None] - q.loc[moved]) < _ALIKE * q.sd[moved]
        matched[moved] = gaps.any(0) & gaps.any(1)
        if not matched.any():
            return False
        for site in self._layout:
            own = site.coordinates
            if "Simplex" in repr(site.support) or "Interval(" in repr(site.support):
                matched[own] = True
        return not (moved & ~matched).any()

    def _fit_from(
        self, like: _Fit, loc: np.ndarray, steps: int | None = None, pinned: int | None = None
    ) -> _Fit:
        whole = np.append(loc, like.outcome.gaussian.loc[len(loc) :])
        outcome = self._refit(replace(like.q, loc=whole), steps, pinned)
        if outcome.trouble == INTERRUPTED:
            raise KeyboardInterrupt
        return self._score(outcome)

    def _score(self, outcome: Outcome) -> _Fit:
        held, q = self._split(outcome)
        return _Fit(outcome, q, float(np.nan_to_num(held.estimate_elbo(q), nan=-np.inf)))

    def _split(self, outcome: Outcome) -> tuple[Objective, Gaussian]:
        loc, params = np.split(outcome.gaussian.loc, [self._objective.latents])
        q = replace(outcome.gaussian, loc=loc) if len(params) else outcome.gaussian
        return self._objective.given(params), q
