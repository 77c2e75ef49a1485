"""Divide a program's long segments among threads.

Each thread takes a stretch of the elements, and keeps its registers in an arena of its own. It does
one half of its stretch and then, when all have, the other, so that neighbours which add to the same
rows (the last rows of a group, the links of a series) never do so at once. Sums that would still
collide, such as a global's adjoint, are made in the thread's own arena and added up afterwards.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...linalg.threads import together
from ..runtime.machine import ADVANCE, BASE, INDEX, SHIFTED, STRIDE, TILE

#: Instructions times elements in a segment that repays waking the other threads twice.
LONG_SEGMENT = 300_000

#: Runs some code's segments.
Sweep = Callable[[np.ndarray, np.ndarray], None]


class Division:
    """The threads' shares of one table of segments.

    :param layers: the rows in one layer, and those before the first register.
    :param arenas: one for each thread, in one array. The first holds the layers.
    """

    def __init__(
        self,
        code: np.ndarray,
        segments: np.ndarray,
        indices: np.ndarray,
        layers: tuple[int, int],
        arenas: np.ndarray,
    ) -> None:
        self._code, self._stages = code, list[np.ndarray | _Shared]()
        work, done = segments[:, 1] * (segments[:, 4] - segments[:, 2]), 0
        for k in np.flatnonzero((work > LONG_SEGMENT) & (segments[:, 1] > 4 * TILE * len(arenas))):
            shared = _Shared(code, segments[k], indices, layers, arenas)
            if shared.pays:
                self._stages += [segments[done:k], shared]
                done = int(k) + 1
        self._stages.append(segments[done:])

    def run(self, sweep: Sweep, rounds: int) -> None:
        for stage in self._stages:
            if isinstance(stage, _Shared):
                stage.run(sweep, rounds)
            elif len(stage):
                sweep(self._code, stage)


class _Shared:
    """One segment, with a copy of its code for each thread."""

    def __init__(
        self,
        code: np.ndarray,
        segment: np.ndarray,
        indices: np.ndarray,
        layers: tuple[int, int],
        arenas: np.ndarray,
    ) -> None:
        (_, length, first, middle, last), (self._layer, registers) = segment.tolist(), layers
        code, threads, self._arenas = code[first:last], len(arenas), arenas
        edges = np.append(np.arange(2 * threads) * (length // TILE) // (2 * threads) * TILE, length)
        writers = np.flatnonzero(code[:, BASE] < registers)
        spans = np.array([_spans(code[k], edges, indices) for k in writers])
        spans = spans.reshape(len(writers), threads, 2, 2)  # halves; first and last rows
        apart = _collide(spans)
        own = (code[:, BASE : BASE + 4] >= registers) & (code[:, ADVANCE : ADVANCE + 4] == 0)
        own[writers[apart], 0] = own[writers[apart], 3] = True
        #: For each further thread, the rows that it sums by itself: values, and tangents.
        tangent = code[writers, SHIFTED] > 0
        self._sums = [
            [_rows(spans[apart & (tangent == kind), t]) for kind in (False, True)]
            for t in range(1, threads)
        ]
        adds = (code[writers, BASE] == code[writers, BASE + 3])[apart].all()
        summed = sum(len(rows) for both in self._sums for rows in both)
        self.pays = bool(adds and (code[:, 1] == length).all() and summed < length)
        self._halves: list[list[tuple[np.ndarray, np.ndarray]]] = [[], []]
        for t in range(threads):
            copy = code.copy()
            copy[:, BASE : BASE + 4] += own * (t * arenas.shape[1])
            for half, jobs in enumerate(self._halves):
                start, stop = edges[2 * t + half :][:2]
                jobs.append((copy, np.array([[start, stop, 0, middle - first, last - first]])))

    def run(self, sweep: Sweep, rounds: int) -> None:
        shifts = 2 * self._layer * np.arange(rounds)[:, None]
        sums = [np.append(values, tangents + shifts) for values, tangents in self._sums]
        for arena, rows in zip(self._arenas[1:], sums):
            arena[rows] = 0
        for jobs in self._halves:
            together(np.inf, *(partial(sweep, *job) for job in jobs))
        with np.errstate(all="ignore"):
            for arena, rows in zip(self._arenas[1:], sums):
                self._arenas[0, rows] += arena[rows]


def _spans(instruction: np.ndarray, edges: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The first and last row that an instruction writes between each two edges."""
    if index := instruction[INDEX]:
        places, starts = indices[index : index + instruction[1]], edges[:-1]
        starts = np.minimum(starts, len(places) - 1)
        ends = np.minimum.reduceat(places, starts), np.maximum.reduceat(places, starts)
    else:
        ends = edges[:-1], edges[1:] - 1
    return np.sort(instruction[BASE] + instruction[STRIDE] * np.stack(ends, 1, dtype=np.int64), 1)


def _collide(spans: np.ndarray) -> np.ndarray:
    """Which instructions write where another thread may be writing at the time."""
    found = np.zeros(len(spans), bool)
    for t in range(spans.shape[1]):
        own, others = spans[:, None, t], np.delete(spans, t, 1).reshape(1, -1, 2, 2)
        found |= ((own[..., 0] <= others[..., 1]) & (others[..., 0] <= own[..., 1])).any((1, 2))
    return found


def _rows(spans: np.ndarray) -> np.ndarray:
    """All rows within these spans, once each."""
    rows, reached = [np.empty(0, np.int64)], 0
    for low, high in sorted(spans.reshape(-1, 2).tolist()):
        rows.append(np.arange(max(low, reached), high + 1))
        reached = max(reached, high + 1)
    return np.concatenate(rows)
