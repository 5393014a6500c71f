"""Run a plan's turns onto a tape, and then run the tape back for the gradient.

Once the gains have stopped changing and the filter has forgotten the covariance that it had, rows
that repeat move the mean alone. Their gains' cotangents add up in those of the last full row.
So do the rows of a group of series with the same gains: they go side by side, behind their leader.
"""

from __future__ import annotations

import math

from driftline.compiler.ir.operations import LOG_ROOT_2PI
from driftline.compiler.runtime import LANES
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    call_kernel,
    offset,
    short_loops,
)
from driftline.compiler.runtime.jit import inlined, routine
from driftline.inference.core.likelihood import TOGETHER, VALUE_ONLY
from driftline.inference.filters.adjoint import algebra
from driftline.inference.filters.adjoint import plan as p
from driftline.inference.filters.adjoint.algebra import (
    GAIN,
    PIVOT,
    PRECISION,
    ROUND_OFF,
    add,
    clear,
    copy,
    dot,
)

FORGOTTEN = 1e-18  # of the probe's squared length, which falls as a change in P would


@inlined
def _room(plan: Pointer, work: Pointer, name: int) -> Pointer:
    return offset(work, int(plan[name]))


@inlined
def _call(
    plan: Pointer,
    work: Pointer,
    kernel: float,
    x: Pointer,
    out: Pointer,
    bar: Pointer,
    now: Pointer,
) -> int:
    theta, constants = _room(plan, work, p.THETA), _room(plan, plan, p.CONSTANTS)
    return call_kernel(int(kernel), x, out, bar, work, theta, constants, now, 1, 0, 0)


@inlined
def _part(stage: Pointer, which: int, theta: Pointer, out: Pointer) -> Pointer:
    return offset(theta if stage[which + p.FIXED] else out, int(stage[which + p.START]))


@inlined
def _sizes(plan: Pointer) -> tuple[int, int, int, int]:
    return int(plan[p.MEAN_SIZE]), int(plan[p.ORDER]), int(plan[p.PAD]), int(plan[p.FULL])


@inlined
def _whole(count: int) -> int:
    return (count + LANES - 1) & -LANES


@routine
def _gains(
    plan: Pointer, work: Pointer, stage: Pointer, out: Pointer, frame: Pointer, earlier: int
) -> tuple[int, bool]:
    """Condition [P B] on a row. Returns the flat columns that it solved for, or -1 if a reading has
    no variance; and whether the precisions are those of the records at `earlier`."""
    short_loops()
    (_, n, pad, _), width, theta = _sizes(plan), int(frame[p.WIDTH]), _room(plan, work, p.THETA)
    loadings, variances = _part(stage, p.SLOPES, theta, out), _part(stage, p.NOISE, theta, out)
    before, spread = _room(frame, work, p.BEFORE), _room(frame, work, p.AFTER)
    copy(spread, before, n * width)
    flat, count = _room(plan, work, p.STILL_FLAT), int(plan[p.FLAT]) if width > pad else 0
    probe, solved, same = _room(plan, work, p.PROBE), 0, earlier > 0
    for j in range(int(plan[p.READINGS])):
        if math.isnan(out[1 + j]):
            continue
        place, z, least = j * (GAIN + pad + width), offset(loadings, j * pad), 0.0
        record = offset(work, int(frame[p.RECORDS]) + place)
        algebra.read(spread, z, variances[j], record, n, pad, width, flat, count)
        for i in range(n if variances[j] == 0 else 0):
            least += ROUND_OFF * z[i] * z[i] * before[i * width + i]
        if record[PIVOT] >= 0:
            solved += 1
        elif not (record[PRECISION] > 0 and record[PRECISION] * least < 1):
            return -1, False
        if same:
            change = record[PRECISION] - work[earlier + place + PRECISION]
            same = abs(change) <= ROUND_OFF * record[PRECISION]
        add(probe, offset(record, GAIN), -dot(z, probe, pad), pad)
        record[algebra.LOG_SCALE] = math.log(abs(record[PRECISION]))
    return solved, same and dot(probe, probe, pad) < FORGOTTEN


@routine
def _couple(plan: Pointer, work: Pointer, loadings: Pointer, out: Pointer, records: int) -> None:
    """How far each innovation moves each later prediction of a steady row. With these, no product
    of vectors has to wait for the one before. They follow the place of their records."""
    short_loops()
    pad, readings = int(plan[p.PAD]), int(plan[p.READINGS])
    couplings = _room(plan, work, p.COUPLINGS)
    couplings[0] = records
    for j in range(readings):
        for k in range(j):
            gain = offset(work, records + k * (GAIN + 2 * pad) + GAIN)
            moved = dot(offset(loadings, j * pad), gain, pad)
            couplings[1 + j * readings + k] = 0.0 if math.isnan(out[1 + j] + out[1 + k]) else moved


