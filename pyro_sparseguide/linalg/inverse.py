"""The selected inverse (Takahashi's recursion), and the natural gradient that it gives."""

import numpy as np
import torch

from .cholesky import dense_block
from .jit import bare_kernel, kernel
from .pattern import Pattern


def selected_inverse(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """The entries of ``(T T')^-1`` that lie in the pattern, at the cost of one factorisation."""
    values, out = np.ascontiguousarray(values, np.float64), np.zeros(pattern.nnz)
    size, hubs = max(pattern.dense_tail, pattern.hubs), pattern.hubs
    entries, rows, columns = pattern.tail_entries(size)
    block = dense_block(pattern, values, size)
    inverse = torch.cholesky_inverse(block).contiguous()
    out[entries] = inverse.numpy()[rows, columns]
    for panel in pattern.hub_entries(pattern.dim - size):  # the kernel leaves this part out
        out[panel] = torch.from_numpy(values[panel]) @ inverse[-hubs:, -hubs:]
    _recurse(pattern.starts, pattern.rows, values, out, inverse.numpy(), hubs, pattern.holds_hubs)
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
    # With the hubs whitened, their covariance is the identity, and needs no factor in each column.
    count, hubs = pattern.dim - full, pattern.hubs
    corner, whitened = tail[full - hubs :, full - hubs :], covariance.copy() if hubs else covariance
    for panel in pattern.hub_entries(pattern.dim):
        whitened[panel] = torch.from_numpy(covariance[panel]) @ corner
    for panel in pattern.hub_entries(count):
        out[panel] = torch.from_numpy(gradient[panel]) @ corner
    arrays = pattern.starts, pattern.rows, covariance, gradient, out
    _solve_columns(count, *arrays, hubs, pattern.holds_hubs, whitened)
    for panel in pattern.hub_entries(count):
        out[panel] = torch.from_numpy(out[panel]) @ corner.T
    return out, np.add.reduceat(out * gradient, pattern.starts[:-1])


@bare_kernel
def _recurse(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    block: np.ndarray,
    hubs: int,
    held: np.ndarray,
) -> None:
    first = len(starts) - 1 - len(block)
    for j in range(first - 1, -1, -1):
        head, end = starts[j], starts[j + 1]
        for p in range(head + 1, end - hubs * held[j]):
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
    hubs: int,
    held: np.ndarray,
    whitened: np.ndarray,
) -> None:
    """In a column that holds the hubs, the other rows are solved for given those."""
    widest = 0
    for j in range(count):
        widest = max(widest, starts[j + 1] - starts[j] - hubs * held[j])
    lower = np.empty((widest, widest))
    for j in range(count):
        head = starts[j] + 1
        end, shared = starts[j + 1], hubs * held[j]
        size = end - shared - head
        for a in range(size):  # factor the block a column at a time, solving forwards as we go
            q = starts[rows[head + a]]
            variance, own = covariance[q], starts[rows[head + a] + 1]
            for b in range(a, size):
                while rows[q] != rows[head + b]:
                    q += 1
                total, other = covariance[q], starts[rows[head + b] + 1]
                for c in range(-shared, 0):
                    total -= whitened[own + c] * whitened[other + c]
                for c in range(a):
                    total -= lower[a, c] * lower[b, c]
                if b == a:
                    lower[a, a] = np.sqrt(max(total, 1e-14 * variance))
                else:
                    lower[b, a] = total / lower[a, a]
            total = gradient[head + a]
            for c in range(-shared, 0):
                total -= whitened[own + c] * out[end + c]
            for c in range(a):
                total -= lower[a, c] * out[head + c]
            out[head + a] = total / lower[a, a]
        for a in range(size - 1, -1, -1):
            for b in range(a + 1, size):
                out[head + a] -= lower[b, a] * out[head + b]
            out[head + a] /= lower[a, a]
            for c in range(-shared, 0):
                out[end + c] -= out[head + a] * whitened[starts[rows[head + a] + 1] + c]
