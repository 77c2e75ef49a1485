"""Symbolic Cholesky: from a graph and an order to a pattern, counted before it is allocated.

A *graph* here is a symmetric boolean ``scipy.sparse.csr_array``; its diagonal is ignored.
"""

import numpy as np
import scipy.sparse as sp

from .jit import bare_kernel
from .pattern import Pattern

_MOST_WIDTH = 32  # entries in a truncated column, whose work goes with the square
_HUB_DEGREE = 0.25  # of all coordinates; a row with fewer links is not worth a place in each column
_HUB_SHARE = 0.75  # of a column, so that its own neighbours keep some room


def graph_arrays(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Row starts and neighbours in the one integer type that the kernels are compiled for."""
    return graph.indptr.astype(np.int64, copy=False), graph.indices.astype(np.int64, copy=False)


def count_entries(graph: sp.csr_array, order: np.ndarray, limit: int) -> int:
    """Entries of the exact factor, diagonal included; counting stops soon after ``limit``."""
    counts = np.zeros(len(order), np.int64)
    return _walk(graph, order, limit, counts, np.empty(0, np.int64))


def exact_pattern(graph: sp.csr_array, order: np.ndarray) -> Pattern:
    """The graph's entries and all their fill."""
    counts = np.zeros(len(order), np.int64)
    nnz = _walk(graph, order, np.iinfo(np.int64).max, counts, np.empty(0, np.int64))
    starts, rows = np.append(0, np.cumsum(counts)), np.empty(nnz, np.int64)
    _walk(graph, order, nnz, starts[:-1].copy(), rows)
    return Pattern(starts, rows, order)


def truncated_pattern(graph: sp.csr_array, order: np.ndarray, max_nnz: int) -> Pattern:
    """A pattern of at most ``max_nnz`` entries that needs no further fill.

    The last coordinates stay in every column, as far as a small width allows. Beside them a
    column keeps its first neighbour, and those others that this neighbour's column holds.
    """
    dim = len(order)
    width = min(max_nnz // dim, _MOST_WIDTH)
    upper = sp.triu(graph[order][:, order], 1, format="csr")
    upper.sort_indices()
    degrees = np.diff(graph.indptr)[order][::-1]
    hubs = int(np.cumprod(degrees > _HUB_DEGREE * dim).sum())
    hubs = min(hubs, int(_HUB_SHARE * (width - 1)))
    kept, counts = np.empty((dim, width), np.int64), np.zeros(dim, np.int64)
    _keep_without_fill(*graph_arrays(upper), hubs, kept, counts, np.full(dim, -1))
    starts = np.append(0, np.cumsum(counts))
    return Pattern(starts, kept[np.arange(width) < counts[:, None]], order)


def _walk(
    graph: sp.csr_array, order: np.ndarray, limit: int, cursor: np.ndarray, rows: np.ndarray
) -> int:
    scratch = np.full((3, len(order)), -1)
    return _walk_rows(*graph_arrays(graph), order, limit, cursor, rows, *scratch)


@bare_kernel
def _walk_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    limit: int,
    cursor: np.ndarray,
    rows: np.ndarray,
    position: np.ndarray,
    parent: np.ndarray,
    visited: np.ndarray,
) -> int:
    """Visit each row's subtree of the elimination tree; write entries if ``rows`` has room."""
    dim = len(order)
    for i in range(dim):
        position[order[i]] = i
    write, total = len(rows) > 0, dim
    for i in range(dim):
        if write:
            rows[cursor[i]] = i
        cursor[i] += 1
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = position[indices[p]]
            while j < i and visited[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                if write:
                    rows[cursor[j]] = i
                cursor[j] += 1
                total += 1
                visited[j] = i
                j = parent[j]
        if total > limit:
            break
    return total


@bare_kernel
def _keep_without_fill(
    indptr: np.ndarray,
    indices: np.ndarray,
    hubs: int,
    kept: np.ndarray,
    counts: np.ndarray,
    allowed: np.ndarray,
) -> None:
    dim, width = kept.shape
    for j in range(dim - 1, -1, -1):
        kept[j, 0], count = j, 1
        for p in range(indptr[j], indptr[j + 1]):
            i = indices[p]
            if i >= dim - hubs or count >= width - hubs:
                break
            if count == 1:
                for q in range(counts[i]):
                    allowed[kept[i, q]] = j
            if allowed[i] == j:
                kept[j, count] = i
                count += 1
        for i in range(dim - hubs if dim - hubs > j else j + 1, dim):
            kept[j, count] = i
            count += 1
        counts[j] = count
