"""The `solve` nodes of a step: when one call gives their whole path, and the code that calls."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, concat, literal, positions, symbol, take, where
from driftline.compiler.ir.traversal import rebuild, substitute, symbols_in, walk
from driftline.compiler.ode.system import TIME
from driftline.compiler.pymc.equations import is_unknown, write_equations
from driftline.compiler.pymc.expressions import Code, Scope
from driftline.compiler.pymc.facts import Facts
from driftline.compiler.pymc.names import Names
from driftline.compiler.pymc.statements import Writer, call
from driftline.compiler.pymc.step import Piece, Step
from driftline.compiler.transforms.derivatives import AFFINE, degrees, jvp


class Trajectory(NamedTuple):
    """Pieces that a `solve` node sets, where each step starts at `carried * x + added`, and x is
    the end of the step before. `order` takes the pieces' elements, end to end, to the node's."""

    node: Node
    values: dict[Piece, Node]
    order: np.ndarray
    carried: Node
    added: Node


def solves_in(roots: Iterable[Node]) -> list[Node]:
    return [node for node in walk(roots) if node.op == "solve"]


def take_trajectory(step: Step, facts: Facts) -> Trajectory | None:
    """Remove the pieces of a solution that needs nothing else among the step's values."""
    step.values = {piece: _unconditional(value) for piece, value in step.values.items()}
    for node in solves_in(step.values.values()):
        values = {
            piece: value
            for piece, value in step.values.items()
            if value is node or (value.op == "take" and value.args[0] is node)
        }
        index = {
            piece: positions(node.shape) if value is node else value.attr
            for piece, value in values.items()
        }
        places = np.concatenate([[], *(part.ravel() for part in index.values())])
        if not np.array_equal(np.sort(places), positions(node.shape)):
            continue
        x = symbol("state", "last solution", node.shape)
        (start,) = substitute([node.args[0]], {p.old: take(x, index[p]) for p in values})
        if {p.old for p in step.values}.intersection(symbols_in([start, *node.args[1:]])):
            continue
        if not _is_carried(start, x):
            continue
        carried = jvp(start, {x: literal(np.ones((x.size, 1)))}, 1)[:, 0]
        if is_unknown(carried, facts):
            continue
        for piece in values:
            del step.values[piece]
        (added,) = substitute([start], {x: arrays.zeros(x.shape)})
        return Trajectory(node, values, np.argsort(places), carried, added)
    return None


def _unconditional(value: Node) -> Node:
    """A choice between a solution and its start, as events make, is a solution over no time."""
    if value.op != "where" or value.args[0].shape:
        return value
    moves, end, otherwise = value.args
    node = end.args[0] if end.op == "take" else end
    if node.op != "solve":
        return value
    start, begin, duration, *held = node.args
    if substitute([end], {node: start})[0] is not otherwise:
        return value
    paused = rebuild(node, [start, begin, where(moves, duration, 0.0), *held])
    return substitute([end], {node: paused})[0]


def _is_carried(start: Node, x: Node) -> bool:
    """Whether each element of `start` is affine in its own element of `x`, and reads no other."""
    return all(
        (degrees([start], {x: own})[start] <= AFFINE * own).all()
        for own in np.eye(x.size, dtype=bool)
    )


class Solvers:
    """Writes the calls, and the `definitions` that they need before `build_model`."""

    def __init__(self, names: Names, facts: Facts) -> None:
        self.names, self.facts = names, facts
        self.definitions: list[list[str]] = []
        self._named: dict[tuple[object, ...], str] = {}

    def _solver(self, scope: Scope, node: Node, start: Node) -> tuple[str, str]:
        """The names of the solver, and of what it is given at each step."""
        system, (_, begin, duration, *held) = node.attr, node.args
        rates = system.rates_at(TIME, system.state, held)
        found = write_equations(rates, system.state, TIME, self.facts)
        settings = (node.size, found.n_unknowns, found.n_switches, system.tolerance)
        key = (*found.body, *settings)
        if key not in self._named:
            function, solver = self.names.identifier("equations"), self.names.identifier("solver")
            body = [f"    {line}" for line in found.body]
            self.definitions += [
                [f"def {function}(t, x, p, values, slopes):", *body],
                [f"{solver} = {call('Solver', function, *map(repr, settings))}"],
            ]
            self._named[key] = solver
        given = scope.assign("given", scope.one(concat([start, *found.held, begin, duration])))
        return self._named[key], given.text

    def _steps(self, scope: Scope, node: Node, start: Node, length: str) -> str:
        solver, given = self._solver(scope, node, start)
        return call(f"{solver}.steps", given, length)

    def _define(self, writer: Writer, node: Node, steps: str) -> None:
        text = call("solved", writer.internal("equations", "solved"), steps)
        writer.scope.ready[node] = writer.scope.assign("solution", Code(text, True))

    def whole_path(
        self, writer: Writer, path: Trajectory, first: dict[Piece, Code], solved: Callable[..., str]
    ) -> None:
        """Solve from the pieces' first values, each step from the end of the last."""
        scope = writer.scope
        firsts = {p: symbol("state", f"{p.label} first", p.old.shape) for p in path.values}
        scope.ready |= {node: first[piece] for piece, node in firsts.items()}
        codes = scope.write([take(concat(firsts.values()), path.order), path.carried])
        given = [code.argument for code in codes]
        steps = solved(*self._solver(scope, path.node, path.added), *given)
        self._define(writer, path.node, steps)

    def one_step(self, scope: Scope, roots: Iterable[Node]) -> None:
        """Inside a scan."""
        for node in solves_in(roots):
            if node not in scope.ready:
                steps = self._steps(scope, node, node.args[0], "1")
                scope.ready[node] = scope.assign("solution", Code(f"{steps}[0]"))

    def every_step(self, writer: Writer, roots: Iterable[Node]) -> None:
        """Once the start of each step is known."""
        for node in solves_in(roots):
            if node not in writer.scope.ready:
                steps = self._steps(writer.scope, node, node.args[0], writer.length)
                self._define(writer, node, steps)
