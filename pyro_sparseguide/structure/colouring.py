"""Recover a sparse Hessian from few products, by probing many coordinates at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.jit import bare_kernel
from ..linalg.symbolic import graph_arrays

_MOST_WORK = 1e9  # of the greedy search; the rows that would take more get colours of their own


class Colouring(Sequence):
    """The probe vectors, one for each colour, and the entries that each product reveals.

    Coordinates are ranked by degree. An entry is read in the row of its lower-ranked end, from the
    product of the other end's colour, so a global costs one product however many rows it touches.
    Product ``k`` gives entry ``(rows[e], columns[e])`` for ``e`` in ``entries(k)``.
    """

    def __init__(self, graph: sp.csr_array) -> None:
        dim = graph.shape[0]
        graph = sp.csr_array(graph + sp.identity(dim, dtype=bool, format="csr"))
        degree = np.diff(graph.indptr)
        ranked = np.argsort(-degree, kind="stable")
        rank = np.argsort(ranked)
        rows, columns = np.repeat(np.arange(dim), degree), graph.indices
        above = rank[columns] <= rank[rows]
        rows, columns = rows[above], columns[above].astype(np.int64)
        counts = np.bincount(rows, minlength=dim)
        work = np.cumsum((graph @ counts.astype(float))[ranked[::-1]])
        alone = max(int((degree > dim / 2).sum()), int((work > _MOST_WORK).sum()))
        starts = np.append(0, np.cumsum(counts))
        self.colours, taken = np.full(dim, -1), np.full(dim + 1, -1)
        _colour(*graph_arrays(graph), starts, columns, ranked, alone, self.colours, taken)
        seen = self.colours.astype(np.min_scalar_type(self.colours.max(initial=0)))[columns]
        order = np.argsort(seen, kind="stable")  # of small integers, in linear time
        self.rows, self.columns = rows.astype(np.int32)[order], columns.astype(np.int32)[order]
        self._starts = np.append(0, np.cumsum(np.bincount(seen)))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, k: Any) -> Any:
        return self.colours == np.arange(len(self))[k, None]

    def entries(self, k: int) -> slice:
        return slice(self._starts[k], self._starts[k + 1])


@bare_kernel
def _colour(
    indptr: np.ndarray,
    indices: np.ndarray,
    above_starts: np.ndarray,
    above: np.ndarray,
    ranked: np.ndarray,
    alone: int,
    colours: np.ndarray,
    taken: np.ndarray,
) -> None:
    """Greedy in rank order. The first ``alone`` coordinates get colours of their own."""
    for k in range(len(ranked)):
        v, colour = ranked[k], k if k < alone else alone
        if k >= alone:
            for p in range(indptr[v], indptr[v + 1]):
                for q in range(above_starts[indices[p]], above_starts[indices[p] + 1]):
                    taken[colours[above[q]]] = v  # -1, not yet coloured, lands in the spare slot
            while taken[colour] == v:
                colour += 1
        colours[v] = colour
