"""Runge–Kutta steps with error control, for a solution and its derivatives together.

A point `z` is flat: the n states, and then their derivatives by each starting state and by each
unknown in `p`, n at a time. `equations(t, x, p, values, slopes)` is a model's own. Its `values`
are the n rates and then the side that each switch is on. A row of `slopes` has the derivatives of
a rate, or of what a switch tests, by x, by the unknowns and by t.
"""

from typing import Any

import numba
import numpy as np


def inner(function: Any) -> Any:
    """Compile for numba's use alone, which is quicker, and let division by 0 give inf or NaN."""
    return numba.njit(function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def explicit_tableau() -> Any:
    """Dormand and Prince (1980). A row for each stage, whose last is the result; then the error."""
    return np.array([
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ])  # fmt: skip


def implicit_tableau() -> Any:
    """The L-stable SDIRK4 of Hairer and Wanner (1996), laid out in the same way."""
    return np.array([
        [0, 0, 0, 0, 0, 0],
        [0, 1 / 4, 0, 0, 0, 0],
        [0, 1 / 2, 1 / 4, 0, 0, 0],
        [0, 17 / 50, -1 / 25, 1 / 4, 0, 0],
        [0, 371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [0, 25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
        [0, -3 / 16, -27 / 32, 25 / 32, 0, 1 / 4],
    ])  # fmt: skip


@inner
def copy_into(target: Any, source: Any) -> None:
    for i in range(len(target)):  # a slice assignment takes seconds to compile
        target[i] = source[i]


@inner
def solve_shifted(slopes: Any, shift: float, n: int, vectors: Any) -> None:
    """Multiply each n entries of `vectors` by the inverse of I - shift * Jacobian."""
    count = len(vectors) // n
    rows = np.empty((n, n + count))
    for i in range(n):
        for j in range(n):
            rows[i, j] = (i == j) - shift * slopes[i, j]
        for j in range(count):
            rows[i, n + j] = vectors[j * n + i]
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(rows[i, k]) > abs(rows[pivot, k]):
                pivot = i
        scale = 1 / rows[pivot, k]
        for j in range(k, n + count):
            rows[pivot, j], rows[k, j] = rows[k, j], scale * rows[pivot, j]
        for i in range(n):
            factor = rows[i, k]
            if i != k and factor != 0:
                for j in range(k, n + count):
                    rows[i, j] -= factor * rows[k, j]
    for i in range(n):
        for j in range(count):
            vectors[j * n + i] = rows[i, n + j]


@inner
def fastest_rate(slopes: Any, n: int) -> float:
    """About the size of the Jacobian's largest eigenvalue, whatever the states' units."""
    total = 0.0
    for i in range(n):
        for j in range(n):
            total += abs(slopes[i, j] * slopes[j, i])
    return float(np.sqrt(total))


@inner
def relative_error(error: Any, old: Any, new: Any, slopes: Any, h: float, n: int) -> float:
    """The worst among the states and their derivatives; infinite if any is not a number."""
    worst = largest = total = 0.0
    for i in range(len(new)):
        total += new[i] + error[i]
    if not np.isfinite(total):
        return np.inf
    for i in range(n):
        largest = max(largest, abs(new[i]))
    for i in range(n):
        terms = 0.0  # a state is known no better than the round-off of the terms in its rate
        for j in range(n):
            terms += h * abs(slopes[i, j] * new[j])
        size = max(abs(old[i]), abs(new[i])) + 1e-6 * min(terms, largest) + 1e-100
        worst = max(worst, abs(error[i]) / size)
    for first in range(n, len(new), n):
        size, missed = 1e-6 * largest + 1e-100, 0.0
        for i in range(first, first + n):
            size, missed = max(size, abs(old[i]), abs(new[i])), max(missed, abs(error[i]))
        worst = max(worst, 0.1 * missed / size)  # derivatives only steer, so they need less
    return worst


@inner
def cross_switch(z: Any, before: Any, after: Any, slopes: Any, n: int) -> None:
    """The derivatives jump where the time of a switch depends on the unknowns."""
    for switch in range(n, len(before)):
        if before[switch] == after[switch]:
            continue
        speed = slopes[switch, -1]
        for i in range(n):
            speed += slopes[switch, i] * before[i]
        if speed == 0:
            continue
        for j in range(len(z) // n - 1):
            lead = slopes[switch, j] if j >= n else 0.0
            for i in range(n):
                lead += slopes[switch, i] * z[n + j * n + i]
            for i in range(n):
                z[n + j * n + i] += (after[i] - before[i]) * lead / speed
        return


def stepper(equations: Any, n: int, n_unknowns: int, n_switches: int, tolerance: float) -> Any:
    """A numba function that moves `z` on by `dt`, trying a step of `h` first."""
    width, n_values = n + n_unknowns, n + n_switches
    size, explicit, implicit = n + n * width, explicit_tableau(), implicit_tableau()
    allowed = max(0.1 * tolerance, 1e-14)  # for one step, since errors add up

    @inner
    def flow(t: float, z: Any, p: Any, values: Any, slopes: Any, rate: Any) -> None:
        equations(t, z, p, values, slopes)
        for i in range(n_values):
            for j in range(width + 1):
                if not np.isfinite(slopes[i, j]):  # as for a root at 0
                    slopes[i, j] = 0.0
        for i in range(n):
            rate[i] = values[i]
            for j in range(width):
                total = slopes[i, j] if j >= n else 0.0
                for k in range(n):
                    total += slopes[i, k] * z[n + j * n + k]
                rate[n + j * n + i] = total

    @inner
    def settle(t: float, z: Any, shift: float, p: Any, values: Any, slopes: Any, rate: Any) -> bool:
        """Move `z` on by `shift` times the rate where it arrives, by Newton's method."""
        base, change = z.copy(), np.empty(size)
        for _ in range(8):  # a shorter step is better than more tries
            flow(t, z, p, values, slopes, rate)
            for i in range(size):
                change[i] = base[i] + shift * rate[i] - z[i]
            solve_shifted(slopes, shift, n, change)
            for i in range(size):
                z[i] += change[i]
                rate[i] = (z[i] - base[i]) / shift
            if relative_error(change, base, z, slopes, shift, n) < 0.1 * allowed:
                return True
        return False

    @inner
    def attempt(t: float, z: Any, h: float, p: Any, stiff: bool, work: Any) -> tuple[float, bool]:
        """Step to `new`. Returns the error over what is allowed, and whether a switch moved."""
        new, error, rates, before, values, slopes = work
        tableau = implicit if stiff else explicit
        stages = len(tableau) - 1
        for stage in range(1, stages):
            for i in range(size):
                new[i] = z[i]
            reach = shift = h * tableau[stage, stage]
            for earlier in range(stage):
                weight = h * tableau[stage, earlier]
                reach += weight
                for i in range(size):
                    new[i] += weight * rates[earlier, i]
            if not stiff:
                flow(t + reach, new, p, values, slopes, rates[stage])
            elif not settle(t + reach, new, shift, p, values, slopes, rates[stage]):
                return np.inf, False
            for switch in range(n, n_values):
                if values[switch] != before[switch]:
                    return np.inf, True
        for i in range(size):
            error[i] = 0.0
        for stage in range(stages):
            for i in range(size):
                error[i] += h * tableau[stages, stage] * rates[stage, i]
        if stiff:  # the estimate, unlike the step, does not damp what is fast
            solve_shifted(slopes, h * tableau[1, 1], n, error)
        return relative_error(error, z, new, slopes, h, n) / allowed, False

    @inner
    def advance(start: float, z: Any, dt: float, p: Any, h: float, work: Any) -> float:
        """Returns the length of step to try next, which is NaN if there is no solution."""
        new, _, rates, before, values, slopes = work
        rate, elapsed, growth = rates[0], 0.0, 10.0
        flow(start, z, p, before, slopes, rate)
        fastest = fastest_rate(slopes, n)
        for _ in range(100_000):  # far more than any but an endless chatter needs
            t, step = start + elapsed, min(h, dt - elapsed)
            stiff = step * fastest > 2.5  # near the explicit method's limit of stability
            error, switched = attempt(t, z, step, p, stiff, work)
            if error <= 1:
                copy_into(z, new)
                copy_into(rate, rates[len(implicit if stiff else explicit) - 2])
                if step == h:  # and not cut short by the end
                    h *= min(growth, 0.9 * error**-0.2)
                growth = 10.0
            elif step > (1e-12 * dt if switched else 1e-15 * elapsed + 1e-30 * dt):
                h = step * (0.5 if switched else max(0.1, 0.9 * error**-0.25))
                growth = 1.0
                continue
            else:  # the trouble is within an instant, which Euler's method steps over
                for i in range(size):
                    z[i] += step * rate[i]
                    if not np.isfinite(z[i]):
                        return np.nan
                copy_into(before[:n], rate)
                flow(t + step, z, p, values, slopes, rate)
                cross_switch(z, before, values, slopes, n)
                flow(t + step, z, p, before, slopes, rate)
                h = 1e-3 * dt if switched else 2 * step
            if step == dt - elapsed:
                return h
            elapsed, fastest = elapsed + step, fastest_rate(slopes, n)
        return np.nan

    return advance
