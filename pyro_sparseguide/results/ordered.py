"""A result's draws in the order in which the chains made them.

Shuffled, they would pass for independent. In order, with any repeats side by side, their
autocorrelation shows how much they are worth.
"""

from dataclasses import dataclass, field

import numpy as np

from ..sampling.weighted import WeightedDraws
from .record import FitRecord


@dataclass(frozen=True, eq=False)
class _InTurn(WeightedDraws):
    """Hands out these rows, however many are asked for at a time."""

    waiting: list[int] = field(default_factory=list)

    def choose_rows(self, count: int, rng: np.random.Generator) -> np.ndarray:
        rows = np.array(self.waiting[:count], int)
        del self.waiting[:count]
        return rows


def ordered_draws(record: FitRecord, count: int, rng: np.random.Generator) -> np.ndarray:
    """Unconstrained, and evenly spaced along the chains. A Gaussian's are independent."""
    if record.correction and (draws := record.correction.draws):
        levels = (rng.random() + np.arange(count)) / count
        rows = np.searchsorted(np.cumsum(draws.weights)[:-1], levels)
        parts = draws.coordinates, draws.origin, draws.offsets, draws.weights, draws.remainder
        in_turn = _InTurn(*parts, rows.tolist())
        record = record._replace(correction=record.correction._replace(draws=in_turn))
    return record.law().sample(count, rng, np.arange(record.bound.layout.dim))
