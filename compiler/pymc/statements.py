"""Code for single statements: a random variable, a density, or an observation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from driftline.compiler.distributions import Distribution, Support
from driftline.compiler.distributions.base import TRUE
from driftline.compiler.distributions.correlation import LKJCorr
from driftline.compiler.distributions.gram_charlier import GramCharlier
from driftline.compiler.distributions.inflated import ZeroInflated
from driftline.compiler.distributions.real import NormalMixture
from driftline.compiler.distributions.truncated import Truncated
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, Shape, positions, symbol, truth
from driftline.compiler.ir.program import Draw
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.pymc.expressions import Code, Scope, numbers
from driftline.compiler.pymc.facts import Facts, is_hidden
from driftline.compiler.pymc.guards import ALWAYS
from driftline.compiler.pymc.names import ModelNames
from driftline.compiler.pymc.noise import Standard, standardise
from driftline.compiler.pymc.step import Density

OWN_FAMILIES: tuple[str, ...] = ("WrappedNormal", "VonMises", "NormalMixture", "NegativeBinomial")
OWN_FAMILIES += ("LogitBernoulli", "LogitBinomial", "EulerMultinomial", "Geometric")
OWN_FAMILIES += ("ZeroInflatedPoisson", "ZeroInflatedBinomial", "ZeroInflatedNegativeBinomial")


def call(function: str, *arguments: str) -> str:
    return f"{function}({', '.join(argument for argument in arguments if argument)})"


def shape_code(length: str, shape: Shape) -> str:
    sizes = [length] * bool(length) + [str(size) for size in shape]
    return f"({', '.join(sizes)}{',' * (len(sizes) == 1)})"


def family(law: Distribution) -> str:
    if isinstance(law, Truncated):
        whole = "whole=True" if law.support().whole else ""
        return call("Truncated", family(law.dist), tails(law.dist), vectors(law), whole)
    if isinstance(law, LKJCorr):
        return f"LKJCorr({law.order})"
    if isinstance(law, GramCharlier):
        return f"GramCharlier({law.coefficients.shape[-1]})"
    kind = type(law).__name__
    return f"{kind}()" if kind in OWN_FAMILIES else f"pm.{kind}"


def tails(law: Distribution) -> str:
    """The function that gives its log tails, or for a mixture those of its components."""
    if isinstance(law, GramCharlier):
        return f"{family(law)}.tails"
    if isinstance(law, ZeroInflated):
        return tails(law.count)
    if isinstance(law, NormalMixture):
        return tails(law.components)
    return f"{type(law).__name__.lower()}_tails"


def _ranks(law: Distribution) -> dict[str, int]:
    return _ranks(law.dist) if isinstance(law, Truncated) else law.ranks


def vectors(law: Distribution) -> str:
    """The keyword that names the arguments that are a vector for each draw, if there are any."""
    return f"vectors={tuple(_ranks(law))}" * bool(_ranks(law))


@dataclass(frozen=True)
class Writer:
    """Writes into one scope. `length` is the code for its time axis's length, if it has one."""

    scope: Scope
    facts: Facts
    model: ModelNames
    length: str = ""

    def line(self, text: str) -> None:
        self.scope.lines.append(text)

    def internal(self, label: str, role: str) -> str:
        return repr(self.model.internal(label, role))

    def _bounds(self, support: Support, lower: str, upper: str) -> dict[str, Node]:
        bounds = {lower: self.facts.bound(support.lower), upper: self.facts.bound(support.upper)}
        return {key: node for key, node in bounds.items() if node is not None}

    def keywords(self, law: Distribution, shape: Shape, seen: Node = ALWAYS) -> list[str]:
        """A distribution's arguments, lined up with draws of this shape that are `seen`."""
        given = law.arguments
        if isinstance(law, Truncated):
            given = law.dist.arguments | self._bounds(law.support(), "at_least", "at_most")
            given |= self._bounds(law.dist.support(), "least", "greatest")
        if isinstance(law, LKJCorr):
            given = {"eta": law.eta}
        ranks = [_ranks(law).get(key, 0) for key in given]
        whole_draws = arrays.some(seen, -1) if law.event_rank and seen.shape else seen
        used = [truth(whole_draws[(..., *[None] * rank)]) for rank in ranks]
        if 2 in ranks and seen.shape:  # a mean and a matrix, of which only the parts seen count
            by_rank = whole_draws, seen, (seen[..., None] * seen[..., None, :]) > 0
            used = [truth(by_rank[rank]) for rank in ranks]
        codes = self.scope.write(list(given.values()), used)
        batch = len(shape) - law.event_rank
        return [
            f"{key}={code.aligned(batch + rank - node.ndim).argument}"
            for (key, node), code, rank in zip(given.items(), codes, ranks, strict=True)
        ]

    def variable(
        self, wish: str, name: str, value: Node, law: Distribution, dims: str = ""
    ) -> None:
        sized = f"shape={shape_code(self.length, value.shape)}" * bool(self.length or value.shape)
        given = self.keywords(law, value.shape)
        if value in self.facts.turns and not law.support().circular:
            given.append(f"default_transform={call('Turn', *map(repr, self.facts.turns[value]))}")
        text = call(family(law), name, *given, sized, dims)
        self.scope.ready[value] = self.scope.assign(wish, Code(text, bool(self.length)))

    def flat(self, name: str, shape: Shape, support: Support, near: str = "") -> Code:
        """A free variable with no density of its own."""
        bounds = self._bounds(support, "lower", "upper")
        if support.total is not None:
            function, bounds = "free_simplex", {}
        else:
            function = (
                "free_angle" if support.circular else "free_bounded" if bounds else "free_real"
            )
        given = [
            f"{key}={self.scope.one(node).aligned(len(shape) - node.ndim).argument}"
            for key, node in bounds.items()
        ]
        sizes = shape_code(self.length, shape)
        return Code(call(function, name, sizes, near, *given), bool(self.length))

    def hidden(self, draw: Draw, role: str) -> None:
        """A draw whose arguments can all be computed by now."""
        form = standardise(draw.value, draw.distribution, self.facts)
        if draw.value in self.facts.turns and self.facts.has_density(draw.distribution):
            form = Standard(draw.value, draw.distribution, draw.value, TRUE)  # noise has no turns
        name = self.internal(draw.label, role)
        self.variable(f"{draw.label} {role}", name, form.noise, form.distribution)
        self.require(draw.label, form.valid)
        if form.value is not draw.value:
            self.scope.labels[form.value] = f"{draw.label} drawn"
            self.scope.ready[draw.value] = self.scope.one(form.value)

    def require(self, label: str, condition: Node) -> None:
        known = self.facts.value(condition)
        if known is None or not known.all():
            code = self.scope.one(condition).text
            self.line(call("require", self.internal(label, "in range"), code))

    def density(self, term: Density) -> None:
        value = self.scope.one(term.value).text
        arguments = self.keywords(term.distribution, term.value.shape)
        name = self.internal(term.label, "density")
        self.line(call("density", name, family(term.distribution), value, *arguments))

    def potential(self, label: str, role: str, node: Node) -> None:
        code = self.scope.one(node)
        total = code.argument if code.timed else f"{self.length} * {code.atom}"
        self.line(call("pm.Potential", self.internal(label, role), total))

    def measured(self, draw: Draw) -> tuple[Node, str]:
        """Where an observed draw is not missing, and the code of its data. From now on, its symbol
        stands for that data."""
        assert draw.observed is not None
        obs, index = draw.observed
        data = f"data.values[{obs.name!r}]"
        if not np.array_equal(index, positions(obs.shape)):
            data += f".reshape(data.n_rows, -1)[:, {numbers(index)}]"
        if draw.distribution.support().whole:
            data = call("counts", repr(obs.name), data)
        self.scope.pending |= {
            presence(draw): (f"{draw.label} seen", Code(f"real(~np.isnan({data}))", True)),
            draw.value: (draw.label, Code(f"real(np.nan_to_num({data}))", True)),
        }
        return truth(presence(draw)), data

    def observation(self, draw: Draw, seen: Node, data: str) -> None:
        assert draw.observed is not None
        (obs, index), law = draw.observed, draw.distribution
        whole_obs = np.array_equal(index, positions(obs.shape))
        name = repr(self.model.of[obs.name]) if whole_obs else self.internal(draw.label, "observed")
        arguments = self.keywords(law, draw.value.shape, seen)
        if law.support().circular:
            if is_hidden(law.arguments["mu"]):
                self.line(call("follow_turns", data, "data.point", arguments[0]))
            data = call("wrap", data)
        if law.event_rank:
            part = f"{law.name.lower()}_part"
            self.line(call("observe_vectors", name, family(law), part, data, *arguments))
        else:
            self.line(call("observe", name, family(law), data, vectors(law), *arguments))


def presence(draw: Draw) -> Node:
    """1 for each element of an observed draw that is in the data, else 0."""
    return symbol("data", draw.value.attr.name, draw.value.shape)


def unmet_readings(draws: tuple[Draw, ...]) -> Iterator[tuple[Draw, Draw, Node]]:
    """Each draw that reads an earlier obs, that obs, and whether it is missing when needed."""
    for draw in draws:
        read = symbols_in(draw.distribution.nodes)
        for earlier in draws:
            if earlier.observed and earlier.value in read:
                needed = arrays.some(presence(draw)) if draw.observed else ALWAYS
                yield draw, earlier, needed & ~arrays.every(presence(earlier))
