"""The interpreter's elementary functions, good to a few units of rounding."""

import math
from collections.abc import Callable

from .lanes import Lanes

_ROUNDER = 1.5 * 2.0**52  # adding this leaves a number's nearest integer in the low bits
#: Constants in pieces whose products with a moderate integer are exact.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_EXPM1 = [1 / math.factorial(k) for k in range(1, 13)]
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_STIRLING = 8  # from here on, the asymptotic series of the gamma functions are exact to rounding


def _nearest(x: Lanes) -> tuple[Lanes, Lanes]:
    """The nearest integer, as a real and as bits."""
    shifted = x + _ROUNDER
    return shifted - _ROUNDER, shifted.bits() - x.like(_ROUNDER).bits()


def exp(x: Lanes) -> Lanes:
    shifted = x.fma(1 / math.log(2), _ROUNDER)
    k = shifted - _ROUNDER
    rest = k.fma(-_LN2[1], k.fma(-_LN2[0], x))
    near = rest.polynomial(_EXPM1).fma(rest, 1.0)

    def extreme() -> Lanes:
        power = shifted.bits() - x.like(_ROUNDER).bits()
        half = power >> 1  # two factors, so that each is in range where the result is not
        value = near * _two_to(half) * _two_to(power - half)
        return (x < -746.0).choose(0.0, (x > 710.0).choose(math.inf, value))

    usual = (near.bits() + (shifted.bits() << 52)).real()  # k is added to the exponent
    return (~(abs(x) < 707.0)).rarely(extreme, usual)


def _two_to(power: Lanes) -> Lanes:
    return ((power + 1023) << 52).real()


def expm1(x: Lanes) -> Lanes:
    return (abs(x) < math.log(2) / 2).choose(x * x.polynomial(_EXPM1), exp(x) - 1.0)


def log(x: Lanes) -> Lanes:
    subnormal = x < 2.0**-1022
    bits = subnormal.choose(x * 2.0**54, x).bits()
    power = (bits - x.like(math.sqrt(0.5)).bits()) >> 52
    mantissa = (bits - (power << 52)).real()
    k = (power + x.like(_ROUNDER).bits()).real() - subnormal.choose(_ROUNDER + 54, _ROUNDER)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = s * (s * s).polynomial([2 / (2 * j + 1) for j in range(11)])
    value = (x < math.inf).choose(k.fma(_LN2[0], k.fma(_LN2[1], series)), x)
    return (x > 0.0).choose(value, x.equals(0.0).choose(-math.inf, math.nan))


def log1p(x: Lanes) -> Lanes:
    whole = x + 1.0
    lost = (x - (whole - 1.0)) / whole
    return log(whole) + (abs(lost) < 1.0).choose(lost, 0.0)


def softplus(x: Lanes) -> Lanes:
    small = exp(-abs(x))
    upper = small > math.sqrt(2) - 1  # 1 + small is halved, as in log
    s = upper.choose(small - 1.0, small) / (small + upper.choose(3.0, 2.0))
    series = s * (s * s).polynomial([2 / (2 * j + 1) for j in range(11)])
    return (x > 0.0).choose(x, 0.0) + (series + upper.choose(math.log(2), 0.0))


def tanh(x: Lanes) -> Lanes:
    less = expm1(-2.0 * abs(x))
    return (less / (less + 2.0)).intrinsic("copysign", x)


def _sine(x: Lanes, quarter_turns: int) -> Lanes:
    k, turns = _nearest(x * (2 / math.pi))
    for piece in _HALF_PI:
        x = k.fma(-piece, x)
    square, turns = x * x, turns + quarter_turns
    odd = x * square.polynomial([(-1) ** j / math.factorial(2 * j + 1) for j in range(9)])
    even = square.polynomial([(-1) ** j / math.factorial(2 * j) for j in range(10)])
    value = (turns & 1).equals(0).choose(odd, even)
    return (turns & 2).equals(0).choose(value, -value)


def sin(x: Lanes) -> Lanes:
    return _sine(x, 0)


def cos(x: Lanes) -> Lanes:
    return _sine(x, 1)


def _raised(x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """An argument ``z`` fit for Stirling's series, and ``gamma(z) / gamma(x)`` with its first two
    derivatives. Negative ``x`` are reflected."""
    x = (x < 0.0).choose(1.0 - x, x)
    low = x < float(_STIRLING)
    product, slope, bend = x, x.like(1.0), x.like(0.0)
    for k in range(1, _STIRLING):
        factor = x + float(k)
        bend, slope = bend.fma(factor, 2.0 * slope), slope.fma(factor, product)
        product = product * factor
    z = low.choose(x + float(_STIRLING), x)
    return z, low.choose(product, 1.0), low.choose(slope, 0.0), low.choose(bend, 0.0)


def _angle(x: Lanes) -> Lanes:
    return math.pi * (x - _nearest(x)[0])


def lgamma(x: Lanes) -> Lanes:
    z, product, _, _ = _raised(x)
    terms, inverse = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)], 1.0 / z
    value = (z - 0.5) * (log(z) - 1.0) + (math.log(2 * math.pi) - 1) / 2 - log(product)
    value = (inverse * inverse).polynomial(terms).fma(inverse, value)
    return (x < 0.0).rarely(lambda: log(math.pi / abs(sin(_angle(x)))) - value, value)


def digamma(x: Lanes) -> Lanes:
    z, product, slope, _ = _raised(x)
    terms, inverse = [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)], 1.0 / z
    tail = (inverse * inverse).polynomial(terms).fma(inverse, 0.5) * inverse
    value = log(z) - tail - slope / product
    return (x < 0.0).rarely(lambda: value - math.pi * cos(_angle(x)) / sin(_angle(x)), value)


def trigamma(x: Lanes) -> Lanes:
    z, product, slope, bend = _raised(x)
    inverse, ratio = 1.0 / z, slope / product
    tail = (inverse * inverse).polynomial(_BERNOULLI).fma(inverse, 0.5).fma(inverse, 1.0)
    value = tail * inverse + ratio * ratio - bend / product

    def reflected() -> Lanes:
        factor = math.pi / sin(_angle(x))
        return factor * factor - value

    return (x < 0.0).rarely(reflected, value)


#: Every instruction but the multiply-add, by name. The number of parameters is its arity.
FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    **{f.__name__: f for f in (exp, expm1, log, log1p, softplus, tanh, sin, cos)},
    **{f.__name__: f for f in (lgamma, digamma, trigamma)},
    "sigmoid": lambda x: 1.0 / (1.0 + exp(-x)),
    "reciprocal": lambda x: 1.0 / x,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "abs": lambda x: abs(x),
    "sign": lambda x: (x > 0.0).choose(1.0, (x < 0.0).choose(-1.0, 0.0)),
    "floor": lambda x: x.intrinsic("floor"),
    "atan": lambda x: x.each("atan"),
    "erf": lambda x: x.each("erf"),
    "erfc": lambda x: x.each("erfc"),
    "less": lambda x, y: (x < y).choose(1.0, 0.0),
    "at_most": lambda x, y: (x <= y).choose(1.0, 0.0),
    "equal": lambda x, y: x.equals(y).choose(1.0, 0.0),
    "ceiling": lambda x, y: (x < y).choose(y, x),  # a maximum that is given no derivative
    "select": lambda mask, x, y: mask.equals(0.0).choose(y, x),
}
