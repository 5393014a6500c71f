"""The `time` statement."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from driftline.common.errors import ModelError
from driftline.common.wording import did_you_mean, listed
from driftline.compiler.lowering.expressions import Expressions
from driftline.compiler.program import Clock
from driftline.dsl import syntax

UNITS = ("second", "minute", "hour", "day", "week", "month", "year")


def lower_time(lowering: Expressions, time: syntax.Time) -> Clock:
    options: dict[str, Any] = {}
    for option in time.options:
        name, value = option.name.name, option.value
        is_text = name in ("column", "unit")
        options[name] = _text(name, value) if is_text else _number(lowering, name, value)
    return Clock(span=time.span, **options)


def with_usage(clock: Clock, module: syntax.Module) -> Clock:
    """Record whether the model's text uses the time, and the length of a step."""
    nodes = [node for item in module.items for node in syntax.walk(item)]
    names = {node.name for node in nodes if isinstance(node, syntax.Name)}
    has_derivative = any(isinstance(node, syntax.Derivative) for node in nodes)
    return replace(clock, reads_time="t" in names, reads_dt="dt" in names or has_derivative)


def _text(name: str, value: syntax.Expression) -> str:
    if not isinstance(value, syntax.String) or not value.value.strip():
        raise ModelError(f"{name} must be a name in quotes", value.span, f'as in: {name}="day"')
    if name == "unit" and value.value not in UNITS:
        hint = did_you_mean(value.value, UNITS) or f"use {listed(UNITS, 'or')}"
        raise ModelError(f'"{value.value}" is not a unit of time', value.span, hint)
    return value.value


def _number(lowering: Expressions, name: str, value: syntax.Expression) -> float:
    if isinstance(value, syntax.String):
        hint = "with dates, it counts in units of time from the first row"
        raise ModelError(f"{name} must be a number", value.span, hint)
    number = lowering.scalar(value, name)
    if not math.isfinite(number) or (name == "step" and number <= 0):
        rule = "finite and above 0" if name == "step" else "finite"
        raise ModelError(f"{name} must be {rule}", value.span, f"this is {number:g}")
    return number
