"""``fit``'s own steps, one at a time, for as long as the data stay the same."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..graph.coordinates.change import to_model
from ..model.checks.at_answer.replay import STRETCH, find_caught, find_obstacle, run_at
from ..model.density.log_joint import LogJoint
from ..model.density.tracing import TracedModel
from ..model.prototype import Prototype, init_where_fitting
from ..model.running import Call
from ..model.state.scalars import ScalarWatch
from ..structure.interactions import Interactions
from ..upstream.of_pyro import validates_by_default
from ..variational.choice import natural_stepper, without_params
from ..variational.objective import Objective
from ..variational.schedule.limits import Limits
from ..variational.schedule.natural import NaturalFit
from ..variational.step.stepper import Stop
from .guide_view import GuideView

_ALL = slice(None)
_NO_LIMIT = 2**62  # the user's loop decides when to stop
_PROBE_PAIRS = 2  # of wide draws, at which a finished fit is checked and from then on watched
_RECHECK_PAIRS = 6  # of wide draws after a setting has changed, which may act in one tail only
_MOST_RECHECKS = 8  # after failures of the replay, each at once; later ones wait their turn
_LOSS_PAIRS = 4  # for the loss of a converged fit, which is all that is left to compute


class ReplayCheck(NamedTuple):
    """What real runs showed."""

    #: A point at which the replay is not the model.
    differs_at: np.ndarray | None
    #: Whether Pyro failed at some point.
    is_refused: bool
    #: Latents that span the finished fit, if it has just finished.
    probes: list[np.ndarray]


class FullBatchSteps:
    """Traces the model on these data. Check ``is_possible`` before taking a step.

    :param suspect: a point at which the last trace was wrong. If this one is too, it is not used.
    """

    def __init__(
        self, call: Call, view: GuideView, truncated: bool, seed: int, suspect: np.ndarray | None
    ) -> None:
        self._view, q = view, view.read(view.pattern, _ALL, _ALL)
        start = init_where_fitting(view.layout.constrain(to_model(view.change, q.loc)))
        prototype = Prototype(call, start, honour=True)
        view.layout.check_same(prototype.layout)
        self._joint = joint = LogJoint(prototype)
        traced = TracedModel(joint, seek=view.change is not None)
        if suspect is not None and (obstacle := find_obstacle(traced, run_at(joint, suspect))):
            traced = TracedModel(joint, obstacle)
        self._traced, self._rng = traced, np.random.default_rng(seed)
        self._has_probes, self._rechecks, self._scalars = False, _MOST_RECHECKS, ScalarWatch(call)
        found = _interactions(traced, view)
        fits = found and (truncated or (q.pattern.locate(*found.graph.nonzero()) >= 0).all())
        parts = joint.names(), q.dim, view.globals, view.layout.logarithms()
        self._objective = objective = Objective(traced.density_in(view.change), *parts, seed)
        q = replace(q, loc=np.append(q.loc, joint.start[q.dim :]))
        stepper = natural_stepper(
            objective, q, found if found and fits and found.complete else None
        )
        self.is_possible = stepper is not None
        #: Why the steps have ended without converging, if they have.
        self.trouble = ""
        if stepper is not None:
            self._fit = NaturalFit(stepper, Limits(_NO_LIMIT), trained=not view.is_untrained())
            self._steps, self._q, self._ended = self._fit.steps(), stepper.q, False

    def check_replay(self, call: Call, due: bool) -> ReplayCheck | None:
        """Compare the replay with the model as it is now, if there is reason to.

        There is when the fit has ended, the replay has failed, a number that the model can read
        has changed, or it is ``due``.
        """
        traced, q, ending = self._traced, self._q, self._ended and not self._has_probes
        self._joint.call = call
        own = partial(to_model, self._view.change)
        if due or self._rechecks and getattr(self._objective.density, "failures", None):
            self._rechecks -= self._rechecks > 0
            if (caught := find_caught(traced, own(q.loc))) is not None:
                return ReplayCheck(caught, False, [])
        changed = self._scalars.have_changed(call)
        if not (changed or (due or ending) and not self.trouble):
            return None
        pairs = _RECHECK_PAIRS if changed else _PROBE_PAIRS * ending
        noise = self._rng.standard_normal((pairs or 1, self._view.dim))
        noise = np.concatenate([noise, -noise]) if pairs else noise
        latents = self._view.read(self._view.pattern, _ALL, _ALL)
        points = latents.place(STRETCH * noise)
        runs = [run_at(self._joint, np.append(p, q.loc[latents.dim :])) for p in own(points)]
        differing = (run.point for run in runs if find_obstacle(traced, run))
        self._has_probes |= ending
        probes = [*points, latents.place(noise[0] / STRETCH)] if ending else []
        refused = validates_by_default() and any(np.isnan(run.value) for run in runs)
        return ReplayCheck(next(differing, None), refused, probes)

    def step(self) -> float:
        """Returns the loss."""
        objective, iterate = self._objective, None
        if not self._ended:
            try:
                iterate = next(self._steps, None)
            except Stop as stop:
                self.trouble = str(stop)
            self._q, self._ended = self._fit.outcome("").gaussian, iterate is None
            q = without_params(self._q, self._view.pattern)
            self._view.write(replace(q, loc=q.loc[: q.dim]), _ALL, _ALL)
            self._joint.set_params(q.loc)
        if iterate is not None:
            return -iterate.elbo
        noise = objective.noise(min(_LOSS_PAIRS, self._fit.stepper.pairs))
        return -objective.elbo(self._q, noise)


def _interactions(traced: TracedModel, view: GuideView) -> Interactions | None:
    """In the guide's coordinates; ``None`` if the tape cannot be rewritten for them."""
    if view.change is None:
        return traced.interactions()
    traced.density  # noqa: B018 - it may show an obstacle
    if not (traced.changed and traced.changed.change.is_like(view.change)):
        return None
    view.follow(traced.changed.change)
    return traced.changed.found
