"""The one particle loop: resample, move, reweight, summarise (Gordon, Salmond and Smith, 1993).

The work is cut into tiles whose results are combined in a fixed order, and every random number
depends only on its row and particle. So the numbers are the same on any number of threads.
"""

from __future__ import annotations

import math

from driftline.compiler.runtime import TILE
from driftline.compiler.runtime.elementary import exp
from driftline.compiler.runtime.intrinsics import offset, pointer
from driftline.compiler.runtime.jit import entry, inlined, routine
from driftline.compiler.runtime.losses import record_loss
from driftline.compiler.runtime.philox import derive_key, uniform
from driftline.compiler.runtime.timeline import Rows
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.particle.families import DUE, follow_families, measure_error
from driftline.inference.filters.particle.propagation import propagate, weigh_tile
from driftline.inference.filters.particle.resampling import place_tiles, resample, spread_tile
from driftline.inference.filters.particle.state import RESAMPLE, SYSTEMATIC, Cloud, Plan, Scratch
from driftline.inference.filters.particle.summaries import pool_filters, summarise
from driftline.inference.filters.threads import barrier, next_task

TILES_IN_A_TASK = 16


@routine
def _record_losses(tile_faults: Integers, row: int, losses: Integers) -> int:
    """Add this row's faults to a filter's record, and return the commonest."""
    commonest, most = 0, 0
    for fault in range(losses.shape[0] - 1, -1, -1):
        count = 0
        for tile in range(tile_faults.shape[0]):
            count += tile_faults[tile, fault]
            tile_faults[tile, fault] = 0
        record_loss(losses[fault], row, count)
        if fault > 0 and count > most:
            commonest, most = fault, count
    return commonest


@inlined
def combine(plan: Plan, rows: Rows, cloud: Cloud, m: int, row: int) -> None:
    """Add up a filter's tiles, and decide whether to resample."""
    tops, scales, now = cloud.tile_top[m], cloud.tile_scale[m], row % cloud.resampled.shape[1]
    top, total, squares, lost = -math.inf, 0.0, 0.0, 0
    for tile in range(tops.size):
        top = max(top, tops[tile])
        lost += cloud.tile_faults[m, tile, 0]
    cause = _record_losses(cloud.tile_faults[m], row, cloud.losses[m]) if lost else 0
    if top == -math.inf:
        cloud.log_likelihood[m], cloud.ess[m], cloud.resampled[m, now] = -math.inf, 0.0, False
        cloud.death[m, 0], cloud.death[m, 1] = row, cause
        return
    for tile in range(tops.size):
        scales[tile] = exp(tops[tile] - top)
        total += scales[tile] * cloud.tile_sum[m, tile]
        squares += scales[tile] * scales[tile] * cloud.tile_squares[m, tile]
    for tile in range(tops.size):
        scales[tile] /= total
    cloud.log_mean_weight[m] = top + math.log(total / plan.particles)
    cloud.log_likelihood[m] += cloud.log_mean_weight[m]
    cloud.ess[m] = total * total / squares
    # Equal weights are left alone even at a threshold of 1: resampling them only adds noise.
    cloud.resampled[m, now] = cloud.ess[m] < plan.threshold * plan.particles
    if cloud.resampled[m, now]:
        u = uniform(derive_key(cloud.key[m], rows.earlier + row, RESAMPLE), 0, 0)
        place_tiles(cloud.tile_sum[m], scales, plan.particles, u, cloud.tile_start[m])


@inlined
def resample_part(
    plan: Plan, rows: Rows, cloud: Cloud, scratch: Scratch, m: int, part: int, row: int
) -> None:
    now = row % cloud.resampled.shape[1]
    weights, scales, ancestors = cloud.weight[m], cloud.tile_scale[m], cloud.ancestors[m, now]
    if not cloud.resampled[m, now]:
        return
    if plan.scheme == SYSTEMATIC:
        for tile in range(part * TILES_IN_A_TASK, min((part + 1) * TILES_IN_A_TASK, scales.size)):
            spread_tile(weights, scales, cloud.tile_start[m], tile, ancestors, scratch.spare)
    elif part == 0:
        key = derive_key(cloud.key[m], rows.earlier + row, RESAMPLE)
        resample(plan.scheme, weights, scales, key, ancestors, scratch.values, scratch.masses)


