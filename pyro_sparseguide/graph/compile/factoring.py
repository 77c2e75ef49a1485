"""Move what all the terms of a long sum have in common outside it.

``(drift + scale * z).cumsum()`` becomes ``drift * t + scale * z.cumsum()``. What is left inside is
linear in the latents, so its partial sums can stand in for them with no change of geometry.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..tape import Tape, spread, varies

#: The fewest terms of a sum, or steps of a recursion, for which other coordinates are sought.
#: A shorter block costs little more dense than sparse.
LONG = 32
_DEEPEST = 6  # operations between a latent and its term; each more could double the search


class _Part(NamedTuple):
    """The product of all three."""

    #: Columns: each is the same along a row.
    factors: tuple
    #: Latents or their partial sums; ``None`` for ones.
    terms: Any
    weights: Any


def factored(t: Tape, x: np.ndarray, add_up: Callable[[Any], Any]) -> Any:
    """``add_up(x)`` with the common parts outside; ``None`` unless ``x`` is affine in latents.

    :param x: with the terms of one sum in each row.
    :param add_up: a linear function along rows, of elements or of constants.
    """
    if x.size > len(t.input) or _parts(t, x[:1, -2:], _DEEPEST) is None:
        return None
    if (parts := _parts(t, x, _DEEPEST)) is None:
        return None
    total: Any = 0.0
    for factors, terms, weights in parts:
        if terms is not None and np.ptp(weights) == 0:
            factors, weights = (*factors, float(np.ravel(weights)[0])), 1.0
        inside = spread(weights if terms is None else t.mul(terms, weights), x.shape)
        total = t.add(total, reduce(t.mul, factors, add_up(inside)))
    return total


def _parts(t: Tape, x: Any, depth: int) -> list[_Part] | None:
    if not varies(x):
        return [_Part((), None, x)] if np.any(x) else []
    if (x == x[:, :1]).all():
        return [_Part((x[:, :1],), None, 1.0)]
    if t.is_made_by(x, "input") or t.is_scanned(x):
        return [_Part((), x, 1.0)]
    operands = t.operands_of(x, "fma", 3) if depth else None
    if operands is None:
        return None
    a, b, c = (_parts(t, operand, depth - 1) for operand in operands)
    if a is None or b is None or c is None:
        return None
    if all(any(part.terms is not None for part in side) for side in (a, b)):
        return None
    return c + [
        _Part(p.factors + q.factors, q.terms if p.terms is None else p.terms, p.weights * q.weights)
        for p in a
        for q in b
    ]
