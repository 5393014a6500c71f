"""Exact samplers for a tile of particles, each with its own parameters.

Each fills out[0:n] for the particles from `first`, and `out` may be one of the parameter rows.
A parameter that is NaN, infinite or out of range gives NaN.
"""

import math
import sys

from numba import float64, int64, types, uint64

from driftline.compiler.runtime.counts import fill_counts
from driftline.compiler.runtime.elementary import exp, log_unchecked
from driftline.compiler.runtime.external import external
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    floor,
    scratch_row,
    select,
)
from driftline.compiler.runtime.jit import inlined
from driftline.compiler.runtime.noise import fill_uniform_from
from driftline.compiler.runtime.philox import GAMMA_BOOST
from driftline.compiler.runtime.rejection import settle_gamma, settle_von_mises

_LARGEST = sys.float_info.max  # LLVM makes a slower test of `< inf`
_ROW = types.CPointer(float64)
_ONE_PARAMETER = types.none(_ROW, _ROW, int64, uint64, int64, int64)


@inlined
def _is_size(x: float) -> bool:
    return (x >= 0.0) & (x <= _LARGEST)


@external(_ONE_PARAMETER)
def fill_poisson(out: Pointer, mu: Pointer, n: int, key: int, first: int, slot: int) -> None:
    counts, mean, zeros = scratch_row(float64), scratch_row(float64), scratch_row(float64)
    for i in range(n):
        mean[i], zeros[i] = select(_is_size(mu[i]), mu[i], 0.0), 0.0
    fill_counts(counts, mean, zeros, n, key, first, slot)
    for i in range(n):
        out[i] = select(_is_size(mu[i]), counts[i], math.nan)


@external(types.none(_ROW, *_ONE_PARAMETER.args))
def fill_binomial(
    out: Pointer, trials: Pointer, p: Pointer, n: int, key: int, first: int, slot: int
) -> None:
    """`trials` must be whole. The rarer of success and failure is what is drawn."""
    counts, mean, rare = scratch_row(float64), scratch_row(float64), scratch_row(float64)
    most = scratch_row(float64)
    for i in range(n):
        chance = select(p[i] > 0.5, 1.0 - p[i], p[i])
        valid = _is_size(trials[i]) & (floor(trials[i]) == trials[i]) & (chance >= 0.0)
        mean[i], rare[i] = select(valid, trials[i] * chance, 0.0), select(valid, chance, 0.0)
        most[i] = select(valid, trials[i], math.nan)
    fill_counts(counts, mean, rare, n, key, first, slot)
    for i in range(n):
        count = select(counts[i] < most[i], counts[i], most[i])  # rounding in the search
        out[i] = select(p[i] > 0.5, most[i] - count, count)


@external(_ONE_PARAMETER)
def fill_gamma(out: Pointer, shape: Pointer, n: int, key: int, first: int, slot: int) -> None:
    """Unit rate. The shape must be positive; under a tiny one, most draws round to 0."""
    draws, raised, spare = scratch_row(float64), scratch_row(float64), scratch_row(float64)
    below_one = 0
    for i in range(n):
        usable = select(_is_size(shape[i]), shape[i], 1.0)
        raised[i] = select(usable < 1.0, usable + 1.0, usable)
        below_one += usable < 1.0
    settle_gamma(draws, raised, n, key, first, slot)
    if below_one > 0:
        # Gamma(a) is Gamma(a + 1) times U^(1/a) (Stuart, 1962).
        fill_uniform_from(GAMMA_BOOST, spare, n, key, first, slot)
        for i in range(n):
            spare[i] = select(shape[i] < 1.0, log_unchecked(spare[i]) / shape[i], 0.0)
        for i in range(n):
            draws[i] *= exp(spare[i])
    for i in range(n):
        out[i] = select(_is_size(shape[i]) & (shape[i] > 0.0), draws[i], math.nan)


@external(_ONE_PARAMETER)
def fill_von_mises(out: Pointer, kappa: Pointer, n: int, key: int, first: int, slot: int) -> None:
    """Angles in [-π, π], centred on 0."""
    draws, usable = scratch_row(float64), scratch_row(float64)
    for i in range(n):
        usable[i] = select(_is_size(kappa[i]), kappa[i], 0.0)
    settle_von_mises(draws, usable, n, key, first, slot)
    for i in range(n):
        out[i] = select(_is_size(kappa[i]), draws[i], math.nan)
