"""Pyro's private names."""

import copy
import inspect
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import pyro.infer
import torch
from pyro.distributions.hmm import HiddenMarkovModel
from pyro.nn.module import PyroModule, _Context
from pyro.poutine.markov_messenger import MarkovMessenger
from pyro.poutine.subsample_messenger import SubsampleMessenger

from ..progress import SAVERS, undoing


def stored_leaves() -> dict[str, torch.Tensor]:
    """The parameter store's unconstrained tensors. Clearing the store replaces the dictionary."""
    return pyro.get_param_store()._params


def stored_constraint(name: str) -> Any:
    return pyro.get_param_store()._constraints.get(name)


def store_leaf(name: str, leaf: torch.Tensor, constraint: Any) -> None:
    """Put this very tensor in the store, where the public way would put a copy."""
    store = pyro.get_param_store()
    store._param_to_name.pop(store._params.get(name), None)
    store._params[name], store._constraints[name] = leaf, constraint
    store._param_to_name[leaf] = name


def stored_entries() -> dict[str, tuple[torch.Tensor, Any]]:
    """Each parameter's unconstrained tensor itself, and its constraint."""
    return {name: (leaf, stored_constraint(name)) for name, leaf in stored_leaves().items()}


@contextmanager
def private_store(entries: dict[str, tuple[torch.Tensor, Any]]) -> Iterator[None]:
    """Another store for the while. Unlike ``scope``, it puts back the very same dictionaries."""
    store = pyro.get_param_store()
    before = dict(vars(store))
    with undoing(lambda: vars(store).update(before)):
        store.clear()
        for name, entry in entries.items():
            store_leaf(name, *entry)
        yield


def leaf_of(value: Any) -> torch.Tensor:
    """The unconstrained tensor behind a ``pyro.param``."""
    if hasattr(value, "_pyro_unconstrained_param"):
        return value._pyro_unconstrained_param
    return value.unconstrained() if hasattr(value, "unconstrained") else value


def store_prefix(module: Any) -> str:
    """What a ``PyroModule`` puts before the names of its parameters."""
    return module._pyro_name + "." if module._pyro_name else ""


def set_up_guide(guide: Any, args: tuple, kwargs: dict) -> None:
    guide._setup_prototype(*args, **kwargs)


def open_handlers() -> list[str]:
    """The names, as in ``poutine``, of the handlers that the caller is within."""
    return [
        type(handler).__name__.removesuffix("Messenger").lower()
        for handler in pyro.poutine.runtime._PYRO_STACK
    ]


def starting_scale(guide: Any) -> float:
    return guide._init_scale


def optimiser_rollback(optim: Any, params: list[torch.Tensor]) -> Callable[[], None]:
    """What puts a ``PyroOptim``'s state for these parameters back to what it is now."""
    tables = optim.optim_objs, optim.grad_clip, optim._state_waiting_to_be_consumed
    saved = [(table, dict(table)) for table in tables]
    for param in (param for param in params if param in optim.optim_objs):
        own = getattr(optim.optim_objs[param], "optimizer", optim.optim_objs[param])
        state = {k: v.clone() if torch.is_tensor(v) else v for k, v in own.state[param].items()}
        saved += [(own.state[param], state), *((group, dict(group)) for group in own.param_groups)]

    def undo() -> None:
        for table, entries in saved:
            table.clear()
            table.update(entries)
        for param in params:
            param.grad = None

    return undo


def plate_frames(guide: Any) -> dict[str, Any]:
    """The frames from which an ``AutoGuide`` creates its plates."""
    return guide._prototype_frames


def forecaster_in_progress() -> tuple[Callable | None, int]:
    """If a ``Forecaster`` is being built, its time reparametriser and its number of steps.

    It keeps them nowhere but in its constructor's frame.
    """
    from pyro.contrib.forecast import Forecaster, util

    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not Forecaster.__init__.__code__:
        frame = frame.f_back
    if frame is None or frame.f_locals["time_reparam"] is None:
        return None, 0
    options = frame.f_locals
    return getattr(util, f"time_reparam_{options['time_reparam']}"), options["num_steps"]


