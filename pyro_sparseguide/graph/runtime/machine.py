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

from ...linalg.jit import bare_kernel
from .functions import FUNCTIONS
from .lanes import LANES, REALS, WORD, Lanes, splat, transpose

TILE = 32  # 2 KiB to a register, so that a dozen fit in the first-level cache

#: An instruction is a code, a length, and these five fields for each of ``d, a, b, c``. Element
#: ``i`` of the tile at ``start`` is row ``BASE + SHIFTED * shift + ADVANCE * start + STRIDE * j``,
#: where ``j`` is ``i``, or ``indices[INDEX + start + i]`` if ``INDEX`` is not zero.
BASE, SHIFTED, STRIDE, ADVANCE, INDEX = range(2, 22, 4)
WIDTH = 22

#: Codes below ``SINGLE`` are ``d = a * b + c``, with these flags. Data have one number for all
#: lanes. A fixed operand has one row for all elements, and is loaded once.
INDEXED, A_IS_FIXED, B_IS_FIXED, B_IS_DATA, C_IS_FIXED, C_IS_DATA = (1 << k for k in range(6))
REDUCES, SCATTERS = 64, 128  # c is d, and is fixed or is indexed
ONLY_A, ONLY_C = 256, 512  # instead of INDEXED, where one operand has indices
SINGLE = 1024  # the same for one element, which needs no loop
_PRODUCTS = (0, B_IS_FIXED, B_IS_DATA, A_IS_FIXED | B_IS_DATA)
VARIANTS = [
    *map(sum, itertools.product(_PRODUCTS, (0, C_IS_FIXED, C_IS_DATA, REDUCES))),
    *map(sum, itertools.product([INDEXED], (0, B_IS_DATA), (0, C_IS_DATA, REDUCES, SCATTERS))),
    *map(sum, itertools.product([ONLY_A], _PRODUCTS[:3], (0, C_IS_FIXED, REDUCES))),
    *map(sum, itertools.product([ONLY_C], _PRODUCTS, (0, SCATTERS))),
]
CODES = {"fma": 0} | {name: SINGLE + 1 + k for k, name in enumerate(FUNCTIONS)}


