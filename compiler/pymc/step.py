"""A step as it is being taken apart into free variables, recursions and densities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from driftline.compiler.distributions import Distribution, Support
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, concat, symbol
from driftline.compiler.ir.program import Draw, Program, Variable
from driftline.compiler.ir.traversal import rebuild, rewrite
from driftline.compiler.pymc.summing import Chain, Stage, continuous_draws

KEEPS_COUNT = symbol("data", "keeps count")  # 0 where counters have returned to 0, else 1


@dataclass(frozen=True, eq=False)
class Piece:
    """Elements of a state that one expression sets, with symbols for their old and new values."""

    label: str
    state: Variable
    old: Node
    new: Node
    first: Node


class Density(NamedTuple):
    label: str
    distribution: Distribution
    value: Node


class Free(NamedTuple):
    """A flat free variable. It is `proportional` if its noise shrinks as it nears 0."""

    support: Support
    proportional: bool = False


@dataclass
class Step:
    """`values` are the pieces still to be computed and `draws` those still to be placed. The rest
    is settled: pieces that are `free`, and the terms of the log density."""

    labels: dict[Node, str]
    values: dict[Piece, Node]
    draws: list[Draw]
    free: dict[Piece, Free] = field(default_factory=dict)
    densities: list[Density] = field(default_factory=list)
    jacobians: list[tuple[str, Node]] = field(default_factory=list)
    conditions: list[tuple[str, Node]] = field(default_factory=list)

    def copy(self) -> Step:
        return self.substituted({})

    @property
    def arguments(self) -> list[Node]:
        """Every expression but the pieces' values."""
        laws = [d.distribution for d in self.draws] + [d.distribution for d in self.densities]
        terms = [node for _, node in self.jacobians + self.conditions]
        return (
            [node for law in laws for node in law.nodes] + [d.value for d in self.densities] + terms
        )

    def substituted(self, replacements: Mapping[Node, Node]) -> Step:
        new = rewrite(
            [*self.values.values(), *self.arguments],
            lambda node, args: replacements[node] if node in replacements else rebuild(node, args),
        )
        self.labels.update({new[old]: self.labels[old] for old in new if old in self.labels})
        change = new.__getitem__
        return Step(
            self.labels,
            {piece: new[value] for piece, value in self.values.items()},
            [replace(draw, distribution=draw.distribution.mapped(change)) for draw in self.draws],
            dict(self.free),
            [Density(d.label, d.distribution.mapped(change), new[d.value]) for d in self.densities],
            [(label, new[node]) for label, node in self.jacobians],
            [(label, new[node]) for label, node in self.conditions],
        )


def whole_densities(stage: Stage | None) -> list[Density]:
    return [Density(d.label, d.distribution, d.value) for d in stage.draws] if stage else []


def assembled(state: Variable, pieces: list[Piece]) -> Node:
    """A state in terms of its pieces' old values."""
    whole = concat([piece.old for piece in pieces if piece.state is state], state.shape)
    return whole * KEEPS_COUNT if state.counter else whole


def split_step(program: Program, chain: Chain | None, labels: dict[Node, str]) -> Step:
    values: dict[Piece, Node] = {}
    for state in program.states:
        value, offset = program.step.values[state.name], 0
        first = arrays.reshape(program.init.values[state.name], (state.size,))
        for part in value.args if value.op == "concat" else [value]:
            label = state.name if part is value else f"{state.name} {offset}"
            old, new = (symbol("state", f"{label} {age}", part.shape) for age in ("old", "new"))
            start = arrays.reshape(first[offset : offset + part.size], part.shape)
            values[Piece(label, state, old, new, start)] = part
            offset += part.size
    states = {state.symbol("state"): assembled(state, list(values)) for state in program.states}
    summed = whole_densities(chain.step if chain else None)
    return Step(labels, values, continuous_draws(program.step), {}, summed).substituted(states)
