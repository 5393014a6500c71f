"""The wide-sense loop: step the samples, simulate their data, and regress.

The estimate uses no weights. The likelihood's weights give the log-likelihood, a check on the
regression, and a mean to fall back on when the regression's is one that the state cannot take.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.elementary import exp
from driftline.compiler.runtime.intrinsics import Pointer, call_kernel, offset, pointer
from driftline.compiler.runtime.jit import entry, routine
from driftline.compiler.runtime.losses import record_loss
from driftline.compiler.runtime.philox import derive_key
from driftline.compiler.runtime.timeline import Rows, at_row, at_start, at_step
from driftline.compiler.runtime.trigonometry import atan2, cos, sin, wrapped
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.pointers import copy
from driftline.inference.filters.wide_sense.regression import (
    build_basis,
    condition,
    extremes,
    keep_within,
    mean_product,
    moments,
)

INIT, SIMULATE, WEIGH, REPORT, STEP = range(5)  # what a row derives keys for
FAR = 0.5  # in widths of the simulated data's range: 7 sds from the mean of a normal
LONGEST_STREAK = 3
FEWEST_FOR_A_TERM = 10
THIN_ESS, CHECKING_ESS = 3.0, 30.0
# What can happen at a row, each with a record like those in `runtime.losses`.
OBSERVED, BEYOND, LOST, FELL_BACK, THIN, CHECKED = range(6)
EVENTS = 6


class Plan(NamedTuple):
    """A model's kernels by address (0 for none), and the settings."""

    init: int
    step: int
    simulate: int
    weigh: int
    report: int
    constants: Floats
    key: Any  # a uint64 that all filters share, so the likelihood is a function of the params
    counters: Integers
    lower: Floats  # of each state element
    upper: Floats
    periods: Floats  # of those that may lie on both sides of a cut, or else 0
    terms: Integers  # see `polynomial_terms`


class Filters(NamedTuple):
    """Independent filters, along the first axis of every field."""

    theta: Floats
    key: NDArray[np.uint64]
    log_likelihood: Floats
    samples: Floats  # (filter, reported element, sample), all of equal weight
    losses: Integers
    death: Integers
    events: Integers
    streak: Integers  # observed rows in a row whose data lay beyond all that was simulated
    misfit: Floats  # for each state element, a sum over the `CHECKED` rows


class Scratch(NamedTuple):
    """One worker's own memory."""

    tiles: Floats
    work: Floats
    now: Floats
    counts: Integers  # of each fault at this row
    log_weight: Floats
    pairs: Floats  # the states and then the simulated obs, as (element, sample)
    basis: Floats  # (term, sample), with two more columns for the data
    spare: Floats
    weighted: Floats  # each state element's mean under the likelihood's weights
    coefficients: Floats


class Call(NamedTuple):
    """What the kernels of one filter share at one row."""

    tiles: Pointer
    work: Pointer
    theta: Pointer
    constants: Pointer
    now: Pointer
    counts: Pointer
    log_weight: Pointer
    x: Pointer  # the states, as (element, sample)
    states: int
    n: int
    key: int
    row: int
    earlier: int


@routine
def _apply(kernel: int, call: Call, purpose: int, target: Pointer, lines: int) -> None:
    """Run a kernel on all the samples, a tile at a time. A lost one gets the log weight -inf."""
    tiles, work, theta, constants, now, counts, log_weight, x, states, n, key, row, earlier = call
    out, own = offset(tiles, states * STRIDE), derive_key(key, earlier + row, purpose)
    for i in range(n):
        log_weight[i] = 0.0
    for first in range(0, n, TILE):
        size, weights = min(TILE, n - first), offset(log_weight, first)
        for line in range(states):
            copy(offset(tiles, line * STRIDE), offset(x, line * n + first), size)
        if call_kernel(kernel, tiles, out, weights, work, theta, constants, now, size, own, first):
            for i in range(size):
                counts[int(work[i])] += 1
        for line in range(lines):
            copy(offset(target, line * n + first), offset(out, line * STRIDE), size)


