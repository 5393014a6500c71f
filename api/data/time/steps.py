"""How many steps of the model lead to each row, and whether the rows are evenly spaced."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.compiler.grid import legs, on_ticks
from driftline.compiler.ir.program import Clock
from driftline.inference.core.series import Floats, Integers

MAX_STEPS_BETWEEN_ROWS = 1_000_000
MAX_PERIODS_BETWEEN_ROWS = 1000  # each step looks for its own among them

_ROUNDING = 1e-6  # as a share of one step
_UNROUNDED = 9  # decimals, from which a time counts as written in full


def gap(last: float, t: float) -> float:
    """The time that leads to a row. Times that differ only in their last bits are equal."""
    return 0.0 if abs(t - last) <= 2 * math.ulp(t) else t - last


def gaps_before(t: Floats, start: float) -> Floats:
    """`gap`, for each row."""
    gaps = np.empty(len(t))
    with np.errstate(over="ignore"):
        gaps[0] = t[0] - start
        np.subtract(t[1:], t[:-1], out=gaps[1:])
    close = np.flatnonzero(gaps <= 2 * math.ulp(max(t.max(), -t.min())))
    gaps[close[np.abs(gaps[close]) <= 2 * np.spacing(np.abs(t[close]))]] = 0
    return gaps


def undrifted(t: ArrayLike, clock: Clock) -> Floats:
    """Rows' times as the model reads them: 0.3, though a file may hold 0.30000000000000004."""
    return on_ticks(t, abs(clock.start or 0.0), clock.ticks)


def decimals_of(t: float, at_least: int = 0) -> int:
    while at_least < _UNROUNDED and round(t, at_least) != t:
        at_least += 1
    return at_least


def _last_digit(decimals: int) -> float:
    """What writing times with so many decimals can do to a gap, as in 1950.083, 1950.167."""
    return 0.0 if decimals in (0, _UNROUNDED) else 10.0**-decimals


def rounding_of(t: Floats, step: float) -> float:
    """How far these times may be from a grid of this step for want of decimals."""
    decimals = next((d for d in range(_UNROUNDED) if (np.round(t, d) == t).all()), _UNROUNDED)
    digit = _last_digit(decimals)
    return (
        digit if digit <= step / 8 and abs(step - round(step, decimals)) > _ROUNDING * step else 0.0
    )


def _noise(step: float, largest: float) -> float:
    """What floating point can do to a gap between times of this size."""
    return _ROUNDING * step + 4 * math.ulp(largest)


@dataclass
class Stepper:
    """Counts the steps to each row in turn. A count never depends on later rows.

    `first` and `last` are times of rows, and `reached` is where the steps have led. The times so
    far have so many `decimals`, and lie at most `off_grid` from a whole number of steps. Counters'
    periods run from `start`.
    """

    first: float
    last: float
    reached: float
    decimals: int = 0
    off_grid: float = 0.0
    start: float = 0.0

    @classmethod
    def before(cls, first: float, clock: Clock, dated: bool, place: Callable[[], str]) -> Stepper:
        """At the model's start."""
        start = first if clock.start is None or gap(clock.start, first) == 0 else clock.start
        if start > first:
            note = "; with dates it counts from the first row" if dated else ""
            raise DataError(
                f"the model starts at {clock.start:.15g}, which is after {place()}",
                clock.span,
                f"give a start of {first:.15g} or less{note}",
            )
        return cls(first, start, start, start=start)

    def advance(self, t: float, clock: Clock, place: Callable[[], str]) -> tuple[float, int]:
        """The time that the row's steps leave from, and their number.

        A row that no step leads to takes exactly the time before it, or is itself the start.
        """
        steps = self._count(t, clock, place)
        if steps and clock.periods:
            steps = self._count_in_legs(t, clock, place) or steps
        start = t if t == self.first and self.reached < t and not steps else self.reached
        self.last, self.reached = t, t if steps else start
        return start, steps

    def advance_all(
        self, t: Floats, clock: Clock, place: Callable[[int], str]
    ) -> tuple[float, Floats, Integers]:
        """The start, and each row's time and steps. Plain gaps are counted all at once."""
        steps = self._plain_counts(gaps_before(t, self.last), t, clock)
        if steps is not None and not clock.periods:
            return self.reached if steps[0] else float(t[0]), t, steps
        rows = [
            (*self.advance(x, clock, partial(place, at)), self.reached)
            for at, x in enumerate(t.tolist())
        ]
        starts, counts, times = zip(*rows, strict=True)
        return starts[0], np.array(times), np.array(counts, np.int64)

    def _plain_counts(self, gaps: Floats, t: Floats, clock: Clock) -> Integers | None:
        """The steps, if each row repeats a time exactly or is a whole number of steps on."""
        step = clock.step
        if step is None:
            counts, whole = gaps > 0, np.isfinite(gaps).all()
        elif gaps.max() <= MAX_STEPS_BETWEEN_ROWS * step:
            counts = np.rint(gaps / step)
            noise = _ROUNDING * step + 4 * np.spacing(np.maximum(np.abs(t), abs(self.first)))
            whole = np.all(np.abs(gaps - counts * step) <= noise)
        else:
            return None
        moved = np.append(gaps[0] > 0, t[1:] != t[:-1])
        return counts.astype(np.int64) if whole and np.array_equal(counts > 0, moved) else None

    def _count(self, t: float, clock: Clock, place: Callable[[], str]) -> int:
        step, length = clock.step, gap(self.last, t)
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

    def _count_in_legs(self, t: float, clock: Clock, place: Callable[[], str]) -> int:
        """The steps across a gap in which a period ends, or 0 if none does."""
        if t - self.reached > MAX_PERIODS_BETWEEN_ROWS * min(clock.periods):
            raise DataError(
                f"a counter would return to 0 more than {MAX_PERIODS_BETWEEN_ROWS:,} times "
                f"in the gap before {place()}",
                hint="check that row's time, the start, the unit and every=",
            )
        parts = legs(self.reached, t, self.start, clock.periods, clock.longest_step)
        return sum(steps for _, _, steps in parts) if len(parts) > 1 else 0

    def _slack(self, t: float, step: float) -> float:
        """How far a gap may be from a multiple of `step` through rounding alone.

        That covers times that lie on the step's grid, but have too few decimals to hold it.
        """
        self.decimals = decimals_of(t, self.decimals)
        off_grid = abs(math.remainder(t % step - self.first % step, step))
        self.off_grid = max(self.off_grid, off_grid)
        noise, digit = _noise(step, max(abs(t), abs(self.first))), _last_digit(self.decimals)
        if not 0 < digit <= step / 8 or self.off_grid > digit + noise:
            return noise
        return noise if abs(step - round(step, self.decimals)) <= noise else noise + digit


