"""What one run of a model hands on to the next: buffers, generators, and perhaps counters.

Pyro runs a model once in a step. Here it is run many times, or replayed, so this state is wound
back, and only the runs that are meant to count may advance it.
"""

import random
from collections.abc import Callable, Iterator
from copy import copy as fork
from functools import partial
from io import IOBase
from itertools import tee
from typing import Any

import numpy as np
import torch

from ...progress import undoing
from ...upstream.of_torch import own_buffers
from .reachable import Reachable, Slot, is_ordinary

MOST_COPIED = 2**14  # elements; a larger tensor is taken for data, and not copied at every run
_SETTLED = 1e-5  # of a buffer's size, in one run: a running mean is then within 0.1% of its limit
_TEE: Any = type(tee(())[0])


class MutableState:
    """The places in which a run of the model may leave something for the next."""

    def __init__(self, *roots: Any) -> None:
        self._reach = reach = Reachable(*roots)
        self._slots = [slot for slot in reach.bindings if _may_be_updated(slot.read())]
        named = (slot for slot in reach.bindings if not isinstance(slot.holder, list))
        self._others = [*named, *reach.settings]
        self._buffers = {id(own_buffers(module)) for module in reach.modules}
        #: Whether numbers, lists and iterators are wound back too. A list may be the user's log.
        self.thorough = False

    def checkpoint(self) -> "Checkpoint":
        reach = self._reach
        slots = self._slots + self._others * self.thorough
        for slot in reach.settings if self.thorough else ():
            if isinstance(items := slot.read(), Iterator) and not isinstance(items, IOBase):
                slot.bind(tee(items, 1)[0])  # the same items, but it can be copied
        return Checkpoint(slots, reach.lists * self.thorough, reach.generators)

    def narrow(self, updated: list[Slot]) -> None:
        """From now on, save only these tensors and the buffers of modules."""
        chosen = set(map(id, updated))
        self._slots = [s for s in self._slots if id(s) in chosen or id(s.holder) in self._buffers]


class Checkpoint:
    """The state at one moment."""

    def __init__(self, slots: list[Slot], lists: list[list], generators: list[Any]) -> None:
        values = [(slot, slot.read()) for slot in slots]
        self._kept = [(s, v, v.detach().clone() if _may_be_updated(v) else None) for s, v in values]
        self._cursors = [(slot, fork(v)) for slot, v in values if type(v) is _TEE]
        self._lists = [(items, list(items)) for items in lists]
        self._generators = [_rewinder(one) for one in (random, np.random, *generators)]

    def again(self) -> "Checkpoint":
        """The state of the same tensors now."""
        return Checkpoint([slot for slot, _, _ in self._kept], [], [])

    def rewind(self) -> None:
        self.rewind_buffers()
        for slot, cursor in self._cursors:
            slot.bind(fork(cursor))
        for rewind in self._generators:
            rewind()

    def rewind_buffers(self) -> None:
        for items, saved in self._lists:
            items[:] = saved
        for slot, value, copy in self._kept:
            slot.bind(value)
            if copy is not None and value.shape == copy.shape and not _is_close(value, copy, 0.0):
                value.data.copy_(copy)

    def updated(self) -> list[Slot]:
        """The tensors that now hold other values."""
        tensors = ((slot, copy) for slot, _, copy in self._kept if copy is not None)
        return [slot for slot, copy in tensors if not _is_close(slot.read(), copy, 0.0)]

    def has_settled(self) -> bool:
        """Whether the real numbers have all but stayed. A count of runs never does."""
        return all(
            copy is None or not copy.is_floating_point() or _is_close(slot.read(), copy, _SETTLED)
            for slot, _, copy in self._kept
        )


def buffers_kept(*roots: Any) -> undoing:
    """A block whose runs of a model leave no mark on the tensors that it can reach."""
    return undoing(MutableState(*roots).checkpoint().rewind_buffers)


def _may_be_updated(value: Any) -> bool:
    if not is_ordinary(value) or value.requires_grad and value.is_leaf:
        return False
    return value.device.type == "cpu" and value.numel() <= MOST_COPIED


def _is_close(now: Any, before: torch.Tensor, share: float) -> bool:
    if not is_ordinary(now) or (now.shape, now.dtype) != (before.shape, before.dtype):
        return False
    try:
        if torch.equal(now, before):
            return True
    except RuntimeError:  # it has escaped from vmap
        return False
    allowed = share * before.nan_to_num(0, 0, 0).abs().max().item() if share else 0.0
    return torch.allclose(now, before, 0.0, allowed, equal_nan=True)


def _rewinder(generator: Any) -> Callable[[], None]:
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if hasattr(generator, "getstate"):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())
