"""Many series as one, so that a model's graph does not grow with their number.

The series' rows lie end to end, and so do their steps. A path holds the first state of every
series, and then the state after every step.
"""

from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftline.compiler.pymc.standalone.chains import (
    Branches,
    chain_adjoint,
    run_backward_sampling,
    run_chain,
    weights_and_ends,
)
from driftline.compiler.pymc.standalone.data import Data
from driftline.compiler.pymc.standalone.loops import Loop, decayed_sums
from driftline.compiler.pymc.standalone.tensors import iterate, real
from driftline.compiler.pymc.standalone.unknowns import filled, guided_steps, typical


class Panel:
    """The `Data` of each series by its label, joined under the same names.

    `row_series` and `step_series` say whose each row and step is. A step `opens` its series, or
    not, and leaves the `previous` point of the path. `first` points to each start in `along`.
    """

    def __init__(self, parts: dict[str, Data]) -> None:
        self.labels, self.parts = list(parts), list(parts.values())
        each = self.parts
        rows, steps = np.array([(part.n_rows, part.n_steps) for part in each]).T
        self.n_series, self.n_rows, self.n_steps = len(each), int(rows.sum()), int(steps.sum())
        self.bounds = np.array([np.cumsum([0, *rows]), np.cumsum([0, *steps])])
        self.first_row = self.bounds[0, :-1]
        self.row_series = np.repeat(np.arange(self.n_series), rows)
        self.step_series = np.repeat(np.arange(self.n_series), steps)

        def joined(name: str) -> Any:
            return np.concatenate([getattr(part, name) for part in each])

        self.start, self.time = np.array([part.start for part in each], float), joined("time")
        self.departure, self.arrival, self.dt = joined("departure"), joined("arrival"), joined("dt")
        self.leaves_row, self.own_point = joined("leaves_row"), joined("point")
        self.step_keeps_count = joined("step_keeps_count")
        self.row_keeps_count = joined("row_keeps_count")
        names = list(each[0].values)
        self.values = {n: np.concatenate([part.values[n] for part in each]) for n in names}
        self.along = {n: np.concatenate([part.along[n] for part in each]) for n in names}
        lengths = [max(map(len, part.along.values()), default=0) for part in each]
        self.first = np.cumsum([0, *lengths[:-1]])
        self.departure_row = joined("departure_row") + self.first[self.step_series]
        self.arrival_row = joined("arrival_row") + self.first[self.step_series]
        self.opens = np.diff(self.step_series, prepend=-1) > 0
        before = self.n_series - 1 + np.arange(self.n_steps)
        self.previous = np.where(self.opens, self.step_series, before)
        reached = self.n_series - 1 + self.bounds[1, self.row_series] + self.own_point
        self.point = np.where(self.own_point > 0, reached, self.row_series)
        places = zip(self.row_series, self.time, strict=True)
        self.row_labels = [f"{self.labels[k]} {time:.10g}" for k, time in places]


def at_openings(data: Panel, ndim: int) -> Any:
    """1 at each series' first step and else 0, for values with so many axes."""
    return data.opens.reshape(-1, *[1] * (ndim - 1)) * 1.0


def accumulate_each(data: Panel, first: Any, change: Any, rate: Any = 1.0) -> Any:
    """The paths of x' = rate * x + change, with no scan."""
    shape, opens = (data.n_steps, *first.type.shape[1:]), at_openings(data, first.ndim)
    rate = pt.as_tensor(rate + np.zeros(shape))
    terms = change + opens * rate * first[data.step_series]
    return pt.concatenate([first, decayed_sums((rate * (1 - opens))[1:], terms, shape)])


def iterate_each(
    data: Panel, step: Any, first: list[Any], timed: list[Any], fixed: list[Any]
) -> Any:
    """The paths of x' = step(*timed, *x, *fixed), by one scan that starts again for each series."""
    count, n_timed = len(first), len(timed)

    def restarting(opens: Any, *arguments: Any) -> Any:
        starts, given = arguments[:count], arguments[count:]
        pairs = zip(starts, given[n_timed : n_timed + count], strict=True)
        old = [pt.switch(opens, start, last) for start, last in pairs]
        return step(*given[:n_timed], *old, *given[n_timed + count :])

    sequences = [real(data.opens), *(start[data.step_series] for start in first), *timed]
    paths = iterate(restarting, [start[0] for start in first], sequences, fixed, data.n_steps)
    return [pt.concatenate([start, path[1:]]) for start, path in zip(first, paths, strict=True)]


