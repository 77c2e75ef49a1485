"""Give each of many sets of inputs a private copy of the part of a tape that it reaches.

One sweep then moves every set on its own, with all other inputs in place, at a cost that is the sum
of those parts. Sets may overlap.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .rolling import Rolled, roll
from .tape import ID, Op, Ops, compact, is_constant, numbers, spell, take


class CannotReplicate(Exception):
    """The copies would be too many, or would pass through an operation that is left to torch."""


class Replicas(NamedTuple):
    """The inputs are the private ones, set by set; then a number ``t``; then the shared ones.

    For each set the tape watches the sum of the terms that it reaches, and after all those the sum
    of its marked elements. Its value adds up the first sums less ``t`` times the second.
    """

    tape: Rolled
    #: The inputs of the original that are read.
    shared: np.ndarray


def replicate(
    tape: Rolled, private: np.ndarray, marked: np.ndarray, owners: np.ndarray, most: int
) -> Replicas:
    """
    :param private: a row of inputs for each set, padded with -1.
    :param marked: elements of the tape, and ``owners`` the set of each.
    :param most: the elements that may be added.
    """
    count, extra = len(private), private.size + 1
    new = _renumbered(tape, tape.ops[0].size + extra, lambda ids: ids + extra)
    weights = np.zeros(new.size)
    for op in new.ops:
        if op.weight is not None:
            weights[op.start : op.start + op.size], op.weight = op.weight, None
    copies = _Copies(new, count, most)
    slots = np.flatnonzero(private.ravel() >= 0)
    keys = (private.ravel()[slots] + extra) * count + slots // max(private.shape[1], 1)
    copies.note(np.sort(keys), slots[np.argsort(keys)])
    for op in new.ops[1:] if len(slots) else ():
        copies.follow(op)
    terms = np.flatnonzero(weights)
    places, sets, ids = copies.of(terms)
    if len(ids):
        operands = compact(ids), compact(weights[terms[places]]), 0.0
        ids = numbers(new.append("fma", len(ids), len(ids), operands))
    reached = _tally(new, ids, sets, count)
    own = _tally(new, copies.seen_by(marked + extra, owners), owners, count)
    less = new.append("fma", 1, 1, (extra - 1, -1.0, 0.0)).start
    each = new.append("fma", count, count, (compact(own), less, compact(reached)))
    total = _tally(new, numbers(each), np.zeros(count, int), 1)
    return _without_unread(roll(new, total, np.append(reached, own)), extra)


class _Copies:
    """A copy is known by its key: its element times the number of sets, plus its set."""

    def __init__(self, tape: Ops, sets: int, most: int) -> None:
        self._tape, self._sets, self._limit = tape, sets, tape.size + most
        self._first, self._count = np.zeros(tape.size, ID), np.zeros(tape.size, ID)
        self._keys, self._ids, self._used = np.empty(0, np.int64), np.empty(0, ID), 0

    def note(self, keys: np.ndarray, ids: np.ndarray) -> None:
        """:param keys: sorted, and above all earlier ones."""
        end = self._used + len(keys)
        if end > len(self._keys):
            self._keys, self._ids = np.resize(self._keys, 2 * end), np.resize(self._ids, 2 * end)
        self._keys[self._used : end], self._ids[self._used : end] = keys, ids
        elements = keys // self._sets
        heads = np.flatnonzero(np.diff(elements, prepend=-1))
        self._first[elements[heads]] = self._used + heads
        self._count[elements[heads]] = np.diff(heads, append=len(keys))
        self._used = end

    def of(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every copy of these elements: the element's place, the set, and the copy."""
        counts = self._count[elements]
        if self._tape.size + counts.sum(dtype=np.int64) > self._limit:
            raise CannotReplicate
        places = np.repeat(np.arange(len(elements)), counts)
        rows = np.arange(len(places)) + (self._first[elements] - np.cumsum(counts) + counts)[places]
        return places, self._keys[rows] % self._sets, self._ids[rows]

    def seen_by(self, elements: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Each set's copy of an element, or else the element itself."""
        if not self._used:
            return elements.astype(ID)
        keys = elements.astype(np.int64) * self._sets + sets
        rows = np.searchsorted(self._keys[: self._used], keys).clip(max=self._used - 1)
        return np.where(self._keys[rows] == keys, self._ids[rows], elements).astype(ID)

    def follow(self, op: Op) -> None:
        """Repeat the elements of an operation that read a copy."""
        operands = op.operands[:1] if op.kind in ("disguise", "foreign") else op.operands
        found = {
            k: self.of(spell(x, op.count)) for k, x in enumerate(operands) if not is_constant(x)
        }
        if not any(len(places) for places, _, _ in found.values()):
            return
        if op.kind == "foreign":
            raise CannotReplicate
        if op.kind == "sum":
            return self._follow_sum(op, *found[0])
        wanted = {k: places * self._sets + sets for k, (places, sets, _) in found.items()}
        keys = np.sort(np.concatenate(list(wanted.values())), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) != 0]
        parts = [np.array(take(x, keys // self._sets)) for x in operands]
        for k, own in wanted.items():
            parts[k][np.searchsorted(keys, own)] = found[k][2]
        kind, more = ("fma", (1.0, 0.0)) if op.kind == "disguise" else (op.kind, ())
        made = self._tape.append(kind, len(keys), len(keys), (*map(compact, parts), *more))
        self.note(keys + op.start * self._sets, numbers(made))

    def _follow_sum(self, op: Op, places: np.ndarray, sets: np.ndarray, ids: np.ndarray) -> None:
        """As the original plus the changes in its terms, so that a long sum is not repeated."""
        tape, rows = self._tape, spell(op.detail, op.count)[places].astype(np.int64)
        keys, where = np.unique(rows * self._sets + sets, return_inverse=True)
        before = compact(take(op.operands[0], places))
        changes = tape.append("fma", len(ids), len(ids), (before, -1.0, compact(ids)))
        change = compact(_tally(tape, numbers(changes), where, len(keys)))
        whole = compact((op.start + keys // self._sets).astype(ID))
        made = tape.append("fma", len(keys), len(keys), (change, 1.0, whole))
        self.note(keys + op.start * self._sets, numbers(made))


def _tally(tape: Ops, ids: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    if not len(ids):
        return numbers(tape.append("fma", size, size, (1.0, 0.0, 0.0)))
    return numbers(tape.append("sum", size, len(ids), (compact(ids),), compact(rows.astype(ID))))


def _renumbered(tape: Rolled, inputs: int, rename: Callable[[Any], Any]) -> Rolled:
    """The tape with another number of inputs. The weights of those are moved along."""
    new, first = Rolled(), tape.ops[0]
    head = new.append("input", inputs, inputs, ())
    if first.weight is not None:
        weights, head.weight = spell(first.weight, first.size), np.zeros(inputs)
        head.weight[rename(np.flatnonzero(weights))] = weights[weights != 0]
    for op in tape.ops[1:]:
        operands = tuple(
            x if is_constant(x) else compact(rename(spell(x, 1)).astype(ID)) for x in op.operands
        )
        new.ops.append(replace(op, start=new.size, operands=operands))
        new.starts.append(new.size)
        new.size += op.size
    new.constant, new.watched = tape.constant, rename(tape.watched).astype(ID)
    return new


def _without_unread(tape: Rolled, own: int) -> Replicas:
    """Drop the inputs past the first ``own`` that nothing reads."""
    read, first = np.zeros(tape.size, bool), tape.ops[0]
    for operand in (x for op in tape.ops for x in op.operands if not is_constant(x)):
        read[spell(operand, 1)] = True
    if first.weight is not None:
        read[: first.size] |= spell(first.weight, first.size) != 0
    read[tape.watched] = read[:own] = read[first.size :] = True
    names, shared = np.cumsum(read) - 1, np.flatnonzero(read[own : first.size])
    return Replicas(_renumbered(tape, own + len(shared), names.__getitem__), shared)
