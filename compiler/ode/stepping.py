"""What the compiled solver (`runtime/ode.py`) asks of a system, as expressions."""

from __future__ import annotations

import math
from collections.abc import Sequence

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import (
    Node,
    apply,
    broadcast,
    concat,
    equal,
    literal,
    symbol,
    where,
)
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import rebuild, substitute, walk
from driftline.compiler.ode.switches import JUMPS, MIDDLE, find_switches
from driftline.compiler.ode.system import MOST_STEPS, TIME, System
from driftline.compiler.ode.tableau import FIFTH_ORDER_ERROR, STAGES, THIRD_ORDER_ERROR
from driftline.compiler.runtime import accuracy
from driftline.compiler.transforms.derivatives import NoDerivative, jvp
from driftline.compiler.transforms.elementwise import dependents

# The piece being solved runs from BEGIN + FIRST to BEGIN + LAST, and ELAPSED counts within it.
CLOCK = BEGIN, DURATION, FIRST, LAST = [
    symbol("bound", name) for name in ("begin", "duration", "first", "last")
]
ELAPSED, STEP, TRIES = (symbol("bound", name) for name in ("elapsed", "step", "tries"))


def _size(node: Node) -> Node:
    return apply("abs", node)


def _combined(weights: Sequence[float], slopes: Sequence[Node]) -> Node:
    return sum((w * slope for w, slope in zip(weights, slopes, strict=True)), literal(0.0))


def _squared_error(scale: Node, slopes: Sequence[Node]) -> Node:
    """Of a step, where `scale` is its length over each element's allowance."""
    fifth = (scale * _combined(FIFTH_ORDER_ERROR, slopes)) ** 2
    third = (scale * _combined(THIRD_ORDER_ERROR, slopes)) ** 2
    fine, rough = arrays.total(fifth), arrays.total(third)
    # Together the two estimates fall as the eighth power of the step.
    usual = fine * (fine / (fine + 0.01 * rough + accuracy.LEAST))
    # But the finer one passes through 0 near the edge of stability, where the rougher is as large
    # as the step's whole change.
    change = (scale * (_size(slopes[0]) + _size(_combined(STAGES[-1][1], slopes[:-1])))) ** 2
    return usual + arrays.total(third * (third / (third + change / 400 + accuracy.LEAST)) ** 3)


class Stepping:
    def __init__(self, system: System) -> None:
        self.switches = find_switches(system)
        self._state, self._tolerance = system.state, system.tolerance * accuracy.LOCAL_SHARE
        (self._rates,) = substitute([self.switches.rates], {MIDDLE: BEGIN + (FIRST + LAST) / 2})
        self._peak = symbol("bound", "peak", system.state.shape)
        self._direction = symbol("bound", "direction", (system.state.size + 1,))
        self.reads_time = TIME in walk([self._rates])
        self.track = [ELAPSED, STEP, TRIES, self._state, self._peak]
        self.point = [ELAPSED, self._state, self._direction]

    def _at(self, nodes: Sequence[Node], elapsed: Node, state: Node) -> list[Node]:
        return substitute(nodes, {TIME: BEGIN + FIRST + elapsed, self._state: state})

    def attempt(self) -> tuple[list[Node], Node]:
        """The `track` after one try at a step, and whether the piece needs more."""
        y, length = self._state, LAST - FIRST
        h = apply("minimum", STEP, length - ELAPSED)
        jumps = concat(node for node in dependents(self._rates, {y}) if node.op in JUMPS)
        first, sides, noise = self._at([self._rates, jumps, self._rounding()], ELAPSED, y)
        slopes, crosses = [first], literal(False)
        for share, weights in STAGES:
            end = y + h * _combined(weights, slopes)
            slope, new_sides = self._at([self._rates, jumps], ELAPSED + share * h, end)
            slopes.append(slope)
            crosses |= ~arrays.every(equal(sides, new_sides))
        size = apply("maximum", apply("maximum", _size(y), _size(end)), accuracy.DEPTH * self._peak)
        allowed = self._tolerance * size + h * noise + accuracy.LEAST
        excused = (h <= accuracy.INSTANT * length) & (equal(y, 0) | crosses)
        scale = h / where(excused, math.inf, allowed)
        square = _squared_error(scale, slopes)
        going = (ELAPSED < length) & (TRIES < MOST_STEPS)  # noqa: SIM300
        taken = going & (square <= 1)
        factor = accuracy.SAFETY / (((square**0.5) ** 0.5) ** 0.5) ** 0.5
        factor = apply("minimum", factor, accuracy.MOST_GROWTH)
        factor = where(factor > 1 / accuracy.MOST_GROWTH, factor, 1 / accuracy.MOST_GROWTH)
        elapsed = where(taken, where(h < length - ELAPSED, ELAPSED + h, length), ELAPSED)
        sound = arrays.total(_size(y) + _size(first)) < accuracy.GREATEST
        tries = where(going, where(sound, TRIES + 1, MOST_STEPS), TRIES)
        state = where(taken, where(_size(end) < accuracy.LEAST, 0.0, end), y)
        peak = apply("maximum", self._peak, _size(state))
        return [elapsed, h * factor, tries, state, peak], (elapsed < length) & (tries < MOST_STEPS)

    def linearisation(self) -> list[Node]:
        """At a `point`: the rates, their derivative along a direction in (y, t), their noise."""
        y, column = self._state, self._direction[:, None]
        try:
            slope = jvp(self._rates, {y: column[:-1], TIME: column[-1]}, 1)
        except NoDerivative:  # the stiff method then finds that it gains nothing
            slope = arrays.zeros(y.shape)
        return self._at([self._rates, slope, self._rounding()], ELAPSED, y)

    def _rounding(self) -> Node:
        """How much of each rate may be rounding error (Wilkinson's running bound).

        A rate that is a difference of nearly equal terms, as at an equilibrium, is no better.
        """
        bounds = {node: _size(node) for node in (self._state, TIME)}
        for node in dependents(self._rates, set(bounds)):
            if node not in bounds:
                given = [bounds.get(arg, arrays.zeros(arg.shape)) for arg in node.args]
                bounds[node] = broadcast(_carried(node, given), node.shape)
        bound = bounds.get(self._rates, arrays.zeros(self._rates.shape))
        return where(bound < math.inf, accuracy.ROUNDING * bound, 0.0)


def _carried(node: Node, bounds: list[Node]) -> Node:
    """A node's rounding error from those of its arguments, in units of the last place."""
    if node.op in ("take", "concat", "reduce"):
        return rebuild(node, bounds)
    if node.op == "where":
        return where(node.args[0], bounds[1], bounds[2])
    if node.op == "matmul":
        left, right = map(_size, node.args)
        return arrays.matmul(left, bounds[1]) + arrays.matmul(bounds[0], right)
    partials = OPERATIONS[node.op].partials if node.op in OPERATIONS else None
    if partials is None:
        return literal(0.0)
    pairs = zip(partials(apply, node, *node.args), bounds, strict=True)
    return sum((_size(slope) * bound for slope, bound in pairs), _size(node))
