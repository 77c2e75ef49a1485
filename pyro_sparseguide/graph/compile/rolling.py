"""Shorten a tape: prune it, and roll its loops up.

The steps of a Python loop leave like operations on different elements. Those that do not wait for
each other become one vector operation, whatever their sizes. What is left of a recursion is a
string of short operations, which the interpreter runs as they are.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..tape import ID, Op, Ops, at, compact, is_constant, numbers, spell, varies
from .pruning import prune

_LEAST_MERGED = 8  # fewer like operations are a coincidence, and merging would stop their fusion
_LONGEST_MERGED = 4096  # operations longer than this on average gain nothing


class Rolled(Ops):
    """The function is ``constant`` plus the elements of all operations, times their weights."""

    constant = 0.0
    #: Further elements that are to be computed.
    watched: np.ndarray
    #: Whether zero times anything is zero in its derivatives, which makes them dearer.
    strong_zeros = False


def roll(tape: Ops, total: Any, watched: np.ndarray) -> Rolled:
    pruned, rolled = prune(tape, total, watched), Rolled()
    kept, rolled.constant = pruned.kept, pruned.constant
    renamed = np.zeros(tape.size, ID)
    for members in _classes(tape, kept):
        merged = _merge([kept[k] for k in members], renamed, rolled)
        names, done = numbers(merged), 0
        for k in members:
            old, size = tape.ops[k], kept[k].size
            own = renamed[old.start : old.start + old.size]
            own[pruned.masks.get(k, slice(None))] = names[done : done + size]
            done += size
    rolled.watched = renamed[watched]
    return rolled


def _classes(tape: Ops, kept: dict[int, Op]) -> list[list[int]]:
    """Like operations that can run as one, in an order in which they can.

    Operations are alike if they were computed alike, and then lie at one depth. What follows a
    recursion has no such likeness, but is alike if used alike, at one height above the result.
    """
    names: dict[Any, int] = {}
    name: dict[int, int] = {}
    depth: dict[int, int] = {}
    forms, sources = {}, {}
    for k, op in reversed(kept.items()):
        sources[k] = owners = [tape.owners(operand) for operand in op.operands]
        depth[k] = 1 + max([depth[j] for some in owners for j in some], default=-(k == 0))
        forms[k] = (op.kind, op.weight is None, op.kind == "foreign" and op.detail.key)
        past = [name[s[0]] if len(s) == 1 else frozenset([name[j] for j in s]) for s in owners]
        name[k] = names.setdefault((forms[k], *past), len(names))
    counts, early = Counter(name.values()), {0}
    members: dict[tuple[int, int], list[int]] = defaultdict(list)
    uses: dict[int, set[tuple[int, int]]] = defaultdict(set)
    height: dict[int, int] = defaultdict(int)
    for k in kept:
        if k in early or counts[name[k]] >= _LEAST_MERGED:
            early.update(*sources[k])
            members[depth[k], name[k]].append(k)
            continue
        key = (frozenset(uses.pop(k, ())), forms[k], *map(bool, sources[k]))
        own = names.setdefault(key, len(names))
        members[2 * len(kept) - height[k], own].append(k)
        for slot, some in enumerate(sources[k]):
            for j in some:
                uses[j].add((own, slot))
                height[j] = max(height[j], height[k] + 1)
    classes: list[list[int]] = []
    for _, like in sorted(members.items()):
        like.sort()
        long = sum(kept[k].count for k in like) > _LONGEST_MERGED * len(like)
        classes += [[k] for k in like] if len(like) < _LEAST_MERGED or long else [like]
    return classes


def _merge(ops: Sequence[Op], renamed: np.ndarray, rolled: Rolled) -> Op:
    first, sizes, counts = ops[0], [op.size for op in ops], [op.count for op in ops]
    operands = []
    for slot, parts in enumerate(zip(*(op.operands for op in ops))):
        if len(ops) == 1 and type(parts[0]) is int:
            operands.append(renamed.item(parts[0]))
        elif len(ops) == 1:
            operands.append(parts[0] if is_constant(parts[0]) else compact(renamed[at(parts[0])]))
        else:  # only the pattern of a foreign operation is as long as its result
            joined = _join(parts, sizes if slot else counts)
            operands.append(compact(renamed[joined] if varies(joined) else joined))
    detail, weight = first.detail, first.weight
    if len(ops) > 1 and first.kind == "sum":
        offsets = np.repeat(np.cumsum([0, *sizes[:-1]], dtype=ID), counts)
        detail = compact(_join([op.detail for op in ops], counts) + offsets)
    if len(ops) > 1 and weight is not None:
        weight = compact(_join([op.weight for op in ops], sizes))
    merged = rolled.append(first.kind, sum(sizes), sum(counts), tuple(operands), detail)
    merged.weight = weight
    return merged


def _join(parts: Sequence[Any], counts: list[int]) -> np.ndarray:
    if all(type(part) in (int, float) for part in parts):
        return np.repeat(np.array(parts, ID if type(parts[0]) is int else float), counts)
    return np.concatenate([spell(part, count) for part, count in zip(parts, counts)])
