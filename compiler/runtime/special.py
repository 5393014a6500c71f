"""SciPy's special functions for compiled code, and the quantiles that are built on them.

They are linked by name, not by address, so code that calls them can be cached. Import this module
before loading such code. Loops that call them do not vectorise.
"""

import ctypes
import math
import re
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba import float64, intc, types
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from driftline.compiler import urn
from driftline.compiler.runtime.intrinsics import floor, scratch_row, sqrt
from driftline.compiler.runtime.jit import inlined, routine

_VAST = 2.0**200
_MOST_TERMS = 1e6
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160)  # each over its factorial
_HERMITE_REACH = 100.0  # as in `compiler.hermite`
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)


def _bind(name: str, arity: int) -> Any:
    """The float64 version of a SciPy function. Cython adds a last argument, which we set to 0."""
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for exported, capsule in cython_special.__pyx_capi__.items():
        if re.sub(r"^__pyx_fuse_\d+", "", exported) == name and _capsule_name(capsule) == wanted:
            symbol = f"driftline_scipy_{name}"
            binding.add_symbol(
                symbol, get_cython_function_address(cython_special.__name__, exported)
            )
            return types.ExternalFunction(symbol, float64(*[float64] * arity, intc))
    raise ImportError(f"This version of SciPy has no float64 {name} for compiled code to call.")


_log_ndtr = _bind("log_ndtr", 1)
_ndtri_exp = _bind("ndtri_exp", 1)
_gammainc = _bind("gammainc", 2)
_gammaincc = _bind("gammaincc", 2)
_gammaincinv = _bind("gammaincinv", 2)
_gammainccinv = _bind("gammainccinv", 2)
_betainc = _bind("betainc", 3)
_betaincc = _bind("betaincc", 3)
_betaincinv = _bind("betaincinv", 3)
_stdtr = _bind("stdtr", 2)
_stdtrit = _bind("stdtrit", 2)
_psi = _bind("psi", 1)
_i0e = _bind("i0e", 1)
_i1e = _bind("i1e", 1)


@inlined
def log_ndtr(x: float) -> float:
    return _log_ndtr(x, 0)


@inlined
def ndtri_exp(y: float) -> float:
    return _ndtri_exp(y, 0)


@inlined
def _series_is_cut_short(a: float, x: float) -> bool:
    """Where SciPy's incomplete gamma stops summing too soon: it is 3% low by a = 1e7."""
    return 1e5 < a < 2.0**106 and 0.0 < x < a - 4.0 * sqrt(a)


@inlined
def gammainc(a: float, x: float) -> float:
    if _series_is_cut_short(a, x):
        return _betainc(a, _VAST, x / _VAST, 0)  # Gamma(a) is the limit of b Beta(a, b)
    return _gammainc(a, x, 0)


@inlined
def gammaincc(a: float, x: float) -> float:
    return 1.0 - gammainc(a, x) if _series_is_cut_short(a, x) else _gammaincc(a, x, 0)


@inlined
def gammaincinv(a: float, y: float) -> float:
    return _gammaincinv(a, y, 0)


@inlined
def gammainccinv(a: float, y: float) -> float:
    return _gammainccinv(a, y, 0)


@inlined
def betainc(a: float, b: float, x: float) -> float:
    return _betainc(a, b, x, 0)


@inlined
def betaincc(a: float, b: float, x: float) -> float:
    return _betaincc(a, b, x, 0)


@inlined
def betaincinv(a: float, b: float, y: float) -> float:
    return _betaincinv(a, b, y, 0)


@inlined
def stdtr(df: float, t: float) -> float:
    return _stdtr(df, t, 0)


@inlined
def stdtrit(df: float, p: float) -> float:
    return _stdtrit(df, p, 0)


@inlined
def digamma(x: float) -> float:
    return _psi(x, 0)


@routine
def polygamma(order: float, x: float) -> float:
    """For an order of 1 or more: a recurrence up to 20, and then the Euler–Maclaurin series."""
    if not x > -_MOST_TERMS:
        return math.nan
    power, total = order + 1, 0.0
    while x < 20:
        total, x = total + x**-power, x + 1
    term = x**-power
    total += term * (x / order + 0.5)
    term *= power / x
    for k, weight in enumerate(_BERNOULLI):
        total += weight * term
        term *= (power + 2 * k + 1) * (power + 2 * k + 2) / (x * x)
    for k in range(2, int(order) + 1):
        total *= -k
    return total


@inlined
def i0e(x: float) -> float:
    return _i0e(x, 0)


@inlined
def i1e(x: float) -> float:
    return _i1e(x, 0)


def _quantile_search(tail: Callable[[float, bool, float, float], float]) -> Callable[..., float]:
    """A quantile function, from tail(k, upper, a, b): P(count > k) if upper, else P(count <= k)."""

    @routine
    def search(
        p: float, upper: bool, a: float, b: float, mean: float, sd: float, most: float
    ) -> float:
        if not 0.0 <= p <= 1.0:
            return math.nan
        if p > 0.5:  # the smaller tail keeps its digits
            p, upper = 1.0 - p, not upper
        if p == 0.0:
            return most if upper else -1.0
        guess = floor(mean + sd * ndtri_exp(math.log(p)) * (-1.0 if upper else 1.0) + 0.5)
        k = min(guess, most) if 0.0 < guess < math.inf else 0.0
        # The answer is in (low, high]. Stride out from the guess until it is passed, then bisect.
        low, high, stride = -1.0, most, max(1.0, k * 2.0**-52)
        while True:
            if k < most:
                chance = tail(k, upper, a, b)
                if chance != chance:
                    return math.nan
                if chance <= p if upper else chance >= p:
                    high = k
                else:
                    low = k
            middle = floor(0.5 * low + 0.5 * high)
            k = max(k - stride, middle) if k == high else min(k + stride, middle)
            stride *= 2.0
            if k <= low:
                k = low + 1.0
            if not low < k < high:
                return high

    return search


