"""What happens in an instant, written into `step` so that no engine needs to know of it.

A step first returns to 0 the counters whose period is over, then applies the events of the row
that it leaves, and then moves. An event that a row at the same time must see gets a step of no
length, which does not move.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from driftline.common.errors import ModelError, Span
from driftline.compiler.grid import NEAR
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, apply, symbol, where
from driftline.compiler.ir.program import LEAVES_ROW, START, Block, Check, Clock, Draw, Variable
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.lowering.context import Context
from driftline.compiler.lowering.declarations import Declarations

_SHORT_STEP = 1e-6  # any valid length would do, as the move that it gives is thrown away


def with_periods(clock: Clock, states: list[Variable]) -> Clock:
    """Record the counters' periods, at whose ends a step must end too."""
    periods = {state.every: state.span for state in states if state.every}
    if not periods:
        return clock
    if clock.reads_dt:
        return replace(clock, reads_time=True, periods=tuple(periods))
    for every, span in periods.items():
        if clock.step and not math.isclose(every, round(every / clock.step) * clock.step):
            message = f"every={every:g} is not a multiple of the step, {clock.step:g}"
            hint = "use a step that divides it, or write the model in terms of dt"
            raise ModelError(message, span, hint)
    return replace(clock, reads_time=True)


def whole_step(declared: Declarations, step: Block, events: Mapping[str, Block]) -> Block:
    """`step`, after the counters' returns to 0 and the `on` block of each of the `events`."""
    context, states = declared.context, declared.states
    if not states or not (events or any(state.every for state in states)):
        return step
    span = states[0].span
    now = {state.symbol("state"): _after_reset(state) for state in states}
    if not events:
        return _rewritten(context, step, now, span)
    columns = {given.name: given.symbol("input") for given in declared.inputs}
    draws: list[Draw] = []
    checks: list[Check] = []

    def apply_if(condition: Node, block: Block) -> None:
        checks.extend(replace(check, holds=check.holds | ~condition) for check in block.checks)
        for state in states:
            old = state.symbol("state")
            now[old] = where(condition, block.values.get(state.name, now[old]), now[old])

    for name, written in events.items():
        happens = (LEAVES_ROW > 0) & (arrays.reduce("add", apply("abs", columns[name])) > 0)
        block = _rewritten(context, written, now, span)
        draws += [_harmless_unless(happens, draw) for draw in block.draws]
        apply_if(happens, block)
    moves, dt = symbol("next_time") > symbol("time"), symbol("dt")
    length = where(moves, dt, declared.clock.step or _SHORT_STEP)
    step = _rewritten(context, step, now | {dt: length}, span)
    apply_if(moves, step)
    values = {state.name: now[state.symbol("state")] for state in states}
    return Block((*draws, *step.draws), values, step.sites, tuple(checks))


def _after_reset(state: Variable) -> Node:
    """0 in the first step of a counter's period, and otherwise the old value."""
    if not state.every:
        return state.symbol("state")
    left, reached = (
        apply("ceil", (symbol(end) - START) / state.every - NEAR) for end in ("time", "next_time")
    )
    return where(reached > left, 0.0, state.symbol("state"))


def _harmless_unless(happens: Node, draw: Draw) -> Draw:
    """Every step makes the draw. With no event, an argument such as `0.1 * dose` may be invalid."""

    def guarded(argument: Node) -> Node:
        reads_row = any(leaf.attr.role in ("input", "draw") for leaf in symbols_in([argument]))
        return where(happens, argument, 1.0) if reads_row else argument

    return replace(draw, distribution=draw.distribution.mapped(guarded))


def _rewritten(context: Context, block: Block, changes: Mapping[Node, Node], span: Span) -> Block:
    roots = [
        *block.values.values(),
        *(node for draw in block.draws for node in draw.distribution.nodes),
        *(node for check in block.checks for node in (check.holds, check.subject)),
    ]
    new = dict(zip(roots, context.substitute(roots, changes, span), strict=True))
    return Block(
        tuple(replace(d, distribution=d.distribution.mapped(new.__getitem__)) for d in block.draws),
        {name: new[value] for name, value in block.values.items()},
        block.sites,
        tuple(replace(c, holds=new[c.holds], subject=new[c.subject]) for c in block.checks),
    )
