"""Notice any change in what a model reads."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ...model.state.parameters import holding
from .batch import Batch, BatchTrace

_JITTER = 0.01  # at a special point, such as zero, a covariate could change unseen
_FIRST_PATIENCE = 3  # steps on the same data, once they have changed, before they are recorded
_WORTH_TRACING = 20  # steps; data that change sooner did not repay their recording


@dataclass
class _Probe:
    """A fixed point, and what the model last computed there."""

    point: np.ndarray
    params: list[tuple[torch.Tensor, torch.Tensor]] = field(default_factory=list)
    fingerprint: tuple | None = None


class ChangeDetector:
    """Runs the model at a fixed point at every step, and compares what it computes.

    A limit or a threshold shows only where it acts, so several points may take turns.
    """

    def __init__(self, loc: np.ndarray, rng: np.random.Generator) -> None:
        self._rng = rng
        self._probes = deque([_Probe(self.jittered(loc))])
        #: How many steps before this one had its data.
        self.repeats = 0
        self._patience = 0

    @property
    def is_constant(self) -> bool:
        """Whether the data are likely to stay. The first that are seen are trusted to."""
        return self.repeats >= self._patience

    def trace(self, batch: Batch) -> BatchTrace:
        """Data that were changing are checked as they are looked at."""
        self._probes.rotate()
        probe = self._probes[0]
        probe.params = [(p, v) for p, v in probe.params if (p.shape, p.dtype) == (v.shape, v.dtype)]
        trace = self._trace(batch, probe, not self.repeats)
        if list(map(id, trace.params)) != [id(param) for param, _ in probe.params]:
            probe.params = [(p, self.jittered(p.detach())) for p in trace.params]
            trace = self._trace(batch, probe, True)
        fingerprint = None if batch.subsamples.indices else trace.fingerprint()
        if fingerprint is not None and fingerprint == probe.fingerprint:
            self.repeats += 1
            return trace
        if fingerprint is None or probe.fingerprint is not None:
            wasted = self.is_constant and self.repeats < _WORTH_TRACING
            self._patience = max(self._patience * (1 + wasted), _FIRST_PATIENCE)
        probe.fingerprint, self._probes, self.repeats = fingerprint, deque([probe]), 0
        return trace if trace.is_checked else self._trace(batch, probe, True)

    def move(self, batch: Batch, points: list[np.ndarray], params: list[torch.Tensor]) -> None:
        """Run at these points in turn, if the model is finite there."""
        held, probes = [(param, param.detach().clone()) for param in params], deque[_Probe]()
        for point in points:
            if not (trace := self._trace(batch, _Probe(point, held), False)).broken:
                probes.append(_Probe(point, held, trace.fingerprint()))
        self._probes = probes or self._probes

    def assume_changed(self, loc: np.ndarray | None = None) -> None:
        """The data are not to be taken for the same, whatever the next trace shows.

        :param loc: where to watch from now on, if not where it was.
        """
        probe = self._probes[0] if loc is None else _Probe(self.jittered(loc))
        probe.fingerprint, self._probes = None, deque([probe])
        self.repeats, self._patience = 0, max(self._patience, _FIRST_PATIENCE)

    def jittered(self, values: Any) -> Any:
        noise = _JITTER * self._rng.standard_normal(tuple(values.shape))
        if isinstance(values, torch.Tensor):
            return values + torch.as_tensor(noise, dtype=values.dtype)
        return values + noise

    def _trace(self, batch: Batch, probe: _Probe, check: bool) -> BatchTrace:
        with holding(probe.params):
            return batch.trace(probe.point, check=check)
