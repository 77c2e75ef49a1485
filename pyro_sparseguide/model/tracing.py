"""Record a log joint once: its compiled density, and which of its coordinates interact."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch

from ..graph.density import CompiledDensity, Density, EagerDensity
from ..graph.lower import lower
from ..graph.nodes import Graph
from ..structure.interactions import Interactions, find_interactions, probe_interactions
from ..structure.sparsity import DEFAULT_MAX_NNZ
from . import checks
from .layout import Layout
from .log_joint import LogJoint

_BRANCH_POINTS = 12  # runs whose patterns are joined when a model branches


class TracedModel:
    def __init__(self, joint: LogJoint) -> None:
        self.joint = joint
        #: Why the model is run through Pyro at every point; empty if it is traced.
        self.obstacle = ""
        self._graph, self._opaque = self._trace()

    @cached_property
    def density(self) -> Density:
        if not self.obstacle:
            compiled = CompiledDensity(self._graph, self.joint.probe)
            try:
                if self._agrees(*compiled.try_out()):
                    return compiled
                self.obstacle = "its gradient is not the derivative of its traced operations"
            except (RuntimeError, NotImplementedError) as error:
                self.obstacle = f"its trace cannot be differentiated ({error})"
        checks.check_slopes(
            self.joint.names(), self.joint.repeatable, self.joint.probe, self.joint.layout.dtype
        )
        return EagerDensity(self.joint.evaluate, len(self.joint.start))

    def interactions(self, max_nnz: int = DEFAULT_MAX_NNZ) -> Interactions:
        """Which latent coordinates interact, anywhere."""
        dim, limit = self.joint.layout.dim, 2 * max(max_nnz, DEFAULT_MAX_NNZ)
        if self._opaque:
            points = np.stack([self.joint.probe] + [self.joint.jitter(1.0) for _ in range(2)])
            density = EagerDensity(self.joint.repeatable, len(self.joint.start))
            return probe_interactions(density, points[np.isfinite(density.value(points))], dim)
        found = find_interactions(self._graph, dim, limit)
        for k in range(_BRANCH_POINTS if self.obstacle else 0):
            point = self.joint.jitter(0.5 * 2 ** (k % 4))
            if np.isfinite(self.joint.evaluate(point, False)[0]):
                found |= find_interactions(lower(self.joint.record(point)), dim, limit)
        return found

    def _trace(self) -> tuple[Graph, bool]:
        recording = self.joint.record(self.joint.start)
        graph, self.obstacle = lower(recording), recording.obstacle
        if self.obstacle or self.joint.held:
            return graph, recording.opaque
        if not self._agrees(graph(torch.from_numpy(self.joint.probe))[0].numpy()):
            self.obstacle = "part of it is computed outside torch, or changes from run to run"
        return graph, bool(self.obstacle)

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
