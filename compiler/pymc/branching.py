"""Code for the terms that read a summed-out whole number, and so differ from branch to branch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from driftline.compiler.distributions import own
from driftline.compiler.distributions.derived import Derived
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, equal
from driftline.compiler.ir.program import Draw
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.pymc.expressions import Code, Scope, numbers
from driftline.compiler.pymc.likelihoods import log_density, log_likelihood, only_if
from driftline.compiler.pymc.statements import Writer, call
from driftline.compiler.pymc.step import KEEPS_COUNT, Density
from driftline.compiler.pymc.summing import KEPT, Stage


class Terms:
    """A block's terms. Those that read no whole number go straight into the model, and `finish`
    adds the others to the block's `Branches`, which the code calls `name`."""

    def __init__(self, writer: Writer, stage: Stage | None, name: str) -> None:
        self.writer, self.stage, self.name = writer, stage, name
        self.densities: list[Density] = []
        self.logs: list[Node] = []
        self.observed: list[Draw] = []

    def density(self, term: Density) -> None:
        if self.writer.facts.is_summed(term.value, *term.distribution.nodes):
            self.densities.append(term)
        else:
            self.writer.density(term)

    def jacobian(self, label: str, node: Node) -> None:
        if self.writer.facts.is_summed(node):
            self.logs.append(node)
        else:
            self.writer.potential(label, "jacobian", node)

    def require(self, label: str, condition: Node) -> None:
        if self.writer.facts.is_summed(condition):
            self.logs.append(only_if(arrays.every(condition)))
        else:
            self.writer.require(label, condition)

    def hidden(self, draws: Sequence[Draw], role: str) -> None:
        """Continuous draws outside a step."""
        writer = self.writer
        for draw in draws:
            law = draw.distribution
            if not writer.facts.is_summed(*law.nodes):
                writer.hidden(draw, role)
                continue
            writer.facts.require_density(draw)
            code = writer.flat(writer.internal(draw.label, role), draw.value.shape, law.support())
            writer.scope.ready[draw.value] = writer.scope.assign(f"{draw.label} {role}", code)
            self.densities.append(Density(draw.label, law, draw.value))

    def observation(self, draw: Draw) -> None:
        writer, law = self.writer, draw.distribution
        seen, data = writer.measured(draw)
        if writer.facts.is_summed(*law.nodes):
            self.observed.append(draw)
        elif isinstance(law, Derived | own.Density):
            term = log_likelihood(writer, law, draw.value, seen, data)
            writer.potential(draw.label, "likelihood", term)
        else:
            writer.observation(draw, seen, data)

    def finish(self, steady: Scope) -> None:
        """`steady` is the scope that holds only consts and params."""
        outer, stage, name = self.writer, self.stage, self.name
        if stage is None:
            return
        if KEPT in stage.values:
            self.logs.append(only_if((KEPT < 0) | equal(KEPT, KEEPS_COUNT)))
        measured = {draw: outer.measured(draw) for draw in self.observed}
        roots = [*self.logs, *(seen for seen, _ in measured.values())]
        drawn: list[Density | Draw] = [*self.densities, *self.observed]
        for term in drawn:
            roots += [term.value, *term.distribution.nodes]
        leaves = [leaf for leaf in symbols_in(roots) if leaf not in stage.values]
        codes = outer.scope.write(leaves)
        # What is the same at every step is worked out once.
        timed = outer.length == "data.n_rows" or any(code.timed for code in codes)
        outer.line(f"{name} = {branches(stage, outer.length if timed else '1')}")
        scope = steady.branch(outer.scope.lines)
        for leaf, code in zip(leaves, codes, strict=True):
            text = f"{name}.by_stage({code.text})" if code.timed else code.text
            scope.pending[leaf] = (f"{code.text} by branch", Code(text, code.timed))
        for leaf, values in stage.values.items():
            text = f"{name}.by_branch({numbers(values)})"
            scope.pending[leaf] = (scope.labels.get(leaf, leaf.attr.name), Code(text, True))
        writer = replace(outer, scope=scope, length=f"{name}.size")
        terms = [arrays.total(log_density(writer, d.distribution, d.value)) for d in self.densities]
        for draw, (seen, data) in measured.items():
            spread = f"{name}.by_stage({data})"
            terms.append(log_likelihood(writer, draw.distribution, draw.value, seen, spread))
        for code in scope.write([*terms, *self.logs]):
            outer.line(f"{name}.add({code.text})")


def branches(stage: Stage, stages: str) -> str:
    return call("Branches", stages, numbers(stage.source), numbers(stage.target))
