"""Split a model into the whole numbers that can be summed out, and the rest, which NUTS moves."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.ir import arrays
from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.graph import Node, equal, symbol
from driftline.compiler.ir.program import Block, Check, Draw, Program, Variable
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.structure.finite.branches import Floats, Integers
from driftline.compiler.structure.finite.enumeration import Moves, StateSpace, state_space
from driftline.compiler.structure.noise import reads
from driftline.compiler.transforms.promotion import promote

MOST_BRANCHES = 3000
KEPT = symbol("draw", "<counters kept>")  # what a branch needs: 1, 0, or -1 for either


class Stage(NamedTuple):
    """A block's branches, sorted by the joint state that they leave, with their symbols' values."""

    draws: tuple[Draw, ...]
    source: Integers
    target: Integers
    values: dict[Node, Floats]


class Chain(NamedTuple):
    """`states` gives each finite state's value in each joint state."""

    states: dict[Variable, Floats]
    init: Stage
    step: Stage
    observe: Stage


def is_whole(draw: Draw) -> bool:
    return draw.distribution.support().whole


def hidden_draws(block: Block) -> list[Draw]:
    """The draws that are not observed, and that the block's results depend on."""
    needed, found = set(symbols_in(block.values.values())), []
    for draw in reversed(block.draws):
        if draw.observed is not None or draw.value in needed:
            needed.update(symbols_in(draw.distribution.nodes))
            found += [] if draw.observed else [draw]
    return found[::-1]


def continuous_draws(block: Block) -> list[Draw]:
    return [draw for draw in hidden_draws(block) if not is_whole(draw)]


def cannot_sum(reason: str, span: Span | None) -> ModelError:
    message = f"NUTS needs gradients, so it must sum out whole numbers, but {reason}"
    return ModelError(message, span, "use --method smc")


def _whole_params_as_states(program: Program) -> Program:
    """So too the params whose priors read them."""
    moved: dict[Node, Variable] = {}
    for param, prior in zip(program.params, program.priors, strict=True):
        free = param.name not in program.fixed
        if free and (is_whole(prior) or reads(prior.distribution.nodes, set(moved))):
            if program.series_column and not param.each:
                raise cannot_sum(f"all the series share '{param.name}'", prior.span)
            moved[prior.value] = param
    return promote(program, list(moved.values())) if moved else program


def _finite_states(program: Program, whole: set[Node]) -> list[Variable]:
    """Those that whole-number draws alone make random, and the others that they read."""
    read = {
        state.symbol("state"): {
            leaf
            for leaf in symbols_in(
                block.values[state.name] for block in (program.init, program.step)
            )
            if leaf.attr.role in ("state", "draw")
        }
        for state in program.states
    }
    while lost := [state for state in read if not read[state] <= whole | read.keys()]:
        read = {state: leaves for state, leaves in read.items() if state not in lost}
    found: set[Node] = set()
    while more := {state for state in read if read[state] & (whole | found)} - found:
        found |= more
    while more := {leaf for state in found for leaf in read[state] - whole} - found:
        found |= more
    return [state for state in program.states if state.symbol("state") in found]


def _stage(moves: Moves, space: StateSpace | None, restore: dict[Node, Node]) -> Stage:
    """A state whose counters are not 0 also gets the branches that it has once they are."""
    branches, index = moves.branches, np.arange(len(moves.target))
    source, extra = branches.source, {}
    if space is not None and (space.reset != np.arange(len(space.reset))).any():
        settled = space.reset == np.arange(len(space.reset))
        states, borrowed = np.nonzero(~settled[:, None] & (space.reset[:, None] == source))
        extra = {KEPT: np.r_[np.where(settled[source], -1.0, 1.0), np.zeros(len(borrowed))]}
        index, source = np.r_[index, borrowed], np.r_[source, states]
    order = np.argsort(source, kind="stable")
    index, source, extra = index[order], source[order], {k: v[order] for k, v in extra.items()}
    draws = tuple(
        replace(d, distribution=d.distribution.mapped(lambda n: substitute([n], restore)[0]))
        for d in moves.draws
    )
    return Stage(draws, source, moves.target[index], branches.taken(index).values | extra)


def _chain(program: Program, states: list[Variable], whole: set[Node]) -> Chain:
    """The search sees only the finite part, with all that is continuous as unknown numbers."""
    blocks = (program.init, program.step, program.observe)
    others = [state.symbol("state") for state in program.states if state not in states]
    others += [draw.value for block in blocks for draw in block.draws if draw.value not in whole]
    unknown = {n: symbol("data", f"{n.attr.role} {n.attr.name}", n.shape) for n in others}

    def finite_part(block: Block) -> Block:
        draws = [draw for draw in block.draws if draw.value in whole]
        for draw in draws:
            support = draw.distribution.support()
            if reads([support.lower, support.upper], set(unknown)):
                raise cannot_sum(f"the range of '{draw.label}' is itself unknown", draw.span)
        # The search lists only the draws that something reads.
        listed = [Check(arrays.every(equal(d.value, d.value)), d.value, "", d.span) for d in draws]
        checks = [check for check in block.checks if not reads([check.holds], set(unknown))]
        hidden = (
            replace(d, distribution=d.distribution.mapped(lambda n: substitute([n], unknown)[0]))
            for d in draws
        )
        return replace(block, draws=tuple(hidden), checks=(*listed, *checks))

    init, step, observe = map(finite_part, blocks)
    finite = replace(program, states=tuple(states), init=init, step=step, observe=observe)
    try:
        space = state_space(finite, program.clock.step is not None)
    except ModelError as error:
        raise cannot_sum(error.message, error.span) from None
    for moves in (space.init, space.step, space.observe):
        span = next((each.span for each in moves.draws or states), None)
        if len(moves.target) > MOST_BRANCHES:
            count = f"{len(moves.target):,} joint outcomes, and the limit is {MOST_BRANCHES:,}"
            raise cannot_sum(f"the states and draws have {count}", span)
        if (moves.target < 0).any():
            raise cannot_sum("some of their values put an index or a state out of range", span)
    restore = {new: old for old, new in unknown.items()}
    rows = _stage(space.observe, space, restore)
    return Chain(
        dict(zip(states, by_symbol(finite.states, "state", space.values).values(), strict=True)),
        _stage(space.init, None, restore),
        _stage(space.step, space, restore),
        rows._replace(target=rows.source),
    )


@functools.lru_cache(maxsize=4)
def split_whole(program: Program) -> tuple[Program, Chain | None]:
    """The program less its finite states, whose symbols it still reads, and their chain.

    Raises `ModelError` if the whole numbers have too many values to list.
    """
    program = _whole_params_as_states(program)
    blocks = (program.init, program.step, program.observe)
    whole = {draw.value for block in blocks for draw in hidden_draws(block) if is_whole(draw)}
    if not whole:
        return program, None
    states = _finite_states(program, whole)
    rest = tuple(state for state in program.states if state not in states)
    return replace(program, states=rest), _chain(program, states, whole)
