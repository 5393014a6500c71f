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
    floor,
    polynomial,
    scratch_row,
    select,
    sqrt,
)
from driftline.compiler.runtime.jit import inlined, routine
from driftline.compiler.runtime.noise import fill_normal_from, fill_uniform_from
from driftline.compiler.runtime.philox import BINOMIAL, GAMMA, POISSON, VON_MISES
from driftline.compiler.runtime.series import LOG, STIRLING, STIRLING_ERRORS
from driftline.compiler.runtime.trigonometry import atan, tan

_ROOT_2PI = math.sqrt(2 * math.pi)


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
def _stirling_series(x: float) -> float:
    inverse = 1.0 / x
    return inverse * polynomial(STIRLING, inverse * inverse)


@inlined
def _poisson_exponent(x: float, mean: float, gap: float) -> float:
    """The s for which the Poisson probability of x - 1 is exp(-s) √(x / 2π) / mean."""
    error = _stirling_series(x)
    for k in range(len(STIRLING_ERRORS)):
        error = select(x == k + 1, STIRLING_ERRORS[k], error)
    return _deviance(x, mean, gap) + error


@inlined
def propose_poisson(mu: float, _unused: float, u: float, v: float) -> float:
    """Transformed rejection, PTRS (Hörmann, 1993a), for mu >= 30."""
    b = 0.931 + 2.53 * sqrt(mu)
    a = -0.059 + 0.02483 * b
    steepness = 1.0 / (0.5 - fabs(u - 0.5))
    # Working from the mean's whole part keeps the fractions when the mean is huge.
    whole = floor(mu)
    step = floor((2.0 * a * steepness + b) * (u - 0.5) + (mu - whole + 0.43))
    k = whole + step
    # The published hat dips up to 0.5% under the distribution at some means, so ours is raised.
    hat = 1.01 * (1.1239 + 1.1328 / (b - 3.4)) / (a * steepness * steepness + b)
    mass = exp(-_poisson_exponent(k + 1.0, mu, step + 1.0 - (mu - whole))) * sqrt(k + 1.0)
    return select((k >= 0.0) & (v * hat * mu * _ROOT_2PI <= mass), k, math.nan)


@inlined
def propose_binomial(trials: float, p: float, u: float, v: float) -> float:
    """Transformed rejection, BTRS (Hörmann, 1993b), for p <= 1/2 and a mean of at least 30."""
    mean = trials * p
    rest = trials - mean
    sd = sqrt(mean * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    steepness = 1.0 / (0.5 - fabs(u - 0.5))
    whole = floor(mean)
    fraction = mean - whole
    step = floor((2.0 * a * steepness + b) * (u - 0.5) + (fraction + 0.5))
    mode_step = floor(fraction + p)
    k, mode = whole + step, whole + mode_step

    # A binomial probability is proportional to Poisson ones for the successes and the failures.
    hits, misses, gap = k + 1.0, trials - k + 1.0, step - fraction
    at_k = _poisson_exponent(hits, mean, 1.0 + gap) + _poisson_exponent(misses, rest, 1.0 - gap)
    mode_hits, mode_misses, gap = mode + 1.0, trials - mode + 1.0, mode_step - fraction
    at_mode = _deviance_nearby(mode_hits, mean, 1.0 + gap) + _stirling_series(mode_hits)
    at_mode += _deviance_nearby(mode_misses, rest, 1.0 - gap) + _stirling_series(mode_misses)
    ratio = exp(at_mode - at_k) * sqrt(hits / mode_hits * (misses / mode_misses))

    under = v * (2.83 + 5.1 / b) * sd <= ratio * (a * steepness * steepness + b)
    return select((k >= 0.0) & (k <= trials) & under, k, math.nan)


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


settle_poisson = _sampler(propose_poisson, fill_uniform_from, POISSON)
settle_binomial = _sampler(propose_binomial, fill_uniform_from, BINOMIAL)
settle_gamma = _sampler(propose_gamma, fill_normal_from, GAMMA)
settle_von_mises = _sampler(propose_von_mises, fill_uniform_from, VON_MISES)
