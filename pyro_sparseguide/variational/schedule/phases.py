"""The three phases of a natural fit. Each yields plans for steps, and is sent their iterates.

The *beginning* fits the locals. The *approach* reuses one set of draws, which makes it
deterministic: its progress can be judged exactly and its slow directions learned. *Settling* then
takes fresh draws and averages.
"""

import copy
import math
from collections.abc import Generator
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, TypeVar

import numpy as np

from ...linalg.gaussian import Gaussian
from ..objective import Objective
from ..step.curvature import FirstOrder, SecondOrder
from ..step.differenced import Differenced
from ..step.stepper import Iterate, Plan, Stepper, tolerable_fall
from .averaging import Averager

_T = TypeVar("_T")
Phase = Generator[Plan, Iterate, _T]

_FLAT_DROP = 10  # nats a coordinate; across a wider start the draws' Hessians mean nothing
_ROUNDING = 1e-9  # of the log density: no narrowing removes this much
_NARROWING, _MOST_NARROWINGS = 5, 20  # of the width; all of them together reach rounding
_OWN_NOISE = 0.01  # of that drop; a model that differs by more between two runs is random
_SHAKE = 0.25  # SDs; the locals would absorb a greater error in the waiting globals, and keep it
_LOCALS_FITTED = 0.5**2  # their squared pull and change; globals freed earlier chase a transient
_LONGEST_HOLD = 10  # steps; locals that need more are waiting for the globals
_PINNED_STEPS = 12  # a scale freed sooner would be dragged back to where it came from
_FIRST_GLOBAL_RATES = (0.25, 0.5)  # a whole first step would throw a scale past its optimum


def narrowed(objective: Objective, q: Gaussian, noise: np.ndarray, shaken: bool) -> Gaussian:
    """Narrow a start until the density is nearly flat across it.

    :param shaken: whether to move it at random. Opposite draws would keep a symmetric start, such
        as zero loadings, on its saddle point.
    """
    at_centre = np.broadcast_to(q.loc, noise.shape)
    centre, drop = objective.mean_value(at_centre), np.inf
    flat = _FLAT_DROP * objective.count + _ROUNDING * abs(centre)
    for _ in range(_MOST_NARROWINGS):
        last, drop = drop, abs(objective.mean_value(q.place(noise)) - centre)
        if drop < flat:
            break
        stalled = drop > last / _NARROWING
        if stalled and abs(objective.mean_value(at_centre) - centre) > _OWN_NOISE * flat:
            break  # what is left is the model's own noise, which no narrowing removes
        q = replace(q, values=q.values * _NARROWING)
    return replace(q, loc=q.place(_SHAKE * noise[0])) if shaken else q


def begin(stepper: Stepper, pinned: int | None, trained: bool) -> Phase[None]:
    """Narrow the start, then fit the locals.

    The globals wait, and then start gently, or a scale would dive after locals still at zero.

    :param pinned: the one coordinate that waits, if not all the globals.
    """
    objective = stepper.objective
    noise = objective.noise(stepper.pairs)
    stepper.move_to(narrowed(objective, stepper.q, noise, not trained))
    if isinstance(stepper.curvature, FirstOrder):  # its long columns can all err in one direction
        stepper.expect(objective.elbo(stepper.q, noise))
    if pinned is not None:
        for _ in range(_PINNED_STEPS):
            yield Plan(1.0, pinned=pinned)
    elif objective.ranks.any((~objective.globals).any()) and objective.globals.any():
        for _ in range(_LONGEST_HOLD):
            iterate = yield Plan(1.0, global_rate=0.0)
            if max(iterate.change, iterate.pull) < _LOCALS_FITTED:
                break
        for global_rate in _FIRST_GLOBAL_RATES:
            yield Plan(1.0, global_rate=global_rate)


_SETTLED_GAIN = 0.02  # nats that a Newton step still promises; less is lost in the draws' noise
_SETTLED_CHANGE = 0.04**2  # in the log pivots; a precision still moving will move the mean again
_CRAWLING_GAIN = 1e-6  # while the stretch grows, even this promise may hide a long way to go
_CALM_STEPS = 2  # after one small step, the stretch has had no chance to show that it must grow
_EXACT_GAIN = 1e-12  # a Gaussian posterior is not averaged, so it is solved to rounding
_LONGEST_APPROACH = 80  # steps; any longer would fit these draws and not the posterior
_MOST_STALE_STEPS = 4  # a few fixed draws are not consistent, and can lead away without end
_TINY = 16  # coordinates; these get enough draws, and must be left to crawl along a ridge
_DESCENT = 1.0  # nats below the best step; that is no crawl, but a slide down the ridge
_KINK_INTERVAL = 16  # steps, so that a wrong Hessian does not use up the whole approach


def approach(stepper: Stepper, curvature: SecondOrder) -> Phase[bool]:
    """Iterate on fixed draws until the steps are small. False if the Hessian proves wrong."""

    def is_sound() -> bool:
        return curvature.matches_gradients(stepper.safe, stepper.stalls > 0)

    objective, stretch = stepper.objective, stepper.stretch
    draws = objective.noise(curvature.pairs), objective.half_noise(stepper.pairs)
    stretch.forget()
    calm, stale, record = 0, 0, stepper.best._replace(elbo=-np.inf)
    for step in range(1, _LONGEST_APPROACH):
        iterate = yield Plan(1.0, draws)
        if curvature.exact and not stepper.accepted:  # constant only as far as its own draws reach
            return False
        pull = iterate.gradient[stretch.coordinates]
        left = pull @ stretch.matrix @ pull + iterate.pull
        crawling = stretch.growing and left > _CRAWLING_GAIN
        small = left < _SETTLED_GAIN and iterate.change < _SETTLED_CHANGE
        calm = calm + 1 if small and not crawling else 0
        if left < _EXACT_GAIN if curvature.exact else calm >= _CALM_STEPS:
            break
        stale, record = (0, iterate) if iterate.elbo > record.elbo else (stale + 1, record)
        falls = iterate.elbo < record.elbo - _DESCENT
        if stale > _MOST_STALE_STEPS and (objective.count > _TINY or falls):
            stepper.move_to(record.q)
            break
        if step % _KINK_INTERVAL == 0 and not is_sound():
            return False
    return is_sound()


