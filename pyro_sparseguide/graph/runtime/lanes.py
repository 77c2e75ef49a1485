"""Arithmetic on eight doubles at once, written as Python and emitted as LLVM vector code.

Numba vectorises only loops that it can prove simple, and calls the C library for each ``exp``.
Code written with :class:`Lanes` runs once, when the interpreter is compiled, and gives vector
instructions on every processor.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

LANES = 8  # points evaluated together: one cache line, and one AVX-512 register

DOUBLE, WORD = ir.DoubleType(), ir.IntType(64)
REALS, BITS = ir.VectorType(DOUBLE, LANES), ir.VectorType(WORD, LANES)


def _binary(real: str, integer: str = "", swap: bool = False) -> Callable[..., "Lanes"]:
    def method(self: "Lanes", other: Any) -> "Lanes":
        operands = self.value, self.like(other).value
        emit = getattr(self.builder, real if self.value.type == REALS else integer)
        return Lanes(self.builder, emit(*(operands[::-1] if swap else operands)))

    return method


def _comparison(symbol: str) -> Callable[..., "Lanes"]:
    def method(self: "Lanes", other: Any) -> "Lanes":
        compare = (
            self.builder.fcmp_ordered if self.value.type == REALS else self.builder.icmp_signed
        )
        return Lanes(self.builder, compare(symbol, self.value, self.like(other).value))

    return method


class Lanes:
    """A vector of reals, of their bits or of truth values. Operators emit instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv"), _binary("fdiv", swap=True)
    __and__, __lshift__, __rshift__ = _binary("", "and_"), _binary("", "shl"), _binary("", "ashr")
    __lt__, __le__, __gt__, equals = map(_comparison, ("<", "<=", ">", "=="))

    def __neg__(self) -> "Lanes":
        return -0.0 - self

    def __invert__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.not_(self.value))

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")

    def like(self, other: Any) -> "Lanes":
        """``other``, which may be a Python number, as a vector of this one's type."""
        if isinstance(other, Lanes):
            return other
        return Lanes(self.builder, ir.Constant(self.value.type, [other] * LANES))

    def bits(self) -> "Lanes":
        return Lanes(self.builder, self.builder.bitcast(self.value, BITS))

    def real(self) -> "Lanes":
        """The reals that these bits spell."""
        return Lanes(self.builder, self.builder.bitcast(self.value, REALS))

    def choose(self, yes: Any, no: Any) -> "Lanes":
        """For truth values: ``yes`` in the true lanes and ``no`` in the others."""
        real = Lanes(self.builder, ir.Constant(REALS, None))
        sides = real.like(yes).value, real.like(no).value
        return Lanes(self.builder, self.builder.select(self.value, *sides))

    def rarely(self, yes: Callable[[], "Lanes"], no: "Lanes") -> "Lanes":
        """As :meth:`choose`, but ``yes`` is computed only if some lane needs it."""
        builder, before = self.builder, self.builder.block
        mask = builder.bitcast(self.value, ir.IntType(LANES))
        with builder.if_then(builder.icmp_unsigned("!=", mask, mask.type(0)), likely=False):
            mended, inside = self.choose(yes(), no), builder.block
        merged = builder.phi(REALS)
        merged.add_incoming(no.value, before)
        merged.add_incoming(mended.value, inside)
        return Lanes(builder, merged)

    def intrinsic(self, name: str, *others: Any) -> "Lanes":
        operands = [self.value, *(self.like(other).value for other in others)]
        signature = ir.FunctionType(REALS, [REALS] * len(operands))
        name = f"llvm.{name}.v{LANES}f64"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Lanes(self.builder, self.builder.call(function, operands))

    def fma(self, factor: Any, term: Any) -> "Lanes":
        return self.intrinsic("fmuladd", factor, term)

    def polynomial(self, coefficients: Sequence[float]) -> "Lanes":
        """Lowest power first. Even and odd powers go apart, which halves the latency."""
        square, halves = self * self, []
        for part in (coefficients[::2], coefficients[1::2]):
            total = self.like(part[-1])
            for coefficient in part[-2::-1]:
                total = total.fma(square, coefficient)
            halves.append(total)
        return halves[1].fma(self, halves[0])

    def each(self, name: str) -> "Lanes":
        """A function of the C library, lane by lane."""
        builder, result = self.builder, self.value
        signature = ir.FunctionType(DOUBLE, [DOUBLE])
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        for lane in map(WORD, range(LANES)):
            value = builder.call(function, [builder.extract_element(self.value, lane)])
            result = builder.insert_element(result, value, lane)
        return Lanes(builder, result)


def splat(builder: Any, scalar: Any) -> Lanes:
    first = builder.insert_element(ir.Constant(REALS, None), scalar, WORD(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return Lanes(builder, builder.shuffle_vector(first, first, everywhere))


def transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """A square of ``LANES`` vectors, by exchanging ever smaller blocks across the diagonal."""
    rows, kind, size = list(rows), ir.VectorType(ir.IntType(32), LANES), LANES
    while size := size // 2:
        low = [k - size + LANES if k & size else k for k in range(LANES)]
        masks = ir.Constant(kind, low), ir.Constant(kind, [k + size for k in low])
        for k in (k for k in range(LANES) if not k & size):
            pair = rows[k], rows[k + size]
            rows[k], rows[k + size] = (builder.shuffle_vector(*pair, mask) for mask in masks)
    return rows
