"""Where rates jump or bend in time alone. A solver stops there, and so cannot step over a pulse."""

from __future__ import annotations

import math
from typing import NamedTuple

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, apply, concat, literal, symbol, where
from driftline.compiler.ir.traversal import rebuild, rewrite, substitute
from driftline.compiler.ode.system import TIME, System, of_time_alone
from driftline.compiler.transforms.derivatives import NoDerivative, jacobian

# A time inside the piece between two switches. Jumps are read there, so its ends need no care.
MIDDLE = symbol("bound", "middle")
COMPARISONS = ("less", "less_equal", "equal", "not_equal")
JUMPS = (*COMPARISONS, "sign", "floor", "ceil", "rint")


class Switches(NamedTuple):
    """`rates` read `MIDDLE` as well. `modes` is a vector that changes at each switch, and `reach`
    is how far past `TIME` one may look without missing a change and its return."""

    rates: Node
    modes: Node
    reach: Node


def find_switches(system: System) -> Switches:
    timed = of_time_alone(system)
    modes, reaches = [], [literal(math.inf)]
    for node in timed:
        if (gap := _gap(node)) is not None:
            modes.append(apply("sign", gap))
            reaches.append(_time_to_zero(gap))
        elif (level := _level(node)) is not None:
            whole = apply("floor", level)
            modes.append(whole)
            reaches += [_time_to_zero(level - whole), _time_to_zero(level - whole - 1)]
    among = set(timed)

    def frozen(node: Node, args: list[Node]) -> Node:
        if node in among and node.op in JUMPS:
            return substitute([node], {TIME: MIDDLE})[0]
        if node in among and node.op == "modulo":
            (turns,) = substitute([apply("floor", node.args[0] / node.args[1])], {TIME: MIDDLE})
            return args[0] - args[1] * turns
        return rebuild(node, args)

    rates = rewrite([system.rates], frozen)[system.rates]
    return Switches(rates, concat(modes), arrays.reduce("minimum", concat(reaches)))


def _gap(node: Node) -> Node | None:
    """What passes through 0 where the node switches."""
    if node.op in (*COMPARISONS, "minimum", "maximum"):
        return node.args[0] - node.args[1]
    # A square turns there, as at the peak of a bell-shaped pulse.
    is_square = node.op == "multiply" and node.args[0] is node.args[1]
    return node.args[0] if is_square or node.op in ("abs", "sign") else None


def _level(node: Node) -> Node | None:
    """What passes through a whole number where the node switches."""
    if node.op == "modulo":
        return node.args[0] / node.args[1]
    if node.op == "rint":
        return node.args[0] + 0.5
    return node.args[0] if node.op in ("floor", "ceil") else None


def _time_to_zero(gap: Node) -> Node:
    """Exact for a straight line. A curve is taken to bend towards 0, whichever way it does."""
    gap = arrays.reshape(gap, (gap.size,))
    try:
        slope = jacobian(gap, [TIME])[:, 0]
        bend = apply("abs", jacobian(slope, [TIME])[:, 0])
    except NoDerivative:
        return literal(math.inf)
    distance, closing = apply("abs", gap), -apply("sign", gap) * slope
    root = apply("sqrt", slope * slope + 2 * bend * distance)
    time = where(closing > 0, 2 * distance / (root + closing), (root - closing) / bend)
    return where(time >= 0, time, math.inf)
