"""Two reasons to give a fit up: an improper posterior, and a spent budget."""

import numpy as np

from ..linalg.gaussian import Gaussian
from .objective import Objective
from .stepper import Stepper

_WIDEST = 1e16  # no proper posterior is taken to have a standard deviation past this
_SINGULAR = 3e-7  # a pivot below this share of its row's norm is rounding error
_MOST_SINGULAR_CHECKS = 4  # in a row; a proper fit can pass through such a place
_UNBOUNDED = 1e6  # a marginal SD this many times the conditional one is named as a culprit
_LEAST_STEPS = 300  # however dear, or a large model would be stopped on its way
_MOST_WORK = 2e10  # elements computed; past it a large fit that cannot settle would run for hours
_WORK_PER_COORDINATE = 10  # the solves and noise that go with each evaluation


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
    """The user's ``max_steps``, or else a limit on steps and on work."""

    def __init__(self, max_steps: int | None) -> None:
        self._max_steps, self._spent = max_steps, 0.0

    def allows(self, stepper: Stepper, taken: int) -> bool:
        """Charge for the next step, and say whether it may be taken."""
        objective, curvature = stepper.objective, stepper.curvature
        work = objective.work + _WORK_PER_COORDINATE * objective.count
        self._spent += 2 * work * (stepper.pairs + curvature.pairs)
        if self._max_steps is not None:
            return taken < self._max_steps
        return taken < _LEAST_STEPS or taken < curvature.most_steps and self._spent < _MOST_WORK
