"""Tiles of standard normal and uniform draws.

Each routine fills out[0:n] for the particles from `first`, a multiple of TILE. It may write past
n, but never past TILE. `slot` tells a kernel's draws from each other.
"""

import math

from driftline.compiler.runtime.elementary import log_unchecked
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    copysign,
    fabs,
    offset,
    sqrt,
)
from driftline.compiler.runtime.jit import inlined, routine
from driftline.compiler.runtime.philox import (
    LANES,
    NORMAL,
    UNIFORM,
    store_uniforms,
    stream_position,
)
from driftline.compiler.runtime.trigonometry import sin_cos_near_zero


@inlined
def padded(n: int) -> int:
    """n, up to a whole vector, which is quicker than its few elements one by one."""
    return ((n + 7) >> 3) << 3


@routine
def fill_uniform_from(stream: int, out: Pointer, n: int, key: int, first: int, slot: int) -> None:
    assume_distinct()
    for start in range(0, n, 2 * LANES):
        store_uniforms(offset(out, start), key, first + start, stream_position(slot, stream))


@routine
def fill_normal_from(stream: int, out: Pointer, n: int, key: int, first: int, slot: int) -> None:
    """Box and Muller (1958). Short loops in turn run faster than one long chain of operations."""
    assume_distinct()
    fill_uniform_from(stream, out, n, key, first, slot)
    for start in range(0, n, 2 * LANES):
        radii = offset(out, start)
        for i in range(LANES):
            radii[i] = -2.0 * log_unchecked(radii[i])
    for start in range(0, n, 2 * LANES):
        radii, angles = offset(out, start), offset(out, start + LANES)
        for i in range(LANES):
            # Doubling a small angle covers half the circle, and the sign chooses which half.
            signed = angles[i] - 0.5
            sine, cosine = sin_cos_near_zero((fabs(signed) - 0.25) * math.pi)
            radius = copysign(sqrt(radii[i]), signed)
            radii[i] = radius * (cosine - sine) * (cosine + sine)
            angles[i] = radius * 2.0 * sine * cosine


@inlined
def fill_normal(out: Pointer, n: int, key: int, first: int, slot: int) -> None:
    fill_normal_from(NORMAL, out, n, key, first, slot)


@inlined
def fill_uniform(out: Pointer, n: int, key: int, first: int, slot: int) -> None:
    """The draws are strictly between 0 and 1."""
    fill_uniform_from(UNIFORM, out, n, key, first, slot)
