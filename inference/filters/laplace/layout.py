"""The arrays that the compiled loops work on, and the way to each stage's part of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from driftline.compiler.ir.program import Program
from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.intrinsics import Pointer, call_kernel, offset, pointer, short_loops
from driftline.compiler.runtime.jit import inlined, routine
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.filters.laplace.matrices import NARROW
from driftline.inference.filters.pointers import row

INIT, STEP = 0, 1  # the kinds of stage
TAKE, EXPAND, PULL = 0, 1, 2  # the kernels of each


class Plan(NamedTuple):
    """A model on a series.

    Attributes:
        kernels: addresses, as (kernel, kind).
        now: each stage's argument of that name, of which a tile of stages holds the `read` columns.
        places: each kind's `Expansion.places`, and likewise `ends`.
        given: the stage that is given each row's states.
        free: the columns of `theta` that have a derivative.
        states: how many elements they have. `first` and `later` count each kind's unknowns.
        width: how far apart the rows of a stage's matrices are.
    """

    kernels: Integers
    constants: Floats
    pull_constants: Floats
    now: Floats
    read: Integers
    places: Integers
    ends: Integers
    given: Integers
    free: Integers
    states: int
    first: int
    later: int
    width: int


class Room(NamedTuple):
    """One worker's arrays. The first seven have a row for each stage, and two more. Those of
    `factor`, `slope` and `adjoint` hold zeros for the last stage to read.

    Attributes:
        path: the points. `trial` holds others, or the shift from the mode to the mean.
        factor: the Hessian of the cost of this and all later stages, with the unknowns eliminated.
            Their rows hold a pivot's reciprocal, and then the row over its pivot. What is left is
            the Hessian by the given states.
        slope: the gradient of the same cost, eliminated likewise. `adjoint` is that of the
            log-determinant.
        terms: the expansions, in tiles.
        tile: a kernel's `x`, beside its `out`, `log_weight` and `work`.
        spare: two square matrices.
        report: the stage at which the search last failed, the fault's code, and how many of its
            iterations met a Hessian that was not positive definite.
    """

    path: Floats
    trial: Floats
    factor: Floats
    slope: Floats
    adjoint: Floats
    drift: Floats
    covariance: Floats
    terms: Floats
    theta: Floats
    by_theta: Floats
    tile: Floats
    out: Floats
    log_weight: Floats
    work: Floats
    spare: Floats
    report: Integers


class Start(NamedTuple):
    """Where a search begins: a `Room.path`, and the rows of `Room.factor` of every unknown."""

    path: Floats
    gains: Floats


def stage_table(program: Program, series: Series) -> tuple[Series, Floats, Integers]:
    """The row that each stage after the first is given, `Plan.now` and `Plan.given`."""
    rows, given = series.with_all_steps(program)
    bare_start = rows.steps[0] > 0 and rows.between is None
    if rows.steps[0]:
        rows, given = rows.with_start(program), given + 1
    here = np.append(0, np.arange(len(rows)))
    there = np.minimum(np.arange(len(here)), len(rows) - 1)
    time, next_time = rows.time[here], rows.time[there]
    time[0] = next_time[0] = rows.start
    leaves = np.arange(len(here)) > bare_start
    clock = [time, next_time, next_time - time, np.full(len(here), rows.start), leaves]
    data = [rows.inputs[here], rows.inputs[there], rows.observations[here]]
    now = np.column_stack([*clock, *data, np.append(rows.steps, 0), rows.resets[here]])
    return rows, np.ascontiguousarray(now, float), given + 1


@inlined
def terms_at(terms: Floats, k: int) -> Pointer:
    """Stage 0 has a tile to itself."""
    return offset(row(terms, (k + TILE - 1) // TILE), (k - 1) % TILE if k else 0)


@inlined
def stages_of(plan: Plan, kind: int) -> tuple[int, int]:
    return kind, plan.now.shape[0] if kind else 1


@inlined
def call(plan: Plan, room: Room, kernel: int, kind: int, k: int, out: Pointer, lanes: int) -> int:
    return call_kernel(
        pointer(plan.kernels)[2 * kernel + kind],
        pointer(room.tile),
        out,
        pointer(room.log_weight),
        pointer(room.work),
        pointer(room.theta),
        pointer(plan.pull_constants) if kernel == PULL else pointer(plan.constants),
        row(plan.now, k),
        lanes,
        0,
        0,
    )


@routine
def load_stages(plan: Plan, room: Room, first: int, lanes: int, size: int) -> None:
    """Put these stages' points, of this size, into the tile, and then what they read of `now`."""
    tile = pointer(room.tile)
    for line in range(size):
        for lane in range(lanes):
            tile[line * STRIDE + lane] = row(room.path, first + lane)[line]
    for line in range(plan.read.size):
        column = pointer(plan.read)[line]
        for lane in range(lanes):
            tile[(size + line) * STRIDE + lane] = row(plan.now, first + lane)[column]


def sweep(function: Callable[..., float]) -> Callable[[Plan, Room, int, float], float]:
    """Compile a pass over the stages of one kind, with a copy unrolled for the commonest sizes.

    `function` also takes the kind's unknowns m and its point's size d, the same for a step, and
    the plan's width.
    """
    body = inlined(function)

    def run(plan: Plan, room: Room, kind: int, number: float) -> float:
        short_loops()
        if kind == STEP and plan.width == NARROW:
            return body(plan, room, STEP, number, 1, 2, 1, 2, NARROW)
        m1, d1 = plan.later, plan.later + plan.states
        m, d = (m1, d1) if kind else (plan.first, plan.first)
        return body(plan, room, kind, number, m, d, m1, d1, plan.width)

    run.__name__ = run.__qualname__ = f"sweep_{function.__name__}"
    return routine(run)
