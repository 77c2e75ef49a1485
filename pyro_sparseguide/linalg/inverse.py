"""The selected inverse (Takahashi's recursion), and the natural gradient that it gives."""

import numpy as np
import torch

from .cholesky import dense_block
from .jit import kernel
from .pattern import Pattern


def selected_inverse(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """The entries of ``(T T')^-1`` that lie in the pattern, at the cost of one factorisation."""
    values, out = np.ascontiguousarray(values, np.float64), np.empty(pattern.nnz)
    entries, rows, columns = pattern.tail_entries(pattern.dense_tail)
    block = dense_block(pattern, values, pattern.dense_tail)
    inverse = np.ascontiguousarray(torch.cholesky_inverse(block).numpy())
    out[entries] = inverse[rows, columns]
    _recurse(pattern.starts, pattern.rows, values, out, inverse)
    return out


def marginal_variances(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """The diagonal of ``(T T')^-1``, by coordinate."""
    return selected_inverse(pattern, values)[pattern.diagonal]


def precondition_columns(
    pattern: Pattern, values: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve each column's off-diagonal entries against the covariance of the rows they lie in.

    The Gaussian is a product of one regression for each column, so this is the inverse Fisher
    information of the regression's coefficients.

    :return: the solved entries (zero on the diagonal), and each column's squared norm.
    """
    out, full = np.zeros(pattern.nnz), pattern.full_tail
    entries, rows, columns = pattern.tail_entries(full)
    tail = dense_block(pattern, values, full)
    white = (tail.T @ dense_block(pattern, gradient, full).tril(-1)).tril(-1)
    out[entries] = (tail @ white).numpy()[rows, columns]
    covariance = selected_inverse(pattern, values)
    _solve_columns(pattern.dim - full, pattern.starts, pattern.rows, covariance, gradient, out)
    return out, np.add.reduceat(out * gradient, pattern.starts[:-1])


@kernel
def _recurse(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, out: np.ndarray, block: np.ndarray
) -> None:
    first = len(starts) - 1 - len(block)
    for j in range(first - 1, -1, -1):
        head, end = starts[j], starts[j + 1]
        out[head:end] = 0.0
        for p in range(head + 1, end):
            k = rows[p]
            q = starts[k]
            out[p] += out[q] * values[p]
            for r in range(p + 1, end):
                if k >= first:
                    covariance = block[k - first, rows[r] - first]
                else:
                    while rows[q] != rows[r]:
                        q += 1
                    covariance = out[q]
                out[p] += covariance * values[r]
                out[r] += covariance * values[p]
        explained = 0.0
        for p in range(head + 1, end):
            explained += out[p] * values[p]
            out[p] /= -values[head]
        out[head] = (1.0 + explained) / values[head] ** 2


@kernel
def _solve_columns(
    count: int,
    starts: np.ndarray,
    rows: np.ndarray,
    covariance: np.ndarray,
    gradient: np.ndarray,
    out: np.ndarray,
) -> None:
    widest = 0
    for j in range(count):
        widest = max(widest, starts[j + 1] - starts[j])
    lower = np.empty((widest, widest))
    for j in range(count):
        head = starts[j] + 1
        size = starts[j + 1] - head
        for a in range(size):  # factor the block a column at a time, solving forwards as we go
            q = starts[rows[head + a]]
            variance = covariance[q]
            for b in range(a, size):
                while rows[q] != rows[head + b]:
                    q += 1
                total = covariance[q]
                for c in range(a):
                    total -= lower[a, c] * lower[b, c]
                if b == a:
                    lower[a, a] = np.sqrt(max(total, 1e-14 * variance))
                else:
                    lower[b, a] = total / lower[a, a]
            total = gradient[head + a]
            for c in range(a):
                total -= lower[a, c] * out[head + c]
            out[head + a] = total / lower[a, a]
        for a in range(size - 1, -1, -1):
            for b in range(a + 1, size):
                out[head + a] -= lower[b, a] * out[head + b]
            out[head + a] /= lower[a, a]
