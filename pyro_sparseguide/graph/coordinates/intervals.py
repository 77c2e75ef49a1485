"""Which factors are never zero, by interval arithmetic with one interval for each operation."""

import math
from typing import Any

import numpy as np

from ..tape import Op, Ops, is_constant

Interval = tuple[float, float]

#: A bound that is approached but never reached is moved inwards, so that all intervals are closed.
_TINY, _GAP, _HUGE = 1e-30, 1e-12, 1e30
_ANY = (-math.inf, math.inf)
_RANGES = {
    **dict.fromkeys(("exp", "softplus"), (_TINY, _HUGE)),
    **dict.fromkeys(("tanh", "erf"), (_GAP - 1, 1 - _GAP)),
    **dict.fromkeys(("sin", "cos", "sign"), (-1.0, 1.0)),
    **dict.fromkeys(("less", "at_most", "equal"), (0.0, 1.0)),
    "sigmoid": (_GAP, 1 - _GAP),
}


class Intervals:
    """Bounds on the values of a tape's operations, worked out as far as they are asked for."""

    def __init__(self, tape: Ops) -> None:
        self._tape, self._intervals = tape, list[Interval]()

    def never_zero(self, operand: Any) -> Any:
        """For the whole operand, or if it is constant for each element."""
        if is_constant(operand):
            return (operand != 0) & np.isfinite(operand)
        low, high = self._of(operand)
        return low > 0 or high < 0

    def _of(self, operand: Any) -> Interval:
        if type(operand) is float:
            return operand, operand
        if is_constant(operand):
            return float(operand.min()), float(operand.max())
        owners, known = self._tape.owners(operand), self._intervals
        while len(known) <= max(owners):
            low, high = self._bound(self._tape.ops[len(known)])
            known.append((low, high) if low <= high else _ANY)
        return _hull([known[k] for k in owners])

    def _bound(self, op: Op) -> Interval:
        if op.kind in _RANGES:
            return _RANGES[op.kind]
        if op.kind == "select":
            return self._selected(*op.operands)
        if op.kind not in ("fma", "sqrt", "abs", "reciprocal"):
            return _ANY
        low, high = self._of(a := op.operands[0])
        if op.kind == "fma":
            b, c = op.operands[1:]
            products = [x * y if x and y else 0.0 for x in (low, high) for y in self._of(b)]
            least, (below, above) = min(products), self._of(c)
            return (max(least, 0.0) if _same(a, b) else least) + below, max(products) + above
        if op.kind == "sqrt":
            return math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0))
        if op.kind == "abs":
            return max(low, -high, 0.0), max(-low, high)
        return (1 / high, 1 / low) if low > 0 or high < 0 else _ANY

    def _selected(self, mask: Any, yes: Any, no: Any) -> Interval:
        """Either may be chosen, unless this is the larger or the smaller of the two."""
        sides, test = (self._of(yes), self._of(no)), self._tape.ops[self._tape.owners(mask)[0]]
        whole = test.start if test.size == 1 else range(test.start, test.start + test.size)
        if test.kind == "less" and _same(mask, whole):
            for pick, operands in ((min, (yes, no)), (max, (no, yes))):
                if all(map(_same, test.operands, operands)):
                    return pick(side[0] for side in sides), pick(side[1] for side in sides)
        return _hull(list(sides))


def _same(a: Any, b: Any) -> bool:
    return type(a) is type(b) and bool(np.array_equal(a, b) if type(a) is np.ndarray else a == b)


def _hull(intervals: list[Interval]) -> Interval:
    lows, highs = zip(*intervals)
    return min(lows), max(highs)
