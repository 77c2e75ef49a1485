"""The tape: a function as a list of flat vector operations on numbered elements.

A *value* is a NumPy array. If it holds reals it is a constant; if it holds integers, these number
the elements of the tape that it is made of. Indexing, stacking and filling in place therefore
happen once, on the numbers, and leave no operation behind.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import special

ID = np.int32
_SCALARS = {ID, float, np.float64}
_MOSTLY_ZERO = 0.1  # a constant factor with a smaller share of nonzeros is applied only at those
_SHORT = 32  # up to this length, Python's lists are quicker than NumPy's calls
_LONGEST_CHAIN = 8  # a sum of so few products is a chain of multiply-adds

#: What the interpreter's functions are on constants.
ON_CONSTANTS: dict[str, Any] = {
    **{name: getattr(np, name) for name in "exp expm1 log log1p tanh sin cos sqrt abs".split()},
    **{name: getattr(np, name) for name in "sign floor reciprocal less equal".split()},
    **{"softplus": lambda x: np.logaddexp(x, 0), "sigmoid": special.expit, "atan": np.arctan},
    **{"lgamma": special.gammaln, "erf": special.erf, "erfc": special.erfc},
    **{"at_most": np.less_equal, "ceiling": np.maximum},
}


@dataclass(eq=False, repr=False, slots=True)
class Op:
    """Makes the ``size`` elements from ``start`` on, out of operands with ``count`` elements.

    An operand is a ``float`` or an array of them, or else elements: an ``int`` that is repeated, a
    ``range`` or an array. Besides the interpreter's functions there are these kinds:

    - ``input``, and ``fma`` for ``a * b + c``;
    - ``sum``, which adds each element of its operand to the one of its own that ``detail`` gives;
    - ``disguise``, which is its first operand but is to have the sparsity of its second;
    - ``foreign``, which torch computes by ``detail``, also with the sparsity of a second operand.
    """

    kind: str
    start: int
    size: int
    count: int
    operands: tuple
    detail: Any = None
    #: The factors with which the elements enter the function's value, if they do.
    weight: Any = None


class Ops:
    """Operations in order, the first being the input."""

    def __init__(self) -> None:
        self.ops: list[Op] = []
        self.starts: list[int] = []
        self.size = 0

    def append(self, kind: str, size: int, count: int, operands: tuple, detail: Any = None) -> Op:
        if self.size + size >= 1 << 31:
            raise MemoryError("The model computes over 2**31 numbers. Subsample it and use SVI.")
        self.ops.append(Op(kind, self.size, size, count, operands, detail))
        self.starts.append(self.size)
        self.size += size
        return self.ops[-1]

    def owners(self, operand: Any) -> Sequence[int]:
        """The positions of the operations that make an operand's elements."""
        if type(operand) is int:
            return (bisect_right(self.starts, operand) - 1,)
        if is_constant(operand):
            return ()
        if len(operand) <= _SHORT:
            ids = operand if type(operand) is range else operand.tolist()
            return tuple({bisect_right(self.starts, i) - 1 for i in ids})
        ends = (
            (operand[0], operand[-1]) if type(operand) is range else (operand.min(), operand.max())
        )
        low, high = sorted(bisect_right(self.starts, int(end)) - 1 for end in ends)
        if low == high:
            return (low,)
        found = np.searchsorted(self.starts[low : high + 1], spell(operand, len(operand)), "right")
        return (np.flatnonzero(np.bincount(found)) + (low - 1)).tolist()


