"""One natural-gradient step, and the rules that keep it safe.

A step first moves the precision towards the expected curvature, then takes a Newton step for the
mean with it. Both are measured in the Gaussian's own geometry, so units do not matter.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...linalg.gaussian import Gaussian
from ...linalg.threads import by_pieces, together
from ...linalg.triangular import solve
from ..objective import Objective
from .curvature import Curvature
from .draws import StepDraws
from .overrelaxation import Overrelaxation

_GRADIENT_WORK = 8e5  # for the draws of a step; more would slow a small fit for little less noise
_MOST_PAIRS = 32  # at first; settling takes more if its windows disagree
_TRUSTED_STEP = 1.0  # SDs; a longer Newton step may overshoot, so it gets a line search
_LONGEST_LOG_STEP = 3.0  # far from the optimum, one term's gain can hide a scale's flight
_SUFFICIENT_RISE = 0.1  # of what the slope promises; less lets steps bounce across a valley
_MOST_BACKTRACKS = 40  # by then the step is lost in rounding
_LEAD = 3  # times the rate; where noise has cut that, whole steps of the mean would feed the noise
_JUMP = 0.5**2  # past this change in the log pivots, successive gradients cannot be compared
_FALL, _FALL_PER_ROOT = 3, 0.3  # nats, and per root coordinate: a greater fall is not noise
_ROUNDING = 1e-9  # of the ELBO, so that a huge one is not refused for its last digits
_MOST_HALVINGS = 12  # of the width; if the draws still fail, the mean is at fault
_RETREAT, _MOST_RETREATS = 0.1, 6  # of the way from the best iterate; the last is all but there
_LEAST_TRUST = 0.01  # refusals must not stop the precision for good
_STALLED_LENGTH = 0.01  # a step cut to this share makes no progress
_MOST_STALLS = 40  # in a row; without a limit a jump in the density would use the whole budget
_WALL_STEP, _MOST_WALL_STEPS = 1.2, 8  # of a width; a longer step overshoots
_WALL_PUSH = 0.15  # SDs, the mean's share of that step; without it a flat stretch is never crossed
STUCK = "its steps keep being refused"


class Stop(Exception):
    """The fit cannot go on; the argument says why."""


class Plan(NamedTuple):
    """What a phase asks of the next step."""

    #: The share of the way that the precision should go.
    rate: float
    #: Fixed noise for the curvature, and half of that for the gradient; fresh noise if ``None``.
    draws: tuple[np.ndarray, np.ndarray] | None = None
    #: The share of their step that the globals take.
    global_rate: float = 1.0
    #: A coordinate whose mean must stay where it is.
    pinned: int | None = None


class Iterate(NamedTuple):
    """A Gaussian, and what one set of draws showed of it."""

    q: Gaussian
    elbo: float
    gradient: np.ndarray  # whitened
    change: float  # the mean squared change in the log pivots since the last iterate
    pull: float = 0.0  # the mean square of the gradient


class _Norms(NamedTuple):
    """The greatest of some whitened slopes, and the sum of their squares."""

    steepest: float
    squares: float

    @classmethod
    def of(cls, slopes: np.ndarray, others: tuple[float, float] = (0.0, 0.0)) -> "_Norms":
        steepest = max(slopes.max(initial=others[0]), -slopes.min(initial=0))
        return cls(steepest, others[1] + np.einsum("i,i->", slopes, slopes))


class Stepper:
    """Where the fit stands, and how it gets to the next place."""

    def __init__(self, objective: Objective, start: Gaussian, curvature: Curvature) -> None:
        self.objective, self.curvature = objective, curvature
        self.stretch = Overrelaxation(start.pattern.order, objective.globals)
        #: The pairs of draws in a gradient.
        self.pairs = objective.pairs_within(_GRADIENT_WORK, 1, _MOST_PAIRS)
        #: The next proposal, and where to go back to if it fails.
        self.q = self.safe = start
        self.best = Iterate(start, -np.inf, start.loc, 0.0)
        #: Whether the last proposal was accepted as it was, and how many steps have met a wall.
        self.accepted, self.walls = True, 0
        #: How many steps in a row the line search has cut to nearly nothing.
        self.stalls = 0
        self._last_elbo, self._trust = -np.inf, 1.0  # the latter is a share of the planned rate

    def move_to(self, q: Gaussian) -> None:
        self.q = self.safe = q

    def expect(self, elbo: float) -> None:
        """Refuse the next proposal if it falls far below this."""
        self._last_elbo = elbo if np.isfinite(elbo) else -np.inf

    def step(self, plan: Plan) -> Iterate:
        objective, stretch, (rate, draws, global_rate, pinned) = self.objective, self.stretch, plan
        probes = draws[0] if draws else objective.noise(self.curvature.pairs)
        proposal, noise = together(
            objective.dim,
            lambda: self.curvature.step(self.q, probes, rate * self._trust),
            lambda: draws[1] if draws else objective.half_noise(self.pairs),
        )
        iterate, points, value, locals_ = self._accept(
            proposal, noise, global_rate == 1 and pinned is None
        )
        self.best = iterate if iterate.elbo > self.best.elbo else self.best
        q, gradient = iterate.q, np.where(objective.globals, global_rate, 1) * iterate.gradient
        if pinned is not None:
            normal = q.whiten(1.0 * (np.arange(q.dim) == pinned))
            gradient = gradient - normal * (normal @ gradient / (normal @ normal))
        direction = self.curvature.direction(q, gradient)
        step = solve(q.pattern, q.values, direction, transpose=True)
        length, ranks = 1.0, objective.ranks
        if pinned is not None:  # never across ranks
            locals_ = _Norms.of(gradient[~objective.globals])
        steepest, pull = _Norms.of(gradient[objective.globals], locals_)
        if steepest > _TRUSTED_STEP:
            reach, slope = ranks.sums(
                ranks.apart(np.abs(step[objective.logarithms]).max(initial=_LONGEST_LOG_STEP)),
                ranks.own(gradient * direction),
            )
            longest = _LONGEST_LOG_STEP / reach.max()
            length = line_search(points, value, step, slope, longest)
        self.stalls = self.stalls + 1 if length < _STALLED_LENGTH else 0
        if self.stalls > _MOST_STALLS:
            sites = objective.sites(abs(gradient) > _TRUSTED_STEP)
            raise Stop(
                f"{STUCK}, most of all for {sites}. "
                "The guide's pattern may lack strong correlations, or the density may jump there"
            )
        if length < 1 or iterate.change > _JUMP or self.curvature.rate < rate / 2:
            stretch.back_off()
        elif draws:
            stretch.learn(gradient)
        self.move_to(replace(q, loc=q.loc + min(length, _LEAD * rate) * step))
        if length == 1 and stretch.largest > 1:
            extra = solve(q.pattern, q.values, stretch.extra(gradient), transpose=True)
            self.q = replace(q, loc=self.q.loc + extra)
        return iterate._replace(gradient=gradient, pull=float(pull / objective.count))

    def _accept(
        self, proposal: Gaussian, noise: np.ndarray, free: bool
    ) -> tuple[Iterate, StepDraws, float, _Norms]:
        """Evaluate the proposal or, if the ELBO falls, the first finite fallback.

        Nothing that is not finite gets past this point. Also returns the draws, their mean log
        density, and the pull on all ranks' locals.

        :param free: false while some coordinates wait, when all that looks like a wall will move.
        """
        objective, ranks = self.objective, self.objective.ranks
        least = self._last_elbo - tolerable_fall(objective)
        # Across ranks, looking for a wall would add a message to every step.
        wall_steps = _MOST_WALL_STEPS * (free and ranks.is_alone)
        for tried in itertools.chain([proposal], self._narrower(), self._nearer_the_best()):
            q, points, value, gradient = _off_walls(objective, tried, noise, wall_steps)
            gradient, entropy, change = together(
                objective.dim,
                partial(q.whiten, gradient),
                partial(objective.own_entropy, q, noise),
                partial(_squared_changes, self.q, q),
            )
            own = _Norms.of(gradient[~objective.globals])
            value, entropy, gradient[ranks.shared], steepest, squares, change = ranks.sums(
                value,
                entropy,
                gradient[ranks.shared],
                ranks.apart(own.steepest),
                own.squares,
                ranks.own(change),
            )
            elbo = float(value + entropy)
            usable = np.isfinite(elbo + squares + np.sum(gradient[objective.globals] ** 2))
            if usable and (tried is not proposal or elbo > least - _ROUNDING * abs(least)):
                break
            self.stretch.back_off()
        else:
            self.safe = self.best.q
            raise Stop(
                "the log density or its gradient is not finite around the present fit. Give each "
                "latent a prior whose support covers only values that the model can use"
            )
        trust = self._trust * (2 if tried is proposal else 0.5)
        self._last_elbo, self._trust = elbo, min(max(trust, _LEAST_TRUST), 1.0)
        self.accepted, self.walls = q is proposal, self.walls + (q is not tried)
        iterate = Iterate(q, elbo, gradient, float(change / objective.count))
        return iterate, points, float(value), _Norms(steepest.max(), squares)

    def _narrower(self) -> Iterator[Gaussian]:
        """The last line search's result, ever narrower."""
        for k in range(_MOST_HALVINGS):
            yield replace(self.safe, values=self.safe.values * 2**k)

    def _nearer_the_best(self) -> Iterator[Gaussian]:
        """The line search saw only values, so its point may have no gradient at any width."""
        best, far = self.best.q, self.safe.loc
        for k in range(1, _MOST_RETREATS + 1):
            yield replace(best, loc=best.loc + _RETREAT**k * (far - best.loc))


