"""Reproducible runs that take turns at the global state, and leave it as it was."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch

from .errors import check_count

_turn = [threading.RLock()]
if hasattr(os, "register_at_fork"):  # a child must not wait for a thread that it did not inherit
    os.register_at_fork(after_in_child=lambda: _turn.__setitem__(0, threading.RLock()))


def exclusive() -> threading.RLock:
    """Pyro's handlers, store and flags and torch's generator serve one thread at a time."""
    return _turn[0]


def taking_turn(work: Callable[[], Any]) -> Any:
    """Work that holds :func:`exclusive`, and gives it up even if Ctrl-C has skipped a release."""
    lock: Any = exclusive()
    outermost = not lock._is_owned()  # noqa: SLF001 - as threading.Condition asks it
    try:
        with lock:
            return work()
    finally:
        with suppress(RuntimeError):
            while outermost:
                lock.release()


def resolve_seed(seed: int | None) -> int:
    """Without a seed, take one from torch's generator, so that ``pyro.set_rng_seed`` works."""
    if seed is None:
        with exclusive():
            return int(torch.randint(2**62, ()))
    check_count("seed", seed, least=0)
    return int(seed)


class seeded:
    """Seed torch's CPU generator, for the model's own use, and put it back afterwards."""

    def __init__(self, seed: int) -> None:
        self._seed = seed % 2**63

    def __enter__(self) -> None:
        self._lock = exclusive()
        self._lock.acquire()
        self._state = torch.get_rng_state()
        torch.default_generator.manual_seed(self._seed)

    def __exit__(self, *_: object) -> None:
        torch.set_rng_state(self._state)
        self._lock.release()
