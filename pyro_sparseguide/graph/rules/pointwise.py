"""Torch's pointwise operations, in terms of the tape's.

A rule takes the tape and the operation's arguments, with values for tensors and floats for
numbers. Truth values are 0 and 1.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..tape import Tape, core, varies

_LARGEST_PRODUCT = 8  # a whole power up to this is a product, which is right for any sign and zero
PLAIN_SOFTPLUS = 20  # from torch's default threshold on, the step that it makes is below 3e-9


def _not(t: Tape, x: Any) -> Any:
    return t.apply("equal", x, 0.0)


def truth(t: Tape, x: Any) -> Any:
    return _not(t, _not(t, x))


def maximum(t: Tape, a: Any, b: Any) -> Any:
    """``nan`` in ``a`` carries over."""
    return t.select(t.apply("less", a, b), b, a)


def minimum(t: Tape, a: Any, b: Any) -> Any:
    return t.select(t.apply("less", b, a), b, a)


def _shared(pick: Callable) -> Callable:
    """Torch's way to take the larger of two: ``nan`` in either carries over, and ties share."""
    return lambda t, a, b: t.add(t.mul(pick(t, a, b), 0.5), t.mul(pick(t, b, a), 0.5))


def _clamp(t: Tape, x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else maximum(t, x, min)
    return x if max is None else minimum(t, x, max)


def _whole_power(t: Tape, x: Any, power: int) -> Any:
    if power < 0:
        return t.apply("reciprocal", _whole_power(t, x, -power))
    if power < 2:
        return x if power else np.ones(np.shape(x))
    half = _whole_power(t, x, power // 2)
    square = t.mul(half, half)
    return t.mul(square, x) if power % 2 else square


def _power(t: Tape, x: Any, p: Any) -> Any:
    if type(p) is float and p == 2:
        return t.mul(x, x)
    if not varies(p):
        powers = np.unique(core(p)) if core(p).size > 1 else core(p).ravel()
        if all(abs(k) <= _LARGEST_PRODUCT and k == int(k) for k in powers):
            result = _whole_power(t, x, int(powers[0]))
            for k in powers[1:]:
                result = t.select(p == k, _whole_power(t, x, int(k)), result)
            return result
        if len(powers) == 1 and abs(powers[0]) == 0.5:
            return _whole_power(t, t.apply("sqrt", x), int(2 * powers[0]))
    zero = t.apply("equal", x, 0.0)
    base = t.select(zero, 1.0, x)  # so that the derivatives at zero are zero, not nan
    if varies(p) or not np.any(p == np.floor(p)):
        result = t.apply("exp", t.mul(p, t.apply("log", base)))
    else:
        size = t.apply("exp", t.mul(p, t.apply("log", t.apply("abs", base))))
        result = t.mul(size, t.select(t.apply("less", x, 0.0), np.power(-1.0, p), 1.0))
    if not (varies(zero) or zero.any()):
        return result
    at_zero = t.select(t.apply("less", p, 0.0), math.inf, t.apply("equal", p, 0.0))
    return t.select(zero, at_zero, result)


def _times_log(function: str, t: Tape, x: Any, y: Any) -> Any:
    """Zero wherever ``x`` is."""
    if function == "log" and varies(y) and t.is_made_by(y, "exp"):  # its logarithm is finite
        return t.mul(x, t.apply(function, y))
    zero, logarithm = t.apply("equal", x, 0.0), t.apply(function, y)
    if not varies(zero) or not varies(y) and np.isfinite(logarithm).all():
        product = t.mul(x, logarithm)
        return product if varies(zero) else t.select(zero, 0.0, product)
    safe = t.select(t.mul(zero, t.apply("equal", logarithm, -math.inf)), 1.0, y)
    return t.mul(x, t.apply(function, safe))


def _softplus(t: Tape, x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    scaled = t.mul(x, beta)
    smooth = t.mul(t.apply("softplus", scaled), 1 / beta)
    if threshold >= PLAIN_SOFTPLUS:
        return smooth
    return t.select(t.apply("less", threshold, scaled), x, smooth)


def _log_add_exp(t: Tape, a: Any, b: Any) -> Any:
    top = finite(t, t.apply("ceiling", a, b))
    total = t.add(*(t.apply("exp", t.sub(x, top)) for x in (a, b)))
    return t.add(t.apply("log", total), top)


def finite(t: Tape, x: Any) -> Any:
    """A shift that is safe to subtract: ``x`` if finite, else zero. It has no derivative."""
    infinite = t.apply("equal", t.apply("abs", x), math.inf)
    return t.apply("ceiling", t.select(infinite, 0.0, x), -math.inf)


def _cross_entropy(
    t: Tape, x: Any, y: Any, weight: Any = None, pos_weight: Any = None, reduction: float = 1
) -> Any:
    if weight is not None or pos_weight is not None or reduction:
        raise NotImplementedError
    return t.sub(t.apply("softplus", x), t.mul(x, y))


def _logit(t: Tape, x: Any, eps: Any = None) -> Any:
    x = x if eps is None else _clamp(t, x, eps, 1 - eps)
    return t.sub(t.apply("log", x), t.apply("log1p", t.mul(x, -1.0)))


def _nan_to_num(t: Tape, x: Any, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Any:
    largest = float(np.finfo(float).max)
    result = t.select(t.apply("equal", x, x), x, nan or 0.0)
    for sign, instead in ((1, posinf), (-1, neginf)):
        instead = sign * largest if instead is None else instead
        result = t.select(t.apply("equal", x, sign * math.inf), instead, result)
    return result


def truncate(t: Tape, x: Any) -> Any:
    return t.mul(t.apply("sign", x), t.apply("floor", t.apply("abs", x)))


def _divide(t: Tape, a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode:
        raise NotImplementedError
    return t.div(a, b)


def _scaled(t: Tape, x: Any, alpha: float) -> Any:
    return x if alpha == 1 else t.mul(x, alpha)


def _call(name: str, t: Tape, *values: Any) -> Any:
    return t.apply(name, *values)


def _hyperbolic(sign: float, t: Tape, x: Any) -> Any:
    up, down = (t.apply("expm1", side) for side in (x, t.mul(x, -1.0)))
    return t.add(t.mul(t.add(up, t.mul(down, sign)), 0.5), (1 + sign) / 2)


def _inverse_sinh(t: Tape, x: Any) -> Any:
    sign = t.select(t.apply("less", x, 0.0), -1.0, 1.0)
    size = t.mul(x, sign)
    ratio = t.div(size, t.add(t.apply("sqrt", t.fma(x, x, 1.0)), 1.0))
    return t.mul(t.apply("log1p", t.fma(size, ratio, size)), sign)


def _gelu(t: Tape, x: Any, approximate: str = "none") -> Any:
    if approximate != "none":
        raise NotImplementedError
    return t.mul(t.mul(x, t.apply("erfc", t.mul(x, -math.sqrt(0.5)))), 0.5)


def _elu(t: Tape, x: Any, alpha: float = 1.0, scale: float = 1.0, inner: float = 1.0) -> Any:
    below = t.mul(t.apply("expm1", t.mul(minimum(t, x, 0.0), inner)), alpha)
    return t.mul(t.select(t.apply("less", 0.0, x), x, below), scale)


_DIRECT = "exp expm1 log log1p tanh sin cos sqrt sigmoid reciprocal lgamma erf erfc atan".split()

#: Operations with neither a kink nor a jump.
SMOOTH: dict[str, Callable[..., Any]] = {
    **{name: partial(_call, name) for name in _DIRECT},
    "add": lambda t, a, b, alpha=1: t.add(a, _scaled(t, b, alpha)),
    "sub": lambda t, a, b, alpha=1: t.sub(a, _scaled(t, b, alpha)),
    "rsub": lambda t, a, b, alpha=1: t.sub(b, _scaled(t, a, alpha)),
    "mul": Tape.mul,
    "div": _divide,
    "neg": lambda t, x: t.mul(x, -1.0),
    "pow": _power,
    "rsqrt": lambda t, x: _power(t, x, -0.5),
    "addcmul": lambda t, c, a, b, value=1: t.add(c, _scaled(t, t.mul(a, b), value)),
    "addcdiv": lambda t, c, a, b, value=1: t.add(c, _scaled(t, t.div(a, b), value)),
    "lerp": lambda t, a, b, weight: t.add(a, t.mul(t.sub(b, a), weight)),
    "exp2": lambda t, x: t.apply("exp", t.mul(x, math.log(2))),
    "log2": lambda t, x: t.mul(t.apply("log", x), 1 / math.log(2)),
    "log10": lambda t, x: t.mul(t.apply("log", x), 1 / math.log(10)),
    "tan": lambda t, x: t.div(t.apply("sin", x), t.apply("cos", x)),
    "sinh": partial(_hyperbolic, -1.0),
    "cosh": partial(_hyperbolic, 1.0),
    "atanh": lambda t, x: t.mul(t.sub(t.apply("log1p", x), t.apply("log1p", t.mul(x, -1.0))), 0.5),
    "asinh": _inverse_sinh,
    "gelu": _gelu,
    "silu": lambda t, x: t.mul(x, t.apply("sigmoid", x)),
    "softplus": _softplus,
    "log_sigmoid_forward": lambda t, x: (t.mul(t.apply("softplus", t.mul(x, -1.0)), -1.0), None),
    "logaddexp": _log_add_exp,
    "xlogy": partial(_times_log, "log"),
    "special_xlog1py": partial(_times_log, "log1p"),
    "binary_cross_entropy_with_logits": _cross_entropy,
}

ROUGH: dict[str, Callable[..., Any]] = {
    **{name: partial(_call, name) for name in ("abs", "sign", "floor")},
    "sgn": partial(_call, "sign"),
    "ceil": lambda t, x: t.mul(t.apply("floor", t.mul(x, -1.0)), -1.0),
    "trunc": truncate,
    "logit": _logit,
    "lt": partial(_call, "less"),
    "le": partial(_call, "at_most"),
    "gt": lambda t, a, b: t.apply("less", b, a),
    "ge": lambda t, a, b: t.apply("at_most", b, a),
    "eq": partial(_call, "equal"),
    "ne": lambda t, a, b: _not(t, t.apply("equal", a, b)),
    "isnan": lambda t, x: _not(t, t.apply("equal", x, x)),
    "isinf": lambda t, x: t.apply("equal", t.apply("abs", x), math.inf),
    "logical_not": _not,
    "logical_and": lambda t, a, b: t.mul(truth(t, a), truth(t, b)),
    "logical_or": lambda t, a, b: _not(t, t.mul(_not(t, a), _not(t, b))),
    "logical_xor": lambda t, a, b: t.apply("equal", _not(t, a), truth(t, b)),
    "where": Tape.select,
    "masked_fill": lambda t, x, mask, value: t.select(mask, value, x),
    "maximum": _shared(maximum),
    "minimum": _shared(minimum),
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": lambda t, x, min_val=-1.0, max_val=1.0: _clamp(t, x, min_val, max_val),
    "relu": lambda t, x: t.select(t.apply("at_most", x, 0.0), 0.0, x),
    "leaky_relu": lambda t, x, slope=0.01: t.select(t.apply("less", 0.0, x), x, t.mul(x, slope)),
    "elu": _elu,
    "nan_to_num": _nan_to_num,
}

#: What these mean for truth values.
LOGICAL = {"add": "logical_or", "mul": "logical_and"} | {
    f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")
}
