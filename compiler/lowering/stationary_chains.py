"""The stationary distribution of a finite Markov chain, as draws for `init`.

Elements that feed nothing back, such as lagged copies of a regime, stay out of the linear algebra.
They get their values from a few steps taken after the rest have been drawn.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.common.wording import quoted
from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.base import normalised
from driftline.compiler.distributions.discrete import Bernoulli, Categorical
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import exp, sqrt
from driftline.compiler.ir.graph import (
    Node,
    broadcast,
    concat,
    literal,
    positions,
    symbol,
    take,
    where,
)
from driftline.compiler.ir.program import Block, Draw, Program, Variable
from driftline.compiler.ir.traversal import rebuild, rewrite, symbols_in
from driftline.compiler.structure.finite.branches import Floats, Integers, draws_behind, in_words
from driftline.compiler.structure.finite.enumeration import StateSpace, state_space

MOST_STATES = 64
_OTHERWISE = "give it a start such as Categorical([0.5, 0.5])"


class Chains:
    """The step of each element of the states, by its place when they are laid end to end."""

    def __init__(self, program: Program, step: Block) -> None:
        self._program = program
        self._labels = [label for state in program.states for label in state.labels]
        self._old = [symbol("state", f"<{label}>") for label in self._labels]
        spelt, start = {}, 0
        for state in program.states:
            spelt[state.symbol("state")] = concat(
                self._old[start : start + state.size], state.shape
            )
            start += state.size
        values = _given(concat(step.values[state.name] for state in program.states), spelt)
        self._new = [values[k] for k in range(values.size)]
        self._draws = [_draw_given(draw, spelt) for draw in step.draws]
        places = {node: k for k, node in enumerate(self._old)}
        self._reads = [
            {places[node] for node in self._symbols([k]) if node in places} for k in places.values()
        ]

    def _behind(self, elements: Collection[int]) -> list[Draw]:
        return draws_behind([self._new[k] for k in elements], self._draws)

    def _symbols(self, elements: Collection[int]) -> list[Node]:
        arguments = [node for draw in self._behind(elements) for node in draw.distribution.nodes]
        return symbols_in([*(self._new[k] for k in elements), *arguments])

    def _read_by(self, elements: Collection[int]) -> set[int]:
        return {other for k in elements for other in self._reads[k]}

    def are_finite(self, elements: Collection[int]) -> bool:
        """Whether whole-number draws, and no others, make them random."""
        found = set(elements)
        while more := self._read_by(found) - found:
            found |= more
        draws = self._behind(found)
        return bool(draws) and all(draw.distribution.support().whole for draw in draws)

    def start(self, elements: Sequence[int], span: Span, dt: float) -> tuple[list[Draw], Node]:
        """Draws, and the elements' values in terms of them."""
        for other in sorted(self._read_by(elements) - set(elements)):
            name = quoted(self._labels[other])
            message = (
                f"Stationary() needs states whose step reads only each other, and this reads {name}"
            )
            raise ModelError(message, span, f"start {name} with Stationary() too")
        for node in self._symbols(elements):
            if node.attr.role not in ("const", "param", "dt", "state", "draw"):
                message = (
                    f"Stationary() needs a step that never changes, and this reads {in_words(node)}"
                )
                raise ModelError(message, span, _OTHERWISE)
        draws: list[Draw] = []
        known = {symbol("dt"): literal(dt)}
        for group in self._independent(elements):
            layers = [sorted(group)]
            while len(read := self._read_by(layers[-1])) < len(layers[-1]):
                layers.append(sorted(read))
            if core := layers.pop():
                draws.append(self._draw_core(core, known, span))
            for count, layer in enumerate(reversed(layers)):
                draws += self._take_step(layer, known, count)
        return draws, concat(known[self._old[k]] for k in elements)

    def _independent(self, elements: Sequence[int]) -> list[set[int]]:
        groups: list[set[int | Draw]] = []
        for k in elements:
            own: set[int | Draw] = {k, *self._reads[k], *self._behind([k])}
            joined = own.union(*(group for group in groups if group & own))
            groups = [*(group for group in groups if not group & own), joined]
        return [{k for k in group if not isinstance(k, Draw)} for group in groups]

    def _take_step(self, elements: list[int], known: dict[Node, Node], count: int) -> list[Draw]:
        behind = self._behind(elements)
        renamed = {
            d.value: symbol("draw", f"init {d.value.attr.name} ({count})", d.value.shape)
            for d in behind
        }
        given = known | renamed
        known.update({self._old[k]: _given(self._new[k], given) for k in elements})
        return [
            replace(
                _draw_given(d, given), label=f"{d.label} (start {count})", value=renamed[d.value]
            )
            for d in behind
        ]

    def _draw_core(self, core: list[int], known: dict[Node, Node], span: Span) -> Draw:
        label = ", ".join(self._labels[k] for k in core)
        space = self._space(core, span)
        kept = _recurrent_first(space, label, span)
        index = symbol("draw", f"init stationary {label}")
        for k, column in zip(core, space.values[kept].T, strict=True):
            plain = np.array_equal(column, np.arange(len(kept)))
            known[self._old[k]] = index if plain else arrays.pick(literal(column), index)
        matrix = _given(_transitions(space, kept), {symbol("dt"): known[symbol("dt")]})
        return Draw(label, index, Categorical(_balanced(matrix)), span, stationary=True)

    def _space(self, core: list[int], span: Span) -> StateSpace:
        """All that the chain can reach from 0, or from any value of a draw that sets an element."""
        program, behind = self._program, self._behind(core)
        states = tuple(Variable(self._old[k].attr.name, (), span) for k in core)
        seeds, firsts = [], {}
        for state, k in zip(states, core, strict=True):
            firsts[state.name], new = literal(0.0), self._new[k]
            for draw in behind:
                top = draw.distribution.support().upper
                direct = draw.value is (new.args[0] if new.op == "take" else new)
                if direct and top.op == "literal" and 0 < (last := top.attr.max()) < MOST_STATES:
                    any_value = Categorical(literal(np.full(int(last) + 1, 1 / (last + 1))))
                    firsts[state.name] = symbol("draw", f"seed {state.name}")
                    seeds.append(Draw(draw.label, firsts[state.name], any_value, span))
        sites = {state.name: (span,) for state in states}
        news = {state.name: self._new[k] for state, k in zip(states, core, strict=True)}
        # A chain that `set` cuts in two must still be seen whole.
        counts = [prior.label for prior in program.priors if prior.distribution.support().whole]
        alone = replace(
            program,
            fixed={name: value for name, value in program.fixed.items() if name in counts},
            states=states,
            init=Block(tuple(seeds), firsts, sites),
            step=Block(tuple(behind), news, sites),
            observe=Block((), {}, {}),
        )
        try:
            return state_space(alone, False)
        except ModelError as error:
            reason = error.message.replace("'<", "'").replace(">'", "'")
            message = f"Stationary() needs a chain with finitely many values, but {reason}"
            raise ModelError(message, span, _OTHERWISE) from None


