"""Choose the kind of each step of ``NaturalSVI``, and hold it to the model as it is now."""

import math
import warnings
from functools import partial

import numpy as np
import torch
from pyro.optim import PyroOptim

from ..errors import ConvergenceWarning, SparseGuideWarning, name_sites
from ..guide.sparse_gaussian import AutoSparseGaussian, core_of
from ..model.checks.at_answer.replay import STRETCH
from ..model.running import Call
from ..model.state.checkpoints import MutableState
from ..model.state.store import are_stored
from ..progress import on_interrupt
from ..seeds import resolve_seed
from ..upstream.of_pyro import optimiser_rollback, validates_by_default
from ..variational.step.stepper import Stop
from .batches.batch import Batch, BatchTrace
from .batches.detection import ChangeDetector
from .batches.eager import Vectorising
from .batches.subsamples import EpochSampler, Subsamples
from .full_batch import FullBatchSteps
from .guide_view import GuideView
from .parameters import ParameterSearch
from .stochastic import StochasticSteps

_MOST_NEWTON_PARAMS = 32  # more are a network's, whose Hessian is dear and far from definite
_CHECK_INTERVAL = 32  # steps between the checks that take runs of their own, to keep them cheap
_TO_USER = 9  # frames between a warning here and the call of ``step``


