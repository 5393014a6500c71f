"""Measure the time from the first row, in the model's unit.

A row's time never depends on later rows, so a stream and a file that has grown get the same times.
"""

from __future__ import annotations

import calendar
from datetime import datetime

import numpy as np

from driftline.data.time.date_text import DAY, HOUR, MINUTE, SECOND, as_datetime
from driftline.inference.core.series import Floats, Integers

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "year": 12}


class Stopwatch:
    """Takes rows in order, each as its local time and its instant in UTC.

    While the rows are `aligned`, on one time of day and for months on one day of the month, they
    are whole days or months apart, whatever the clocks and the lengths of the months do.
    """

    def __init__(self, unit: str, local: int, instant: int) -> None:
        self.unit, self._local, self._instant = unit, local, instant
        self.aligned = unit in ("day", "week", *_MONTHS)
        self._origin = as_datetime(local)
        self._earliest_day, self._latest_day = 1, 31
        self._lost = 0  # what changes of the clocks took from the aligned rows

    def read(self, local: int, instant: int) -> float:
        self.aligned = self.aligned and (local - self._local) % DAY == 0
        if self.aligned:
            self._lost = (local - self._local) - (instant - self._instant)
        if self.unit not in _MONTHS:
            return (instant - self._instant + self._lost) / SECOND / _SECONDS[self.unit]
        moment = as_datetime(self._local + instant - self._instant + self._lost)
        months = 12 * (moment.year - self._origin.year) + moment.month - self._origin.month
        if self.aligned:  # a month's last day stands for any later day
            self._earliest_day = max(self._earliest_day, moment.day)
            if moment.day < 28 or moment.day < calendar.monthrange(moment.year, moment.month)[1]:
                self._latest_day = min(self._latest_day, moment.day)
            self.aligned = self._earliest_day <= self._latest_day
        return (months if self.aligned else self._fractional(moment, months)) / _MONTHS[self.unit]

    def read_all(self, local: Integers, instants: Integers) -> Floats:
        t = np.empty(len(local))
        for row in range(len(local)):
            if not self.aligned and self.unit not in _MONTHS:
                since = instants[row:] - self._instant + self._lost
                t[row:] = since / SECOND / _SECONDS[self.unit]
                break
            t[row] = self.read(int(local[row]), int(instants[row]))
        return t

    def _fractional(self, moment: datetime, months: int) -> float:
        months -= self._after(months) > moment
        before, after = self._after(months), self._after(months + 1)
        return months + (moment - before) / (after - before)

    def _after(self, months: int) -> datetime:
        year, month = divmod(12 * self._origin.year + self._origin.month - 1 + months, 12)
        day = min(self._origin.day, calendar.monthrange(year, month + 1)[1])
        return self._origin.replace(year=year, month=month + 1, day=day)


def natural_unit(local: Integers, instants: Integers) -> str:
    """The longest unit that counts every row as a whole number, for a model that names none."""
    if not np.any((local - local[0]) % DAY):
        watch = Stopwatch("month", int(local[0]), int(instants[0]))
        years = True
        for row in zip(local.tolist(), instants.tolist(), strict=True):
            years &= watch.read(*row) % 12 == 0
            if not watch.aligned:
                return "day"
        return "year" if years else "month"
    lengths = {"day": DAY, "hour": HOUR, "minute": MINUTE}
    since = instants - instants[0]
    return next((unit for unit, length in lengths.items() if not np.any(since % length)), "second")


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
