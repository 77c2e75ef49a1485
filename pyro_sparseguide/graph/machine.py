"""The interpreter: compiled once for all models, it runs a table of vector instructions.

Memory is an *arena* of rows, each holding one number for ``LANES`` points. An instruction writes
up to ``TILE`` rows from up to three operands. A *segment* repeats its instructions over the tiles
of a long vector, so that what they pass to each other stays in the first-level cache.
"""

import inspect
import itertools
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ..linalg.jit import kernel
from .functions import FUNCTIONS
from .lanes import LANES, REALS, WORD, Lanes, splat

TILE = 32  # 2 KiB to a register, so that a dozen fit in the first-level cache

#: An instruction is a code, a length, and these five fields for each of ``d, a, b, c``. Element
#: ``i`` of the tile at ``start`` is row ``BASE + SHIFTED * shift + ADVANCE * start + STRIDE * j``,
#: where ``j`` is ``i``, or ``indices[INDEX + start + i]`` if ``INDEX`` is not zero.
BASE, SHIFTED, STRIDE, ADVANCE, INDEX = range(2, 22, 4)
WIDTH = 22

#: Codes below 16 are ``d = a * b + c``, with these flags. Data have one number for all lanes.
INDEXED, B_IS_DATA, C_IS_DATA, REDUCES = 1, 2, 4, 8
SINGLE = 16  # the same for one element, which needs no loop
CODES = {"fma": 0} | {name: SINGLE + 1 + k for k, name in enumerate(FUNCTIONS)}


class _Emitter:
    """Emits the code that runs one instruction on one tile."""

    def __init__(self, builder: Any, row: Any, memory: list[Any], start: Any, shift: Any) -> None:
        self.builder, self.row, self.start, self.shift = builder, row, start, shift
        arena, self.data, self.indices = memory
        self.arena = builder.bitcast(arena, REALS.as_pointer())

    def dispatch(self) -> None:
        cases: dict[int, Callable[[], None]] = {SINGLE: self._single}
        for flags in itertools.product((0, INDEXED), (0, B_IS_DATA), (0, C_IS_DATA, REDUCES)):
            cases[sum(flags)] = partial(self._multiply_add, sum(flags))
        cases |= {CODES[name]: partial(self._map, f) for name, f in FUNCTIONS.items()}
        done = self.builder.append_basic_block()
        switch = self.builder.switch(self._field(0), done)
        for code, emit in cases.items():
            block = self.builder.append_basic_block()
            switch.add_case(WORD(code), block)
            self.builder.position_at_end(block)
            emit()
            self.builder.branch(done)
        self.builder.position_at_end(done)

    def _single(self) -> None:
        d, *operands = (self.builder.gep(self.arena, [self._base(slot)]) for slot in range(4))
        a, b, c = map(self._load, operands)
        self.builder.store((a * b + c).value, d)

    def _multiply_add(self, flags: int) -> None:
        builder, data = self.builder, (0, 0, flags & B_IS_DATA, flags & C_IS_DATA)
        d, a, b, c = (self._operand(k, flags & INDEXED, data[k]) for k in range(4))
        if not flags & REDUCES:
            self._loop(lambda i: (d(i), self._load(a(i)) * self._load(b(i)) + self._load(c(i))))
            return
        total = cgutils.alloca_once(builder, REALS)
        builder.store(ir.Constant(REALS, None), total)
        self._loop(lambda i: (total, self._load(a(i)) * self._load(b(i)) + self._load(total)))
        place = builder.gep(self.arena, [self._base(0)])
        builder.store((self._load(place) + self._load(total)).value, place)

    def _map(self, function: Callable[..., Lanes]) -> None:
        arity = len(inspect.signature(function).parameters)
        d, *operands = (self._operand(slot, False, False) for slot in range(arity + 1))
        self._loop(lambda i: (d(i), function(*(self._load(x(i)) for x in operands))))

    def _loop(self, body: Callable[[Any], tuple[Any, Lanes]]) -> None:
        builder = self.builder
        left = builder.sub(self._field(1), self.start)
        count = builder.select(builder.icmp_signed("<", left, WORD(TILE)), left, WORD(TILE))
        with cgutils.for_range(builder, count) as loop:
            place, value = body(loop.index)
            builder.store(value.value, place)

    def _operand(self, slot: int, indexed: int, is_data: int) -> Callable[[Any], Any]:
        """From an element's number in the tile to its address."""
        builder = self.builder
        if is_data:
            first = builder.gep(self.data, [builder.add(self._field(BASE + slot), self.start)])
            return lambda i: builder.gep(first, [i])
        advance = builder.mul(self._field(ADVANCE + slot), self.start)
        first = builder.gep(self.arena, [builder.add(self._base(slot), advance)])
        stride = self._field(STRIDE + slot)
        if not indexed:
            return lambda i: builder.gep(first, [builder.mul(stride, i)])
        index = self._field(INDEX + slot)  # the indices begin with 0, 1, 2, ...
        own = builder.icmp_signed("!=", index, WORD(0))
        table = builder.gep(
            self.indices, [builder.select(own, builder.add(index, self.start), index)]
        )
        return lambda i: builder.gep(first, [builder.mul(stride, self._integer(table, i))])

    def _base(self, slot: int) -> Any:
        shift = self.builder.mul(self._field(SHIFTED + slot), self.shift)
        return self.builder.add(self._field(BASE + slot), shift)

    def _field(self, column: int) -> Any:
        return self._integer(self.row, WORD(column))

    def _integer(self, table: Any, position: Any) -> Any:
        return self.builder.sext(self.builder.load(self.builder.gep(table, [position])), WORD)

    def _load(self, address: Any) -> Lanes:
        value = self.builder.load(address)
        return Lanes(self.builder, value) if value.type == REALS else splat(self.builder, value)


