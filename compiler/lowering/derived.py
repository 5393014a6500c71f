"""`y = expr` in `observe`: find the local draw that is its noise, and put y in its place.

With no such draw, the reading is exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.base import ZERO
from driftline.compiler.distributions.real import Normal
from driftline.compiler.ir.graph import Node, broadcast, concat, positions, symbol, take
from driftline.compiler.ir.program import Check, Draw, Variable
from driftline.compiler.ir.traversal import symbols_in, walk
from driftline.compiler.lowering.context import Context
from driftline.compiler.transforms.derivatives import degrees
from driftline.compiler.transforms.elementwise import elementwise_parts
from driftline.compiler.transforms.inversion import distribution_of, source
from driftline.compiler.transforms.unwinding import NotInvertible
from driftline.dsl import syntax


@dataclass(frozen=True, eq=False)
class Reading:
    """Elements of an obs that one expression sets. It comes after `place` of the block's draws."""

    label: str
    value: Node
    expression: Node
    span: Span
    observed: tuple[Variable, np.ndarray]
    place: int


def readings(
    context: Context,
    draws: Sequence[Draw],
    value: Node,
    label: str,
    target: tuple[Variable, np.ndarray],
    statement: syntax.Statement,
) -> tuple[list[Reading], Node]:
    """A statement's readings, one for each form among its elements, and what stands for it."""
    (variable, index), span = target, statement.span
    if not value.size:
        return [], value
    local = {draw.value for draw in draws if draw.observed is None}
    parts = elementwise_parts(value, local, lambda nodes: context.visit(span, nodes))
    found = []
    for at, expression in parts:
        own = index.ravel()[at]
        name = label if len(parts) == 1 else ", ".join(variable.labels[k] for k in own.ravel())
        drawn = symbol("draw", f"observe {name}", expression.shape)
        context.name(drawn, variable.name)
        context.origins.setdefault(drawn, span)
        found.append(Reading(name, drawn, expression, span, (variable, own), len(draws)))
    order = np.argsort(np.concatenate([at.ravel() for at, _ in parts]))
    return found, take(concat(reading.value for reading in found), order.reshape(value.shape))


def with_readings(
    context: Context, draws: Sequence[Draw], found: Sequence[Reading], checks: Sequence[Check]
) -> tuple[Draw, ...]:
    """The block's draws, with the readings among them and without the draws that they use up."""
    users: list[tuple[object, Span, list[Node]]] = [
        *((draw, draw.span, draw.distribution.nodes) for draw in draws),
        *((reading, reading.span, [reading.expression]) for reading in found),
        *((check, check.span, [check.holds]) for check in checks),
    ]
    placed: list[tuple[float, Draw]] = list(enumerate(draws))
    spent = set()
    for reading in found:
        others = [(span, nodes) for user, span, nodes in users if user is not reading]
        read = set(symbols_in([reading.expression]))
        local = [draw for draw in draws if draw.observed is None and draw.value in read]
        law: Distribution = Normal(reading.expression, ZERO)
        if local:
            noise, law = _derive(context, reading, local, others)
            spent.add(noise.value)
        draw = Draw(reading.label, reading.value, law, reading.span, reading.observed, not local)
        placed.append((reading.place - 0.5, draw))
    ordered = [draw for _, draw in sorted(placed, key=lambda pair: pair[0])]
    if spent:
        still_read = [node for draw in ordered for node in draw.distribution.nodes]
        spent -= set(symbols_in([*still_read, *(check.holds for check in checks)]))
    return tuple(draw for draw in ordered if draw.value not in spent)


def _derive(
    context: Context,
    reading: Reading,
    local: Sequence[Draw],
    others: Sequence[tuple[Span, list[Node]]],
) -> tuple[Draw, Distribution]:
    """By the last draw that serves. Any other local draws are sampled, as for any obs."""
    refusals = []
    for draw in sorted(local, key=lambda draw: not draw.distribution.support().whole)[::-1]:
        try:
            return draw, _by_draw(context, reading, draw, others)
        except NotInvertible as refusal:
            refusals.append((draw, refusal))
    draw, first = refusals[0]
    message = f"the likelihood of '{reading.label}' cannot be derived: "
    span = reading.span if first.node is None else context.origins.get(first.node, reading.span)
    raise ModelError(message + first.reason.replace("{v}", f"'{draw.label}'"), span, first.hint)


def _by_draw(
    context: Context, reading: Reading, draw: Draw, others: Sequence[tuple[Span, list[Node]]]
) -> Distribution:
    law, support = draw.distribution, draw.distribution.support()
    direct = f"give the distribution directly: {reading.label} ~ {law.name}(…)"
    if support.whole:
        raise NotInvertible("{v} is a whole number, not a continuous draw", direct)
    if support.circular:
        raise NotInvertible("{v} is an angle, which has no order", direct)
    if support.total is not None:
        raise NotInvertible("the elements of {v} are tied by their sum", direct)
    leaf, index = source(reading.expression, draw.value)
    if np.unique(index).size < index.size:
        hint = f"draw one for each element: {draw.label}[{', '.join(map(str, index.shape))}] ~ …"
        raise NotInvertible("several of its elements share one element of {v}", hint)
    whole = np.array_equal(index, positions(draw.value.shape))
    if law.event_rank and not whole:
        hint = "use all of its elements in order, in one statement"
        raise NotInvertible("it takes apart {v}, whose elements are correlated", hint)
    used = np.isin(positions(draw.value.shape), index)
    for span, nodes in others:
        below = walk(nodes)
        context.visit(reading.span, len(below))
        if draw.value in below:
            found = degrees(nodes, {draw.value: used})
            if any(found[node].any() for node in nodes):
                hint = f"give each obs a draw of its own; a later line may read {reading.label}"
                raise NotInvertible(f"line {span.line} uses {{v}} too", hint)
    base = law if whole else _elements(law, draw.value.shape, index)
    return distribution_of(
        reading.expression,
        leaf,
        base,
        lambda node: context.static(node, reading.span),
        lambda nodes: context.visit(reading.span, nodes),
    )


def _elements(law: Distribution, shape: tuple[int, ...], index: np.ndarray) -> Distribution:
    """The distribution of the elements at these flat indices, of a draw of this shape."""
    changed = {}
    for name, argument in law.arguments.items():
        if isinstance(argument, Distribution):
            changed[name] = _elements(argument, shape, index)
        elif argument.ndim > (rank := law.ranks.get(name, 0)):
            own = argument.shape[argument.ndim - rank :]
            rows = positions(shape + own).reshape(-1, *own)
            changed[name] = take(broadcast(argument, shape + own), rows[index])  # type: ignore[assignment]
    return replace(law, **changed)
