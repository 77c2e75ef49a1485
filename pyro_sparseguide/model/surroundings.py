"""The tensors and arrays that a model can reach, kept as they were when it was fitted.

A model reads data through its arguments, its closure, its globals and its modules, and users go on
changing all of these. For the length of a run, each is given back what it held.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from ..graph.nodes import substitute, unbroadcast
from ..seeds import exclusive
from ..upstream.of_pyro import private_store, stored_entries
from .parameters import holding

_MOST_OBJECTS = 200_000  # ends the walk of a model that can reach a whole application
_MOST_BYTES = 2**28  # a larger array is not copied; a change to it is still noticed, as an error
_LIBRARIES = {"torch", "pyro", "numpy", "scipy", "pandas", "pyro_sparseguide"}
_LIBRARIES |= sys.stdlib_module_names
_UNBOUND = object()


class Surroundings:
    def __init__(self, *roots: Any) -> None:
        #: The parameter store's entries.
        self.store = stored_entries()
        self._tensors: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._arrays: list[tuple[np.ndarray, np.ndarray]] = []
        self._bindings: list[tuple[Any, Any, Any]] = []
        self._settings: list[tuple[Any, Any, Any]] = []
        self._lists: list[tuple[list, list]] = []
        #: Whether numbers, flags and the like are given back too. They are left alone unless the
        #: density depends on them, as one may be the user's switch for a forecast.
        self.thorough = False
        pending, seen = list(roots), dict[int, Any]()
        while pending and len(seen) < _MOST_OBJECTS:
            thing = pending.pop()
            if id(thing) not in seen and not _is_plain(thing):
                seen[id(thing)] = thing
                pending += self._visit(thing)

    @contextmanager
    def restored(self) -> Iterator[None]:
        with exclusive(), private_store(self.store), holding(self._tensors), ExitStack() as undo:
            for array, saved in self._arrays:
                if array.shape == saved.shape and not _is_same(array, saved):
                    undo.callback(np.copyto, array, array.copy())
                    np.copyto(array, saved)
            for items, saved_items in self._lists if self.thorough else ():
                undo.callback(items.__setitem__, slice(None), list(items))
                items[:] = saved_items
            for holder, key, value in self._bindings + self._settings * self.thorough:
                undo.callback(_bind, holder, key, _bound(holder, key))
                _bind(holder, key, value)
            yield

    def _visit(self, thing: Any) -> list:
        """Keep what is to be kept of one object, and return those that it leads to."""
        if isinstance(thing, torch.Tensor):
            if thing.layout == torch.strided and not thing.is_inference():
                if (core := unbroadcast(thing.detach())).nbytes <= _MOST_BYTES:
                    self._tensors.append((thing, core.clone().expand(thing.shape)))
        elif isinstance(thing, np.ndarray):
            if thing.flags.writeable and thing.dtype.kind in "biuf" and thing.nbytes <= _MOST_BYTES:
                self._arrays.append((thing, thing.copy()))
        elif isinstance(thing, dict):
            return self._follow(thing, list(thing))
        elif isinstance(thing, CellType):
            return self._follow(thing, [None])
        elif isinstance(thing, list):
            self._lists.append((thing, list(thing)))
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
            return [vars(thing), type(thing)]
        return []

    def _follow(self, holder: Any, keys: Any) -> list:
        values = [_bound(holder, key) for key in keys]
        for key, value in zip(keys, values):
            data = isinstance(value, torch.Tensor | np.ndarray | torch.nn.Module)
            (self._bindings if data else self._settings).append((holder, key, value))
        return values


def detached_copy(data: Any) -> Any:
    """Nested arguments with tensors and arrays of their own, which share memory with no others."""
    copies: dict[int, Any] = {}

    def copied(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.copy()
        if value.requires_grad or value.layout != torch.strided:
            return value
        return copies.setdefault(id(value), unbroadcast(value).clone().expand(value.shape))

    return substitute(data, copied, (torch.Tensor, np.ndarray))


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


def _bound(holder: Any, key: Any) -> Any:
    try:
        return holder.cell_contents if isinstance(holder, CellType) else holder[key]
    except (ValueError, LookupError):
        return _UNBOUND


def _bind(holder: Any, key: Any, value: Any) -> None:
    if isinstance(holder, CellType):
        if value is not _UNBOUND:
            holder.cell_contents = value
        elif _bound(holder, key) is not _UNBOUND:
            del holder.cell_contents
    elif isinstance(holder, list):
        if key < len(holder):
            holder[key] = value
    elif value is _UNBOUND:
        holder.pop(key, None)
    else:
        holder[key] = value


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    return np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