@routine
def _replace_lost(log_weight: Pointer, values: Pointer, lines: int, n: int) -> int:
    """Fill the places of lost samples with the others in turn, and return how many those are."""
    alive, donor = 0, 0
    for i in range(n):
        alive += log_weight[i] > -math.inf
    for i in range(n if 0 < alive < n else 0):
        if log_weight[i] == -math.inf:
            while log_weight[donor] == -math.inf:
                donor = (donor + 1) % n
            for line in range(lines):
                values[line * n + i] = values[line * n + donor]
            donor = (donor + 1) % n
    return alive


@routine
def _predict(plan: Plan, rows: Rows, call: Call) -> float:
    """Take the samples to the row, and return the log of the share that got there."""
    row, x, n, kept = call.row, call.x, call.n, 0.0
    for k in range(plan.counters.size if row and rows.resets[row - 1] else 0):
        for i in range(n):
            x[plan.counters[k] * n + i] = 0.0
    for j in range(0 if row else -1, rows.steps[row]):
        if j < 0:
            at_start(rows, call.now)
        else:
            at_step(rows, row, j, call.now)
        _apply(plan.init if j < 0 else plan.step, call, INIT if j < 0 else STEP + j, x, call.states)
        kept += math.log(_replace_lost(call.log_weight, x, call.states, n) / n)
        if kept == -math.inf:
            break
    at_row(rows, row, call.now)
    return kept


@routine
def _weigh(kernel: int, call: Call, weights: Pointer, means: Floats) -> tuple[float, float]:
    """The log density of the row's data and the ESS. `means` gets the states' weighted means."""
    n, log_weight = call.n, call.log_weight
    _apply(kernel, call, WEIGH, weights, 0)
    top = extremes(log_weight, n)[1]
    if top == -math.inf:
        return top, 0.0
    for i in range(n):
        weights[i] = exp(log_weight[i] - top)
    mean, sd = moments(weights, n)
    for k in range(call.states):
        means[k] = mean_product(weights, offset(call.x, k * n), n) / mean
    return top + math.log(mean), n / (1 + (sd / mean) ** 2)


@routine
def _move(x: Pointer, n: int, mean: float, lower: float, upper: float, spare: Pointer) -> None:
    """Centre the deviations in x on the mean, within the bounds."""
    for i in range(n):
        x[i] += mean
    least, most = extremes(x, n)
    if least < lower or most > upper:
        keep_within(x, n, lower, upper, spare)


@routine
def _gather(x: Pointer, weights: Pointer, n: int, period: float) -> float:
    """Move angles to the turn nearest their weighted direction, and return their weighted mean."""
    across, up, total, pull, radius = 0.0, 0.0, 0.0, 0.0, period / math.tau
    for i in range(n):
        across += weights[i] * cos(x[i] / radius)
        up += weights[i] * sin(x[i] / radius)
    centre = x[0] + wrapped(radius * atan2(up, across) - x[0], period)
    for i in range(n):
        x[i] = centre + wrapped(x[i] - centre, period)
        total, pull = total + weights[i], pull + weights[i] * x[i]
    return pull / total


@routine
def _move_angle(x: Pointer, n: int, mean: float, lower: float, period: float) -> None:
    """Like `_move`, but what passes one bound comes back in at the other."""
    middle = lower + period / 2
    for i in range(n):
        x[i] = middle + wrapped(x[i] + mean - middle, period) if lower > -math.inf else x[i] + mean


