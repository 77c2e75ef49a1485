"""For each element of a tape, a latent from which it is reached by operations that can be undone.

Each element has at most one such path, so the paths of different latents never meet.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...linalg.jit import bare_kernel
from ..compile.factoring import LONG
from ..tape import ID, Op, Tape, computed_operands, is_constant, numbers, spell
from .intervals import Intervals

#: An edge's code. Those of an operand that is read twice add up to none of the first three.
FIRST, SECOND, ADDEND, _FIXED = 1, 2, 4, 8
_SHARED = LONG // 2  # readers; a state has fewer, and a global at least one in each step


class Paths:
    """The invertible path into each element, from which new coordinates are chosen.

    :param total: the element that holds the function's value.
    :param eligible: a mask of the coordinates that may be replaced.
    """

    def __init__(self, tape: Tape, total: int, eligible: np.ndarray) -> None:
        self.tape = tape
        #: The operations that reach the value through something that couples their inputs.
        self.curved = _curved(tape, total)
        edges = _edges(tape, self.curved)
        self._graph = edges.indptr.astype(np.int64), edges.indices.astype(ID), edges.data
        #: For each element: its latent or -1, the element before it, and the code of that edge.
        self.latent, self.before, self.code = np.full((3, tape.size), -1, ID)
        self.latent[: len(eligible)][eligible] = np.flatnonzero(eligible)
        #: The first factor on its path that is not a constant, or -1.
        self.factor = np.full(tape.size, -1, ID)
        #: The steps of the longest recursion that ends in each element.
        self.steps = np.zeros(tape.size, ID)
        self._shared, merged = np.zeros((2, tape.size), bool)
        readers = np.bincount(edges.indices, minlength=tape.size)
        #: Whether so many read it that it belongs to no one step.
        self.is_common = readers > _SHARED
        found = self.latent, self.before, self.code, self.factor, self.steps, self._shared
        _follow(*self._graph, readers, *found, merged, len(tape.input))

    def states(self) -> np.ndarray:
        """For each innovation of a long recursion, the last element at which the past joins it."""
        ahead, states = np.zeros(self.tape.size, ID), np.full(len(self.tape.input), -1, ID)
        _find_states(*self._graph, self.latent, self.code, self.steps, self._shared, ahead, states)
        return states[states >= 0]


def _read(tape: Tape, op: Op) -> tuple:
    """A scan is taken to read its terms, and not the tree that adds them up."""
    return (tape.scans[op.start].ravel(),) if op.start in tape.scans else computed_operands(op)


def _curved(tape: Tape, total: int) -> list[int]:
    owners = [[tape.owners(x) for x in _read(tape, op)] for op in tape.ops]
    widths: list[int] = []  # at least as many as the latents behind an element, up to a point
    sides: list[list[int]] = []
    for op, read in zip(tape.ops, owners):
        sides.append([max([widths[j] for j in some], default=0) for some in read])
        many = LONG if op.start in tape.scans else op.count if op.kind in ("sum", "foreign") else 1
        widths.append(min(many * sum(sides[-1]), LONG) if read else 1)
    live, curved = set(tape.owners(total)), set[int]()
    for k in reversed(range(len(tape.ops))):
        for slot, some in enumerate(owners[k] if k in live else ()):
            live.update(some)
            kind = tape.ops[k].kind
            if kind == "fma":
                couples = slot < 2 and min(sides[k][:2]) >= LONG
            else:
                couples = kind not in ("sum", "disguise")
            if couples or k in curved:
                curved.update(some)
    return sorted(curved)


def _edges(tape: Tape, chosen: list[int]) -> sp.csr_array:
    """With a row for each element, and in it the code of each element that it reads."""
    bounds, single = Intervals(tape), list[tuple[int, int, int]]()
    parts: list[tuple[np.ndarray, ...]] = []
    for op in (tape.ops[k] for k in chosen):
        for slot, x in enumerate(_read(tape, op)):
            if is_constant(x):
                continue
            code: Any = _FIXED
            if op.kind == "fma" and slot == 2:
                code = ADDEND
            elif op.kind == "fma":
                code = _FIXED + (FIRST + slot - _FIXED) * bounds.never_zero(op.operands[1 - slot])
            if op.count == op.size == 1 and type(x) is int:
                single.append((op.start, x, code))
                continue
            readers, read = numbers(op), spell(x, op.count)
            if op.kind == "sum":
                readers = op.start + spell(op.detail, op.count)
            elif op.kind == "foreign":  # through its first element, to spare all the pairs
                readers = np.append(np.full(op.count, op.start, ID), readers[1:])
                read = np.append(read, np.full(op.size - 1, op.start, ID))
            parts.append((readers, read, np.broadcast_to(np.asarray(code, ID), len(read))))
    parts.append(tuple(np.array(single, ID).reshape(-1, 3).T))
    readers, read, codes = map(np.concatenate, zip(*parts))
    return sp.csr_array((codes, (readers, read)), (tape.size, tape.size))


@bare_kernel
def _follow(
    starts: np.ndarray,
    read: np.ndarray,
    codes: np.ndarray,
    readers: np.ndarray,
    latent: np.ndarray,
    before: np.ndarray,
    code: np.ndarray,
    factor: np.ndarray,
    steps: np.ndarray,
    shared: np.ndarray,
    merged: np.ndarray,
    inputs: int,
) -> None:
    """Of several paths, prefer one that is not shared, then a fresh one, then the latest latent's.

    A path that others have joined ends at the first element with two readers: that is a state.
    """
    for e in range(inputs):
        shared[e] = readers[e] > _SHARED
        steps[e] = 0 if shared[e] else 1
    for e in range(inputs, len(latent)):
        best = -1
        for p in range(starts[e], starts[e + 1]):
            x = read[p]
            steps[e] = max(steps[e], steps[x])
            undone = codes[p] == FIRST or codes[p] == SECOND or codes[p] == ADDEND
            if undone and latent[x] >= 0 and not (merged[x] and readers[x] > 1):
                merit = (3 - 2 * shared[x] - merged[x]) * inputs + latent[x]
                if merit > best:
                    best, before[e], code[e] = merit, x, codes[p]
        if best < 0:
            continue
        x = before[e]
        latent[e], merged[e], shared[e] = latent[x], merged[x], shared[x] or readers[e] > _SHARED
        factor[e] = factor[x]
        for p in range(starts[e], starts[e + 1]):
            if factor[e] < 0 and read[p] != x and codes[p] != ADDEND and code[e] != ADDEND:
                factor[e] = read[p]
            if (codes[p] == ADDEND) != (code[e] == ADDEND) and steps[read[p]] and not shared[x]:
                merged[e], steps[e] = True, max(steps[e], steps[read[p]] + 1)


@bare_kernel
def _find_states(
    starts: np.ndarray,
    read: np.ndarray,
    codes: np.ndarray,
    latent: np.ndarray,
    code: np.ndarray,
    steps: np.ndarray,
    shared: np.ndarray,
    ahead: np.ndarray,
    states: np.ndarray,
) -> None:
    for e in range(len(latent) - 1, len(states) - 1, -1):
        own = latent[e] >= 0
        for p in range(starts[e], starts[e + 1]):
            if codes[p] == code[e] and shared[read[p]]:
                own = False
        for p in range(starts[e], starts[e + 1]):
            x = read[p]
            joins = own and (codes[p] == ADDEND) != (code[e] == ADDEND) and steps[x] > 0
            ahead[x] = max(ahead[x], ahead[e] + joins)
            long = steps[x] + ahead[e] + 1 >= LONG and 2 * steps[x] >= steps[e]
            if joins and long and ahead[e] and states[latent[e]] < 0:
                states[latent[e]] = e