class Tape(Ops):
    """Builds operations from values. It computes each distinct element of a broadcast once,
    shares equal operations, and moves constant factors outwards, where they merge."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.input = numbers(self.append("input", dim, dim, ()))
        self._made: dict[tuple, Op] = {}
        #: The terms of each long ``cumsum``, a series to a row, by the first of its elements.
        self.scans: dict[int, np.ndarray] = {}

    def apply(self, kind: str, *values: Any) -> Any:
        """One of the interpreter's functions, element by element."""
        if not any(map(varies, values)):
            return np.asarray(ON_CONSTANTS[kind](*values), float)
        if kind == "log" and (inner := self.operands_of(values[0], "exp")):
            return inner[0]
        if kind == "log" and (sides := self.operands_of(values[0], "equal", 2)):
            if varies(sides[0]) and varies(sides[1]) and np.array_equal(*sides):
                return np.zeros(values[0].shape)  # a Delta's density at its own value
        if kind == "reciprocal" and (scaled := self._scaled(values[0])):
            return self.mul(self.apply(kind, scaled[0]), 1 / scaled[1])
        if kind == "reciprocal" and (inner := self.operands_of(values[0], "exp")):
            return self.apply("exp", self.mul(inner[0], -1.0))
        return self._map(kind, values)

    def select(self, mask: Any, yes: Any, no: Any) -> Any:
        if varies(mask):
            return self._map("select", (mask, yes, no))
        if varies(yes) or varies(no):
            shape = np.broadcast_shapes(*map(np.shape, (mask, yes, no)))
            if np.all(mask) or not np.any(mask):
                return spread(yes if np.all(mask) else no, shape)
            yes, no = self.elements(yes), self.elements(no)
        return np.where(mask, yes, no)

    def mul(self, a: Any, b: Any) -> Any:
        a, b = (a, b) if varies(a) else (b, a)
        if not varies(a):
            return np.multiply(a, b)
        if varies(b):
            for x, y in ((a, b), (b, a)):
                if scaled := self._scaled(x):
                    return self.mul(self.mul(scaled[0], y), scaled[1])
            if a is b and (inner := self.operands_of(a, "exp")):
                return self.apply("exp", self.mul(inner[0], 2.0))
            return self._map("fma", (a, b, 0.0))
        if scaled := self._scaled(a):
            a, b = scaled[0], scaled[1] * b
        if type(b) in _SCALARS and b:
            return a if b == 1 else self._map("fma", (a, b, 0.0))
        factor = core(b)
        if factor.size == 1 and factor.item() == 1:
            return spread(a, _shape((a, b)))
        if np.count_nonzero(factor) < _MOSTLY_ZERO * factor.size:
            a, b = np.broadcast_arrays(a, b)
            if not b.any():
                return np.zeros(b.shape)
            result = np.full(b.shape, self.elements(0.0))
            result[b != 0] = self.mul(a[b != 0], b[b != 0])
            return result
        return self._map("fma", (a, b, 0.0))

    def add(self, a: Any, b: Any) -> Any:
        a, b = (a, b) if varies(a) else (b, a)
        if not varies(a):
            return np.add(a, b)
        if not varies(b) and not (b if type(b) in _SCALARS else np.count_nonzero(core(b))):
            return spread(a, _shape((a, b)))
        for x, y in ((b, a), (a, b)):
            if varies(x) and (factors := self._factors(x, core(y).size)):
                return self._map("fma", (*factors, y))
        return self._map("fma", (a, 1.0, b))

    def sub(self, a: Any, b: Any) -> Any:
        if varies(b) and not self._scaled(b):
            if b.ndim and (factors := self._factors(b, core(a).size)):
                small, large = sorted(factors, key=lambda x: varies(x) and core(x).size)
                if not varies(small) or core(small).size < core(large).size:
                    return self.fma(large, self.mul(small, -1.0), a)
            return self._map("fma", (b, -1.0, a))
        return self.add(a, self.mul(b, -1.0))

    def div(self, a: Any, b: Any) -> Any:
        return self.mul(a, self.apply("reciprocal", b))

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        a, b = (a, b) if varies(a) else (b, a)
        return self._map("fma", (a, b, c)) if varies(a) else self.add(np.multiply(a, b), c)

    def sum(self, value: Any, dims: Sequence[int]) -> Any:
        """Sum over ``dims``, which are kept with size one."""
        if not (varies(value) and value.size):
            return value.sum(tuple(dims), float, keepdims=True)
        shape = tuple(1 if d in dims else size for d, size in enumerate(value.shape))
        small = core(value)
        repeats = prod(value.shape[d] for d in dims if small.shape[d] == 1)
        kept = tuple(1 if d in dims else size for d, size in enumerate(small.shape))
        terms = small.size // prod(kept)
        if 1 < terms <= _LONGEST_CHAIN and self._factors(small, 1):
            total, *rest = np.moveaxis(small, dims, range(len(dims))).reshape(terms, *kept)
            for term in rest:
                total = self.add(total, term)
            small = total
        elif terms > 1:
            rows = spread(np.arange(prod(kept), dtype=ID).reshape(kept), small.shape)
            small = self.tally(small, rows, prod(kept)).reshape(kept)
        return spread(self.mul(small, float(repeats)), shape)

    def tally(self, terms: Any, rows: np.ndarray, size: int) -> Any:
        """A vector of ``size`` sums, to which ``terms`` go as ``rows`` says."""
        if not (varies(terms) and terms.size):
            return np.bincount(rows.ravel(), terms.ravel(), size).astype(float)
        where = compact(rows.astype(ID, copy=False))
        return numbers(self.append("sum", size, terms.size, (compact(terms),), where))

    def disguise(self, value: Any, pattern: Any) -> Any:
        """``value``, taken to depend on the input as ``pattern`` does, which is never computed."""
        return self._map("disguise", (value, pattern)) if varies(value) else value

    def elements(self, value: Any) -> Any:
        """A value as elements, so that it can be mixed with others."""
        return value if varies(value) else self._map("fma", (1.0, value, 0.0))

    def is_made_by(self, value: Any, kind: str) -> bool:
        return self.operands_of(value, kind, 0) is not None

    def is_scanned(self, value: Any) -> bool:
        return self._owner(value).start in self.scans and self.is_made_by(value, "disguise")

    def _map(self, kind: str, values: tuple) -> Any:
        if _SCALARS.issuperset(map(type, values)):  # most of a loop
            operands = tuple([int(x) if type(x) is ID else float(x) for x in values])
            key = (kind, 1, *[x if type(x) is int else (x,) for x in operands])
            if key not in self._made:
                self._made[key] = self.append(kind, 1, 1, operands)
            return ID(self._made[key].start)
        shape = _shape(values)
        if 0 in shape:
            return np.empty(shape, ID)
        cores = [core(value) for value in values]
        inner = _shape(cores) if shape else shape
        operands = tuple([x.item() if x.size == 1 else compact(spread(x, inner)) for x in cores])
        size = prod(inner)
        key = (kind, size, *[_key(operand) for operand in operands])
        op = self._made.get(key)
        if op is None:
            op = self._made[key] = self.append(kind, size, size, operands)
        return spread(numbers(op).reshape(inner), shape) if shape else ID(op.start)

    def _owner(self, value: Any) -> Op:
        first = int(value) if type(value) is ID else value.item(0) if value.size else 0
        return self.ops[bisect_right(self.starts, first) - 1]

    def operands_of(self, value: Any, kind: str, wanted: int = 1) -> list[Any] | None:
        """The first operands behind ``value``, if one operation of this kind made all of it."""
        op = self._owner(value)
        if op.kind != kind:
            return None
        if op.size == 1 and type(value) is ID:
            return [ID(x) if type(x) is int else x for x in op.operands[:wanted]]
        places = core(value) - op.start
        if places.size > 1 and not 0 <= places.min() <= places.max() < op.size:
            return None
        return [spread(take(operand, places), value.shape) for operand in op.operands[:wanted]]

    def _factors(self, value: Any, least: int) -> list[Any] | None:
        """The two sides of a product, unless using them would repeat it more often than it was."""
        op = self._owner(value)
        if not _is_product(op) or op.size < max(least, core(value).size):
            return None
        return self.operands_of(value, "fma", 2)

    def _scaled(self, value: Any) -> tuple[Any, float] | None:
        op = self._owner(value)
        if not _is_product(op) or type(op.operands[1]) is not float:
            return None
        inner = self.operands_of(value, "fma")
        return (inner[0], op.operands[1]) if inner else None


