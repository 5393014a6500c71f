"""Calls of `interpolate`."""

from __future__ import annotations

from dataclasses import replace

from driftline.common.errors import ModelError
from driftline.compiler.ir.graph import Node, concat, number, positions, symbol, take
from driftline.compiler.lowering.context import Context
from driftline.compiler.lowering.guards import Hazard
from driftline.compiler.lowering.names import Lowering
from driftline.compiler.transforms import curves
from driftline.dsl import shapes, syntax

_USAGE = "as in: interpolate(u), or interpolate(u, t - 4) for another time"


def lower_interpolate(lowering: Lowering, call: syntax.Call) -> Node:
    given = [*call.arguments, *(k.value for k in call.keywords if k.name.name == "when")]
    if not call.arguments or len(given) > 2 or len(given) < len((*call.arguments, *call.keywords)):
        raise ModelError("interpolate takes an input, and perhaps a time", call.span, _USAGE)
    context, read = lowering.context, lowering.lower(given[0])
    whole, elements = (read.args[0], read.attr) if read.op == "take" else (read, None)
    if (variable := context.inputs.get(whole)) is None or variable.event:
        raise ModelError("interpolate needs the name of an input here", given[0].span, _USAGE)
    elements = positions(whole.shape) if elements is None else elements
    when = number(lowering.lower(given[1])) if given[1:] else symbol("time")
    shape = shapes.limited((*when.shape, *read.shape), call.span)
    context.spend(call.span, when.size * read.size * context.curves.shape[2].bit_length())
    context.constants.update(curves.constants(context.curves))
    own = context.interpolated.setdefault(variable.name, curves.curve_input(variable))
    lines = [
        curves.line(context.curves, own.symbol("input"), int(element), take(when, k))
        for k in range(when.size)
        for element in elements.flat
    ]
    value = concat((value for value, _ in lines), shape)
    outside = concat((outside for _, outside in lines), shape) > 0 if shape else lines[0][1]
    message = f"interpolate reads '{variable.name}' at a time outside its table"
    lowering.hazards.append(Hazard(outside, value, message, call.span, timed=True))
    return value


def at_the_end(context: Context, hazard: Hazard) -> Hazard:
    """The same hazard at the end of a step, which a solver reaches too."""
    moved = {symbol("time"): symbol("next_time")}
    return replace(hazard, fails=context.substitute([hazard.fails], moved, hazard.span)[0])
