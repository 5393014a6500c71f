"""The `plan`: one array of numbers that holds all that the loop knows of a model and its data.

It has a header, a record for each stage, the lists of targets, the constants, and the places at
which each series' turns begin and the last one's end. Each series then has the place and size of
any group that it leads, and each group has how far its members' turns lie from the leader's. Then
come the turns, one for each call of a stage: its record's place, how it `REPEATS`, and the kernel's
`now`.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from driftline.compiler.cache import load_kernels
from driftline.compiler.kernels.adjoint.recipes import AdjointModule
from driftline.compiler.kernels.adjoint.stages import STAGES, padded
from driftline.compiler.runtime import LANES
from driftline.compiler.runtime.intrinsics import offset, pointer
from driftline.compiler.runtime.jit import entry
from driftline.compiler.runtime.timeline import CLOCK, at_row, at_start, at_step
from driftline.inference.core.series import Flags, Floats, Integers
from driftline.inference.filters.adjoint.algebra import GAIN
from driftline.inference.filters.stacking import Stack, rows_of

# The header: sizes, addresses, places in the plan, and then places in the workspace.
GIVEN, THETA_SIZE, MEAN_SIZE, ORDER, PAD, FULL, FLAT, READINGS, TURN_SIZE = range(9)
PREPARE, PREPARE_BACK, CONSTANTS, SERIES, GROUPS = range(9, 14)
THETA, THETA_BAR, MEAN, MEAN_BAR, OUT_BAR, BACK, SPREAD, SPREAD_BAR = range(14, 22)
RECORDS_BAR, SHIFT, PROBE, STILL_FLAT, COUPLINGS, ROOM, TAPE, HEADER = range(22, 30)
MOST_IN_A_GROUP, LONGEST_IN_A_GROUP = 16, 2**13  # series, and numbers on the tape of each
MOST_COUPLED = 16  # readings; with more, their couplings cost more than they save
# A stage's record. `SLOPES` and `NOISE` each start the three fields of a `Part`.
KIND, FORWARD, REVERSE, SIZE, READS, TARGETS, TARGET_COUNT, SLOPES = range(8)
NOISE, RECORD = SLOPES + 3, SLOPES + 6
FIXED, START, LIVE = range(3)
INIT, RESET, STEP, DRAW_NOISE, OBSERVE = range(len(STAGES))
# A turn. It repeats if its row has the stages, the `dt` and the empty cells of the row before.
STAGE, REPEATS, NOW = range(3)
# A frame of the tape starts with the places of the frame before, of [P B] before and after the
# turn, and of the readings' records; and with the width of [P B], or 0 in the steady state.
EARLIER, BEFORE, AFTER, RECORDS, WIDTH, UNFOLDED, FRAME = *range(6), LANES


@entry
def _fill(stack: Stack, firsts: Integers, kinds: Integers, row_of: Integers, turns: Floats) -> None:
    for series in range(len(stack.starts)):
        rows, step = rows_of(stack, series), 0
        for k in range(firsts[series], firsts[series + 1]):
            now = offset(pointer(turns), k * turns.shape[1] + NOW)
            row = row_of[k] - stack.bounds[series]
            if kinds[k] == INIT:
                at_start(rows, now)
            elif kinds[k] == STEP:
                at_step(rows, row, step, now)
            else:
                at_row(rows, row, now)
            step = step + 1 if kinds[k] == STEP else 0


def _has_even_steps(stack: Stack, reads_dt: bool) -> bool:
    """Whether a gap's length and number of steps say all that the matrices can know of it."""
    return not (stack.rows.periods.size or (reads_dt and stack.rows.between.size))


def _turns(found: AdjointModule, stack: Stack, reads_dt: bool) -> tuple[Floats, Integers, Floats]:
    """The turns, how many each stage has as (series, stage), and what decides each row's gains."""
    rows, tops = stack.rows, stack.bounds[:-1]
    counts = np.ones((len(rows.time), len(STAGES)), np.int64)
    counts[:, INIT], counts[:, STEP] = 0, rows.steps
    counts[1:, RESET] = rows.resets[:-1]
    counts[tops, INIT], counts[tops, RESET] = 1, 0
    counts *= [name in found.layouts for name in STAGES]
    totals = np.add.reduceat(counts, tops)
    row_of, kinds = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(STAGES))
    size = NOW + CLOCK + 2 * rows.inputs.shape[1] + 2 * rows.observations.shape[1]
    turns = np.zeros((len(kinds), size))
    _fill(stack, np.append(0, totals.sum(axis=1).cumsum()), kinds, row_of, turns)
    gaps = np.diff(rows.time, prepend=0.0)
    gaps[tops] = rows.time[tops] - stack.starts
    pattern = np.column_stack([counts, np.isnan(rows.observations), gaps * reads_dt])
    repeats = np.append(False, (pattern[1:] == pattern[:-1]).all(axis=1))
    repeats[tops] = False
    turns[:, STAGE] = HEADER + RECORD * kinds
    turns[:, REPEATS] = repeats[row_of] & (found.settles and _has_even_steps(stack, reads_dt))
    return turns, totals, pattern


