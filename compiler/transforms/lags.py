"""Keep a Markov chain finite although states beside it remember past readings.

A state such as `previous' = y` takes endless values, but given the data it follows from the last
few rows and regimes. So it becomes an output, of inputs that hold those rows and of states that
hold those regimes (Hamilton, 1989). This needs one step before each row but the first.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from driftline.compiler.distributions.discrete import Bernoulli, Categorical
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, concat, equal, take, where
from driftline.compiler.ir.program import Block, Formula, Past, Program, Variable
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.structure.noise import depends, reads
from driftline.compiler.transforms.promotion import Renaming

LONGEST_MEMORY = 64  # in rows
_AT_A_ROW = {"const", "param", "state", "input"}


def with_lags_as_inputs(program: Program) -> Program:
    """For a program that is fully read. It is left as it is unless that would make it finite."""
    draws = (*program.init.draws, *program.step.draws)
    chosen = all(isinstance(draw.distribution, Bernoulli | Categorical) for draw in draws)
    if not (program.step.draws and chosen) or program.counters.any():
        return program
    tainted = {given.symbol("input") for given in program.inputs if given.past}
    memories: list[Variable] = []
    while more := [
        state
        for state in program.states
        if state not in memories and _takes_values_from(program.step.values[state.name], tainted)
    ]:
        memories += more
        tainted |= {state.symbol("state") for state in more}
    return _Unrolling(program, memories).run() if memories else program


def _takes_values_from(value: Node, sources: set[Node]) -> bool:
    """A test of a source leaves only two values, so it does not count."""
    pending, seen = [value], set()
    while pending:
        node = pending.pop()
        if not (node.boolean or node in seen):
            seen.add(node)
            pending += node.args
    return not sources.isdisjoint(seen)


class _Unrolling:
    def __init__(self, program: Program, memories: list[Variable]) -> None:
        self.program, self.memories = program, memories
        self.regimes = [state for state in program.states if state not in memories]
        self.age = Variable("rows so far", (), memories[0].span, past=Past("", "age"))
        self.lags: dict[tuple[Variable, int], Variable] = {}

    def _back(self, variable: Variable, rows: int) -> Node:
        """An input or a regime, that many rows ago."""
        role = "input" if variable in self.program.inputs else "state"
        if not rows:
            return variable.symbol(role)  # type: ignore[arg-type]
        past = Past(variable.name, "back", rows)
        lag = Variable(f"{variable.name} {rows} back", variable.shape, variable.span, past=past)
        return self.lags.setdefault((variable, rows), lag).symbol(role)  # type: ignore[arg-type]

    def _given_regimes(self, block: Block, rows: int, changes: dict[Node, Node]) -> Node:
        """The memories that a block sets, in terms of the regimes that it sets and not of draws."""
        drawn = {draw.value for draw in block.draws}
        for regime in self.regimes:
            value, known = block.values[regime.name], self._back(regime, rows)
            pairs = [(take(value, k), take(known, k)) for k in range(value.size)]
            changes |= {old: new for old, new in [*pairs, (value, known)] if reads([old], drawn)}
        return substitute([concat(block.values[m.name] for m in self.memories)], changes)[0]

    def _split(self, joined: Node) -> dict[Node, Node]:
        ends = np.cumsum([memory.size for memory in self.memories])
        return {
            memory.symbol("state"): arrays.reshape(joined[end - memory.size : end], memory.shape)
            for memory, end in zip(self.memories, ends, strict=True)
        }

    def _depth(self) -> int | None:
        """The number of steps after which nothing is left of the memories' values."""
        step = concat(self.program.step.values[memory.name] for memory in self.memories)
        lasting = np.ones(step.size, bool)
        for depth in range(1, LONGEST_MEMORY + 1):
            masks = {k: v.attr > 0 for k, v in self._split(concat([lasting * 1.0])).items()}
            if not (lasting := depends(self.program, step, masks)).any():
                return depth
        return None

    def _unrolled(self, depth: int) -> Node:
        program = self.program
        value = arrays.zeros((sum(memory.size for memory in self.memories),))
        for rows in reversed(range(depth)):
            now = {u.symbol("input"): self._back(u, rows) for u in program.inputs}
            changes = self._split(value)
            changes |= {s.symbol("state"): self._back(s, rows + 1) for s in self.regimes}
            changes |= {u.symbol("input"): self._back(u, rows + 1) for u in program.inputs}
            changes |= {u.symbol("next_input"): self._back(u, rows) for u in program.inputs}
            first = self._given_regimes(program.init, rows, now)
            later = self._given_regimes(program.step, rows, changes)
            value = where(equal(self.age.symbol("input"), rows), first, later)
        return value

    def run(self) -> Program:
        program, depth = self.program, self._depth()
        if depth is None:
            return program
        value = self._unrolled(depth)
        if any(leaf.attr.role not in _AT_A_ROW for leaf in symbols_in([value])):
            return program
        starts, steps, kept = dict(program.init.values), dict(program.step.values), []
        for regime in self.regimes:
            lags = [self.lags[regime, rows] for rows in range(1, depth + 1)]
            while lags and not depends(program, value, _whole(lags[-1])).any():
                (value,) = substitute([value], {lags.pop().symbol("state"): regime.symbol("state")})
            for earlier, lag in zip([regime, *lags], lags, strict=False):
                starts[lag.name], steps[lag.name] = starts[regime.name], earlier.symbol("state")
            kept += lags
        states, used = (*self.regimes, *kept), symbols_in([value])
        columns = [lag for lag in self.lags.values() if lag.symbol("input") in used]
        spelt = self._split(value)
        renaming = Renaming(spelt)

        def of_regimes(block: Block, values: dict[str, Node]) -> Block:
            sites = {lag.name: (lag.span,) * lag.size for lag in kept} | dict(block.sites)
            own = {state.name: values[state.name] for state in states}
            return renaming.block(replace(block, values=own, sites=sites))

        outputs = [Formula(memory, spelt[memory.symbol("state")]) for memory in self.memories]
        return replace(
            program,
            states=states,
            inputs=(*program.inputs, self.age, *columns),
            outputs=(*outputs, *map(renaming.formula, program.outputs)),
            init=of_regimes(program.init, starts),
            step=of_regimes(program.step, steps),
            observe=renaming.block(program.observe),
        )


def _whole(state: Variable) -> dict[Node, np.ndarray]:
    return {state.symbol("state"): np.ones(state.shape, bool)}
