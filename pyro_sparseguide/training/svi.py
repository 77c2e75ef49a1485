"""``NaturalSVI``."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from pyro.optim import Adam, PyroOptim

from ..errors import SparseGuideWarning
from ..guide.sparse_gaussian import AutoSparseGaussian, core_of
from ..model.running import Call
from ..model.state.checkpoints import MutableState, buffers_kept
from ..progress import interruptible, on_interrupt
from ..upstream.of_pyro import open_handlers, set_up_guide
from .trainer import Trainer

_ADAM_RATE = 0.01  # for minibatches; Adam's own default would lag far behind the natural steps
_ALTERING = {"condition", "do", "lift", "mask", "replay", "scale", "substitute", "uncondition"}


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
        self._default_optim = self.optim if optim is None else None
        self._run: Trainer | None = None

    def step(self, *args: Any, **kwargs: Any) -> float:
        """Take a step on these arguments of the model, and return the loss, ``-ELBO``.

        If that is not finite, a warning says where, and the parameters stay as they were. So they
        do after an error, and after Ctrl-C.
        """
        return interruptible(partial(self._step, Call(self.model, args, kwargs)))

    def evaluate_loss(self, *args: Any, **kwargs: Any) -> float:
        """An estimate of the loss from one draw, as ``SVI`` gives it. Nothing is changed."""
        return interruptible(partial(self._evaluate_loss, Call(self.model, args, kwargs)))

    def _step(self, call: Call) -> float:
        if unseen := _ALTERING.intersection(open_handlers()):
            warnings.warn(
                f"A step does not see the poutine.{min(unseen)} around it. Put that handler in the "
                "model, or wrap the model in it.",
                SparseGuideWarning,
                stacklevel=7,
            )
        on_interrupt(partial(setattr, self, "_run", None))
        with torch.inference_mode(False), torch.enable_grad(), np.errstate(all="ignore"):
            self._set_up(call)
            core_of(self.guide).shape.checker.check(call, False)
            if self._run is None or self._run.is_outdated():
                self._run = Trainer(self.guide)
            return self._run.step(call, self.optim, self.optim is self._default_optim)

    def _evaluate_loss(self, call: Call) -> float:
        self._set_up(call)
        with torch.no_grad(), buffers_kept(*call.parts):
            if self._run is not None and self._run.is_outdated():
                self._run = None
            nesting = (self._run or Trainer(self.guide)).nesting(call)
            elbo = Trace_ELBO() if nesting is None else TraceEnum_ELBO(max_plate_nesting=nesting)
            return float(elbo.loss(self.model, self.guide, *call.args, **call.kwargs))

    def _set_up(self, call: Call) -> None:
        if self.guide.prototype_trace is None:
            on_interrupt(MutableState(*call.parts).checkpoint().rewind)
            set_up_guide(self.guide, call.args, call.kwargs)

    def __getstate__(self) -> dict[str, Any]:
        """The guide and the optimiser hold all that a run needs to go on."""
        return self.__dict__ | {"_run": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_own_optim" in state:  # an earlier release's flag
            state["_default_optim"] = state["optim"] if state.pop("_own_optim") else None
        vars(self).update(state)