class Trainer:
    """Lasts for as long as no one else sets the guide or the model's weights."""

    def __init__(self, guide: AutoSparseGaussian) -> None:
        self._guide, self._view = guide, GuideView(guide)
        self._rng = np.random.default_rng(resolve_seed(None))
        self._samplers: dict[tuple[str, int], EpochSampler] = {}
        self._detector = ChangeDetector(self._view.loc(slice(None)), self._rng)
        self._vectorising, self._state = Vectorising(), MutableState()
        self._steps: FullBatchSteps | StochasticSteps | None = None
        self._search: ParameterSearch | None = None
        self._params: list[torch.Tensor] = []  # as the last full-batch step left them
        self._weights: dict[str, torch.Tensor] = {}
        self._traceable, self._count = True, 0

    def is_outdated(self) -> bool:
        return self._view.were_changed() or not are_stored(self._weights)

    def step(self, call: Call, optim: PyroOptim, own_optim: bool) -> float:
        self._count += 1
        if rescanning := not self._count & (self._count - 1):  # ever more rarely
            thorough, self._state = self._state.thorough, MutableState(*call.parts)
            self._state.thorough = thorough
        batch = self._batch(call, self._samplers, self._state)
        on_interrupt(lambda: batch.checkpoint.rewind())
        try:
            loss = self._step(batch, optim, own_optim, rescanning)
        except Exception:
            self._detector.assume_changed()  # or the same bad data would pass as already checked
            batch.checkpoint.rewind_buffers()
            raise
        if updated := batch.checkpoint.updated():
            batch.checkpoint.rewind_buffers()
            if math.isfinite(loss):  # the one run of this step that counts
                q = self._view.read(batch.pattern, batch.coordinates, batch.entries)
                batch.run(q.place(self._rng.standard_normal(q.dim)))
        if rescanning:
            self._state.narrow(updated)
        return loss

    def nesting(self, call: Call) -> int | None:
        """The depth of the model's plates, if it has enumerated sites."""
        batch = self._batch(call, {}, MutableState())
        batch.trace(self._view.loc(batch.coordinates), replace=False)
        return batch.nesting

    def _step(self, batch: Batch, optim: PyroOptim, own_optim: bool, rescanning: bool) -> float:
        due = rescanning or not self._count % _CHECK_INTERVAL
        if due and not isinstance(self._steps, FullBatchSteps):
            self._check_repeatable(batch)
        trace = self._trace_batch(batch)
        if not self._detector.repeats:
            self._weights = {n: w for n, w in trace.weights.items() if are_stored({n: w})}
            self._search = None
        for param in trace.params:
            on_interrupt(partial(param.data.copy_, param.detach().clone()))
        few = sum(param.numel() for param in trace.params) <= _MOST_NEWTON_PARAMS * own_optim
        if self._detector.is_constant and few and self._traceable and not trace.broken:
            if (loss := self._full_batch_step(batch, trace)) is not None:
                return loss
        try:
            return self._stochastic_step(
                batch, trace, None if own_optim and self._detector.is_constant else optim
            )
        except Stop:
            self._detector.assume_changed()
            where = f" at {name_sites(trace.broken)}" if trace.broken else ""
            warnings.warn(
                f"The log density or its gradient is not finite{where}, so this step changed "
                "nothing. Look for nan or impossible values in its data.",
                SparseGuideWarning,
                stacklevel=_TO_USER,
            )
            return math.nan

    def _batch(
        self, call: Call, samplers: dict[tuple[str, int], EpochSampler], state: MutableState
    ) -> Batch:
        seed = int(self._rng.integers(2**62))
        return Batch(call, self._guide, Subsamples(samplers, self._rng), seed, state)

    def _check_repeatable(self, batch: Batch) -> None:
        """Check that the model is valid where the guide is, and the same in every run of a step."""
        loc = self._view.loc(batch.coordinates)
        point, first = self._detector.jittered(loc), self._count == 1
        # At first, a module may want to take its weights from the store.
        run = partial(batch.trace, point, replace=not first)
        if (trace := run(check=True)).is_invalid:
            batch.check_valid(loc)
        wanted = self._count == 2 or not self._count % _CHECK_INTERVAL
        if wanted and validates_by_default() and not self._vectorising.validated:
            q = self._view.read(batch.pattern, batch.coordinates, batch.entries)
            noise = STRETCH * self._rng.standard_normal(q.dim)
            wide = (q.place(sign * noise) for sign in (1, -1))
            self._vectorising.validated = any(map(batch.relies_on_validation, wide))
        if first and trace.differences(run(afresh=True)):
            self._detector.assume_changed()  # it draws its own batch or noise, unlike a recording
        elif first:
            return
        if trace.differences(run()):
            self._state.thorough = True
            batch.checkpoint = self._state.checkpoint()
            if differing := run().differences(run()):
                raise ValueError(
                    f"Two runs of the model within one step differ at {name_sites(differing)}, so "
                    "it takes its data or its noise from a source that cannot be wound back. Draw "
                    "them in your loop, and pass them to step as arguments."
                )

    def _trace_batch(self, batch: Batch) -> BatchTrace:
        if isinstance(batch.coordinates, slice):
            trace = self._detector.trace(batch)
            if trace.broken:  # perhaps only where it was watched
                self._detector.assume_changed(self._view.loc(batch.coordinates))
        else:
            self._detector.assume_changed()
            trace = batch.trace(self._view.loc(batch.coordinates), check=True)
        if trace.is_invalid:
            batch.check_valid(self._view.loc(batch.coordinates))
        return trace

    def _full_batch_step(self, batch: Batch, trace: BatchTrace) -> float | None:
        """``None`` if the model's parameters cannot join these steps."""
        steps, self._steps = self._steps, None
        same = self._detector.repeats and all(map(torch.equal, trace.params, self._params))
        if not (isinstance(steps, FullBatchSteps) and same):
            steps = self._compile(batch.call)
        elif check := steps.check_replay(batch.call, not self._count % _CHECK_INTERVAL):
            if check.is_refused:
                batch.check_valid(self._view.loc(batch.coordinates))
            if check.differs_at is not None:
                steps = self._compile(batch.call, check.differs_at)
            elif check.probes:
                self._detector.move(batch, check.probes, trace.params)
        if not steps.is_possible:
            return None
        known, loss = steps.trouble, steps.step()
        self._steps, self._params = steps, [param.detach().clone() for param in trace.params]
        if steps.trouble != known:
            message = f"The steps have stopped without converging: {steps.trouble}."
            warnings.warn(message, ConvergenceWarning, stacklevel=_TO_USER + 1)
        return loss

    def _compile(self, call: Call, suspect: np.ndarray | None = None) -> FullBatchSteps:
        truncated = core_of(self._guide).shape.sparsity.truncated
        steps = FullBatchSteps(call, self._view, truncated, int(self._rng.integers(2**62)), suspect)
        self._traceable = steps.is_possible
        return steps

    def _stochastic_step(self, batch: Batch, trace: BatchTrace, optim: PyroOptim | None) -> float:
        """:param optim: if ``None``, the parameters get L-BFGS steps."""
        if not isinstance(self._steps, StochasticSteps):
            self._steps = StochasticSteps(self._view, self._rng, self._vectorising)
        if trace.masked:
            batch.find_idle(
                self._detector.jittered(self._view.loc(batch.coordinates)), trace.masked
            )
        step = self._steps.step(batch, trace, self._detector.is_constant)
        gradients = step.density.param_gradients
        if not all(gradient.isfinite().all() for gradient in gradients):
            raise Stop
        if trace.params and optim is None:
            self._search = self._search or ParameterSearch(trace.params, step.q.dim)
            step = step._replace(q=self._search.run(step.density, step.q, step.noise))
        elif trace.params and optim is not None:
            on_interrupt(optimiser_rollback(optim, trace.params))
            for param, gradient in zip(trace.params, gradients):
                param.grad = -gradient
            optim(trace.params)
            for param in trace.params:
                param.grad = None
        self._steps.commit(batch, step, averaged=not trace.params)
        return step.loss
