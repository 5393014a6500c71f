"""The ensemble's loop: widen, step, update and report (Evensen, 1994)."""

from __future__ import annotations

import math

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.intrinsics import Pointer, call_kernel, offset, pointer, short_loops
from driftline.compiler.runtime.jit import entry, reduction, routine
from driftline.compiler.runtime.losses import record_loss
from driftline.compiler.runtime.philox import derive_key, uniform
from driftline.compiler.runtime.timeline import Rows, at_row, at_start, at_step
from driftline.inference.core.series import Floats
from driftline.inference.filters.ensemble.neighbours import Neighbours
from driftline.inference.filters.ensemble.state import Ensembles, Lines, Plan, Scratch
from driftline.inference.filters.ensemble.update import assimilate
from driftline.inference.filters.particle.state import INIT, OBSERVE, REPORT, RESAMPLE, STEP
from driftline.inference.filters.pointers import copy


@routine
def _copy_lines(out: Pointer, out_gap: int, source: Pointer, gap: int, lines: int, n: int) -> None:
    short_loops()
    for line in range(lines):
        for i in range(n):
            out[line * out_gap + i] = source[line * gap + i]


@reduction
def _centre(values: Pointer, anomalies: Pointer, n: int) -> float:
    """Returns the mean. Equal values have anomalies of exactly 0."""
    short_loops()
    first, total = values[0], 0.0
    for i in range(n):
        total += values[i] - first
    mean = first + total / n
    for i in range(n):
        anomalies[i] = values[i] - mean
    return mean


@routine
def _spread(mean: float, anomalies: Pointer, factor: float, values: Pointer, n: int) -> None:
    short_loops()
    for i in range(n):
        values[i] = mean + factor * anomalies[i]


@routine
def _apply(
    kernel: int,
    plan: Plan,
    scratch: Scratch,
    theta: Floats,
    x: Pointer,
    out: Pointer,
    first: int,
    key: int,
) -> None:
    """Run a kernel on the tile of members from `first`, and count its faults."""
    n, work, now = min(TILE, plan.members - first), pointer(scratch.work), pointer(scratch.now)
    weights, constants = offset(pointer(scratch.log_weight), first), pointer(plan.constants)
    if call_kernel(kernel, x, out, weights, work, pointer(theta), constants, now, n, key, first):
        for i in range(n):
            if work[i] != 0:
                scratch.counts[0] += 1
                scratch.counts[int(work[i])] += 1


@routine
def _forecast(
    plan: Plan, rows: Rows, filters: Ensembles, scratch: Scratch, m: int, row: int, seen: bool
) -> None:
    """Take the members to the row, and if it is `seen` set them against its data."""
    members, n, states = filters.members[m], plan.members, filters.inflation.shape[1]
    number, key, theta = rows.earlier + row, plan.key, filters.theta[m]
    for k in range(states):
        if filters.widening[m, k] != 1:
            line, spare = pointer(members[k]), pointer(scratch.log_weight)
            _spread(_centre(line, spare, n), spare, filters.widening[m, k], line, n)
            filters.widening[m, k] = 1.0
    for k in range(plan.counters.size if row and rows.resets[row - 1] else 0):
        for i in range(n):
            members[plan.counters[k], i] = 0.0
    for i in range(n):
        scratch.log_weight[i] = 0.0
    for first in range(0, n, TILE):
        count, own = min(TILE, n - first), offset(pointer(members), first)
        x, spare = pointer(scratch.tiles[0]), pointer(scratch.tiles[1])
        if row:
            _copy_lines(x, STRIDE, own, n, states, count)
        else:
            at_start(rows, pointer(scratch.now))
            _apply(plan.init, plan, scratch, theta, spare, x, first, derive_key(key, number, INIT))
        for j in range(rows.steps[row]):
            at_step(rows, row, j, pointer(scratch.now))
            own_key = derive_key(key, number, STEP + j)
            _apply(plan.step, plan, scratch, theta, x, spare, first, own_key)
            x, spare = spare, x
        _copy_lines(own, n, x, STRIDE, states, count)
        if seen:
            at_row(rows, row, pointer(scratch.now))
            own_key = derive_key(key, number, OBSERVE)
            _apply(plan.observe, plan, scratch, theta, x, spare, first, own_key)
            out = offset(pointer(scratch.readings), first)
            _copy_lines(out, n, spare, STRIDE, len(scratch.readings), count)


@routine
def _record_faults(filters: Ensembles, scratch: Scratch, m: int, row: int) -> int:
    """Returns the commonest."""
    commonest, counts = 0, scratch.counts
    for fault in range(counts.size if counts[0] else 0):
        record_loss(filters.losses[m, fault], row, counts[fault])
        if fault and (not commonest or counts[fault] > counts[commonest]):
            commonest = fault
    for fault in range(counts.size):
        counts[fault] = 0
    return commonest


@routine
def _replace_failed(members: Floats, scratch: Scratch) -> int:
    """Each member that failed a check becomes a copy of one that did not. Returns their number."""
    n, sound, donor = members.shape[1], 0, 0
    for i in range(n):
        sound += scratch.log_weight[i] == 0
    for i in range(n if 1 < sound < n else 0):
        if scratch.log_weight[i] != 0:
            donor = (donor + 1) % n
            while scratch.log_weight[donor] != 0:
                donor = (donor + 1) % n
            for line in range(len(members)):
                members[line, i] = members[line, donor]
            for line in range(len(scratch.readings)):
                scratch.readings[line, i] = scratch.readings[line, donor]
    return sound


