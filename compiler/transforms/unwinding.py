"""Take an expression apart into stages, each a function of the one before, down to a draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from driftline.compiler.distributions.base import ONE, ZERO
from driftline.compiler.ir.graph import Node, is_literal, where
from driftline.compiler.transforms.elementwise import dependents

MOST_TERMS = 3  # of a polynomial on the way; none with more ends in a form that we can undo
Polynomial = dict[int, Node]


class NotInvertible(Exception):
    """In `reason`, {v} stands for the draw. `node` is the part of the expression at fault."""

    def __init__(self, reason: str, hint: str, node: Node | None = None) -> None:
        super().__init__(reason)
        self.reason, self.hint, self.node = reason, hint, node


class Stage(NamedTuple):
    """`result` reads the draw only through `argument`. `nodes` lie between, the result last."""

    argument: Node
    nodes: Sequence[Node]

    @property
    def result(self) -> Node:
        return self.nodes[-1]


def stages(expression: Node, leaf: Node) -> list[Stage]:
    """The shortest stages, from the leaf outwards."""
    order = dependents(expression, {leaf})
    varying, waiting = set(order), {expression}
    found: list[Stage] = []
    between: list[Node] = []
    for node in reversed(order):
        if between and waiting == {node}:
            found.append(Stage(node, between[::-1]))
            between = []
        waiting.discard(node)
        waiting.update(arg for arg in node.args if arg in varying)
        between.append(node)
    return found[::-1]


def as_ratio(stage: Stage) -> tuple[Polynomial, Polynomial] | None:
    """The stage as a ratio of short polynomials in its argument, if it is one."""
    ratios = {stage.argument: ({1: ONE}, {0: ONE})}
    for node in stage.nodes:
        args = [ratios.get(arg, ({0: arg}, {0: ONE})) for arg in node.args]
        (a, b), (c, d) = args[-2:] if len(args) > 1 else args * 2
        if node.op == "negative":
            top, bottom = _product(a, {0: -ONE}), b
        elif node.op in ("add", "subtract"):
            c = c if node.op == "add" else _product(c, {0: -ONE})
            top = _sum(a, c) if b == d else _sum(_product(a, d), _product(c, b))
            bottom = b if b == d else _product(b, d)
        elif node.op == "multiply":
            top, bottom = _product(a, c), _product(b, d)
        elif node.op == "divide":
            top, bottom = _product(a, d), _product(b, c)
        elif node.op == "where" and node.args[0] not in ratios:
            top, bottom = _either(node.args[0], a, c), _either(node.args[0], b, d)
        else:
            return None
        if not bottom or max(len(top), len(bottom)) > MOST_TERMS:
            return None
        if len(bottom) == 1:
            ((degree, divisor),) = bottom.items()
            top, bottom = {k - degree: term / divisor for k, term in top.items()}, {0: ONE}
        ratios[node] = top, bottom
    return ratios[stage.result]


def _sum(first: Polynomial, second: Polynomial) -> Polynomial:
    terms = {k: first.get(k, ZERO) + second.get(k, ZERO) for k in sorted({*first, *second})}
    return {k: term for k, term in terms.items() if not is_literal(term, 0)}


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for degree, factor in first.items():
        result = _sum(result, {degree + k: factor * term for k, term in second.items()})
    return result


def _either(condition: Node, first: Polynomial, second: Polynomial) -> Polynomial:
    degrees = sorted({*first, *second})
    return {k: where(condition, first.get(k, ZERO), second.get(k, ZERO)) for k in degrees}
