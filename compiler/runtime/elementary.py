"""Elementary functions without branches or calls, so that loops over them vectorise.

NaN, infinities, signed zeros and subnormals behave as in C. Errors are in ulps, units in the last
place of the result.
"""

import math

from numba import float64, uint64

from driftline.compiler.runtime.intrinsics import (
    ceil,
    copysign,
    fabs,
    floor,
    fma,
    from_bits,
    polynomial,
    rint,
    select,
    sqrt,
    to_bits,
)
from driftline.compiler.runtime.jit import inlined
from driftline.compiler.runtime.series import (
    EXP,
    EXP_FINE,
    LGAMMA,
    LN2,
    LOG,
    LOG10_E,
    LOG_FINE,
    MILLS,
    MILLS_PIVOT,
    STIRLING,
    TWO_THIRDS,
)

__all__ = [
    "ceil",
    "exp",
    "expm1",
    "fabs",
    "floor",
    "hypot",
    "lgamma",
    "log",
    "log1p",
    "log10",
    "log_ndtr",
    "maximum",
    "minimum",
    "modulo",
    "power",
    "rint",
    "sigmoid",
    "sign",
    "softplus",
    "sqrt",
    "tanh",
]

# Adding this rounds a float to a whole number, and leaves that number in the sum's low bits.
ROUNDER = 1.5 * 2.0**52
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

_LN2_HIGH, _LN2_LOW = LN2
_LOG2_E = 1 / _LN2_HIGH
_SMALLEST_NORMAL = 2.0**-1022
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_FRACTION_BITS = 2**52 - 1
_TWO_TO_52_BITS = 0x4330000000000000


@inlined
def minimum(a: float, b: float) -> float:
    """The smaller, or NaN if either is."""
    return select((a < b) | (a != a), a, b)


@inlined
def maximum(a: float, b: float) -> float:
    """The larger, or NaN if either is."""
    return select((a > b) | (a != a), a, b)


@inlined
def sign(x: float) -> float:
    return select(x > 0.0, 1.0, select(x < 0.0, -1.0, x + 0.0))


@inlined
def _reduce_unchecked(x: float) -> tuple[float, float]:
    """Write x as k ln(2) + r. Gives k + ROUNDER and r."""
    rounded = x * _LOG2_E + ROUNDER
    k = rounded - ROUNDER
    return rounded, fma(k, -_LN2_HIGH, x) - k * _LN2_LOW


@inlined
def _reduce(x: float, lowest: float) -> tuple[float, float]:
    """The same, for x held to [lowest, 710]."""
    x = select(x < lowest, lowest, x)
    return _reduce_unchecked(select(x > 710.0, 710.0, x))


@inlined
def _scale(value: float, rounded: float) -> float:
    """value * 2^k, given k + ROUNDER. Two steps reach the subnormals and infinity."""
    k = to_bits(rounded)
    half = k >> uint64(1)
    value *= from_bits((half + uint64(1023)) << uint64(52))
    return value * from_bits((k - half + uint64(1023)) << uint64(52))


@inlined
def exp(x: float) -> float:
    """Within 1 ulp."""
    rounded, r = _reduce(x, -746.0)
    return _scale(1.0 + r * (1.0 + r * polynomial(EXP, r)), rounded)


@inlined
def exp_of_nonpositive(x: float) -> float:
    """`exp` in fewer steps, for weights. It gives 0 below -708, where subnormals begin."""
    rounded, r = _reduce_unchecked(x)
    value = 1.0 + r * (1.0 + r * polynomial(EXP, r))
    return select(x >= -708.0, from_bits(to_bits(value) + (to_bits(rounded) << uint64(52))), 0.0)


@inlined
def expm1(x: float) -> float:
    """Within 2 ulps."""
    rounded, r = _reduce(x, -40.0)
    # Half of 2^k, since 2^1024 itself overflows.
    half = from_bits((to_bits(rounded) + uint64(1022)) << uint64(52))
    value = 2.0 * (half * (r + r * r * polynomial(EXP_FINE, r)) + (half - 0.5))
    return select(fabs(x) < 2.0**-54, x, value)


