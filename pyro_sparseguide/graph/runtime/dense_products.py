"""A dense matrix times the columns of a few points.

BLAS first copies the matrix into blocks, which for eight columns takes longer than the product.
"""

import numpy as np

from ...linalg.jit import bare_kernel
from .lanes import LANES
from .simd import aligned, load, repeat, store

_MOST_COLUMNS = 2 * LANES  # more repay the copy


def dense_product(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``matrix @ x`` in float64. The matrix may be the transpose of a contiguous one."""
    by_rows, width = matrix.flags.c_contiguous, x.shape[1]
    few = width <= _MOST_COLUMNS and not width % LANES and len(x) == matrix.shape[1]
    if not (few and (by_rows or matrix.flags.f_contiguous)):
        with np.errstate(all="ignore"):
            return matrix @ x
    x, out = aligned(len(x), width, x), aligned(len(matrix), width, 0.0)
    if by_rows:
        _by_rows(matrix, x, out)
    else:
        _by_columns(matrix.T, x, out)
    return out


@bare_kernel
def _by_rows(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Four rows at a time, so that no sum waits for its own last term. The last may repeat."""
    last = len(matrix) - 1
    for i in range(0, len(matrix), 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        for lane in range(0, x.shape[1], LANES):
            a = b = c = d = repeat(0.0)
            for p in range(np.uint64(len(x))):
                own = load(x, p, lane)
                a += repeat(matrix[i, p]) * own
                b += repeat(matrix[j, p]) * own
                c += repeat(matrix[k, p]) * own
                d += repeat(matrix[m, p]) * own
            store(out, i, lane, a)
            store(out, j, lane, b)
            store(out, k, lane, c)
            store(out, m, lane, d)


@bare_kernel
def _by_columns(columns: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    whole = len(columns) // 4 * 4
    for lane in range(0, x.shape[1], LANES):
        for i in range(0, whole, 4):
            a, b = load(x, i, lane), load(x, i + 1, lane)
            c, d = load(x, i + 2, lane), load(x, i + 3, lane)
            for p in range(np.uint64(len(out))):
                total = load(out, p, lane) + repeat(columns[i, p]) * a
                total += repeat(columns[i + 1, p]) * b
                total += repeat(columns[i + 2, p]) * c
                store(out, p, lane, total + repeat(columns[i + 3, p]) * d)
        for i in range(whole, len(columns)):
            a = load(x, i, lane)
            for p in range(np.uint64(len(out))):
                store(out, p, lane, load(out, p, lane) + repeat(columns[i, p]) * a)
