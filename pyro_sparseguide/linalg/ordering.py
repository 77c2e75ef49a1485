"""An elimination order with little fill."""

from collections.abc import Iterator

import numpy as np
import pymetis
import scipy.sparse as sp

from .jit import kernel
from .symbolic import count_entries, graph_arrays

_DENSE_ROW = 10  # times the root of the size: the usual cut-off of minimum-degree orderings
_TOLERATED_FILL = 0.02  # a share so small is not worth a nested dissection


def without_diagonal(graph: sp.csr_array) -> sp.csr_array:
    rows = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    result = sp.csr_array((rows != graph.indices, graph.indices, graph.indptr), graph.shape).copy()
    result.eliminate_zeros()
    return result


def dense_rows(graph: sp.csr_array) -> np.ndarray:
    """A mask of the coordinates that touch a large share of the others: the globals."""
    dim = graph.shape[0]
    degree = np.diff(graph.indptr) - graph.diagonal().astype(int)
    usual = np.median(degree)
    # Well above the usual row, and a large share of a small model or a long row of a large one.
    many = max(min(2 * usual, dim / 2), usual, min(dim / 4, _DENSE_ROW * dim**0.5), 2)
    return (degree > many) | (degree == dim - 1)


def fill_reducing_order(graph: sp.csr_array, last: np.ndarray, limit: int) -> np.ndarray:
    """Order the coordinates, those in the mask ``last`` at the end by increasing degree.

    The given order is kept if it has no fill, and an order without fill is always found if one
    exists. No candidate's fill is counted past ``limit``.
    """
    inner, outer = np.flatnonzero(~last), np.flatnonzero(last)
    outer = outer[np.argsort(np.diff(graph.indptr)[outer], kind="stable")]
    if len(inner) == 0:
        return outer
    rest = without_diagonal(graph[inner][:, inner])
    least = len(inner) + rest.nnz // 2
    best, best_count = np.arange(len(inner)), np.inf
    for candidate, tolerated in _candidates(rest):
        count = count_entries(rest, candidate, int(min(limit, best_count)))
        if count <= best_count or count > limit and best_count > limit:
            best, best_count = candidate, count
        if best_count <= least * (1 + tolerated):
            break
    return np.concatenate([inner[best], outer])


def _candidates(graph: sp.csr_array) -> Iterator[tuple[np.ndarray, float]]:
    """Orders from cheapest to dearest, each with the share of fill that ends the search."""
    yield np.arange(graph.shape[0]), 0.0
    yield _maximum_cardinality(*graph_arrays(graph)), 0.0
    yield np.argsort(np.diff(graph.indptr), kind="stable"), _TOLERATED_FILL
    # Nested dissection needs no factor, so unlike minimum degree it stays quick under heavy fill.
    adjacency = pymetis.CSRAdjacency(*graph_arrays(graph))
    yield np.array(pymetis.nested_dissection(adjacency)[0], dtype=np.int64), 0.0


@kernel
def _maximum_cardinality(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Tarjan and Yannakakis's search, whose order has no fill on a chordal graph."""
    dim = len(indptr) - 1
    # One stack for each weight; an item whose vertex has since moved up is skipped when popped.
    top = np.full(dim + 1, -1)
    vertex, below = np.empty(dim + len(indices), np.int64), np.empty(dim + len(indices), np.int64)
    for v in range(dim):
        vertex[v], below[v], top[0] = v, v - 1, v
    weight, order = np.zeros(dim, np.int64), np.empty(dim, np.int64)
    items, level, remaining = dim, 0, dim
    while remaining:
        item = top[level]
        if item < 0:
            level -= 1
            continue
        v, top[level] = vertex[item], below[item]
        if weight[v] != level:
            continue
        remaining -= 1
        order[remaining], weight[v] = v, -1
        for p in range(indptr[v], indptr[v + 1]):
            u = indices[p]
            if weight[u] >= 0:
                weight[u] += 1
                vertex[items], below[items] = u, top[weight[u]]
                top[weight[u]] = items
                items += 1
                level = max(level, weight[u])
    return order
