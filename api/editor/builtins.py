"""What an editor says about the language's own names. Signatures come from the compiler."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from inspect import signature
from typing import NamedTuple

from driftline.compiler.distributions import DISTRIBUTIONS
from driftline.compiler.ir.functions import FUNCTIONS
from driftline.compiler.lowering.signatures import usage


class Entry(NamedTuple):
    """A name's kind, how it is written or declared, and plain sentences about it."""

    kind: str
    code: str
    notes: tuple[str, ...] = ()


_MEANINGS = {
    "exp": "e to the power x.",
    "expm1": "exp(x) - 1, accurate near 0.",
    "log": "The natural logarithm.",
    "log10": "The logarithm to base 10.",
    "log1p": "log(1 + x), accurate near 0.",
    "sqrt": "The square root.",
    "abs": "The absolute value.",
    "sign": "-1, 0 or 1.",
    "floor": "The nearest whole number at or below x.",
    "ceil": "The nearest whole number at or above x.",
    "round": "The nearest whole number, or the nearest multiple of 'to'. Ties go to the even one.",
    "min": "The least of several values, element by element, or of one array.",
    "max": "The greatest of several values, element by element, or of one array.",
    "clip": "x, held between the two bounds.",
    "sin": "The sine of an angle in radians.",
    "cos": "The cosine of an angle in radians.",
    "tan": "The tangent of an angle in radians.",
    "asin": "The inverse sine, in radians.",
    "acos": "The inverse cosine, in radians.",
    "atan": "The inverse tangent, in radians.",
    "atan2": "The angle of the point (x, y) from the x axis, between -π and π.",
    "hypot": "The distance of the point (x, y) from the origin.",
    "tanh": "The hyperbolic tangent.",
    "sigmoid": "1 / (1 + exp(-x)), the inverse of logit.",
    "logit": "log(p / (1 - p)), the inverse of sigmoid.",
    "softplus": "log(1 + exp(x)).",
    "db": "A power ratio in decibels: 10 log10(x).",
    "undb": "The power ratio of x decibels: 10^(x / 10).",
    "sum": "The total of an array, or along one axis.",
    "cumsum": "The running totals of an array, or along one axis.",
    "prod": "The product of an array, or along one axis.",
    "softmax": "exp(x), scaled to add up to 1 along the last axis, or another.",
    "lgamma": "The logarithm of the gamma function's absolute value.",
    "outer": "The matrix of a[i] * b[j].",
    "kron": "The Kronecker product.",
    "block_diag": "The matrix with these blocks along its diagonal, and zeros elsewhere.",
    "solve": "The x for which matrix @ x is b.",
    "inv": "The inverse of a square matrix.",
    "cholesky": "The lower-triangular L for which L @ transpose(L) is this covariance.",
    "expm": "The matrix exponential.",
    "fourier_basis": "The first nbasis of cos, sin, cos, sin… at each harmonic of the period.",
    "periodic_bspline_basis": "nbasis smooth bumps that repeat each period and add up to 1.",
    "mean": "The mean of an array, or along one axis.",
    "norm": "The Euclidean length of an array, or along one axis.",
    "concat": "Numbers and arrays, joined end to end.",
    "zeros": "An array of zeros.",
    "ones": "An array of ones.",
    "eye": "The identity matrix.",
    "diag": "The diagonal matrix of a vector, or the diagonal of a matrix.",
    "transpose": "The matrix with rows and columns exchanged.",
}
_OTHERS = {
    "load": Entry(
        "function",
        'load("w.csv")\nload("net.npz", "W1")',
        ("A constant array from a file, relative to the model's folder.",),
    ),
    "cdf": Entry(
        "function",
        "cdf(Normal(0, 1), x)",
        ("The probability that a draw from the distribution is at most x.",),
    ),
    "interpolate": Entry(
        "function",
        "interpolate(u)\ninterpolate(u, when)",
        ("An input on a straight line between its rows, now or at another time.",),
    ),
    "range": Entry(
        "function",
        "range(stop)\nrange(start, stop, step)",
        ("Whole numbers from start, or 0, up to but not including stop.",),
    ),
    "pi": Entry("constant", "pi", ("3.14159…",)),
    "inf": Entry("constant", "inf", ("Infinity.",)),
    "t": Entry("time", "t", ("The time. In step, t is the departure and t' the arrival.",)),
    "dt": Entry("time", "dt", ("The length of this step. It exists only in step.",)),
}


@cache
def builtins() -> dict[str, Entry]:
    entries = dict(_OTHERS)
    for name, function in FUNCTIONS.items():
        notes = (_MEANINGS[name],) if name in _MEANINGS else ()
        entries[name] = Entry("function", _written(name, function), notes)
    for name, distribution in DISTRIBUTIONS.items():
        forms = dict.fromkeys(_written(name, form) for form in distribution.forms())
        rule = getattr(distribution, "rule", None)
        notes = (f"{rule}.",) if isinstance(rule, str) else ()
        entries[name] = Entry("distribution", "\n".join(forms), notes)
    return entries


def _written(name: str, form: Callable[..., object]) -> str:
    return usage(name, [signature(form)]).removeprefix("write ")