def _off_walls(
    objective: Objective, q: Gaussian, noise: np.ndarray, steps: int
) -> tuple[Gaussian, StepDraws, float, np.ndarray]:
    """Narrow ``q`` where one of its draws meets a wall, for as long as their ELBO rises.

    The Hessian's few draws seldom meet it. They would go on widening the Gaussian while the
    gradient's many pushed its mean away, without end. Also returns the draws, and their means.
    """
    draws = StepDraws(objective, q, noise)
    value, gradient = draws.value_and_gradient()
    for _ in range(steps):
        if not len(wide := draws.too_wide()):
            break
        columns = np.isin(q.pattern.order, wide)[q.pattern.columns]
        away = _WALL_PUSH * np.sign(q.whiten(gradient)) * np.isin(np.arange(q.dim), wide)
        narrow = Gaussian(q.place(away), q.pattern, np.where(columns, _WALL_STEP, 1) * q.values)
        others = StepDraws(objective, narrow, noise)
        found = others.value_and_gradient()
        if not found[0] - value > len(wide) * np.log(_WALL_STEP):
            break
        q, draws, (value, gradient) = narrow, others, found
    return q, draws, value, gradient


def tolerable_fall(objective: Objective) -> float:
    return _FALL + _FALL_PER_ROOT * objective.count**0.5


def _squared_changes(old: Gaussian, new: Gaussian) -> np.ndarray:
    """Of the logarithms of the squared pivots."""

    def some(piece: slice) -> np.ndarray:
        heads = new.pattern.diagonal[piece]
        return np.log((new.values[heads] / old.values[heads]) ** 2) ** 2

    return by_pieces(some, new.dim)


def line_search(
    draws: StepDraws, value: float, step: np.ndarray, slope: float, length: float
) -> float:
    """Backtrack until the draws' mean density rises by a share of what the step promises."""
    for _ in range(_MOST_BACKTRACKS):
        rise = draws.value(length * step) - value
        if rise >= _SUFFICIENT_RISE * length * slope:
            return length
        length *= 0.5 if rise > -length * slope else 0.2  # a great fall is cut back faster
    return 0.0
