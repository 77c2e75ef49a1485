"""Fit again from another place, and score the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...linalg.gaussian import Gaussian
from ..choice import INTERRUPTED
from ..natural import UNSETTLED
from ..objective import Objective, Outcome

BETTER = 0.5  # nats; a smaller gain may be the noise of two estimates
_HEAT, _TRIAL = 24, 4  # steps, after which a start that has lost, or a moved scale, is dropped
_IN_REACH, _HOPE = 12.0, 4  # nats behind, and repeats of its last gain, that a start may make up
_APART = 3.0  # SDs; closer means may be two fits of one skewed mode
_WIDER = 5.0  # times; two fits of one mode differ less in width

#: Takes a start, a limit on steps, a coordinate to pin at first, and whether to stop early.
Refit = Callable[[Gaussian, int | None, int | None, bool], Outcome]


class Fit(NamedTuple):
    outcome: Outcome
    held: Objective  # with the model's own parameters held
    q: Gaussian  # of the latents alone
    elbo: float

    @property
    def is_unsettled(self) -> bool:
        return self.outcome.trouble.startswith(UNSETTLED)

    @property
    def has_failed(self) -> bool:
        return bool(self.outcome.trouble) and not self.is_unsettled

    def differences(self, other: "Fit") -> np.ndarray:
        """The coordinates in which two fits cannot be of one mode, the most different first."""
        a, b = self.q, other.q
        doubt = 2 if self.outcome.trouble or other.outcome.trouble else 1
        shift = np.abs(a.loc - b.loc) / np.maximum(a.sd, b.sd) / _APART
        gaps = np.maximum(shift / doubt, np.maximum(a.sd / b.sd, b.sd / a.sd) / _WIDER)
        return np.argsort(-gaps, kind="stable")[: (gaps > 1).sum()]


class Fitter:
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

    def fit(
        self,
        like: Fit,
        start: Gaussian,
        steps: int | None = None,
        pinned: int | None = None,
        hasty: bool = False,
    ) -> Fit:
        """:param like: gives the model's own parameters."""
        return self.scored(self._unscored_fit(like, start, steps, pinned, hasty))

    def race(self, best: Fit, start: Gaussian, pinned: int | None = None) -> Fit:
        """A fit that goes on past its first steps only if it may yet matter beside ``best``."""
        fit = self.fit(best, start, _HEAT, pinned)
        if fit.is_unsettled and _may_catch_up(fit.outcome.history, best.elbo):
            return self.fit(fit, fit.q, hasty=True)
        return fit

    def trial(self, best: Fit, scale: int, value: float) -> Gaussian | None:
        """Where the rest follow a scale to, if that is in reach of ``best``."""
        loc = np.where(np.arange(best.q.dim) == scale, value, best.q.loc)
        fit = self._unscored_fit(best, replace(best.q, loc=loc), _TRIAL, scale, False)
        level = np.median(best.outcome.history[-_TRIAL:])
        return fit.q if _may_catch_up(fit.outcome.history, level) else None

    def _unscored_fit(
        self, like: Fit, start: Gaussian, steps: int | None, pinned: int | None, hasty: bool
    ) -> Fit:
        whole = np.append(start.loc, like.outcome.gaussian.loc[start.dim :])
        outcome = self._refit(replace(start, loc=whole), steps, pinned, hasty)
        if outcome.trouble == INTERRUPTED:
            raise KeyboardInterrupt
        return self.unscored(outcome)


def _may_catch_up(history: list[float], level: float) -> bool:
    if len(history) < _TRIAL:
        return False
    *_, earlier, later = map(np.median, np.array_split(history, _TRIAL))
    return later + _HOPE * max(later - earlier, 0) > level - _IN_REACH
