"""The single numbers and flags that a model can read, and whether one has been turned."""

from collections import Counter
from itertools import islice
from numbers import Real
from typing import Any

import torch

from ..running import Call
from .reachable import Reachable, is_ordinary

_MOST_DIALS = 500  # more are data, and reading them all would slow every step
_MOST_TURNS = 3  # a dial that is turned more often is a counter, and is no longer reported


class ScalarWatch:
    def __init__(self, call: Call) -> None:
        reach = Reachable(*call.parts)
        slots = (slot for slot in reach.bindings + reach.settings if _is_dial(slot.read()))
        self._slots, self._turns = list(slots)[:_MOST_DIALS], Counter[Any]()
        self._last = self._read(call)

    def have_changed(self, call: Call) -> bool:
        """Since this was last asked."""
        last, self._last = self._last, self._read(call)
        if last == self._last:
            return False
        turned = [key for key, value in self._last.items() if last.get(key) != value]
        self._turns.update(turned)
        return any(self._turns[key] <= _MOST_TURNS for key in turned)

    def _read(self, call: Call) -> dict[Any, Any]:
        given = (*call.args, *call.kwargs.values())
        within = (
            v for one in given if isinstance(one, dict) for v in islice(one.values(), _MOST_DIALS)
        )
        values = [*(slot.read() for slot in self._slots), *given, *within]
        return {k: _setting(value) for k, value in enumerate(values) if _is_dial(value)}


def _is_dial(value: Any) -> bool:
    if isinstance(value, torch.Tensor):
        return is_ordinary(value) and value.numel() == 1 and not value.requires_grad
    return isinstance(value, Real | str | None)


def _setting(value: Any) -> Any:
    return value.item() if isinstance(value, torch.Tensor) else value
