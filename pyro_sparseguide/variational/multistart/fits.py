"""Fit again from another place, and score the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...graph.rounding import is_resolved
from ...linalg.gaussian import Gaussian
from ..choice import INTERRUPTED
from ..objective import Objective, Outcome
from ..schedule.limits import Limits, may_reach
from ..schedule.natural import UNSETTLED

BETTER = 0.5  # nats; a smaller gain may be the noise of two estimates
_TRIAL_STEPS = 24  # steps, after which a start that has lost is dropped
_IN_REACH = 12.0  # nats behind, that a fit may make up by settling, or chains by widening it
_APART = 3.0  # SDs; closer means may be two fits of one skewed mode
_WIDER = 5.0  # times; two fits of one mode differ less in width
_UNSETTLED_SLACK = 2  # times as far apart, where a fit is still on its way
_SPELLS = 8  # of a trial's ELBOs, whose medians show its trend through the noise

#: Takes a start, its limits, and a coordinate to pin at first.
Refit = Callable[[Gaussian, Limits, int | None], Outcome]


class Fit(NamedTuple):
    """The outcome of one start, in the form in which modes are compared."""

    outcome: Outcome
    held: Objective  # with the model's own parameters held
    q: Gaussian  # of the latents alone
    elbo: float  # nan until it is scored

    @property
    def is_unsettled(self) -> bool:
        return self.outcome.trouble.startswith(UNSETTLED)

    @property
    def has_failed(self) -> bool:
        return bool(self.outcome.trouble) and not self.is_unsettled

    def is_resolved_at(self, loc: np.ndarray) -> bool:
        return is_resolved(self.held.density.value, loc)

    def differences(self, other: "Fit") -> np.ndarray:
        """The coordinates in which two fits cannot be of one mode, the most different first."""
        a, b = self.q, other.q
        doubt = _UNSETTLED_SLACK if self.outcome.trouble or other.outcome.trouble else 1
        shift = np.abs(a.loc - b.loc) / np.maximum(a.sd, b.sd) / _APART
        gaps = np.maximum(shift / doubt, np.maximum(a.sd / b.sd, b.sd / a.sd) / _WIDER)
        return np.argsort(-gaps, kind="stable")[: (gaps > 1).sum()]


def widened(q: Gaussian, loc: np.ndarray, widening: np.ndarray) -> Gaussian:
    """At another mean, with each coordinate stretched about it."""
    return Gaussian(loc, q.pattern, q.values / widening[q.pattern.row_coordinates])


class Fitter:
    """Runs short trials from other starts, and finishes those that may win."""

    def __init__(self, objective: Objective, refit: Refit) -> None:
        self._objective, self._refit = objective, refit

    def unscored(self, outcome: Outcome) -> Fit:
        loc, params = np.split(outcome.gaussian.loc, [self._objective.latents])
        q = replace(outcome.gaussian, loc=loc) if len(params) else outcome.gaussian
        return Fit(outcome, self._objective.given(params), q, np.nan)

    def scored(self, fit: Fit) -> Fit:
        if not np.isnan(fit.elbo):
            return fit
        return fit._replace(elbo=float(np.fmax(fit.held.estimate_elbo(fit.q), -np.inf)))

    def fit(self, like: Fit, start: Gaussian, limits: Limits, pinned: int | None = None) -> Fit:
        """:param like: gives the model's own parameters."""
        whole = np.append(start.loc, like.outcome.gaussian.loc[start.dim :])
        outcome = self._refit(replace(start, loc=whole), limits, pinned)
        if outcome.trouble == INTERRUPTED:
            raise KeyboardInterrupt
        fit = self.unscored(outcome)
        real = may_reach(outcome.history, limits.floor) and fit.is_resolved_at(fit.q.loc)
        return self.scored(fit) if real else fit._replace(elbo=-np.inf)

    def moved(self, best: Fit, scale: int, start: Gaussian) -> Fit:
        """Hold a scale at its start while the rest follow it, unless they fall far behind."""
        return self.fit(best, start, Limits(_TRIAL_STEPS, floor=best.elbo - _IN_REACH), scale)

    def trial(self, best: Fit, start: Gaussian) -> Fit:
        return self.fit(best, start, Limits(_TRIAL_STEPS))

    def finish(self, best: Fit, fit: Fit) -> Fit:
        """Go on from a trial, if that may yet matter beside ``best``."""
        if not fit.is_unsettled or fit.elbo == -np.inf:
            return fit
        history = fit.outcome.history
        spells = np.array_split(history, min(len(history), _SPELLS))
        levels = [float(np.median(spell)) for spell in spells]
        hopeful = may_reach([*levels, fit.elbo], best.elbo - _IN_REACH)
        if hopeful and (fit.elbo > best.elbo + BETTER or len(fit.differences(best))):
            return self.fit(fit, fit.q, Limits(rough=True))
        return fit
