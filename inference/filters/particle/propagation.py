"""Take one tile of particles from a row to the next: inherit, move, step and weigh."""

from __future__ import annotations

import math
from typing import NamedTuple

from numba import int64

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.elementary import exp_of_nonpositive, log
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    call_kernel,
    offset,
    pointer,
    scratch_row,
    select,
)
from driftline.compiler.runtime.jit import inlined, reduction, routine
from driftline.compiler.runtime.philox import derive_key, uniform
from driftline.compiler.runtime.timeline import Rows, at_row, at_start, at_step
from driftline.inference.filters.particle.lanes import from_rank, rank
from driftline.inference.filters.particle.state import (
    INIT,
    MOVE,
    OBSERVE,
    REPORT,
    STEP,
    Cloud,
    Plan,
    Scratch,
)

TILE_BITS = TILE.bit_length() - 1


class Call(NamedTuple):
    """The arguments that a tile's kernels share, and where to count their faults."""

    log_weight: Pointer
    work: Pointer
    theta: Pointer
    constants: Pointer
    now: Pointer
    n: int
    first: int
    faults: Pointer


@routine
def gather(
    source: Pointer, parents: Pointer, tile_size: int, lines: int, n: int, x: Pointer
) -> None:
    """No `assume_distinct`: a vector's gather takes longer than its loads one by one."""
    places = scratch_row(int64)
    for i in range(n):
        parent = int64(parents[i])
        places[i] = (parent >> TILE_BITS) * tile_size + (parent & (TILE - 1))
    for line in range(lines):
        old, new = offset(source, line * STRIDE), offset(x, line * STRIDE)
        for i in range(n):
            new[i] = old[places[i]]


@routine
def copy_tile(source: Pointer, lines: int, n: int, x: Pointer) -> None:
    assume_distinct()
    for line in range(lines):
        for i in range(n):
            x[line * STRIDE + i] = source[line * STRIDE + i]


@inlined
def reset_counters(plan: Plan, rows: Rows, row: int, n: int, x: Pointer) -> None:
    for k in range(plan.counters.size if rows.resets[row] else 0):
        for i in range(n):
            x[plan.counters[k] * STRIDE + i] = 0.0


@routine
def _exponentiate(log_weight: Pointer, weight: Pointer, n: int) -> float:
    assume_distinct()
    largest = rank(-math.inf)
    for i in range(n):
        largest = max(largest, rank(log_weight[i]))
    top = from_rank(largest)
    shift = select(top > -math.inf, top, 0.0)
    for i in range(n):
        weight[i] = exp_of_nonpositive(log_weight[i] - shift)
    return top


@reduction
def _add_up(weight: Pointer, n: int) -> tuple[float, float]:
    assume_distinct()
    total = squares = 0.0
    for i in range(n):
        total += weight[i]
        squares += weight[i] * weight[i]
    return total, squares


@routine
def _apply(
    kernel: int, x: Pointer, out: Pointer, call: Call, key: int, row: int, purpose: int
) -> None:
    log_weight, work, theta, constants, now, n, first, faults = call
    own = derive_key(key, row, purpose)
    if call_kernel(kernel, x, out, log_weight, work, theta, constants, now, n, own, first):
        for i in range(n):
            if work[i] != 0:
                faults[0] += 1
                faults[int(work[i])] += 1


@routine
def _transit(
    plan: Plan, rows: Rows, call: Call, key: int, row: int, x: Pointer, spare: Pointer, out: Pointer
) -> None:
    """From the parents in `x`, through the steps and the row's data, into `out`."""
    number = rows.earlier + row
    if row == 0:
        at_start(rows, call.now)
        _apply(plan.init, spare, x, call, key, number, INIT)
    seen = False
    for k in range(rows.observations.shape[1]):
        seen |= not math.isnan(rows.observations[row, k])
    for j in range(rows.steps[row]):
        at_step(rows, row, j, call.now)
        kernel = plan.arrive if seen and j == rows.steps[row] - 1 else plan.step
        _apply(kernel, x, spare, call, key, number, STEP + j)
        x, spare = spare, x
    at_row(rows, row, call.now)
    _apply(plan.observe, x, out, call, key, number, OBSERVE)