@inlined
def _is_coupled(
    plan: Pointer, work: Pointer, frame: Pointer, loadings: Pointer, out: Pointer
) -> bool:
    if frame[p.WIDTH] or not 1 < plan[p.READINGS] <= p.MOST_COUPLED:
        return False
    if _room(plan, work, p.COUPLINGS)[0] != frame[p.RECORDS]:
        _couple(plan, work, loadings, out, int(frame[p.RECORDS]))
    return True


@inlined
def _update(
    plan: Pointer,
    work: Pointer,
    stage: Pointer,
    out: Pointer,
    frame: Pointer,
    width: int,
    kept: Pointer,
    mean: Pointer,
) -> float:
    """Condition the mean on a row, keep the innovations, and return their log density."""
    short_loops()
    pad, readings = int(plan[p.PAD]), int(plan[p.READINGS])
    loadings = _part(stage, p.SLOPES, _room(plan, work, p.THETA), out)
    total, shift, records = out[0], _room(plan, work, p.SHIFT), _room(frame, work, p.RECORDS)
    coupled, couplings = (
        _is_coupled(plan, work, frame, loadings, out),
        _room(plan, work, p.COUPLINGS),
    )
    clear(shift, pad)
    for j in range(readings):
        innovation, record = out[1 + j], offset(records, j * (GAIN + pad + width))
        if math.isnan(innovation):
            kept[j] = 0.0
            continue
        if coupled:
            for k in range(j):
                innovation -= couplings[1 + j * readings + k] * kept[k]
        elif j:
            innovation -= dot(offset(loadings, j * pad), shift, pad)
        kept[j] = innovation
        add(shift, offset(record, GAIN), innovation, pad)
        if record[PIVOT] >= 0:
            total += record[algebra.LOG_SCALE]
        else:
            square = innovation * innovation * record[PRECISION]
            total += 0.5 * (record[algebra.LOG_SCALE] - square) - LOG_ROOT_2PI
    add(mean, shift, 1.0, pad)
    return total


@routine
def _forward(
    plan: Pointer, work: Pointer, begin: int, end: int, apart: Pointer, count: int
) -> tuple[float, int]:
    """The log-likelihood, and the place of the last frame."""
    short_loops()
    assume_distinct()
    (size, n, pad, width), readings = _sizes(plan), int(plan[p.READINGS])
    theta, means = _room(plan, work, p.THETA), _room(plan, work, p.MEAN)
    probe, room = _room(plan, work, p.PROBE), _room(plan, work, p.ROOM)
    top, unsolved = int(plan[p.TAPE]), int(plan[p.FLAT])
    total, last, spread, records, records_width, steady = 0.0, 0, 0, 0, 0, False
    for column in range(unsolved):
        _room(plan, work, p.STILL_FLAT)[column] = 1.0
    place, member, turn_size = begin, 0, int(plan[p.TURN_SIZE])
    while place < end:
        turn, leads = offset(plan, place + int(apart[member])), member == 0
        mean, member = offset(means, member * _whole(size + pad)), member + 1
        if member == count:
            place, member = place + turn_size, 0
        stage, frame = _room(turn, plan, p.STAGE), offset(work, top)
        frame[p.EARLIER], frame[p.UNFOLDED], last = last, 0.0, top
        x, given = offset(frame, p.FRAME), size + int(stage[p.READS]) * n * pad
        out = offset(x, given)
        top += p.FRAME + _whole(given + int(stage[p.SIZE]))
        copy(x, mean, size)
        for i in range(n if stage[p.READS] else 0):
            copy(offset(x, size + i * pad), offset(work, spread + i * width), pad)
        if _call(plan, work, stage[p.FORWARD], x, out, work, offset(turn, p.NOW)):
            return -math.inf, 0
        if leads and (width > pad or not turn[p.REPEATS]):
            steady = False
            for i in range(pad):
                probe[i] = 1 / (i + math.pi) if i < n else 0.0
        if stage[p.KIND] == p.OBSERVE:
            kept, top = offset(work, top), top + _whole(readings)
            frame[p.WIDTH], frame[p.RECORDS] = 0.0, records
            if readings and leads and not steady:
                frame[p.BEFORE], frame[p.AFTER], frame[p.WIDTH] = spread, top, width
                frame[p.RECORDS] = top + n * width
                earlier = records if turn[p.REPEATS] and records_width == pad else 0
                solved, steady = _gains(plan, work, stage, out, frame, earlier)
                if solved < 0:
                    return -math.inf, 0
                spread, records, records_width = top, top + n * width, width
                top, unsolved = records + readings * (GAIN + pad + width), unsolved - solved
            total += _update(plan, work, stage, out, frame, width, kept, mean)
        else:
            copy(mean, out, size)
            noise, frame[p.WIDTH] = _part(stage, p.NOISE, theta, out), 0.0
            if leads and stage[p.KIND] == p.INIT:
                copy(offset(work, top), noise, n * width)
                spread, top = top, top + n * width
            elif n and leads and not steady:
                slopes, new = _part(stage, p.SLOPES, theta, out), offset(work, top)
                algebra.move(new, offset(work, spread), slopes, noise, n, pad, width, room)
                frame[p.BEFORE], frame[p.WIDTH] = spread, width
                spread, top = top, top + n * width
                if width > pad and not unsolved:
                    if algebra.fold(offset(work, top), new, n, pad, width):
                        frame[p.UNFOLDED], spread, top, width = spread, top, top + n * pad, pad
                elif turn[p.REPEATS]:
                    for i in range(n):
                        room[i] = dot(offset(slopes, i * pad), probe, pad)
                    copy(probe, room, n)
    return total if total < math.inf and not unsolved else -math.inf, last


