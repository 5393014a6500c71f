"""Rejection sampling a tile at a time.

Every particle makes an attempt in one vector loop. Those that fail are packed together and try
again with fresh noise, so no attempt branches. A proposal maps two parameters and two draws to a
value, or to NaN if it is rejected.
"""

import math
from collections.abc import Callable

from numba import float64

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
from driftline.compiler.runtime.noise import fill_normal_from, fill_uniform_from
from driftline.compiler.runtime.philox import GAMMA, VON_MISES
from driftline.compiler.runtime.series import LOG
from driftline.compiler.runtime.trigonometry import atan, tan


@inlined
def _deviance_nearby(x: float, mean: float, gap: float) -> float:
    """`_deviance` as a series, for x within a factor √2 of the mean."""
    s = 0.5 * gap / (mean + 0.5 * gap)
    return gap * s + x * s * (s * s) * polynomial(LOG, s * s)


@inlined
def _deviance(x: float, mean: float, gap: float) -> float:
    """x log(x / mean) - gap, where gap is x - mean, free of cancellation (Loader, 2000)."""
    far = x * log_unchecked(x / mean) - gap
    return select(fabs(gap) < 0.25 * mean, _deviance_nearby(x, mean, gap), far)


@inlined
def propose_gamma(shape: float, _unused: float, z: float, v: float) -> float:
    """Marsaglia and Tsang (2000), for shape >= 1, from a normal z and a uniform v."""
    d = shape - 1 / 3
    y = z / (3.0 * sqrt(d))
    cube = (1.0 + y) * (1.0 + y) * (1.0 + y)
    shortfall = d * _deviance(1.0, cube, -y * (3.0 + y * (3.0 + y)))
    return select((y > -1.0) & (log_unchecked(v) < 0.5 * z * z - shortfall), d * cube, math.nan)


@inlined
def propose_von_mises(kappa: float, _unused: float, u: float, v: float) -> float:
    """Best and Fisher (1979), in half angles so that no kappa loses digits."""
    least = 0.5 + 0.25 / (hypot(0.5, kappa) + kappa)
    half_tan = sqrt(0.5 * least) / sqrt(0.5 * least + kappa) * tan(math.pi * (u - 0.5))
    c = least + kappa * half_tan * (2.0 * half_tan) / (1.0 + half_tan * half_tan)
    return select(v <= c * exp(1.0 - c), 2.0 * atan(half_tan), math.nan)


def _sampler(
    propose: Callable[[float, float, float, float], float],
    fill_first_draw: Callable[[int, Pointer, int, int, int, int], None],
    stream: int,
) -> Callable[..., None]:
    @routine
    def settle(
        out: Pointer,
        places: Pointer,
        a: Pointer,
        b: Pointer,
        waiting: int,
        key: int,
        first: int,
        slot: int,
    ) -> None:
        """Draw out[places[j]] with parameters a[j] and b[j], using up those three scratch rows."""
        assume_distinct()
        u, v = scratch_row(float64), scratch_row(float64)
        fresh = stream
        while waiting > 0:
            fill_first_draw(fresh, u, waiting, key, first, slot)
            fill_uniform_from(fresh + 1, v, waiting, key, first, slot)
            fresh += 2
            # A whole last vector is quicker than its few elements one by one.
            for j in range(waiting, waiting + 7):
                a[j], b[j] = a[0], b[0]
            for j in range(((waiting + 7) >> 3) << 3):
                u[j] = propose(a[j], b[j], u[j], v[j])
            rejected = 0
            for j in range(waiting):
                out[places[j]] = u[j]
                places[rejected], a[rejected], b[rejected] = places[j], a[j], b[j]
                rejected += u[j] != u[j]
            waiting = rejected

    return settle


settle_gamma = _sampler(propose_gamma, fill_normal_from, GAMMA)
settle_von_mises = _sampler(propose_von_mises, fill_uniform_from, VON_MISES)
