"""The `plan`: one array of numbers that holds all that the loop knows of a model and a series.

It has a header, a record for each stage, the lists of targets and the constants. Then come the
turns, one for each call of a stage: its record's place, how it `REPEATS`, and the kernel's `now`.
"""

from __future__ import annotations

import numpy as np

from driftline.compiler.cache import load_kernels
from driftline.compiler.kernels.adjoint.recipes import AdjointModule
from driftline.compiler.kernels.adjoint.stages import STAGES, padded
from driftline.compiler.runtime import LANES
from driftline.compiler.runtime.intrinsics import offset, pointer
from driftline.compiler.runtime.jit import entry
from driftline.compiler.runtime.timeline import CLOCK, Rows, at_row, at_start, at_step
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.adjoint.algebra import GAIN

# The header: sizes, addresses, places in the plan, and then places in the workspace.
GIVEN, THETA_SIZE, MEAN_SIZE, ORDER, PAD, FULL, FLAT, READINGS, TURNS, TURN_SIZE = range(10)
PREPARE, PREPARE_BACK, CONSTANTS, FIRST_TURN = range(10, 14)
THETA, THETA_BAR, MEAN, MEAN_BAR, OUT_BAR, BACK, SPREAD, SPREAD_BAR = range(14, 22)
RECORDS_BAR, SHIFT, PROBE, STILL_FLAT, COUPLINGS, ROOM, TAPE, HEADER = range(22, 30)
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
def _fill(rows: Rows, kinds: Integers, row_of: Integers, turns: Floats) -> None:
    step = 0
    for k in range(len(turns)):
        now = offset(pointer(turns), k * turns.shape[1] + NOW)
        if kinds[k] == INIT:
            at_start(rows, now)
        elif kinds[k] == STEP:
            at_step(rows, row_of[k], step, now)
        else:
            at_row(rows, row_of[k], now)
        step = step + 1 if kinds[k] == STEP else 0


def _turns(found: AdjointModule, rows: Rows, reads_dt: bool) -> tuple[Floats, Integers]:
    """The turns, and how many each stage has."""
    counts = np.ones((len(rows.time), len(STAGES)), np.int64)
    counts[1:, INIT], counts[:, STEP] = 0, rows.steps
    counts[:, RESET] = np.append(False, rows.resets[:-1])
    counts *= [name in found.layouts for name in STAGES]
    row_of, kinds = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(STAGES))
    size = NOW + CLOCK + 2 * rows.inputs.shape[1] + 2 * rows.observations.shape[1]
    turns = np.zeros((len(kinds), size))
    _fill(rows, kinds, row_of, turns)
    gaps = np.diff(rows.time, prepend=rows.start) * reads_dt
    pattern = np.column_stack([counts, np.isnan(rows.observations), gaps])
    repeats = np.append(False, (pattern[1:] == pattern[:-1]).all(axis=1))
    turns[:, STAGE] = HEADER + RECORD * kinds
    turns[:, REPEATS] = repeats[row_of] & (found.settles and not rows.periods.size)
    return turns, counts.sum(axis=0)


def new_plan(found: AdjointModule, rows: Rows, reads_dt: bool) -> tuple[Floats, int]:
    """The plan, and the size of the workspace that it needs."""
    module, n, full, pad = found.module, found.order, found.width, padded(found.order)
    addresses = load_kernels(module.source, module.kernels)
    turns, counts = _turns(found, rows, reads_dt)
    header, records = np.zeros(HEADER), np.zeros((len(STAGES), RECORD))
    lists, at, tape = [], HEADER + records.size, n * pad  # once, B is folded into a new P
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
            tape += int(counts[kind]) * (frame + (kind == OBSERVE) * readings)
    header[: THETA_SIZE + 1] = found.given, found.theta_size
    header[MEAN_SIZE:TURNS] = found.mean_size, n, pad, full, found.flat, found.readings
    header[TURNS:PREPARE] = turns.shape
    header[PREPARE:CONSTANTS] = addresses["prepare"], addresses["prepare_back"]
    header[CONSTANTS:THETA] = at, at + module.constants.size
    rooms = {
        **dict.fromkeys((THETA, THETA_BAR), found.theta_size),
        **dict.fromkeys((MEAN, MEAN_BAR), found.mean_size + pad),
        OUT_BAR: max(layout.size for layout in found.layouts.values()),
        BACK: found.mean_size + n * pad + found.theta_size,
        **dict.fromkeys((SPREAD, SPREAD_BAR), n * full),
        RECORDS_BAR: found.readings * (GAIN + pad),
        **dict.fromkeys((SHIFT, PROBE), 2 * pad),
        STILL_FLAT: found.flat,
        COUPLINGS: 1 + MOST_COUPLED**2,
        ROOM: (n + 1) * (full + pad),
        TAPE: tape,
    }
    size = padded(module.work_size)
    for field, room in rooms.items():
        header[field], size = size, size + padded(room)
    return np.concatenate([header, records.ravel(), *lists, module.constants, turns.ravel()]), size