@inlined
def _split_normal(x: float) -> tuple[float, float]:
    """The k and f for which a positive normal x is 2^k (1 + f), with √½ <= 1 + f < √2."""
    bits = to_bits(x) + uint64(_ONE_BITS - _ROOT_HALF_BITS)
    k = from_bits((bits >> uint64(52)) | uint64(_TWO_TO_52_BITS)) - (2.0**52 + 1023.0)
    return k, from_bits((bits & uint64(_FRACTION_BITS)) + uint64(_ROOT_HALF_BITS)) - 1.0


@inlined
def _split(x: float) -> tuple[float, float]:
    """The same, for subnormals too."""
    tiny = x < _SMALLEST_NORMAL
    k, f = _split_normal(select(tiny, x * 2.0**54, x))
    return select(tiny, k - 54.0, k), f


@inlined
def _log_of_parts(k: float, f: float) -> float:
    s = f / (2.0 + f)
    z = s * s
    return k * _LN2_HIGH + (f - (s * (f - z * polynomial(LOG, z)) - k * _LN2_LOW))


@inlined
def _with_log_limits(x: float, value: float) -> float:
    """`value` where x is positive and finite, and elsewhere what every logarithm gives."""
    value = select(x < math.inf, value, x)
    return select(x > 0.0, value, select(x == 0.0, -math.inf, math.nan))


@inlined
def log(x: float) -> float:
    """Within 1 ulp."""
    k, f = _split(x)
    return _with_log_limits(x, _log_of_parts(k, f))


@inlined
def log_unchecked(x: float) -> float:
    """A quicker `log`, for an x known to be positive, finite and not subnormal."""
    k, f = _split_normal(x)
    return _log_of_parts(k, f)


@inlined
def log1p(x: float) -> float:
    """Within 2 ulps."""
    u = 1.0 + x
    lost = x - (u - 1.0)
    return select(u == 1.0, x, _with_log_limits(u, log_unchecked(u) + lost / u))


@inlined
def _add_exactly(large: float, small: float) -> tuple[float, float]:
    """A sum and its rounding error (Dekker, 1971)."""
    total = large + small
    return total, small - (total - large)


@inlined
def _multiply_exactly(a: float, b: float) -> tuple[float, float]:
    """A product and its rounding error."""
    product = fma(a, b, 0.0)  # a plain product could be fused into a later sum
    return product, fma(a, b, -product)


@inlined
def _log_in_two_parts(x: float) -> tuple[float, float]:
    """The logarithm of a positive, finite x to about 63 bits, as a float and a correction."""
    k, f = _split(x)
    s = f / (2.0 + f)
    s_low = fma(-s, f, f - 2.0 * s) * (0.5 - 0.5 * s)
    z, z_low = _multiply_exactly(s, s)
    cube, cube_low = _multiply_exactly(s, z)
    third, third_low = _multiply_exactly(cube, TWO_THIRDS[0])
    third_low += cube * TWO_THIRDS[1] + (cube_low + s * z_low) * TWO_THIRDS[0]
    whole, whole_low = _multiply_exactly(k, _LN2_HIGH)
    high, first_error = _add_exactly(whole, 2.0 * s)
    high, second_error = _add_exactly(high, third)
    low = whole_low + k * _LN2_LOW + first_error + second_error + third_low
    low += 2.0 * s_low * (1.0 + z + z * z)
    return _add_exactly(high, low + cube * z * polynomial(LOG_FINE, z))


@inlined
def log10(x: float) -> float:
    """Within 1 ulp, and exact at powers of ten."""
    high, low = _log_in_two_parts(x)
    return _with_log_limits(x, fma(high, LOG10_E[0], high * LOG10_E[1] + low * LOG10_E[0]))


@inlined
def power(x: float, y: float) -> float:
    """C's `pow`: within 1 ulp, and exact where the result is a whole number below 2^53."""
    x, y = float64(x), float64(y)
    size = fabs(x)
    high, low = _log_in_two_parts(size)
    exponent, error = _multiply_exactly(y, _with_log_limits(size, high))
    error = select(fabs(exponent) < 746.0, error + y * low, 0.0)
    exponent = select(exponent < -746.0, -746.0, select(exponent > 710.0, 710.0, exponent))
    rounded = exponent * _LOG2_E + ROUNDER
    k = rounded - ROUNDER
    r, r_low = fma(k, -_LN2_HIGH, exponent), error - k * _LN2_LOW
    head, head_low = _add_exactly(1.0, r)
    curve = r * r * polynomial(EXP_FINE, r)
    value = _scale(head + (curve + (head_low + r_low * (head + curve))), rounded)

    whole = floor(y) == y
    value = select(size == 1.0, select(y == y, 1.0, y), value)
    value = select(whole & (floor(0.5 * y) != 0.5 * y), copysign(value, x), value)
    value = select((x < 0.0) & (x > -math.inf) & (not whole), math.nan, value)
    return select((x == 1.0) | (y == 0.0), 1.0, value)


