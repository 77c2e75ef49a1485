"""The pairs of coordinates on which a function's Hessian can be nonzero anywhere."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..graph.compile.rolling import Rolled
from ..graph.density import Density
from ..graph.tape import Op, at, is_constant, spell
from .sets import Sets


@dataclass
class Interactions:
    """The graph of a Hessian's possible nonzeros."""

    #: Symmetric and boolean.
    graph: sp.csr_array
    #: The largest set of coordinates that one operation couples all together.
    densest: np.ndarray
    #: False if sets too large to list were replaced by chains.
    complete: bool = True

    def __or__(self, other: "Interactions") -> "Interactions":
        densest = max(self.densest, other.densest, key=len)
        return Interactions(self.graph + other.graph, densest, self.complete and other.complete)


def find_interactions(tape: Rolled, dim: int, limit: int) -> Interactions:
    """Follow dependence through a tape, for the first ``dim`` entries of its input.

    :param limit: the most entries that the result may hold.
    """
    sets = Sets(dim)
    left, right = _coupled_sets(tape, sets)
    cost = sets.sizes(left) * sets.sizes(right)
    width = np.minimum(sets.sizes(left), sets.sizes(right))
    widest = width.argmax(keepdims=True) if len(width) else []
    densest = np.unique(np.concatenate([[], *map(sets.members, [*left[widest], *right[widest]])]))
    ceiling = limit
    while (joined := sets.join(left[cost <= ceiling], right[cost <= ceiling], limit)) is None:
        ceiling = int(cost[cost <= ceiling].max()) // 16
    dropped = np.unique(np.append(left[cost > ceiling], right[cost > ceiling]))
    if len(dropped):
        chain = sets.members(sets.unite(1, np.zeros_like(dropped), dropped)[0])
        steps = sp.csr_array((np.ones(len(chain) - 1, bool), (chain[1:], chain[:-1])), (dim, dim))
        joined = joined + steps + steps.T
    return Interactions(joined, densest.astype(int), not len(dropped))


def probe_interactions(density: Density, points: np.ndarray, dim: int) -> Interactions:
    """Move each coordinate in turn and see which gradients change, for code that cannot be read.

    It costs ``dim`` gradients at each point. Steps are long, so that they cross most kinks.
    """
    rows: list[sp.csr_array] = []
    for point, base in zip(points, density.gradient(points)):
        changed = []
        for j in range(dim):
            moved = point.copy()
            moved[j] += 0.5 if len(rows) % 2 else -0.5
            changed.append(np.flatnonzero((density.gradient(moved[None])[0] != base)[:dim]))
        starts = np.cumsum([0, *map(len, changed)])
        entries = (np.ones(starts[-1], bool), np.concatenate(changed), starts)
        rows.append(sp.csr_array(entries, shape=(dim, dim)))
    half = sum(rows[1:], rows[0])
    return Interactions(half + half.T, np.empty(0, int))


def find_dependence(tape: Rolled, dim: int) -> tuple[Sets, np.ndarray]:
    """For every element, the name of the set of the first ``dim`` inputs that it depends on."""
    sets, names = Sets(dim), np.zeros(tape.size, np.int32)
    names[:dim] = np.arange(1, dim + 1)
    for op in tape.ops[1:]:
        found = _operand_sets(op, names)
        names[op.start : op.start + op.size] = _own_sets(op, found, sets)
    return sets, names


def _operand_sets(op: Op, names: np.ndarray) -> list[Any]:
    found = [0 if is_constant(x) else names[at(x)] for x in _sources(op)]
    if op.kind == "fma" and is_constant(op.operands[1]):
        found[0] = found[0] * (op.operands[1] != 0)
    return found


def _own_sets(op: Op, found: list[Any], sets: Sets) -> Any:
    if op.kind == "sum":
        return sets.unite(op.size, spell(op.detail, op.count), np.broadcast_to(found[0], op.count))
    return reduce(sets.pair, found, 0)


def _coupled_sets(tape: Rolled, sets: Sets) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of sets that meet in a coupling which reaches the result.

    A product couples its factors, and a function couples its argument with itself. That covers
    ``abs`` and ``select`` too, although their second derivatives vanish.
    """
    reached, needed = _look_back(tape)
    names = np.zeros(tape.size, np.int32)  # the set of coordinates that each element depends on
    names[: sets.dim] = np.arange(1, sets.dim + 1)
    single, many = set(), [np.empty(0, np.int64)]
    for k in sorted(reached - {0}):
        op, together = tape.ops[k], 0
        if not (k in needed or _couples(op)):
            continue
        found = _operand_sets(op, names)
        if k in needed or op.kind != "fma":
            together = _own_sets(op, found, sets)
            names[op.start : op.start + op.size] = together
        if _couples(op):
            a, b = (
                found[:2]
                if op.kind == "fma"
                else (together, found[0] if op.kind == "select" else together)
            )
            if op.size == 1:
                single.add(int(a) << 32 | int(b))
            else:
                codes = np.atleast_1d(np.int64(a) << 32 | b)
                many.append(codes[np.append(True, codes[1:] != codes[:-1])])
    codes = np.concatenate([np.fromiter(single, np.int64), *many])
    a, b = codes >> 32, codes & 0xFFFFFFFF
    codes = np.sort((np.minimum(a, b) << 32 | np.maximum(a, b))[(a > 0) & (b > 0)])
    codes = codes[np.diff(codes, prepend=0) != 0]
    return codes >> 32, codes & 0xFFFFFFFF


def _sources(op: Op) -> tuple:
    """The operands whose dependence carries over. A shift for safety cancels, and has none."""
    if op.kind in ("disguise", "foreign"):
        return op.operands[1:]
    return () if op.kind == "ceiling" else op.operands


def _couples(op: Op) -> bool:
    if op.kind == "fma":
        return not is_constant(op.operands[1])
    return op.kind not in ("input", "sum", "disguise", "foreign", "ceiling")


def _look_back(tape: Rolled) -> tuple[set[int], set[int]]:
    """The operations that reach the result, and those of them that feed a coupling."""
    reached = {k for k, op in enumerate(tape.ops) if op.weight is not None}
    needed: set[int] = set()
    for k in reversed(range(len(tape.ops))):
        for slot, operand in enumerate(_sources(op := tape.ops[k]) if k in reached else ()):
            owners = tape.owners(operand)
            reached.update(owners)
            if k in needed or _couples(op) and not (op.kind == "fma" and slot == 2):
                needed.update(owners)
    return reached, needed
