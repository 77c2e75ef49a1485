"""Where a sparse Cholesky factor has entries."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .jit import bare_kernel

_LEAST_DENSE_TAIL = 48  # a smaller block is quicker in the sparse kernels than in BLAS
_LEAST_HUBS = 32  # and so are fewer full rows
_PANEL_ELEMENTS = 1 << 18  # in a dense panel, which is a copy
# A dense block's costs, in the sparse kernels' multiplications: its factor, and copying it.
_BLAS_SPEED, _COPY_COST = 150, 4.0
_HUB_SAVING = 0.9  # of the hubs' products, which BLAS takes over in any case


class Pattern:
    """The entries of a lower-triangular ``T``, by column, and the order of the coordinates.

    Column ``j`` belongs to coordinate ``order[j]`` and holds the increasing positions
    ``rows[starts[j]:starts[j + 1]]``, the diagonal first. The pattern is closed under elimination
    (it includes its own fill), which is what makes the selected inverse exact. Compiled kernels
    do not check bounds, so every index is validated here. Treat instances as immutable.
    """

    def __init__(self, starts: np.ndarray, rows: np.ndarray, order: np.ndarray) -> None:
        arrays = [np.asarray(a) for a in (starts, rows, order)]
        if any(a.ndim != 1 or a.dtype.kind not in "iu" for a in arrays):
            raise ValueError("Invalid pattern: its indices must be vectors of integers.")
        self.starts, self.rows, self.order = (np.array(a, dtype=np.int64) for a in arrays)
        self.dim, self.nnz = len(self.order), len(self.rows)
        fault = _find_fault(self.starts, self.rows, self.order, np.zeros(self.dim, bool))
        if fault:
            raise ValueError(f"Invalid pattern: {_FAULTS[fault]}.")
        self._tails: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.row_coordinates = self.order[self.rows]
        self.position = np.empty_like(self.order)  # the column of each coordinate
        self.position[self.order] = np.arange(self.dim)
        self.diagonal = self.starts[self.position]  # the diagonal entry of each coordinate

    @classmethod
    def identity(cls, dim: int) -> "Pattern":
        return cls(np.arange(dim + 1), np.arange(dim), np.arange(dim))

    @classmethod
    def dense(cls, dim: int) -> "Pattern":
        starts = np.append(0, np.cumsum(np.arange(dim, 0, -1)))
        return cls(starts, np.triu_indices(dim)[1], np.arange(dim))

    @cached_property
    def columns(self) -> np.ndarray:
        """The column of each entry."""
        return np.repeat(np.arange(self.dim), np.diff(self.starts))

    @cached_property
    def full_tail(self) -> int:
        """How many trailing columns have no zeros at all."""
        return int(np.cumprod(np.diff(self.starts)[::-1] == np.arange(1, self.dim + 1)).sum())

    @cached_property
    def dense_tail(self) -> int:
        """How many trailing columns are full enough to be handed to BLAS as one block."""
        sizes = np.arange(1, self.dim + 1)
        cost = np.diff(self.starts).astype(float) ** 2
        cost = np.cumsum((cost - _HUB_SAVING * self.hubs**2 * self.holds_hubs)[::-1])
        saving = cost - sizes**3.0 / _BLAS_SPEED - _COPY_COST * sizes**2
        size = int(saving.argmax()) + 1
        return size if size >= _LEAST_DENSE_TAIL and saving[size - 1] > 0 else 0

    @cached_property
    def hubs(self) -> int:
        """How many of the last rows most columns hold in full, if enough to repay BLAS; else 0."""
        sparse = self.dim - self.full_tail
        for size in range(self.full_tail if sparse else 0, _LEAST_HUBS - 1, -1):
            if 2 * self._ends_in(size)[:sparse].sum() >= sparse:
                return size
        return 0

    @cached_property
    def holds_hubs(self) -> np.ndarray:
        """A mask of the earlier columns that end in all the hubs."""
        if not self.hubs:
            return np.zeros(self.dim, bool)
        return np.pad(self._ends_in(self.hubs), (0, self.hubs))

    def hub_entries(self, before: int) -> Iterator[np.ndarray]:
        """The hubs' entries in those columns, up to ``before``: dense panels of a bounded size."""
        ends = self.starts[1 : before + 1][self.holds_hubs[:before]] if self.hubs else np.empty(0)
        step = _PANEL_ELEMENTS // max(self.hubs, 1) + 1
        for first in range(0, len(ends), step):
            yield ends[first : first + step, None] + np.arange(-self.hubs, 0)

    def _ends_in(self, size: int) -> np.ndarray:
        starts = self.starts[: self.dim - size + 1]
        return self.rows[np.maximum(starts[1:] - size, starts[:-1])] == self.dim - size

    def tail_entries(self, size: int) -> tuple[slice, np.ndarray, np.ndarray]:
        """The entries of the last ``size`` columns, and their places in a ``size`` square."""
        first = self.dim - size
        entries = slice(self.starts[first], None)
        if size not in self._tails:
            columns = np.repeat(np.arange(size), np.diff(self.starts[first:]))
            self._tails[size] = self.rows[entries] - first, columns
        return entries, *self._tails[size]

    def locate(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The entry joining each pair of coordinates, or -1 where there is none."""
        found = self.position[a]
        _locate(self.starts, self.rows, found, self.position[b])
        return found

    def restrict(self, coordinates: np.ndarray) -> tuple["Pattern", np.ndarray]:
        """The pattern on sorted ``coordinates``, and its entries' places in this one.

        The columns kept must have no entries in the rows left out; the smaller factor is then
        that of the Gaussian's marginal.
        """
        kept = np.sort(self.position[coordinates])
        counts = self.starts[kept + 1] - self.starts[kept]
        starts = np.append(0, np.cumsum(counts))
        entries = np.arange(starts[-1]) + np.repeat(self.starts[kept] - starts[:-1], counts)
        rows = np.searchsorted(kept, self.rows[entries])
        return Pattern(starts, rows, np.searchsorted(coordinates, self.order[kept])), entries

    def graph(self) -> sp.csr_array:
        """The coordinates that an entry joins, as a symmetric boolean matrix."""
        ends = self.row_coordinates, self.order[self.columns]
        lower = sp.csr_array((np.ones(self.nnz, bool), ends), (self.dim, self.dim))
        return lower + lower.T

    def extend(self, extra: int) -> "Pattern":
        """The pattern with ``extra`` more coordinates, as full rows at the end."""
        size = self.dim + extra
        below = sp.csc_array(np.tri(extra, size, self.dim, dtype=bool))
        above = sp.csc_array(
            (np.ones(self.nnz, bool), self.rows, np.pad(self.starts, (0, extra), "edge")),
            shape=(self.dim, size),
        )
        whole = sp.vstack([above, below], format="csc")
        whole.sort_indices()
        return Pattern(whole.indptr, whole.indices, np.append(self.order, range(self.dim, size)))

    def __deepcopy__(self, memo: dict) -> "Pattern":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern, (self.starts, self.rows, self.order)


_FAULTS = (
    "",
    "the order is not a permutation of the coordinates",
    "the column starts do not increase from 0 to the number of entries",
    "a column does not run from its diagonal down through increasing rows within range",
    "it does not include its own fill",
)


@bare_kernel
def _find_fault(starts: np.ndarray, rows: np.ndarray, order: np.ndarray, seen: np.ndarray) -> int:
    dim = len(order)
    for c in order:
        if c < 0 or c >= dim or seen[c]:
            return 1
        seen[c] = True
    if len(starts) != dim + 1 or starts[0] != 0 or starts[dim] != len(rows):
        return 2
    for j in range(dim):
        if starts[j + 1] <= starts[j]:
            return 2
    for j in range(dim):
        if rows[starts[j]] != j or rows[starts[j + 1] - 1] >= dim:
            return 3
        for p in range(starts[j] + 1, starts[j + 1]):
            if rows[p] <= rows[p - 1]:
                return 3
    for j in range(dim):
        if starts[j + 1] - starts[j] > 2:
            parent = rows[starts[j] + 1]
            q, last = starts[parent], starts[parent + 1] - 1
            for p in range(starts[j] + 2, starts[j + 1]):
                while q < last and rows[q] < rows[p]:
                    q += 1
                if rows[q] != rows[p]:
                    return 4
    return 0


@bare_kernel
def _locate(starts: np.ndarray, rows: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Replace ``a[k]`` with the entry that joins it and ``b[k]``."""
    for k in range(len(a)):
        column, row = (a[k], b[k]) if a[k] < b[k] else (b[k], a[k])
        low, high = starts[column], starts[column + 1] - 1
        while low < high:
            middle = (low + high) // 2
            if rows[middle] < row:
                low = middle + 1
            else:
                high = middle
        a[k] = low if rows[low] == row else -1
