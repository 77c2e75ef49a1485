"""Numeric Cholesky on a fixed pattern, with dense trailing blocks handed to BLAS."""

import numpy as np
import torch

from .jit import kernel
from .pattern import Pattern


def cholesky(
    pattern: Pattern, matrix: np.ndarray, spared: int = 0
) -> tuple[np.ndarray, np.ndarray] | None:
    """Factor all but the last ``spared`` columns of a symmetric matrix.

    :param matrix: its lower triangle, as entries of the pattern.
    :return: the factor's entries, and the dense Schur complement of the spared columns, whose
        own entries are left for the caller. ``None`` if the factored part is not positive definite.
    """
    tail, values = max(pattern.dense_tail, pattern.hubs, spared), matrix.copy()
    entries, rows, columns = pattern.tail_entries(tail)
    block = np.zeros((tail, tail))  # held transposed, so that a column is contiguous
    block[columns, rows] = values[entries]
    if not _eliminate(pattern.starts, pattern.rows, values, block, *_hubs(pattern)):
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


def gram(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """The lower triangle of ``T T'``, as entries of the pattern."""
    size = max(pattern.dense_tail, pattern.hubs)
    entries, rows, columns = pattern.tail_entries(size)
    tail = dense_block(pattern, values, size)
    block, out = (tail @ tail.T).numpy(), np.zeros(pattern.nnz)
    _add_columns(pattern.starts, pattern.rows, values, out, block, *_hubs(pattern))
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


@kernel
def _add_column(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    j: int,
    sign: float,
    out: np.ndarray,
    block: np.ndarray,
    hubs: int,
) -> None:
    """Add the outer product of column ``j``, below its diagonal, to the later columns."""
    first, end = len(starts) - 1 - len(block), starts[j + 1]
    for p in range(starts[j] + 1, end - hubs):
        k, weight = rows[p], sign * values[p]
        if k >= first:
            for r in range(p, end):
                block[k - first, rows[r] - first] += weight * values[r]
        else:
            q = starts[k]
            for r in range(p, end):
                while rows[q] != rows[r]:
                    q += 1
                out[q] += weight * values[r]


@kernel
def _eliminate(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    block: np.ndarray,
    hubs: int,
    held: np.ndarray,
) -> bool:
    for j in range(len(starts) - 1 - len(block)):
        if not values[starts[j]] > 0:
            return False
        root = np.sqrt(values[starts[j]])
        values[starts[j]] = root
        for p in range(starts[j] + 1, starts[j + 1]):
            values[p] /= root
        _add_column(starts, rows, values, j, -1.0, values, block, hubs * held[j])
    return True


@kernel
def _add_columns(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    block: np.ndarray,
    hubs: int,
    held: np.ndarray,
) -> None:
    for j in range(len(starts) - 1 - len(block)):
        for p in range(starts[j], starts[j + 1]):
            out[p] += values[p] * values[starts[j]]
        _add_column(starts, rows, values, j, 1.0, out, block, hubs * held[j])
