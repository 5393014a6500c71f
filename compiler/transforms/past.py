"""Past readings, written into `step` so that no engine needs to know of them.

An obs that `step` reads gets two inputs, which `with_past_columns` fills from the data: its value,
and whether it was seen. Where it was not, the step draws it from the state that it leaves. That
program is right for any data. `fully_read` is the simpler one for data that leave nothing to draw.

A step of a discrete-time model that starts between two rows leaves an empty row, in effect. Where
the steps only divide a gap up, as with `dt` or a counter, the reading is held until the next row.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from driftline.compiler import matrices
from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.graph import (
    Node,
    broadcast,
    is_literal,
    literal,
    number,
    symbol,
    take,
    truth,
    where,
)
from driftline.compiler.ir.program import (
    LEAVES_ROW,
    START,
    Block,
    Check,
    Draw,
    Past,
    Program,
    Variable,
)
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.transforms.lags import with_lags_as_inputs
from driftline.compiler.transforms.promotion import Renaming

Floats = NDArray[np.float64]


def left(obs: Variable) -> Node:
    """What the name of an obs stands for in `step`, until `with_past_readings` has been."""
    return symbol("input", f"{obs.name} left", obs.shape)


def _column(obs: Variable, part: str) -> Variable:
    shape = () if part == "row" else obs.shape
    return Variable(f"{obs.name} {part}", shape, obs.span, past=Past(obs.name, part))


def _roots(block: Block) -> list[Node]:
    laws = (node for draw in block.draws for node in draw.distribution.nodes)
    return [*block.values.values(), *laws, *(check.holds for check in block.checks)]


def _sources(block: Block, roots: list[Node]) -> list[Draw]:
    """The block's draws that the roots depend on, in their order."""
    needed = set(symbols_in(roots))
    for draw in reversed(block.draws):
        if draw.value in needed:
            needed.update(symbols_in(draw.distribution.nodes))
    return [draw for draw in block.draws if draw.value in needed]


def with_past_readings(program: Program) -> Program:
    used = set(symbols_in(_roots(program.step)))
    read = [obs for obs in program.observations if left(obs) in used]
    return _Rewriting(program, read).run() if read else program


class _Rewriting:
    def __init__(self, program: Program, read: list[Variable]) -> None:
        self.program, self.read = program, read
        self.holds = program.clock.reads_dt or any(s.counter or s.every for s in program.states)
        self.columns: dict[str, Variable] = {}
        self.memories: dict[Variable, Node] = {}  # states of our own, and their next values
        self.draws: list[Draw] = []
        self.checks: list[Check] = []
        self.fresh = literal(True)  # whether this step needs a new value
        if self.holds:
            leaves = LEAVES_ROW * self._input(read[0], "row") > 0
            self.fresh = leaves | (symbol("time") <= START)

    def _input(self, obs: Variable, part: str) -> Node:
        column = _column(obs, part)
        return self.columns.setdefault(column.name, column).symbol("input")

    def _seen(self, draw: Draw) -> Node:
        assert draw.observed
        obs, index = draw.observed
        return take(self._input(obs, "seen"), index) * LEAVES_ROW > 0

    def _memory(self, of: Variable) -> Variable:
        return Variable(f"{of.name}_at_last_row", of.shape, of.span, past=Past(of.name, "held"))

    def run(self) -> Program:
        program, observe = self.program, self.program.observe
        sources = _sources(observe, [observe.values[obs.name] for obs in self.read])
        changes = self._counts_as_read(sources)
        for draw in sources:
            changes[draw.value] = self._at_row_left(draw, Renaming(changes))
            self.checks += self._limits(draw)
        at_row, values = Renaming(changes), {}
        for obs in self.read:
            value = at_row(observe.values[obs.name])
            if self.holds:
                memory = self._memory(obs)
                value = self.memories[memory] = where(self.fresh, value, memory.symbol("state"))
            values[left(obs)] = value
        kept = {memory.name: value for memory, value in self.memories.items()}
        sites = {memory.name: (memory.span,) * memory.size for memory in self.memories}
        zeros = {memory.name: arrays.zeros(memory.shape) for memory in self.memories}
        init, step = program.init, program.step
        written = Block(
            (*self.draws, *step.draws),
            {**step.values, **kept},
            {**step.sites, **sites},
            (*self.checks, *step.checks),
        )
        extended = replace(
            program,
            states=(*program.states, *self.memories),
            inputs=(*program.inputs, *self.columns.values()),
            init=replace(init, values={**init.values, **zeros}, sites={**init.sites, **sites}),
        )
        general = _with_step(extended, written, values)
        as_given = {left(obs): self._input(obs, "value") for obs in self.read}
        simple = _with_step(replace(program, inputs=general.inputs), step, as_given)
        simple = simple if self.holds else with_lags_as_inputs(simple)
        return replace(general, inputs=simple.inputs, if_fully_read=simple)

    def _counts_as_read(self, sources: list[Draw]) -> dict[Node, Node]:
        """A counter is back at 0 when the step begins, so a copy keeps what the row saw."""
        program, copies = self.program, {}
        used = symbols_in(node for draw in sources for node in draw.distribution.nodes)
        for state in program.states:
            if state.counter and state.symbol("state") in used:
                memory = self._memory(state)
                self.memories[memory] = program.step.values[state.name]
                copies[state.symbol("state")] = memory.symbol("state")
        return copies

    def _at_row_left(self, draw: Draw, earlier: Renaming) -> Node:
        """One of the draws of `observe`, given that row's data."""
        law, shape = draw.distribution.mapped(earlier), draw.value.shape
        if draw.exact:
            drawn = broadcast(law.arguments["mu"], shape)
        else:
            drawn = symbol("draw", f"{draw.value.attr.name} left", shape)
            self.draws.append(Draw(draw.label, drawn, self._harmless(law), draw.span))
        if draw.observed is None:
            return drawn
        obs, index = draw.observed
        seen, data = self._seen(draw), take(self._input(obs, "value"), index)
        if isinstance(law, MvNormal) and len(shape) == 1:
            drawn = _given_some(drawn, law.cov, seen, data)
        return where(seen, data, drawn)

    def _harmless(self, law: Distribution) -> Distribution:
        """Between rows the draw is thrown away, and a count so far may be no valid argument."""
        plain = law.mapped(lambda node: literal(np.ones(node.shape)))
        if self.holds and is_literal(plain.valid(), 1):
            return law.mapped(lambda node: where(self.fresh, node, 1.0))
        return law

    def _limits(self, draw: Draw) -> Iterator[Check]:
        """An empty cell is drawn given the states, so no other cell may say more about it."""
        if draw.observed is None:
            return
        observe, law = self.program.observe, draw.distribution
        seen = self._seen(draw)
        own = _sources(observe, [draw.value])
        local = {source for source in own if source.observed is None}
        tied = law.event_rank and not (isinstance(law, MvNormal) and draw.value.ndim == 1)
        for other in (other for other in observe.draws if other.observed):
            theirs = set(_sources(observe, [other.value]))
            if other is draw and tied and not local:
                clash = arrays.some(arrays.some(seen, -1) & ~arrays.every(seen, -1))
            elif local & theirs or (other is not draw and draw in theirs):
                clash = arrays.some(self._seen(other)) & ~arrays.every(seen)
            else:
                continue
            message = (
                f"step reads an empty '{draw.label}' from the row before, where a reading of "
                f"'{other.label}' says more about it; make it a state, or leave both empty"
            )
            yield Check(~clash, number(seen), message, draw.span)


