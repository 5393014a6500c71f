"""Read each row's date and time, from one column or from several joined."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from driftline.common.errors import DataError
from driftline.common.wording import listed, quoted
from driftline.data.cells import Notation, is_missing, to_number
from driftline.data.columns import folded
from driftline.data.time.date_text import (
    DAY,
    EARLIEST,
    HOUR,
    LATEST,
    MINUTE,
    ORDERS,
    SECOND,
    Days,
    as_datetime,
    micros,
    month_number,
    read_clock,
    read_day,
    split_clock,
)

_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_OTHER_NAMES = {
    "year": "yr año ano anno année jahr",
    "quarter": "qtr trimestre quartal",
    "month": "mes mese mois monat",
    "week": "wk semana semaine woche",
    "day": "doy día dia giorno jour tag",
    "hour": "hr hora ora heure stunde",
    "minute": "min",
    "second": "sec",
}
_PARTS = {name: part for part, names in _OTHER_NAMES.items() for name in (part, *names.split())}
_LENGTHS = {"hour": HOUR, "minute": MINUTE, "second": SECOND}
_CLOCK = re.compile(r"\d\d?:\d\d")
_COMPACT = re.compile(r"((?:1[6-9]|20)\d\d(?:0[1-9]|1[0-2]))(?:([0-3]\d)(?:(\d\d)(\d\d)(\d\d)?)?)?")
_ANY_ORDER = dict.fromkeys(ORDERS, 0)


class Meaning(NamedTuple):
    """The day, the time after its start if one is given, and the offset from UTC if one is."""

    days: Days
    clock: int | None = None
    offset: int | None = None


def date_reader(
    headers: Sequence[str], first: Sequence[str], form: str | None, place: Callable[[int], str]
) -> DateReader | None:
    """How to read time columns with these names and `first` cells. None if they are numbers."""
    _require_filled(first, place)
    if headers and _holds_dates(headers, first[0], form, place(0)):
        return DateReader(_parts_of(headers, first), form or "")
    return None


def _holds_dates(headers: Sequence[str], first: str, form: str | None, place: str) -> bool:
    if len(headers) > 1 or form in _COUNTS or "%" in (form or ""):
        return True
    numbers = Notation(";").meanings(first)
    if form == "number" or not numbers:
        return form != "number"
    name = folded(headers[0])
    if name in ("date", "datetime", "timestamp", "time", "month") and _COMPACT.fullmatch(first):
        return name != "time" or len(first) >= 12
    if name in ("date", "datetime", "timestamp") and 10_000 < min(numbers.values()) < 80_000:
        raise DataError(
            f"{place} holds {quoted(first)}, which could be a spreadsheet's serial date",
            hint="add --dates excel if it is, and otherwise --dates number",
        )
    return False


def _parts_of(headers: Sequence[str], first: Sequence[str]) -> list[str]:
    """What each joined column holds: by its name if that tells, and otherwise by its place."""
    if len(headers) == 1:
        return ["date"]
    named = [_PARTS.get(n) or _PARTS.get(n.removesuffix("s")) for n in map(folded, headers)]
    dated = to_number(first[0]) is None or (named[0] is None and len(first[0]) >= 5)
    if dated and named[0] not in ("month", "quarter"):
        parts = ["date", *(name or "time" for name in named[1:])]
    else:
        parts = [name or part for name, part in zip(named, _IN_ORDER, strict=False)]
    parts = ["time" if _CLOCK.match(c) else p for p, c in zip(parts, first, strict=False)]
    if parts == ["time", "time"] and not _CLOCK.match(first[1]):
        parts = ["time", "date"]
    days = set(parts) - {"time", *_LENGTHS}
    within_year = ({"quarter"}, {"month"}, {"week"}, {"day"}, {"month", "day"})
    whole = days == {"date"} or ("year" in days and days - {"year"} in within_year)
    if len(set(parts)) < len(headers) or not whole:
        raise DataError(
            f"cannot join {listed(map(quoted, headers))} into a time",
            hint="join a date and a time of day, or a year and its month, day, hour and so on",
        )
    return parts


@dataclass
class DateReader:
    """Reads the cells of the time columns, one row at a time. `form` is that of `--dates`.

    The rows so far leave these `orders` of day, month and year open, and are `zoned` or not.
    """

    parts: list[str]
    form: str = ""
    orders: Sequence[str] = ORDERS
    zoned: bool | None = None

    def read(self, cells: Sequence[str], place: Callable[..., str]) -> tuple[int, int | None, bool]:
        """What the clock showed, its offset from UTC, and whether a time of day was given.

        `place` names the cell in the k-th time column, or in the first.
        """
        try:
            days, clock, offset = self.meaning(cells)
            if not EARLIEST <= next(iter(days.values())) + (clock or 0) < LATEST:
                raise OverflowError
        except (ValueError, OverflowError):
            _require_filled(cells, place)
            raise self._unreadable(" ".join(cells), place()) from None
        found = set(days.values())
        if len(found) > 1 or len(days) < len(ORDERS):  # the order matters, or this date shows it
            found = {days[order] for order in self.orders if order in days}
            if len(found) != 1:
                raise self._unsettled(days, " ".join(cells), place())
            self.orders = [order for order in self.orders if order in days]
        if self.zoned == (offset is None):
            raise DataError(
                f"only one of the first row and {place()} gives a time zone",
                hint="give an offset such as +01:00 on every row, or on none",
            )
        self.zoned = offset is not None
        return found.pop() + (clock or 0), offset, clock is not None

    def meaning(self, cells: Sequence[str]) -> Meaning:
        if len(cells) == 1:
            return self._moment(cells[0])
        if "%" in self.form and "date" in self.parts and "time" in self.parts:
            with suppress(ValueError):
                return self._moment(" ".join(cells))
        named = dict(zip(self.parts, cells, strict=True))
        start = self._moment(named["date"]) if "date" in named else _from_calendar(named)
        if start.clock:
            raise ValueError("the date has a time of day already")
        clock, offset = self._time_of_day(named["time"]) if "time" in named else (None, None)
        for part, length in _LENGTHS.items():
            if part in named:
                count = _number(named[part])
                if not 0 <= count <= (24 if part == "hour" else 60):
                    raise ValueError("out of range")
                clock = (clock or 0) + round(count * length)
        return Meaning(start.days, clock, start.offset if offset is None else offset)

    def _time_of_day(self, text: str) -> tuple[int, int | None]:
        if self.form == "excel" and ":" not in text and 0 <= _number(text) <= 1:
            return round(_number(text) * 86_400_000) * 1000, None
        clock, offset = read_clock(text)
        if clock > DAY:
            raise ValueError("past the end of the day")
        return clock, offset

    def _moment(self, text: str) -> Meaning:
        if "%" in self.form:
            try:
                moment = datetime.strptime(text, self.form)
            except re.error:
                raise ValueError("a field is in the format twice") from None
            offset = moment.utcoffset()
            ahead = None if offset is None else offset // timedelta(microseconds=1)
            return _at(micros(moment), ahead)
        if self.form in _COUNTS:
            return _COUNTS[self.form](_number(text))
        if text.isdigit() and (compact := _COMPACT.fullmatch(text)) and compact[3]:
            text = "{}{} {}:{}:{}".format(*compact.groups("00"))
        day, clock = split_clock(text)
        if not day:  # a time of day, or the time since a start
            return Meaning(_ANY_ORDER, *read_clock(clock))
        days = read_day(day, self.form if self.form in ORDERS else None)
        return Meaning(days, *self._time_of_day(clock)) if clock else Meaning(days)

    def _unreadable(self, text: str, place: str) -> DataError:
        given = f" with --dates {self.form}" if self.form else ""
        return DataError(
            f"{place}: {quoted(text)} cannot be read as a {listed(self.parts)}{given}",
            hint="write times as numbers or as dates such as 2024-03-31 14:30, "
            'or give their format, as in --dates "%d%m%Y %H.%M"',
        )

    def _unsettled(self, days: Days, text: str, place: str) -> DataError:
        found = {days[order]: order for order in self.orders if order in days}
        if not found:
            others = listed(self.orders, "or")
            return DataError(
                f"{place} holds {quoted(text)}, but the other dates are {others}",
                hint="write all the dates in one way",
            )
        meanings = listed((f"{as_datetime(day):%d %B %Y}".lstrip("0") for day in found), "or")
        return DataError(
            f"{place} holds the ambiguous date {quoted(text)}: it could be {meanings}",
            hint=f"add {listed((f'--dates {order}' for order in found.values()), 'or')}",
        )


def _from_serial(days: float) -> Meaning:
    """To the millisecond, which is all that a spreadsheet keeps."""
    return _at(round((days - 25_569) * 86_400_000) * 1000)


def _from_epoch(count: float) -> Meaning:
    """In seconds, or in thousandths, millionths or billionths."""
    scale = next((s for s in (1, 10**3, 10**6) if abs(count) < 1e11 * s), 10**9)
    return _at(round(count / scale * SECOND), 0)


_COUNTS = {"excel": _from_serial, "unix": _from_epoch}  # the forms in which a number is a date


def _at(time: int, offset: int | None = None) -> Meaning:
    timed = time % DAY or offset is not None
    return Meaning(dict.fromkeys(ORDERS, time - time % DAY), time % DAY if timed else None, offset)


def _from_calendar(cells: dict[str, str]) -> Meaning:
    year = _whole(cells["year"])
    if year < 100:
        raise ValueError("the century is not known")
    if "quarter" in cells:
        moment = datetime(year, 3 * _whole(cells["quarter"].lstrip("Qq")) - 2, 1)
    elif "week" in cells:
        moment = datetime.fromisocalendar(year, _whole(cells["week"]), 1)
    elif "month" in cells:
        month = month_number(cells["month"]) or _whole(cells["month"])
        moment = datetime(year, month, _whole(cells.get("day", "1")))
    else:
        moment = datetime(year, 1, 1) + timedelta(days=_whole(cells["day"]) - 1)
        if moment.year != year:
            raise ValueError("not a day of that year")
    return _at(micros(moment))


def _number(text: str) -> float:
    return float(text.replace(",", ".").replace("_", "?"))


def _whole(text: str) -> int:
    # A spreadsheet may write the year as 1.998 or 1,998.
    number = _number(re.sub(r"^([12])[.,](\d{3})$", r"\1\2", text))
    if not number.is_integer():
        raise ValueError("not a whole number")
    return int(number)


def _require_filled(cells: Sequence[str], place: Callable[[int], str]) -> None:
    for at, cell in enumerate(cells):
        if is_missing(cell):
            raise no_time(place(at))


def no_time(place: str) -> DataError:
    return DataError(f"{place} is empty", hint="give every row a time, or remove the row")
