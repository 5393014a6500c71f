"""The rates of differential equations and their derivatives, as a function of plain numbers.

A solver calls it thousands of times for each gradient. PyTensor's graphs allocate an array for
each value, so they would take far longer than the arithmetic does.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir.graph import (
    Node,
    apply,
    as_node,
    equal,
    is_literal,
    literal,
    make,
    number,
    symbol,
    take,
    truth,
    where,
)
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import symbols_in, walk
from driftline.compiler.pymc.expressions import LONGEST_INLINE, numbers
from driftline.compiler.pymc.facts import Facts

Elements = NDArray[Any]  # of scalar nodes
TIME = symbol("data", "t")
SPELLINGS = {  # where NumPy has no function of the operation's name
    "where": "{1} if {0} else {2}",
    "sigmoid": "1 / (1 + np.exp(-{0}))",
    "softplus": "np.logaddexp(0.0, {0})",
    "lgamma": "lgamma({0})",
    "digamma": "digamma({0})",
}


class Equations(NamedTuple):
    """`body` is that of `equations(t, x, p, values, slopes)`; see `standalone.stepping`. `held`
    are the expressions in `p`, and the first `n_unknowns` of them need a gradient."""

    body: list[str]
    held: list[Node]
    n_unknowns: int
    n_switches: int


class Switch(NamedTuple):
    """The rates are smooth while `side` stays the same. It changes with `tested`."""

    side: Node
    tested: Node


def write_equations(rates: Node, state: Node, time: Node, facts: Facts) -> Equations:
    """For the vector of `rates`, in terms of the symbols `state` and `time`."""
    x = [symbol("data", f"x[{k}]") for k in range(state.size)]
    moving = {state: _array(x, state.shape), time: _array([TIME], ())}
    scalars, held = _scalars(rates, moving, facts)
    used = [leaf for leaf in symbols_in(scalars) if leaf in held]
    unknowns = [leaf for leaf in used if is_unknown(held[leaf], facts)]
    p = unknowns + [leaf for leaf in used if leaf not in unknowns]
    switches = _switches(scalars, x)
    values = [*scalars, *(switch.side for switch in switches)]
    results = {f"values[{row}]": value for row, value in enumerate(values)}
    differentiated = [*scalars, *(switch.tested for switch in switches)]
    for column, variable in enumerate([*x, *unknowns, TIME]):
        for row, slope in enumerate(_slopes(differentiated, variable)):
            if not is_literal(slope, 0) and (variable is not TIME or row >= len(x)):
                results[f"slopes[{row}, {column}]"] = slope
    names = {leaf: leaf.attr.name for leaf in [*x, TIME]}
    names |= {leaf: f"p[{k}]" for k, leaf in enumerate(p)}
    body = _assignments(results, names)
    return Equations(body, [held[leaf] for leaf in p], len(unknowns), len(switches))


def is_unknown(node: Node, facts: Facts) -> bool:
    """Whether the node needs a gradient."""
    leaves = [leaf for leaf in symbols_in([node]) if leaf not in facts.known]
    return any(leaf.attr.role in ("param", "state", "draw") for leaf in leaves)


def _array(nodes: Sequence[Node], shape: tuple[int, ...]) -> Elements:
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


def _scalars(
    root: Node, moving: dict[Node, Elements], facts: Facts
) -> tuple[list[Node], dict[Node, Node]]:
    """The root's elements, and what the symbols stand for that replace all that does not move."""
    held: dict[Node, Node] = {}
    stand_ins: dict[Node, Node] = {}

    def hold(element: Node) -> Node:
        if (value := facts.value(element)) is not None:
            return literal(value)
        if element not in stand_ins:
            stand_ins[element] = symbol("data", f"held {len(held)}")
            held[stand_ins[element]] = element
        return stand_ins[element]

    def elements(node: Node) -> Elements:
        if node in moving:
            return moving[node]
        return _array([hold(take(node, k)) for k in range(node.size)], node.shape)

    for node in walk([root]):
        if node not in moving and any(arg in moving for arg in node.args):
            moving[node] = _by_element(node, [elements(arg) for arg in node.args])
    return [number(element) for element in elements(root).flat], held


