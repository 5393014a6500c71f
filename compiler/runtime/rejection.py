"""Rejection sampling a tile at a time.

Every particle makes an attempt in one vector loop. Those that fail are packed together and try
again with fresh noise, so no attempt branches. A proposal maps a parameter and two draws to a
value, or to NaN if it is rejected.
"""

import math
from collections.abc import Callable

from numba import float64, int64

from driftline.compiler.runtime.elementary import exp, hypot, log_unchecked
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    fabs,
    polynomial,
    scratch_row,
    select,
    sqrt,
)
from driftline.compiler.runtime.jit import inlined, routine
from driftline.compiler.runtime.noise import fill_normal_from, fill_uniform_from, padded
from driftline.compiler.runtime.philox import GAMMA, VON_MISES
from driftline.compiler.runtime.series import LOG_REST
from driftline.compiler.runtime.trigonometry import atan, tan


@inlined
def propose_gamma(shape: float, z: float, v: float) -> float:
    """Marsaglia and Tsang (2000), for shape >= 1, from a normal z and a uniform v."""
    d = shape - 1 / 3
    y = z / (3.0 * sqrt(d))
    # Their log chance of acceptance is 3d times what a cubic leaves of log(1 + y).
    far = log_unchecked(1.0 + y) - y * polynomial((1.0, -1 / 2, 1 / 3), y)
    rest = select(fabs(y) < 1 / 16, -(y * y) * (y * y) * polynomial(LOG_REST, y), far)
    cube = (1.0 + y) * (1.0 + y) * (1.0 + y)
    return select((y > -1.0) & (log_unchecked(v) < d * (3.0 * rest)), d * cube, math.nan)


@inlined
def propose_von_mises(kappa: float, u: float, v: float) -> float:
    """Best and Fisher (1979), in half angles so that no kappa loses digits."""
    least = 0.5 + 0.25 / (hypot(0.5, kappa) + kappa)
    half_tan = sqrt(0.5 * least) / sqrt(0.5 * least + kappa) * tan(math.pi * (u - 0.5))
    c = least + kappa * half_tan * (2.0 * half_tan) / (1.0 + half_tan * half_tan)
    return select(v <= c * exp(1.0 - c), 2.0 * atan(half_tan), math.nan)


def _sampler(
    propose: Callable[[float, float, float], float],
    fill_first_draw: Callable[[int, Pointer, int, int, int, int], None],
    stream: int,
) -> Callable[..., None]:
    @routine
    def attempt(
        out: Pointer, a: Pointer, n: int, key: int, first: int, slot: int, turn: int
    ) -> None:
        assume_distinct()
        v = scratch_row(float64)
        fill_first_draw(stream + 2 * turn, out, n, key, first, slot)
        fill_uniform_from(stream + 2 * turn + 1, v, n, key, first, slot)
        for j in range(n, n + 7):
            a[j] = a[0]
        for j in range(padded(n)):
            out[j] = propose(a[j], out[j], v[j])

    @routine
    def settle(out: Pointer, a: Pointer, n: int, key: int, first: int, slot: int) -> None:
        """Draw out[i] with the parameter a[i], which must be valid. Both are scratch rows."""
        assume_distinct()
        places, packed, drawn = scratch_row(int64), scratch_row(float64), scratch_row(float64)
        attempt(out, a, n, key, first, slot, 0)
        waiting = turn = 0
        for i in range(n):
            places[waiting] = i
            waiting += out[i] != out[i]
        while waiting > 0:
            turn += 1
            for j in range(waiting):
                packed[j] = a[places[j]]
            attempt(drawn, packed, waiting, key, first, slot, turn)
            rejected = 0
            for j in range(waiting):
                out[places[j]], places[rejected] = drawn[j], places[j]
                rejected += drawn[j] != drawn[j]
            waiting = rejected

    return settle


settle_gamma = _sampler(propose_gamma, fill_normal_from, GAMMA)
settle_von_mises = _sampler(propose_von_mises, fill_uniform_from, VON_MISES)
