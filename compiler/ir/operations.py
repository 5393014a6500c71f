"""The elementwise operations of the intermediate form, each defined once for every back end."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftline.compiler import hermite, urn

# Called as partials(f, result, *arguments), where f(name, *arguments) applies an operation.
# None stands for an argument in which the operation has no known derivative.
Partials = Callable[..., tuple[Any, ...]]

LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))


@dataclass(frozen=True)
class Operation:
    """`numba` and `pytensor` are infix templates or function names; `pytensor` may be empty for
    operations that only our own densities and samplers use."""

    numpy: Callable[..., Any]
    numba: str
    pytensor: str
    partials: Partials | None = None
    boolean: bool = False
    logical: bool = False  # takes booleans
    stepwise: bool = False  # flat almost everywhere, so a derivative of zero would mislead
    vectorises: bool = True


def _special(name: str) -> Callable[..., Any]:
    return lambda *values: getattr(importlib.import_module("scipy.special"), name)(*values)


def _discrete_quantile(name: str) -> Callable[..., Any]:
    def quantile(p: Any, upper: Any, *arguments: Any) -> Any:
        family = getattr(importlib.import_module("scipy.stats"), name)
        return np.where(upper != 0, family.isf(p, *arguments), family.ppf(p, *arguments))

    return quantile


def _infix(numpy: Callable[..., Any], sign: str, partials: Partials) -> Operation:
    return Operation(numpy, f"{{0}} {sign} {{1}}", f"{{0}} {sign} {{1}}", partials)


def _test(numpy: Callable[..., Any], sign: str, pytensor: str, logical: bool = False) -> Operation:
    return Operation(numpy, f"{{0}} {sign} {{1}}", pytensor, boolean=True, logical=logical)


def _smooth(numpy: Callable[..., Any], numba: str, pytensor: str, slope: Any) -> Operation:
    return Operation(numpy, numba, pytensor, lambda f, y, x: (slope(f, y, x),))


def _scipy(name: str, partials: Partials | None = None, pytensor: str = "") -> Operation:
    return Operation(_special(name), f"special.{name}", pytensor, partials, vectorises=False)


def _search(name: str, family: str) -> Operation:
    return Operation(
        _discrete_quantile(family), f"special.{name}", "", stepwise=True, vectorises=False
    )


def _power_partials(f: Any, y: Any, a: Any, b: Any) -> tuple[Any, ...]:
    return b * a ** (b - 1), f("where", f("equal", y, 0), 0, y * f("log", a))


def _i1e_partials(f: Any, y: Any, x: Any) -> tuple[Any, ...]:
    slope = f("i0e", x) - y / x - f("where", f("less", x, 0), -y, y)
    return (f("where", f("equal", x, 0), 0.5, slope),)


def _gamma_density(f: Any, a: Any, x: Any) -> Any:
    return f("exp", _times_log(f, a - 1, x) - x - f("lgamma", a))


def _beta_partials(f: Any, y: Any, a: Any, b: Any, x: Any) -> tuple[Any, ...]:
    log_beta = f("lgamma", a) + f("lgamma", b) - f("lgamma", a + b)
    return None, None, f("exp", _times_log(f, a - 1, x) + _times_log(f, b - 1, 1 - x) - log_beta)


def _student_partials(f: Any, y: Any, nu: Any, t: Any) -> tuple[Any, ...]:
    height = f("lgamma", (nu + 1) / 2) - f("lgamma", nu / 2) - f("log", nu * np.pi) / 2
    return None, f("exp", height - (nu + 1) / 2 * f("log1p", t * t / nu))


def _times_log(f: Any, power: Any, x: Any) -> Any:
    return f("where", f("equal", power, 0), 0, power * f("log", x))


OPERATIONS: dict[str, Operation] = {
    "add": _infix(np.add, "+", lambda f, y, a, b: (1, 1)),
    "subtract": _infix(np.subtract, "-", lambda f, y, a, b: (1, -1)),
    "multiply": _infix(np.multiply, "*", lambda f, y, a, b: (b, a)),
    "divide": _infix(np.divide, "/", lambda f, y, a, b: (1 / b, -y / b)),
    "negative": _smooth(np.negative, "-{0}", "-{0}", lambda f, y, x: -1),
    "power": Operation(np.power, "fast.power", "{0} ** {1}", _power_partials),
    "modulo": Operation(
        np.mod, "fast.modulo", "{0} % {1}", lambda f, y, a, b: (1, -f("floor", a / b))
    ),
    "minimum": Operation(
        np.minimum, "fast.minimum", "pt.minimum", lambda f, y, a, b: (a <= b, a > b)
    ),
    "maximum": Operation(
        np.maximum, "fast.maximum", "pt.maximum", lambda f, y, a, b: (a >= b, a < b)
    ),
    "hypot": Operation(
        np.hypot, "fast.hypot", "pt.sqrt({0} ** 2 + {1} ** 2)", lambda f, y, a, b: (a / y, b / y)
    ),
    "atan2": Operation(
        np.arctan2,
        "trig.atan2",
        "pt.arctan2",
        lambda f, y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    ),
    "less": _test(np.less, "<", "pt.lt"),
    "less_equal": _test(np.less_equal, "<=", "pt.le"),
    "equal": _test(np.equal, "==", "pt.eq"),
    "not_equal": _test(np.not_equal, "!=", "pt.neq"),
    "and": _test(np.logical_and, "&", "pt.and_", logical=True),
    "or": _test(np.logical_or, "|", "pt.or_", logical=True),
    "not": Operation(np.logical_not, "not {0}", "pt.invert", boolean=True, logical=True),
    "where": Operation(np.where, "select", "pt.switch"),
    "floor": Operation(np.floor, "fast.floor", "pt.floor", stepwise=True),
    "ceil": Operation(np.ceil, "fast.ceil", "pt.ceil", stepwise=True),
    "rint": Operation(np.rint, "fast.rint", "pt.round({0}, mode='half_to_even')", stepwise=True),
    "sign": Operation(np.sign, "fast.sign", "pt.sign", stepwise=True),
    "abs": _smooth(np.abs, "fast.fabs", "pt.abs", lambda f, y, x: f("sign", x)),
    "sqrt": _smooth(np.sqrt, "fast.sqrt", "pt.sqrt", lambda f, y, x: 0.5 / y),
    "exp": _smooth(np.exp, "fast.exp", "pt.exp", lambda f, y, x: y),
    "expm1": _smooth(np.expm1, "fast.expm1", "pt.expm1", lambda f, y, x: y + 1),
    "log": _smooth(np.log, "fast.log", "pt.log", lambda f, y, x: 1 / x),
    "log1p": _smooth(np.log1p, "fast.log1p", "pt.log1p", lambda f, y, x: 1 / (1 + x)),
    "log10": _smooth(np.log10, "fast.log10", "pt.log10", lambda f, y, x: np.log10(np.e) / x),
    "tanh": _smooth(np.tanh, "fast.tanh", "pt.tanh", lambda f, y, x: 1 - y * y),
    "sigmoid": _smooth(
        lambda x: np.exp(-np.logaddexp(0, -x)),
        "fast.sigmoid",
        "pt.sigmoid",
        lambda f, y, x: y * (1 - y),
    ),
    "softplus": _smooth(
        lambda x: np.logaddexp(0, x),
        "fast.softplus",
        "pt.softplus",
        lambda f, y, x: f("sigmoid", x),
    ),
    "sin": _smooth(np.sin, "trig.sin", "pt.sin", lambda f, y, x: f("cos", x)),
    "cos": _smooth(np.cos, "trig.cos", "pt.cos", lambda f, y, x: -f("sin", x)),
    "tan": _smooth(np.tan, "trig.tan", "pt.tan", lambda f, y, x: 1 + y * y),
    "asin": _smooth(np.arcsin, "trig.asin", "pt.arcsin", lambda f, y, x: (1 - x * x) ** -0.5),
    "acos": _smooth(np.arccos, "trig.acos", "pt.arccos", lambda f, y, x: -((1 - x * x) ** -0.5)),
    "atan": _smooth(np.arctan, "trig.atan", "pt.arctan", lambda f, y, x: 1 / (1 + x * x)),
    "lgamma": _smooth(
        _special("gammaln"), "fast.lgamma", "pt.gammaln", lambda f, y, x: f("digamma", x)
    ),
    "digamma": _scipy("digamma", lambda f, y, x: (f("polygamma", 1, x),)),
    "polygamma": _scipy("polygamma", lambda f, y, n, x: (None, f("polygamma", n + 1, x))),
    "log_ndtr": _smooth(
        _special("log_ndtr"),
        "fast.log_ndtr",
        "pm.logcdf(pm.Normal.dist(), {0})",
        lambda f, y, x: f("exp", -0.5 * x * x - LOG_ROOT_2PI - y),
    ),
    "ndtri_exp": _scipy("ndtri_exp"),
    "gammainc": _scipy(
        "gammainc", lambda f, y, a, x: (None, _gamma_density(f, a, x)), "pt.gammainc"
    ),
    "gammaincc": _scipy(
        "gammaincc", lambda f, y, a, x: (None, -_gamma_density(f, a, x)), "pt.gammaincc"
    ),
    "gammaincinv": _scipy("gammaincinv"),
    "gammainccinv": _scipy("gammainccinv"),
    "betainc": _scipy("betainc", _beta_partials, "pt.betainc"),
    "betaincinv": _scipy("betaincinv"),
    "stdtr": _scipy("stdtr", _student_partials, "pt.exp(pm.logcdf(pm.StudentT.dist({0}), {1}))"),
    "stdtrit": _scipy("stdtrit"),
    "i0e": _scipy("i0e", lambda f, y, x: (f("i1e", x) - f("where", f("less", x, 0), -y, y),)),
    "i1e": _scipy("i1e", _i1e_partials),
    "hermite_root": Operation(hermite.root_values, "special.hermite_root", "", vectorises=False),
    "hermite_solve": Operation(hermite.solve_values, "special.hermite_solve", "", vectorises=False),
    "urn_sum": Operation(urn.sum_values, "special.urn_sum", "", vectorises=False),
    "urn_reach": Operation(
        urn.reach_values, "special.urn_reach", "", stepwise=True, vectorises=False
    ),
    "poisson_quantile": _search("poisson_quantile", "poisson"),
    "binomial_quantile": _search("binomial_quantile", "binom"),
    "negative_binomial_quantile": _search("negative_binomial_quantile", "nbinom"),
}  # fmt: skip
