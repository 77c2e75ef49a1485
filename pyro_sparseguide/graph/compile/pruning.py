"""Dissolve a tape's final sum into weights, and drop the elements that are not needed.

It walks back from the result, passing weights through whatever is linear. An operation's weights
are one number while they are all equal, and its live elements a flag while all are live, so neither
a million rows nor a loop's scalars need arrays.
"""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..tape import ID, Op, Ops, at, compact, is_constant, spell, take

_WHOLE = slice(None)
_FEW_OWNERS = 4  # a pass over a long operand for each is quicker than sorting it


class Pruned(NamedTuple):
    """What a tape's result needs of it."""

    #: What is left of the operations, by position, the last first.
    kept: dict[int, Op]
    #: The elements that are left of those that lost some.
    masks: dict[int, np.ndarray]
    constant: float


def prune(tape: Ops, total: Any, watched: np.ndarray) -> Pruned:
    pruner = _Pruner(tape)
    pruner.weigh(total.item(), 1.0, 1)
    pruner.live[0] = True
    if len(watched):
        pruner.need(watched)
    kept = {k: op for k in reversed(range(len(tape.ops))) if (op := pruner.visit(k))}
    masks = {k: live for k, live in pruner.live.items() if live is not True}
    return Pruned(kept, masks, pruner.constant)


class _Pruner:
    """The walk's state: each operation's weights, and which of its elements are live."""

    def __init__(self, tape: Ops) -> None:
        self.tape, self.constant, self._starts = tape, 0.0, np.array(tape.starts, ID)
        self.weights: dict[int, Any] = {}  # an array here may be shared, and is never written to
        self.live: dict[int, Any] = {}
        self._pieces: dict[int, np.ndarray] = {}  # further weights, from parts of operations

    def weigh(self, operand: Any, weights: Any, count: int) -> None:
        if is_constant(operand):
            if type(operand) is not float or operand:
                self.constant += _total(_times(weights, operand), count)
            return
        if type(operand) is int:
            weights = _total(weights, count)
        for k, places, which in self._parts(operand):
            some, size = (
                weights if type(weights) is float else weights[which],
                self.tape.ops[k].size,
            )
            if places is _WHOLE:
                self.weights[k] = self.weights[k] + some if k in self.weights else some
                continue
            if k not in self._pieces:
                self._pieces[k] = np.zeros(size)
            if type(places) is not np.ndarray:
                self._pieces[k][places] += some
            elif size > 8 * len(places):
                np.add.at(self._pieces[k], places, some)
            elif type(some) is float:
                self._pieces[k] += some * np.bincount(places, minlength=size)
            else:
                self._pieces[k] += np.bincount(places, some, size)

    def need(self, operand: Any) -> None:
        for k, places, _ in self._parts(operand):
            if places is _WHOLE:
                self.live[k] = True
            elif self.live.get(k) is not True:
                if k not in self.live:
                    self.live[k] = np.zeros(self.tape.ops[k].size, bool)
                self.live[k][places] = True

    def visit(self, k: int) -> Op | None:
        """What is left of an operation, once all later ones have been visited."""
        op, weights = self.tape.ops[k], self.weights.pop(k, 0.0)
        if k in self._pieces:
            weights = self._pieces.pop(k) + weights
        weights = weights if type(weights) is float else compact(weights)
        if type(weights) is not float or weights:
            op = self._dissolve(k, op, weights)
        live = self.live.get(k)
        if live is None or live is not True and not live.any():
            return None
        if live is True or op.kind == "foreign" or live.all():
            self.live[k] = True
        else:
            op = _restrict(op, live)
        for operand in op.operands:
            if not is_constant(operand):
                self.need(operand)
        return op

    def _dissolve(self, k: int, op: Op, weights: Any) -> Op:
        operands, count = op.operands, op.count
        if op.kind == "sum" and type(weights) is not float:
            weights = weights[spell(op.detail, count)]
        if op.kind in ("sum", "disguise"):
            self.weigh(operands[0], weights, count)
            return op
        if op.kind == "fma":
            a, b, c = operands
            if is_constant(b):
                self.weigh(a, _times(weights, b), count)
                self.weigh(c, weights, count)
                return op
            if k not in self.live:
                self.weigh(c, weights, count)
                operands = (a, b, 0.0)
        whole = type(weights) is float or self.live.get(k) is True
        self.live[k] = whole or self.live.get(k, False) | (weights != 0)
        return Op(op.kind, op.start, op.size, count, operands, op.detail, weights)

    def _parts(self, operand: Any) -> Iterator[tuple[int, Any, Any]]:
        """Each operation behind an operand, the places in it, and those in the operand."""
        tape = self.tape
        if type(operand) is int:
            op = tape.ops[k := bisect_right(tape.starts, operand) - 1]
            yield k, _WHOLE if op.size == 1 else operand - op.start, _WHOLE
            return
        owners = tape.owners(operand)
        if len(owners) == 1:
            op = tape.ops[owners[0]]
            if type(operand) is range:
                own = range(operand.start - op.start, operand.stop - op.start, operand.step)
                yield owners[0], _WHOLE if own == range(op.size) else at(own), _WHOLE
            else:
                yield owners[0], operand - op.start, _WHOLE
            return
        ids = spell(operand, len(operand))
        if len(owners) <= _FEW_OWNERS:
            for k, op in ((k, tape.ops[k]) for k in owners):
                which = (ids >= op.start) & (ids < op.start + op.size)
                yield k, ids[which] - op.start, which
            return
        found = np.searchsorted(self._starts, ids, "right") - 1
        order = np.argsort(found, kind="stable")
        found, places = found[order], (ids - self._starts[found])[order]
        edges = np.flatnonzero(np.diff(found, prepend=-1, append=-1)).tolist()
        for a, b, k in zip(edges, edges[1:], found[edges[:-1]].tolist()):
            whole = b - a == 1 == tape.ops[k].size
            yield k, _WHOLE if whole else places[a:b], order[a:b]


def _total(weights: Any, count: int) -> float:
    return weights * count if type(weights) is float else float(weights.sum())


def _times(weights: Any, factor: Any) -> Any:
    """A product in which a masked element, of weight zero, may be anything."""
    if type(factor) is float and factor == 1:
        return weights
    if type(weights) is float:
        return factor if weights == 1 else weights * factor
    return np.multiply(weights, factor, out=np.zeros(len(weights)), where=weights != 0)


def _restrict(op: Op, live: np.ndarray) -> Op:
    """The operation on some of its elements."""
    places = own = np.flatnonzero(live)
    detail = op.detail
    if op.kind == "sum":
        rows = spell(op.detail, op.count)
        places = np.flatnonzero(live[rows])
        if not len(places):
            return Op("fma", op.start, len(own), len(own), (1.0, 0.0, 0.0))
        detail = compact((np.cumsum(live, dtype=ID) - 1)[rows[places]])
    operands = tuple(compact(take(operand, places)) for operand in op.operands)
    weight = None if op.weight is None else compact(take(op.weight, own))
    return replace(
        op, size=len(own), count=len(places), operands=operands, detail=detail, weight=weight
    )
