"""Pyro's private names."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import pyro.infer
import torch
from pyro.poutine.subsample_messenger import SubsampleMessenger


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


def plate_frames(guide: Any) -> dict[str, Any]:
    """The frames from which an ``AutoGuide`` creates its plates."""
    return guide._prototype_frames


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
    SubsampleMessenger._subsample = staticmethod(lambda *args: choose(original, *args))
    try:
        yield
    finally:
        SubsampleMessenger._subsample = staticmethod(original)


@contextmanager
def unvalidated() -> Iterator[None]:
    """Validation branches on values, which a trace cannot; ``checks`` does its job instead."""
    flags = [(torch.distributions.Distribution, "_validate_args")]
    flags += [
        (part.util, "_VALIDATION_ENABLED")
        for part in (pyro.distributions, pyro.infer, pyro.poutine)
    ]
    before = [getattr(*flag) for flag in flags]
    for flag in flags:
        setattr(*flag, False)
    try:
        yield
    finally:
        for flag, value in zip(flags, before):
            setattr(*flag, value)