@intrinsic
def _execute(typing, code, arena, data, indices, first, last, start, shift):  # type: ignore[no-untyped-def]
    """Run instructions ``first`` to ``last`` on the tile at ``start``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = zip(signature.args[:4], args)
        table, *memory = (context.make_array(t)(context, builder, x).data for t, x in arrays)
        with cgutils.for_range(builder, args[5], start=args[4]) as loop:
            row = builder.gep(table, [builder.mul(loop.index, WORD(WIDTH))])
            _Emitter(builder, row, memory, *args[6:]).dispatch()

    return numba.void(code, arena, data, indices, *[numba.int64] * 4), generate


def _build_sweep() -> Callable[..., None]:
    # Numba's cache watches only this file, but its key includes what a function closes over.
    sources = (Path(__file__).with_name(name) for name in ("functions.py", "lanes.py"))
    version = sum(zlib.crc32(path.read_bytes()) for path in sources if path.exists())

    def sweep(
        code: np.ndarray,
        segments: np.ndarray,
        data: np.ndarray,
        indices: np.ndarray,
        arenas: np.ndarray,
        layout: np.ndarray,
        points: np.ndarray,
        vectors: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        width: int,
        begins: bool,
        ends: bool,
    ) -> None:
        """Run the segments on ``width`` points at a time. Spare lanes take further vectors.

        :param layout: the first row of the layers, the rows in each, how many of these hold sums,
            the first row of the input, and then the rows that are wanted in ``values``.
        :param slopes: gets the gradients, or if there are vectors the Hessians' products with each.
        :param begins: whether to load the points first. ``ends``: whether to read the results.
        """
        origin, layer, sums, source = layout[0], layout[1], layout[2], layout[3]
        (count, dim), share = points.shape, LANES // width + 0 * version
        rounds = (len(vectors) + share - 1) // share
        for batch in range((count + width - 1) // width):
            arena = arenas[batch % len(arenas)]
            flat = arena.reshape(-1)
            for k in range(2 + 2 * rounds if begins else 0):  # values, adjoints, their tangents
                rows = sums if k % 2 == 0 else layer if len(slopes) else 0
                stale = flat[(origin + k * layer) * LANES : (origin + k * layer + rows) * LANES]
                for i in range(len(stale)):
                    stale[i] = 0.0
            for low in range(0, dim if begins else 0, _STRIP):
                for k in range(1 + rounds):
                    for lane in range(LANES):
                        if k == 0:
                            given = points[min(batch * width + lane % width, count - 1), low:]
                        else:
                            given = vectors[
                                min((k - 1) * share + lane // width, len(vectors) - 1), low:
                            ]
                        place = flat[(source + 2 * k * layer + low) * LANES + lane :]
                        for i in range(min(_STRIP, dim - low)):
                            place[i * LANES] = given[i]
            for s in range(len(segments)):
                length, first, middle = segments[s, 0], segments[s, 1], segments[s, 2]
                for start in range(0, length, TILE):
                    for k in range(1 + rounds):
                        low, high = (first, middle) if k == 0 else (middle, segments[s, 3])
                        _execute(code, arena, data, indices, low, high, start, 2 * layer * (k - 1))
            used = min(width, count - batch * width) if ends else 0
            for lane in range(used):
                for i in range(len(layout) - 4):
                    values[batch * width + lane, i] = arena[layout[4 + i], lane]
            for low in range(0, dim, _STRIP):
                for v in range(len(slopes)):
                    row = source + low + (3 + 2 * (v // share) if rounds else 1) * layer
                    for lane in range(used):
                        found = flat[row * LANES + v % share * width + lane :]
                        wanted = slopes[v, batch * width + lane, low:]
                        for i in range(min(_STRIP, dim - low)):
                            wanted[i] = found[i * LANES]

    return kernel(sweep)


_STRIP = 256  # rows that are transposed together, within the first-level cache
sweep = _build_sweep()
