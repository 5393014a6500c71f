"""Bounds that each element of the state keeps to at every row, by interval arithmetic."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from driftline.common.errors import Span
from driftline.compiler.ir.columns import split_columns
from driftline.compiler.ir.graph import Node, concat, positions, symbol
from driftline.compiler.ir.program import Block, Draw, Program
from driftline.compiler.structure.intervals import Range, between, exactly, range_of, union


def state_ranges(program: Program) -> Range:
    """Of the states end to end. A bound that cannot be proved is infinite."""
    return _settled(program)[0]


def out_of_reach(program: Program, statement: Span, readings: NDArray[np.float64]) -> bool:
    """Whether it is proved that no state lets this statement of `observe` give a row's readings."""
    known, columns = _settled(program)[1], split_columns(program.observations, readings[None])
    with np.errstate(all="ignore"):
        _add_draws(known, program.observe.draws)
    for draw in program.observe.draws:
        if draw.observed and draw.span == statement:
            data, bounds = columns[draw.observed[0]].ravel()[draw.observed[1]], known[draw.value]
            if ((data < bounds.lower) | (data > bounds.upper)).any():
                return True
    return False


def _settled(program: Program) -> tuple[Range, dict[Node, Range]]:
    """The states' range, and that of each symbol which holds at every row."""
    given = {node: exactly(value) for node, value in program.known.items()}
    given[symbol("dt")] = between((), 0.0, np.inf)
    with np.errstate(all="ignore"):
        _add_draws(given, (prior for prior in program.priors if prior.value not in given))
        first = held = _after(program, program.init, given)
        while True:
            ends = np.cumsum([state.size for state in program.states])
            for state, end in zip(program.states, ends, strict=True):
                given[state.symbol("state")] = held.at(end - state.size + positions(state.shape))
            new = union(first, _after(program, program.step, given))
            lower, upper = new.lower < held.lower, new.upper > held.upper
            weaker = (held.whole & ~new.whole) | (held.positive & ~new.positive)
            if not (lower | upper | weaker).any():
                return new, given
            # A bound that moves goes straight to the next that could hold, so that this ends.
            held = Range(
                np.where(lower, np.where(new.lower >= 0, 0.0, -np.inf), held.lower),
                np.where(upper, np.where(new.upper <= 1, new.upper > 0, np.inf), held.upper),
                held.whole & new.whole,
                held.positive & new.positive,
            )


def _after(program: Program, block: Block, given: Mapping[Node, Range]) -> Range:
    known = dict(given)
    _add_draws(known, block.draws)
    return range_of(concat(block.values[state.name] for state in program.states), known)


def _add_draws(known: dict[Node, Range], draws: Iterable[Draw]) -> None:
    for draw in draws:
        support = draw.distribution.support()
        lower, upper = range_of(support.lower, known).lower, range_of(support.upper, known).upper
        known[draw.value] = between(draw.value.shape, lower, upper, support.whole)
