"""`init`, `step`, `observe` and `on`: from statements to draws and values."""

from __future__ import annotations

from collections import ChainMap
from dataclasses import replace

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.ir.graph import Node, Shape, broadcast, literal, number, symbol
from driftline.compiler.ir.program import Block, Draw, Variable
from driftline.compiler.lowering import derived, draws, indexing, ode, own
from driftline.compiler.lowering.cells import Cells
from driftline.compiler.lowering.declarations import Declarations
from driftline.compiler.lowering.expressions import Expressions
from driftline.compiler.lowering.guards import Hazard, as_checks
from driftline.compiler.lowering.names import Named
from driftline.compiler.transforms import past
from driftline.dsl import shapes, syntax


def lower_block(declared: Declarations, block: syntax.Block) -> Block:
    return _BlockLowering(declared, block).run()


class _BlockLowering:
    def __init__(self, declared: Declarations, block: syntax.Block) -> None:
        self.context = declared.context
        self.clock = declared.clock
        self.block = block
        self.names = ChainMap({}, declared.names)
        self.draws: list[Draw] = []
        self.readings: list[derived.Reading] = []
        self.hazards: list[Hazard] = []
        self.equations: list[ode.Equation] = []
        self.awaited = sum(isinstance(s, syntax.Derivative) for s in block.statements)
        # While d/dt lines remain, a next value that is read hides behind a symbol, so that the
        # stages do not move the states inside it. This maps those symbols back.
        self.held: dict[Node, Node] = {}
        owned = declared.observations if block.kind == "observe" else declared.states
        self.cells = {v.name: Cells(v, primed=block.kind in ("step", "on")) for v in owned}
        self.names.update({cells.written: cells for cells in self.cells.values()})
        if block.kind == "step":
            self.names.update({"t'": symbol("next_time"), "dt": symbol("dt")})
            self.names.update({f"{u.name}'": u.symbol("next_input") for u in declared.inputs})
            self.names.update({obs.name: past.left(obs) for obs in declared.observations})
        if block.kind == "init":
            for counter in (state for state in owned if state.counter or state.every):
                del self.cells[counter.name]
                self.names[counter.name] = literal(np.zeros(counter.shape))

    def run(self) -> Block:
        for statement in self.block.statements:
            name = statement.target.name.name
            lowering = Expressions(self.context, self.names, self._hold)
            if name in self.cells:
                self._set_declared(lowering, statement, self.cells[name])
            elif name not in self.names:  # what is left is a counter's 0, restated in init
                self._set_local(lowering, statement)
            self._keep(lowering.hazards)
        span = self.block.span
        if self.block.kind == "on":
            for cells in self.cells.values():
                cells.keep_the_rest(span)
        sites = {name: cells.sites(self.block.kind, span) for name, cells in self.cells.items()}
        values = {name: cells.read(span) for name, cells in self.cells.items()}
        checks = as_checks(self.hazards)
        drawn = derived.with_readings(self.context, self.draws, self.readings, checks)
        return Block(drawn, values, sites, checks)

    def _set_local(self, lowering: Expressions, statement: syntax.Statement) -> None:
        target, name = statement.target, statement.target.name.name
        shape = lowering.shape(target.subscripts, target.span) if target.subscripts else None
        if isinstance(statement, syntax.Draw):
            self.names[name] = self._draw(lowering, statement, name, shape)
        else:
            value = _value(lowering, statement, name, shape)
            self.context.name(value, name)
            hazards = tuple(dict.fromkeys([*lowering.inherited, *lowering.hazards]))
            self.names[name] = Named(value, hazards, local=True)

    def _set_declared(
        self, lowering: Expressions, statement: syntax.Statement, cells: Cells
    ) -> None:
        target, variable = statement.target, cells.variable
        key = indexing.lower_key(lowering, target.subscripts, variable.shape, target.name)
        for part, subscript in zip(key, target.subscripts, strict=True):
            if isinstance(part, Node):
                message = "an index on the left must be known before the model runs"
                hint = "set the whole array: [a if i == k else b for i in range(n)]"
                raise ModelError(message, subscript.span, hint)
        index = indexing.flat_indices(variable.shape, key)
        label = target.name.written + _brackets(key)
        if isinstance(statement, syntax.Draw):
            value = self._draw(lowering, statement, label, index.shape, (cells, index))
        elif self.block.kind == "observe":
            value = number(_value(lowering, statement, label, index.shape))
            value = self._read(value, statement, label, (variable, index))
        else:
            value = number(_value(lowering, statement, label, index.shape))
        cells.claim(index, statement.span)
        if isinstance(statement, syntax.Derivative):
            hazards = (*lowering.inherited, *lowering.hazards)
            self.equations.append(ode.Equation(variable.symbol("state"), index, value, hazards))
            self.awaited -= 1
            if not self.awaited:
                self._solve(statement.span)
        else:
            cells.fill(index, self._released(value, statement.span))

    def _draw(
        self,
        lowering: Expressions,
        statement: syntax.Statement,
        label: str,
        shape: Shape | None,
        into: tuple[Cells, np.ndarray] | None = None,
    ) -> Node:
        span = statement.value.span
        name = f"{self.block.title} {label}"
        if into and self.block.kind == "observe" and own.is_own(lowering, statement.value):
            value = symbol("draw", name, into[1].shape)
            distribution = own.lower_own(lowering, statement.value, value, *into)
        else:
            distribution = draws.lower_distribution(lowering, statement.value)
            draws.check_place(distribution, self.block.kind, span)
        shape = draws.drawn_shape(distribution, label, shape, span)
        if 0 in shape:
            return literal(np.zeros(shape))
        draws.check_literals(distribution, span)
        observed = (into[0].variable, into[1]) if into and self.block.kind == "observe" else None
        if observed is None:  # a missing observation checks nothing
            lowering.hazards += draws.count_hazards(distribution, span)
        value = symbol("draw", name, shape)
        self.context.name(value, statement.target.name.name)
        self.context.origins.setdefault(value, statement.span)
        distribution = distribution.mapped(lambda node: self._released(node, span))
        self.draws.append(Draw(label, value, distribution, statement.span, observed))
        return value

    def _read(
        self,
        value: Node,
        statement: syntax.Statement,
        label: str,
        target: tuple[Variable, np.ndarray],
    ) -> Node:
        """An obs that is set with `=`. Its distribution waits until every use of a draw is seen."""
        readings, value = derived.readings(
            self.context, self.draws, value, label, target, statement
        )
        self.readings += readings
        return value

    def _solve(self, span: Span) -> None:
        ends, hazards = ode.advance(self.context, self.equations, self.clock, self.held, span)
        self._keep(hazards)
        for equation, end in zip(self.equations, ends, strict=True):
            self.cells[equation.state.attr.name].fill(equation.index, end)

    def _hold(self, node: Node) -> Node:
        if not self.awaited or node.op == "literal":
            return node
        stand_in = symbol("draw", f"held {len(self.held)}", node.shape)
        self.held[stand_in] = node
        return stand_in

    def _released(self, node: Node, span: Span) -> Node:
        return self.context.substitute([node], self.held, span)[0]

    def _keep(self, hazards: list[Hazard]) -> None:
        for hazard in hazards:
            roots = [hazard.fails, hazard.subject]
            fails, subject = self.context.substitute(roots, self.held, hazard.span)
            self.hazards.append(replace(hazard, fails=fails, subject=subject))


def _value(
    lowering: Expressions, statement: syntax.Statement, label: str, shape: Shape | None
) -> Node:
    value, span = lowering.lower(statement.value), statement.value.span
    if value.op == "literal" and np.isnan(value.attr).any():
        hint = "look for 0/0, or the log or root of a negative number"
        raise ModelError("this value is not a number", span, hint)
    if shape is None:
        return value
    shapes.check_fit(label, shape, "this value", value.shape, span)
    return broadcast(value, shape)


def _brackets(key: list[indexing.Part]) -> str:
    """A static key as text. No two statements of a block pick alike, so it tells them apart."""
    texts = []
    for part in key:
        if isinstance(part, slice):
            bounds = ("" if n is None else str(n) for n in (part.start, part.stop, part.step))
            texts.append(":".join(bounds).removesuffix(":"))
        else:
            texts.append(str(part.tolist() if isinstance(part, np.ndarray) else part))
    return f"[{', '.join(texts)}]" if texts else ""
