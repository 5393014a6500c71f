"""Whether `time solver="rk4"` is accurate enough, judged by the solution at a few rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from driftline.common.concerns import Concern
from driftline.compiler.distributions import Noise
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, symbol
from driftline.compiler.ir.program import LEAVES_ROW, START, Block, Program
from driftline.compiler.kernels.blocks import add_draws
from driftline.compiler.kernels.module import Recipe
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Series

ERROR_THAT_MATTERS = 1e-3  # from one row to the next, as a share of the state's greatest size
ROWS_TRIED = 8  # spread evenly; the first and the longest steps are tried as well


def of_run(program: Program, series: Series, run: Run) -> list[Concern]:
    if program.shortcut is None:
        return []
    params = {name: summary.mean[-1] for name, summary in run.learnt.items()}
    params |= {name: found.estimate for name, found in run.estimates.items()}
    params |= {name: np.median(draws, (0, 1)) for name, draws in run.draws.items()}
    states = {name: summary.mean for name, summary in run.states.items()} | run.best_path
    return coarse_steps(program, series, params, states)


def coarse_steps(
    program: Program, series: Series, params: Mapping[str, Floats], states: Mapping[str, Floats]
) -> list[Concern]:
    """`states` are by row. A step that has none before it sets out from a draw of `init`."""
    rows = np.flatnonzero(series.steps)
    if program.shortcut is None or not rows.size:
        return []
    dt = np.diff(series.time, prepend=series.start) / np.maximum(series.steps, 1)
    rows = np.unique([*rows[:2], *rows[:: -(-rows.size // ROWS_TRIED)], dt.argmax()])
    before, time = np.maximum(rows - 1, 0), np.append(series.start, series.time)[rows]
    values = {symbol("param", name, np.shape(value)): value for name, value in params.items()}
    values |= program.known | {START: np.array(series.start), LEAVES_ROW: np.ones(())}
    values |= {symbol("time"): time, symbol("dt"): dt[rows], symbol("next_time"): time + dt[rows]}
    column = 0
    for given in program.inputs:
        held = series.inputs[before, column : column + given.size].reshape(-1, *given.shape)
        values[given.symbol("input")] = values[given.symbol("next_input")] = held
        column += given.size
    starts = [program.init.values[state.name] for state in program.states]
    for state, first in zip(program.states, _drawn(program.init, starts, values), strict=True):
        start = np.array(first)
        if state.name in states:
            start[rows > 0] = states[state.name][before[rows > 0]]
        values[state.symbol("state")] = start
    start, taken, exact = _drawn(program.step, program.shortcut[:3], values)
    size = np.fmax.reduce(np.abs([*start, *exact]))
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.abs(taken - exact) / size).max(1) * series.steps[rows]
    if errors.max() <= ERROR_THAT_MATTERS:
        return []
    message = (
        f"The Runge-Kutta step on line {program.shortcut.span.line} is too coarse: on the way to "
        f"{series.place(rows[errors.argmax()])}, a state is off by about {errors.max():.1%}."
    )
    remedy = 'Remove solver="rk4" from the time statement, or give it a shorter step=.'
    return [Concern("coarse-step", message, remedy)]


def _drawn(block: Block, nodes: Sequence[Node], values: Mapping[Node, Floats]) -> list[Floats]:
    """The nodes at each of the rows, with one fixed draw of the block's noise for each."""
    recipe, count = Recipe(), len(values[symbol("dt")])
    add_draws(recipe, block.draws, Noise())
    written = [recipe.written_out(node) for node in nodes]
    return evaluate_batch(written, values, count, np.random.default_rng(0))
