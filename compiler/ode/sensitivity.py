"""The derivative of a solution, which is made of solutions and so has a derivative in its turn."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, concat, is_literal, literal, make, symbol, where
from driftline.compiler.ir.traversal import substitute, walk
from driftline.compiler.ode.system import TIME, System, of_time_alone, solution, state_symbol
from driftline.compiler.transforms.elementwise import dependents

Jvp = Callable[[Node, Mapping[Node, Node], int], Node]
_LINEAR = ("symbol", "add", "subtract", "negative", "multiply", "divide", "take", "concat")


def solution_tangent(node: Node, tangents: Mapping[Node, Node], width: int, jvp: Jvp) -> Node:
    """The tangent of a `solve` node, from those of its arguments.

    It allows for a moving switch whose sides are linear in t, as in `t < lag`. Any other jump of
    the rates counts as fixed in time, just as stepwise operations count as flat.
    """
    system: System = node.attr
    start, begin, duration, *held = node.args
    moved = {a: tangents[a] for a in node.args if a in tangents and not is_literal(tangents[a], 0)}
    moving = {name: moved[arg] for name, arg in zip(system.held, held, strict=True) if arg in moved}
    if switches := moving_switches(system, set(moving), jvp):
        return jvp(_in_pieces(node, switches), tangents, width)
    d_start, d_begin, d_duration = (
        moved.get(arg, arrays.zeros((*arg.shape, width))) for arg in (start, begin, duration)
    )
    d_start -= system.rates_at(begin, start, held)[:, None] * d_begin
    at_end = system.rates_at(begin + duration, node, held)[:, None] * (d_begin + d_duration)
    return _sensitivities(node, d_start, moving, jvp) + at_end


def _sensitivities(node: Node, d_start: Node, moving: Mapping[Node, Node], jvp: Jvp) -> Node:
    """Solve s' = (∂f/∂y) s + (∂f/∂held) d_held beside y' = f, for each column of the tangents.

    All columns share one system, which is twice the size of the first however many they are.
    """
    system, size = node.attr, node.size
    start, begin, duration, *held = node.args
    names = [system.state, *moving]
    seeds = {name: symbol("bound", f"seed of {name.attr.name}", name.shape) for name in names}
    slope = jvp(system.rates, {name: seed[..., None] for name, seed in seeds.items()}, 1)
    both, seed = state_symbol(2 * size), seeds[system.state]
    (rates,) = substitute(
        [concat([system.rates, slope])], {system.state: both[:size], seed: both[size:]}
    )
    general = solution(rates, both, begin, duration, system.tolerance)
    columns = []
    for k in range(d_start.shape[1]):
        column = {seeds[name]: tangent[..., k] for name, tangent in moving.items()}
        if all(is_literal(part, 0) for part in (d_start[:, k], *column.values())):
            columns.append(arrays.zeros((size,)))
            continue
        given = substitute(general.args[3:], column | dict(zip(system.held, held, strict=True)))
        args = (concat([start, d_start[:, k]]), begin, duration, *given)
        columns.append(make("solve", args, both.shape, general.attr)[size:])
    return arrays.transpose(concat(columns, (len(columns), size)))


def moving_switches(system: System, moving: set[Node], jvp: Jvp) -> dict[Node, Node]:
    """Each comparison that is linear in t and reads a moving argument, with when it switches."""
    found = {}
    for node in of_time_alone(system):
        if node.op in ("less", "less_equal") and not moving.isdisjoint(walk([node])):
            gap = concat([node.args[0] - node.args[1]])
            if all(part.op in _LINEAR for part in dependents(gap, {TIME})):
                slope = jvp(gap, {TIME: literal([1.0])}, 1)[:, 0]
                if TIME not in walk([slope]):
                    found[node] = -substitute([gap], {TIME: literal(0.0)})[0] / slope
    return found


def _in_pieces(node: Node, switches: Mapping[Node, Node]) -> Node:
    """The same solution as a chain, in which the times of these switches are ends of links."""
    system: System = node.attr
    state, begin, duration, *held = node.args
    given, end = dict(zip(system.held, held, strict=True)), begin + duration
    (times,) = substitute([concat(switches.values())], given)
    for _ in range(times.size + 1):
        soonest = arrays.reduce("minimum", where(times > begin, times, math.inf))
        until = where(soonest <= end, soonest, end)
        sides = substitute(list(switches), given | {TIME: (begin + until) / 2})
        (rates,) = substitute([system.rates], given | dict(zip(switches, sides, strict=True)))
        link = solution(rates, state, begin, until - begin, system.tolerance)
        state = make("solve", (state, begin, *link.args[2:]), link.shape, link.attr)
        begin = until
    return state
