"""Solves and products with a sparse triangular factor, batched over draws.

Vectors are float64 arrays of shape ``(..., dim)`` in the model's own coordinates; the kernels
apply the pattern's order as they go. Each costs one pass over the entries for each vector.
"""

from collections.abc import Callable

import numpy as np

from .jit import bare_kernel
from .pattern import Pattern
from .threads import in_threads


def solve(
    pattern: Pattern, values: np.ndarray, x: np.ndarray, transpose: bool = False
) -> np.ndarray:
    """``T^-1 x``, or ``T^-T x``."""
    return _apply(backward_solve if transpose else forward_solve, pattern, values, x)


def multiply(
    pattern: Pattern, values: np.ndarray, x: np.ndarray, transpose: bool = False
) -> np.ndarray:
    """``T x``, or ``T' x``."""
    return _apply(backward_multiply if transpose else forward_multiply, pattern, values, x)


def outer(pattern: Pattern, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The entries of ``left right'`` that lie in the pattern, summed over the batch."""
    if left.shape != right.shape or left.shape[-1:] != (pattern.dim,):
        raise ValueError(f"Expected vectors of size {pattern.dim}: {left.shape}, {right.shape}.")
    a, b = (np.ascontiguousarray(x.reshape(-1, pattern.dim), np.float64) for x in (left, right))
    out = np.zeros(pattern.nnz)

    def run(start: int, stop: int) -> None:
        add_outer(pattern.starts[start : stop + 1], pattern.row_coordinates, a, b, out)

    in_threads(run, pattern.dim, len(a) * pattern.nnz)
    return out


def _apply(in_place: Callable, pattern: Pattern, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    if x.shape[-1:] != (pattern.dim,) or values.shape != (pattern.nnz,):
        raise ValueError(
            f"Expected vectors of size {pattern.dim} and {pattern.nnz} factor entries, "
            f"but got shapes {x.shape} and {values.shape}."
        )
    values = np.ascontiguousarray(values, np.float64)
    out = np.array(x, np.float64, order="C")
    batch = out.reshape(-1, pattern.dim)

    def run(start: int, stop: int) -> None:
        in_place(pattern.starts, pattern.row_coordinates, values, batch[start:stop])

    in_threads(run, len(batch), len(batch) * pattern.nnz)
    return out


# The solves take four vectors at a time, which shares the index loads and hides the latency of
# each column's dependence on the last. Unsigned indices spare Numba's test for negative ones.


@bare_kernel
def forward_solve(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    starts, rows, one = starts.view(np.uint64), rows.view(np.uint64), np.uint64(1)
    whole = len(x) // 4 * 4
    for k in range(0, whole, 4):
        a, b, c, d = x[k], x[k + 1], x[k + 2], x[k + 3]
        for j in range(len(starts) - 1):
            i, scale = rows[starts[j]], 1.0 / values[starts[j]]
            ya, yb, yc, yd = a[i] * scale, b[i] * scale, c[i] * scale, d[i] * scale
            a[i], b[i], c[i], d[i] = ya, yb, yc, yd
            for p in range(starts[j] + one, starts[j + 1]):
                i, value = rows[p], values[p]
                a[i] -= value * ya
                b[i] -= value * yb
                c[i] -= value * yc
                d[i] -= value * yd
    for k in range(whole, len(x)):
        a = x[k]
        for j in range(len(starts) - 1):
            ya = a[rows[starts[j]]] * (1.0 / values[starts[j]])
            a[rows[starts[j]]] = ya
            for p in range(starts[j] + one, starts[j + 1]):
                a[rows[p]] -= values[p] * ya


@bare_kernel
def backward_solve(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    starts, rows, one = starts.view(np.uint64), rows.view(np.uint64), np.uint64(1)
    whole = len(x) // 4 * 4
    for k in range(0, whole, 4):
        a, b, c, d = x[k], x[k + 1], x[k + 2], x[k + 3]
        for j in range(len(starts) - 2, -1, -1):
            own, scale = rows[starts[j]], 1.0 / values[starts[j]]
            ya, yb, yc, yd = a[own], b[own], c[own], d[own]
            for p in range(starts[j] + one, starts[j + 1]):
                i, value = rows[p], values[p]
                ya -= value * a[i]
                yb -= value * b[i]
                yc -= value * c[i]
                yd -= value * d[i]
            a[own], b[own], c[own], d[own] = ya * scale, yb * scale, yc * scale, yd * scale
    for k in range(whole, len(x)):
        a = x[k]
        for j in range(len(starts) - 2, -1, -1):
            ya = a[rows[starts[j]]]
            for p in range(starts[j] + one, starts[j + 1]):
                ya -= values[p] * a[rows[p]]
            a[rows[starts[j]]] = ya * (1.0 / values[starts[j]])


@bare_kernel
def forward_multiply(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray
) -> None:
    starts, rows, one = starts.view(np.uint64), rows.view(np.uint64), np.uint64(1)
    for a in x:
        for j in range(len(starts) - 2, -1, -1):
            own = a[rows[starts[j]]]
            a[rows[starts[j]]] = values[starts[j]] * own
            for p in range(starts[j] + one, starts[j + 1]):
                a[rows[p]] += values[p] * own


@bare_kernel
def backward_multiply(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray
) -> None:
    starts, rows = starts.view(np.uint64), rows.view(np.uint64)
    for a in x:
        for j in range(len(starts) - 1):
            total = 0.0
            for p in range(starts[j], starts[j + 1]):
                total += values[p] * a[rows[p]]
            a[rows[starts[j]]] = total


@bare_kernel
def add_outer(
    starts: np.ndarray, rows: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    starts, rows = starts.view(np.uint64), rows.view(np.uint64)
    for k in range(len(left)):
        a, b = left[k], right[k]
        for j in range(len(starts) - 1):
            own = b[rows[starts[j]]]
            for p in range(starts[j], starts[j + 1]):
                out[p] += a[rows[p]] * own
