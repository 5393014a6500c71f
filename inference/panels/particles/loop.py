"""Take many series through the particle loop's own parts, one whole filter after another."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.runtime import TILE
from driftline.compiler.runtime.jit import entry, routine
from driftline.compiler.runtime.losses import WORST_COUNT
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.particle.loop import TILES_IN_A_TASK, combine, resample_part
from driftline.inference.filters.particle.propagation import propagate
from driftline.inference.filters.particle.state import Cloud, Plan, Scratch
from driftline.inference.filters.stacking import Stack, rows_of
from driftline.inference.filters.threads import next_task

STEPS_IN_A_CALL = 2**21  # of particles: compiled code cannot be interrupted
TASK, ROW = range(2)  # a worker's place, kept between calls


class Tasks(NamedTuple):
    """A filter for each (member, series), and what it finds.

    Attributes:
        series: each one's place in the `Stack`.
        theta: as (member, series, number). If all share it, the second axis may have one entry.
        gravity: of each fault: what losing a particle to it adds to the `trouble`.
        elements: those reported whose `moments`, a mean and a variance, are wanted at the last row.
    """

    series: Integers
    theta: Floats
    keys: NDArray[np.uint64]
    gravity: Floats
    elements: Integers
    log_likelihood: Floats
    trouble: Floats
    moments: Floats


@routine
def _begin(cloud: Cloud, theta: Floats, key: np.uint64) -> None:
    for k in range(len(theta)):
        cloud.theta[0, k] = theta[k]
    for fault in range(cloud.losses.shape[1]):
        for k in range(cloud.losses.shape[2]):
            cloud.losses[0, fault, k] = 0
    cloud.key[0], cloud.log_likelihood[0] = key, 0.0


@routine
def _moments(plan: Plan, cloud: Cloud, x: Floats, element: int, out: Floats) -> None:
    at, spread = plan.summary_rows[element, 1], plan.summary_rows[element, 2]
    mean = variance = 0.0
    for squares in range(2):
        for i in range(plan.particles):
            tile, lane = i // TILE, i % TILE
            share = cloud.weight[0, i] * cloud.tile_scale[0, tile]
            if share > 0 and squares:
                within = x[tile, spread, lane] if spread >= 0 else 0.0
                variance += share * ((x[tile, at, lane] - mean) ** 2 + within)
            elif share > 0:
                mean += share * x[tile, at, lane]
    out[0], out[1] = mean, variance


@routine
def _finish(plan: Plan, cloud: Cloud, tasks: Tasks, member: int, at: int, row: int) -> None:
    trouble = 0.0
    for fault in range(len(tasks.gravity)):
        count = cloud.losses[0, fault + 1, WORST_COUNT]
        if count > 0:
            trouble = max(trouble, tasks.gravity[fault] * count / plan.particles)
    tasks.log_likelihood[member, at] = cloud.log_likelihood[0]
    tasks.trouble[member, at] = trouble
    if cloud.log_likelihood[0] == -math.inf:
        return
    for k in range(len(tasks.elements)):
        _moments(plan, cloud, cloud.x[0, row % 2], tasks.elements[k], tasks.moments[member, at, k])


@entry
def advance(
    plan: Plan,
    stack: Stack,
    cloud: Cloud,
    scratch: Scratch,
    tasks: Tasks,
    chosen: Integers,
    sync: Integers,
    place: Integers,
) -> bool:
    """Work for a moment on those of the tasks that are `chosen`. False once none is left."""
    tiles, count, work = cloud.tile_top.shape[1], len(tasks.series), 0
    while work < STEPS_IN_A_CALL:
        if place[ROW] == 0:
            place[TASK] = next_task(sync)
        if place[TASK] >= len(chosen):
            return False
        member, at = chosen[place[TASK]] // count, chosen[place[TASK]] % count
        rows, row = rows_of(stack, tasks.series[at]), place[ROW]
        if row == 0:
            _begin(cloud, tasks.theta[member, at % tasks.theta.shape[1]], tasks.keys[member, at])
        for tile in range(tiles):
            propagate(plan, rows, cloud, scratch, 0, tile, row)
        combine(plan, rows, cloud, 0, row)
        work += (plan.particles + 64) * (rows.steps[row] + 1)
        if row == len(rows.time) - 1 or cloud.log_likelihood[0] == -math.inf:
            _finish(plan, cloud, tasks, member, at, row)
            place[ROW] = 0
        else:
            for part in range(-(-tiles // TILES_IN_A_TASK)):
                resample_part(plan, rows, cloud, scratch, 0, part, row)
            place[ROW] = row + 1
    return True
