"""Read each row's date and time, from one column or from several joined."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.common.wording import listed, quoted
from driftline.data.cells import Notation, is_missing, to_number
from driftline.data.columns import folded
from driftline.data.time import numerals
from driftline.data.time.date_text import (
    DAY,
    EARLIEST,
    HOUR,
    ISO_WEEKS,
    LATEST,
    MINUTE,
    MMWR_WEEKS,
    ORDERS,
    SECOND,
    WEEKS,
    Days,
    NoSuchWeek,
    as_datetime,
    micros,
    month_number,
    numbered_week,
    read_clock,
    read_day,
    split_clock,
    week_start,
)
from driftline.data.time.names import (
    WITHIN_A_YEAR,
    part_named,
    period_named,
    says_date,
    weeks_named,
)

_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
LENGTHS = {"hour": HOUR, "minute": MINUTE, "second": SECOND}
_CLOCK = re.compile(r"\d\d?:\d\d")
_COMPACT = re.compile(
    r"((?:1[6-9]|20)\d\d(?:0[1-9]|1[0-2]))(?:([0-3]\d)(?:(\d\d)(\d\d)?(\d\d)?)?)?"
)
_YEAR_AND_NUMBER = re.compile(r"\d{4}[-/]\d\d?")
_BARE_QUARTER = re.compile(r"(\d{4})[-_/ ]?0?([1-4])")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_ANY_ORDER = dict.fromkeys(ORDERS, 0)
_SERIAL_OF_1970 = {"excel": 25_569, "excel-1904": 24_107}  # in a spreadsheet's two date systems


class Meaning(NamedTuple):
    """The day, the time after its start if one is given, and the offset from UTC if one is."""

    days: Days
    clock: int | None = None
    offset: int | None = None


def date_reader(
    headers: Sequence[str],
    cells: Sequence[Sequence[str]],
    form: str | None,
    unit: str | None,
    place: Callable[[int], str],
) -> tuple[DateReader | None, list[Concern]]:
    """How to read time columns with these names, or None if they are numbers, and any doubt.

    `cells` holds each column's first cell, or all of them where `needs_every_row`.
    """
    first = [column[0] for column in cells]
    _require_filled(first, place)
    if not headers or (form == "number" and len(headers) == 1):
        return None, []
    header, period = headers[0], period_named(headers[0])
    if len(headers) > 1 or form in (*_SERIAL_OF_1970, "unix", *WEEKS) or "%" in (form or ""):
        parts = _parts_of(headers, first)
        period = period if parts[0] == "date" else None
    elif Notation(";").meanings(first[0]):
        parts = ["date"]
        kind = numerals.numeral(header, cells[0], unit)
        if kind and (form or numerals.is_date(kind, header, unit)):
            form = kind.form if kind.form == "unix" else form
            period = "week" if kind.form == ISO_WEEKS else period
            if period == "quarter" and kind.form == "%Y%m":
                period = "month"
        elif not _named_for_dates(header, first[0], place(0)):
            return None, numerals.doubt(kind, cells[0], unit, place(0)) if kind else []
    else:
        parts = ["date"]
        if period == "quarter" and not all(map(_BARE_QUARTER.fullmatch, cells[0])):
            period = None  # each quarter's first or last month
    reader = DateReader(parts, form or "", period="week" if form in WEEKS else period)
    reader.weeks = form if form in WEEKS else next(filter(None, map(weeks_named, headers)), None)
    if unit == "week" and not (form or reader.period) and _YEAR_AND_NUMBER.fullmatch(first[0]):
        message = f"The time {quoted(first[0])} at {place(0)} is read as a month, not as a week."
        remedy = (
            f"If it is a week, add --dates {ISO_WEEKS} or --dates {MMWR_WEEKS}. "
            "If not, add --dates year-first."
        )
        return reader, [Concern("ambiguous-time", message, remedy)]
    return reader, []


def needs_every_row(header: str, first: str, unit: str | None) -> bool:
    """Whether later rows could show that a column is not what its first cell suggests."""
    return period_named(header) == "quarter" or bool(numerals.numeral(header, [first], unit))


def _named_for_dates(header: str, first: str, place: str) -> bool:
    """Whether the name is enough to make a date of a number, whatever the other rows hold."""
    name = folded(header)
    compact = _COMPACT.fullmatch(first) and len(first) != 10  # ten digits may count seconds
    if name in ("date", "datetime", "timestamp", "time", "month") and compact:
        return name != "time" or len(first) >= 12
    serial = 10_000 < min(Notation(";").meanings(first).values()) < 80_000
    if serial and (name == "timestamp" or (says_date(header) and not period_named(header))):
        raise DataError(
            f"{place} holds {quoted(first)}, which could be a spreadsheet's serial date",
            hint="add --dates excel if it is, and otherwise --dates number",
        )
    return False


def _parts_of(headers: Sequence[str], first: Sequence[str]) -> list[str]:
    """What each joined column holds: by its name if that tells, and otherwise by its place."""
    if len(headers) == 1:
        return ["date"]
    named = [
        part_named(header, cell) or part_named(folded(header).removesuffix("s"))
        for header, cell in zip(headers, first, strict=True)
    ]
    dated = to_number(first[0]) is None or (named[0] is None and len(first[0]) >= 5)
    if dated and named[0] not in ("month", "quarter", "week"):
        parts = ["date", *(name or "time" for name in named[1:])]
    else:
        parts = [name or part for name, part in zip(named, _IN_ORDER, strict=False)]
    parts = ["time" if _CLOCK.match(c) else p for p, c in zip(parts, first, strict=False)]
    if parts == ["time", "time"] and not _CLOCK.match(first[1]):
        parts = ["time", "date"]
    days = set(parts) - {"time", *LENGTHS}
    whole = days == {"date"} or any(days == {"year", *within} for within in WITHIN_A_YEAR)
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
    2020-03 is a month, unless the `period` is a week or a quarter. Weeks are numbered as
    `weeks` says, or else as ISO's; `guessed_weeks` then says whether a row has had one.
    """

    parts: list[str]
    form: str = ""
    orders: Sequence[str] = ORDERS
    zoned: bool | None = None
    period: str | None = None
    weeks: str | None = None
    guessed_weeks: bool = False

    def read(self, cells: Sequence[str], place: Callable[..., str]) -> tuple[int, int | None, bool]:
        """What the clock showed, its offset from UTC, and whether a time of day was given.

        `place` names the cell in the k-th time column, or in the first.
        """
        try:
            days, clock, offset = self.meaning(cells)
            if not EARLIEST <= next(iter(days.values())) + (clock or 0) < LATEST:
                raise OverflowError
        except NoSuchWeek as error:
            raise self._no_such_week(error, place()) from None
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
        if "%y" in self.form or ("%" in self.form and {"date", "time"} <= set(self.parts)):
            with suppress(ValueError):
                return self._moment(" ".join(cells))
        named = dict(zip(self.parts, cells, strict=True))
        start = self._moment(named["date"]) if "date" in named else self._from_parts(named)
        if start.clock:
            raise ValueError("the date has a time of day already")
        clock, offset = self._time_of_day(named["time"]) if "time" in named else (None, None)
        for part, length in LENGTHS.items():
            if part in named:
                count = _number(named[part])
                if not 0 <= count <= (24 if part == "hour" else 60):
                    raise ValueError("out of range")
                clock = (clock or 0) + round(count * length)
        return Meaning(start.days, clock, start.offset if offset is None else offset)

    def _from_parts(self, cells: dict[str, str]) -> Meaning:
        year = _whole(cells["year"])
        if year < 100:
            raise ValueError("the century is not known")
        if "week" in cells:
            day = cells.get("day", "1")
            if (name := day[:3].lower()) in _WEEKDAYS:
                day = str((_WEEKDAYS.index(name) + (self.weeks == MMWR_WEEKS)) % 7 + 1)
            return self._in_week(year, _numbered(cells["week"]), _whole(day))
        if "quarter" in cells:
            moment = datetime(year, 3 * _numbered(cells["quarter"]) - 2, 1)
        elif "month" in cells:
            month = month_number(cells["month"]) or _numbered(cells["month"])
            moment = datetime(year, month, _whole(cells.get("day", "1")))
        else:
            day = cells.get("day") or cells.get("day of the year", "")
            moment = datetime(year, 1, 1) + timedelta(days=_whole(day) - 1)
            if moment.year != year:
                raise ValueError("not a day of that year")
        return _at(micros(moment))

    def _in_week(self, year: int, week: int, day: int) -> Meaning:
        if not 1 <= day <= 7:
            raise ValueError("not a day of the week")
        self.guessed_weeks = self.weeks is None
        start = week_start(year, week, self.weeks or ISO_WEEKS)
        return _at(micros(datetime(start.year, start.month, start.day)) + (day - 1) * DAY)

    def _time_of_day(self, text: str) -> tuple[int, int | None]:
        if self.form in _SERIAL_OF_1970 and ":" not in text and 0 <= _number(text) <= 1:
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
        if self.form == "unix":
            return _from_epoch(text)
        if self.form in _SERIAL_OF_1970:
            return _from_serial(text, _SERIAL_OF_1970[self.form])
        if self.period == "quarter" and (bare := _BARE_QUARTER.fullmatch(text)):
            text = f"{bare[1]}Q{bare[2]}"
        if text.isdigit() and (compact := _COMPACT.fullmatch(text)) and compact[3]:
            text = "{}{} {}:{}:{}".format(*compact.groups("00"))
        day, clock = split_clock(text)
        if not day:  # a time of day, or the time since a start
            return Meaning(_ANY_ORDER, *read_clock(clock))
        if week := numbered_week(day, bare=self.period == "week"):
            days = self._in_week(*week).days
        else:
            days = read_day(day, self.form if self.form in ORDERS else None)
        return Meaning(days, *self._time_of_day(clock)) if clock else Meaning(days)

    def _unreadable(self, text: str, place: str) -> DataError:
        given = f" with --dates {self.form}" if self.form else ""
        hint = (
            "write times as numbers or as dates such as 2024-03-31 14:30, "
            'or give their format, as in --dates "%d%m%Y %H.%M"'
        )
        if self.parts == ["year", "month"] and len(text.split()[0]) == 2:
            hint = 'for years of two digits, add --dates "%y %m"'
        if len(self.parts) > 1:
            hint += "; to take the time from other columns, name them with --time"
        elif numbered_week(text, bare=True):
            hint = (
                f"if it is a week, add --dates {ISO_WEEKS} or --dates {MMWR_WEEKS}; or else {hint}"
            )
        if text.isdigit():
            hint += "; for plain numbers, add --dates number"
        return DataError(
            f"{place}: {quoted(text)} cannot be read as a {listed(self.parts)}{given}", hint=hint
        )

    def _no_such_week(self, error: NoSuchWeek, place: str) -> DataError:
        kinds = {ISO_WEEKS: "ISO weeks", MMWR_WEEKS: "epidemiological (MMWR) weeks"}
        used = kinds.pop(self.weeks or ISO_WEEKS)
        form, other = kinds.popitem()
        return DataError(
            f"{place}: in {used}, {error}",
            hint=f"for {other}, add --dates {form}; "
            "for weeks numbered in any other way, give the date of each one's first day",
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


def _from_serial(text: str, origin: int) -> Meaning:
    """To the millisecond, which is all that a spreadsheet keeps."""
    return _at(round((_number(text) - origin) * 86_400_000) * 1000)


def _from_epoch(text: str) -> Meaning:
    """In seconds, or in thousandths, millionths or billionths."""
    scale = epoch_scale(_number(text))
    count = Decimal(text.replace(",", "."))  # a float has too few digits for nanoseconds
    return _at(math.floor(count * SECOND / scale + Decimal("0.5")), 0)


def epoch_scale(count: float) -> int:
    """The parts of a second that a time since 1970 is counted in."""
    return next((scale for scale in (1, 10**3, 10**6) if abs(count) < 1e11 * scale), 10**9)


def _at(time: int, offset: int | None = None) -> Meaning:
    timed = time % DAY or offset is not None
    return Meaning(dict.fromkeys(ORDERS, time - time % DAY), time % DAY if timed else None, offset)


def _numbered(text: str) -> int:
    """The number of a week, month or quarter, as in 3, M03, Q3, Week 3 or 3rd quarter."""
    if text in (romans := ("I", "II", "III", "IV")):
        return romans.index(text) + 1
    labelled = re.fullmatch(r"[^\W\d]*[-. ]*(\d\d?)\.?[^\d.,]*", text)
    return _whole(labelled[1] if labelled and not text.startswith("-") else text)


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
