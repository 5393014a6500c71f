"""Turn params into states that never change, so that a filter learns them with the rest."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from driftline.compiler.distributions.flat import Flat
from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir.graph import Node, symbol
from driftline.compiler.ir.program import Block, Check, Draw, Formula, Program, Shortcut, Variable
from driftline.compiler.ir.traversal import rebuild, rewrite
from driftline.compiler.structure.noise import reads


class Renaming:
    """Replaces symbols, and remembers what each expression became."""

    def __init__(self, replacements: Mapping[Node, Node]) -> None:
        self._replacements = replacements
        self.done: dict[Node, Node] = {}

    def __call__(self, node: Node) -> Node:
        if node not in self.done:
            self.done |= rewrite(
                [node],
                lambda n, args: (
                    self._replacements[n] if n in self._replacements else rebuild(n, args)
                ),
            )
        return self.done[node]

    def checks(self, checks: Sequence[Check]) -> tuple[Check, ...]:
        return tuple(Check(self(c.holds), self(c.subject), c.message, c.span) for c in checks)

    def draw(self, draw: Draw) -> Draw:
        return dataclasses.replace(
            draw, value=self(draw.value), distribution=draw.distribution.mapped(self)
        )

    def formula(self, formula: Formula) -> Formula:
        return Formula(formula.variable, self(formula.value), self.checks(formula.checks))

    def shortcut(self, taken: Shortcut | None) -> Shortcut | None:
        return taken and Shortcut(
            self(taken.start), self(taken.taken), self(taken.exact), taken.span
        )

    def block(self, block: Block) -> Block:
        values = {name: self(value) for name, value in block.values.items()}
        return Block(
            tuple(map(self.draw, block.draws)), values, block.sites, self.checks(block.checks)
        )


def promote(program: Program, params: Sequence[Variable]) -> Program:
    """The params become the first states, and the derived params that read them become outputs.

    No other free param's prior may read them.
    """
    moved = [pair for pair in zip(program.params, program.priors, strict=True) if pair[0] in params]
    kept = [
        pair for pair in zip(program.params, program.priors, strict=True) if pair[0] not in params
    ]
    drawn = {p.symbol("param"): symbol("draw", f"prior {p.name}", p.shape) for p, _ in moved}
    at_start = Renaming(drawn)
    later = Renaming({p.symbol("param"): p.symbol("state") for p, _ in moved})
    sites = {p.name: (prior.span,) * p.size for p, prior in moved}

    def with_params(block: Block, renaming: Renaming, priors: Sequence[Draw]) -> Block:
        values = {p.name: p.symbol("param") for p, _ in moved} | dict(block.values)
        return renaming.block(
            Block((*priors, *block.draws), values, sites | dict(block.sites), block.checks)
        )

    changing = [formula for formula in program.derived if reads([formula.value], set(drawn))]
    simple = program.if_fully_read
    result = dataclasses.replace(
        program,
        params=tuple(param for param, _ in kept),
        priors=tuple(prior for _, prior in kept),
        derived=tuple(formula for formula in program.derived if formula not in changing),
        states=(*(param for param, _ in moved), *program.states),
        outputs=tuple(map(later.formula, (*program.outputs, *changing))),
        init=with_params(program.init, at_start, [prior for _, prior in moved]),
        step=with_params(program.step, later, []),
        observe=later.block(program.observe),
        if_fully_read=simple and promote(simple, [p for p in simple.params if p.name in sites]),
    )
    pairs = [*at_start.done.items(), *later.done.items()]
    return dataclasses.replace(
        result,
        names={new: program.names[old] for old, new in pairs if old in program.names},
        origins={new: program.origins[old] for old, new in pairs if old in program.origins},
    )


def promote_while(
    program: Program, accepts: Callable[[Program, int], bool], flat: bool = False
) -> Program:
    """Promote as many free params with normal priors as leave the program acceptable.

    `accepts` also gets the number of state elements, from the first, that were params. If `flat`,
    params that are `Flat()` may become flat starts.
    """
    chosen: list[Variable] = []
    result = program
    for param, own in reversed(list(zip(program.params, program.priors, strict=True))):
        law = own.distribution
        suits = isinstance(law, Normal | MvNormal) or (flat and isinstance(law, Flat))
        if param.name in program.fixed or not suits:
            continue
        others = [
            node
            for other, prior in zip(program.params, program.priors, strict=True)
            if other in program.free_params and other not in chosen
            for node in prior.distribution.nodes
        ]
        if reads(others, {param.symbol("param")}):
            continue
        trial = promote(program, [param, *chosen])
        if accepts(trial, sum(p.size for p in (param, *chosen))):
            chosen, result = [param, *chosen], trial
    return result
