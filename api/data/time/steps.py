"""How many steps of the model lead to each row."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.compiler.program import Clock
from driftline.data.time.timeline import Timeline, gaps_before
from driftline.inference.core.series import Floats, Integers

MAX_STEPS_BETWEEN_ROWS = 1_000_000

_ROUNDING = 1e-6  # as a share of one step


class Stepper:
    """Counts the steps to each row in turn. A count never depends on later rows."""

    def __init__(self, clock: Clock, first: float, dated: bool, place: Callable[[], str]) -> None:
        self.clock, self._first = clock, first
        self.start = first if clock.start is None or gap(clock.start, first) == 0 else clock.start
        if self.start > first:
            raise DataError(
                f"the model starts at {clock.start:.15g}, which is after {place()}",
                clock.span,
                f"give a start of {first:.15g} or less"
                + "; with dates it counts from the first row" * dated,
            )
        self.last = self.start
        self._decimals, self._off_grid = 0, 0.0

    def steps_to(self, t: float, place: Callable[[], str]) -> int:
        clock, step = self.clock, self.clock.step
        length, self.last = gap(self.last, t), t
        if math.isinf(length):
            raise DataError(f"the gap before {place()} is too large")
        if step is None:
            return int(length > 0)
        if length > MAX_STEPS_BETWEEN_ROWS * step * (1 + 1e-12):
            raise DataError(
                f"reaching {place()} would take {length / step:.3g} steps, "
                f"and the limit between rows is {MAX_STEPS_BETWEEN_ROWS:,}",
                clock.span,
                "check that row's time, the start and the unit, or use a longer step",
            )
        nearest = round(length / step)
        if abs(length - nearest * step) <= self._slack(t, step):
            return max(nearest, int(length > 0)) if clock.reads_dt else nearest
        if not clock.reads_dt:
            raise DataError(
                f"the gap of {length:.10g} before {place()} is not a multiple of the "
                f"step, {step:.10g}",
                clock.span,
                "use a step that divides every gap, or write the model in terms of dt",
            )
        return math.ceil(length / step)

    def _slack(self, t: float, step: float) -> float:
        """How far a gap may be from a multiple of `step` through rounding alone.

        That covers floating point, and times such as 1950.083, 1950.167 that lie on the step's
        grid but were written with too few decimals to hold it.
        """
        noise = _ROUNDING * step + 4 * math.ulp(max(abs(t), abs(self._first)))
        while self._decimals < 9 and round(t, self._decimals) != t:
            self._decimals += 1
        self._off_grid = max(
            self._off_grid, abs(math.remainder(t % step - self._first % step, step))
        )
        last_digit = 10.0**-self._decimals
        if last_digit > step / 8 or self._off_grid > last_digit + noise:
            return noise
        fits = abs(step - round(step, self._decimals)) <= noise
        return noise if fits or self._decimals in (0, 9) else noise + last_digit


def gap(last: float, t: float) -> float:
    """`gaps_before`, for one row."""
    return 0.0 if abs(t - last) <= 2 * math.ulp(t) else t - last


def count_steps(timeline: Timeline, clock: Clock) -> tuple[float, Integers]:
    """The start time, and the steps that lead to each row."""
    t, step = timeline.t, clock.step
    stepper = Stepper(clock, float(t[0]), bool(timeline.unit), partial(timeline.place, 0))
    gaps = gaps_before(t, stepper.start)
    if step is None and np.isfinite(gaps).all():
        return stepper.start, (gaps > 0).astype(np.int64)
    if step is not None and gaps.max() <= MAX_STEPS_BETWEEN_ROWS * step:
        nearest = np.rint(gaps / step)
        noise = _ROUNDING * step + 4 * np.spacing(np.maximum(np.abs(t), abs(t[0])))
        if np.all(np.abs(gaps - nearest * step) <= noise):  # the usual case, all at once
            steps = np.maximum(nearest, gaps > 0) if clock.reads_dt else nearest
            return stepper.start, steps.astype(np.int64)
    counts = [stepper.steps_to(x, partial(timeline.place, at)) for at, x in enumerate(t.tolist())]
    return stepper.start, np.array(counts, np.int64)


def uneven_gaps(timeline: Timeline, start: float, clock: Clock) -> list[Concern]:
    """A warning if the model takes one like step across gaps of different lengths."""
    if clock.step is not None or clock.reads_dt:
        return []
    gaps = gaps_before(timeline.t, start)
    if timeline.unit and not clock.unit:
        gaps[0] = 0  # with no unit, `start` says only that there is a step
    if ((gaps == 0) | (gaps == gaps.max())).all():
        return []
    moving = np.flatnonzero(gaps)
    gaps = gaps[moving]
    if np.all(np.abs(gaps - gaps.mean()) <= _slack(timeline.t, gaps.mean(), known=False)):
        return []
    _, first, counts = np.unique(np.round(np.log(gaps), 5), return_index=True, return_counts=True)
    usual = gaps[first[counts == counts.max()].min()]
    odd = int(np.argmax(np.abs(gaps - usual) > _slack(timeline.t, usual) / 2))
    place = timeline.place(moving[odd])
    return [uneven(place, gaps[odd], usual, gaps.min(), timeline.unit)]


def uneven(place: str, length: float, usual: float, least: float, unit: str | None) -> Concern:
    in_unit = f', unit="{unit}"' if unit else ""
    return Concern(
        "uneven-gaps",
        f"The gaps in time are uneven: {place} comes after a gap of "
        f"{length:.6g} where {usual:.6g} is usual, but each is crossed in one step.",
        f"Write `time step={least:.10g}{in_unit}` to take more steps across longer gaps, "
        "or use dt in the model.",
    )


def _slack(t: Floats, step: float, known: bool = True) -> float:
    """`Stepper._slack` for all rows together. A step that is not `known` is an average gap."""
    noise = _ROUNDING * step + 4 * float(np.spacing(np.abs(t).max()))
    decimals = next((d for d in range(9) if np.array_equal(np.round(t, d), t)), 0)
    last_digit = 10.0**-decimals
    fits = abs(step - round(step, decimals)) <= noise
    if decimals == 0 or fits or last_digit > step / (8 if known else 50):
        return noise
    offsets = t - t[0]
    on_grid = np.abs(offsets - np.rint(offsets / step) * step).max() <= last_digit + noise
    return noise + last_digit * bool(on_grid)
