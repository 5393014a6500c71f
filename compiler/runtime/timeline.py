"""Fill a kernel's `now` argument: the clock, the inputs at each end of the step, and the data."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.grid import DRIFT, MOST_TICKS, first_leg
from driftline.compiler.runtime.intrinsics import Pointer
from driftline.compiler.runtime.jit import inlined, routine

CLOCK = 5  # t, t', dt, the start, and whether the step leaves a row

_first_leg = routine(first_leg)


class Rows(NamedTuple):
    """The numbers of a series, or of a window on a stream that has `earlier` rows before it.

    Random numbers are keyed by a row's place in the whole. `ticks`, `longest_step` and `periods`
    are the `Clock`'s.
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
def at_start(rows: Rows, now: Pointer) -> None:
    """The first row's data is there too, if no step comes before it."""
    now[0] = now[1] = rows.start
    _fill(rows, 0, 0, rows.steps[0] == 0, now)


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
    while steps > 1 and rows.periods.size:  # find the leg of the gap that holds this step
        cut, count = _first_leg(origin, end, rows.start, rows.periods, rows.longest_step)
        if cut == end or count >= steps:
            break
        if taken < count:
            end, steps = cut, count
            break
        origin, steps, taken = cut, steps - count, taken - count
    dt, size = (end - origin) / steps, max(abs(origin), abs(end), abs(rows.start))
    now[0] = _on_ticks(origin + taken * dt, size, rows.ticks) if step else origin
    now[1] = end if last else _on_ticks(origin + (taken + 1) * dt, size, rows.ticks)
    now[2], now[3], now[4] = dt, rows.start, 1.0 if row and step == 0 else 0.0
    held = max(row - 1, 0)
    _fill(rows, held, row if last else held, last, now)


@inlined
def at_row(rows: Rows, row: int, now: Pointer) -> None:
    now[0] = now[1] = rows.time[row]
    _fill(rows, row, row, True, now)
