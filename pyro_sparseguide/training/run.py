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
from .batches.batch import Batch, Sight
from .batches.eager import Vectorising
from .batches.subsamples import Deck, Subsamples
from .batches.watch import Watch
from .climbing import Climb
from .slots import Slots
from .steady import Steady
from .stream import Stream

_MOST_NEWTON_PARAMS = 32  # more are a network's, whose Hessian is dear and far from definite
_CHECK_INTERVAL = 32  # steps between the checks that take runs of their own, to keep them cheap
_TO_USER = 9  # frames between a warning here and the call of ``step``


class Run:
    """Lasts for as long as no one else sets the guide or the model's weights."""

    def __init__(self, guide: AutoSparseGaussian) -> None:
        self._guide, self._slots = guide, Slots(guide)
        self._rng = np.random.default_rng(resolve_seed(None))
        self._decks: dict[tuple[str, int], Deck] = {}
        self._watch = Watch(self._slots.loc(slice(None)), self._rng)
        self._vectorising, self._carried = Vectorising(), MutableState()
        self._steps: Steady | Stream | None = None
        self._climb: Climb | None = None
        self._params: list[torch.Tensor] = []  # as the last steady step left them
        self._weights: dict[str, torch.Tensor] = {}
        self._traceable, self._count = True, 0

    def is_outdated(self) -> bool:
        return self._slots.were_changed() or not are_stored(self._weights)

    def step(self, call: Call, optim: PyroOptim, own_optim: bool) -> float:
        self._count += 1
        if surveying := not self._count & (self._count - 1):  # ever more rarely
            thorough, self._carried = self._carried.thorough, MutableState(*call.parts)
            self._carried.thorough = thorough
        batch = self._batch(call, self._decks, self._carried)
        on_interrupt(lambda: batch.mark.rewind())
        try:
            loss = self._step(batch, optim, own_optim, surveying)
        except Exception:
            self._watch.distrust()  # or the same bad data would pass as already checked
            batch.mark.rewind_buffers()
            raise
        if updated := batch.mark.updated():
            batch.mark.rewind_buffers()
            if math.isfinite(loss):  # the one run of this step that counts
                q = self._slots.read(batch.pattern, batch.coordinates, batch.entries)
                batch.run(q.place(self._rng.standard_normal(q.dim)))
        if surveying:
            self._carried.narrow(updated)
        return loss

    def nesting(self, call: Call) -> int | None:
        """The depth of the model's plates, if it has enumerated sites."""
        batch = self._batch(call, {}, MutableState())
        batch.look(self._slots.loc(batch.coordinates), replace=False)
        return batch.nesting

    def _step(self, batch: Batch, optim: PyroOptim, own_optim: bool, surveying: bool) -> float:
        due = surveying or not self._count % _CHECK_INTERVAL
        if due and not isinstance(self._steps, Steady):
            self._survey(batch)
        sight = self._look(batch)
        if not self._watch.repeats:
            self._weights = {n: w for n, w in sight.weights.items() if are_stored({n: w})}
            self._climb = None
        for param in sight.params:
            on_interrupt(partial(param.data.copy_, param.detach().clone()))
        few = sum(param.numel() for param in sight.params) <= _MOST_NEWTON_PARAMS * own_optim
        if self._watch.is_steady and few and self._traceable and not sight.broken:
            if (loss := self._steady_step(batch, sight)) is not None:
                return loss
        try:
            return self._stream_step(
                batch, sight, None if own_optim and self._watch.is_steady else optim
            )
        except Stop:
            self._watch.distrust()
            where = f" at {name_sites(sight.broken)}" if sight.broken else ""
            warnings.warn(
                f"The log density or its gradient is not finite{where}, so this step changed "
                "nothing. Look for nan or impossible values in its data.",
                SparseGuideWarning,
                stacklevel=_TO_USER,
            )
            return math.nan

    def _batch(
        self, call: Call, decks: dict[tuple[str, int], Deck], carried: MutableState
    ) -> Batch:
        seed = int(self._rng.integers(2**62))
        return Batch(call, self._guide, Subsamples(decks, self._rng), seed, carried)

    def _survey(self, batch: Batch) -> None:
        """Check that the model is valid where the guide is, and the same in every run of a step."""
        loc = self._slots.loc(batch.coordinates)
        point, first = self._watch.jittered(loc), self._count == 1
        # At first, a module may want to take its weights from the store.
        look = partial(batch.look, point, replace=not first)
        if (sight := look(check=True)).is_invalid:
            batch.check_valid(loc)
        wanted = self._count == 2 or not self._count % _CHECK_INTERVAL
        if wanted and validates_by_default() and not self._vectorising.validated:
            q = self._slots.read(batch.pattern, batch.coordinates, batch.entries)
            noise = STRETCH * self._rng.standard_normal(q.dim)
            wide = (q.place(sign * noise) for sign in (1, -1))
            self._vectorising.validated = any(map(batch.relies_on_validation, wide))
        if first and sight.differences(look(afresh=True)):
            self._watch.distrust()  # it draws its own batch or noise, which no trace would follow
        elif first:
            return
        if sight.differences(look()):
            self._carried.thorough = True
            batch.mark = self._carried.checkpoint()
            if differing := look().differences(look()):
                raise ValueError(
                    f"Two runs of the model within one step differ at {name_sites(differing)}, so "
                    "it takes its data or its noise from a source that cannot be wound back. Draw "
                    "them in your loop, and pass them to step as arguments."
                )

    def _look(self, batch: Batch) -> Sight:
        if isinstance(batch.coordinates, slice):
            sight = self._watch.look(batch)
            if sight.broken:  # perhaps only where it was watched
                self._watch.distrust(self._slots.loc(batch.coordinates))
        else:
            self._watch.distrust()
            sight = batch.look(self._slots.loc(batch.coordinates), check=True)
        if sight.is_invalid:
            batch.check_valid(self._slots.loc(batch.coordinates))
        return sight

    def _steady_step(self, batch: Batch, sight: Sight) -> float | None:
        """``None`` if the model's parameters cannot join these steps."""
        steady, self._steps = self._steps, None
        same = self._watch.repeats and all(map(torch.equal, sight.params, self._params))
        if not (isinstance(steady, Steady) and same):
            steady = self._trace(batch.call)
        elif audit := steady.audit(batch.call, not self._count % _CHECK_INTERVAL):
            if audit.is_refused:
                batch.check_valid(self._slots.loc(batch.coordinates))
            if audit.differs_at is not None:
                steady = self._trace(batch.call, audit.differs_at)
            elif audit.posts:
                self._watch.move(batch, audit.posts, sight.params)
        if not steady.is_possible:
            return None
        known, loss = steady.trouble, steady.step()
        self._steps, self._params = steady, [param.detach().clone() for param in sight.params]
        if steady.trouble != known:
            message = f"The steps have stopped without converging: {steady.trouble}."
            warnings.warn(message, ConvergenceWarning, stacklevel=_TO_USER + 1)
        return loss

    def _trace(self, call: Call, suspect: np.ndarray | None = None) -> Steady:
        truncated = core_of(self._guide).shape.sparsity.truncated
        steady = Steady(call, self._slots, truncated, int(self._rng.integers(2**62)), suspect)
        self._traceable = steady.is_possible
        return steady

    def _stream_step(self, batch: Batch, sight: Sight, optim: PyroOptim | None) -> float:
        """:param optim: if ``None``, the parameters are climbed."""
        if not isinstance(self._steps, Stream):
            self._steps = Stream(self._slots, self._rng, self._vectorising)
        if sight.masked:
            batch.find_idle(self._watch.jittered(self._slots.loc(batch.coordinates)), sight.masked)
        step = self._steps.step(batch, sight, self._watch.is_steady)
        gradients = step.density.param_gradients
        if not all(gradient.isfinite().all() for gradient in gradients):
            raise Stop
        if sight.params and optim is None:
            self._climb = self._climb or Climb(sight.params, step.q.dim)
            step = step._replace(q=self._climb.run(step.density, step.q, step.noise))
        elif sight.params and optim is not None:
            on_interrupt(optimiser_rollback(optim, sight.params))
            for param, gradient in zip(sight.params, gradients):
                param.grad = -gradient
            optim(sight.params)
            for param in sight.params:
                param.grad = None
        self._steps.commit(batch, step, averaged=not sight.params)
        return step.loss
