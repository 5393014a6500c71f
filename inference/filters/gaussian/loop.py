"""The one Gaussian loop: predict, update, record (Kalman, 1960). The kernels do the algebra."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.runtime.intrinsics import Pointer, call_kernel, offset, pointer
from driftline.compiler.runtime.jit import entry, inlined, routine
from driftline.compiler.runtime.losses import record_loss
from driftline.compiler.runtime.timeline import Rows, at_row, at_start, at_step
from driftline.inference.core.results import QUANTILES
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.pointers import copy

# What `observe` writes after the belief.
DENSITY, SQUARED_INNOVATION, SEEN, LINK = range(4)
# `cusum` is a cumulative sum (Page, 1954) of the squared normalised innovations, less this much for
# each value seen. The track is lost when it passes the limit: after one innovation of 10 sds, or a
# run of them that are over 2 sds on average.
CUSUM_ALLOWED, CUSUM_LIMIT = 4.0, 100.0
STEADY = 1e-14  # a relative change in the factor that is only round-off
_QUANTILE = NormalDist().inv_cdf(QUANTILES[-1])


class Plan(NamedTuple):
    """A model's kernels by address, and the layout of a belief."""

    prepare: int  # or 0, as may be `steady_step`
    init: int
    step: int
    observe: int
    steady_step: int
    report: int
    constants: Floats
    given: int  # where `prepare` writes in `theta`
    reads_dt: bool
    size: int  # of a belief: the means, and then the factor
    random: Integers  # the state element that each row of the factor belongs to
    counters: Integers  # the entries of a belief that return to 0 after a row
    watched: int  # with a flat start, the flags at the end of a belief's slot; and otherwise 0


class Filters(NamedTuple):
    """Independent filters, along the first axis of every field."""

    theta: Floats
    key: NDArray[np.uint64]
    log_likelihood: Floats
    belief: Floats  # and all else that `observe` wrote
    steady_gap: Floats  # the time between rows for which the factor has stopped changing, or NaN
    cusum: Floats
    lost_at: Integers  # the row at which the cusum first passed its limit, or -1
    diffuse: Floats  # what `diffuse` keeps while it learns a flat start
    losses: Integers
    death: Integers


class Scratch(NamedTuple):
    """One worker's own memory. `slots` has room for three results of a kernel, and a report."""

    slots: Floats
    work: Floats
    now: Floats


class Tape(NamedTuple):
    """What one filter keeps: the result of each row and each step. Any part may be empty."""

    rows: Floats
    steps: Floats
    totals: Floats  # the log-likelihood after each row
    table: Floats = np.empty((0, 0, 0))  # each row's summaries
    failed: Integers = np.zeros(0, np.int64)  # the first check that a summary failed, and its row


@inlined
def call(kernel: int, x: Pointer, out: Pointer, theta: Pointer, plan: Plan, own: Scratch) -> int:
    work, constants, now = pointer(own.work), pointer(plan.constants), pointer(own.now)
    return call_kernel(kernel, x, out, work, work, theta, constants, now, 1, 0, 0)


@inlined
def die(filters: Filters, m: int, row: int, fault: int) -> None:
    record_loss(filters.losses[m, fault], row, 1)
    filters.log_likelihood[m], filters.death[m, 0], filters.death[m, 1] = -math.inf, row, fault


@inlined
def _summarise(
    plan: Plan, own: Scratch, belief: Pointer, theta: Pointer, table: Floats, line: int
) -> int:
    width, out = table.shape[1], offset(pointer(own.slots), 3 * own.slots.shape[1])
    fault = call(plan.report, belief, out, theta, plan, own)
    for j in range(width):
        mean, sd = out[j], out[width + j]
        cells = offset(pointer(table), (line * width + j) * table.shape[2])
        cells[0], cells[1], cells[3] = mean, sd, mean
        cells[2], cells[4] = mean - _QUANTILE * sd, mean + _QUANTILE * sd
    return fault


@inlined
def record(
    plan: Plan, own: Scratch, belief: Pointer, theta: Pointer, tape: Tape, begin: int, row: int
) -> None:
    """Summarise a row while it is in the cache. `own.now` must be at it."""
    fault = _summarise(plan, own, belief, theta, tape.table, row - begin)
    if fault and not tape.failed[0]:
        tape.failed[0], tape.failed[1] = fault, row


@inlined
def _unchanged(plan: Plan, old: Pointer, new: Pointer) -> bool:
    n = plan.random.size
    for i in range(n):
        start = plan.size - (n - i) * n
        for k in range(start, start + i + 1):
            if not abs(new[k] - old[k]) <= STEADY * (abs(new[k]) + new[start + i]):
                return False
    return True


