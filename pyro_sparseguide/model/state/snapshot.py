"""What a model could reach when it was fitted, kept so that later changes alter no answer.

For the length of a run on the fitted data, each thing is given back what it held. A run on other
arguments gets back only the state of the modules.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from ...graph.record.nodes import substitute, unbroadcast
from ...progress import Undo, undoing
from ...seeds import exclusive
from ...upstream.of_pyro import private_store, stored_entries
from ...upstream.of_torch import own_buffers, own_parameters
from .checkpoints import MOST_COPIED, buffers_kept
from .parameters import holding
from .reachable import Reachable

_MOST_BYTES = 2**28  # a larger array is not copied; a change to it is still noticed, as an error


class Snapshot:
    """Copies of the tensors, arrays and settings that can be reached from the roots."""

    def __init__(self, *roots: Any) -> None:
        #: The parameter store's entries.
        self.store, reach = stored_entries(), Reachable(*roots)
        cores = ((tensor, unbroadcast(tensor.detach())) for tensor in reach.tensors)
        self._tensors = [(t, t.shape, c.clone()) for t, c in cores if c.nbytes <= _MOST_BYTES]
        self._arrays = [(a, a.copy()) for a in reach.arrays if a.nbytes <= _MOST_BYTES]
        self._bindings = [(slot, slot.read()) for slot in reach.bindings]
        self._settings = [(slot, slot.read()) for slot in reach.settings]
        self._lists = [(items, list(items)) for items in reach.lists]
        tables = (get(module) for module in reach.modules for get in (own_parameters, own_buffers))
        self._of_modules = {id(tensor) for table in tables for tensor in table.values()}
        #: Whether numbers, flags and the like are given back too. They are left alone unless the
        #: density depends on them, as one may be the user's switch for a forecast.
        self.thorough = False

    def holds(self, weight: torch.Tensor) -> bool:
        """Whether this tensor was a module's already, and so is given back its value."""
        return id(weight) in self._of_modules

    @contextmanager
    def restored(self) -> Iterator[None]:
        undos: list[Undo] = []
        with (
            exclusive(),
            private_store(self.store),
            holding(_lent(self._tensors)),
            undoing(lambda: [undo() for undo in reversed(undos)]),
        ):
            for array, saved in self._arrays:
                if array.shape == saved.shape and not _is_same(array, saved):
                    undos.append(partial(np.copyto, array, array.copy()))
                    np.copyto(array, saved)
            for items, saved_items in self._lists if self.thorough else ():
                undos.append(partial(items.__setitem__, slice(None), list(items)))
                items[:] = saved_items
            for slot, value in self._bindings + self._settings * self.thorough:
                undos.append(partial(slot.bind, slot.read()))
                slot.bind(value)
            yield

    @contextmanager
    def modules_restored(self, model: Any, given: Any) -> Iterator[None]:
        """Only weights and buffers, and none that was ``given``. Runs leave no mark on either."""
        wanted = self._of_modules - set(map(id, Reachable(given).tensors))
        lent = _lent([entry for entry in self._tensors if id(entry[0]) in wanted])
        with exclusive(), private_store(self.store), holding(lent):
            with buffers_kept(model, given):
                yield


def _lent(kept: list) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """What a run may update is lent as a copy."""
    return [
        (tensor, (core.clone() if core.numel() <= MOST_COPIED else core).expand(shape))
        for tensor, shape, core in kept
    ]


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


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    return np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