def _by_element(node: Node, args: list[Elements]) -> Elements:
    match node.op:
        case "take":
            found = list(args[0].ravel()[node.attr.ravel()])
        case "concat":
            found = [element for arg in args for element in arg.flat]
        case "matmul":
            found = list((args[0] @ args[1]).flat)
        case "reduce":
            rows = args[0].reshape(node.size, -1)
            found = [reduce(lambda a, b: apply(node.attr, a, b), row) for row in rows]
        case "pick":
            found = [literal(np.nan)] * node.size
            for k, row in enumerate(args[0].reshape(-1, node.size)):
                chosen = equal(args[1].item(), k)
                found = [where(chosen, new, old) for new, old in zip(row, found, strict=True)]
        case _:
            found = [apply(node.op, *each) for each in np.broadcast(*args)]
    return _array(found, node.shape)


def _switches(rates: list[Node], x: list[Node]) -> list[Switch]:
    """Where the rates may jump, inner tests first."""
    moving, switches = {TIME, *x}, []
    for node in walk(rates):
        if not moving.intersection(node.args):
            continue
        moving.add(node)
        operation = OPERATIONS[node.op]
        if node.op == "modulo":
            ratio = node.args[0] / node.args[1]
            switches.append(Switch(apply("floor", ratio), ratio))
        elif operation.stepwise:
            switches.append(Switch(node, node.args[0]))
        elif operation.boolean and not operation.logical:
            gap = node.args[0] - node.args[1]
            switches.append(Switch(apply("sign", gap), gap))
    switches += _turns([switch.tested for switch in switches], rates, x)
    return list(dict.fromkeys(switches))


def _turns(tested: list[Node], rates: list[Node], x: list[Node]) -> list[Switch]:
    """Where a function of time turns. Else a step could pass over the whole of a short pulse."""

    def of_time_alone(node: Node) -> bool:
        leaves = set(symbols_in([node]))
        return TIME in leaves and leaves.isdisjoint(x)

    signed = _slopes(tested, TIME)
    for node in walk(rates):
        is_square = node.op == "multiply" and node.args[0] is node.args[1]
        if is_square or node.op == "abs":
            signed.append(node.args[0])
        elif node.op in ("minimum", "maximum"):
            signed.append(node.args[0] - node.args[1])
    signed = [node for node in signed if of_time_alone(node)]
    waves = [node for node in walk(tested + signed) if node.op in ("sin", "cos")]
    quarters = [wave.args[0] / (math.pi / 2) for wave in waves if of_time_alone(wave)]
    return [Switch(apply("sign", node), node) for node in signed] + [
        Switch(apply("floor", node), node) for node in quarters
    ]


def _slopes(roots: list[Node], variable: Node) -> list[Node]:
    zero, slopes = literal(0.0), {variable: literal(1.0)}
    for node in walk(roots):
        if node.boolean or not any(arg in slopes for arg in node.args):
            continue
        inner, operation = [slopes.get(arg, zero) for arg in node.args], OPERATIONS[node.op]
        if node.op == "where":
            slopes[node] = where(truth(node.args[0]), inner[1], inner[2])
        elif node.op == "lgamma":
            slopes[node] = make("digamma", node.args, ()) * inner[0]
        elif not operation.stepwise:
            assert operation.partials is not None
            partials = operation.partials(apply, node, *node.args)
            slopes[node] = sum((as_node(a) * b for a, b in zip(partials, inner, strict=True)), zero)
    return [slopes.get(root, zero) for root in roots]


def _assignments(results: dict[str, Node], names: dict[Node, str]) -> list[str]:
    order, texts = walk(results.values()), dict(names)
    lines: list[str] = []
    uses = Counter([*results.values(), *(arg for node in order for arg in node.args)])
    bare = dict(names)  # with no brackets round them
    for node in order:
        if node.op == "literal":
            bare[node] = numbers(node.attr)
            texts[node] = f"({bare[node]})" if bare[node][0] == "-" else bare[node]
        elif node not in names:
            bare[node] = _spelling(node).format(*(texts[arg] for arg in node.args))
            texts[node] = f"({bare[node]})"
            if uses[node] > 1 or len(bare[node]) > LONGEST_INLINE:
                lines.append(f"term_{len(lines)} = {bare[node]}")
                bare[node] = texts[node] = f"term_{len(lines) - 1}"
    return lines + [f"{target} = {bare[node]}" for target, node in results.items()]


def _spelling(node: Node) -> str:
    if node.op in SPELLINGS:
        return SPELLINGS[node.op]
    operation = OPERATIONS[node.op]
    if "{" in operation.numba:
        return operation.numba
    return f"np.{operation.numpy.__name__}({', '.join(['{}'] * len(node.args))})"
