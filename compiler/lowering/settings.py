"""`--set`: values that override a const or fix a param."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.errors import Span, UsageError
from driftline.common.wording import did_you_mean, listed, quoted, with_article
from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.base import SUM_TOLERANCE
from driftline.compiler.distributions.correlation import is_correlation
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import Node, Shape, literal
from driftline.compiler.ir.traversal import symbols_in
from driftline.dsl import shapes, syntax


def split_label(key: str) -> tuple[str, str | None]:
    """The two parts of `NAME[LABEL]`."""
    name, bracket, rest = str(key).partition("[")
    return (name.strip(), rest[:-1].strip()) if bracket and rest.endswith("]") else (key, None)


def check_settings(module: syntax.Module, settings: Mapping[str, ArrayLike]) -> None:
    """Require that each setting name a const, or a param that has a prior."""
    kinds: dict[str, str] = {}
    for item in module.items:
        if isinstance(item, syntax.Prior):
            kinds[item.name.name] = "param"
        elif isinstance(item, syntax.Definition):
            kinds[item.name.name] = "derived param" if item.kind == "param" else item.kind
        elif isinstance(item, syntax.Variables):
            kinds.update({variable.name.name: item.kind for variable in item.items})
    settable = [name for name, kind in kinds.items() if kind in ("const", "param")]
    each = [i.name.name for i in module.items if isinstance(i, syntax.Prior) and i.each]
    for key in settings:
        name, label = split_label(key)
        if label is not None and name in settable and name not in each:
            raise UsageError(
                f"cannot set {quoted(key)}: only an each param has a value for each series",
                hint=f"set all of '{name}' at once, and write an array as [1,2]",
            )
        if name not in settable:
            offer = f"you can set {listed(settable)}" if settable else "this model has none"
            if name in kinds:
                message = f"cannot set '{name}': it is {with_article(kinds[name])}"
                raise UsageError(f"{message}, not a const or a param with a prior", hint=offer)
            message = f"cannot set {quoted(str(name))}: no const or param has that name"
            raise UsageError(message, hint=did_you_mean(str(name), settable) or offer)


def setting_value(name: str, given: ArrayLike, shape: Shape, span: Span) -> np.ndarray:
    """A setting as an array of the declared shape."""
    try:
        value = np.asarray(given)
    except ValueError:
        value = np.asarray(None)
    if value.dtype.kind not in "biuf" or np.isnan(value).any():
        message = f"the value set for '{name}' is not a number or an array of numbers"
        raise UsageError(message, hint="write it as 1.5, [1, 2] or [[1, 0], [0, 1]]")
    if value.shape not in ((), shape):
        message = f"'{name}' is {shapes.describe(shape)}, but is set to"
        hint = "give that shape, or one number for all its elements" if shape else "give one number"
        raise UsageError(f"{message} {shapes.describe(value.shape)}", span, hint)
    return np.broadcast_to(value, shape).astype(float)


def check_support(
    name: str, value: np.ndarray, prior: Distribution, known: Mapping[Node, np.ndarray], span: Span
) -> None:
    """Refuse a fixed value that the prior rules out. A bound itself, such as an sd of 0, passes."""

    def at(bound: Node | None) -> np.ndarray:
        """A bound's value, or NaN, which no comparison is true of, where it is not yet known."""
        if bound is None or any(node not in known for node in symbols_in([bound])):
            return np.asarray(np.nan)
        return evaluate(bound, known)

    support = prior.support()
    lower, upper, total = at(support.lower), at(support.upper), at(support.total)
    sums = np.atleast_1d(value).sum(axis=-1) if np.isfinite(value).all() else np.nan
    sound = evaluate(is_correlation(literal(value)), {}) if support.correlation else np.True_
    slack = 0 if support.whole else SUM_TOLERANCE
    for wrong, bound, rule in (
        (~np.isfinite(value), 0, "be finite"),
        (value < lower, lower, "be at least {:g}"),
        (value > upper, upper, "be at most {:g}"),
        (support.whole & (value != np.floor(value)), 0, "be a whole number"),
        (np.abs(sums - total) > slack, total, "add up to {:g}"),
        (~sound, 0, "be symmetric and positive semi-definite, with 1 on its diagonal"),
    ):
        if wrong.any():
            first = np.broadcast_to(bound, wrong.shape)[wrong][0]
            message = f"the value set for '{name}' is outside its prior's range"
            raise UsageError(message, span, f"it must {rule.format(first)}")
