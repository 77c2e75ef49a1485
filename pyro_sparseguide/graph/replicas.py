"""Give each of many sets of inputs a private copy of the part of a tape that it reaches.

One sweep then moves every set on its own, with all other inputs in place, at a cost that is the sum
of those parts. Sets may overlap. What no set moves is computed apart, once for many sweeps.
"""

from typing import NamedTuple

import numpy as np

from .compile.rolling import Rolled, roll
from .tape import ID, Op, Ops, compact, computed_operands, is_constant, numbers, spell, take


class CannotReplicate(Exception):
    """The copies would be too many, or would pass through an operation that is left to torch."""


class Replicas(NamedTuple):
    """The inputs are the private ones, set by set; a number ``t``; and what ``source`` watches.

    For each set the tape watches the sum of the terms that it reaches, and after all those the sum
    of its marked elements. Its value adds up the first sums less ``t`` times the second.
    """

    tape: Rolled
    source: Rolled
    #: The inputs of the original that ``source`` takes.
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
    new, bare, weights = Ops(), Ops(), np.zeros(tape.size)
    new.append("input", extra + tape.size, extra + tape.size, ())  # every original is an input
    for op in tape.ops:
        bare.append(op.kind, op.size, op.count, op.operands, op.detail)
        weights[op.start : op.start + op.size] = 0.0 if op.weight is None else op.weight
    copies = _Copies(new, extra, count, most)
    slots = np.flatnonzero(private.ravel() >= 0)
    keys = private.ravel()[slots] * count + slots // max(private.shape[1], 1)
    copies.note(np.sort(keys), slots[np.argsort(keys)])
    for op in tape.ops[1:] if len(slots) else ():
        copies.follow(op)
    terms = np.flatnonzero(weights)
    places, sets, ids = copies.of(terms)
    if len(ids):
        operands = compact(ids), compact(weights[terms[places]]), 0.0
        ids = numbers(new.append("fma", len(ids), len(ids), operands))
    reached = _tally(new, ids, sets, count)
    own = _tally(new, copies.seen_by(marked, owners), owners, count)
    less = new.append("fma", 1, 1, (extra - 1, -1.0, 0.0)).start
    each = new.append("fma", count, count, (compact(own), less, compact(reached)))
    total = _tally(new, numbers(each), np.zeros(count, int), 1)
    moved, read = _without_unread(roll(new, total, np.append(reached, own)), extra)
    return Replicas(moved, *_without_unread(roll(bare, np.zeros(()), read.astype(ID)), 0))


class _Copies:
    """A copy is known by its key: its element times the number of sets, plus its set.

    :param offset: what is added to an original's number on the new ``tape``.
    """

    def __init__(self, tape: Ops, offset: int, sets: int, most: int) -> None:
        self._tape, self._sets, self._limit = tape, sets, tape.size + most
        self._offset = offset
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
            return self._original(elements)
        keys = elements.astype(np.int64) * self._sets + sets
        rows = np.searchsorted(self._keys[: self._used], keys).clip(max=self._used - 1)
        return np.where(self._keys[rows] == keys, self._ids[rows], self._original(elements))

    def follow(self, op: Op) -> None:
        """Repeat the elements of an operation that read a copy."""
        operands = computed_operands(op)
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
        parts = [self._original(take(x, keys // self._sets)) for x in operands]
        for k, own in wanted.items():
            parts[k][np.searchsorted(keys, own)] = found[k][2]
        kind, more = ("fma", (1.0, 0.0)) if op.kind == "disguise" else (op.kind, ())
        made = self._tape.append(kind, len(keys), len(keys), (*map(compact, parts), *more))
        self.note(keys + op.start * self._sets, numbers(made))

    def _original(self, value: np.ndarray) -> np.ndarray:
        return value if is_constant(value) else (value + self._offset).astype(ID)

    def _follow_sum(self, op: Op, places: np.ndarray, sets: np.ndarray, ids: np.ndarray) -> None:
        """As the original plus the changes in its terms, so that a long sum is not repeated."""
        tape, rows = self._tape, spell(op.detail, op.count)[places].astype(np.int64)
        keys, where = np.unique(rows * self._sets + sets, return_inverse=True)
        before = compact(self._original(take(op.operands[0], places)))
        changes = tape.append("fma", len(ids), len(ids), (before, -1.0, compact(ids)))
        change = compact(_tally(tape, numbers(changes), where, len(keys)))
        whole = compact(self._original(op.start + keys // self._sets))
        made = tape.append("fma", len(keys), len(keys), (change, 1.0, whole))
        self.note(keys + op.start * self._sets, numbers(made))


def _tally(tape: Ops, ids: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    if not len(ids):
        return numbers(tape.append("fma", size, size, (1.0, 0.0, 0.0)))
    return numbers(tape.append("sum", size, len(ids), (compact(ids),), compact(rows.astype(ID))))


def _without_unread(tape: Rolled, own: int) -> tuple[Rolled, np.ndarray]:
    """Drop the inputs past the first ``own`` that nothing reads. Also returns those that stay."""
    read, first = np.zeros(tape.size, bool), tape.ops[0]
    for operand in (x for op in tape.ops for x in op.operands if not is_constant(x)):
        read[spell(operand, 1)] = True
    if first.weight is not None:
        read[: first.size] |= spell(first.weight, first.size) != 0
    read[tape.watched] = read[: max(own, 1)] = read[first.size :] = True
    names, kept, new = np.cumsum(read, dtype=ID) - 1, np.flatnonzero(read[: first.size]), Rolled()
    head = new.append("input", len(kept), len(kept), ())
    head.weight = None if first.weight is None else compact(take(first.weight, kept))
    for op in tape.ops[1:]:
        operands = tuple(x if is_constant(x) else compact(names[spell(x, 1)]) for x in op.operands)
        new.append(op.kind, op.size, op.count, operands, op.detail).weight = op.weight
    new.constant, new.watched = tape.constant, names[tape.watched]
    return new, kept[own:] - own
