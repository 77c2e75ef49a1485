"""Write a tape anew, with chosen elements as inputs and the paths that led to them reversed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..record.lower import Lowered
from ..rules.reductions import running_sums
from ..tape import ID, Op, Tape, at, compact, is_constant, numbers, spell, take, varies
from .chains import Chains
from .paths import ADDEND, FIRST, Paths

_NEW, _OPEN, _DONE = range(3)
_CODES = 2 * ADDEND  # above the code of any edge that can be undone


class Rewritten(NamedTuple):
    """A function in the new coordinates, with the way back to the old."""

    #: Its value includes the log Jacobian.
    lowered: Lowered
    #: The elements that hold the replaced latents, and then the log Jacobian.
    outputs: np.ndarray


class _Piece(NamedTuple):
    """Elements that are written together, once those that they read have been."""

    reads: tuple
    write: Callable[[], None]


def rewrite(lowered: Lowered, paths: Paths, chains: Chains) -> Rewritten | None:
    """``None`` if some latent would be needed to compute itself."""
    writer, latents = _Writer(paths, chains), paths.latent[chains.ends]
    total, *others = lowered.outputs
    if not writer.write(np.concatenate([total.ravel(), lowered.alarms, latents, *others])):
        return None
    t, names, volume = writer.new, writer.names, writer.log_jacobian()
    value = t.elements(t.add(names[total.ravel()], volume))
    outputs = [value, *(names[other] for other in others)]
    new = replace(lowered, tape=t, outputs=outputs, alarms=names[lowered.alarms])
    return Rewritten(new, np.append(names[latents], t.elements(volume)))


class _Writer:
    """Copies a tape in the order in which the new inputs determine its elements."""

    def __init__(self, paths: Paths, chains: Chains) -> None:
        self._old = old = paths.tape
        self._paths, self._chains, self._served = paths, chains, set(chains.served)
        self.new = Tape(len(old.input))
        #: The new number of each old element.
        self.names = np.arange(old.size, dtype=ID)
        self._latents = paths.latent[chains.ends]
        self.names[chains.ends] = self._latents
        if len(later := np.flatnonzero(chains.ranks)):
            steps = self.new.sub(self._latents[later], self._latents[later - 1])
            self.names[chains.ends[later]] = steps
        self._places = np.full(old.size, -1, ID)  # in the chains
        self._places[chains.ends] = np.arange(len(chains.ends))
        #: The piece of each element: the operations, the reversed steps, and last the scaled ends.
        self._pieces = np.repeat(np.arange(len(old.ops), dtype=ID), [op.size for op in old.ops])
        self._pieces[chains.ends] = 0
        self._reversed: list[tuple[Op, int, np.ndarray]] = []
        #: Those of the Jacobian, with their power.
        self._factors: list[tuple[np.ndarray, float]] = []
        self._mark_paths()
        self._count = len(old.ops) + len(self._reversed) + 1
        if chains.scales is not None:
            self._pieces[chains.ends] = self._count - 1

    def write(self, wanted: np.ndarray) -> bool:
        """Write these elements, and all that they need. False if that goes round in a circle."""
        states = [_NEW] * self._count
        states[0], stack = _DONE, [(0, _Piece((), lambda: None), iter(self._owners((wanted,))))]
        while stack:
            for k in stack[-1][2]:
                if states[k] == _OPEN:
                    return False
                if states[k] == _NEW:
                    states[k], piece = _OPEN, self._piece(k)
                    stack.append((k, piece, iter(self._owners(piece.reads))))
                    break
            else:
                k, piece, _ = stack.pop()
                states[k] = _DONE
                piece.write()
        return True

    def log_jacobian(self) -> Any:
        t, total = self.new, np.zeros(1)
        for some in ([x for x in self._factors if varies(x[0]) == kind] for kind in (False, True)):
            if some:
                factors, which = np.unique(np.concatenate([x for x, _ in some]), False, True)
                powers = np.bincount(which, np.concatenate([np.full(len(x), p) for x, p in some]))
                positive = varies(factors) and t.is_made_by(factors, "exp")
                logs = t.apply("log", factors if positive else t.apply("abs", factors))
                total = t.add(total, t.sum(t.mul(logs, powers), [0]))
        return total

    def _mark_paths(self) -> None:
        old, paths, nodes, found = self._old, self._paths, self._chains.ends, []
        while len(nodes := nodes[nodes >= len(old.input)]):
            found.append(nodes)
            nodes = paths.before[nodes]
        if not found:
            return
        nodes = np.sort(np.concatenate(found))
        keys = (np.searchsorted(old.starts, nodes, "right") - 1) * _CODES + paths.code[nodes]
        order = np.argsort(keys, kind="stable")
        keys, firsts = np.unique(keys[order], return_index=True)
        for key, some in zip(keys.tolist(), np.split(nodes[order], firsts[1:])):
            self._pieces[paths.before[some]] = len(old.ops) + len(self._reversed)
            self._reversed.append((old.ops[key // _CODES], key % _CODES, some))

    def _owners(self, operands: tuple) -> list[int]:
        found: list[int] = []
        for x in operands:
            if type(x) is int:
                found.append(self._pieces.item(x))
            elif not is_constant(x) and len(pieces := np.ravel(self._pieces[at(x)])):
                found += np.unique(pieces[np.append(True, pieces[1:] != pieces[:-1])]).tolist()
        return found

    def _piece(self, k: int) -> _Piece:
        if k == self._count - 1:
            return _Piece((self._chains.scales, self._chains.levels), self._write_scaled)
        if k >= len(self._old.ops):
            return self._undoing(*self._reversed[k - len(self._old.ops)])
        op = self._old.ops[k]
        if k in self._served:
            return self._sum(op) if op.kind == "sum" else self._scan(op)
        own: Any = range(op.start, op.start + op.size)
        if op.kind == "fma" and op.size > 1 and not (kept := self._pieces[at(own)] == k).all():
            places = np.flatnonzero(kept)
            operands = tuple(compact(take(x, places)) for x in op.operands)
            own = op.start + places
            op = replace(op, size=len(own), count=len(own), operands=operands)
        terms = self._old.scans.get(op.start) if op.kind == "disguise" else None

        def write() -> None:
            operands = tuple(map(self._renamed, op.operands))
            made = self.new.append(op.kind, op.size, op.count, operands, op.detail)
            self.names[at(own)] = numbers(made)
            if terms is not None:
                self.new.scans[made.start] = self.names[terms]

        return _Piece(op.operands, write)

    def _renamed(self, x: Any) -> Any:
        if type(x) is int:
            return self.names.item(x)
        return x if is_constant(x) else compact(self.names[at(x)].copy())

    def _value(self, x: Any) -> Any:
        """An operand in the new tape's terms."""
        return x if is_constant(x) else self.names[at(x)].copy()

    def _write_scaled(self) -> None:
        scales, levels = map(self._value, (self._chains.scales, self._chains.levels))
        self.names[self._chains.ends] = self.new.fma(self._latents, scales, levels)
        self._factors.append((scales, 1.0))

    def _undoing(self, op: Op, code: int, nodes: np.ndarray) -> _Piece:
        places = nodes - op.start
        a, b, c = op.operands if op.size == 1 else (compact(take(x, places)) for x in op.operands)
        results = compact(nodes)
        reads = (results, a, b) if code == ADDEND else (results, b if code == FIRST else a, c)

        def write() -> None:
            t, (result, x, y) = self.new, map(self._value, reads)
            if code == ADDEND:
                found = t.sub(result, t.mul(x, y))
            else:
                found = t.div(t.sub(result, y), x)
                self._factors.append((np.broadcast_to(x, len(nodes)), -1.0))
            self.names[self._paths.before[nodes]] = found

        return _Piece(reads, write)

    def _sum(self, op: Op) -> _Piece:
        """Terms that make up the start of a chain give way to the coordinate that it has there."""
        terms, rows = spell(op.operands[0], op.count), spell(op.detail, op.count)
        own = np.flatnonzero(self._places[terms] >= 0)
        own = own[np.lexsort((self._places[terms[own]], rows[own]))]
        places = self._places[terms[own]]
        follows = self._follows(places, rows[own])
        own, places = own[follows], places[follows]
        last = np.append(self._chains.ranks[places[1:]] == 0, True)[: len(own)]
        rest = np.setdiff1d(np.arange(op.count), own)

        def write() -> None:
            kept = np.append(self._latents[places[last]], self.names[terms[rest]])
            where = np.append(rows[own[last]], rows[rest])
            self.names[numbers(op)] = self.new.tally(kept, where, op.size)

        return _Piece((terms[rest],), write)

    def _scan(self, op: Op) -> _Piece:
        terms = self._old.scans[op.start]
        own = np.flatnonzero(self._places[terms] >= 0)
        places = self._places[terms.ravel()[own]]
        follows = self._follows(places, own // terms.shape[1], once=True)
        chained = np.full(terms.shape, -1)
        chained.ravel()[own[follows]] = places[follows]
        return _Piece((terms[chained < 0],), partial(self._write_scan, op, terms, chained))

    def _write_scan(self, op: Op, terms: np.ndarray, chained: np.ndarray) -> None:
        t, latest = self.new, np.maximum.accumulate(chained, 1)
        found = t.select(latest >= 0, self._latents[latest], 0.0)
        if (chained < 0).any():
            rest = t.select(chained < 0, self.names[terms], 0.0)
            found = t.add(found, running_sums(t, rest))
        self.names[numbers(op)] = found.ravel()

    def _follows(self, places: np.ndarray, rows: np.ndarray, once: bool = False) -> np.ndarray:
        """A mask of the terms that have, just before them in their row, all that their chain has.

        :param once: whether only a row's first such run counts.
        """
        index = np.arange(len(places))
        ranks, new_row = self._chains.ranks[places], np.diff(rows, prepend=-1) != 0
        breaks = new_row | (np.diff(places, prepend=-2) != 1) | (ranks == 0)
        heads = np.maximum.accumulate(np.where(breaks, index, 0))
        return (ranks == index - heads) & (new_row[heads] | (not once))
