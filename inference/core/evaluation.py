"""A model's expressions at rows of a series, with NumPy: for all that needs no kernel."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np

from driftline.compiler.distributions import Noise
from driftline.compiler.ir.arrays import every
from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, concat, symbol, where
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import symbols_in, walk
from driftline.compiler.kernels import blocks
from driftline.inference.core.results import Run
from driftline.inference.core.series import Flags, Floats, Integers, Series

NUMBERS_AT_ONCE = 2**22  # in all the intermediate results of a batch: 32 MiB
_SIZE_BITS = np.int64(2**63 - 1)

Values = dict[Node, Floats]


def values_at(
    program: Program,
    series: Series,
    rows: Integers | slice = slice(None),
    theta: Floats | None = None,
    states: Floats | None = None,
) -> Values:
    """The symbols of `observe` and of the outputs, as `evaluate_batch` takes them.

    `rows`, `theta` and `states` each hold one member for the whole batch, or one for each. `theta`
    has a column for every element of the params; without it, only the fixed ones are known.
    """
    values = {
        **program.known,
        symbol("time"): series.time[rows],
        **by_symbol(program.inputs, "input", series.inputs[rows]),
        **by_symbol(program.observations, "data", series.observations[rows]),
    }
    if theta is not None:
        values |= by_symbol(program.params, "param", theta)
    if states is not None:
        values |= by_symbol(program.states, "state", states)
    return values


def posterior_draws(program: Program, series: Series, run: Run) -> Values:
    """A run's states and free params, each as (chain, draw, row, *shape)."""
    drawn = {state.symbol("state"): run.paths[state.name] for state in program.states}
    for param in program.free_params:
        draws = run.draws[param.name]
        by_row = (*draws.shape[:2], len(series), *param.shape)
        drawn[param.symbol("param")] = np.broadcast_to(draws[:, :, None], by_row)
    return drawn


def reported(program: Program, predictive: bool, noise: Noise | None = None) -> Node:
    """The outputs end to end, and then, if `predictive`, a draw of each obs."""
    recipe = blocks.report(program, predictive, noise or Noise())
    return recipe.written_out(concat(recipe.outputs))


def drawn_obs(program: Program, noise: Noise | None = None) -> Node:
    """A draw of each obs, end to end. It is NaN where a distribution's arguments are invalid."""
    recipe = blocks.report(dataclasses.replace(program, outputs=()), True, noise or Noise())
    for draw in program.observe.draws:
        valid = every(draw.distribution.valid())
        recipe.definitions[draw.value] = where(valid, recipe.definitions[draw.value], math.nan)
    return recipe.written_out(concat(recipe.outputs))


def batch_size(node: Node) -> int:
    """How many values of a node fit in the memory that we allow."""
    return max(1, NUMBERS_AT_ONCE // sum(part.size for part in walk([node])))


def evaluate_on_paths(
    node: Node,
    program: Program,
    series: Series,
    paths: Mapping[Node, Floats],
    out: Floats,
    rng: np.random.Generator | None = None,
) -> None:
    """Put the node's value at every row of every path in `out`, a batch at a time.

    `out` is (..., row, *shape), and so is each of the states and params in `paths`.
    """
    grid, batch = out.shape[: out.ndim - node.ndim], batch_size(node)
    read, total = paths.keys() & symbols_in([node]), math.prod(grid)
    for start in range(0, total, batch):
        at = np.unravel_index(np.arange(start, min(start + batch, total)), grid)
        values = values_at(program, series, at[-1]) | {leaf: paths[leaf][at] for leaf in read}
        out[at] = evaluate_batch([node], values, len(at[-1]), rng)[0]


def bisect_floats(too_low: Callable[[Floats], Flags], count: int) -> Floats:
    """The least float that is not too low, for each of `count` rising functions at once.

    It bisects over the floats in their order, which needs no bracket or scale.
    """

    def as_float(rank: Integers) -> Floats:
        return (rank ^ ((rank >> 63) & _SIZE_BITS)).view(float)

    high = np.full(count, np.inf).view(np.int64)
    low = ~high
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        short = too_low(as_float(middle))
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return as_float(high) + 0.0
