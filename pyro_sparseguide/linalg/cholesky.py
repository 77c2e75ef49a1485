"""Numeric Cholesky on a fixed pattern, with dense trailing blocks handed to BLAS."""

import math

import numpy as np
import torch

from .jit import bare_kernel
from .pattern import Pattern


def cholesky(
    pattern: Pattern, matrix: np.ndarray, spared: int = 0, overwrite: bool = False
) -> tuple[np.ndarray, np.ndarray] | None:
    """Factor all but the last ``spared`` columns of a symmetric matrix.

    :param matrix: its lower triangle, as entries of the pattern.
    :return: the factor's entries, and the dense Schur complement of the spared columns, whose
        own entries are left for the caller. ``None`` if the factored part is not positive definite.
    """
    tail = max(pattern.dense_tail, pattern.hubs, spared)
    values = matrix if overwrite else matrix.copy()
    entries, rows, columns = pattern.tail_entries(tail)
    block = np.zeros((tail, tail))  # held transposed, so that a column is contiguous
    block[columns, rows] = values[entries]
    if not _add_columns(pattern.starts, pattern.rows, values, values, block, *_hubs(pattern), True):
        return None
    _add_hubs(pattern, values, -1.0, block)
    count, upper = tail - spared, torch.from_numpy(block)
    if count:
        head, info = torch.linalg.cholesky_ex(upper[:count, :count].T)
        if info:
            return None
        side = torch.linalg.solve_triangular(head, upper[:count, count:], upper=False)
        upper[:count, :count], upper[:count, count:] = head.T, side
        upper[count:, count:] -= side.T @ side
        values[entries] = block[columns, rows]
    schur = np.triu(block[count:, count:])
    return values, schur + np.triu(schur, 1).T


def gram(
    pattern: Pattern,
    values: np.ndarray,
    last: int = 0,
    share: float = 1.0,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """The lower triangle of ``T T'``, as entries of the pattern.

    :param share: the weight of what the ``last`` columns add.
    """
    size = max(pattern.dense_tail, pattern.hubs, last)
    entries, rows, columns = pattern.tail_entries(size)
    tail = dense_block(pattern, values, size)
    if share != 1:
        tail[:, size - last :] *= share**0.5
    block, out = (tail @ tail.T).numpy(), np.empty(pattern.nnz) if out is None else out
    out[:] = 0
    _add_columns(pattern.starts, pattern.rows, values, out, block, *_hubs(pattern), False)
    _add_hubs(pattern, values, 1.0, block)
    out[entries] = block[columns, rows]
    return out


def dense_block(pattern: Pattern, values: np.ndarray, size: int) -> torch.Tensor:
    """The last ``size`` rows and columns, as a dense lower triangle."""
    entries, rows, columns = pattern.tail_entries(size)
    block = np.zeros((size, size))
    block[rows, columns] = values[entries]
    return torch.from_numpy(block)


def _hubs(pattern: Pattern) -> tuple[int, np.ndarray]:
    return pattern.hubs, pattern.holds_hubs


def _add_hubs(pattern: Pattern, values: np.ndarray, sign: float, block: np.ndarray) -> None:
    """Add what the kernels leave out: the products of the hubs' rows with each other."""
    for entries in pattern.hub_entries(pattern.dim - len(block)):
        panel = torch.from_numpy(values[entries])
        block[-pattern.hubs :, -pattern.hubs :] += sign * (panel.T @ panel).numpy()


@bare_kernel
def _add_columns(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    block: np.ndarray,
    hubs: int,
    held: np.ndarray,
    factor: bool,
) -> bool:
    """Add each column's outer product to ``out``, whose last columns are held in ``block``.

    :param factor: scale each column by its pivot first, and subtract. ``out`` is then ``values``.
    """
    first, one = np.uint64(len(starts) - 1 - len(block)), np.uint64(1)
    for j in range(first):
        head, end = np.uint64(starts[j]), np.uint64(starts[j + one])
        pivot = values[head]
        if factor:
            if not pivot > 0:
                return False
            root = math.sqrt(pivot)
            for p in range(head + one, end):
                values[p] /= root
            values[head] = root
        else:
            for p in range(head, end):
                out[p] += values[p] * pivot
        for p in range(head + one, end - np.uint64(hubs * held[j])):
            k, weight = np.uint64(rows[p]), -values[p] if factor else values[p]
            if k >= first:
                for r in range(p, end):
                    block[k - first, np.uint64(rows[r]) - first] += weight * values[r]
            else:
                q = np.uint64(starts[k])
                for r in range(p, end):
                    while rows[q] != rows[r]:
                        q += one
                    out[q] += weight * values[r]
    return True
