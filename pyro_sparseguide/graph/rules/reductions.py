"""Torch's sums, extremes and scans along dimensions, in terms of the tape's operations.

A rule takes the tape, a value and the operation's other arguments. It keeps reduced dimensions.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..compile.factoring import LONG, factored
from ..tape import Tape, spread, varies
from .pointwise import SMOOTH, finite, maximum, minimum, truth

_LONGEST_EXACT_SCAN = 16  # a longer scan is given the pattern of its total, not of each prefix
_MOST_HEAD = 2  # first terms that may differ in kind from the rest, as a series' start does


def dimensions(x: Any, dim: Any) -> list[int]:
    dims = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    return sorted(d % x.ndim for d in dims) if x.ndim else []


def _fold(combine: Callable, t: Tape, x: Any, dim: Any = None, *_: Any, **__: Any) -> Any:
    """Combine halves until one element is left."""
    dims = dimensions(x, dim)
    shape = [1 if d in dims else size for d, size in enumerate(x.shape)]
    rest = np.moveaxis(x, dims, range(len(dims))).reshape(-1, *shape)
    while len(rest) > 1:
        half, odd = divmod(len(rest), 2)
        merged = combine(t, rest[:half], rest[half : 2 * half])
        rest = np.concatenate([t.elements(merged), rest[-1:]]) if odd else merged
    return rest[0]


def _sum(t: Tape, x: Any, dim: Any = None, *_: Any, **__: Any) -> Any:
    dims = dimensions(x, dim)
    if varies(x) and x.size <= len(t.input) and (count := prod(x.shape[d] for d in dims)) >= LONG:
        shape = [1 if d in dims else size for d, size in enumerate(x.shape)]
        rows = np.moveaxis(x, dims, range(-len(dims), 0)).reshape(-1, count)
        if x.size and (found := factored(t, rows, lambda terms: t.sum(terms, [1]))) is not None:
            return spread(found, (len(rows), 1)).reshape(shape)
    return t.sum(x, dims) if x.size != 1 else x


def _mean(t: Tape, x: Any, dim: Any = None, *_: Any, **__: Any) -> Any:
    total = _sum(t, x, dim)
    return t.mul(total, total.size / x.size)


def _variance(t: Tape, x: Any, dim: Any = None, *, correction: Any = 1, **_: Any) -> Any:
    error = t.sub(x, _mean(t, x, dim))
    total = _sum(t, t.mul(error, error), dim)
    return t.div(total, float(x.size / total.size - (1 if correction is None else correction)))


def _norm(t: Tape, x: Any, order: float = 2, dim: Any = None, *_: Any, **__: Any) -> Any:
    if order == 1:
        return _sum(t, t.apply("abs", x), dim)
    if order != 2:
        raise NotImplementedError
    square = _sum(t, t.mul(x, x), dim)
    zero = t.apply("equal", square, 0.0)  # where torch takes the derivative to be zero
    return t.select(zero, 0.0, t.apply("sqrt", t.select(zero, 1.0, square)))


def _shifted(t: Tape, x: Any, dim: Any) -> tuple[Any, Any, Any]:
    """A safe shift, the exponentials of ``x`` less that, and their sum."""
    shift = finite(t, _fold(lambda t, a, b: t.apply("ceiling", a, b), t, x, dim))
    terms = t.apply("exp", t.sub(x, shift))
    return shift, terms, _sum(t, terms, dim)


def _log_sum_exp(t: Tape, x: Any, dim: Any, *_: Any, **__: Any) -> Any:
    shift, _terms, total = _shifted(t, x, dim)
    return t.add(t.apply("log", total), shift)


def _softmax(t: Tape, x: Any, dim: int, *_: Any) -> Any:
    return t.div(*_shifted(t, x, dim)[1:])


def _log_softmax(t: Tape, x: Any, dim: int, *_: Any) -> Any:
    shift, _terms, total = _shifted(t, x, dim)
    return t.sub(t.sub(x, shift), t.apply("log", total))


def _extreme(pick: Callable, t: Tape, x: Any, *args: Any, **kwargs: Any) -> Any:
    """With a dimension, torch also gives the places of the extremes."""
    best = _fold(pick, t, x, *args, **kwargs)
    return (best, None) if args or kwargs else best


def _scan(combine: Callable, t: Tape, x: Any, dim: int, **_: Any) -> Any:
    """All prefixes, by Ladner and Fischer's scheme: linear work and logarithmic depth."""

    def prefixes(items: Any) -> Any:
        if len(items) < 2:
            return items
        result = np.array(items)
        result[1::2] = prefixes(combine(t, items[:-1:2], items[1::2]))
        result[2::2] = combine(t, result[1:-1:2], items[2::2])
        return result

    if not x.ndim:
        return x
    result = np.moveaxis(prefixes(np.moveaxis(x, dim, 0)), 0, dim)
    if x.shape[dim] <= _LONGEST_EXACT_SCAN:
        return result
    total = t.sum(x, [dim % x.ndim])
    return t.disguise(
        result, spread(total if combine is Tape.add else t.mul(total, total), x.shape)
    )


def _cumsum(t: Tape, x: Any, dim: int, **_: Any) -> Any:
    if not x.ndim or x.shape[dim] < LONG:
        return _scan(Tape.add, t, x, dim)
    moved = np.moveaxis(x, dim, -1)
    rows = moved.reshape(-1, x.shape[dim])
    for head in range(_MOST_HEAD + 1):
        if (found := factored(t, rows[:, head:], partial(running_sums, t))) is not None:
            found = spread(t.elements(found), rows[:, head:].shape)
            if head:
                first = _scan(Tape.add, t, rows[:, :head], 1)
                found = np.hstack([first, t.add(found, first[:, -1:])])
            break
    else:
        found = running_sums(t, rows)
    return np.moveaxis(found.reshape(moved.shape), -1, dim)


def running_sums(t: Tape, rows: Any) -> Any:
    """Along each row. The tape notes the terms, from which other coordinates may be found."""
    if not varies(rows):
        return np.cumsum(rows, 1)
    found = _scan(Tape.add, t, rows, 1)
    t.scans[found.item(0)] = np.array(rows)
    return found


def _all(t: Tape, x: Any, dim: Any = None, *_: Any, **__: Any) -> Any:
    return t.apply("equal", _sum(t, t.apply("equal", x, 0.0), dim), 0.0)


SMOOTH_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "prod": partial(_fold, Tape.mul),
    "var": _variance,
    "std": lambda t, *args, **kwargs: t.apply("sqrt", _variance(t, *args, **kwargs)),
    "logsumexp": _log_sum_exp,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "cumsum": _cumsum,
    "cumprod": partial(_scan, Tape.mul),
    "logcumsumexp": partial(_scan, SMOOTH["logaddexp"]),
}

ROUGH_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "amax": partial(_fold, maximum),
    "amin": partial(_fold, minimum),
    "max": partial(_extreme, maximum),
    "min": partial(_extreme, minimum),
    "linalg_vector_norm": _norm,
    "all": _all,
    "_is_all_true": _all,
    "any": lambda t, x, *args, **kwargs: truth(t, _sum(t, truth(t, x), *args, **kwargs)),
}
