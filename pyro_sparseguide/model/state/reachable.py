"""What a model can reach through its arguments, its closure, its globals and its modules."""

import random
import sys
from collections.abc import Callable
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

_MOST_OBJECTS = 200_000  # ends the walk of a model that can reach a whole application
_LIBRARIES = {"torch", "pyro", "numpy", "scipy", "pandas", "pyro_sparseguide"}
_LIBRARIES |= sys.stdlib_module_names
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_UNBOUND = object()


class Slot(NamedTuple):
    """A name or an index, in a dictionary, a list or a closure's cell."""

    holder: Any
    key: Any

    def read(self) -> Any:
        holder, key = self
        try:
            return holder.cell_contents if isinstance(holder, CellType) else holder[key]
        except (ValueError, LookupError):
            return _UNBOUND

    def bind(self, value: Any) -> None:
        holder, key = self
        if self.read() is value:
            return
        if isinstance(holder, CellType):
            if value is _UNBOUND:
                del holder.cell_contents
            else:
                holder.cell_contents = value
        elif isinstance(holder, list):
            if key < len(holder):
                holder[key] = value
        elif value is _UNBOUND:
            del holder[key]
        else:
            holder[key] = value


class Reachable:
    """Lists what it finds, and copies nothing."""

    def __init__(self, *roots: Any) -> None:
        self.tensors: list[torch.Tensor] = []
        self.arrays: list[np.ndarray] = []
        self.modules: list[torch.nn.Module] = []
        self.generators: list[Any] = []
        self.lists: list[list] = []
        #: The places of tensors, arrays and modules; and those of everything else.
        self.bindings: list[Slot] = []
        self.settings: list[Slot] = []
        pending, seen = list(roots), dict[int, Any]()
        while pending and len(seen) < _MOST_OBJECTS:
            thing = pending.pop()
            if id(thing) not in seen and not _is_plain(thing):
                seen[id(thing)] = thing
                pending += self._visit(thing)

    def _visit(self, thing: Any) -> list:
        """Note one object, and return those that it leads to."""
        if isinstance(thing, torch.Tensor):
            self.tensors += [thing] * is_ordinary(thing)
        elif isinstance(thing, np.ndarray):
            self.arrays += [thing] * (thing.flags.writeable and thing.dtype.kind in "biuf")
        elif isinstance(thing, _GENERATORS):
            self.generators += [thing] * (not isinstance(thing, random.SystemRandom))
        elif isinstance(thing, dict):
            return self._follow(thing, list(thing))
        elif isinstance(thing, CellType):
            return self._follow(thing, [None])
        elif isinstance(thing, list):
            self.lists.append(thing)
            return self._follow(thing, [k for k, item in enumerate(thing) if not _is_plain(item)])
        elif isinstance(thing, tuple):
            return list(thing)
        elif isinstance(thing, partial):
            return [thing.func, thing.args, thing.keywords]
        elif isinstance(thing, MethodType):
            return [thing.__self__, thing.__func__]
        elif isinstance(thing, FunctionType):
            names = _names(thing.__code__) if _is_users(thing) else ()
            used = self._follow(thing.__globals__, [n for n in names if n in thing.__globals__])
            return [*used, thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
        elif isinstance(thing, type):
            return [*vars(thing).values(), *thing.__bases__] if _is_users(thing) else []
        elif _holds_data(thing):
            self.modules += [thing] * isinstance(thing, torch.nn.Module)
            return [vars(thing), type(thing)]
        return []

    def _follow(self, holder: Any, keys: Any) -> list:
        slots = [Slot(holder, key) for key in keys]
        values = [slot.read() for slot in slots]
        for slot, value in zip(slots, values):
            data = isinstance(value, torch.Tensor | np.ndarray | torch.nn.Module)
            (self.bindings if data else self.settings).append(slot)
        return values


def is_ordinary(value: Any) -> bool:
    """Whether this is a tensor whose memory can be read and swapped."""
    if not isinstance(value, torch.Tensor) or torch.nn.parameter.is_lazy(value):
        return False
    return value.layout == torch.strided and not value.is_inference()


def _is_plain(thing: Any) -> bool:
    return isinstance(thing, str | int | float | None)


def _holds_data(thing: Any) -> bool:
    if isinstance(thing, ModuleType) or not hasattr(thing, "__dict__"):
        return False
    owner = type(thing).__module__
    wanted = ("torch.nn", "torch.distributions", "pyro.", "types", "argparse")
    return _is_users(type(thing)) or owner.startswith(wanted) and "param_store" not in owner


def _is_users(thing: Callable) -> bool:
    return (thing.__module__ or "").split(".")[0] not in _LIBRARIES


def _names(code: CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)
