"""Differentiate the interpreter's instructions: in reverse for gradients, then forwards again.

An instruction is ``(kind, length, d, a, b, c)``: ``d = a * b + c``, or a function of its operands.
An operand is an integer. A negative one is a *register*, written once and alive only within its
segment. Any other is four times the number of a *place* in memory, plus the layer: 0 for the value,
1 for its adjoint, and 2 and 3 for the tangents of these.
"""

import math
from collections.abc import Callable, Iterable

Instruction = tuple[str, int, int, int, int, int]

#: The first place holds the function's value, and the next ones hold these constants.
_COMMON = (0.0, 1.0, -1.0, 2.0)
TOTAL, ZERO, ONE, MINUS_ONE, TWO = range(0, 4 * len(_COMMON) + 1, 4)

#: Where a place is: in the layers, among the constants, or among the data.
LAYERED, CONSTANT, DATA = range(3)

#: Functions whose results are given no derivative.
FLAT = {"sign", "floor", "less", "at_most", "equal", "ceiling"}


class Code:
    """Instructions under construction, and the places that they use.

    :param strong_zeros: whether a product in the chain rule that comes out ``nan`` counts as zero.
    """

    def __init__(self, strong_zeros: bool = False) -> None:
        self._strong_zeros = strong_zeros
        #: For each place: where it is, its first row, its stride and its first index.
        self.places: list[tuple[int, int, int, int]] = [(LAYERED, 0, 0, 0)]
        self.constants: list[float] = []
        #: The places and registers that have derivatives.
        self.active: set[int] = set()
        self._data: set[int] = set()  # these cannot be a multiply-add's first operand
        self._awkward: set[int] = set()  # only a multiply-add can read these
        self._known: dict[float, int] = {}
        self._value: dict[int, float] = {}
        for value in _COMMON:
            self.constant(value)
        self.out: list[Instruction] = []
        self.length = 1
        self._registers = 0
        self._slopes: dict[int, int] = {}

    def place(self, where: int, base: int, stride: int, index: int = 0) -> int:
        place = 4 * len(self.places)
        self.places.append((where, base, stride, index))
        if where == DATA:
            self._data.add(place)
        if where == DATA or index:
            self._awkward.add(place)
        return place

    def constant(self, value: float) -> int:
        if value not in self._known:
            self._known[value] = place = self.place(CONSTANT, len(self.constants), 0)
            self._value[place] = value
            self.constants.append(value)
        return self._known[value]

    def take(self) -> list[Instruction]:
        out, self.out = self.out, []
        return out

    def forget(self) -> None:
        """Begin another segment, in which no register has its value yet."""
        self._slopes = {}

    def register(self) -> int:
        self._registers -= 1
        return self._registers

    def fma(self, a: int, b: int, c: int = ZERO, d: int | None = None) -> int:
        if d is None and c == ZERO and ONE in (a, b):
            return a + b - ONE
        if d is None and c == ZERO and a in self._value and b in self._value:
            return self.constant(self._value[a] * self._value[b])
        if a in self._data:
            a, b = (self._copy(a), b) if b in self._data else (b, a)
        d = self.register() if d is None else d
        self.out.append(("fma", self.length, d, a, b, c))
        return d

    def call(self, kind: str, a: int, b: int = ZERO, c: int = ZERO, d: int | None = None) -> int:
        a, b, c = (self._copy(x) if x & ~3 in self._awkward else x for x in (a, b, c))
        d = self.register() if d is None else d
        self.out.append((kind, self.length, d, a, b, c))
        return d

    def mark_active(self, instructions: Iterable[Instruction]) -> None:
        """Note the registers among these results that have derivatives."""
        active = self.active
        for kind, _, d, a, b, c in instructions:
            if d < 0 and kind not in FLAT and (a in active or b in active or c in active):
                active.add(d)

    def reverse(self, forward: list[Instruction]) -> list[Instruction]:
        """What adds the operands' adjoints to memory, given those of the results."""
        adjoints: dict[int, int] = {}
        active = self.active

        def send(target: int, x: int, y: int) -> None:
            if target >= 0:
                self._chain(x, y, target + 1, target + 1)
            else:
                adjoints[target] = self._chain(x, y, adjoints.get(target, ZERO))

        for instruction in reversed(forward):
            kind, self.length, d, a, b, c = instruction
            bar = ONE if d == TOTAL else d + 1 if d >= 0 else adjoints.get(d)
            if bar is None or d != TOTAL and d not in active:
                continue
            if kind == "select":
                for side, sides in ((b, (bar, ZERO)), (c, (ZERO, bar))):
                    if side in active:
                        send(side, self.call("select", a, *sides), ONE)
            elif kind != "fma":
                send(a, bar, self._slope(instruction))
            else:
                if a in active:
                    send(a, self.fma(bar, TWO) if a == b else bar, b)
                if b in active and a != b:
                    send(b, bar, a)
                if c in active and c != d:
                    send(c, bar, ONE)
        return self.take()

    def tangent(self, primal: list[Instruction]) -> tuple[list[Instruction], list[Instruction]]:
        """The derivative along a vector: what serves every vector, and what each one needs."""
        dots: dict[int, int] = {}
        active, once, each = self.active, list[Instruction](), list[Instruction]()

        def dot(x: int) -> int:
            return dots.get(x, ZERO) if x < 0 else x + 2 if x & ~3 in active else ZERO

        self.out = each
        for instruction in primal:
            kind, self.length, d, a, b, c = instruction
            if kind in FLAT or d >= 0 and d & ~3 not in active:
                continue
            target, da, result = None if d < 0 else d + 2, dot(a), dot(c)
            if kind == "select":
                if dot(b) != ZERO or result != ZERO:
                    dots[d] = self.call(kind, a, dot(b), result, target)
                continue
            if kind != "fma" and da != ZERO:
                self.out = once
                terms, self.out = [(da, self._slope(instruction))], each
            elif a == b and da != ZERO:
                self.out = once
                terms, self.out = [(da, self.fma(a, TWO))], each
            else:
                terms = [(x, y) for x, y in ((da, b), (dot(b), a)) if x != ZERO]
            if not terms and target is not None and result not in (ZERO, target):
                terms, result = [(result, ONE)], ZERO
            for x, y in terms:
                result = self._chain(x, y, result, target)
            dots[d] = result
        return once, self.take()

    def _chain(self, x: int, y: int, total: int, d: int | None = None) -> int:
        """Add one term of the chain rule to a total."""
        if self._strong_zeros and ONE not in (x, y):
            term = self.fma(x, y)
            x, y = self.call("select", self.call("equal", term, term), term, ZERO), ONE
        return self.fma(x, y, total, d)

    def _copy(self, x: int) -> int:
        return self.fma(ONE, x, ZERO, self.register())

    def _slope(self, instruction: Instruction) -> int:
        kind, _, d, a, _, _ = instruction
        if d not in self._slopes:
            self._slopes[d] = _SLOPES[kind](self, a, d)
        return self._slopes[d]


