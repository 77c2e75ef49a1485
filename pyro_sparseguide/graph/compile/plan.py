"""Lay a rolled tape out for the interpreter: fuse its operations into blocks, and give them memory.

Long operations of one length that read each other element for element form a block, which runs a
tile at a time. Only what leaves a block has memory. The rest lives in registers, and is computed
again when the block is differentiated.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.machine import TILE
from ..tape import ID, Op, compact, computed_operands, is_constant, numbers, spell
from .derive import CONSTANT, DATA, FLAT, LAYERED, ONE, TOTAL, ZERO, Code, Instruction
from .rolling import Rolled


@dataclass
class Block:
    """Operations of one length, which run together a tile at a time."""

    length: int
    forward: list[Instruction]
    #: What adds the block's share to the function's value.
    terms: list[Instruction]


@dataclass
class Call:
    """A foreign operation. Its rows have shape ``(instances, size)``."""

    function: Any
    inputs: np.ndarray
    outputs: np.ndarray


class Plan:
    """The arena's first rows are layers of ``layer`` rows each.

    A layer begins with the ``sums`` rows that are added to. The input's rows come next.
    """

    def __init__(self, tape: Rolled) -> None:
        self._tape, self.dim = tape, tape.ops[0].size
        self.code = Code(tape.strong_zeros)
        self._known: dict[tuple, int] = {}
        self._data, self._indices = _Pool(np.empty(0)), _Pool(np.arange(TILE, dtype=ID))
        groups, stored = _fuse(tape)
        self._rows = np.zeros(len(tape.ops), ID)
        self.layer = self.sums = 1
        for k in sorted(stored, key=lambda k: (tape.ops[k].kind != "sum", k)):
            self._rows[k] = self.layer
            self.layer += tape.ops[k].size
            self.sums = self.layer if tape.ops[k].kind == "sum" else self.sums
        self._starts = np.array(tape.starts, ID)
        self._moves = (self._rows - self._starts).tolist()
        self._stored, self._active = stored, {0}
        self._registers: dict[int, int] = {}
        #: The places that hold nothing but elements of the input.
        self.inputs: set[int] = set()
        self.steps = [step for group in groups for step in self._translate(group)]
        self.watched = self._rows_of(tape.watched)
        self.data, self.indices = self._data.join(), self._indices.join()
        self._share_data()
        del self._tape, self._data, self._indices, self._known

    def places(self, constants: int) -> tuple[np.ndarray, ...]:
        """For each place: whether it is data, its first row, its stride and its first index.

        :param constants: the row of the first constant.
        """
        where, base, stride, index = np.array(self.code.places).T
        return where == DATA, base + constants * (where == CONSTANT), stride, index

    def _share_data(self) -> None:
        """Have the tape hold views of the joined data, which may be large, and not the parts."""
        ends = np.cumsum([len(part) for part in self._data.parts]).tolist()
        views = {id(x): self.data[end - len(x) : end] for x, end in zip(self._data.parts, ends)}
        for op in (op for op in self._tape.ops if op.count > TILE):
            op.operands = tuple(views.get(id(x), x) for x in op.operands)
            op.weight = views.get(id(op.weight), op.weight)

    def _translate(self, group: list[int]) -> list[Block | Call]:
        code, ops = self.code, self._tape.ops
        steps: list[Block | Call] = []
        results = {}
        for k in group:
            op = ops[k]
            code.length = op.count
            sources = [j for x in computed_operands(op) for j in self._tape.owners(x)]
            if op.kind not in FLAT and not self._active.isdisjoint(sources):
                self._active.add(k)
            if op.kind == "foreign":
                inputs, outputs = spell(op.operands[0], op.count), numbers(op)
                shape = op.size // op.detail.size, -1
                rows = (self._rows_of(x).reshape(shape) for x in (inputs, outputs))
                steps.append(Call(op.detail, *rows))
            elif op.kind != "input":
                results[k] = self._compute(k, op)
        forward = code.take()
        code.mark_active(forward)
        for k in (k for k in group if ops[k].weight is not None):
            op = ops[k]
            code.length = op.size
            own = results[k] if k in results else self._own(k, range(op.size))
            code.fma(own, self._operand(op.weight), TOTAL, TOTAL)
        terms = code.take()
        if forward or terms:
            steps.append(Block(max(x[1] for x in forward + terms), forward, terms))
        return steps

    def _compute(self, k: int, op: Op) -> int:
        a, b, c, *_ = *map(self._operand, computed_operands(op)), ZERO, ZERO
        if op.kind == "sum":
            d = self._own(k, op.detail)
            return self.code.fma(a, ONE, d, d)
        repeats = op.kind == "fma" and type(op.operands[0]) is int and (b, c) == (ONE, ZERO)
        if repeats and k not in self._stored:  # as a column of ones makes of an intercept
            self._registers[k] = a
            return a
        d = self._own(k, range(op.size)) if k in self._stored else self.code.register()
        if d < 0:
            self._registers[k] = d
        if op.kind == "disguise":
            return self.code.fma(a, ONE, ZERO, d)
        if op.kind == "fma":
            return self.code.fma(a, b, c, d)
        return self.code.call(op.kind, a, b, c, d)

    def _operand(self, operand: Any) -> int:
        if type(operand) is float:
            return self.code.constant(operand)
        if is_constant(operand):
            return self.code.place(DATA, self._data.add(operand), 1)
        owners = self._tape.owners(operand)
        if owners[0] in self._registers:
            return self._registers[owners[0]]
        active, move = not self._active.isdisjoint(owners), self._moves[owners[0]]
        if len(owners) > 1 or type(operand) is np.ndarray:
            operand, move = compact(self._rows_of(spell(operand, 0))), 0
        return self._memory(operand, move, active, not any(owners))

    def _own(self, k: int, places: Any) -> int:
        if type(places) is range and len(places) == 1:
            places = places[0]
        return self._memory(places, int(self._rows[k]), k in self._active, k == 0)

    def _memory(self, rows: Any, offset: int, active: bool, is_input: bool) -> int:
        if type(rows) is np.ndarray:
            place = self.code.place(LAYERED, offset, 1, self._indices.add(rows))
        else:
            first, stride = (rows, 0) if type(rows) is int else (rows.start, rows.step)
            key = (first + offset, stride, active, is_input)
            if key not in self._known:
                self._known[key] = self.code.place(LAYERED, first + offset, stride)
            place = self._known[key]
        if active:
            self.code.active.add(place)
        if is_input:
            self.inputs.add(place)
        return place

    def _rows_of(self, ids: np.ndarray) -> np.ndarray:
        if not len(ids):
            return ids
        low, high = np.searchsorted(self._starts, [ids.min(), ids.max()], "right") - 1
        owners = low if low == high else np.searchsorted(self._starts, ids, "right") - 1
        return ids + (self._rows[owners] - self._starts[owners])


class _Pool:
    """Arrays that are to be joined end to end."""

    def __init__(self, first: np.ndarray) -> None:
        self.parts, self.size = [first], len(first)

    def add(self, part: np.ndarray) -> int:
        self.parts.append(part)
        self.size += len(part)
        return self.size - len(part)

    def join(self) -> np.ndarray:
        return np.concatenate(self.parts)


def _fuse(tape: Rolled) -> tuple[list[list[int]], set[int]]:
    """The needed operations by block, in order, and those whose results need memory.

    Each runs as late as it can, which is with its readers if it may share their block. A string of
    short operations is a block of a single tile.
    """
    stored = {0, *(j for i in tape.watched.tolist() for j in tape.owners(i))}
    levels = dict.fromkeys(stored, 0)
    earliest: dict[int, int] = {}  # the level of the last reader
    blocks: dict[tuple[int, int], list[int]] = defaultdict(list)
    for k in reversed(range(len(tape.ops))):
        op = tape.ops[k]
        if k not in levels and op.weight is None:
            continue
        level, alone = levels.get(k, 0), op.kind in ("input", "foreign")
        short = op.count <= TILE and not alone
        blocks[-level, -1 - k if alone else 0 if short else op.count].append(k)
        if short or alone or op.kind == "sum" or earliest.get(k, level) < level:
            stored.add(k)
        for operand in computed_operands(op):
            for j in tape.owners(operand):
                source = tape.ops[j]
                if alone or source.kind in ("input", "foreign"):
                    joins = False
                elif short:
                    joins = source.count <= TILE
                else:
                    whole = range(source.start, source.start + source.size)
                    joins = source.kind != "sum" and type(operand) is range and operand == whole
                levels[j] = max(levels.get(j, 0), level + (not joins))
                earliest[j] = min(earliest.get(j, level), level)
    return [members[::-1] for _, members in sorted(blocks.items())], stored
