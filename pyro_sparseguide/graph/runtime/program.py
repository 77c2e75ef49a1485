"""Run a tape on the interpreter: give its programs memory, and take points through them."""

from functools import partial

import numpy as np
import torch

from ...linalg.threads import threads_for, together
from ..compile.assembly import BOTH, GRADIENT, PRODUCTS, VALUE, Program, assemble
from ..compile.division import LONG_SEGMENT, Division
from ..compile.plan import Block, Call, Plan
from ..compile.rolling import Rolled
from .calls import make_calls
from .lanes import LANES
from .machine import sweep
from .simd import aligned

_MOST_ROUNDS = 16  # of vectors that share one evaluation of the point
_TANGENT_ROWS = 1 << 17  # the tangents of a sweep are held to about 16 MiB, or else to one round
_SPARE_ROWS = 4096  # so that a large arena need not be made anew for the next program
_LONG_CODE = 500  # longer code is not assembled a second time just to leave the value out
_MOST_BATCHES = 8  # that go to torch together, and so share the overhead of its calls
_MOST_ROWS = 1 << 30  # in all threads' arenas, whose rows the instructions number in 32 bits
_NO_SEGMENTS = np.empty((0, 5), np.int64)


class Engine:
    """A rolled tape's value, gradient and Hessian products. It is not for two callers at once."""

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
        self._programs: dict[int, Program] = {}
        self.release()
        blocks = [step for step in plan.steps if isinstance(step, Block)]
        lengths = [x[1] for block in blocks for x in block.forward + block.terms]
        #: The elements that the instructions compute for a value, and their number.
        self.elements, self.instructions = sum(lengths), len(lengths)
        longest = max((b.length * len(b.forward + b.terms) for b in blocks), default=0)
        self._divisible = self._copies == 1 and 2 * longest > LONG_SEGMENT

    def evaluate(
        self, points: np.ndarray, order: int, summed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each point its value and then the watched elements; and the gradients.

        :param points: if their transpose is contiguous, so may that of the gradients be, and
            neither is copied.
        :param order: which of the value and the gradient are wanted.
        :param summed: whether to give only the sum of the gradients, as that of one point.
        """
        if order == GRADIENT and self.instructions > _LONG_CODE:
            order = BOTH
        values, slopes = self._run(order, points, np.empty((0, self.dim)), LANES, summed)
        values[:, 0] += self._constant
        return values, slopes[0] if order else slopes

    def vectors_at_once(self, count: int) -> int:
        """How many vectors :meth:`products` takes with so many points."""
        return self._rounds * (LANES // _width(count))

    def products(self, points: np.ndarray, vectors: np.ndarray, summed: bool = False) -> np.ndarray:
        """Each point's Hessian times each vector, with shape ``(vectors, points, dim)``."""
        return self._run(PRODUCTS, points, vectors, _width(len(points)), summed)[1]

    def release(self) -> None:
        self._arenas = np.empty((0, 0, LANES))
        self._divisions: dict[int, list[Division]] = {}

    def __getstate__(self) -> dict:
        """A copy of the arena would not be aligned, which the interpreter relies on."""
        return vars(self) | {"_arenas": np.empty((0, 0, LANES)), "_divisions": {}}

    def _run(
        self, order: int, points: np.ndarray, vectors: np.ndarray, width: int, summed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        if points.ndim != 2 or points.shape[1] != self.dim or vectors.shape[1] != self.dim:
            raise ValueError(f"Expected points of size {self.dim}, but got shape {points.shape}.")
        threads = min(threads_for(np.inf), _MOST_ROWS // self._rows) if self._divisible else 1
        program, plan, count = self._program(order, threads), self._plan, len(points)
        at_once = threads <= 1 and not self.calls
        by_columns = points.flags.f_contiguous and order != PRODUCTS and not summed
        by_columns &= count % LANES == 0 and (at_once or count <= LANES * self._copies)
        points = np.require(points.T if by_columns else points, np.float64, ["C", "W"])
        points, values = points.reshape(count, self.dim), np.empty((count, len(self._layout) - 2))
        height = len(vectors) or min(order, 1)
        if by_columns:
            memory = aligned(height * self.dim, count).reshape(height, self.dim, count)
            slopes, result = memory.reshape(height, count, self.dim), memory.transpose(0, 2, 1)
        elif summed:
            slopes = result = np.zeros((height, 1, self.dim))
        else:
            slopes = result = np.empty((height, count, self.dim))
        if at_once:
            fixed = plan.data, plan.indices, self._arenas, self._layout, np.empty(LANES, np.int64)
            arrays = points, vectors, values, slopes, width, by_columns
            sweep(program.code, program.pieces[0], *fixed, *arrays, True, True, 0, 1)
            return values, result
        for start in range(0, len(points), width * self._copies):
            rows = slice(start, start + width * self._copies)
            adds = summed and len(points[rows]) > 1
            own = slopes if adds else np.zeros_like(slopes) if summed else slopes[:, rows]
            found = np.ascontiguousarray(own)
            arrays = points[rows], vectors, values[rows], found, width, by_columns
            self._run_batch(order, arrays, threads)
            if summed and not adds:
                with np.errstate(all="ignore"):
                    slopes += found
            elif found is not own:
                own[:] = found
        return values, result

    def _run_batch(self, order: int, arrays: tuple, threads: int) -> None:
        """As many points as the arenas hold, pausing for calls and for the threads to meet."""
        program, plan, (points, vectors, *_, width, _) = self._programs[order], self._plan, arrays
        batches = self._arenas[: -(-len(points) // width)]
        rounds = -(-len(vectors) * width // LANES)

        def run(code: np.ndarray, segments: np.ndarray, *stage: int) -> None:
            fixed = plan.data, plan.indices, batches, self._layout, np.empty(LANES, np.int64)
            sweep(code, segments, *fixed, *arrays, *(stage or (False, False, 0, 1)))

        def move(inwards: bool) -> None:
            parts = threads if threads_for(LANES * plan.layer) > 1 else 1
            job = partial(run, program.code, _NO_SEGMENTS, inwards, not inwards)
            together(np.inf, *(partial(job, part, parts) for part in range(parts)))

        calls = iter([None])
        if self.calls:
            lanes = LANES if len(vectors) else min(len(points), LANES)
            layers = torch.from_numpy(batches)[:, : self._layers * plan.layer, :lanes]
            layers = layers.unflatten(1, (-1, plan.layer))[:, : 2 + 2 * rounds]
            calls = make_calls(self.calls, layers, order != VALUE)
        move(True)
        for k, piece in enumerate(program.pieces):
            if threads > 1:
                self._divisions[order][k].run(run, rounds)
            else:
                run(program.code, piece)
            next(calls, None)
        move(False)

    def _program(self, order: int, threads: int) -> Program:
        program, count, plan = self._programs.get(order), max(threads, self._copies), self._plan
        if program is None or len(self._arenas) != count:
            if program is None:
                program = self._programs[order] = assemble(plan, order, self._rows)
                self._rows = program.row + len(program.constants)
            if self._rows > self._arenas.shape[1] or len(self._arenas) != count:
                self._allocate(count, self._rows + _SPARE_ROWS)
            for each in self._programs.values():
                self._arenas[:, each.row :][:, : len(each.constants)] = each.constants[:, None]
        if threads > 1 and order not in self._divisions:
            layers = plan.layer, self._layers * plan.layer
            self._divisions[order] = [
                Division(program.code, piece, plan.indices, layers, self._arenas)
                for piece in program.pieces
            ]
        return program

    def _allocate(self, count: int, rows: int) -> None:
        """A further thread touches little of its arena, and the rest takes no real memory."""
        self.release()
        memory = np.zeros((count * rows + 1) * LANES)
        start = -memory.ctypes.data % 64 // 8  # a row is to be a cache line
        self._arenas = memory[start : start - LANES].reshape(count, rows, LANES)


def _width(count: int) -> int:
    """The lanes that go to distinct points; the others repeat these, for further vectors."""
    return min(LANES, 1 << (count - 1).bit_length())