def markov_lengths() -> list[int]:
    """The lengths of the ``pyro.markov`` loops that are under way; zero where unknown."""
    loops = (h for h in pyro.poutine.runtime._PYRO_STACK if isinstance(h, MarkovMessenger))
    return [operator.length_hint(() if h._iterable is None else h._iterable) for h in loops]


def is_custom_start(value: Any) -> bool:
    return getattr(value, "_pyro_custom_init", True)


def mark_custom_start(value: Any, custom: bool) -> None:
    """Reparametrisers carry over only a starting value that the user chose."""
    value._pyro_custom_init = custom


def own_mask(fn: Any) -> Any:
    """The mask of a ``MaskedDistribution``, and ``None`` for any other."""
    return getattr(fn, "_mask", None)


@contextmanager
def subsamples_chosen_by(choose: Callable) -> Iterator[None]:
    """Plates call ``choose(original, name, size, count, indices, ...)`` for their subsample.

    No handler can enlarge a subsample, as a plate checks its length afterwards.
    """
    original = SubsampleMessenger._subsample
    with undoing(lambda: setattr(SubsampleMessenger, "_subsample", staticmethod(original))):
        SubsampleMessenger._subsample = staticmethod(lambda *args: choose(original, *args))
        yield


_FLAGS = [(torch.distributions.Distribution, "_validate_args")] + [
    (part.util, "_VALIDATION_ENABLED") for part in (pyro.distributions, pyro.infer, pyro.poutine)
]


@contextmanager
def validation(on: bool) -> Iterator[None]:
    """Validation branches on values, which a trace cannot, so most runs go without it.

    Off is 0: a distribution copies the flag, and ``False`` must remain the sign of its author.
    """
    before = [getattr(*flag) for flag in _FLAGS]

    def set_flags(values: list) -> None:
        for (owner, name), value in zip(_FLAGS, values):
            setattr(owner, name, value)

    with undoing(lambda: set_flags(before)):
        set_flags([on or 0] * len(_FLAGS))
        yield


def _save_globals() -> Callable[[list], None]:
    """The handlers, the plates' dimensions and the store; and the caches of interrupted modules."""
    runtime, store = pyro.poutine.runtime, pyro.get_param_store()
    stacks = [(stack, stack[:]) for stack in (runtime._PYRO_STACK, runtime._DIM_ALLOCATOR._stack)]
    tables = [(name, table, table.copy()) for name, table in vars(store).items()]

    def restore(busy: list) -> None:
        for own in busy:
            context = vars(own).get("_pyro_context") if isinstance(own, PyroModule) else own
            if isinstance(context, _Context):
                context.active, context.cache = 0, {}
                if scope := vars(context).pop("_param_ctx", None):
                    scope.gen.close()
        for stack, saved in stacks:
            stack[:] = saved
        for name, table, saved in tables:
            table.clear()
            table.update(saved)
            setattr(store, name, table)

    return restore


SAVERS.append(_save_globals)


def validates_by_default() -> bool:
    """False after ``pyro.enable_validation(False)``."""
    return bool(torch.distributions.Distribution._validate_args)


def declines_validation(fn: Any) -> bool:
    """Whether a distribution was built with ``validate_args=False``."""
    return vars(fn).get("_validate_args") is False


def refuses_value(fn: Any, value: torch.Tensor) -> bool:
    """Whether a distribution's own validation, if it has any, rejects a value."""
    strict = copy.copy(fn)
    strict._validate_args = True
    try:
        strict.log_prob(value)
    except (ValueError, RuntimeError, IndexError):
        return True
    return False


def with_duration(fn: Any, value: torch.Tensor) -> Any:
    """A hidden Markov model that was given no duration takes that of its data."""
    if isinstance(fn, HiddenMarkovModel) and fn.duration is None:
        fn = copy.copy(fn)
        fn._event_shape = value.shape[value.dim() - fn.event_dim :]
        fn._duration = fn._event_shape[0]
    return fn


def symbols_of(tensor: Any) -> str:
    """The names of a packed tensor's dimensions."""
    return tensor._pyro_dims


def with_symbols(tensor: Any, symbols: str) -> torch.Tensor:
    tensor._pyro_dims = symbols
    return tensor
