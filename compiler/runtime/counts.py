"""Binomial and Poisson counts by inversion, from one random number each.

A count is given by its mean and its chance of success p, at most 1/2. A Poisson count has p = 0.
P(k + 1) / P(k) is then (top - k odds) / (k + 1), where top = mean / (1 - p) and odds = p / (1 - p).
"""

from numba import float64, uint64

from driftline.compiler.runtime.elementary import exp, exp_of_nonpositive, log_ndtr
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    fabs,
    floor,
    polynomial,
    scratch_row,
    select,
    sqrt,
    to_bits,
)
from driftline.compiler.runtime.jit import inlined, routine
from driftline.compiler.runtime.noise import fill_normal_from, fill_uniform_from, padded
from driftline.compiler.runtime.philox import EXPANSION, SEARCH
from driftline.compiler.runtime.series import LOG_WIDE

# Counts with a smaller variance are searched for from 0, and the rest found by an expansion.
SEARCH_LIMIT = 6.0

# Below any chance of a zero count under that limit, and below the spacing of our uniform draws.
_NEGLIGIBLE = 1e-20
_STEPS_PER_PASS = 8
# From this variance, the expansion's error is less than its rounding.
_RESOLVED = 1e9
UNDECIDED = -1.0


@inlined
def _is_narrow(mean: float, p: float) -> bool:
    return mean * (1.0 - p) < SEARCH_LIMIT


@routine
def _search(
    counts: Pointer, mean: Pointer, p: Pointer, n: int, key: int, first: int, slot: int
) -> None:
    """Add the narrow counts, by searching up from 0 with all particles in step."""
    assume_distinct()
    left, mass = scratch_row(float64), scratch_row(float64)
    reach, odds = scratch_row(float64), scratch_row(float64)
    fill_uniform_from(SEARCH, left, n, key, first, slot)
    for i in range(padded(n)):
        own = select(_is_narrow(mean[i], p[i]), mean[i], 0.0)
        # -log(1 - p) is 2 atanh(s), where s = p / (2 - p). One division serves for the odds too.
        both = 1.0 / ((1.0 - p[i]) * (2.0 - p[i]))
        over_one, over_two = both * (2.0 - p[i]), both * (1.0 - p[i])
        square = (p[i] * over_two) * (p[i] * over_two)
        mass[i] = -own * over_two * (2.0 + square * polynomial(LOG_WIDE, square))
        reach[i], odds[i] = (own + p[i]) * over_one, p[i] * over_one
    for i in range(padded(n)):
        mass[i] = exp_of_nonpositive(mass[i])
    k, searching = 0.0, n
    while searching > 0:
        searching = 0
        for i in range(padded(n)):
            u, chance, count = left[i], mass[i], counts[i]
            for j in range(_STEPS_PER_PASS):
                u -= chance
                chance *= reach[i] * (1.0 / (k + j + 1.0)) - odds[i]
                count = select(u > 0.0, count + 1.0, count)
            # Rounding can leave a little of u over, so the search also ends with the mass.
            onward = (u > 0.0) & (chance > _NEGLIGIBLE)
            left[i], mass[i], counts[i] = (
                select(onward, u, -1.0),
                select(onward, chance, 0.0),
                count,
            )
            searching += onward
        k += _STEPS_PER_PASS


@inlined
def expansion(p: float, sd: float, z: float) -> tuple[float, float]:
    """How far above the mean is the quantile at the normal score z, and a bound on the error.

    The quantile is that of a smooth CDF which has the value P(count < k) at each whole k, so its
    whole part is the count. The series is Cornish and Fisher's, with Sheppard's corrections. As in
    Giles (2016), the bound was found by numerical comparison with the exact CDF.
    """
    skew, inverse, w = 1.0 - 2.0 * p, 1.0 / sd, z * z
    e, small = skew * skew, inverse * inverse
    first = (w - 1.0) * (1 / 6)
    second = polynomial((3 / 144, -7 / 144), e) + w * polynomial((-3 / 144, 1 / 144), e)
    third = (9.0 - e) * polynomial((-16 / 6480, 7 / 6480, 3 / 6480), w)
    fourth = polynomial((4887.0, 6282.0, -433.0), e) + w * (
        polynomial((-324.0, -2124.0, 256.0), e) + w * polynomial((-351.0, -486.0, 9.0), e)
    )
    odd = sd + inverse * (second + small * (1 / 622080) * fourth)
    even = 0.5 + skew * (first + small * third)
    return even + z * odd, (0.005 + w * (0.025 + 0.003 * w * w)) * small * small


