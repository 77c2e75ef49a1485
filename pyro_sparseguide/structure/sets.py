"""Sets of coordinates, stored once each and named by number."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.jit import bare_kernel
from ..linalg.symbolic import graph_arrays

_MOST_ITEMS = 60_000_000  # past this, a new set is taken to hold everything, to bound the memory
_FEW = 8  # so few unions are quicker to look up one by one


class Sets:
    """Set 0 is empty and set ``c + 1`` holds only coordinate ``c``. Items are sorted."""

    def __init__(self, dim: int) -> None:
        self.dim, self.count = dim, dim + 1
        self.starts = np.append(0, np.arange(dim + 1))
        self.items = np.arange(dim)
        self._table = np.zeros(16, np.int64)  # open addressing, over sets of two or more items
        self._mark = np.full(dim, -1)
        self._stamp, self._everything = 0, 0
        self._pairs: dict[tuple[int, int], int] = {}

    def members(self, name: int) -> np.ndarray:
        return self.items[self.starts[name] : self.starts[name + 1]]

    def sizes(self, names: np.ndarray) -> np.ndarray:
        return self.starts[names + 1] - self.starts[names]

    def pair(self, a: Any, b: Any) -> Any:
        """The union of two sets, or element by element of two vectors of them."""
        if type(a) is not np.ndarray and type(b) is not np.ndarray:
            if not a or not b or a == b:
                return a or b
            if (a, b) not in self._pairs:
                self._pairs[a, b] = int(
                    self._unions(np.array([0, 2]), np.array([a, b], np.int64))[0]
                )
            return self._pairs[a, b]
        if not np.count_nonzero(a) or not np.count_nonzero(b):
            return a + b
        a, b = (x if type(x) is np.ndarray else np.full(len(y), x) for x, y in ((a, b), (b, a)))
        if len(a) <= _FEW:
            return np.array(list(map(self.pair, a.tolist(), b.tolist())))
        new = np.flatnonzero(np.append(True, (a[1:] != a[:-1]) | (b[1:] != b[:-1])))
        names = np.empty(2 * len(new), np.int64)
        names[::2], names[1::2] = a[new], b[new]
        unions = self._unions(np.arange(0, len(names) + 1, 2), names).astype(np.int32)
        return np.repeat(unions, np.diff(new, append=len(a)))

    def unite(self, size: int, rows: np.ndarray, names: np.ndarray) -> np.ndarray:
        """For each of ``size`` rows, the union of the sets that are listed against it."""
        offsets = np.append(0, np.cumsum(np.bincount(rows, minlength=size)))
        ordered = (rows[1:] >= rows[:-1]).all()
        names = names if ordered else names[np.argsort(rows, kind="stable")]
        return self._unions(offsets, names.astype(np.int64))

    def _unions(self, offsets: np.ndarray, names: np.ndarray) -> np.ndarray:
        size = len(offsets) - 1
        out, done = np.zeros(size, np.int64), 0
        while done < size:
            state = (self.starts, self.items, self._table, self._mark, self._stamp, self.count)
            done, self.count = _unite(offsets, names, out, done, *state)
            self._stamp += size + 1
            if done < size and self.starts[self.count] > _MOST_ITEMS + 20 * self.dim:
                out[done:] = self._everything or self._add_everything()
                break
            if done < size:
                self._grow(min(size - done, self.dim))
        return out

    def _add_everything(self) -> int:
        end = self.starts[self.count]
        self.items = np.append(self.items[:end], np.arange(self.dim))
        self.starts = np.append(self.starts[: self.count + 1], end + self.dim)
        self._everything, self.count = self.count, self.count + 1
        return self._everything

    def join(self, left: np.ndarray, right: np.ndarray, limit: int) -> sp.csr_array | None:
        """The graph that links all of ``left[k]`` with all of ``right[k]``, for every ``k``.

        ``None`` if it has more than ``limit`` entries.
        """
        used = self.starts[: self.count + 1]
        table = (np.ones(used[-1], bool), self.items[: used[-1]], used)
        holders = sp.csr_array(table, shape=(self.count, self.dim))[left].tocsc()
        starts, neighbours, room = np.zeros(self.dim + 1, np.int64), np.empty(0, np.int64), 9
        while not len(neighbours) or starts[-1] + self.dim > len(neighbours):
            neighbours, mark = (
                np.empty(min(room * self.dim, limit + 2 * self.dim), np.int64),
                np.full(self.dim, -1),
            )
            _join(*graph_arrays(holders), right, self.starts, self.items, starts, neighbours, mark)
            room *= 8
            if starts[-1] > limit:
                return None
        data = np.ones(starts[-1], bool)
        kind = np.int32 if 2 * starts[-1] < 1 << 31 else np.int64
        neighbours, starts = neighbours[: starts[-1]].astype(kind), starts.astype(kind)
        half = sp.csr_array((data, neighbours, starts), shape=(self.dim, self.dim))
        other = half.T.tocsr()  # transposing sorts the rows, in linear time
        return (other + other.T.tocsr()).copy()  # the sum has room to spare

    def _grow(self, wanted: int) -> None:
        room = max(2 * (self.count - self.dim), wanted) + 1024
        self.starts = _enlarged(self.starts[: self.count + 1], self.dim + room + 2)
        self.items = _enlarged(
            self.items[: self.starts[self.count]], 2 * self.starts[self.count] + 4096
        )
        self._table = np.zeros(1 << (2 * room).bit_length(), np.int64)
        _rehash(self.starts, self.items, self._table, self.dim + 1, self.count)


def _enlarged(used: np.ndarray, size: int) -> np.ndarray:
    room = np.zeros(size, used.dtype)
    room[: len(used)] = used
    return room


@bare_kernel
def _slot(starts: np.ndarray, items: np.ndarray, table: np.ndarray, low: int, high: int) -> int:
    """Where the set ``items[low:high]`` is in the table, or the empty slot where it belongs."""
    code = 0
    for p in range(low, high):
        code = (code + items[p]) * 6364136223846793005 + 1
    slot = (code >> 24) & (len(table) - 1)
    while table[slot]:
        other = starts[table[slot]]
        same = starts[table[slot] + 1] - other == high - low
        for p in range(high - low if same else 0):
            same &= items[other + p] == items[low + p]
        if same:
            break
        slot = (slot + 1) & (len(table) - 1)
    return slot


@bare_kernel
def _rehash(starts: np.ndarray, items: np.ndarray, table: np.ndarray, low: int, high: int) -> None:
    for name in range(low, high):
        table[_slot(starts, items, table, starts[name], starts[name + 1])] = name


@bare_kernel
def _unite(
    offsets: np.ndarray,
    names: np.ndarray,
    out: np.ndarray,
    first: int,
    starts: np.ndarray,
    items: np.ndarray,
    table: np.ndarray,
    mark: np.ndarray,
    stamp: int,
    count: int,
) -> tuple[int, int]:
    """Fill ``out`` from row ``first`` until space runs out; return the next row and the count."""
    for i in range(first, len(out)):
        low, high = offsets[i], offsets[i + 1]
        repeat = i > 0 and high - low == low - offsets[i - 1]
        largest, most, total = 0, 0, 0
        for k in range(low, high):
            repeat = repeat and names[k] == names[k - (high - low)]
            length = starts[names[k] + 1] - starts[names[k]]
            total += length
            if length > most:
                largest, most = names[k], length
        if repeat or total == most:
            out[i] = out[i - 1] if repeat else largest
            continue
        head = end = starts[count]
        if count + 2 > len(starts) or head + (total if total < len(mark) else len(mark)) > len(
            items
        ):
            return i, count
        # Collect what the largest set lacks. Often that is nothing, and it is the answer.
        for k in range(low, high):
            for p in range(starts[names[k]], starts[names[k] + 1] if names[k] != largest else 0):
                item = items[p]
                if mark[item] != stamp + i:
                    mark[item] = stamp + i
                    a, b = starts[largest], starts[largest + 1] - 1
                    while a < b:
                        middle = (a + b) // 2
                        a, b = (middle + 1, b) if items[middle] < item else (a, middle)
                    if items[a] != item:
                        items[end] = item
                        end += 1
        if end == head:
            out[i] = largest
            continue
        gap = 1  # Shell's sort: NumPy's would take Numba longer to compile than all else
        while 9 * gap < end - head:
            gap = 3 * gap + 1
        while gap:
            for p in range(head + gap, end):
                while p >= head + gap and items[p - gap] > items[p]:
                    items[p - gap], items[p] = items[p], items[p - gap]
                    p -= gap
            gap //= 3
        a, b = end - 1, starts[largest + 1] - 1  # merge the two, from the back
        end += most
        for p in range(end - 1, head - 1, -1):
            if b >= starts[largest] and (a < head or items[b] > items[a]):
                items[p] = items[b]
                b -= 1
            else:
                items[p] = items[a]
                a -= 1
        slot = _slot(starts, items, table, head, end)
        if not table[slot]:
            table[slot], starts[count + 1] = count, end
            count += 1
        out[i] = table[slot]
    return len(out), count


@bare_kernel
def _join(
    offsets: np.ndarray,
    holders: np.ndarray,
    right: np.ndarray,
    starts: np.ndarray,
    items: np.ndarray,
    row_starts: np.ndarray,
    found: np.ndarray,
    mark: np.ndarray,
) -> None:
    """It stops once ``found`` has no room for a full row. The last start is the count so far."""
    dim, count = len(offsets) - 1, 0
    for i in range(dim):
        if count + dim > len(found):
            break
        for k in range(offsets[i + 1] - 1, offsets[i] - 1, -1):
            if count - row_starts[i] == dim:
                break
            for p in range(starts[right[holders[k]]], starts[right[holders[k]] + 1]):
                if mark[items[p]] != i:
                    mark[items[p]], found[count] = i, items[p]
                    count += 1
        row_starts[i + 1] = count
    row_starts[dim] = count