def varies(value: Any) -> bool:
    return type(value) is ID or type(value) is np.ndarray and value.dtype.kind == "i"


def is_constant(operand: Any) -> bool:
    return type(operand) is float or type(operand) is np.ndarray and operand.dtype.kind == "f"


def computed_operands(op: Op) -> tuple:
    """Without the one that only lends its sparsity."""
    return op.operands[:1] if op.kind in ("disguise", "foreign") else op.operands


def numbers(op: Op) -> np.ndarray:
    return np.arange(op.start, op.start + op.size, dtype=ID)


def core(value: Any) -> Any:
    """A value without the repeats that broadcasting made, of the same rank."""
    if type(value) is float:
        return np.float64(value)
    if type(value) is ID or 0 not in value.strides:
        return value
    return value[tuple([slice(None) if stride else slice(1) for stride in value.strides])]


def spread(value: Any, shape: tuple[int, ...]) -> Any:
    if type(value) is float:
        value = np.float64(value)
    if value.shape == shape:
        return value
    return value.reshape(shape) if value.size == prod(shape) else np.broadcast_to(value, shape)


def compact(value: np.ndarray) -> Any:
    """A value as an operand, in the least memory."""
    if core(value).size == 1:
        return value.item(0)
    flat = value.ravel()
    first = flat.item(0)
    if not varies(flat):
        return first if first == flat[-1] and (flat == first).all() else flat
    step = flat.item(1) - first
    if flat.item(-1) != first + step * (len(flat) - 1):
        return flat
    if len(flat) > 3 and np.count_nonzero(flat[1:] - flat[:-1] != step):
        return flat
    return range(first, first + step * len(flat), step) if step else first


def take(operand: Any, places: Any) -> Any:
    """The value at some places of an operand."""
    if type(operand) is range:
        return (operand.start + operand.step * places).astype(ID, copy=False)
    if type(operand) is np.ndarray:
        return operand[places]
    return spread(ID(operand) if type(operand) is int else operand, places.shape)


def spell(operand: Any, count: int) -> np.ndarray:
    """An operand as a flat value."""
    if type(operand) is range:
        return np.arange(operand.start, operand.stop, operand.step, dtype=ID)
    if type(operand) is np.ndarray:
        return operand
    return np.full(count, operand, ID if type(operand) is int else float)


def at(operand: Any) -> Any:
    """What indexes an operand's elements in an array over the whole tape."""
    if type(operand) is not range:
        return operand
    return slice(operand.start, operand.stop if operand.stop >= 0 else None, operand.step)


def _is_product(op: Op) -> bool:
    if op.kind != "fma" or type(op.operands[0]) is float:
        return False
    return type(op.operands[2]) is float and op.operands[2] == 0


def _shape(values: Sequence[Any]) -> tuple[int, ...]:
    shapes = {value.shape for value in values if type(value) is not float and value.shape}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop() if shapes else ()


def _key(operand: Any) -> Any:
    if type(operand) is np.ndarray:  # a long one is known by identity: its operation keeps it alive
        return (operand.dtype.kind, operand.tobytes() if len(operand) <= _SHORT else id(operand))
    return (operand,) if type(operand) is float else operand