def _given(root: Node, values: Mapping[Node, Node]) -> Node:
    """`substitute`, with any index that is now known applied."""

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "pick" and args[1].op == "literal":
            at = float(args[1].attr)
            inside = at in range(args[0].shape[0])
            return args[0][int(at)] if inside else broadcast(math.nan, node.shape)
        return values[node] if node in values else rebuild(node, args)

    return rewrite([root], rule)[root]


def _draw_given(draw: Draw, values: Mapping[Node, Node]) -> Draw:
    return replace(draw, distribution=draw.distribution.mapped(lambda node: _given(node, values)))


def _recurrent_first(space: StateSpace, label: str, span: Span) -> Integers:
    """The states that the chain can come to, led by one that all of them can reach."""
    count, source, target = len(space.values), space.step.branches.source, space.step.target
    if count > MOST_STATES:
        message = (
            f"Stationary() takes a chain of up to {MOST_STATES} joint states, not counting lagged "
            f"copies, and {quoted(label)} has {count:,}"
        )
        raise ModelError(message, span, _OTHERWISE)
    reaches = np.zeros((count, count), bool)
    reaches[source[target >= 0], target[target >= 0]] = True
    for _ in range(count.bit_length()):
        reaches |= reaches @ reaches
    kept = reaches[reaches.diagonal()].any(axis=0)
    common = reaches[kept].all(axis=0) & kept
    if count == 1 or not common.any():
        message = f"{quoted(label)} has no single stationary distribution"
        hint = f"where it ends up depends on where it starts, so {_OTHERWISE}"
        raise ModelError(message, span, hint)
    return np.concatenate([np.flatnonzero(common), np.flatnonzero(kept & ~common)])


def _chance(law: Distribution, outcome: Floats) -> Node:
    """With no logarithm where that is possible, so that a probability of 0 keeps its slope."""
    if isinstance(law, Bernoulli):
        chances = where(literal(outcome), law.p, 1 - law.p)
    elif isinstance(law, Categorical):
        rows = np.broadcast_to(positions(law.p.shape[:-1]), outcome.shape)
        chances = take(normalised(law.p), rows * law.p.shape[-1] + outcome.astype(int))
    else:
        chances = exp(law.log_density(literal(outcome)))
    chances = where(law.valid(), chances, math.nan)
    return math.prod((take(chances, k) for k in range(chances.size)), start=literal(1.0))


def _transitions(space: StateSpace, kept: Integers) -> Node:
    """The probability of going from each of the states to each other. The diagonal is 0."""
    draws, branches, target = space.step
    places = {state: k for k, state in enumerate(kept.tolist())}
    matrix = [[literal(0.0)] * len(kept) for _ in kept]
    for b, (old, new) in enumerate(zip(branches.source.tolist(), target.tolist(), strict=True)):
        if old != new and old in places and new in places:
            given = {node: literal(values[b]) for node, values in branches.values.items()}
            chances = (
                _chance(_draw_given(draw, given).distribution, given[draw.value].attr)
                for draw in draws
            )
            matrix[places[old]][places[new]] += math.prod(chances, start=literal(1.0))
    return concat([entry for row in matrix for entry in row], (len(kept), len(kept)))


def _balanced(matrix: Node) -> Node:
    """The stationary probabilities, or NaN if they are not unique (Grassmann, Taksar and Heyman,
    1985). Nothing is subtracted, so rare moves keep all their digits."""
    removed = []
    for k in range(matrix.shape[0] - 1, 0, -1):
        leaving, arriving = arrays.total(matrix[k, :k]), matrix[:k, k]
        onward = where(leaving > 0, matrix[k, :k] / leaving, np.eye(k)[0])
        matrix = matrix[:k, :k] + arriving[:, None] * onward
        # From a state that is never left, the way onward is made up. That cannot change the
        # probabilities, but it would their slopes, which the root of 0 leaves undefined instead.
        removed.append((where(leaving > 0, leaving, sqrt(leaving)) if k > 1 else leaving, arriving))
    shares = literal([1.0])
    for leaving, arriving in reversed(removed):
        inflow = arrays.total(shares * arriving)
        shares = concat([shares * leaving, inflow]) / (leaving + inflow)
    return shares
