"""The single numbers and flags that a model can read, and whether one has changed."""

from collections import Counter
from itertools import islice
from numbers import Real
from typing import Any

import torch

from ..running import Call
from .reachable import Reachable, is_ordinary

_MOST_SCALARS = 500  # more are data, and reading them all would slow every step
_MOST_CHANGES = 3  # a scalar that changes more often is a counter, and is no longer reported


class ScalarWatch:
    """Notices, between two steps, that the user has changed a number such as a temperature."""

    def __init__(self, call: Call) -> None:
        reach = Reachable(*call.parts)
        slots = (slot for slot in reach.bindings + reach.settings if _is_scalar(slot.read()))
        self._slots, self._changes = list(slots)[:_MOST_SCALARS], Counter[Any]()
        self._last = self._read(call)

    def have_changed(self, call: Call) -> bool:
        """Since this was last asked."""
        last, self._last = self._last, self._read(call)
        if last == self._last:
            return False
        changed = [key for key, value in self._last.items() if last.get(key) != value]
        self._changes.update(changed)
        return any(self._changes[key] <= _MOST_CHANGES for key in changed)

    def _read(self, call: Call) -> dict[Any, Any]:
        given = (*call.args, *call.kwargs.values())
        within = (
            v for one in given if isinstance(one, dict) for v in islice(one.values(), _MOST_SCALARS)
        )
        values = [*(slot.read() for slot in self._slots), *given, *within]
        return {k: _setting(value) for k, value in enumerate(values) if _is_scalar(value)}


def _is_scalar(value: Any) -> bool:
    if isinstance(value, torch.Tensor):
        return is_ordinary(value) and value.numel() == 1 and not value.requires_grad
    return isinstance(value, Real | str | None)


def _setting(value: Any) -> Any:
    return value.item() if isinstance(value, torch.Tensor) else value
