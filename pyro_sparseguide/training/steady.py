"""``fit``'s own steps, one at a time, for as long as the data stay the same."""

from dataclasses import replace

import numpy as np

from ..distributed.ranks import Ranks
from ..model.log_joint import LogJoint
from ..model.prototype import Prototype, init_where_fitting
from ..model.running import Call
from ..model.tracing import TracedModel
from ..variational.choice import natural_stepper, without_params
from ..variational.natural import NaturalFit
from ..variational.objective import Objective
from ..variational.stepper import Stop
from .slots import Slots

_ALL = slice(None)
_NO_LIMIT = 2**62  # the user's loop decides when to stop
_LOSS_PAIRS = 4  # for the loss of a converged fit, which is all that is left to compute


class Steady:
    """Traces the model on these data. Check ``is_possible`` before taking a step."""

    def __init__(self, call: Call, slots: Slots, truncated: bool, seed: int) -> None:
        self._slots, q = slots, slots.read(slots.pattern, _ALL, _ALL)
        start = init_where_fitting(slots.layout.constrain(q.loc))
        prototype = Prototype(call, start, honour=True)
        slots.layout.check_same(prototype.layout)
        self._joint = joint = LogJoint(prototype)
        traced = TracedModel(joint)
        found = traced.interactions()
        fits = truncated or (q.pattern.locate(*found.graph.nonzero()) >= 0).all()
        parts = joint.names(), q.dim, slots.globals, slots.layout.logarithms()
        self._objective = objective = Objective(traced.density, *parts, seed, Ranks())
        q = replace(q, loc=np.append(q.loc, joint.start[q.dim :]))
        stepper = natural_stepper(objective, q, found if fits and found.complete else None)
        self.is_possible = stepper is not None
        #: Why the steps have ended without converging, if they have.
        self.trouble = ""
        if stepper is not None:
            self._fit = NaturalFit(stepper, _NO_LIMIT, trained=not slots.is_untrained())
            self._steps, self._q, self._ended = self._fit.steps(), stepper.q, False

    def step(self) -> float:
        """Returns the loss."""
        objective, visit = self._objective, None
        if not self._ended:
            try:
                visit = next(self._steps, None)
            except Stop as stop:
                self.trouble = str(stop)
            self._q, self._ended = self._fit.outcome("").gaussian, visit is None
            q = without_params(self._q, self._slots.pattern)
            self._slots.write(replace(q, loc=q.loc[: q.dim]), _ALL, _ALL)
            self._joint.set_params(q.loc)
        if visit is not None:
            return -visit.elbo
        noise = objective.noise(min(_LOSS_PAIRS, self._fit.stepper.pairs))
        return -objective.elbo(self._q, noise)