@entry
def advance(
    plan: Plan,
    rows: Rows,
    cloud: Cloud,
    scratch: Scratch,
    begin: int,
    end: int,
    log_prior: Floats,
    trace: Floats,
    table: Floats,
    sync: Integers,
    worker: int,
    workers: int,
) -> None:
    """Take every filter through the rows from `begin` to `end`, as one of several workers.

    If `trace` has rows, the filters keep in step, and after each row their pooled log weight and
    ESS go into it and the summaries into `table`. Otherwise each worker takes whole filters.
    """
    filters, tiles = cloud.tile_top.shape
    together, parts, elements = trace.size > 0, -(-tiles // TILES_IN_A_TASK), table.shape[1]
    low, count = (0, filters) if together else (next_task(sync), 1)
    me, peers = (worker, workers) if together else (0, 1)
    followed = together and cloud.families.size > 0
    while low < filters:
        for row in range(begin, end):
            for index in range(count * tiles * me // peers, count * tiles * (me + 1) // peers):
                if cloud.log_likelihood[low + index // tiles] > -math.inf:
                    propagate(plan, rows, cloud, scratch, low + index // tiles, index % tiles, row)
            if together and not barrier(sync, peers):
                return
            for m in range(low + count * me // peers, low + count * (me + 1) // peers):
                cloud.census[m, DUE] = 0.0
                if cloud.log_likelihood[m] > -math.inf:
                    combine(plan, rows, cloud, m, row)
                    if followed and cloud.resampled[m, row % cloud.resampled.shape[1]]:
                        follow_families(plan, cloud, m)
            if together and not barrier(sync, peers):
                return
            task, alive = 0, False
            if together:
                total, ess = pool_filters(cloud, log_prior, scratch.scales)
                task, alive = next_task(sync) if peers > 1 else 0, total > -math.inf
                if me == 0:
                    trace[row, 0], trace[row, 1] = total, ess
            while task < elements + count * parts:
                m, part = low + (task - elements) // parts, (task - elements) % parts
                if task >= elements:
                    resample_part(plan, rows, cloud, scratch, m, part, row)
                elif alive:
                    summarise(cloud, plan, scratch, row, task, table[row, task])
                    if followed:
                        measure_error(cloud, plan, row, task, table[row, task])
                task = next_task(sync) if peers > 1 else task + 1
            if together and not barrier(sync, peers):
                return
        low = filters if together else next_task(sync)


@entry
def summarise_row(
    plan: Plan, cloud: Cloud, scratch: Scratch, row: int, log_prior: Floats, summaries: Floats
) -> float:
    """Summarise the row that the filters have just taken, and return their mean ESS."""
    _, ess = pool_filters(cloud, log_prior, scratch.scales)
    for element in range(summaries.shape[0]):
        summarise(cloud, plan, scratch, row, element, summaries[element])
    return ess


@entry
def restore_weights(plan: Plan, cloud: Cloud) -> None:
    """Work out again all that the tiles keep of the log weights, which a snapshot leaves out.

    The scales are those of `combine`. Calling one routine from both made `advance` a fifth slower.
    """
    for m in range(len(cloud.key)):
        tops, scales, top, total = cloud.tile_top[m], cloud.tile_scale[m], -math.inf, 0.0
        for tile in range(tops.size):
            log_weight = offset(pointer(cloud.log_weight[m, 0]), tile * TILE)
            weigh_tile(cloud, m, tile, log_weight, min(TILE, plan.particles - tile * TILE))
            top = max(top, tops[tile])
        if top == -math.inf:
            continue
        for tile in range(tops.size):
            scales[tile] = exp(tops[tile] - top)
            total += scales[tile] * cloud.tile_sum[m, tile]
        for tile in range(tops.size):
            scales[tile] /= total