class _Emitter:
    """Emits the code that runs one instruction on one tile."""

    def __init__(self, builder: Any, row: Any, memory: list[Any], start: Any, shift: Any) -> None:
        self.builder, self.row, self.start, self.shift = builder, row, start, shift
        arena, self.data, self.indices = memory
        self.arena = builder.bitcast(arena, REALS.as_pointer())

    def dispatch(self) -> None:
        cases: dict[int, Callable[[], None]] = {SINGLE: self._single}
        cases |= {flags: partial(self._multiply_add, flags) for flags in VARIANTS}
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
        builder, indexed = self.builder, flags & INDEXED
        d = self._address(0, flags & (INDEXED | ONLY_C) if flags & SCATTERS else indexed, False)
        a = self._operand(1, flags & (INDEXED | ONLY_A), False, flags & A_IS_FIXED)
        b = self._operand(2, indexed, flags & B_IS_DATA, flags & B_IS_FIXED)
        c = self._operand(3, flags & (INDEXED | ONLY_C), flags & C_IS_DATA, flags & C_IS_FIXED)
        if flags & SCATTERS:
            self._scatter(d, lambda i: a(i) * b(i))
            return
        if not flags & REDUCES:
            self._loop(lambda i: (d(i), a(i) * b(i) + c(i)))
            return
        total = cgutils.alloca_once(builder, REALS)
        builder.store(ir.Constant(REALS, None), total)
        self._loop(lambda i: (total, a(i) * b(i) + self._load(total)))
        place = builder.gep(self.arena, [self._base(0)])
        builder.store((self._load(place) + self._load(total)).value, place)

    def _scatter(self, d: Callable[[Any], Any], term: Callable[[Any], Lanes]) -> None:
        """Rows of one group often follow each other. Their sum is then carried along, as reading
        back what was just written would make each addition wait three times as long."""
        builder = self.builder
        total, last = (
            cgutils.alloca_once(builder, REALS),
            cgutils.alloca_once(builder, self.arena.type),
        )
        builder.store(self.arena.type(None), last)

        def body(i: Any) -> tuple[Any, Lanes]:
            place = d(i)
            same = builder.icmp_unsigned("==", place, builder.load(last))
            stored = builder.load(builder.select(same, self.arena, place))
            value = Lanes(builder, builder.select(same, builder.load(total), stored)) + term(i)
            builder.store(value.value, total)
            builder.store(place, last)
            return place, value

        self._loop(body)

    def _map(self, function: Callable[..., Lanes]) -> None:
        arity = len(inspect.signature(function).parameters)
        d, *operands = (self._address(slot, False, False) for slot in range(arity + 1))
        self._loop(lambda i: (d(i), function(*(self._load(x(i)) for x in operands))))

    def _loop(self, body: Callable[[Any], tuple[Any, Lanes]]) -> None:
        builder = self.builder
        left = builder.sub(self._field(1), self.start)
        count = builder.select(builder.icmp_signed("<", left, WORD(TILE)), left, WORD(TILE))
        with cgutils.for_range(builder, count) as loop:
            place, value = body(loop.index)
            builder.store(value.value, place)

    def _operand(self, slot: int, indexed: int, is_data: int, fixed: int) -> Callable[[Any], Lanes]:
        address = self._address(slot, indexed, is_data)
        if fixed:
            value = self._load(address(WORD(0)))
            return lambda i: value
        return lambda i: self._load(address(i))

    def _address(self, slot: int, indexed: int, is_data: int) -> Callable[[Any], Any]:
        """From an element's number in the tile to its address."""
        builder = self.builder
        if is_data:
            first = builder.gep(self.data, [builder.add(self._field(BASE + slot), self.start)])
            self._prefetch(first)
            return lambda i: builder.gep(first, [i])
        advance = builder.mul(self._field(ADVANCE + slot), self.start)
        first = builder.gep(self.arena, [builder.add(self._base(slot), advance)])
        stride = self._field(STRIDE + slot)
        if not indexed:
            return lambda i: builder.gep(first, [builder.mul(stride, i)])
        index = self._field(INDEX + slot)  # the indices begin with 0, 1, 2, ...
        if indexed != INDEXED:
            table = builder.gep(self.indices, [builder.add(index, self.start)])
            return lambda i: builder.gep(first, [self._integer(table, i)])
        own = builder.icmp_signed("!=", index, WORD(0))
        table = builder.gep(
            self.indices, [builder.select(own, builder.add(index, self.start), index)]
        )
        return lambda i: builder.gep(first, [builder.mul(stride, self._integer(table, i))])

    def _prefetch(self, tile: Any) -> None:
        """The data's next tile. A wide matrix is read in more streams than a processor follows."""
        builder, flag = self.builder, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [tile.type, flag, flag, flag])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(TILE, 2 * TILE, LANES):  # to read, into the second-level cache, as data
            builder.call(fetch, [builder.gep(tile, [WORD(line)]), flag(0), flag(2), flag(1)])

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
        builder.function.attributes.add("optsize")  # unrolled, loops compile and run slower
        arrays = zip(signature.args[:4], args)
        table, *memory = (context.make_array(t)(context, builder, x).data for t, x in arrays)
        with cgutils.for_range(builder, args[5], start=args[4]) as loop:
            row = builder.gep(table, [builder.mul(loop.index, WORD(WIDTH))])
            _Emitter(builder, row, memory, *args[6:]).dispatch()

    return numba.void(code, arena, data, indices, *[numba.int64] * 4), generate


