"""Measure the time from the first row, in the model's unit.

A row's time never depends on later rows, so a stream and a file that has grown get the same times.
"""

from __future__ import annotations

import calendar
import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from driftline.common.errors import UsageError
from driftline.data.time.date_text import DAY, HOUR, MINUTE, SECOND, as_datetime
from driftline.inference.core.series import Floats, Integers

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "year": 12}


@dataclass
class Stopwatch:
    """Takes rows in order, each as its local time and its instant in UTC, from the first row's.

    While the rows are `aligned`, on one time of day and for months on one day of the month, they
    are whole days or months apart, whatever the clocks and the lengths of the months do. That day
    lies from `earliest_day` to `latest_day`, and changes of the clocks have `lost` them some time.
    """

    unit: str
    local: int
    instant: int
    aligned: bool
    earliest_day: int = 1
    latest_day: int = 31
    lost: int = 0

    @classmethod
    def started(cls, unit: str, local: int, instant: int) -> Stopwatch:
        return cls(unit, local, instant, aligned=unit in ("day", "week", *_MONTHS))

    def read(self, local: int, instant: int) -> float:
        self.aligned = self.aligned and (local - self.local) % DAY == 0
        if self.aligned:
            self.lost = (local - self.local) - (instant - self.instant)
        since = instant - self.instant + self.lost
        if self.unit not in _MONTHS:
            return since / SECOND / _SECONDS[self.unit]
        return self._months(as_datetime(self.local + since)) / _MONTHS[self.unit]

    def read_all(self, local: Integers, instants: Integers) -> Floats:
        if self.unit in _MONTHS:
            return np.fromiter(map(self.read, local.tolist(), instants.tolist()), float)
        since = instants - self.instant + self.lost
        if self.aligned:
            kept = int(np.logical_and.accumulate((local - self.local) % DAY == 0).sum())
            since[:kept] = local[:kept] - self.local
            since[kept:] += since[kept - 1] - (instants[kept - 1] - self.instant + self.lost)
        return since / SECOND / _SECONDS[self.unit]

    def _months(self, moment: datetime) -> float:
        origin = as_datetime(self.local)
        months = 12 * (moment.year - origin.year) + moment.month - origin.month
        if self.aligned:  # a month's last day stands for any later day
            self.earliest_day = max(self.earliest_day, moment.day)
            if moment.day < 28 or moment.day < calendar.monthrange(moment.year, moment.month)[1]:
                self.latest_day = min(self.latest_day, moment.day)
            self.aligned = self.earliest_day <= self.latest_day
        if self.aligned:
            return months
        if _months_after(origin, months) > moment:
            months -= 1
        before, after = _months_after(origin, months), _months_after(origin, months + 1)
        return months + (moment - before) / (after - before)


def _months_after(moment: datetime, months: int, day: int | None = None) -> datetime:
    year, month = divmod(12 * moment.year + moment.month - 1 + months, 12)
    last = calendar.monthrange(year, month + 1)[1]
    return moment.replace(year=year, month=month + 1, day=min(day or moment.day, last))


def later(moment: datetime, amount: float, unit: str, day: int | None) -> datetime:
    """The moment an `amount` of a unit on. Whole months land on the `day`, if one is given."""
    try:
        if unit not in _MONTHS:
            return moment + timedelta(**{f"{unit}s": amount})
        months = round(amount * _MONTHS[unit], 9)
        whole = math.floor(months)
        before, after = _months_after(moment, whole, day), _months_after(moment, whole + 1, day)
        return before + (months - whole) * (after - before)
    except (ValueError, OverflowError):
        raise UsageError(
            f"{amount:,.10g} {unit}s from {moment.date()} is beyond the calendar",
            hint="keep the dates within the years 1 to 9999",
        ) from None


def natural_unit(local: Integers, instants: Integers) -> str:
    """The longest unit that counts every row as a whole number, for a model that names none."""
    if not np.any((local - local[0]) % DAY):
        watch = Stopwatch.started("month", int(local[0]), int(instants[0]))
        years = True
        for row in zip(local.tolist(), instants.tolist(), strict=True):
            years &= watch.read(*row) % 12 == 0
            if not watch.aligned:
                return "day"
        return "year" if years else "month"
    lengths = {"day": DAY, "hour": HOUR, "minute": MINUTE}
    since = instants - instants[0]
    return next((unit for unit, length in lengths.items() if not np.any(since % length)), "second")


def elapsed_in_each(
    local: Integers, instants: Integers, bounds: Integers, unit: str | None
) -> tuple[Floats, str]:
    """Each row's time from the first of its own series, in this unit or else one that suits all."""
    parts = [(local[a:b], instants[a:b]) for a, b in pairwise(bounds.tolist())]
    keys = [own.tobytes() + utc.tobytes() for own, utc in parts]
    distinct = dict(zip(keys, parts, strict=True))
    if unit is None:
        units = {natural_unit(*part) for part in distinct.values()}
        unit = next(name for name in (*_SECONDS, *_MONTHS) if name in units)
    t = {
        key: Stopwatch.started(unit, int(own[0]), int(utc[0])).read_all(own, utc)
        for key, (own, utc) in distinct.items()
    }
    return np.concatenate([t[key] for key in keys]), unit


def iso_stamp(local: int, offset: int | None, dated_only: bool) -> str:
    moment = as_datetime(local)
    return moment.date().isoformat() if dated_only else moment.isoformat() + _zone(offset)


def iso_stamps(local: Integers, offsets: Integers | None) -> list[str]:
    moments = local.astype("datetime64[us]")
    if offsets is None and not np.any(local % DAY):
        return np.datetime_as_string(moments, "D").tolist()
    stamps = moments.astype("datetime64[s]").astype("S20").tobytes().decode().split("\0")[:-1]
    fractions = local % SECOND
    if fractions.any():
        pairs = zip(stamps, fractions.tolist(), strict=True)
        stamps = [f"{stamp}.{part:06}" if part else stamp for stamp, part in pairs]
    if offsets is None:
        return stamps
    zones = {offset: _zone(offset) for offset in np.unique(offsets).tolist()}
    return [stamp + zones[offset] for stamp, offset in zip(stamps, offsets.tolist(), strict=True)]


def _zone(offset: int | None) -> str:
    if offset is None:
        return ""
    return f"{'-' if offset < 0 else '+'}{abs(offset) // HOUR:02}:{abs(offset) // MINUTE % 60:02}"