def _groups(pattern: Floats, bounds: Integers, may_share: Flags) -> list[list[int]]:
    """Series whose rows have the same patterns have the same gains."""
    alike: dict[bytes | int, list[int]] = {}
    for k, (low, high) in enumerate(pairwise(bounds.tolist())):
        alike.setdefault(pattern[low:high].tobytes() if may_share[k] else k, []).append(k)
    most = MOST_IN_A_GROUP
    return [own[at : at + most] for own in alike.values() for at in range(0, len(own), most)]


def new_plan(found: AdjointModule, stack: Stack, reads_dt: bool) -> tuple[Floats, int]:
    """The plan, and the size of the workspace that it needs."""
    module, n, full, pad = found.module, found.order, found.width, padded(found.order)
    addresses = load_kernels(module.source, module.kernels)
    turns, counts, pattern = _turns(found, stack, reads_dt)
    header, records = np.zeros(HEADER), np.zeros((len(STAGES), RECORD))
    lists, at = [], HEADER + records.size
    tape = np.full(len(counts), n * pad)  # once, B is folded into a new P
    for kind, name in enumerate(STAGES):
        if layout := found.layouts.get(name):
            kernels, targets = (addresses[name], addresses[f"{name}_back"]), layout.targets
            sizes = layout.size, layout.reads, at, targets.size
            records[kind] = kind, *kernels, *sizes, *layout.slopes, *layout.noise
            lists.append(targets)
            at += targets.size
            frame = (
                FRAME + padded(found.mean_size + layout.reads * n * pad + layout.size) + n * full
            )
            readings = padded(found.readings) + found.readings * (GAIN + pad + full)
            tape += counts[:, kind] * (frame + (kind == OBSERVE) * readings)
    header[: THETA_SIZE + 1] = found.given, found.theta_size
    header[MEAN_SIZE:TURN_SIZE] = found.mean_size, n, pad, full, found.flat, found.readings
    header[TURN_SIZE] = turns.shape[1]
    header[PREPARE:CONSTANTS] = addresses["prepare"], addresses["prepare_back"]
    header[CONSTANTS], header[SERIES] = at, at + module.constants.size
    firsts = np.append(0, counts.sum(axis=1).cumsum()) * turns.shape[1]
    header[GROUPS] = header[SERIES] + len(firsts)
    is_plain = found.shares_gains and _has_even_steps(stack, reads_dt)
    groups = _groups(pattern, stack.bounds, is_plain & (tape <= LONGEST_IN_A_GROUP))
    sizes_of, members = np.array([len(own) for own in groups]), np.concatenate(groups)
    leaders, begins = np.array([own[0] for own in groups]), sizes_of.cumsum() - sizes_of
    led = np.zeros((len(counts), 2))
    led[leaders] = np.column_stack([header[GROUPS] + led.size + begins, sizes_of])
    led[led[:, 1] == 0, 0] = header[GROUPS] + led.size  # alone, a series takes any leader's 0
    apart = firsts[members] - firsts[leaders.repeat(sizes_of)]
    firsts += int(header[GROUPS]) + led.size + len(apart)
    rooms = {
        **dict.fromkeys((THETA, THETA_BAR), found.theta_size),
        **dict.fromkeys((MEAN, MEAN_BAR), sizes_of.max() * padded(found.mean_size + pad)),
        OUT_BAR: max(layout.size for layout in found.layouts.values()),
        BACK: found.mean_size + n * pad + found.theta_size,
        **dict.fromkeys((SPREAD, SPREAD_BAR), n * full),
        RECORDS_BAR: found.readings * (GAIN + pad),
        **dict.fromkeys((SHIFT, PROBE), 2 * pad),
        STILL_FLAT: found.flat,
        COUPLINGS: 1 + MOST_COUPLED**2,
        ROOM: (n + 1) * (full + pad),
        TAPE: int(np.max(tape[leaders] * sizes_of)),
    }
    size = padded(module.work_size)
    for field, room in rooms.items():
        header[field], size = size, size + padded(room)
    parts = [header, records.ravel(), *lists, module.constants, firsts]
    parts += [led.ravel(), apart, turns.ravel()]
    return np.concatenate(parts), size
