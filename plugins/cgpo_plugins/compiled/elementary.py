"""The elementary functions without branches or calls, so that all lanes compute them at once.

Each reduces its argument to a short range, and sums a Taylor series there until the next term is
below 1e-16. They agree with NumPy to a few units in the last place.
"""

import math
from collections.abc import Callable

from cgpo_plugins.compiled.ir import Vector, polynomial

#: Adding this rounds to a whole number, and leaves that number in the sum's lowest bits.
_SHIFTER = 1.5 * 2.0**52
#: Constants as sums of doubles, each the rounding error of those before it.
_LN2 = 0.6931471805599453, 2.3190468138462996e-17
_PI = 3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


def _minus_multiple(x: Vector, count: Vector, constant: tuple[float, ...]) -> Vector:
    for part in constant:
        x = count.call("fmuladd", -part, x)
    return x


def _two_to(whole: Vector) -> Vector:
    biased = (whole + (_SHIFTER + _EXPONENT_BIAS)).cast("i64")
    return biased.binary("shl", _MANTISSA_BITS).cast("double")


def _exp_parts(x: Vector) -> tuple[Vector, Vector]:
    """n and q with exp(x) = 2**n * (1 + q)."""
    count = (x * (1 / _LN2[0])).call("rint")
    rest = _minus_multiple(x, count, _LN2)
    series = polynomial(rest, [1 / math.factorial(k) for k in range(2, 14)])
    return count, (rest * rest).call("fmuladd", series, rest)


def exp(x: Vector) -> Vector:
    count, excess = _exp_parts(x.at_least(-750).at_most(720))  # 0 and infinity from there on
    half = (count * 0.5).call("floor")  # in two factors, since 2**count alone may overflow
    return (excess + 1) * _two_to(half) * _two_to(count - half)


def tanh(x: Vector) -> Vector:
    count, excess = _exp_parts(abs(x).at_most(40) * -2)
    scale = _two_to(count)
    below_one = scale.call("fmuladd", excess, scale - 1)  # exp(-2|x|) - 1, exact near 0
    return (below_one / (below_one + 2)).call("copysign", x)


def log(x: Vector) -> Vector:
    tiny = x.test("olt", 2.0**-1000)
    bits = tiny.choose(x * 2.0**100, x).cast("i64")
    # With x = 2**n * m and m from sqrt(1/2) to sqrt(2), log m = 2 atanh((m - 1) / (m + 1)).
    root_half = x.body.lift(math.sqrt(0.5)).cast("i64")
    whole = bits.binary("sub", root_half).binary("ashr", _MANTISSA_BITS)
    mantissa = bits.binary("sub", whole.binary("shl", _MANTISSA_BITS)).cast("double")
    shifted = whole.binary("add", x.body.lift(_SHIFTER).cast("i64")).cast("double")
    count = shifted - tiny.choose(_SHIFTER + 100, _SHIFTER)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = ratio * polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(11)])
    value = _minus_multiple(series, -count, _LN2[::-1])
    special = x.test("oeq", 0).choose(-math.inf, x.test("olt", 0).choose(math.nan, x))
    return (x.test("ogt", 0) & x.test("olt", math.inf)).choose(value, special)


def _wave(x: Vector, phase: float) -> Vector:
    """sin(x + phase * pi)."""
    turns = x.call("fmuladd", 1 / math.pi, phase).call("rint")
    # Past 2**52 half turns nothing is left of the angle, and the limits keep the value in range.
    rest = _minus_multiple(x, turns - phase, _PI).at_least(-1.6).at_most(1.6)
    square = rest * rest
    series = polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)])
    value = (rest * square).call("fmuladd", series, rest).at_least(-1).at_most(1)
    sign = (turns + _SHIFTER).cast("i64").binary("shl", 63)
    return value.cast("i64").binary("xor", sign).cast("double")


def sin(x: Vector) -> Vector:
    return _wave(x, 0.0)


def cos(x: Vector) -> Vector:
    return x.test("oeq", 0).choose(1, _wave(x, 0.5))


def tan(x: Vector) -> Vector:
    return sin(x) / cos(x)


def atan(x: Vector) -> Vector:
    size = abs(x)
    far, middle = (size.test("ogt", math.tan(k * math.pi / 8)) for k in (3, 1))
    top = far.choose(-1, middle.choose(size - 1, size))
    rest = top / far.choose(size, middle.choose(size + 1, 1))
    series = polynomial(rest * rest, [(-1) ** k / (2 * k + 1) for k in range(20)])
    angle = far.choose(math.pi / 2, middle.choose(math.pi / 4, 0))
    return rest.call("fmuladd", series, angle).call("copysign", x)


def asin(x: Vector) -> Vector:
    return atan(x / ((1 - x) * (x + 1)).call("sqrt"))


def acos(x: Vector) -> Vector:
    return atan(((1 - x) / (x + 1)).call("sqrt")) * 2


def power(x: Vector, y: Vector) -> Vector:
    whole = y.call("floor").test("oeq", y)
    # A whole power of a whole number is exact in NumPy, and a comparison may depend on that.
    exact = whole & x.call("floor").test("oeq", x)
    size = exp(exact.choose(abs(y), y) * log(abs(x)))
    rounded = size.call("rint")
    size = exact.choose(y.test("olt", 0).choose(x.body.lift(1) / rounded, rounded), size)
    odd = whole & (y * 0.5).call("floor").test("one", y * 0.5)
    defined = whole | abs(x).test("oeq", math.inf)
    value = x.test("olt", 0).choose(defined.choose(odd.choose(-size, size), math.nan), size)
    return (y.test("oeq", 0) | x.test("oeq", 1)).choose(1, value)


FUNCTIONS: dict[str, Callable[..., Vector]] = {
    **{each.__name__: each for each in (exp, tanh, log, sin, cos, tan, atan, asin, acos)},
    "pow": power,
}
