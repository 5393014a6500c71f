"""Declarations, in the order written: each may use those before it."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.errors import ModelError
from driftline.common.wording import counted
from driftline.compiler.ir.graph import Node, Role, Shape, broadcast, number, symbol
from driftline.compiler.ir.program import Check, Clock, Draw, Formula, Variable
from driftline.compiler.lowering import draws
from driftline.compiler.lowering.clock import lower_time
from driftline.compiler.lowering.context import Context
from driftline.compiler.lowering.expressions import Expressions
from driftline.compiler.lowering.guards import as_checks
from driftline.compiler.lowering.names import Closure, Meaning, Named
from driftline.compiler.lowering.settings import check_support, setting_value
from driftline.dsl import shapes, syntax


class Declarations:
    """All that has been declared so far, and what each name means in an expression."""

    def __init__(self, settings: Mapping[str, ArrayLike]) -> None:
        self.context = Context()
        self.names: dict[str, Meaning] = {"t": symbol("time")}
        self.clock = Clock()
        self.series_column: str | None = None
        self.params: list[Variable] = []
        self.priors: list[Draw] = []
        self.prior_checks: list[Check] = []
        self.fixed: dict[str, np.ndarray] = {}
        self.derived: list[Formula] = []
        self.states: list[Variable] = []
        self.outputs: list[Formula] = []
        self.observations: list[Variable] = []
        self.inputs: list[Variable] = []
        self._settings = settings
        self._known = ChainMap({}, self.context.constants)

    def add(self, item: syntax.Item) -> None:
        lowering = Expressions(self.context, ChainMap(self.names))
        match item:
            case syntax.Definition(kind="const"):
                self._add_const(lowering, item)
            case syntax.Definition():
                self._add_formula(lowering, item)
            case syntax.Prior():
                self._add_prior(lowering, item)
            case syntax.Variables():
                for variable in item.items:
                    self._add_variable(lowering, item.kind, variable)
            case syntax.Function():
                read = {n.name for n in syntax.walk(item.body) if isinstance(n, syntax.Name)}
                seen = {name: self.names[name] for name in read if name in self.names}
                self.names[item.name.name] = Closure(item, seen)
            case syntax.Time():
                self.clock = lower_time(lowering, item)
            case syntax.Series():
                self.series_column = item.column.value

    def _bind(self, name: syntax.Name, role: Role, shape: Shape) -> Node:
        node = self.names[name.name] = symbol(role, name.name, shape)
        self.context.name(node, name.name)
        return node

    def _add_const(self, lowering: Expressions, item: syntax.Definition) -> None:
        name, is_mask = item.name.name, False
        if name in self._settings:
            shape = lowering.shape(item.shape, item.span) or lowering.lower(item.value).shape
            value = setting_value(name, self._settings[name], shape, item.name.span)
        else:
            node = _defined_value(lowering, item)
            value = lowering.known(node, item.value.span, "a const").astype(float)
            is_mask = node.boolean or node in self.context.masks
            if np.isnan(value).any():
                hint = "look for 0/0, or the log or root of a negative number"
                raise ModelError(f"the const '{name}' is not a number", item.value.span, hint)
        const = self._bind(item.name, "const", value.shape)
        self.context.constants[const] = value
        if is_mask:
            self.context.masks.add(const)

    def _add_formula(self, lowering: Expressions, item: syntax.Definition) -> None:
        name, value = item.name.name, _defined_value(lowering, item)
        if value.size == 0:
            raise ModelError(f"'{name}' is empty", item.value.span, "check the slice or the range")
        self.context.name(number(value), name)
        self.names[name] = Named(value, tuple(dict.fromkeys(lowering.hazards)))
        variable = Variable(
            name, value.shape, item.name.span, period=_length(lowering, item, "period")
        )
        formulas = self.derived if item.kind == "param" else self.outputs
        formulas.append(Formula(variable, number(value), as_checks(lowering.hazards)))

    def _add_prior(self, lowering: Expressions, item: syntax.Prior) -> None:
        name, span = item.name.name, item.value.span
        declared = lowering.shape(item.shape, item.span) if item.shape else None
        prior = draws.lower_distribution(lowering, item.value)
        shape = draws.drawn_shape(prior, name, declared, span)
        draws.check_prior(self.context, prior, span)
        value = self._bind(item.name, "param", shape)
        period = _length(lowering, item, "period")
        self.params.append(Variable(name, shape, item.name.span, period=period, each=item.each))
        self.priors.append(Draw(name, value, prior, item.span))
        self.prior_checks += as_checks(lowering.hazards)
        if name in self._settings:
            fixed = setting_value(name, self._settings[name], shape, item.name.span)
            check_support(name, fixed, prior, self._known, span)
            self.fixed[name] = self._known[value] = fixed

    def _add_variable(self, lowering: Expressions, kind: str, item: syntax.Variable) -> None:
        shape = lowering.shape(item.shape, item.span)
        variable = Variable(item.name.name, shape, item.name.span)
        if kind == "counter":
            every = _length(lowering, item, "every")
            variable = replace(variable, counter=not every, every=every)
        if kind in ("state", "counter"):
            self._bind(item.name, "state", shape)
            self.states.append(replace(variable, period=_length(lowering, item, "period")))
        elif kind in ("input", "event"):
            variable = replace(variable, event=kind == "event")
            self.context.inputs[self._bind(item.name, "input", shape)] = variable
            self.inputs.append(replace(variable, columns=_columns(variable, item)))
        else:
            self.observations.append(replace(variable, columns=_columns(variable, item)))


def _defined_value(lowering: Expressions, item: syntax.Definition) -> Node:
    shape, value = lowering.shape(item.shape, item.span), lowering.lower(item.value)
    if not item.shape:
        return value
    shapes.check_fit(item.name.name, shape, "this value", value.shape, item.value.span)
    return broadcast(value, shape)


def _length(
    lowering: Expressions, item: syntax.Definition | syntax.Prior | syntax.Variable, name: str
) -> float:
    """The value of the option `period` or `every`, or 0 if it is not given."""
    for option in item.options:
        if option.name.name == name:
            length = lowering.scalar(option.value, name)
            if not 0 < length < np.inf:
                hint = f"this is {length:g}"
                if name == "period":
                    hint += "; degrees have period=360, and radians period=2*pi"
                raise ModelError(f"{name} must be finite and above 0", option.value.span, hint)
            return length
    return 0.0


def _columns(variable: Variable, item: syntax.Variable) -> tuple[str, ...]:
    if not item.columns:
        return tuple(variable.labels)
    if len(item.columns) != variable.size:
        message = f"'{variable.name}' has {counted(variable.size, 'element')}, but 'from' names"
        hint = "name one column for each element"
        raise ModelError(f"{message} {counted(len(item.columns), 'column')}", item.span, hint)
    for column in item.columns:
        if not column.value.strip():
            raise ModelError(
                "a column's name cannot be empty", column.span, "copy it from the data"
            )
    return tuple(column.value for column in item.columns)