@routine
def take_rows(
    plan: Plan, rows: Rows, filters: Filters, m: int, own: Scratch, begin: int, end: int, tape: Tape
) -> None:
    """Take filter `m` through the rows from `begin` to `end`."""
    theta, now = offset(pointer(filters.theta), m * filters.theta.shape[1]), pointer(own.now)
    slot, spare = own.slots.shape[1], pointer(own.slots)
    kept = x = offset(pointer(filters.belief), m * slot)
    later, latest = offset(spare, slot), offset(spare, 2 * slot)  # the three are taken in turn
    total, cusum, steady_gap = filters.log_likelihood[m], filters.cusum[m], filters.steady_gap[m]
    steps_taken = 0
    for row in range(begin, end):
        fault, before, gap, settled = 0, x, math.nan, False
        taped = offset(pointer(tape.rows), (row - begin) * slot)
        if row == 0:
            if plan.prepare:
                call(plan.prepare, x, offset(theta, plan.given), theta, plan, own)
            at_start(rows, now)
            fault = call(plan.init, x, spare, theta, plan, own)
            x, spare, later, latest = spare, later, latest, spare
        elif plan.counters.size and rows.resets[row - 1]:
            copy(spare, x, plan.size)
            for k in range(plan.counters.size):
                spare[plan.counters[k]] = 0.0
            x, spare, later, latest = spare, later, latest, spare
        elif plan.steady_step and rows.steps[row] == 1:
            gap = rows.time[row] - rows.time[row - 1] if plan.reads_dt else 0.0
        for step in range(rows.steps[row]):
            if fault:
                break
            at_step(rows, row, step, now)
            if gap == steady_gap:
                out = taped if tape.rows.size else spare
                call(plan.steady_step, x, out, theta, plan, own)
                settled = out[plan.size + DENSITY] > -math.inf
            if not settled:
                out = offset(pointer(tape.steps), steps_taken * slot) if tape.steps.size else spare
                fault = call(plan.step, x, out, theta, plan, own)
            x, spare, later, latest, steps_taken = out, later, latest, spare, steps_taken + 1
        if not (fault or settled):
            at_row(rows, row, now)
            out = taped if tape.rows.size else spare
            fault = call(plan.observe, x, out, theta, plan, own)
            x, spare, later, latest = out, later, latest, spare
            full = gap >= 0 and x[plan.size + SEEN] == rows.observations.shape[1]
            steady_gap = gap if full and _unchanged(plan, before, x) else math.nan
        total += x[plan.size + DENSITY]
        if fault or not total > -math.inf:
            die(filters, m, row, fault)
            return
        excess = x[plan.size + SQUARED_INNOVATION] - CUSUM_ALLOWED * x[plan.size + SEEN]
        cusum = max(0.0, cusum + excess)
        if cusum > CUSUM_LIMIT and filters.lost_at[m] < 0:
            filters.lost_at[m] = row
        if tape.totals.size:
            tape.totals[row - begin] = total
        if tape.table.size:
            at_row(rows, row, now)
            record(plan, own, x, theta, tape, begin, row)
    copy(kept, x, slot)
    filters.log_likelihood[m], filters.cusum[m], filters.steady_gap[m] = total, cusum, steady_gap


@entry
def advance(
    plan: Plan,
    rows: Rows,
    filters: Filters,
    own: Scratch,
    begin: int,
    end: int,
    tape: Tape,
    low: int,
    high: int,
) -> None:
    """Take the filters from `low` to `high` that are alive through these rows."""
    for m in range(low, high):
        if filters.log_likelihood[m] > -math.inf:
            take_rows(plan, rows, filters, m, own, begin, end, tape)


@entry
def prepare(plan: Plan, filters: Filters, own: Scratch) -> None:
    """Work out again what the first row did from the params alone, which a snapshot leaves out."""
    for m in range(len(filters.theta) if plan.prepare else 0):
        theta = pointer(filters.theta[m])
        call(plan.prepare, theta, offset(theta, plan.given), theta, plan, own)


@entry
def tabulate(
    plan: Plan,
    rows: Rows,
    own: Scratch,
    beliefs: Floats,
    theta: Floats,
    first: int,
    pace: int,
    table: Floats,
) -> tuple[int, int]:
    """Summarise belief k into `table[k]`, as that of row `first + pace * k`.

    `theta` has one row for all, or one for each. Returns the first failed check and its row.
    """
    stride = theta.shape[1] if len(theta) > 1 else 0
    for k in range(len(table)):
        at_row(rows, first + pace * k, pointer(own.now))
        x = offset(pointer(beliefs), k * beliefs.shape[1])
        fault = _summarise(plan, own, x, offset(pointer(theta), k * stride), table, k)
        if fault:
            return fault, first + pace * k
    return 0, 0
