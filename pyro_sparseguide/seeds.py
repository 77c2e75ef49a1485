"""Reproducible runs that take turns at the global state, and leave it as it was."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from .errors import check_count

_turn = [threading.RLock()]
if hasattr(os, "register_at_fork"):  # a child must not wait for a thread that it did not inherit
    os.register_at_fork(after_in_child=lambda: _turn.__setitem__(0, threading.RLock()))


def exclusive() -> threading.RLock:
    """Pyro's handlers, store and flags and torch's generator serve one thread at a time."""
    return _turn[0]


def resolve_seed(seed: int | None) -> int:
    """Without a seed, take one from torch's generator, so that ``pyro.set_rng_seed`` works."""
    if seed is None:
        with exclusive():
            return int(torch.randint(2**62, ()))
    check_count("seed", seed, least=0)
    return int(seed)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's CPU generator, for the model's own use, and put it back afterwards."""
    with exclusive(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        yield
