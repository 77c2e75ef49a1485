"""``NaturalSVI``."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from pyro.optim import Adam, PyroOptim

from ..errors import ConvergenceWarning, SparseGuideWarning, name_sites
from ..guide.sparse_gaussian import AutoSparseGaussian, core_of
from ..model.running import Call
from ..seeds import exclusive, resolve_seed
from ..upstream.of_pyro import set_up_guide
from ..variational.stepper import Stop
from .batch import Batch, Sight
from .climbing import Climb
from .eager import Vectorising
from .slots import Slots
from .steady import Steady
from .stream import Stream
from .subsamples import Deck, Subsamples
from .watch import Watch

_MOST_NEWTON_PARAMS = 32  # more are a network's, whose Hessian is dear and far from definite
_ADAM_RATE = 0.01  # for minibatches; Adam's own default would lag far behind the natural steps


class NaturalSVI:
    """``SVI`` with natural steps for an :class:`AutoSparseGaussian`, and nothing to tune.

    It takes tens of steps where ``SVI`` takes tens of thousands. The data may change at every
    step, and minibatches over rows or groups work. Example::

        guide = AutoSparseGaussian(model)
        svi = NaturalSVI(model, guide)
        for step in range(300):
            loss = svi.step(x, group, y)

    :param model: a Pyro model.
    :param guide: an :class:`AutoSparseGaussian` for all of its continuous latents.
    :param optim: a ``PyroOptim`` for the model's own parameters, stepped once in each step. By
        default they get Newton or L-BFGS steps while the data stay the same, and otherwise Adam's.
    """

    def __init__(
        self, model: Callable, guide: AutoSparseGaussian, optim: PyroOptim | None = None
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be callable, but got {model!r}.")
        if not isinstance(guide, AutoSparseGaussian):
            raise TypeError(
                f"guide must be an AutoSparseGaussian, but got {guide!r}. Train other guides with "
                "pyro.infer.SVI."
            )
        if not isinstance(optim, PyroOptim | None):
            raise TypeError(
                f"optim must be a PyroOptim, such as pyro.optim.Adam, or None, but got {optim!r}."
            )
        self.model, self.guide = model, guide
        self.optim = Adam({"lr": _ADAM_RATE}) if optim is None else optim
        self._own_optim = optim is None
        self._run: _Run | None = None

    def step(self, *args: Any, **kwargs: Any) -> float:
        """Take a step on these arguments of the model, and return the loss, ``-ELBO``.

        If that is not finite, a warning says where, and the parameters stay as they were.
        """
        call = Call(self.model, args, kwargs)
        with (
            exclusive(),
            torch.inference_mode(False),
            torch.enable_grad(),
            np.errstate(all="ignore"),
        ):
            if self.guide.prototype_trace is None:
                set_up_guide(self.guide, args, kwargs)
            core_of(self.guide).shape.checker.check(call, False)
            if self._run is None or self._run.slots.were_changed():
                self._run = _Run(self.guide)
            return self._run.step(call, self.optim, self._own_optim)

    def evaluate_loss(self, *args: Any, **kwargs: Any) -> float:
        """An estimate of the loss from one draw, as ``SVI`` gives it. Nothing is changed."""
        if self.guide.prototype_trace is None:
            set_up_guide(self.guide, args, kwargs)
        with torch.no_grad():
            call = Call(self.model, args, kwargs)
            nesting = (self._run or _Run(self.guide)).nesting(call)
            elbo = Trace_ELBO() if nesting is None else TraceEnum_ELBO(max_plate_nesting=nesting)
            return float(elbo.loss(self.model, self.guide, *args, **kwargs))

    def __getstate__(self) -> dict[str, Any]:
        """The guide and the optimiser hold all that a run needs to go on."""
        return self.__dict__ | {"_run": None}


class _Run:
    """Chooses each step's kind, for as long as no one else sets the guide."""

    def __init__(self, guide: AutoSparseGaussian) -> None:
        self._guide, self.slots = guide, Slots(guide)
        self.slots.were_changed()  # takes over what was loaded into the store
        self._rng = np.random.default_rng(resolve_seed(None))
        self._decks: dict[tuple[str, int], Deck] = {}
        self._watch, self._vectorising = (
            Watch(self.slots.loc(slice(None)), self._rng),
            Vectorising(),
        )
        self._steps: Steady | Stream | None = None
        self._climb: Climb | None = None
        self._params: list[torch.Tensor] = []  # as the last steady step left them
        self._traceable = True

    def step(self, call: Call, optim: PyroOptim, own_optim: bool) -> float:
        batch = self._batch(call, self._decks)
        if self._steps is None:  # a module may want to take its weights from the store first
            batch.look(self.slots.loc(batch.coordinates), adopt=False)
        sight = self._look(batch)
        few = sum(param.numel() for param in sight.params) <= _MOST_NEWTON_PARAMS * own_optim
        if self._watch.is_steady and few and self._traceable and not sight.broken():
            if (loss := self._steady_step(call, sight)) is not None:
                return loss
        try:
            return self._stream_step(
                batch, sight, None if own_optim and self._watch.is_steady else optim
            )
        except Stop:
            self._watch.distrust()
            where = f" at {name_sites(sight.broken())}" if sight.broken() else ""
            warnings.warn(
                f"The log density or its gradient is not finite{where}, so this step changed "
                "nothing. Look for nan or impossible values in its data.",
                SparseGuideWarning,
                stacklevel=3,
            )
            return math.nan

    def nesting(self, call: Call) -> int | None:
        """The depth of the model's plates, if it has enumerated sites."""
        batch = self._batch(call, {})
        batch.look(self.slots.loc(batch.coordinates), adopt=False)
        return batch.nesting

    def _batch(self, call: Call, decks: dict[tuple[str, int], Deck]) -> Batch:
        seed = int(self._rng.integers(2**62))
        return Batch(call, self._guide, Subsamples(decks, self._rng), seed)

    def _look(self, batch: Batch) -> Sight:
        if isinstance(batch.coordinates, slice):
            return self._watch.look(batch)
        self._watch.distrust()
        return batch.look(self.slots.loc(batch.coordinates))

    def _steady_step(self, call: Call, sight: Sight) -> float | None:
        """``None`` if the model's parameters cannot join these steps."""
        steady, self._steps = self._steps, None  # an interrupted step is not taken up again
        same = self._watch.repeats and all(map(torch.equal, sight.params, self._params))
        if not (isinstance(steady, Steady) and same):
            truncated = core_of(self._guide).shape.sparsity.truncated
            steady = Steady(call, self.slots, truncated, int(self._rng.integers(2**62)))
            self._traceable = steady.is_possible
        if not steady.is_possible:
            return None
        known, loss = steady.trouble, steady.step()
        self._steps, self._params = steady, [param.detach().clone() for param in sight.params]
        if steady.trouble != known:
            message = f"The steps have stopped without converging: {steady.trouble}."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return loss

    def _stream_step(self, batch: Batch, sight: Sight, optim: PyroOptim | None) -> float:
        """:param optim: if ``None``, the parameters are climbed."""
        if not isinstance(self._steps, Stream):
            self._steps = Stream(self.slots, self._rng, self._vectorising)
        step = self._steps.step(batch, sight, self._watch.is_steady)
        gradients = step.density.param_gradients
        if not all(gradient.isfinite().all() for gradient in gradients):
            raise Stop
        if sight.params and optim is None:
            if self._climb is None or not self._watch.repeats:
                self._climb = Climb(sight.params, step.q.dim)
            step = step._replace(q=self._climb.run(step.density, step.q, step.noise))
        elif sight.params and optim is not None:
            for param, gradient in zip(sight.params, gradients):
                param.grad = -gradient
            optim(sight.params)
            for param in sight.params:
                param.grad = None
        self._steps.commit(batch, step, averaged=not sight.params)
        return step.loss
