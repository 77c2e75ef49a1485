"""Reproducible runs that leave the global random state alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from .errors import check_count


def resolve_seed(seed: int | None) -> int:
    """Without a seed, take one from torch's generator, so that ``pyro.set_rng_seed`` works."""
    if seed is None:
        return int(torch.randint(2**62, ()))
    check_count("seed", seed, least=0)
    return int(seed)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's CPU generator, for the model's own use, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        yield