class _Settings(NamedTuple):
    """How one kind of step is averaged."""

    rate: float
    window: int  # steps in the first window
    tolerance: float  # SDs between two windows
    noise: float  # the variance allowed in the log pivots; more biases the variances upwards


_FROM_HESSIANS = _Settings(1.0, 4, 0.1, 0.005)
# Gradients alone show the curvature with more noise, and no approach has found it for them, so a
# gap may be the tail of a transient.
_FROM_GRADIENTS = _Settings(0.5, 10, 0.04, 0.02)
_STRETCH_KEPT = 0.6  # a stretch learned on fixed draws would amplify the noise of fresh ones
_SLOWING, _LEAST_RATE = 0.8, 0.05  # at a lower rate a window would hold no independent iterates
_WASTEFUL_RATE = 0.06  # Hessians so noisy as to force this rate are no better than gradients
_DEAR_COLOURS = 32  # with fewer, a Hessian costs too little for that trade to pay
_MOST_WALLS = 3  # while settling; Hessians that miss more leave out much of the curvature
_LONG_COLUMN = 16  # entries on average; in shorter columns the pivots show the noise well enough
_NOISE_SHARE = 0.5  # of a fall that would refuse a step: more noise than this feeds on itself
_MOST_UNBIASING_PAIRS = 8  # in the largest models, more would cost more than the bias does
_GRADIENT_WORK = 4e6  # what a step's gradients may grow to, when windows disagree
_AFFORDABLE_GRADIENTS = 16  # even where draws are dear, these cost less than a Hessian


class Ending(Enum):
    """Why settling has ended."""

    CONVERGED = auto()
    DRIFTING = auto()
    HESSIANS_WASTED = auto()


def new_averager(stepper: Stepper) -> Averager:
    settings, stretch = _settings(stepper), copy.copy(stepper.stretch)
    return Averager(stepper.objective, stepper.q, settings.window, stretch, settings.tolerance)


def settle(stepper: Stepper, averager: Averager, may_leave: bool) -> Phase[Ending]:
    """Average fresh steps until converged, or until other steps would do better."""
    objective, stretch, settings = stepper.objective, stepper.stretch, _settings(stepper)
    stretch.shrink(_STRETCH_KEPT)
    # Few draws bias a scale by a fixed amount, which counts for more as its locals multiply.
    unbiasing = 2 ** math.ceil(math.log2(objective.count) / 4 - 2)
    stepper.pairs, rate = max(stepper.pairs, min(unbiasing, _MOST_UNBIASING_PAIRS)), settings.rate
    walls, level = stepper.walls, np.inf
    while True:
        iterate = yield Plan(rate)
        past_transient = settings is _FROM_HESSIANS or averager.average
        if iterate.change > 2 * rate * settings.noise and past_transient:
            rate = max(_SLOWING * rate, _LEAST_RATE)
            stretch.shrink(_STRETCH_KEPT)
        converged = averager.add(stepper.q, iterate, stepper.pairs)
        if converged:
            return Ending.CONVERGED
        if converged is not None:
            if settings is _FROM_GRADIENTS and _noise_costs_much(stepper, averager):
                rate = max(rate / 2, _LEAST_RATE)
            work = max(_GRADIENT_WORK, _AFFORDABLE_GRADIENTS * objective.work)
            stepper.pairs = objective.more_pairs(stepper.pairs, work)
            stepper.curvature.take_more_draws()
            if averager.drifting and may_leave:
                return Ending.DRIFTING
            if rate < _WASTEFUL_RATE and _gradients_would_serve(stepper):
                return Ending.HESSIANS_WASTED
            if averager.level > level + tolerable_fall(objective):  # a climb, taken for noise
                rate = min(2 * rate, settings.rate)
            level = averager.level
        if stepper.walls > walls + _MOST_WALLS and _gradients_would_serve(stepper):
            return Ending.HESSIANS_WASTED


def _settings(stepper: Stepper) -> _Settings:
    from_gradients = isinstance(stepper.curvature, FirstOrder | Differenced)
    return _FROM_GRADIENTS if from_gradients else _FROM_HESSIANS


def _noise_costs_much(stepper: Stepper, averager: Averager) -> bool:
    """Whether the iterates lie far below their average. The pivots do not show the noise in the
    many entries of long columns, which would in time carry the fit away."""
    objective, average = stepper.objective, averager.average
    if average is None or not objective.ranks.any(average.pattern.nnz > _LONG_COLUMN * average.dim):
        return False
    elbo = objective.elbo(average, objective.noise(stepper.pairs))
    return not elbo - averager.level < _NOISE_SHARE * tolerable_fall(objective)


def _gradients_would_serve(stepper: Stepper) -> bool:
    """Whether first-order steps are to take over from Hessians that do badly."""
    curvature, objective = stepper.curvature, stepper.objective
    if type(curvature) is not SecondOrder or objective.latents < objective.dim:
        return False
    return curvature.colours > _DEAR_COLOURS or objective.count <= _TINY