@inlined
def _poisson_tail(k: float, upper: bool, mu: float, _unused: float) -> float:
    return gammainc(k + 1.0, mu) if upper else gammaincc(k + 1.0, mu)


@inlined
def _binomial_tail(k: float, upper: bool, trials: float, prob: float) -> float:
    return betainc(k + 1.0, trials - k, prob) if upper else betaincc(k + 1.0, trials - k, prob)


@inlined
def _negative_binomial_tail(k: float, upper: bool, alpha: float, prob: float) -> float:
    return betaincc(alpha, k + 1.0, prob) if upper else betainc(alpha, k + 1.0, prob)


_search_poisson = _quantile_search(_poisson_tail)
_search_binomial = _quantile_search(_binomial_tail)
_search_negative_binomial = _quantile_search(_negative_binomial_tail)


@routine
def poisson_quantile(p: float, upper: float, mu: float) -> float:
    """SciPy's `ppf(p)` if `upper` is 0, and its `isf(p)` if 1. As there, `ppf(0)` is -1."""
    if not 0.0 <= mu < math.inf:
        return math.nan
    return _search_poisson(p, upper != 0.0, mu, 0.0, mu, sqrt(mu), math.inf)


@routine
def binomial_quantile(p: float, upper: float, trials: float, prob: float) -> float:
    """As `poisson_quantile`, for SciPy's `binom(trials, prob)`."""
    if not (0.0 <= trials < math.inf and floor(trials) == trials and 0.0 <= prob <= 1.0):
        return math.nan
    mean = trials * prob
    return _search_binomial(p, upper != 0.0, trials, prob, mean, sqrt(mean * (1.0 - prob)), trials)


@routine
def negative_binomial_quantile(p: float, upper: float, alpha: float, prob: float) -> float:
    """As `poisson_quantile`, for SciPy's `nbinom(alpha, prob)`."""
    if not (0.0 < alpha < math.inf and 0.0 < prob <= 1.0):
        return math.nan
    mean = alpha * (1.0 - prob) / prob
    sd = sqrt(mean / prob)
    return _search_negative_binomial(p, upper != 0.0, alpha, prob, mean, sd, math.inf)


_walk = inlined(urn.walk)


@routine
def urn_sum(start: float, end: float, a: float, b: float, n: float) -> float:
    return _walk(start, end, a, b, n, math.inf)[0]


@routine
def urn_reach(start: float, end: float, a: float, b: float, n: float, enough: float) -> float:
    return _walk(start, end, a, b, n, enough)[1]


@inlined
def _hermite(terms: Any, shift: int, derivative: int, z: float) -> float:
    """A derivative of Σ terms[n + shift] Heₙ(z)."""
    total, before, value = 0.0, 0.0, 1.0
    for n in range(len(terms) - shift - derivative):
        weight = terms[n + shift + derivative]
        for k in range(derivative):
            weight *= n + k + 1
        total += weight * value
        before, value = value, z * value - n * before
    return total


@routine
def hermite_root(index: float, *terms: float) -> float:
    """As `compiler.hermite.root_values`. The roots of each derivative bracket those of the last."""
    roots, count = scratch_row(float64), 0
    for derivative in range(len(terms) - 2, -1, -1):
        roots[count] = _HERMITE_REACH
        start, brackets, count = -_HERMITE_REACH, count + 1, 0
        for k in range(brackets):
            low, high, start = start, roots[k], roots[k]
            negative = _hermite(terms, 0, derivative, low) < 0.0
            if negative != (_hermite(terms, 0, derivative, high) < 0.0):
                for _ in range(48):  # an integral is flat at a root of its integrand
                    middle = 0.5 * (low + high)
                    if negative == (_hermite(terms, 0, derivative, middle) < 0.0):
                        low = middle
                    else:
                        high = middle
                roots[count] = high
                count += 1
    return roots[int(index)] if index < count else _HERMITE_REACH


@routine
def hermite_solve(target: float, low: float, high: float, *terms: float) -> float:
    """As `compiler.hermite.solve_values`, by Newton's steps where they beat bisection."""
    if target != target:
        return math.nan
    z, stride = 0.5 * (low + high), high - low
    if 0.0 < target < 1.0:
        z = min(max(ndtri_exp(math.log(target)), low), high)
    for _ in range(200):
        density = math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)
        gap = 0.5 * math.erfc(-z / math.sqrt(2.0)) - density * _hermite(terms, 1, 0, z) - target
        low, high = (z, high) if gap < 0.0 else (low, z)
        step = gap / (density * _hermite(terms, 0, 0, z))
        if not (low <= z - step <= high and abs(step) <= 0.5 * stride):
            step = z - 0.5 * (low + high)
        z, stride = z - step, abs(step)
        if stride < 1e-12:
            break
    return z
