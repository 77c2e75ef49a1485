"""Two reasons to give a fit up: an improper posterior, and a spent budget."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...linalg.gaussian import Gaussian
from ..objective import Objective
from ..step.curvature import SecondOrder
from ..step.stepper import Stepper, tolerable_fall

_WIDEST = 1e16  # no proper posterior is taken to have a standard deviation past this
_SINGULAR = 3e-7  # a pivot below this share of its row's norm is rounding error
_MOST_SINGULAR_CHECKS = 4  # in a row; a proper fit can pass through such a place
_UNBOUNDED = 1e6  # a marginal SD this many times the conditional one is named as a culprit
_LEAST_STEPS = 300  # however dear, or a large model would be stopped on its way
_MOST_WORK = 2e10  # elements computed; past it a large fit that cannot settle would run for hours
_WORK_PER_COORDINATE = 10  # the solves and noise that go with each evaluation
_STEP_WORK, _WORK_PER_ENTRY = 1e6, 2  # a step's own overhead, and a draw's solves with the factor
_HANDOVER_WORK, _HANDOVER_DRAWS = 1.6e8, 3000  # more polish would cost more than it saves chains
_AVERAGING_DRAWS = 300  # likewise for averaging alone, which is left out where Hessians are dear
_LEAST_HANDOVER_STEPS = 20  # a sound fit needs about so many, however dear they are
_SPELL = 8  # steps whose median ELBO is compared with that of the spell before
_WHILE_CLIMBING = 6  # allowances; a fit that still gains nats is a poor start, and gets longer
_LEAST_JUDGED = 4  # steps; the first few show no trend
_HOPE = 4  # repeats of the last two steps' gain that a fit may yet make


class Limits(NamedTuple):
    """When a fit is to stop, though it has not converged."""

    #: By default, a limit on steps and on work that no sound fit meets.
    steps: int | None = None
    #: Whether a rough Gaussian will do, so that the limit on work is far lower.
    rough: bool = False
    #: An ELBO, without the prospect of which the fit is of no use.
    floor: float = -np.inf
    #: Whether only chains will read the Gaussian, so that dear steps need not be averaged.
    disposable: bool = False


def may_reach(history: Sequence[float], floor: float) -> bool:
    if floor == -np.inf or len(history) < _LEAST_JUDGED:
        return True
    earlier, later = max(history[:-2]), max(history)
    return later + _HOPE * (later - earlier) > floor


class ImproperCheck:
    """Notices a direction that widens without end, or whose curvature is rounding error."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._singular_checks = objective, 0

    def trouble(self, q: Gaussian) -> str:
        objective = self._objective
        latent, pivots = np.arange(q.dim) < objective.latents, q.values[q.pattern.diagonal]
        curvature = 1 / objective.conditional_sd(q)
        flat, singular = latent & (pivots < 1 / _WIDEST), latent & (pivots < _SINGULAR * curvature)
        any_flat, any_singular = objective.ranks.max(np.array([flat.any(), singular.any()]))
        self._singular_checks = self._singular_checks + 1 if any_singular else 0
        if not any_flat and self._singular_checks <= _MOST_SINGULAR_CHECKS:
            return ""
        return (
            "the posterior looks improper: nothing bounds "
            f"{objective.sites(flat | latent & (q.sd * curvature > _UNBOUNDED))}, alone or in some "
            "combination. Use a proper prior there, or remove the redundant term"
        )


class Budget:
    """Counts a fit's steps and work against its ``Limits``."""

    def __init__(self, limits: Limits) -> None:
        self._max_steps, self._rough, self._floor, self._disposable = limits
        self._evaluated = self._spent = 0.0
        #: Whether the steps have become small, so that all that is left is to average out noise.
        self.has_arrived = False

    def allows(self, stepper: Stepper, history: list[float]) -> bool:
        """Charge for the next step, and say whether it may be taken."""
        objective, curvature, taken = stepper.objective, stepper.curvature, len(history)
        work = objective.work + _WORK_PER_COORDINATE * objective.count
        self._evaluated += 2 * work * (stepper.pairs + curvature.pairs)
        if self._rough and self._has_had_enough(stepper, history):
            return False
        if not may_reach(history, self._floor):
            return False
        if self._max_steps is not None:
            return taken < self._max_steps
        within = taken < curvature.most_steps and self._evaluated < _MOST_WORK
        return taken < _LEAST_STEPS or within

    def _has_had_enough(self, stepper: Stepper, history: list[float]) -> bool:
        objective, curvature = stepper.objective, stepper.curvature
        draw = objective.work + _WORK_PER_ENTRY * stepper.q.pattern.nnz
        colours = curvature.colours if isinstance(curvature, SecondOrder) else 0
        step = _STEP_WORK + 2 * draw * (stepper.pairs + curvature.pairs * (1 + colours))
        dear = _SPELL * step > _HANDOVER_WORK + _AVERAGING_DRAWS * draw
        if dear and self._disposable and self.has_arrived:
            return True
        self._spent += step
        share = self._spent / (_HANDOVER_WORK + _HANDOVER_DRAWS * draw)
        if share < 1 or len(history) < _LEAST_HANDOVER_STEPS:
            return False
        earlier, later = np.median(np.reshape(history[-2 * _SPELL :], (2, -1)), 1)
        return share > _WHILE_CLIMBING or bool(later - earlier < tolerable_fall(objective))