@inlined
def _observe_back(
    plan: Pointer,
    work: Pointer,
    stage: Pointer,
    frame: Pointer,
    out: Pointer,
    kept: Pointer,
    mean_bar: Pointer,
) -> None:
    """The cotangents of the residuals and the system, and that of [P B] before the row."""
    short_loops()
    (_, n, pad, full), width, readings = _sizes(plan), int(frame[p.WIDTH]), int(plan[p.READINGS])
    out_bar, theta_bar = _room(plan, work, p.OUT_BAR), _room(plan, work, p.THETA_BAR)
    out_bar[0] = 1.0
    loadings = _part(stage, p.SLOPES, _room(plan, work, p.THETA), out)
    loadings_bar, live = _part(stage, p.SLOPES, theta_bar, out_bar), stage[p.SLOPES + p.LIVE] != 0
    records, apart = _room(frame, work, p.RECORDS), GAIN + pad + max(width, pad)
    shift, spread = _room(plan, work, p.SHIFT), _room(plan, work, p.SPREAD)
    shift_bar = offset(shift, pad)
    coupled, couplings = (
        _is_coupled(plan, work, frame, loadings, out),
        _room(plan, work, p.COUPLINGS),
    )
    clear(shift, 2 * pad)
    copy(shift_bar, mean_bar, pad)
    for i in range(n, min(pad, int(plan[p.MEAN_SIZE]))):
        shift_bar[i] = 0.0
    if width:
        copy(spread, _room(frame, work, p.AFTER), n * width)
    for j in range(readings if live else 0):
        if not math.isnan(out[1 + j]):
            add(shift, offset(records, j * apart + GAIN), kept[j], pad)
    for j in range(readings - 1, -1, -1):
        if math.isnan(out[1 + j]):
            continue
        record, z, z_bar = (
            offset(records, j * apart),
            offset(loadings, j * pad),
            offset(loadings_bar, j * pad),
        )
        record_bar = offset(_room(plan, work, p.RECORDS_BAR), j * (GAIN + pad))
        scaled = kept[j] * record[PRECISION]
        innovation_bar = dot(offset(record, GAIN), mean_bar if coupled else shift_bar, pad)
        for k in range(readings - 1 if coupled else j, j, -1):
            innovation_bar -= couplings[1 + k * readings + j] * out_bar[1 + k]
        if record[PIVOT] >= 0:
            record_bar[PRECISION] -= record[PRECISION]
        else:
            record_bar[PRECISION] += 0.5 * (scaled * scaled - record[PRECISION])
            innovation_bar -= scaled
        out_bar[1 + j] = innovation_bar
        add(offset(record_bar, GAIN), shift_bar, kept[j], pad)
        add(shift_bar, z, -innovation_bar, pad)
        if live:
            add(shift, offset(record, GAIN), -kept[j], pad)
            add(z_bar, shift, -innovation_bar, pad)
        if width:
            bar, room = _room(plan, work, p.SPREAD_BAR), _room(plan, work, p.ROOM)
            _part(stage, p.NOISE, theta_bar, out_bar)[j] += algebra.read_back(
                spread, bar, z, z_bar, live, record, record_bar, n, pad, width, full, room
            )