def steps_in_each(
    t: Floats, bounds: Integers, clock: Clock, dated: bool, place: Callable[[int], str]
) -> tuple[list[float], Floats, Integers]:
    """`Stepper.advance_all` for many series that lie end to end, between their `bounds`."""
    firsts = bounds[:-1]
    starts = t[firsts] if clock.start is None else np.full(len(firsts), clock.start)
    before = np.append(0.0, t[:-1])
    before[firsts] = starts
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = t - before
        counts, plain = (gaps > 0).astype(float), np.isfinite(gaps)
        if step := clock.step:
            counts = np.rint(gaps / step)
            plain = np.abs(gaps - counts * step) <= _ROUNDING * step
            plain &= counts <= MAX_STEPS_BETWEEN_ROWS
    plain &= (gaps == 0) | ((gaps > 2 * np.spacing(np.abs(t))) & (counts > 0))
    plain &= not clock.periods
    time, steps = t.copy(), np.where(plain, counts, 0).astype(np.int64)
    for k in np.flatnonzero(~np.logical_and.reduceat(plain, firsts)).tolist():
        a, b = bounds[k : k + 2].tolist()
        own = partial(lambda first, row: place(first + row), a)
        stepper = Stepper.before(float(t[a]), clock, dated, partial(own, 0))
        starts[k], time[a:b], steps[a:b] = stepper.advance_all(t[a:b], clock, own)
    return starts.tolist(), time, steps


def needs_even_gaps(clock: Clock) -> bool:
    """Whether the model takes one like step across any gap."""
    return clock.step is None and not clock.reads_dt


@dataclass
class Evenness:
    """Watches gaps in one `unit`. They are `even` while only rounding can have made them differ.

    The `usual` gap is the first, unless a whole table says better. The times so far have so many
    `decimals`, and none is further from 0 than `largest`.
    """

    unit: str | None
    usual: float = 0.0
    shortest: float = 0.0
    longest: float = 0.0
    largest: float = 0.0
    decimals: int = 0
    even: bool = True

    def see(self, length: float, t: float) -> None:
        """Take the gap that leads to the time `t`. NaN is a gap that the unit cannot count."""
        if 0 < self.shortest <= length <= self.longest:
            return
        if math.isnan(length):
            self.even = False
            return
        self.largest, self.decimals = max(self.largest, abs(t)), decimals_of(t, self.decimals)
        if length:
            self.usual = self.usual or length
            self.shortest = min(self.shortest or self.usual, length)
            self.longest = max(self.longest or self.usual, length)
            digit = _last_digit(self.decimals)
            rounded = digit if digit <= self.usual / 50 else 0.0  # more than 2% is no rounding
            self.even = self.longest - self.shortest <= _noise(self.usual, self.largest) + rounded

    def concern(self, place: str, length: float, least: float) -> Concern:
        in_unit = f', unit="{self.unit}"' if self.unit else ""
        return Concern(
            "uneven-gaps",
            f"The gaps in time are uneven: {place} comes after a gap of "
            f"{length:.6g} where {self.usual:.6g} is usual, but each is crossed in one step.",
            f"Write `time step={least:.10g}{in_unit}` to take more steps across longer gaps, "
            "or use dt in the model.",
        )


def uneven_gaps(
    t: Floats, start: float, unit: str | None, place: Callable[[int], str]
) -> list[Concern]:
    """`Evenness` for a whole table, whose usual gap is its commonest. Each length is seen once."""
    gaps = gaps_before(t, start)
    if ((gaps == 0) | (gaps == gaps.max())).all():
        return []
    rows = np.flatnonzero(gaps)
    gaps = gaps[rows]
    _, first, counts = np.unique(np.round(np.log(gaps), 5), return_index=True, return_counts=True)
    decimals = next((d for d in range(_UNROUNDED) if (np.round(t, d) == t).all()), _UNROUNDED)
    usual = gaps[first[counts == counts.max()].min()]
    largest = np.abs(t).max()
    # Rounded times keep to a grid. Gaps that differ as little, but add up to a drift, are uneven.
    slack = _last_digit(decimals) + _noise(usual, largest)
    if np.ptp(gaps) <= slack < np.abs(np.cumsum(gaps - gaps.mean())).max():
        decimals = _UNROUNDED
    watch = Evenness(unit, usual, largest=largest, decimals=decimals)
    for at in np.sort(np.unique(gaps, return_index=True)[1]):
        watch.see(gaps[at], t[rows[at]])
        if not watch.even:
            return [watch.concern(place(rows[at]), gaps[at], gaps.min())]
    return []
