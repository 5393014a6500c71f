"""Regress a state's samples on polynomials in their simulated data, and move them to the real data.

The polynomials are made orthonormal over the samples themselves. For normal data they are Hermite
polynomials, as in Orimoto, Ikuta and Hasegawa (2019); for any data, the fit is by least squares.
"""

from __future__ import annotations

import math

from driftline.compiler.runtime.elementary import exp, log
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer, select
from driftline.compiler.runtime.jit import reduction, routine
from driftline.inference.core.series import Floats, Integers

# A row of the basis ends with the term's value at the data, held to the simulated range, and with
# what its tangent adds from there to the data itself.
HELD, TANGENT = range(2)
REDUNDANT = 1e-20  # the share of a term's square that is left when earlier terms explain it
VARIANCE_FLOOR = 0.01  # keeps the log of a squared residual from following those near 0


@reduction
def mean_product(a: Pointer, b: Pointer, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total / n


@reduction
def moments(x: Pointer, n: int) -> tuple[float, float]:
    """The mean and the sd. They are exact if all values are equal."""
    first = second = 0.0
    for i in range(n):
        first += x[i] - x[0]
    mean = x[0] + first / n
    for i in range(n):
        second += (x[i] - mean) * (x[i] - mean)
    return mean, math.sqrt(second / n)


@routine
def extremes(x: Pointer, n: int) -> tuple[float, float]:
    least = most = x[0]
    for i in range(n):
        least, most = select(x[i] < least, x[i], least), select(x[i] > most, x[i], most)
    return least, most


@routine
def _add(factor: float, x: Pointer, y: Pointer, n: int) -> None:
    for i in range(n):
        y[i] += factor * x[i]


@routine
def _standardise(z: Pointer, n: int, data: float, term: Pointer) -> float:
    """Fill a linear term. Returns how far the data is outside the simulated range, in ranges."""
    mean, sd = moments(z, n)
    least, most = extremes(z, n)
    held, scale = min(max(data, least), most), 1 / sd if sd > 0 else 0.0
    for i in range(n):
        term[i] = (z[i] - mean) * scale
    term[n + HELD], term[n + TANGENT] = (held - mean) * scale, (data - held) * scale
    if abs(data - held) <= 1e-9 * abs(data):  # a rounded value, typed and computed
        return 0.0
    return abs(data - held) / (most - least if sd > 0 else 4 * abs(data - held))


@routine
def build_basis(
    terms: Integers, simulated: Pointer, data: Floats, basis: Floats, spare: Pointer
) -> tuple[int, int, float]:
    """Returns how many terms are usable, how many of those are at most linear, and the overshoot.

    That is how far the data lies outside the cloud of simulated data, in widths of the cloud.
    """
    stride, rows = basis.shape[1], pointer(basis)
    n, overshoot = stride - 2, 0.0
    for i in range(stride):
        rows[i] = i != n + TANGENT
    for k in range(1, len(terms)):
        term, parent, element = offset(rows, k * stride), terms[k, 0], terms[k, 1]
        if math.isnan(data[element]):
            for i in range(stride):
                term[i] = 0.0
        elif parent == 0:
            z = offset(simulated, element * n)
            overshoot = max(overshoot, _standardise(z, n, data[element], term))
        else:
            a, b = offset(rows, parent * stride), offset(rows, (element + 1) * stride)
            for i in range(n + 1):
                term[i] = a[i] * b[i]
            term[n + TANGENT] = a[n + HELD] * b[n + TANGENT] + a[n + TANGENT] * b[n + HELD]
    count = linear = 1
    for k in range(1, len(terms)):
        term, kept = offset(rows, k * stride), offset(rows, count * stride)
        before = mean_product(term, term, n)
        for j in range(count if before > 0 else 0):
            earlier = offset(rows, j * stride)
            _add(-mean_product(term, earlier, n), earlier, term, stride)
        after = mean_product(term, term, n)
        if after > REDUNDANT * before:
            scale = 1 / math.sqrt(after)
            for i in range(stride):
                kept[i] = term[i] * scale
            count += 1
            linear += terms[k, 0] == 0
    if linear > 2:  # each element can be in range while their combination is not
        distance = 0.0
        for i in range(n):
            spare[i] = 0.0
        for k in range(1, linear):
            term = offset(rows, k * stride)
            distance += (term[n + HELD] + term[n + TANGENT]) ** 2
            for i in range(n):
                spare[i] += term[i] * term[i]
        overshoot = max(overshoot, 0.5 * (math.sqrt(distance / extremes(spare, n)[1]) - 1))
    return count, linear, overshoot


@routine
def _fit(y: Pointer, basis: Floats, trusted: int, count: int, coefficients: Floats) -> None:
    """Leave the residuals in y. The terms past the `trusted` ones are shrunk together, to nothing
    if they explain no more than chance would (James and Stein, 1961)."""
    n, explained = basis.shape[1] - 2, 0.0
    for k in range(count):
        term = pointer(basis[k])
        coefficients[k] = mean_product(y, term, n)
        if k < trusted:
            _add(-coefficients[k], term, y, n)
        else:
            explained += coefficients[k] ** 2
    doubted = count - trusted
    chance = (doubted + math.sqrt(2 * doubted)) * max(mean_product(y, y, n) - explained, 0.0) / n
    for k in range(trusted, count):
        coefficients[k] *= 1 - chance / explained if explained > chance else 0.0
        _add(-coefficients[k], pointer(basis[k]), y, n)


@routine
def condition(
    x: Pointer, basis: Floats, count: int, linear: int, spare: Pointer, coefficients: Floats
) -> float:
    """Return x's mean given the data, and leave in x its deviations from that.

    A second regression, of the log of the squared residuals, gives the spread. Unlike a series for
    the variance itself, it cannot go negative.
    """
    n = basis.shape[1] - 2
    mean = moments(x, n)[0]
    for i in range(n):
        x[i] -= mean
    _fit(x, basis, linear, count, coefficients)
    for k in range(count):
        mean += coefficients[k] * (basis[k, n + HELD] + basis[k, n + TANGENT])
    variance = mean_product(x, x, n)
    if not variance > 0:
        return mean
    for i in range(n):
        spare[i] = log(x[i] * x[i] * (1 / variance) + VARIANCE_FLOOR)
    _fit(spare, basis, 1, count, coefficients)
    for i in range(n):
        spare[i] = 0.0
    at_data = math.log(n / (n - linear + 1))  # fitting has used up that much of the residuals
    for k in range(1, count):
        _add(coefficients[k], pointer(basis[k]), spare, n)
        at_data += coefficients[k] * basis[k, n + HELD]
    least = math.log(VARIANCE_FLOOR) - coefficients[0]  # a polynomial can dip below all it fits
    for i in range(n):
        x[i] *= exp(0.5 * (max(at_data, least) - select(spare[i] > least, spare[i], least)))
    centre = moments(x, n)[0]
    for i in range(n):
        x[i] -= centre
    return mean


@routine
def keep_within(x: Pointer, n: int, lower: float, upper: float, spare: Pointer) -> None:
    """Reflect samples at their bounds. Then restore the mean, which lies between the bounds, and
    as much of the sd as fits, by a power of the distance from the bound that was crossed more."""
    mean, sd = moments(x, n)
    for i in range(n):
        reflected = max(min(x[i], 2 * upper - x[i]), 2 * lower - x[i])
        x[i] = min(max(reflected, lower), upper)
    from_lower = moments(x, n)[0] >= mean if upper - lower < math.inf else lower > -math.inf
    bound, side = (lower, 1.0) if from_lower else (upper, -1.0)
    wanted = max(side * (mean - bound), 0.0)
    for i in range(n):
        spare[i] = side * (x[i] - bound)
    for attempt in range(5):
        distance, spread = moments(spare, n)
        scale = wanted / distance if distance > 0 else 0.0
        if attempt and scale * extremes(spare, n)[1] > upper - lower:
            return
        for i in range(n):
            x[i] = bound + side * scale * spare[i]
        if not 0 < scale * spread < 0.97 * sd:
            return
        power = math.sqrt(math.log1p((sd / wanted) ** 2) / math.log1p((spread / distance) ** 2))
        for i in range(n):
            spare[i] = exp(min(power, 1.5) * log(spare[i] * (1 / distance)))
