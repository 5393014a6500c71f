"""A model as ODSA takes it: every free param is a state, and every draw comes from levels."""

from __future__ import annotations

import functools

import numpy as np

from driftline.common.errors import DriftlineError, ModelError
from driftline.compiler.ir.graph import concat, take
from driftline.compiler.ir.program import Block, Draw, Program
from driftline.compiler.structure.finite.branches import draws_behind
from driftline.compiler.structure.masks import Flags
from driftline.compiler.structure.noise import depends, spread, state_symbols
from driftline.compiler.structure.trellis.sources import Levelled, Scores
from driftline.compiler.transforms.promotion import promote

MOST_ELEMENTS = 40  # drawn in one block; even at 2 levels each, half as many cannot all branch
BLOCKS = ("init", "step", "observe")


@functools.lru_cache(maxsize=8)
def with_params_as_states(program: Program) -> Program:
    return promote(program, program.free_params) if program.free_params else program


def hidden_draws(program: Program, block: Block) -> list[Draw]:
    """The draws that need levels. In `observe`, they are those that a later line reads."""
    if block is program.observe:
        read = [node for draw in block.draws if draw.observed for node in draw.distribution.nodes]
    else:
        read = list(block.values.values())
    return draws_behind([*read, *(check.holds for check in block.checks)], block.draws)


@functools.lru_cache(maxsize=32)
def levelled_block(program: Program, name: str, scores: Scores = ()) -> Levelled:
    return Levelled(program, hidden_draws(program, getattr(program, name)), scores)


def unchanging(program: Program) -> Flags:
    """The state elements that `step` copies."""
    old = concat(state_symbols(program))
    new = concat(program.step.values[state.name] for state in program.states)
    return np.array([take(old, k) is take(new, k) for k in range(old.size)], bool)


def reached_by(program: Program, draws: list[Draw], later: bool = True) -> Flags:
    """The state elements that these draws move: in their own block, and in `later` steps."""
    if not draws:
        return np.zeros(sum(state.size for state in program.states), bool)
    init, step = (
        concat(block.values[state.name] for state in program.states)
        for block in (program.init, program.step)
    )
    masks = {draw.value: np.ones(draw.value.shape, bool) for draw in draws}
    seeds = depends(program, init, masks) | depends(program, step, masks)
    return spread(program, step, seeds) if later else seeds


def odsa_obstacle(program: Program) -> DriftlineError | None:
    """Why `odsa` does not apply, at the line that rules it out."""
    for prior in program.priors:
        if prior.distribution.support().correlation and prior.label not in program.fixed:
            message = f"odsa has no levels for the correlation matrix '{prior.label}'"
            return ModelError(message, prior.span, "fix it with --set, or use --method smc")
    if error := program.draw_obstacle("odsa's check of its path"):
        return error
    program = with_params_as_states(program)
    if not program.states:
        return ModelError("the model has no state or free param, so it has no path to find")
    for name in BLOCKS:
        draws = hidden_draws(program, getattr(program, name))
        if (count := sum(draw.value.size for draw in draws)) > MOST_ELEMENTS:
            return ModelError(
                f"{name} draws {count:,} numbers, and odsa tries every combination of their levels",
                max(draws, key=lambda draw: draw.value.size).span,
                f"draw at most {MOST_ELEMENTS}, or use another method",
            )
    return None
