"""Numeric Cholesky on a fixed pattern, modified so that it never fails."""

from collections.abc import Callable

import numpy as np
import torch

from .jit import kernel
from .pattern import Pattern


def cholesky(
    pattern: Pattern,
    matrix: np.ndarray,
    floor: np.ndarray,
    tail: int | None = None,
    combine: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Factor ``A + E``, where ``E`` is diagonal and zero unless ``A`` is nearly indefinite.

    :param matrix: the lower triangle of ``A``, as entries of the pattern.
    :param floor: for each coordinate, the least pivot (squared diagonal) to accept. A negative
        pivot is first replaced by its magnitude.
    :param tail: how many trailing columns to treat as a dense block.
    :param combine: applied to that block's Schur complement before it is factored.
    :return: the factor's entries, and the diagonal of ``E`` by coordinate.
    """
    tail = pattern.dense_tail if tail is None else tail
    values, floor, added = matrix.copy(), floor[pattern.order], np.zeros(pattern.dim)
    first = pattern.dim - tail
    entries, rows, columns = pattern.tail_entries(tail)
    block = np.zeros((tail, tail))  # held transposed, so that a column is contiguous
    block[columns, rows] = values[entries]
    _eliminate(pattern.starts, pattern.rows, values, floor, added, block)
    if tail:
        block = combine(block) if combine else block
        _factor_block(torch.from_numpy(block), floor[first:], added[first:])
        values[entries] = block[columns, rows]
    return values, added[pattern.position]


def gram(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """The lower triangle of ``T T'``, as entries of the pattern."""
    entries, rows, columns = pattern.tail_entries(pattern.dense_tail)
    tail = dense_block(pattern, values, pattern.dense_tail)
    block, out = (tail @ tail.T).numpy(), np.zeros(pattern.nnz)
    _add_columns(pattern.starts, pattern.rows, values, out, block)
    out[entries] = block[columns, rows]
    return out


def dense_block(pattern: Pattern, values: np.ndarray, size: int) -> torch.Tensor:
    """The last ``size`` rows and columns, as a dense lower triangle."""
    entries, rows, columns = pattern.tail_entries(size)
    block = np.zeros((size, size))
    block[rows, columns] = values[entries]
    return torch.from_numpy(block)


def _factor_block(upper: torch.Tensor, floor: np.ndarray, added: np.ndarray) -> None:
    """Factor in place, by LAPACK where no pivot needs raising and by halves where one does."""
    factor, info = torch.linalg.cholesky_ex(upper.T)
    if info == 0 and (factor.diagonal().numpy() ** 2 >= floor).all():
        upper.copy_(factor.T)
    elif len(upper) == 1:
        pivot = max(abs(upper.item()), floor[0])
        added[0] = pivot - upper.item()
        upper.fill_(pivot**0.5)
    else:
        half = len(upper) // 2
        head, side, rest = upper[:half, :half], upper[:half, half:], upper[half:, half:]
        _factor_block(head, floor[:half], added[:half])
        side.copy_(torch.linalg.solve_triangular(head.T, side, upper=False))
        rest -= side.T @ side
        _factor_block(rest, floor[half:], added[half:])


@kernel
def _add_column(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    j: int,
    sign: float,
    out: np.ndarray,
    block: np.ndarray,
) -> None:
    """Add the outer product of column ``j``, below its diagonal, to the later columns."""
    first, end = len(starts) - 1 - len(block), starts[j + 1]
    for p in range(starts[j] + 1, end):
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
    floor: np.ndarray,
    added: np.ndarray,
    block: np.ndarray,
) -> None:
    for j in range(len(starts) - 1 - len(block)):
        pivot = max(abs(values[starts[j]]), floor[j])
        added[j] = pivot - values[starts[j]]
        root = np.sqrt(pivot)
        values[starts[j]] = root
        for p in range(starts[j] + 1, starts[j + 1]):
            values[p] /= root
        _add_column(starts, rows, values, j, -1.0, values, block)


@kernel
def _add_columns(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, out: np.ndarray, block: np.ndarray
) -> None:
    for j in range(len(starts) - 1 - len(block)):
        for p in range(starts[j], starts[j + 1]):
            out[p] += values[p] * values[starts[j]]
        _add_column(starts, rows, values, j, 1.0, out, block)
