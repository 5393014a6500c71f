"""The gradient of the log-likelihood, from the forward and backward probabilities.

The likelihood's derivative by the probability of a branch is the forward probability of where it
starts, times the backward one of where it ends (Qin, Auerbach and Sachs, 2000).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.elementary import exp, log
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    call_kernel,
    offset,
    pointer,
)
from driftline.compiler.runtime.jit import inlined, reduction, routine
from driftline.compiler.runtime.timeline import Rows, at_row, at_start, at_step
from driftline.inference.core.series import Floats
from driftline.inference.filters.hmm.passes import Chain, machine_of, pull
from driftline.inference.filters.hmm.stages import (
    FRESH,
    Machine,
    Stage,
    exponentiate,
    is_stale,
    largest,
    opened,
    refresh,
)

# With a larger logarithm of their scale, products of probabilities that underflowed could matter.
SAFE_SCALE = 300.0


class Slopes(NamedTuple):
    """As `SlopeLayout`, with 0 for no kernel. `columns` is an array, or its address."""

    kernel: int
    finish: int
    width: int
    column_count: int
    columns: Any


class Room(NamedTuple):
    """What the backward pass needs besides the `Chain`."""

    init: Slopes
    step: Slopes
    observe: Slopes
    constants: Floats
    now: Floats
    work: Floats
    out: Floats  # a tile of weights, and then one for each row that a kernel writes
    sums: Floats
    by_edge: Floats  # the derivatives by a step's edges, over the steps that have the same weights
    logs: Floats  # one for each edge of any stage
    turned: Floats


@inlined
def _opened(s: Slopes) -> Slopes:
    return Slopes(s.kernel, s.finish, s.width, s.column_count, pointer(s.columns))


@reduction
def _add_rows(rows: Pointer, count: int, n: int, sums: Pointer) -> None:
    for k in range(count):
        row, total = offset(rows, k * STRIDE), 0.0
        for i in range(n):
            total += row[i]
        sums[k * STRIDE] += total


@routine
def _collect(
    stage: Stage, slopes: Slopes, machine: Machine, logs: Pointer, sums: Pointer, gradient: Pointer
) -> None:
    """Add to the gradient, given the logarithm of the derivative by each edge's probability."""
    if slopes.width == 0:
        return
    theta, constants, now, work, weights = machine
    out = offset(weights, STRIDE)
    for k in range(slopes.width):
        sums[k * STRIDE] = 0.0
    for first in range(0, stage.branches, TILE):
        n, x = min(TILE, stage.branches - first), first // TILE * stage.tile_size
        for i in range(n):
            e = stage.edge[first + i]
            weights[i] = logs[e] if e >= 0 else -math.inf
        tile = offset(stage.tiles, x)
        call_kernel(slopes.kernel, tile, out, weights, work, theta, constants, now, n, 0, 0)
        _add_rows(out, slopes.width, n, sums)
    if slopes.finish:
        call_kernel(slopes.finish, sums, out, weights, work, theta, constants, now, 1, 0, 0)
        sums = out
    for k in range(slopes.column_count):
        gradient[slopes.columns[k]] += sums[k * STRIDE]


@routine
def _add_products(
    step: Stage, before: Pointer, after: Pointer, scale: float, n: int, sums: Pointer
) -> None:
    assume_distinct()
    for j in range(n):
        start, count, factor = step.starts[j], step.starts[j + 1] - step.starts[j], scale * after[j]
        if count >= 8 and step.origins[start + count - 1] - step.origins[start] == count - 1:
            run, origins = offset(sums, start), offset(before, step.origins[start])
            for e in range(count):
                run[e] += factor * origins[e]
        elif count == 2:
            sums[start] += factor * before[step.origins[start]]
            sums[start + 1] += factor * before[step.origins[start + 1]]
        else:
            for e in range(start, start + count):
                sums[e] += factor * before[step.origins[e]]


@routine
def _take_logs(step: Stage, sums: Pointer, logs: Pointer, now: Pointer) -> None:
    """Empty the sums into `logs`, and put in `now` what their steps read of it."""
    for e in range(step.edges):
        logs[e], sums[e] = log(sums[e]), 0.0
    for k in range(step.read_count):
        now[step.reads[k]] = step.held[k]


@routine
def _rescale(log_b: Pointer, n: int) -> float:
    """Take out the largest logarithm, and put the values after the logarithms."""
    top = largest(log_b, n)
    for i in range(n):
        log_b[i] -= top
    exponentiate(log_b, offset(log_b, n), n)
    return top


@routine
def backward(
    chain: Chain, room: Room, rows: Rows, used: int, theta: Floats, gradient: Pointer
) -> None:
    """Add to `gradient`, after a forward pass that `used` that much tape, and had a likelihood.

    `log_b + scale` is the logarithm of the log-likelihood's derivative by each state's probability.
    """
    init, step = opened(chain.init), opened(chain.step)
    observe, reset = opened(chain.observe), opened(chain.reset)
    of_init, of_step, of_observe = _opened(room.init), _opened(room.step), _opened(room.observe)
    n, machine, log_b = (
        (chain.vectors.size - 8) // 4,
        machine_of(chain, theta),
        pointer(chain.vectors),
    )
    b, spare, now = offset(log_b, n), offset(log_b, 2 * n), pointer(room.now)
    own = Machine(
        pointer(theta), pointer(room.constants), now, pointer(room.work), pointer(room.out)
    )
    sums, by_edge, logs = pointer(room.sums), pointer(room.by_edge), pointer(room.logs)
    turned_logs, turned = pointer(room.turned[0]), pointer(room.turned[1])
    tape, scale, pending = offset(pointer(chain.tape), used), 0.0, False
    step.status[FRESH] = 0
    for i in range(n):
        log_b[i] = 0.0
    for row in range(len(rows.time) - 1, -1, -1):
        tape = offset(tape, -2 * n)
        for i in range(n):
            logs[i] = tape[i] + log_b[i] + scale
        for i in range(n):
            log_b[i] += tape[n + i]
        at_row(rows, row, now)
        _collect(observe, of_observe, own, logs, sums, gradient)
        scale += _rescale(log_b, n)
        for k in range(rows.steps[row] - 1, -1, -1):
            tape = offset(tape, -2 * n)
            if step.read_count:
                at_step(rows, row, k, machine.now)
            if pending and is_stale(step, machine.now):
                _take_logs(step, by_edge, logs, now)
                _collect(step, of_step, own, logs, sums, gradient)
            if refresh(step, machine):
                for e in range(step.edges):
                    turned_logs[e] = step.log_weight[step.back_edge[e]]
                    turned[e] = step.weight[step.back_edge[e]]
            pending = of_step.width > 0
            if pending and scale < SAFE_SCALE:
                _add_products(step, offset(tape, n), b, exp(scale), n, by_edge)
            elif pending:
                for j in range(n):
                    for e in range(step.starts[j], step.starts[j + 1]):
                        logs[e] = tape[step.origins[e]] + log_b[j] + scale
                at_step(rows, row, k, now)
                _collect(step, of_step, own, logs, sums, gradient)
            pull(step, turned_logs, turned, log_b, spare, n)
        if row and reset.edges and rows.resets[row - 1]:
            pull(reset, reset.log_weight, reset.weight, log_b, spare, n)
    if pending:
        _take_logs(step, by_edge, logs, now)
        _collect(step, of_step, own, logs, sums, gradient)
    for j in range(n):
        for e in range(init.starts[j], init.starts[j + 1]):
            logs[e] = log_b[j] + scale
    at_start(rows, now)
    _collect(init, of_init, own, logs, sums, gradient)
