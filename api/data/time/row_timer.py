"""The time of each row of a stream, from that row and a few numbers kept from earlier ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.compiler.ir.program import Clock
from driftline.data.time import calendars, zones
from driftline.data.time.date_text import SECOND
from driftline.data.time.dates import DateReader
from driftline.data.time.elapsed import Stopwatch, iso_stamp
from driftline.data.time.steps import Evenness, Stepper, gap, needs_even_gaps, undrifted

_Stage = TypeVar("_Stage")

_UNNAMED_UNITS = ("second", "day", "month")  # a model that names none may be even in any of these


@dataclass
class RowTimer:
    """The stages of one stream. Their fields are its snapshot, so a checkpoint holds these names.

    The last row was at `instant`, `instant_gap` after the one before, and had these `times`: one
    for each stopwatch, of which the first counts the model's time. Leap seconds have `leapt` over
    some time, and the last row may be `in_leap`. While `working_day` is the last row's local time,
    the rows have run from Monday to Friday, and a warning of uneven gaps is `withheld`.
    """

    dates: DateReader | None = None
    instant: int | None = None
    instant_gap: int = 0
    stopwatches: list[Stopwatch] = field(default_factory=list)
    stepper: Stepper | None = None
    evenness: list[Evenness] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    leapt: int = 0
    in_leap: bool = False
    working_day: int | None = None
    withheld: Sequence[str] = ()

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> RowTimer:
        """From what `dataclasses.asdict` gave."""
        timer = cls(**saved)
        timer.dates = saved["dates"] and DateReader(**saved["dates"])
        timer.stopwatches = [Stopwatch(**fields) for fields in saved["stopwatches"]]
        timer.stepper = saved["stepper"] and Stepper(**saved["stepper"])
        timer.evenness = [Evenness(**fields) for fields in saved["evenness"]]
        return timer

    def copy(self) -> RowTimer:
        """Only the stages that can still change are copied, since each row makes a copy."""
        twin = _twin(self)
        if self.dates:
            twin.dates = _twin(self.dates)
            twin.stopwatches = [_twin(one) if one.aligned else one for one in self.stopwatches]
        if self.stepper:
            twin.stepper = _twin(self.stepper)
        if self.evenness:
            twin.evenness = [_twin(one) if one.even else one for one in self.evenness]
        return twin

    def read_date(
        self, cells: Sequence[str], clock: Clock, zone: str | None, place: Callable[..., str]
    ) -> tuple[list[float], str, list[Concern]]:
        """The row's `times`, its date as text, and any warning. `place` names the k-th cell."""
        assert self.dates
        local, offset, timed = self.dates.read(cells, place)
        last, concerns = self.instant, []
        if zone:
            local, offset = zones.in_zone(zone, local, offset, last, self.instant_gap, place)
        self.instant = instant = local - (offset or 0)
        stamp = iso_stamp(local, offset, not timed and offset is None)
        leap = self._leap(cells, local)
        if last is None:
            self.working_day = local
            units = [clock.unit] if clock.unit else _UNNAMED_UNITS
            self.stopwatches = [
                Stopwatch.started(unit, local + leap, instant + leap) for unit in units
            ]
        elif instant < last:
            repeated = offset is None and zones.went_back_an_hour(last, local)
            raise zones.repeated_hour(place()) if repeated else goes_back(place())
        else:
            if offset is None:
                concerns = zones.clock_change(local, instant - last, self.instant_gap, place)
            if self.dates.guessed_weeks:
                concerns += calendars.doubtful_weeks(local - (instant - last), local, place)
            if self.working_day is not None and self.working_day != local:
                follows = calendars.is_next_working_day(self.working_day, local)
                self.working_day = local if follows else None
            self.instant_gap = instant - last
        local, instant = local + leap, instant + leap
        times = [self.stopwatches[0].read(local, instant)]
        for watch in self.stopwatches[1:]:
            t = watch.read(local, instant) if watch.aligned else math.nan
            times.append(t if watch.aligned else math.nan)
        return times, stamp, concerns

    def _leap(self, cells: Sequence[str], local: int) -> int:
        """The time that leap seconds add to this row."""
        into = calendars.into_leap_second(cells, local)
        if self.in_leap and into is None:
            self.leapt += SECOND
        self.in_leap = into is not None
        return self.leapt + (into or 0)

    def advance(
        self, times: list[float], clock: Clock, row: Callable[[], str], name: str
    ) -> tuple[float, float, int, list[Concern]]:
        """The time of a `row` of the stream `name`, the start of its steps, their number, and any
        warning."""
        if clock.ticks:
            times = [float(undrifted(times[0], clock)), *times[1:]]
        if self.stepper is None:
            self.stepper = Stepper.before(times[0], clock, self.dates is not None, row)
            # With dates and no unit, `start` says only that there is a step.
            self.times = times if len(times) > 1 else [self.stepper.reached]
            if needs_even_gaps(clock):
                self.evenness = [Evenness(w.unit) for w in self.stopwatches] or [Evenness(None)]
        elif gap(self.stepper.last, times[0]) < 0:
            raise goes_back(f"{row()} of {name}")
        start, steps = self.stepper.advance(times[0], clock, row)
        concerns = self._watch_gaps(times, row) if self.evenness else []
        if concerns or self.withheld:
            concerns = self._unless_weekend(concerns)
        self.times = times
        return self.stepper.reached, start, steps, concerns

    def _unless_weekend(self, uneven: list[Concern]) -> list[Concern]:
        """Hold back a warning of uneven gaps for as long as the rows are working days."""
        if uneven and self.working_day is not None:
            self.withheld = [uneven[0].message, uneven[0].remedy]
            return []
        if self.withheld and self.working_day is None:
            (message, remedy), self.withheld = self.withheld, ()
            return [Concern("uneven-gaps", message, remedy)]
        return uneven

    def _watch_gaps(self, times: list[float], row: Callable[[], str]) -> list[Concern]:
        """Warn once the gaps are even in no unit, and speak in the longest that they kept to."""
        told, length, even = self.evenness[0], times[0] - self.times[0], False
        for watch, last, t in zip(self.evenness, self.times, times, strict=True):
            if watch.even:
                watch.see(own := gap(last, t), t)
                even |= watch.even
                if not math.isnan(own):
                    told, length = watch, own
        if even:
            return []
        self.evenness = []
        return [told.concern(row(), length, min(length, told.shortest))]


def goes_back(place: str) -> DataError:
    return DataError(
        f"time goes back at {place}",
        hint="a stream must run oldest first: correct the time, or give a file and add --sort",
    )


def _twin(stage: _Stage) -> _Stage:
    """A shallow copy, several times sooner than `copy.copy` makes one."""
    twin = object.__new__(type(stage))
    twin.__dict__ = stage.__dict__.copy()
    return twin
