"""Trigonometric functions without branches or calls, so that loops over them vectorise.

sin, cos and the inverse functions are within 3 ulps, and tan within 4.
"""

import math

from numba import uint64

from driftline.compiler.runtime.elementary import ROUNDER
from driftline.compiler.runtime.intrinsics import (
    copysign,
    fabs,
    fma,
    from_bits,
    polynomial,
    rint,
    select,
    sqrt,
    to_bits,
)
from driftline.compiler.runtime.jit import inlined
from driftline.compiler.runtime.series import ATAN, COS, HALF_PI, SIN

# Past this, sin, cos and tan give NaN: neighbouring floats are a quarter of a radian apart.
LARGEST_ANGLE = 2.0**50

_TAN_EIGHTH_PI = math.sqrt(2) - 1


@inlined
def sin_cos_near_zero(r: float) -> tuple[float, float]:
    """The sine and cosine of an angle within π/4 of zero."""
    z = r * r
    return r + r * z * polynomial(SIN, z), 1.0 + z * polynomial(COS, z)


@inlined
def _quarter_turns(x: float) -> tuple[int, float, float]:
    """Write x as k π/2 + r (Cody and Waite, 1980). Gives k's low bits, sin(r) and cos(r)."""
    rounded = fma(x, 2 / math.pi, ROUNDER)
    k = rounded - ROUNDER
    r = fma(-k, HALF_PI[2], fma(-k, HALF_PI[1], fma(-k, HALF_PI[0], x)))
    sine, cosine = sin_cos_near_zero(select(fabs(x) <= LARGEST_ANGLE, r, math.nan))
    return to_bits(rounded), select(x == 0.0, x, sine), cosine


@inlined
def _turned_sine(turns: int, sine: float, cosine: float) -> float:
    value = select(turns & uint64(1), cosine, sine)
    return from_bits(to_bits(value) ^ ((turns & uint64(2)) << uint64(62)))


@inlined
def sin(x: float) -> float:
    turns, sine, cosine = _quarter_turns(x)
    return _turned_sine(turns, sine, cosine)


@inlined
def cos(x: float) -> float:
    turns, sine, cosine = _quarter_turns(x)
    return _turned_sine(turns + uint64(1), sine, cosine)


@inlined
def tan(x: float) -> float:
    turns, sine, cosine = _quarter_turns(x)
    odd = turns & uint64(1)
    return select(odd, -cosine, sine) / select(odd, sine, cosine)


@inlined
def atan2(y: float, x: float) -> float:
    across, up = fabs(x), fabs(y)
    steep = up > across
    short, long = select(steep, across, up), select(steep, up, across)
    # Scaling keeps the sum below from overflowing, and the product from underflowing.
    scale = select(long > 2.0**1000, 0.25, select(long < 2.0**-1000, 2.0**100, 1.0))
    short, long = short * scale, long * scale
    # An angle past π/8 is measured from the diagonal.
    diagonal = (short > _TAN_EIGHTH_PI * long) | (short == math.inf)
    t = select(diagonal, short - long, short) / select(diagonal, short + long, long)
    t = select(short == long, 0.0, t)  # two zeros or two infinities
    rest = t + t * (t * t) * polynomial(ATAN, t * t)

    quarters = select(diagonal, 0.5, 0.0)
    quarters, rest = select(steep, 1.0 - quarters, quarters), select(steep, -rest, rest)
    behind = copysign(1.0, x) < 0.0
    quarters, rest = select(behind, 2.0 - quarters, quarters), select(behind, -rest, rest)
    return copysign(quarters * HALF_PI[0] + (rest + quarters * HALF_PI[1]), y)


@inlined
def atan(x: float) -> float:
    return atan2(x, 1.0)


@inlined
def asin(x: float) -> float:
    return atan2(x, sqrt(fma(-x, x, 1.0)))


@inlined
def acos(x: float) -> float:
    return atan2(sqrt(fma(-x, x, 1.0)), x)


@inlined
def wrapped(gap: float, period: float) -> float:
    """A difference taken the short way round a circle, or as it is if the period is 0."""
    return select(period > 0, gap - period * rint(gap / period), gap)