@routine
def _move(
    plan: Plan, rows: Rows, call: Call, key: int, row: int, tiles: Pointer, uncounted: Pointer
) -> None:
    """Metropolis–Hastings moves of the particles in the first tile (Gilks and Berzuini, 2001).

    Each proposal is a new transit from the particle's own parent, in the third tile, so it suits
    any kind of state, and the acceptance ratio is that of the gains in weight.
    """
    size, n = (plan.carried + 1) * STRIDE, call.n
    spare, origin = offset(tiles, size), offset(tiles, 2 * size)
    start, trial = offset(tiles, 3 * size), offset(tiles, 4 * size)
    gain, trial_gain = offset(origin, size - STRIDE), offset(trial, size - STRIDE)
    again = Call(
        trial_gain, call.work, call.theta, call.constants, call.now, n, call.first, uncounted
    )
    for attempt in range(plan.moves):
        own = derive_key(derive_key(key, rows.earlier + row, MOVE), attempt, 0)
        copy_tile(origin, plan.carried, n, start)
        for i in range(n):
            trial_gain[i] = 0.0
        _transit(plan, rows, again, own, row, start, spare, trial)
        for i in range(n):
            if log(uniform(own, call.first + i, 0)) < trial_gain[i] - gain[i]:
                gain[i] = trial_gain[i]
                for line in range(plan.carried):
                    tiles[line * STRIDE + i] = trial[line * STRIDE + i]


@inlined
def propagate(
    plan: Plan, rows: Rows, cloud: Cloud, scratch: Scratch, m: int, tile: int, row: int
) -> None:
    first, key = tile * TILE, cloud.key[m]
    n, generations, kept = (
        min(TILE, plan.particles - first),
        cloud.x.shape[1],
        cloud.resampled.shape[1],
    )
    log_weight = offset(pointer(cloud.log_weight[m, row % kept]), first)
    call = Call(
        log_weight,
        pointer(scratch.work),
        pointer(cloud.theta[m]),
        pointer(plan.constants),
        pointer(scratch.now),
        n,
        first,
        pointer(cloud.tile_faults[m, tile]),
    )
    x, out = pointer(scratch.tiles), pointer(cloud.x[m, row % generations, tile])
    last, before = (row - 1) % kept, cloud.x[m, (row - 1) % generations]
    if row == 0 or cloud.resampled[m, last]:
        for i in range(n):
            log_weight[i] = 0.0
    else:
        old, shift = offset(pointer(cloud.log_weight[m, last]), first), cloud.log_mean_weight[m]
        for i in range(n):
            log_weight[i] = old[i] - shift
        copy_tile(pointer(before[tile]), plan.carried, n, x)
    if row > 0 and cloud.resampled[m, last]:
        parents, size = offset(pointer(cloud.ancestors[m, last]), first), before.shape[1] * STRIDE
        gather(pointer(before), parents, size, plan.carried, n, x)
        if plan.moves:
            origins = offset(pointer(before), plan.origin * STRIDE)
            gather(origins, parents, size, plan.carried + 1, n, pointer(scratch.tiles[2]))
            _move(plan, rows, call, key, row - 1, x, pointer(scratch.spare))
    if row > 0:
        reset_counters(plan, rows, row - 1, n, x)
    gain = offset(out, (plan.origin + plan.carried) * STRIDE)
    if plan.moves:
        copy_tile(x, plan.carried, n, offset(out, plan.origin * STRIDE))
        copy_tile(log_weight, 1, n, gain)
    _transit(plan, rows, call, key, row, x, pointer(scratch.tiles[1]), out)
    for i in range(n if plan.moves else 0):
        gain[i] = log_weight[i] - gain[i]
    if plan.report:
        reported = offset(out, plan.carried * STRIDE)
        _apply(plan.report, out, reported, call, key, rows.earlier + row, REPORT)
    weigh_tile(cloud, m, tile, log_weight, n)


@inlined
def weigh_tile(cloud: Cloud, m: int, tile: int, log_weight: Pointer, n: int) -> None:
    """Find a tile's weights and their sums from its log weights."""
    weight = offset(pointer(cloud.weight[m]), tile * TILE)
    cloud.tile_top[m, tile] = _exponentiate(log_weight, weight, n)
    cloud.tile_sum[m, tile], cloud.tile_squares[m, tile] = _add_up(weight, n)
