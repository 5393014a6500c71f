"""The `time` statement."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from driftline.common.errors import ModelError
from driftline.common.wording import did_you_mean, listed
from driftline.compiler.ir.program import Clock
from driftline.compiler.lowering.expressions import Expressions
from driftline.dsl import syntax

UNITS = ("second", "minute", "hour", "day", "week", "month", "year")
SOLVERS = ("adaptive", "rk4")
TOLERANCES = (1e-13, 1e-2)  # below that range rounding decides, and above it no estimate holds


def lower_time(lowering: Expressions, time: syntax.Time) -> Clock:
    options: dict[str, Any] = {}
    for option in time.options:
        name, value = option.name.name, option.value
        is_text = name in ("column", "unit", "solver")
        options[name] = _text(name, value) if is_text else _number(lowering, name, value)
        if options.get("solver") == "rk4" and "tolerance" in options:
            hint = "remove one of the two; with rk4, step= sets the accuracy"
            raise ModelError('solver="rk4" takes no tolerance', option.name.span, hint)
    return Clock(span=time.span, **options)


def check_solver_comes_first(module: syntax.Module) -> None:
    """`step` is lowered where it stands, and must know its solver by then."""
    below_step = False
    for item in module.items:
        below_step |= isinstance(item, syntax.Block) and item.kind == "step"
        if below_step and isinstance(item, syntax.Time):
            for name in (option.name for option in item.options):
                if name.name in ("solver", "tolerance"):
                    message = f"{name.name} must be set before the step block"
                    raise ModelError(message, name.span, "move the time statement above it")


def with_usage(clock: Clock, module: syntax.Module) -> Clock:
    """Record whether the model's text uses the time, and the length of a step."""
    nodes = [node for item in module.items for node in syntax.walk(item)]
    names = {node.name for node in nodes if isinstance(node, syntax.Name)}
    has_derivative = any(isinstance(node, syntax.Derivative) for node in nodes)
    return replace(clock, reads_time="t" in names, reads_dt="dt" in names or has_derivative)


def _text(name: str, value: syntax.Expression) -> str:
    if not isinstance(value, syntax.String) or not value.value.strip():
        example = "rk4" if name == "solver" else "day"
        hint = f'as in: {name}="{example}"'
        raise ModelError(f"{name} must be a name in quotes", value.span, hint)
    if name == "solver" and value.value not in SOLVERS:
        hint = f"use {listed(SOLVERS, 'or')}; the first takes stiff systems too"
        raise ModelError(f'"{value.value}" is not a solver', value.span, hint)
    if name == "unit" and value.value not in UNITS:
        hint = did_you_mean(value.value, UNITS) or f"use {listed(UNITS, 'or')}"
        raise ModelError(f'"{value.value}" is not a unit of time', value.span, hint)
    return value.value


def _number(lowering: Expressions, name: str, value: syntax.Expression) -> float:
    if isinstance(value, syntax.String):
        hint = "with dates, it counts in units of time from the first row"
        hint = "as in: tolerance=1e-9" if name == "tolerance" else hint
        raise ModelError(f"{name} must be a number", value.span, hint)
    number = lowering.scalar(value, name)
    if name == "tolerance" and not TOLERANCES[0] <= number <= TOLERANCES[1]:
        rule = "from {:g} to {:g}".format(*TOLERANCES)
        raise ModelError(f"tolerance must be {rule}", value.span, f"this is {number:g}")
    if not math.isfinite(number) or (name == "step" and number <= 0):
        rule = "finite and above 0" if name == "step" else "finite"
        raise ModelError(f"{name} must be {rule}", value.span, f"this is {number:g}")
    return number
