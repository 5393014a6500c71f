"""Backward sampling by Metropolis–Hastings, in O(paths × rows) (Bunch and Godsill, 2013).

Each path starts from its particle's own parent and tries a few others. Where the step has no
density, it keeps that parent, which is always a valid choice.
"""

from __future__ import annotations

import math

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.elementary import log
from driftline.compiler.runtime.intrinsics import call_kernel, offset, pointer
from driftline.compiler.runtime.jit import entry
from driftline.compiler.runtime.noise import fill_uniform
from driftline.compiler.runtime.philox import derive_key
from driftline.compiler.runtime.timeline import Rows, at_step
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.particle.propagation import gather, reset_counters
from driftline.inference.filters.particle.state import BACKWARD, Cloud, Indices, Plan
from driftline.inference.filters.threads import next_task

PROPOSALS = 3


@entry
def trace_back(
    density: int,
    constants: Floats,
    plan: Plan,
    rows: Rows,
    cloud: Cloud,
    chosen: Indices,
    room: Floats,
    now: Floats,
    rivals: Indices,
    sync: Integers,
) -> None:
    """Fill `chosen`, (filter, row, path), back from its last row. Rows are at most a step apart.

    `room` holds four rows, a tile of old and new states, and the kernel's workspace.
    """
    filters, length, paths = chosen.shape
    chunks, size = -(-paths // TILE), cloud.x.shape[3] * STRIDE
    best, trial = pointer(room), offset(pointer(room), STRIDE)
    slots, tests, pair = (
        offset(best, 2 * STRIDE),
        offset(best, 3 * STRIDE),
        offset(best, 4 * STRIDE),
    )
    new, work = offset(pair, plan.carried * STRIDE), offset(pair, 2 * plan.carried * STRIDE)
    task = next_task(sync)
    while task < filters * chunks:
        m, first = task // chunks, task % chunks * TILE
        n, theta = min(TILE, paths - first), pointer(cloud.theta[m])
        for row in range(length - 1, 0, -1):
            mine, parents = (
                offset(pointer(chosen[m, row]), first),
                offset(pointer(chosen[m, row - 1]), first),
            )
            resampled, ancestors = cloud.resampled[m, row - 1], cloud.ancestors[m, row - 1]
            for i in range(n):
                rivals[i] = parents[i] = ancestors[mine[i]] if resampled else mine[i]
            if density == 0 or rows.steps[row] == 0:
                continue
            at_step(rows, row, 0, pointer(now))
            gather(pointer(cloud.x[m, row]), mine, size, plan.carried, n, new)
            key = derive_key(cloud.key[m], row, BACKWARD)
            for attempt in range(PROPOSALS + 1):
                if attempt:
                    fill_uniform(slots, n, key, first, 2 * attempt)
                    fill_uniform(tests, n, key, first, 2 * attempt + 1)
                    for i in range(n):
                        slot = min(int(slots[i] * plan.particles), plan.particles - 1)
                        rivals[i] = ancestors[slot] if resampled else slot
                for i in range(n):
                    trial[i] = 0.0 if resampled else cloud.log_weight[m, row - 1, rivals[i]]
                gather(pointer(cloud.x[m, row - 1]), pointer(rivals), size, plan.carried, n, pair)
                reset_counters(plan, rows, row - 1, n, pair)
                call_kernel(
                    density,
                    pair,
                    slots,
                    trial,
                    work,
                    theta,
                    pointer(constants),
                    pointer(now),
                    n,
                    key,
                    first,
                )
                for i in range(n):
                    if attempt == 0:
                        best[i] = trial[i]
                    elif math.isfinite(trial[i] - best[i]) and log(tests[i]) < trial[i] - best[i]:
                        best[i], parents[i] = trial[i], rivals[i]
        task = next_task(sync)