@intrinsic
def _copy(typing, arena, row, array, offsets, dim, inwards):  # type: ignore[no-untyped-def]
    """Copy ``dim`` numbers between each lane of the arena, from ``row`` on, and the array from
    that lane's offset on. Of lanes with one offset, the first is kept. ``inwards`` is a literal."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first, outside, starts = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 2, 3)
        )
        first = builder.gep(first, [builder.mul(args[1], WORD(LANES))])
        lanes = [
            builder.gep(outside, [builder.load(builder.gep(starts, [WORD(k)]))])
            for k in range(LANES)
        ]
        whole = builder.and_(args[4], WORD(-LANES))
        with cgutils.for_range_slice(builder, WORD(0), whole, WORD(LANES)) as (i, _):
            rows = [builder.mul(builder.add(i, WORD(k)), WORD(LANES)) for k in range(LANES)]
            ends = [builder.gep(x, [i]) for x in lanes], [builder.gep(first, [r]) for r in rows]
            sources, targets = ends if inwards.literal_value else ends[::-1]
            square = [
                builder.load(builder.bitcast(x, REALS.as_pointer()), align=8) for x in sources
            ]
            for value, x in zip(transpose(builder, square)[::-1], targets[::-1]):
                builder.store(value, builder.bitcast(x, REALS.as_pointer()), align=8)
        with cgutils.for_range(builder, args[4], start=whole) as loop:
            for k, lane in reversed(list(enumerate(lanes))):
                cell = builder.add(builder.mul(loop.index, WORD(LANES)), WORD(k))
                pair = builder.gep(lane, [loop.index]), builder.gep(first, [cell])
                source, target = pair if inwards.literal_value else pair[::-1]
                builder.store(builder.load(source), target)

    if isinstance(inwards, numba.types.Literal):
        return numba.void(arena, numba.int64, array, offsets, numba.int64, inwards), generate


@intrinsic
def _copy_columns(typing, arena, row, array, offset, stride, dim, inwards):  # type: ignore[no-untyped-def]
    """Like ``_copy``, for an array whose lanes lie side by side, with a ``stride`` between rows."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first, outside = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 2)
        )
        with cgutils.for_range(builder, args[5]) as loop:
            own = builder.mul(builder.add(args[1], loop.index), WORD(LANES))
            theirs = builder.add(args[3], builder.mul(args[4], loop.index))
            ends = builder.gep(outside, [theirs]), builder.gep(first, [own])
            source, target = (
                builder.bitcast(x, REALS.as_pointer())
                for x in (ends if inwards.literal_value else ends[::-1])
            )
            builder.store(builder.load(source, align=8), target, align=8)

    if isinstance(inwards, numba.types.Literal):
        return numba.void(arena, numba.int64, array, *[numba.int64] * 3, inwards), generate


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
        offsets: np.ndarray,
        points: np.ndarray,
        vectors: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        width: int,
        by_columns: bool,
        begins: bool,
        ends: bool,
        part: int,
        parts: int,
    ) -> None:
        """Run the segments on ``width`` points at a time. Spare lanes take further vectors.

        :param segments: each a range of elements, and the bounds of the instructions for the point
            and of those for each vector.
        :param layout: the rows in a layer, how many of them hold sums and so come before the
            input, and then the rows that are wanted in ``values``.
        :param offsets: room for an integer for each lane.
        :param slopes: gets the gradients, or if there are vectors the Hessians' products with each.
            If it has room for one point, those of all are added to it.
        :param by_columns: whether the memory of ``points`` and ``slopes`` holds their transposes.
            There are then no vectors, and no batch is short.
        :param begins: whether to load the points first. ``ends``: whether to read the results.
        :param part: which of so many ``parts`` of the rows to load or read.
        """
        layer, source = layout[0], layout[1]
        (count, dim), share = points.shape, LANES // width + 0 * version
        rounds = (len(vectors) + share - 1) // share
        low, high = dim * part // parts, dim * (part + 1) // parts
        for batch in range((count + width - 1) // width):
            arena, done = arenas[batch % len(arenas)], batch * width
            for k in range(2 + 2 * rounds if begins else 0):  # values, adjoints, their tangents
                rows = source if k % 2 == 0 else layer if len(slopes) else 0
                for row in range(rows * part // parts, rows * (part + 1) // parts):
                    for lane in range(LANES):
                        arena[np.uint64(k * layer + row), lane] = 0.0
            if begins and by_columns:
                offset = low * count + done
                _copy_columns(arena, source + low, points, offset, count, high - low, True)
            for k in range(1 + rounds if begins and not by_columns else 0):
                given = vectors if k else points
                for lane in range(LANES):  # a lane with nothing to do repeats the last one's work
                    own = (k - 1) * share + lane // width if k else done + lane % width
                    offsets[lane] = low + dim * (own if own < len(given) else len(given) - 1)
                _copy(arena, source + low + 2 * k * layer, given, offsets, high - low, True)
            for s in range(len(segments)):
                first, middle, last = segments[s, 2], segments[s, 3], segments[s, 4]
                for start in range(segments[s, 0], segments[s, 1], TILE):
                    for k in range(1 + rounds):
                        a, b = (first, middle) if k == 0 else (middle, last)
                        _execute(code, arena, data, indices, a, b, start, 2 * layer * (k - 1))
            filled = width if done + width < count else count - done
            for lane in range(filled if ends and part == 0 else 0):
                for i in range(len(layout) - 2):
                    values[done + lane, i] = arena[layout[2 + i], lane]
            for k in range((rounds if rounds else len(slopes)) if ends else 0):
                result = source + (3 + 2 * k if rounds else 1) * layer
                if by_columns:
                    offset = low * count + done
                    _copy_columns(arena, result + low, slopes, offset, count, high - low, False)
                    continue
                if slopes.shape[1] < count:
                    left = len(slopes) - k * share
                    for i in range(np.uint64(low), np.uint64(high)):
                        for v in range(left if left < share else share):
                            total = 0.0
                            for lane in range(v * width, v * width + filled):
                                total += arena[np.uint64(result) + i, np.uint64(lane)]
                            slopes[np.uint64(k * share + v), 0, i] += total
                    continue
                for lane in range(LANES):
                    v, point = k * share + lane // width, done + lane % width
                    v = v if v < len(slopes) else len(slopes) - 1
                    point = point if point < count else count - 1
                    offsets[lane] = low + dim * (v * count + point)
                _copy(arena, result + low, slopes, offsets, high - low, False)

    return bare_kernel(sweep)


sweep = _build_sweep()