def solve_each(data: Panel, solver: Any, given: Any, first: Any, carried: Any) -> Any:
    """`solver.steps`, where a series' first step starts from its own `first` state."""
    opens, width = at_openings(data, 2), given.type.shape[-1]
    starts = opens * carried * first[data.step_series]
    given += pt.concatenate([starts, np.zeros((data.n_steps, width - solver.n))], axis=1)
    given = pt.specify_shape(given, (data.n_steps, width))
    return solver.steps(given, data.n_steps, carried=carried * (1 - opens))


def through_each(data: Panel, first: Any, name: str) -> Any:
    """For each series, straight lines from its first state through its values of this obs."""
    lines = [
        filled(np.concatenate([start[None], part.values[name]]), np.r_[0, part.point])[0]
        for start, part in zip(typical(first), data.parts, strict=True)
        if part.n_steps
    ]
    return pt.constant(np.concatenate(lines))


def guided_each(name: str, data: Panel, first: Any, obs: str, **guide: Any) -> Any:
    """`free_guided` for every series."""
    moving = [part for part in data.parts if part.n_steps]
    guesses, shares = zip(*(filled(part.values[obs], part.point) for part in moving), strict=True)
    lengths = [part.n_steps for part in moving]
    guess, share = np.concatenate(guesses), np.repeat(shares, lengths, axis=0)
    opens = at_openings(data, guess.ndim)
    length = np.repeat(lengths, lengths).reshape(opens.shape) * 1.0
    decay, change = guided_steps(name, guess, share, length, 1 - opens[1:], **guide)
    return accumulate_each(data, first, change, decay)[data.n_series :]


@numba.njit
def stages_of(logs: Any, low: int, high: int) -> Any:
    """A single stage stands for all."""
    return logs if len(logs) == 1 else logs[low:high]


@numba.njit
def add_into(target: Any, source: Any) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] += source[i, j]


@numba.njit
def run_chains(
    first: Any, moves: Any, rows: Any, starts: Any, ends: Any, owners: Any, point: Any, bounds: Any
) -> Any:
    """`run_chain`, added up over the series."""
    total = np.zeros(1)
    in_first, in_moves, in_rows = np.zeros(first.shape), np.zeros(moves.shape), np.zeros(rows.shape)
    for k in range(bounds.shape[1] - 1):
        own, low, high = slice(bounds[0, k], bounds[0, k + 1]), bounds[1, k], bounds[1, k + 1]
        begins, steps = stages_of(first, k, k + 1), stages_of(moves, low, high)
        found = run_chain(begins, steps, rows[own], starts, ends, owners, point[own])
        total[0] += found[0][0]
        add_into(stages_of(in_first, k, k + 1), found[1])
        add_into(stages_of(in_moves, low, high), found[2])
        add_into(in_rows[own], found[3])
    return total, in_first, in_moves, in_rows


@numba.njit
def sample_chains(
    seed: Any,
    first: Any,
    moves: Any,
    rows: Any,
    starts: Any,
    ends: Any,
    owners: Any,
    point: Any,
    bounds: Any,
) -> Any:
    """The state at each row. A series takes its seed from the random numbers of the last."""
    states, fresh = np.zeros(len(point)), np.full(1, seed.item())
    for k in range(bounds.shape[1] - 1):
        own = slice(bounds[0, k], bounds[0, k + 1])
        begins, steps = stages_of(first, k, k + 1), stages_of(moves, bounds[1, k], bounds[1, k + 1])
        path = run_backward_sampling(
            fresh, begins, steps, rows[own], starts, ends, owners, point[own]
        )
        for row in range(bounds[0, k], bounds[0, k + 1]):
            states[row] = path[point[row]]
        fresh[0] = np.random.random()
    return states


def sum_out_each(name: str, first: Branches, moves: Branches, rows: Branches, data: Panel) -> Any:
    """`sum_out` for every series."""
    given = [*weights_and_ends(first, moves, rows), data.own_point, data.bounds]
    total: Any = Loop(run_chains, (1,), first.shape, moves.shape, rows.shape, adjoint=chain_adjoint)
    pm.Potential(f"{name} summed out", total(*given)[0][0])
    path: Any = Loop(sample_chains, (data.n_rows,))
    return path(pm.Normal(f"{name} seed"), *given).astype("int64")
