"""The `solve` node: the solution of an initial value problem.

Its arguments are `(start, begin, duration, *held)`, and its `attr` is a `System`. It stands for
the vector y(begin + duration), where

    y(begin) = start,    dy/dt = system.rates,

and the rates read nothing but literals and the system's own symbols: `system.state` for y, `TIME`
for t, and `system.held[k]` for the argument `held[k]`, which keeps its value throughout. So a walk
over the arguments sees all that the solution depends on, and a substitution never enters a system.

Each element has a relative error of about `system.tolerance`. A jump of the rates in t takes
effect at its own time, and their value at a single instant has no effect. If the solution does not
stay finite, or needs more than `MOST_STEPS` steps, every element is NaN.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from driftline.compiler.ir.graph import Node, literal, make, number, symbol, truth
from driftline.compiler.ir.traversal import listed, rebuild, substitute, unlisted
from driftline.compiler.transforms.elementwise import dependents

MOST_STEPS = 50_000  # a few milliseconds, so that a wild proposal costs a fit little
TIME = symbol("bound", "t")


def state_symbol(size: int) -> Node:
    return symbol("bound", "y", (size,))


@dataclass(frozen=True)
class System:
    rates: Node
    held: tuple[Node, ...]
    tolerance: float

    @property
    def state(self) -> Node:
        return state_symbol(self.rates.size)

    def rates_at(self, time: Node, state: Node, held: Sequence[Node]) -> Node:
        values = {TIME: time, self.state: state, **dict(zip(self.held, held, strict=True))}
        return substitute([self.rates], values)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (listed([self.rates, *self.held]), self.tolerance)


def _unpickled(parts: Any, tolerance: float) -> System:
    rates, *held = unlisted(parts)
    return System(rates, tuple(held), tolerance)


def of_time_alone(system: System) -> list[Node]:
    """The parts of the rates that read the time, but not the state."""
    on_state = set(dependents(system.rates, {system.state}))
    return [node for node in dependents(system.rates, {TIME}) if node not in on_state]


def solution(rates: Node, start: Node, begin: Node, duration: Node, tolerance: float) -> Node:
    """The `solve` node for rates that read `state_symbol(start.size)`, `TIME` and anything else.

    The largest parts of the rates that read neither become the held arguments.
    """
    state = state_symbol(start.size)
    held: dict[Node, Node] = {}
    inside = {state: state, TIME: TIME}

    def stand_in(node: Node) -> Node:
        if node in inside or node.op == "literal":
            return inside.get(node, node)
        name = held.setdefault(number(node), symbol("bound", f"held {len(held)}", node.shape))
        return truth(name) if node.boolean else name

    moving = dependents(rates, {state, TIME})
    for node in moving:
        inside[node] = rebuild(node, [stand_in(arg) for arg in node.args])
    closed = stand_in(rates)
    system = System(closed, tuple(held.values()), tolerance)
    begin = begin if TIME in moving else literal(0.0)
    return make("solve", (start, begin, duration, *held), start.shape, system)