@inlined
def tanh(x: float) -> float:
    """Within 3 ulps."""
    size = fabs(x)
    # This is `expm1`, without its care for arguments that cannot arise here.
    rounded, r = _reduce_unchecked(2.0 * select(size > 20.0, 20.0, size))
    power = from_bits((to_bits(rounded) + uint64(1023)) << uint64(52))
    grown = power * (r + r * r * polynomial(EXP_FINE, r)) + (power - 1.0)
    return copysign(grown / (grown + 2.0), x)


@inlined
def sigmoid(x: float) -> float:
    """1 / (1 + exp(-x)), within 3 ulps."""
    small = exp(-fabs(x))
    return select(x > 0.0, 1.0, small) / (1.0 + small)


@inlined
def softplus(x: float) -> float:
    """log(1 + exp(x)), within 3 ulps."""
    return select(x > 0.0, x, 0.0) + log1p(exp(-fabs(x)))


@inlined
def lgamma(x: float) -> float:
    """log Γ(x) for x >= 0, within 8 ulps; NaN below 0."""
    nearest = rint(x)
    t = x - nearest
    # Γ(x) is Γ(2 + t) divided by `factor` below 1.5, and multiplied by it above.
    factor = select(nearest == 0.0, x + x * x, select(nearest == 1.0, x, 1.0))
    for j in range(2, 8):
        factor *= select(nearest > j, t + j, 1.0)
    small = x < 8.5
    logarithm = log(select(small, factor, x))
    near_two = t * polynomial(LGAMMA, t) + select(nearest < 2.0, -logarithm, logarithm)
    inverse = 1.0 / x
    correction = inverse * polynomial(STIRLING, inverse * inverse)
    stirling = (x - 0.5) * (logarithm - 1.0) + (HALF_LOG_2PI - 0.5 + correction)
    return select(x < 0.0, math.nan, select(small, near_two, stirling))


@inlined
def log_ndtr(x: float) -> float:
    """The logarithm of the normal CDF, to about 14 digits however far out x is."""
    inverse = 1.0 / (fabs(x) + MILLS_PIVOT)
    scaled = inverse * polynomial(MILLS, 1.0 - 2.0 * MILLS_PIVOT * inverse)
    exponent = -0.5 * x * x
    tail = scaled * exp(exponent)
    rest = 1.0 - tail
    return log(select(x < 0.0, scaled, rest)) + select(x < 0.0, exponent, (1.0 - rest) - tail)


@inlined
def hypot(x: float, y: float) -> float:
    """√(x² + y²) within 1 ulp, with no overflow or underflow on the way."""
    a, b = fabs(x), fabs(y)
    huge, tiny = a + b > 2.0**500, a + b < 2.0**-500
    scale = select(huge, 2.0**-600, select(tiny, 2.0**600, 1.0))
    restore = select(huge, 2.0**600, select(tiny, 2.0**-600, 1.0))
    u, v = a * scale, b * scale
    return select((a == math.inf) | (b == math.inf), math.inf, sqrt(u * u + v * v) * restore)


@inlined
def modulo(x: float, y: float) -> float:
    """Python's x % y, exactly, up to |x / y| = 1e31. Past that it is either exact or NaN."""
    a, b = fabs(x), fabs(y)
    rest = fma(-floor(a / b), b, a)
    rest = fma(-rint(rest / b), b, rest)  # a quotient holds only 53 bits
    rest = select(fabs(rest) < b, select(rest < 0.0, rest + b, rest), math.nan)
    rest = select(a < b, a, rest)
    return copysign(select(((x < 0.0) != (y < 0.0)) & (rest != 0.0), b - rest, rest), y)
