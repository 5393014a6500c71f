"""Find the variables that are angles, and their periods."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.errors import ModelError
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import Node, concat
from driftline.compiler.ir.program import Draw, Program, Variable
from driftline.compiler.ir.traversal import symbols_in, walk
from driftline.compiler.structure.masks import Flags

Periods = Mapping[str, NDArray[np.float64]]

SAME_PERIOD = 1e-3  # as a share, so that 6.283 passes for 2π


class Turn(NamedTuple):
    start: float
    length: float


@functools.lru_cache(maxsize=32)
def find_periods(program: Program) -> Periods:
    """For each variable that holds an angle, the period of each element, or 0 if it has none."""
    periods = {
        name: np.where(flags, math.tau, 0.0)
        for name, flags in _drawn(program).items()
        if flags.any()
    }
    return periods | {v.name: np.full(v.shape, v.period) for v in _declared(program)}


def element_periods(program: Program, variables: Sequence[Variable]) -> NDArray[np.float64]:
    """The periods of these variables' elements, end to end."""
    periods = find_periods(program)
    parts = [np.ravel(periods.get(v.name, np.zeros(v.size))) for v in variables]
    return np.concatenate([np.zeros(0), *parts])


def _declared(program: Program) -> list[Variable]:
    formulas = (*program.derived, *program.outputs)
    variables = (*program.params, *program.states, *(f.variable for f in formulas))
    return [variable for variable in variables if variable.period]


def _circular(draws: Sequence[Draw]) -> dict[Node, Flags]:
    return {d.value: np.ones(d.value.shape, bool) for d in draws if is_circular(d)}


def _drawn(program: Program) -> dict[str, Flags]:
    """The elements that are drawn from a circular distribution, or are plain copies of such."""
    blocks = (program.init, program.step, program.observe)
    draws = [*program.priors, *(draw for block in blocks for draw in block.draws)]
    angles = _circular(draws)
    if not angles:
        return {}
    states = {state.name: state.symbol("state") for state in program.states}
    values = [(param.name, param.symbol("param")) for param in program.params]
    values += [pair for block in blocks for pair in block.values.items()]
    values += [(f.variable.name, f.value) for f in (*program.derived, *program.outputs)]
    found = {name: np.zeros(value.shape, bool) for name, value in values}
    while True:
        before = sum(flags.sum() for flags in found.values())
        for name, value in values:
            found[name] = found[name] | _copies(value, angles)
        if sum(flags.sum() for flags in found.values()) == before:
            return found
        angles |= {node: found[name] for name, node in states.items()}


def _copies(value: Node, angles: Mapping[Node, Flags]) -> Flags:
    done = dict(angles)
    for node in walk([value]):
        parts = [done[arg] for arg in node.args]
        if node.op == "take":
            done[node] = np.ravel(parts[0])[node.attr]
        elif node.op == "concat":
            done[node] = np.concatenate([np.ravel(part) for part in parts]).reshape(node.shape)
        elif node.op == "where":
            done[node] = np.broadcast_to(parts[1] & parts[2], node.shape)
        elif node not in done:
            done[node] = np.zeros(node.shape, bool)
    return done[value]


def is_circular(draw: Draw) -> bool:
    return draw.distribution.support().circular


def check_periods(program: Program) -> None:
    """Refuse a period that is longer than the circle on which the values are drawn."""
    for variable in _declared(program):
        name = variable.name
        if variable.period > math.tau * (1 + SAME_PERIOD) and np.any(_drawn(program).get(name)):
            raise ModelError(
                f"'{name}' is drawn in radians, so its period cannot be {variable.period:g}",
                variable.span,
                f"leave out period=, and add: output degrees = {name} * 180 / pi period=360",
            )


def wrapped_by_step(program: Program) -> Flags:
    """Which elements of the states, end to end, each step draws between -π and π."""
    angles = _circular(program.step.draws)
    return _copies(concat(program.step.values[state.name] for state in program.states), angles)


def whole_turns(program: Program) -> dict[Node, Turn]:
    """The draws of params and first states whose support has its two ends at one point."""
    periods = {param.symbol("param"): param.period for param in program.params}
    periods |= {program.init.values[s.name]: s.period for s in program.states if s.period}
    draws = (*program.priors, *program.init.draws)
    turns = {d.value: _turn(program, d, periods.get(d.value, 0.0)) for d in draws}
    return {value: turn for value, turn in turns.items() if turn}


def _turn(program: Program, draw: Draw, period: float) -> Turn | None:
    support, known = draw.distribution.support(), program.known
    if support.circular:
        return Turn(-math.pi, math.tau)
    ends = support.lower, support.upper
    if not period or support.whole or support.total is not None:
        return None
    if any(leaf not in known for leaf in symbols_in(ends)):
        return None
    lower, upper = (np.unique(evaluate(end, known)) for end in ends)
    if lower.size == upper.size == 1 and abs(upper[0] - lower[0] - period) < SAME_PERIOD * period:
        return Turn(float(lower[0]), float(upper[0] - lower[0]))
    return None