@routine
def _move_back(plan: Pointer, work: Pointer, stage: Pointer, frame: Pointer, out: Pointer) -> None:
    short_loops()
    (_, n, pad, full), bar = _sizes(plan), _room(plan, work, p.SPREAD_BAR)
    out_bar, theta_bar = _room(plan, work, p.OUT_BAR), _room(plan, work, p.THETA_BAR)
    noise_bar = _part(stage, p.NOISE, theta_bar, out_bar)
    algebra.symmetrise(bar, full, n)
    if stage[p.KIND] == p.INIT:
        add(noise_bar, bar, 1.0, n * full)
        return
    if frame[p.UNFOLDED]:
        algebra.fold_back(bar, _room(frame, work, p.UNFOLDED), n, pad, full)
    for i in range(n):
        add(offset(noise_bar, i * pad), offset(bar, i * full), 1.0, pad)
    slopes = _part(stage, p.SLOPES, _room(plan, work, p.THETA), out)
    slopes_bar, live = _part(stage, p.SLOPES, theta_bar, out_bar), stage[p.SLOPES + p.LIVE] != 0
    old, width, room = _room(frame, work, p.BEFORE), int(frame[p.WIDTH]), _room(plan, work, p.ROOM)
    algebra.move_back(bar, full, old, slopes, slopes_bar, live, n, pad, width, room)


@routine
def _backward(
    plan: Pointer, work: Pointer, last: int, begin: int, end: int, apart: Pointer, count: int
) -> None:
    """Add up the cotangents of `theta`."""
    short_loops()
    assume_distinct()
    (size, n, pad, full), turn_size = _sizes(plan), int(plan[p.TURN_SIZE])
    theta_bar, means_bar = _room(plan, work, p.THETA_BAR), _room(plan, work, p.MEAN_BAR)
    out_bar, back = _room(plan, work, p.OUT_BAR), _room(plan, work, p.BACK)
    bar = _room(plan, work, p.SPREAD_BAR)
    place, member = end - turn_size, count - 1
    while place >= begin:
        turn, leads = offset(plan, place + int(apart[member])), member == 0
        mean_bar, member = offset(means_bar, member * _whole(size + pad)), member - 1
        if leads:
            place, member = place - turn_size, count - 1
        stage, frame = _room(turn, plan, p.STAGE), offset(work, last)
        x, given = offset(frame, p.FRAME), size + int(stage[p.READS]) * n * pad
        out, observes = offset(x, given), stage[p.KIND] == p.OBSERVE
        clear(out_bar, int(stage[p.SIZE]))
        if observes:
            kept = offset(x, _whole(given + int(stage[p.SIZE])))
            _observe_back(plan, work, stage, frame, out, kept, mean_bar)
        else:
            copy(out_bar, mean_bar, size)
            if frame[p.WIDTH] or (leads and stage[p.KIND] == p.INIT):
                _move_back(plan, work, stage, frame, out)
        _call(plan, work, stage[p.REVERSE], x, back, out_bar, offset(turn, p.NOW))
        i = 0
        while i < size:
            mean_bar[i] = back[i] + mean_bar[i] if observes else back[i]
            i += 1
        if stage[p.READS]:
            for i in range(n):
                add(offset(bar, i * full), offset(back, size + i * pad), 1.0, pad)
            algebra.symmetrise(bar, full, n)
        targets = _room(stage, plan, p.TARGETS)
        for k in range(int(stage[p.TARGET_COUNT])):
            theta_bar[int(targets[k])] += back[given + k]
        last = int(frame[p.EARLIER])


def value_and_gradient(
    x: Pointer,
    out: Pointer,
    log_weight: Pointer,
    work: Pointer,
    theta: Pointer,
    plan: Pointer,
    now: Pointer,
    n: int,
    key: int,
    first: int,
) -> int:
    """The kernel of a `GradientKernel`, with the plan as its constants."""
    short_loops()
    given, longer = int(plan[p.GIVEN]), _room(plan, work, p.THETA)
    group = offset(_room(plan, plan, p.GROUPS), 2 * first)
    apart, count = offset(plan, int(group[0])), int(group[1]) if int(key) & TOGETHER else 1
    for k in range(1 + given):
        out[k] = 0.0
    if not count:
        return 0
    clear(longer, int(plan[p.TAPE] - plan[p.THETA]))
    for k in range(given):
        longer[k] = theta[k]
    _call(plan, work, plan[p.PREPARE], work, offset(longer, given), work, work)
    places = _room(plan, plan, p.SERIES)
    begin, end = int(places[first]), int(places[first + 1])
    total, last = _forward(plan, work, begin, end, apart, count)
    out[0] = total
    if total > -math.inf and not int(key) & VALUE_ONLY:
        _backward(plan, work, last, begin, end, apart, count)
        bar = _room(plan, work, p.THETA_BAR)
        _call(plan, work, plan[p.PREPARE_BACK], work, offset(out, 1), offset(bar, given), work)
        for k in range(given):
            out[1 + k] += bar[k]
    return 0