@routine
def _update(
    plan: Plan, data: Floats, call: Call, scratch: Scratch, events: Integers, misfit: Floats
) -> tuple[float, float]:
    """Condition the samples on a row. Returns its log density, and its overshoot."""
    n, row, spare, basis = call.n, call.row, pointer(scratch.spare), scratch.basis
    density, ess = _weigh(plan.weigh, call, spare, scratch.weighted)
    if density == -math.inf:
        return density, 0.0
    simulated = offset(call.x, call.states * n)
    _apply(plan.simulate, call, SIMULATE, simulated, data.size)
    for k in range(data.size):
        for i in range(0 if math.isnan(data[k]) else n):
            if not abs(simulated[k * n + i]) < math.inf:
                call.log_weight[i] = -math.inf
    usable = _replace_lost(call.log_weight, call.x, call.states + data.size, n)
    if usable < FEWEST_FOR_A_TERM * len(plan.terms):
        return density, math.inf
    for k in range(call.states):
        if plan.periods[k] > 0:
            scratch.weighted[k] = _gather(offset(call.x, k * n), spare, n, plan.periods[k])
    count, linear, overshoot = build_basis(plan.terms, simulated, data, basis, spare)
    fell_back = False
    for k in range(call.states):
        x, lower, upper = offset(call.x, k * n), plan.lower[k], plan.upper[k]
        least, most = extremes(x, n)
        if least == most:
            continue
        mean = condition(x, basis, count, linear, spare, scratch.coefficients)
        variance = mean_product(x, x, n)
        if ess >= CHECKING_ESS and variance > (1e-9 * (most - least)) ** 2:
            misfit[k] += (mean - scratch.weighted[k]) ** 2 / variance - 1 / ess
        if plan.periods[k] > 0:
            _move_angle(x, n, mean, lower, plan.periods[k])
            continue
        if least > 0 > lower and overshoot == 0:  # positive in fact, though that is not proved
            lower = 0.0
        if not lower < mean < upper:
            mean, fell_back = scratch.weighted[k], True
        _move(x, n, mean, lower, upper, spare)
    record_loss(events[FELL_BACK], row, int(fell_back))
    record_loss(events[THIN], row, int(ess < THIN_ESS))
    record_loss(events[CHECKED], row, int(ess >= CHECKING_ESS))
    return density, overshoot


@routine
def _take_row(plan: Plan, rows: Rows, filters: Filters, scratch: Scratch, m: int, row: int) -> None:
    samples, events, counts = pointer(filters.samples[m]), filters.events[m], scratch.counts
    states, data = plan.lower.size, rows.observations[row]
    _, lines, n = filters.samples.shape
    call = Call(
        pointer(scratch.tiles),
        pointer(scratch.work),
        pointer(filters.theta[m]),
        pointer(plan.constants),
        pointer(scratch.now),
        pointer(counts),
        pointer(scratch.log_weight),
        pointer(scratch.pairs),
        states,
        n,
        plan.key,
        row,
        rows.earlier,
    )
    copy(call.x, samples, states * n)
    gain, seen = _predict(plan, rows, call), False
    for k in range(data.size):
        seen |= not math.isnan(data[k])
    if seen and gain > -math.inf:
        density, overshoot = _update(plan, data, call, scratch, events, filters.misfit[m])
        gain += density
        filters.streak[m] = filters.streak[m] + 1 if overshoot > 0 else 0
        astray = filters.streak[m] >= LONGEST_STREAK
        record_loss(events[OBSERVED], row, 1)
        record_loss(events[BEYOND], row, int(overshoot > 0))
        record_loss(events[LOST], row, int(astray or overshoot > FAR))
    copy(samples, call.x, states * n)
    if plan.report and gain > -math.inf:
        _apply(plan.report, call, REPORT, offset(samples, states * n), lines - states)
        gain += math.log(_replace_lost(call.log_weight, samples, lines, n) / n)
    filters.log_likelihood[m] += gain
    commonest, most = 0, 0
    for fault in range(1, counts.size):
        record_loss(filters.losses[m, fault], row, counts[fault])
        if counts[fault] > most:
            commonest, most = fault, counts[fault]
        counts[fault] = 0
    if gain == -math.inf:
        filters.death[m, 0], filters.death[m, 1] = row, commonest


@entry
def advance(
    plan: Plan,
    rows: Rows,
    filters: Filters,
    scratch: Scratch,
    begin: int,
    end: int,
    history: Floats,
    totals: Floats,
    low: int,
    high: int,
) -> None:
    """Take the filters from `low` to `high` through these rows.

    For a lone filter, `history` may have room for the samples after each row, as (row, element,
    sample). Then `totals` gets the log-likelihoods.
    """
    for m in range(low, high):
        for row in range(begin, end):
            if filters.log_likelihood[m] > -math.inf:
                _take_row(plan, rows, filters, scratch, m, row)
            if totals.size:
                samples = filters.samples[m]
                copy(pointer(history[row - begin]), pointer(samples), samples.size)
                totals[row - begin] = filters.log_likelihood[m]