def _bell(code: Code, x: int) -> int:
    return code.fma(
        code.call("exp", code.fma(code.fma(x, MINUS_ONE), x)), code.constant(2 / math.sqrt(math.pi))
    )


#: A function's derivative, from its argument and its value.
_SLOPES: dict[str, Callable[[Code, int, int], int]] = {
    "exp": lambda code, x, y: y,
    "expm1": lambda code, x, y: code.call("exp", x),
    "log": lambda code, x, y: code.call("reciprocal", x),
    "log1p": lambda code, x, y: code.call("reciprocal", code.fma(x, ONE, ONE)),
    "reciprocal": lambda code, x, y: code.fma(code.fma(y, MINUS_ONE), y),
    "sqrt": lambda code, x, y: code.fma(code.call("reciprocal", y), code.constant(0.5)),
    "softplus": lambda code, x, y: code.call("sigmoid", x),
    "sigmoid": lambda code, x, y: code.fma(code.fma(y, MINUS_ONE, ONE), y),
    "tanh": lambda code, x, y: code.fma(code.fma(y, MINUS_ONE), y, ONE),
    "sin": lambda code, x, y: code.call("cos", x),
    "cos": lambda code, x, y: code.fma(code.call("sin", x), MINUS_ONE),
    "atan": lambda code, x, y: code.call("reciprocal", code.fma(x, x, ONE)),
    "erf": lambda code, x, y: _bell(code, x),
    "erfc": lambda code, x, y: code.fma(_bell(code, x), MINUS_ONE),
    "lgamma": lambda code, x, y: code.call("digamma", x),
    "digamma": lambda code, x, y: code.call("trigamma", x),
    "abs": lambda code, x, y: code.call("sign", x),
}


def prune(instructions: list[Instruction], needed: set[int]) -> list[Instruction]:
    """Those that write to memory or to a ``needed`` register. Their operands become needed."""
    kept = []
    for instruction in reversed(instructions):
        if instruction[2] >= 0 or instruction[2] in needed:
            needed.update(instruction[3:])
            kept.append(instruction)
    return kept[::-1]