def _given_some(drawn: Node, cov: Node, seen: Node, data: Node) -> Node:
    """A normal draw, moved so that it is one given the elements that are seen (Matheron's rule)."""
    both = truth(number(seen)[:, None] * number(seen)[None, :])
    gain = arrays.matmul(cov, matrices.inv(where(both, cov, np.eye(drawn.size))))
    return drawn + arrays.matmul(gain, where(seen, data - drawn, 0.0))


def _with_step(program: Program, step: Block, changes: Mapping[Node, Node]) -> Program:
    renaming = Renaming(changes)
    step, shortcut = renaming.block(step), program.shortcut
    if shortcut:
        shortcut = shortcut._replace(taken=renaming(shortcut.taken), exact=renaming(shortcut.exact))
    pairs = renaming.done.items()
    return replace(
        program,
        step=step,
        shortcut=shortcut,
        names={new: program.names[old] for old, new in pairs if old in program.names}
        | dict(program.names),
        origins={new: program.origins[old] for old, new in pairs if old in program.origins}
        | dict(program.origins),
    )


def fully_read(program: Program) -> Program:
    """The program for data in which no step leaves an empty cell that it reads."""
    return program.if_fully_read or program


def leaves_nothing_to_draw(
    program: Program, observations: Floats, steps: NDArray[np.int64]
) -> bool:
    """Whether `fully_read` suits these rows, each reached in so many steps."""
    pasts = [given.past for given in program.inputs if given.past]
    parts = {past.part for past in pasts}
    cells = by_name(program.observations, observations[:-1][steps[1:] > 0])
    return not (
        steps[:1].any()
        or ("row" not in parts and (steps > 1).any())
        or ("age" in parts and not steps[1:].all())
        or any(np.isnan(cells[past.of]).any() for past in pasts if past.part == "value")
    )


def with_past_columns(program: Program, observations: Floats, inputs: Floats) -> Floats:
    """The inputs of these rows, followed by those that hold past readings."""
    rows = np.arange(len(observations))
    present = [given for given in program.inputs if not given.past]
    cells = by_name(program.observations, observations) | by_name(present, inputs)
    for given in program.inputs:
        match given.past:
            case Past(of, "value"):
                cells[given.name] = np.where(np.isnan(cells[of]), 0.0, cells[of])
            case Past(of, "seen"):
                cells[given.name] = ~np.isnan(cells[of])
            case Past(of, "back", lag):
                cells[given.name] = cells[of][np.maximum(rows - lag, 0)]
            case Past(_, part):
                cells[given.name] = rows if part == "age" else np.ones(len(rows))
    return np.hstack(
        [cells[u.name].reshape(len(rows), u.size) for u in program.inputs], dtype=float
    )
