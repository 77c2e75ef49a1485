"""Record a log joint once: its compiled density, and which of its coordinates interact."""

from functools import cached_property, reduce
from operator import or_

import numpy as np
import scipy.sparse as sp
import torch

from ..graph.density import CompiledDensity, Density, EagerDensity
from ..graph.lower import Lowered, lower
from ..graph.rolling import roll
from ..structure.interactions import Interactions, find_interactions, probe_interactions
from ..structure.sparsity import DEFAULT_MAX_NNZ
from . import checks
from .layout import Layout
from .log_joint import LogJoint

_BRANCH_POINTS = 12  # points near the start at which a model's branches are explored
_MOST_WAYS = 8  # if these take more ways than this, later points would seldom find their tape


class TracedModel:
    def __init__(self, joint: LogJoint) -> None:
        self.joint = joint
        recording = joint.record(joint.start)
        #: Why the model is run through Pyro at every point; empty if it is traced.
        self.obstacle, self._opaque = recording.obstacle, recording.opaque
        lowered = lower(recording)
        del recording
        self._branches = lowered.has_guards
        retrace = self._retrace if self._branches and not (self.obstacle or joint.held) else None
        self._compiled = CompiledDensity(lowered, joint.probe, retrace, joint.evaluate)
        if self.obstacle or joint.held:
            return
        if not self._agrees(self._compiled.value(joint.probe[None])[0]):
            self.obstacle = "part of it is computed outside torch, or changes from run to run"
            self._opaque = True
        elif self._branches:
            self._compiled.value(self._far_points())
            if len(self._compiled.tapes) > _MOST_WAYS:
                self.obstacle = "it branches on latent values in too many ways"

    @cached_property
    def density(self) -> Density:
        joint = self.joint
        if not self.obstacle:
            try:
                value, gradient = self._compiled.value_and_gradient(joint.probe[None])
                if self._agrees(value[0], gradient[0]):
                    return self._compiled
                self.obstacle = "its gradient is not the derivative of its traced operations"
            except (RuntimeError, NotImplementedError) as error:
                self.obstacle = f"its trace cannot be differentiated ({error})"
        checks.check_slopes(joint.names(), joint.repeatable, joint.probe, joint.layout.dtype)
        return EagerDensity(joint.evaluate, len(joint.start))

    def interactions(self, max_nnz: int = DEFAULT_MAX_NNZ) -> Interactions:
        """Which latent coordinates interact, in any branch that has been met so far."""
        dim, limit = self.joint.layout.dim, 2 * max(max_nnz, DEFAULT_MAX_NNZ)
        if self._opaque:
            points = np.stack([self.joint.probe] + [self.joint.jitter(1.0) for _ in range(2)])
            density = EagerDensity(self.joint.repeatable, len(self.joint.start))
            return probe_interactions(density, points[np.isfinite(density.value(points))], dim)
        tapes = list(self._compiled.tapes)
        unexplored = self.obstacle or self.joint.held and self._branches
        for point in self._far_points() if unexplored and len(tapes) == 1 else ():
            if lowered := self._retrace(point):
                tapes.append(roll(lowered.tape, lowered.outputs[0], lowered.alarms))
        return reduce(or_, (find_interactions(tape, dim, limit) for tape in tapes))

    def _far_points(self) -> np.ndarray:
        return np.stack([self.joint.jitter(0.5 * 2 ** (k % 4)) for k in range(_BRANCH_POINTS)])

    def _retrace(self, point: np.ndarray) -> Lowered | None:
        if np.isnan(self.joint.evaluate(point, False)[0]):  # this also checks the model's sites
            return None
        return lower(self.joint.record(point))

    def _agrees(self, *found: np.ndarray) -> bool:
        """Whether a value, and perhaps a gradient, are what Pyro gave at the probe."""
        tolerance = 1e-3 if self.joint.layout.dtype == torch.float32 else 1e-6
        for actual, expected in zip(found, self.joint.expected):
            size = np.abs(expected)
            if not np.all(np.abs(actual - expected) <= tolerance * (1 + size + size.max() / 100)):
                return False
        return True


def plate_interactions(layout: Layout) -> Interactions:
    """What the plates alone promise, for a model that can only be run on a batch of its data.

    Coordinates at the same place in the same plates interact, as do sites outside any plate with
    everything.
    """
    blocks, shared = np.zeros(layout.dim, int), np.zeros(layout.dim, bool)
    first: dict[frozenset, int] = {}
    for site in layout:
        index = np.zeros(site.size, int)
        for plate in sorted(site.plates):
            index = index * plate.size + site.plate_index(plate)
        blocks[site.coordinates] = first.setdefault(frozenset(site.plates), site.start) + index
        shared[site.coordinates] = not site.plates
    member = sp.csr_array((np.ones(layout.dim, bool), (np.arange(layout.dim), blocks)))
    rows = sp.csr_array(shared[:, None]) @ sp.csr_array(np.ones((1, layout.dim), bool))
    return Interactions(sp.csr_array(member @ member.T + rows + rows.T), np.flatnonzero(shared))
