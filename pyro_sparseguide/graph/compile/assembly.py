"""Turn a plan's instructions, and their derivatives, into the interpreter's tables."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..runtime import machine
from ..runtime.machine import TILE
from .derive import Instruction, prune
from .plan import Call, Plan

VALUE, GRADIENT, BOTH, PRODUCTS = range(4)


@dataclass
class Program:
    """The tables from which the interpreter computes one order of derivative."""

    code: np.ndarray
    #: Tables of segments for the interpreter, between which a call is made or differentiated.
    pieces: list[np.ndarray]
    #: The row after its registers, where its constants begin, and their values.
    row: int
    constants: np.ndarray


def assemble(plan: Plan, order: int, free: int) -> Program:
    """:param free: the first row that its registers and constants may take."""
    instructions: list[Instruction] = []
    pieces: list[list[tuple[int, ...]]] = [[]]
    registers = 0
    for step in _schedule(plan, order):
        if isinstance(step, Call):
            pieces.append([])
        elif step[1] or step[2]:
            length, once, each = step
            first = len(instructions)
            pieces[-1].append((0, length, first, first + len(once), first + len(once + each)))
            rows, used = _allocate(once, each, free)
            at = rows.get
            for kind, length, d, a, b, c in once + each:
                instructions.append((kind, length, at(d, d), at(a, a), at(b, b), at(c, c)))
            registers = max(registers, used)
    tables = [np.array(piece, np.int64).reshape(-1, 5) for piece in pieces]
    row = free + registers
    return Program(_encode(instructions, plan, row), tables, row, np.array(plan.code.constants))


def _schedule(plan: Plan, order: int) -> Iterator[Call | tuple[int, list, list]]:
    """Calls, and segments: a length, instructions for the point, and those for each vector."""
    code = plan.code

    def segment(length: int, primal: list[Instruction]) -> tuple[int, list, list]:
        needed: set[int] = set()
        if order != PRODUCTS:
            return length, primal, []
        once, each = code.tangent(primal)
        each = prune(each, needed)
        primal = [x for x in primal if x[2] - 1 not in plan.inputs]  # nobody reads the gradient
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
    # Where it can be helped, only the second factor is fixed, and only the first has indices.
    has_index = places[3][np.maximum(operands, 0) // 4] > 0
    swap = (codes == 0) & (fixed[:, 1] | has_index[:, 2]) & ~is_data[:, 2]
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
    indexed, adds = index.any(1), operands[:, 0] == operands[:, 3]
    reduces, scatters = fixed[:, 0] & adds, (index[:, 0] > 0) & adds
    flags = (
        machine.B_IS_DATA * is_data[:, 2]
        + machine.C_IS_DATA * is_data[:, 3]
        + machine.REDUCES * reduces
        + machine.SCATTERS * scatters
    )
    quick = flags + (
        machine.A_IS_FIXED * (fixed[:, 1] & is_data[:, 2])
        + machine.B_IS_FIXED * fixed[:, 2]
        + machine.C_IS_FIXED * (fixed[:, 3] & ~reduces)
        + machine.ONLY_A * (index[:, 1] > 0)
        + machine.ONLY_C * (index[:, 3] > 0)
    )
    general = (index[:, 2] > 0) | (index[:, 0] > 0) & ~scatters | ~np.isin(quick, machine.VARIANTS)
    flags = np.where(indexed & general, flags + machine.INDEXED, quick)
    flags[(table[:, 1] == 1) & ~indexed & ~is_data.any(1)] = machine.SINGLE
    table[:, 0] = np.where(codes, codes, flags)
    return table
