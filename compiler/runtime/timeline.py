"""Fill a kernel's `now` argument: the clock, the inputs at each end of the step, and the data."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.grid import DRIFT, MOST_TICKS, first_leg
from driftline.compiler.runtime.intrinsics import Pointer
from driftline.compiler.runtime.jit import inlined, routine

CLOCK = 5  # t, t', dt, the start, and whether the step leaves a row
TIME, TAKEN, INPUTS = range(3)

_first_leg = routine(first_leg)


class Rows(NamedTuple):
    """The numbers of a series, or of a window on a stream that has `earlier` rows before it.

    Random numbers are keyed by a row's place in the whole. `ticks`, `longest_step` and `periods`
    are the `Clock`'s. Each line of `between` is a time, the steps `TAKEN` to it, and the inputs.
    """

    time: NDArray[np.float64]
    start: float
    steps: NDArray[np.int64]
    observations: NDArray[np.float64]
    inputs: NDArray[np.float64]
    resets: NDArray[np.bool_]
    ticks: float
    longest_step: float
    periods: NDArray[np.float64]
    between: NDArray[np.float64]
    earlier: int = 0


@inlined
def _fill(rows: Rows, departure: int, arrival: int, observed: bool, now: Pointer) -> None:
    width = rows.inputs.shape[1]
    for k in range(width):
        now[CLOCK + k] = rows.inputs[departure, k]
        now[CLOCK + width + k] = rows.inputs[arrival, k]
    for k in range(rows.observations.shape[1]):
        now[CLOCK + 2 * width + k] = rows.observations[arrival, k] if observed else math.nan


@inlined
def _fill_between(rows: Rows, line: int, end: int, now: Pointer) -> None:
    """The inputs at one end of a step: 0 for its beginning, or 1."""
    width = rows.inputs.shape[1]
    for k in range(width):
        now[CLOCK + end * width + k] = rows.between[line, INPUTS + k]


@routine
def _lines_passed(between: NDArray[np.float64], origin: float, end: float, step: int) -> int:
    """How many lie at or before the beginning of this step of a gap."""
    low, high = 0, len(between)
    while low < high:
        middle = (low + high) // 2
        time = between[middle, TIME]
        if time <= origin or (time < end and between[middle, TAKEN] <= step):
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def at_start(rows: Rows, now: Pointer) -> None:
    """The first row's data is there too, if no step comes before it."""
    now[0] = now[1] = rows.start
    _fill(rows, 0, 0, rows.steps[0] == 0, now)
    if len(rows.between) and rows.between[0, TIME] == rows.start:
        _fill_between(rows, 0, 0, now)
        _fill_between(rows, 0, 1, now)


@inlined
def _on_ticks(t: float, size: float, ticks: float) -> float:
    """`grid.on_ticks`, for one time."""
    if ticks == 0:
        return t
    count = np.rint(t * ticks)
    near = count / ticks
    return near if abs(near - t) <= DRIFT * size and abs(count) < MOST_TICKS else t


@inlined
def at_step(rows: Rows, row: int, step: int, now: Pointer) -> None:
    """One of the steps that lead to a row. The last has the row's inputs and data to arrive at."""
    origin, end = rows.time[row - 1] if row else rows.start, rows.time[row]
    steps, taken, last = rows.steps[row], step, step == rows.steps[row] - 1
    left = reached = -1  # the lines of `between` that this step is after, and that it ends at
    if len(rows.between):
        line = _lines_passed(rows.between, origin, end, step)
        if line < len(rows.between) and rows.between[line, TIME] < end:
            end, steps = rows.between[line, TIME], int(rows.between[line, TAKEN])
            reached = line if step == steps - 1 else -1
        if line and (row == 0 or rows.between[line - 1, TIME] > origin):
            left, earlier = line - 1, int(rows.between[line - 1, TAKEN])
            origin, steps, taken = rows.between[left, TIME], steps - earlier, step - earlier
    first = taken == 0
    while steps > 1 and rows.periods.size:  # find the leg of the gap that holds this step
        cut, count = _first_leg(origin, end, rows.start, rows.periods, rows.longest_step)
        if cut == end or count >= steps:
            break
        if taken < count:
            end, steps = cut, count
            break
        origin, steps, taken = cut, steps - count, taken - count
    dt, size = (end - origin) / steps, max(abs(origin), abs(end), abs(rows.start))
    now[0] = _on_ticks(origin + taken * dt, size, rows.ticks) if not first else origin
    now[1] = end if last or reached >= 0 else _on_ticks(origin + (taken + 1) * dt, size, rows.ticks)
    now[2], now[3], now[4] = dt, rows.start, 1.0 if first and (row > 0 or left >= 0) else 0.0
    held = max(row - 1, 0)
    _fill(rows, held, row if last else held, last, now)
    if left >= 0:
        _fill_between(rows, left, 0, now)
    if not last and max(left, reached) >= 0:
        _fill_between(rows, max(left, reached), 1, now)


@inlined
def at_row(rows: Rows, row: int, now: Pointer) -> None:
    now[0] = now[1] = rows.time[row]
    _fill(rows, row, row, True, now)