@inlined
def count_by_expansion(mean: float, p: float, sd: float, z: float) -> float:
    """The count at the normal score z, or UNDECIDED if the expansion's error could change it."""
    above, error = expansion(p, sd, z)
    # Working from the mean's whole part keeps the fractions when the mean is huge.
    whole = floor(mean)
    above += mean - whole
    step = floor(above - error)
    return select((step < floor(above + error)) & (mean < _RESOLVED), UNDECIDED, whole + step)


@inlined
def _ratio(top: float, odds: float, k: float, step: float) -> float:
    """P(k + step) / P(k), for a step of 1 or -1."""
    lower = select(step > 0.0, k, k - 1.0)
    above, below = top - lower * odds, lower + 1.0
    return select(step > 0.0, above, below) / select(step > 0.0, below, above)


@inlined
def _tail(
    top: float, odds: float, k: float, step: float, least: float
) -> tuple[float, float, float]:
    """Add up the terms P(j) / P(k) beyond k that exceed `least`. Gives the last j and term too."""
    total, term = 0.0, 1.0
    following = _ratio(top, odds, k, step)
    while following > least:
        total, term, k = total + following, following, k + step
        following *= _ratio(top, odds, k, step)
    return total, k, term


@routine
def count_by_sums(mean: float, p: float, z: float) -> float:
    """The count at the normal score z, by adding up the nearer tail from its far end."""
    top, odds, middle = mean / (1.0 - p), p / (1.0 - p), floor(mean)
    outward, share = select(z > 0.0, 1.0, -1.0), exp(log_ndtr(-fabs(z)))
    near, k, term = _tail(top, odds, middle, outward, 1e-17 * share)
    left = share * (near + 1.0 + _tail(top, odds, middle, -outward, 1e-17)[0]) - term
    while left > 0.0:
        term *= _ratio(top, odds, k, -outward)
        left, k = left - term, k - outward
    return k


@routine
def _expand(
    counts: Pointer, mean: Pointer, p: Pointer, n: int, key: int, first: int, slot: int
) -> None:
    """Set the wide counts, and the narrow ones to 0."""
    assume_distinct()
    z, sd = scratch_row(float64), scratch_row(float64)
    fill_normal_from(EXPANSION, z, n, key, first, slot)
    for i in range(padded(n)):
        sd[i] = sqrt(mean[i] * (1.0 - p[i]))
    undecided = 0
    for i in range(padded(n)):
        count = count_by_expansion(mean[i], p[i], sd[i], z[i])
        counts[i] = select(_is_narrow(mean[i], p[i]), 0.0, count)
        undecided += counts[i] == UNDECIDED
    if undecided > 0:
        for i in range(n):
            if counts[i] == UNDECIDED:
                counts[i] = count_by_sums(mean[i], p[i], z[i])


@routine
def fill_counts(
    counts: Pointer, mean: Pointer, p: Pointer, n: int, key: int, first: int, slot: int
) -> None:
    """All three are scratch rows. Each mean must be finite and not negative."""
    assume_distinct()
    for i in range(n, n + 7):
        mean[i], p[i] = 0.0, 0.0
    # Positive floats have the order of their bits, and integer extremes vectorise.
    limit = to_bits(SEARCH_LIMIT)
    least, greatest = limit, uint64(0)
    for i in range(padded(n)):
        variance = to_bits(fabs(mean[i] * (1.0 - p[i])))
        least, greatest = min(least, variance - uint64(1)), max(greatest, variance)  # 0 wraps round
        counts[i] = 0.0
    if greatest >= limit:
        _expand(counts, mean, p, n, key, first, slot)
    if least < limit:
        _search(counts, mean, p, n, key, first, slot)
