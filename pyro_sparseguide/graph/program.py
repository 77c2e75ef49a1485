"""Assemble a plan's instructions into the interpreter's tables, and run them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from . import machine
from .calls import make_calls
from .derive import Instruction, prune
from .lanes import LANES
from .machine import TILE, sweep
from .plan import Block, Call, Plan
from .rolling import Rolled

VALUE, GRADIENT, BOTH, PRODUCTS = range(4)

_MOST_ROUNDS = 16  # of vectors that share one evaluation of the point
_TANGENT_ROWS = 1 << 17  # the tangents of a sweep are held to about 16 MiB, or else to one round
_SPARE_ROWS = 4096  # so that a large arena need not be made anew for the next program
_LONG_CODE = 500  # longer code is not assembled a second time just to leave the value out
_MOST_BATCHES = 8  # that go to torch together, and so share the overhead of its calls


@dataclass
class _Program:
    code: np.ndarray
    #: Tables of segments for the interpreter, between which a call is made or differentiated.
    pieces: list[np.ndarray]
    #: The row after its registers, where its constants begin, and their values.
    row: int
    constants: np.ndarray


class Engine:
    """A rolled tape's value, gradient and Hessian products. It is not for two threads at once."""

    def __init__(self, tape: Rolled) -> None:
        self._plan = plan = Plan(tape)
        self._constant, self.dim = tape.constant, plan.dim
        self._rounds = int(np.clip(_TANGENT_ROWS // plan.layer, 1, _MOST_ROUNDS))
        self._layers = 2 + 2 * self._rounds
        self._rows = self._layers * plan.layer  # each program adds its registers and constants
        self._layout = np.concatenate([[plan.layer, plan.sums, 0], plan.watched]).astype(np.int64)
        self.calls = [step for step in plan.steps if isinstance(step, Call)]
        self._copies = int(
            np.clip(_TANGENT_ROWS // plan.layer, 1, _MOST_BATCHES if self.calls else 1)
        )
        self._programs: dict[int, _Program] = {}
        self._arenas = np.empty((0, 0, LANES))
        blocks = [step for step in plan.steps if isinstance(step, Block)]
        lengths = [x[1] for block in blocks for x in block.forward + block.terms]
        #: The elements that the instructions compute for a value, and their number.
        self.elements, self.instructions = sum(lengths), len(lengths)

    def evaluate(self, points: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """For each point its value and then the watched elements; and the gradients.

        :param order: which of the value and the gradient are wanted.
        """
        if order == GRADIENT and self.instructions > _LONG_CODE:
            order = BOTH
        values, slopes = self._run(order, points, np.empty((0, self.dim)), LANES)
        values[:, 0] += self._constant
        return values, slopes[0] if order else slopes

    def vectors_at_once(self, count: int) -> int:
        """How many vectors :meth:`products` takes with so many points."""
        return self._rounds * (LANES // _width(count))

    def products(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Each point's Hessian times each vector, with shape ``(vectors, points, dim)``."""
        return self._run(PRODUCTS, points, vectors, _width(len(points)))[1]

    def release(self) -> None:
        self._arenas = np.empty((0, 0, LANES))

    def __getstate__(self) -> dict:
        """A copy of the arena would not be aligned, which the interpreter relies on."""
        return vars(self) | {"_arenas": np.empty((0, 0, LANES))}

    def _run(
        self, order: int, points: np.ndarray, vectors: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        points = np.require(points, np.float64, ["C", "W"])
        if points.ndim != 2 or points.shape[1] != self.dim or vectors.shape[1] != self.dim:
            raise ValueError(f"Expected points of size {self.dim}, but got shape {points.shape}.")
        program, plan = self._program(order), self._plan
        values = np.empty((len(points), len(self._layout) - 2))
        slopes = np.empty((len(vectors) or min(order, 1), len(points), self.dim))
        fixed = plan.data, plan.indices, self._arenas, self._layout, np.empty(LANES, np.int64)
        if not self.calls:
            arrays = points, vectors, values, slopes
            sweep(program.code, program.pieces[0], *fixed, *arrays, width, True, True)
            return values, slopes
        for start in range(0, len(points), width * self._copies):
            rows = slice(start, start + width * self._copies)
            arrays = points[rows], vectors, values[rows], slopes[:, rows].copy()
            batches = self._arenas[: -(-len(arrays[0]) // width)]
            lanes = LANES if len(vectors) else min(len(arrays[0]), LANES)
            layers = torch.from_numpy(batches)[:, : self._layers * plan.layer, :lanes]
            rounds = -(-len(vectors) * width // LANES)
            layers = layers.unflatten(1, (-1, plan.layer))[:, : 2 + 2 * rounds]
            calls = make_calls(self.calls, layers, order != VALUE)
            for k, piece in enumerate(program.pieces):
                sweep(
                    program.code,
                    piece,
                    *fixed,
                    *arrays,
                    width,
                    k == 0,
                    k == len(program.pieces) - 1,
                )
                next(calls, None)
            slopes[:, rows] = arrays[3]
        return values, slopes

    def _program(self, order: int) -> _Program:
        if order not in self._programs:
            self._programs[order] = self._assemble(order)
        elif self._arenas.size:
            return self._programs[order]
        if self._rows > self._arenas.shape[1]:
            rows = self._rows + _SPARE_ROWS
            self.release()
            memory = np.zeros((self._copies * rows + 1) * LANES)
            start = -memory.ctypes.data % 64 // 8  # a row is to be a cache line
            self._arenas = memory[start : start - LANES].reshape(self._copies, rows, LANES)
        for program in self._programs.values():
            self._arenas[:, program.row :][:, : len(program.constants)] = program.constants[:, None]
        return self._programs[order]

    def _assemble(self, order: int) -> _Program:
        instructions: list[Instruction] = []
        pieces: list[list[tuple[int, ...]]] = [[]]
        registers = 0
        for step in _schedule(self._plan, order):
            if isinstance(step, Call):
                pieces.append([])
            elif step[1] or step[2]:
                length, once, each = step
                first = len(instructions)
                pieces[-1].append((length, first, first + len(once), first + len(once + each)))
                rows, used = _allocate(once, each, self._rows)
                at = rows.get
                for kind, length, d, a, b, c in once + each:
                    instructions.append((kind, length, at(d, d), at(a, a), at(b, b), at(c, c)))
                registers = max(registers, used)
        tables = [np.array(piece, np.int64).reshape(-1, 4) for piece in pieces]
        row, constants = self._rows + registers, np.array(self._plan.code.constants)
        self._rows = row + len(constants)
        return _Program(_encode(instructions, self._plan, row), tables, row, constants)


def _width(count: int) -> int:
    """The lanes that go to distinct points; the others repeat these, for further vectors."""
    return min(LANES, 1 << (count - 1).bit_length())


def _schedule(plan: Plan, order: int) -> Iterator[Call | tuple[int, list, list]]:
    """Calls, and segments: a length, instructions for the point, and those for each vector."""
    code = plan.code

    def segment(length: int, primal: list[Instruction]) -> tuple[int, list, list]:
        needed: set[int] = set()
        once, each = code.tangent(primal) if order == PRODUCTS else ([], [])
        each = prune(each, needed)
        return length, prune(primal + once, needed), each

    for step in plan.steps:
        if isinstance(step, Call):
            yield step
            continue
        code.forget()
        yield segment(step.length, prune(step.forward + step.terms * (order == VALUE), set()))
    for step in reversed(plan.steps if order else ()):
        if isinstance(step, Call):
            yield step
            continue
        code.forget()
        again = [x for x in step.forward if x[2] < 0] + step.terms * (order == BOTH)
        yield segment(step.length, prune(again + code.reverse(step.forward + step.terms), set()))


def _allocate(
    once: list[Instruction], each: list[Instruction], first: int
) -> tuple[dict[int, int], int]:
    """Minus the first row of each register, and the rows used. Those of dead ones are reused."""
    last = {x: k for k, instruction in enumerate(once + each) for x in instruction[3:] if x < 0}
    rows: dict[int, int] = {}
    sizes: dict[int, int] = {}
    free: dict[int, list[int]] = defaultdict(list)
    used = 0
    for k, (_, length, d, *operands) in enumerate(once + each):
        for x in operands:
            if x < 0 and last[x] == k and x in sizes:
                free[sizes.pop(x)].append(rows[x])
        if d < 0:
            size = min(length, TILE + 1)  # an odd size keeps registers off each other's cache sets
            if not free[size]:
                free[size].append(-first - used)
                used += size
            rows[d] = free[size].pop()
            if k >= len(once) or last[d] < len(once):  # else every vector is to find it there
                sizes[d] = size
    return rows, used


def _encode(instructions: list[Instruction], plan: Plan, constants: int) -> np.ndarray:
    """:param constants: the row of the first constant."""
    table = np.zeros((len(instructions), machine.WIDTH), np.int32)
    if not instructions:
        return table
    kinds, lengths, *columns = zip(*instructions)
    operands, codes = np.array(columns).T, np.array([machine.CODES[kind] for kind in kinds])
    places = plan.places(constants)
    is_data, _, stride, _ = (column[np.maximum(operands, 0) // 4] for column in places)
    fixed = (stride == 0) & (operands >= 0)
    swap = (codes == 0) & fixed[:, 1] & ~is_data[:, 2]  # only the second factor is ever fixed
    for array in (operands, fixed):
        array[swap, 1:3] = array[swap, 2:0:-1]
    place, layer = np.divmod(np.maximum(operands, 0), 4)
    is_data, base, stride, index = (column[place] for column in places)
    fields = {
        machine.BASE: np.where(operands < 0, -operands, base + layer * plan.layer),
        machine.SHIFTED: layer >= 2,
        machine.STRIDE: np.where(operands < 0, 1, stride),
        machine.ADVANCE: np.where(index > 0, 0, stride),
        machine.INDEX: index,
    }
    for column, values in fields.items():
        table[:, column : column + 4] = values
    table[:, 1] = lengths
    indexed, reduces = index.any(1), fixed[:, 0] & (operands[:, 0] == operands[:, 3])
    fixed &= ~indexed[:, None]
    flags = (
        machine.INDEXED * indexed
        + machine.A_IS_FIXED * (fixed[:, 1] & is_data[:, 2])
        + machine.B_IS_FIXED * fixed[:, 2]
        + machine.B_IS_DATA * is_data[:, 2]
        + np.where(reduces, machine.REDUCES, machine.C_IS_FIXED * fixed[:, 3])
        + machine.SCATTERS * ((index[:, 0] > 0) & (operands[:, 0] == operands[:, 3]))
        + machine.C_IS_DATA * is_data[:, 3]
    )
    flags[(table[:, 1] == 1) & ~indexed & ~is_data.any(1)] = machine.SINGLE
    table[:, 0] = np.where(codes, codes, flags)
    return table