@routine
def _report(
    plan: Plan, rows: Rows, theta: Floats, scratch: Scratch, states: int, row: int, members: Floats
) -> None:
    """Fill in the lines that follow the states."""
    n, x, out = plan.members, pointer(scratch.tiles[0]), pointer(scratch.tiles[1])
    for first in range(0, n if plan.report else 0, TILE):
        count, own = min(TILE, n - first), offset(pointer(members), first)
        for i in range(count):
            scratch.log_weight[first + i] = 0.0
        _copy_lines(x, STRIDE, own, n, states, count)
        at_row(rows, row, pointer(scratch.now))
        key = derive_key(plan.key, rows.earlier + row, REPORT)
        _apply(plan.report, plan, scratch, theta, x, out, first, key)
        _copy_lines(offset(own, states * n), n, out, STRIDE, len(members) - states, count)


@routine
def _mix(anomalies: Floats, states: int, n: int, key: int) -> None:
    """Reflect random quartets of members in their own means, which keeps every mean and covariance.

    Otherwise a nonlinear step leaves the spread to a few strays (Sakov and Oke, 2008).
    """
    quarter = n // 4
    a = int(uniform(key, 0, 0) * (n - 4 * quarter + 1))
    for i in range(quarter):
        b = a + quarter + (i + int(uniform(key, 1, 0) * quarter)) % quarter
        c = a + 2 * quarter + (i + int(uniform(key, 2, 0) * quarter)) % quarter
        d = a + 3 * quarter + (i + int(uniform(key, 3, 0) * quarter)) % quarter
        for k in range(states):
            x = pointer(anomalies[k])
            twice = (x[a + i] + x[b] + x[c] + x[d]) / 2
            x[a + i], x[b], x[c], x[d] = twice - x[a + i], twice - x[b], twice - x[c], twice - x[d]


@routine
def _unfold(window: Lines, row: int, states: int, members: Floats) -> None:
    slot = row % len(window.means)
    for k in range(states):
        anomalies = pointer(window.anomalies[slot, k])
        _spread(window.means[slot, k], anomalies, 1.0, pointer(members[k]), members.shape[1])


@routine
def _take_row(
    plan: Plan,
    near: Neighbours,
    rows: Rows,
    filters: Ensembles,
    scratch: Scratch,
    window: Lines,
    m: int,
    row: int,
) -> None:
    members, n, states = filters.members[m], plan.members, filters.inflation.shape[1]
    data, seen, slot = rows.observations[row], False, row % len(window.means)
    for k in range(data.size):
        seen |= not math.isnan(data[k])
    _forecast(plan, rows, filters, scratch, m, row, seen)
    cause, sound = _record_faults(filters, scratch, m, row), _replace_failed(members, scratch)
    term = math.log(sound / n) if sound > 1 else -math.inf
    for k in range(states + data.size * seen if sound > 1 else 0):
        values = members[k] if k < states else scratch.readings[near.order[k - states]]
        window.means[slot, k] = _centre(pointer(values), pointer(window.anomalies[slot, k]), n)
    if seen and sound > 1:
        term, cause = term + assimilate(plan, near, filters, scratch, window, data, m, row), 0
        key = derive_key(plan.key, rows.earlier + row, RESAMPLE)
        for lag in range(min(filters.correlations.shape[1], row + 1) if plan.mixes else 0):
            _mix(window.anomalies[(row - lag) % len(window.means)], states, n, key)
        _unfold(window, row, states, members)
    if not term > -math.inf:
        filters.log_likelihood[m], filters.death[m, 0], filters.death[m, 1] = -math.inf, row, cause
        return
    filters.log_likelihood[m] += term
    _report(plan, rows, filters.theta[m], scratch, states, row, members)
    _record_faults(filters, scratch, m, row)


@entry
def advance(
    plan: Plan,
    near: Neighbours,
    rows: Rows,
    filters: Ensembles,
    scratch: Scratch,
    window: Lines,
    begin: int,
    end: int,
    history: Floats,
    totals: Floats,
    low: int,
    high: int,
) -> None:
    """Take the filters from `low` to `high` through these rows. Any `totals` get a lone filter's
    log-likelihood after each, and any `history` its members."""
    for m in range(low, high):
        members = filters.members[m]
        for row in range(begin, end):
            if filters.log_likelihood[m] > -math.inf:
                _take_row(plan, near, rows, filters, scratch, window, m, row)
            if totals.size:
                totals[row - begin] = filters.log_likelihood[m]
            if history.size:
                copy(pointer(history[row - begin]), pointer(members), members.size)


@entry
def look_back(
    plan: Plan,
    rows: Rows,
    filters: Ensembles,
    scratch: Scratch,
    window: Lines,
    begin: int,
    history: Floats,
) -> None:
    """Fill `history` with the first filter's members from row `begin`, as the window has them."""
    states = filters.inflation.shape[1]
    for k in range(len(history)):
        _unfold(window, begin + k, states, history[k])
        _report(plan, rows, filters.theta[0], scratch, states, begin + k, history[k])
        _record_faults(filters, scratch, 0, begin + k)
