"""The correction: a short run of many chains from the Gaussian, which stops when it is precise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from ..progress import Report
from .attempt import Attempt
from .collector import Collector
from .ensemble import Ensemble
from .evidence import estimate_evidence
from .limit import correct_in_the_limit
from .precision import LEVELS, SDS_IN_INTERVAL, Precision, measure_precision, weighted_quantiles
from .space import Space
from .survey import survey_scales
from .warmup import warm_up

_EXACT = 0.02  # the SD of log p - log q below which no affordable run could tell the two apart
_LEAST_GRADIENTS = 500  # with fewer, not even the warm-up ends
_FULL_RUN = 6000  # gradients, about, that the chains need
_MANY_LOCALS = 2500  # with which the globals are likely to be Gaussian
_MOST_IN_THE_LIMIT = 64  # globals; a few dozen draws cannot tell the covariance of more
_BATCH_WORK = 1.2e6  # for all chains' gradients: enough to hide Python's overhead
_FIRST_DRAWS = 640  # trajectories before the first check
_LOCAL_ESS = 400  # what those give the locals at the tuned acceptance; else up to twice as many run
_TRIES = 2
_MANY_TRIES = 7  # where it is the jumping coordinates that lack precision
_GROWTH = (1.2, 2.5)  # of the run between checks
_START_OVER = 4.0  # a shortfall at which the draws so far would only add their noise to better ones
_STILL_MOVING = 0.35  # SDs of change in the scales' law, which show that the warm-up ended too soon
_MOST_NUMBERS = 6e7  # in the stored draws


class _Bar(NamedTuple):
    """A level of precision, which every global must reach."""

    ess: float
    shift_error: float
    width_error: float

    def shortfall(self, found: Precision) -> np.ndarray:
        """About how many times longer the run must be."""
        errors = np.maximum(
            found.shift_error / self.shift_error, found.width_error / self.width_error
        )
        return np.maximum(self.ess / found.ess, errors**2)


_FINE = _Bar(1000, 0.045, 0.028)  # sought while that is cheap
_CHEAP_WORK = 2.5e8
_ENOUGH = _Bar(420, 0.07, 0.05)  # sought to the end of the budget: 15% is three errors
_TRUSTED = _Bar(100, 0.13, 0.09)  # short of this, a warning
_USABLE = _Bar(30, 0.25, 0.25)  # short of this, the draws may be worse than the Gaussian
_DIVERGENT_SHARE = 0.01  # of trajectories; more, and a part of the posterior is being missed
_LOCAL_R_HAT = 1.15  # short chains of a well-mixed local stay below it
#: The Gaussian stands if it is within three errors of the draws, and also within these.
_SAME_SHIFT, _SAME_WIDTH = 0.1, 0.07

Constrain = Callable[[np.ndarray], np.ndarray]


def correct(space: Space, constrain: Constrain, budget: float, report: Report) -> Attempt:
    """
    :param constrain: from rows of the watched coordinates to as many columns, as users see them.
    :param budget: in units of work.
    """
    noise = space.noise(8 if space.large else 32)
    ratios = space.value(space.gaussian.place(noise)) - space.log_q(noise)
    if ratios.std() < _EXACT:
        return Attempt(log_evidence=float(logsumexp(ratios) - np.log(len(ratios))))
    dear = space.size > _MANY_LOCALS and budget < _FULL_RUN * space.work
    if (space.large or dear) and len(space.watched) <= _MOST_IN_THE_LIMIT:
        return correct_in_the_limit(space, budget, report)
    if space.large or budget < _LEAST_GRADIENTS * space.work:
        return Attempt(failure="would take too long for this model")
    chains = 2 ** int(np.clip(np.log2(_BATCH_WORK / space.work), 4, 6))
    ensemble = Ensemble(space, survey_scales(space, budget / 2), chains)
    if not warm_up(ensemble, lambda: space.spent > 0.7 * budget):
        return Attempt(failure="did not settle")
    collector, found, ratios = _sample(ensemble, constrain, budget, report)
    attempt = _judge(collector, found, constrain)
    if attempt.failure:
        return attempt
    limit = space.spent + min(_CHEAP_WORK, space.spent)
    return attempt._replace(log_evidence=estimate_evidence(ensemble, ratios, limit))


def _sample(
    ensemble: Ensemble, constrain: Constrain, budget: float, report: Report
) -> tuple[Collector, Precision, list[np.ndarray]]:
    space, collector = ensemble.space, Collector(ensemble)
    goal = _FIRST_DRAWS // ensemble.chains
    jumping = np.isin(space.watched, np.append(ensemble.scales, ensemble.riders))
    ensemble.tries = _TRIES

    def exhausted() -> bool:
        return space.spent > budget or collector.numbers > _MOST_NUMBERS

    def unfinished() -> bool:
        sweeps, has_locals = len(collector.diverged), space.size > len(space.watched)
        early = sweeps * ensemble.chains < 2 * _FIRST_DRAWS
        return sweeps < goal or has_locals and early and collector.local_ess < _LOCAL_ESS

    while True:
        ratios, began = list[np.ndarray](), space.spent
        ensemble.plan(goal - len(collector.diverged))
        while unfinished() and (len(ratios) < 4 or not exhausted()):
            collector.add(ensemble.sweep())
            ratios.append(ensemble.log_ratios())
            report(ensemble.hmc.gradients, ensemble.state.value.mean())
        goal = max(goal, len(collector.diverged))
        values, weights, cells = collector.watched()
        found = measure_precision(constrain(values), weights, cells, ensemble.chains)
        affordable = (_CHEAP_WORK - space.spent) / (space.spent - began) * len(ratios) / goal + 1
        needed = np.maximum(_ENOUGH.shortfall(found), _FINE.shortfall(found).clip(0, affordable))
        if needed.max() <= 1 or exhausted():
            return collector, found, ratios
        goal = max(int(goal * np.clip(needed.max(), *_GROWTH)), goal + 4)
        hardest = np.flatnonzero(jumping & (needed > max(1, 0.7 * needed.max())))
        moved = ensemble.adapt(3 * len(ensemble.scales), hardest)
        del ensemble.recent[: -len(ratios)]
        tries = _MANY_TRIES if jumping[needed > 1].all() else ensemble.tries
        if moved > _STILL_MOVING or tries > ensemble.tries and needed.max() > _START_OVER:
            if space.spent < budget / 2:
                collector, goal = Collector(ensemble), int(0.8 * goal)
        ensemble.tries = tries


def _judge(collector: Collector, found: Precision, constrain: Constrain) -> Attempt:
    space, sweeps = collector.ensemble.space, len(collector.diverged)
    means, variances = collector.chain_moments()
    ess, moved = np.full(space.dim, np.nan), np.zeros(space.dim, bool)
    unsure = ~(means.var(0, ddof=1) / variances.mean(0) + 1 - 1 / sweeps < _LOCAL_R_HAT**2)
    unsure[space.watched], ess[space.watched] = _TRUSTED.shortfall(found) > 1, found.ess
    shift, width = _differences(space, found, constrain)
    noticed = (shift > 3 * found.shift_error) | (width > 3 * found.width_error)
    moved[space.watched] = noticed & ((shift > 0.3) | (width > 0.16))
    share = float(np.mean(collector.diverged))
    if share > _DIVERGENT_SHARE:
        failure = f"met a funnel or a cliff ({share:.0%} of its trajectories diverged)"
    elif unsure[space.watched].any() or space.total(1.0 * unsure) > 0.1 * space.size:
        failure = "mixed too slowly"
    else:
        failure, unsure[:] = "", False
        close = (shift < _SAME_SHIFT) & (width < _SAME_WIDTH) & ~noticed
        if close.all() and _locals_agree(space, means, variances):
            return Attempt(ess=ess)
    usable = (_USABLE.shortfall(found) <= 1).all()
    return Attempt(collector.draws() if usable else None, None, failure, unsure, moved, ess)


def _differences(
    space: Space, found: Precision, constrain: Constrain
) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian's shift, and its error in width, for each global."""
    q, watched, count = space.gaussian, space.watched, 4000
    # Draws serve tied supports too. Giving each coordinate its exact quantiles removes their noise.
    root = np.linalg.cholesky(
        q.covariance(watched, watched) / np.outer(*[q.sd[watched]] * 2)
        + 1e-9 * np.eye(len(watched))
    )
    ranks = (space.common.standard_normal((count, len(watched))) @ root.T).argsort(0).argsort(0)
    values = constrain(q.loc[watched] + q.sd[watched] * ndtri((ranks + 0.5) / count))
    low, median, high = weighted_quantiles(values, np.ones(count), LEVELS)
    span = found.quantiles[2] - found.quantiles[0]
    shift = np.abs(median - found.quantiles[1]) / span * SDS_IN_INTERVAL
    return shift, np.abs(np.log((high - low) / span))


def _locals_agree(space: Space, means: np.ndarray, variances: np.ndarray) -> bool:
    """Whether nearly all means and variances are the Gaussian's, for all that the chains show."""
    apart = np.zeros(space.dim, bool)
    for moment, least in ((means, _SAME_SHIFT), (variances + means**2 - 1, 2 * _SAME_WIDTH)):
        error = moment.std(0, ddof=1) / len(moment) ** 0.5
        apart |= np.abs(moment.mean(0)) > np.maximum(4 * error, least)
    return bool(space.total(1.0 * apart) <= 0.01 * space.size)
