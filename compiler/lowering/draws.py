"""The right-hand side of `~`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from inspect import BoundArguments, Signature, signature

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.distributions import DISTRIBUTIONS, Distribution
from driftline.compiler.distributions.own import Density
from driftline.compiler.distributions.truncated import Truncated
from driftline.compiler.ir.functions import floor
from driftline.compiler.ir.graph import Node, Shape, number
from driftline.compiler.lowering.context import Context, placed
from driftline.compiler.lowering.guards import Hazard
from driftline.compiler.lowering.names import Lowering
from driftline.compiler.lowering.signatures import bind, usage
from driftline.dsl import shapes, syntax

DISTRIBUTION_NAMES = tuple(DISTRIBUTIONS)


def lower_distribution(lowering: Lowering, expression: syntax.Expression) -> Distribution:
    call = _distribution_call(lowering, expression)
    name = call.function.name
    if issubclass(DISTRIBUTIONS[name], Density):
        raise _misplaced(DISTRIBUTIONS[name], call.span)
    form, bound = bound_arguments(call)
    for key, given in bound.arguments.items():
        if key == "dist":
            bound.arguments[key] = lower_distribution(lowering, given)
        elif bound.signature.parameters[key].annotation == "int":
            bound.arguments[key] = lowering.whole(given, f"{key} of {name}")
        elif given == syntax.Name(given.span, "None") and name == "Truncated":
            bound.arguments[key] = bound.signature.parameters[key].default
        else:
            bound.arguments[key] = number(lowering.lower(given))
    nodes = [value for value in bound.arguments.values() if isinstance(value, Node)]
    shapes.limited(shapes.common([node.shape for node in nodes]) or (), call.span)
    if not DISTRIBUTIONS[name].ranks:
        shapes.elementwise(name, [node.shape for node in nodes], call.span)
    with placed(call.span, usage(name, _signatures(name))):
        distribution = DISTRIBUTIONS[name].forms()[form](*bound.args, **bound.kwargs)
        shapes.limited(distribution.shape(), call.span)
    return distribution


def bound_arguments(call: syntax.Call) -> tuple[int, BoundArguments]:
    return bind(call, _signatures(call.function.name))


def family_called(lowering: Lowering, expression: syntax.Expression) -> type[Distribution] | None:
    if not isinstance(expression, syntax.Call) or expression.function.name in lowering.names:
        return None
    return DISTRIBUTIONS.get(expression.function.name)


def check_place(distribution: Distribution, place: str, span: Span) -> None:
    if distribution.places and place not in distribution.places:
        raise _misplaced(type(distribution), span)


def _misplaced(family: type[Distribution], span: Span) -> ModelError:
    message = f"{family.__name__}() can only be {family.serves}"
    return ModelError(message, span, "write a distribution such as Normal(0, 1)")


def drawn_shape(distribution: Distribution, label: str, target: Shape | None, span: Span) -> Shape:
    """The target's shape, if the distribution can fill it; its own, if the target has none."""
    own = distribution.shape()
    if target is None:
        if 0 in own:
            raise ModelError("this distribution is empty", span, "check the slice or the range")
        return own
    if (rank := distribution.event_rank) and target[-rank:] != own[-rank:]:
        message = f"{label} is {shapes.describe(target)}, but {distribution.name} draws"
        hint = f"the last axis of {label} must have length {own[-1]}"
        hint = hint if rank == 1 else f"declare it as {label}{list(own)}"
        raise ModelError(f"{message} {shapes.describe(own[-rank:])}", span, hint)
    shapes.check_fit(label, target, f"this {distribution.name}", own, span)
    return target


def check_prior(context: Context, distribution: Distribution, span: Span) -> None:
    """Refuse a prior that its consts alone make invalid or improper."""
    for condition in _conditions(distribution):
        value = context.static(condition, span)
        if value is not None and not value.all():
            raise _out_of_range(distribution, span)
    for node in _untruncated(distribution).nodes:
        value = context.static(node, span)
        if value is not None and not np.isfinite(value).all():
            message = f"the arguments of {distribution.name} must be finite"
            raise ModelError(message, span, "a prior must be proper: give it a finite width")


def check_literals(distribution: Distribution, span: Span) -> None:
    """Refuse arguments that no run could make valid. A covariance is left to the run to judge."""
    if 2 not in distribution.ranks.values():
        for condition in _conditions(distribution):
            if condition.op == "literal" and not condition.attr.all():
                raise _out_of_range(distribution, span)


def count_hazards(distribution: Distribution, span: Span) -> list[Hazard]:
    """A fractional count stops the run: to drop just those particles would bias the rest."""
    return [
        Hazard(
            n > floor(n), n, f"the count {key} of {distribution.name} is not a whole number", span
        )
        for key, n in _untruncated(distribution).count_arguments.items()
    ]


@cache
def _signatures(name: str) -> list[Signature]:
    return [signature(form) for form in DISTRIBUTIONS[name].forms()]


def _distribution_call(lowering: Lowering, expression: syntax.Expression) -> syntax.Call:
    if isinstance(expression, syntax.Call) and family_called(lowering, expression):
        return expression
    hint = "write one such as Normal(0, 1), or use '=' for a plain value"
    calls = (node for node in syntax.walk(expression) if isinstance(node, syntax.Call))
    if any(call.function.name in DISTRIBUTION_NAMES for call in calls):
        hint = "move the rest into its arguments, or draw a local first"
    raise ModelError("expected one distribution here", expression.span, hint)


def _untruncated(distribution: Distribution) -> Distribution:
    return distribution.dist if isinstance(distribution, Truncated) else distribution


def _conditions(distribution: Distribution) -> Iterator[Node]:
    """The separate parts of validity. A truncation is judged by its bounds, with no CDF."""
    pending = [_untruncated(distribution).valid()]
    if isinstance(distribution, Truncated):
        kept = distribution.support()
        pending.append(kept.lower <= kept.upper if kept.whole else kept.lower < kept.upper)
    while pending:
        condition = pending.pop()
        if condition.op == "and":
            pending += condition.args
        else:
            yield condition


def _out_of_range(distribution: Distribution, span: Span) -> ModelError:
    message = f"the arguments of {distribution.name} are out of range"
    hint = distribution.rule
    if isinstance(distribution, Truncated):
        hint = f"the bounds must leave it some probability, and {distribution.dist.rule}"
    return ModelError(message, span, hint)
