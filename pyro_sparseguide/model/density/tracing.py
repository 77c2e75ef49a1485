"""Record a log joint once: its compiled density, and which of its coordinates interact."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial, reduce
from operator import or_
from typing import Any

import numpy as np
import scipy.sparse as sp
from tqdm.auto import tqdm

from ...graph.compile.rolling import roll
from ...graph.coordinates.change import CoordinateChange
from ...graph.coordinates.composed import Composed
from ...graph.density import CompiledDensity, Density, EagerDensity
from ...graph.record.lower import Lowered, lower
from ...progress import interruptible
from ...structure.changes import Changed, find_change
from ...structure.interactions import Interactions, find_interactions, probe_interactions
from ...structure.sparsity import DEFAULT_MAX_NNZ
from ..checks.at_trace.agreement import agrees
from ..checks.at_trace.differences import check_slopes
from ..layout import Layout
from ..long_runs import check_operations, paused_collection
from .log_joint import LogJoint

_BRANCH_JITTERS = (0.5, 1.0, 2.0, 4.0) * 3  # of the points at which a model's branches are explored
_LONG_TRACE = 10_000  # operations, which take about a second
_MOST_WAYS = 8  # if these take more ways than this, later points would seldom find their tape


class TracedModel:
    """A log joint with its recording: replayed where that is sound, else run through Pyro.

    :param obstacle: a reason, known beforehand, why no recording shows the whole model.
    :param show: whether a long trace shows a progress bar; ``None`` for only on a terminal.
    :param seek: whether to look for coordinates in which the model is sparser.
    """

    def __init__(
        self, joint: LogJoint, obstacle: str = "", show: bool | None = False, seek: bool = False
    ) -> None:
        self.joint = joint
        self._probed: list[Interactions] = []
        self._explored = 0  # how many of the points in ``joint.visited`` have been
        self._found: dict[tuple[int, int], Interactions] = {}  # by tape and limit
        with paused_collection(), _counting(show) as tick:
            lowered = lower(joint.record(joint.start, tick))
            #: Why the model is run through Pyro at every point; empty if it is traced.
            self.obstacle = obstacle or lowered.obstacle
            self._opaque, self._branches = bool(obstacle) or lowered.opaque, lowered.has_guards
            guarded = self._branches and not (self.obstacle or joint.held)
            retrace = self._retrace if guarded else None
            self._compiled = CompiledDensity(lowered, joint.probe, retrace, joint.evaluate)
            self._changed = None
            if seek and not (self.branches or self._opaque or joint.held):
                real = joint.layout.unbounded()
                self._changed = find_change(lowered, self._compiled, real, 2 * DEFAULT_MAX_NNZ)
            del lowered
        if self.obstacle or joint.held:
            return
        if not agrees(joint, joint.expected, self._compiled.value(joint.probe[None])[0]):
            self.obstacle = "part of it is computed outside torch, or changes from run to run"
            self._opaque = True
        elif self._branches:
            self._compiled.value(self._far_points())
            if len(self._compiled.tapes) > _MOST_WAYS:
                self.obstacle = "it branches on latent values in too many ways"

    @property
    def branches(self) -> bool:
        """Whether other points may show other links."""
        return bool(self._branches or self.obstacle)

    @property
    def changed(self) -> Changed | None:
        """The model in sparser coordinates, if they were sought and found."""
        return None if self.obstacle else self._changed

    def density_in(self, change: CoordinateChange | None) -> Density:
        """The density in these coordinates, or in the model's own."""
        density = self.density
        if change is None:
            return density
        if self.changed and change.is_same(self.changed.change):
            return self.changed.density
        return Composed(density, change)

    def release(self) -> None:
        """Free the working memory."""
        self._compiled.release()
        if self._changed:
            self._changed.density.release()

    @cached_property
    def density(self) -> Density:
        joint = self.joint
        if not self.obstacle:
            try:
                value, gradient = self._compiled.value_and_gradient(joint.probe[None])
                if np.isnan(gradient).any():
                    self._compiled.use_strong_zeros()
                    if self._changed:
                        self._changed.density.use_strong_zeros()
                    value, gradient = self._compiled.value_and_gradient(joint.probe[None])
                if agrees(joint, joint.expected, value[0], gradient[0]):
                    return self._compiled
                self.obstacle = "its gradient is not the derivative of its traced operations"
            except (RuntimeError, NotImplementedError) as error:
                self.obstacle = f"its trace cannot be differentiated ({error})"
        check_slopes(joint, joint.probe)
        return EagerDensity(joint.evaluate, len(joint.start))

    def interactions(self, max_nnz: int = DEFAULT_MAX_NNZ) -> Interactions:
        """Which latent coordinates interact, in any branch that has been met so far."""
        joint, tapes = self.joint, self._compiled.tapes
        dim, limit = joint.layout.dim, 2 * max(max_nnz, DEFAULT_MAX_NNZ)
        points, self._explored = joint.visited[self._explored :], len(joint.visited)
        if self._opaque:
            points += [] if self._probed else [joint.probe, joint.jitter(1.0), joint.jitter(1.0)]
            density = EagerDensity(joint.repeatable, len(joint.start))
            if points := [point for point in points if np.isfinite(density.value(point[None])[0])]:
                self._probed.append(probe_interactions(density, np.stack(points), dim))
            return reduce(or_, self._probed)
        if self.obstacle or joint.held and self._branches:
            for point in [*points, *(self._far_points() if len(tapes) == 1 else ())]:
                if lowered := self._retrace(point):
                    tapes.append(roll(lowered.tape, lowered.outputs[0], lowered.alarms))
        elif self._branches and points:
            self._compiled.value(np.stack(points))
        for k, tape in enumerate(tapes):
            if (k, limit) not in self._found:
                self._found[k, limit] = find_interactions(tape, dim, limit)
        found = [self._found[k, limit] for k in range(len(tapes))]
        if not self.branches:
            self._found.clear()  # nobody asks twice, and a large model needs the memory
        return reduce(or_, found)

    def interactions_later(self, max_nnz: int) -> Callable[[], Interactions]:
        """The same for a model without branches, from a function that keeps only its tape."""
        limit = 2 * max(max_nnz, DEFAULT_MAX_NNZ)
        return partial(find_interactions, self._compiled.tapes[0], self.joint.layout.dim, limit)

    def _far_points(self) -> np.ndarray:
        return np.stack([self.joint.jitter(scale) for scale in _BRANCH_JITTERS])

    def _retrace(self, point: np.ndarray) -> Lowered | None:
        if np.isnan(self.joint.evaluate(point, False)[0]):  # this also checks the model's sites
            return None

        def trace() -> Lowered:
            with paused_collection():
                return lower(self.joint.record(point))

        return interruptible(trace)


@contextmanager
def _counting(show: bool | None) -> Iterator[Callable[[int], None]]:
    """Holds a trace to its limit. Its bar opens at the first tick, so a short one has none."""
    with ExitStack() as stack:
        bars: list[Any] = []

        def tick(count: int) -> None:
            check_operations(count)
            if show is not False and count >= _LONG_TRACE:
                if not bars:
                    options = {"disable": False if show else None, "unit_scale": True}
                    bars.append(
                        stack.enter_context(tqdm(desc="trace", unit=" operations", **options))
                    )
                bars[0].update(count - bars[0].n)

        yield tick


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
