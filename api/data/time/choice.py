"""Decide which columns hold the time, from their names and their first cells."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.common.wording import listed, quoted
from driftline.compiler.ir.program import Clock
from driftline.data.cells import to_number
from driftline.data.columns import NO_TIME, find_column, folded, names_time, no_column, some
from driftline.data.table import Table
from driftline.data.time import numerals
from driftline.data.time.date_text import is_clock, looks_like_date
from driftline.data.time.names import WITHIN_A_YEAR, part_named, period_named, says_date, says_time

_ROWS_CONSULTED = 20


class TimeChoice(NamedTuple):
    """The `columns` of the time: none, one, or several to join.

    They are `guessed` if only their cells speak for them, and may then need a `form` of `--dates`.
    `concerns` name the dates that go unused.
    """

    columns: list[int]
    guessed: bool = False
    form: str | None = None
    concerns: Sequence[Concern] = ()


def needs_unit(clock: Clock) -> bool:
    """Whether the model would have to name a unit to take dates."""
    return clock.unit is None and (clock.reads_time or clock.reads_dt or clock.step is not None)


def choose_time(
    table: Table, flag: str | Sequence[str] | None, read: Collection[int], clock: Clock
) -> TimeChoice:
    """`flag` is `--time`, and columns that are `read` are spoken for. A stream gives one row."""
    if flag is not None:
        return TimeChoice(_named(table, flag))
    top = table.take(np.arange(min(len(table), _ROWS_CONSULTED)))
    free = [at for at in range(len(table.headers)) if at not in read]
    first = {at: next(filter(None, top.texts(at)), "") for at in free}
    joined = _calendar_columns(table, first)
    if clock.column is not None:
        columns = _named(table, clock.column)
        coarse = joined and columns == joined[:1] and not _is_annual(table, joined, clock)
        unused = [joined] if coarse else []
        return TimeChoice(columns, concerns=unused_dates(table, unused, clock, clock.column))
    if table.index is not None and folded(table.headers[table.index]) != "date":
        return TimeChoice([table.index])
    usual = [at for at in free if names_time(table.headers[at])]
    names = {folded(table.headers[at]): at for at in usual}
    if len(usual) == 2 and set(names) == {"date", "time"}:
        return TimeChoice([names["date"], names["time"]])
    if table.index is not None:
        return TimeChoice([table.index])
    stamps = [at for at in usual if looks_like_date(first[at])]
    if len(stamps) == 1 and set(usual) <= {*stamps, *joined, names.get("year")}:
        return TimeChoice(stamps)  # the other columns only spell it out
    dates = [at for at in free if at not in usual and _holds_dates(table, at, first[at], clock)]
    clocks = [at for at in usual if is_clock(first[at])]
    whole = joined + clocks
    joinable = joined and set(usual) <= set(whole) and not _is_annual(table, joined, clock)
    if joinable and (usual or not needs_unit(clock)):
        return TimeChoice(whole, guessed=not usual)
    if len(usual) > 1:
        raise DataError(
            f"{table.name} has more than one column that could be the time: "
            f"{some([table.headers[at] for at in usual])}",
            hint="choose one with --time COLUMN, or join them with --time A,B",
        )
    if not usual:
        return _guess(table, dates, first, clock, joined)
    cell = first[usual[0]]
    if len(dates) == 1 and clocks and ":" not in first[dates[0]]:
        return TimeChoice([*dates, *usual])
    too_coarse = "year" in names and not stamps and clock.unit not in (None, "year")
    if len(dates) == 1 and (cell.isalpha() or too_coarse):  # letters name a day of the week
        return TimeChoice(dates)
    unused = [[at] for at in dates] or ([joined] if joined else [])
    instead = table.headers[usual[0]]
    return TimeChoice(usual, concerns=unused_dates(table, unused, clock, instead=instead))


def _guess(
    table: Table, dates: list[int], first: dict[int, str], clock: Clock, joined: list[int]
) -> TimeChoice:
    """With no usual name, a lone column of dates is the time, with any lone time of day."""
    clocks = [at for at, cell in first.items() if is_clock(cell)]
    clocks = [at for at in clocks if _names_a_clock(table.headers[at])]
    if not dates:
        others = [at for at, cell in first.items() if _may_be_time(table, at, cell)]
        unused = [joined] if joined else [[at] for at in (*clocks, *others)]
        return TimeChoice([], concerns=unused_dates(table, unused, clock))
    header, cell = table.headers[dates[0]], first[dates[0]]
    kind = numerals.numeral(header, [cell], clock.unit)
    counted = kind is not None and kind.form == "unix" and clock.unit is not None
    sure = kind is None or (
        says_time(header) and (counted or numerals.is_date(kind, header, clock.unit))
    )
    if len(dates) > 1 or needs_unit(clock) or not sure:
        return TimeChoice([], concerns=unused_dates(table, [[at] for at in dates], clock))
    if len(clocks) == 1 and ":" not in cell and not counted:
        dates = [*dates, *clocks]
    return TimeChoice(dates, guessed=True, form="unix" if counted else None)


def _may_be_time(table: Table, column: int, first: str) -> bool:
    """Whether a column named for a date has a year in it, or counts periods with some left out."""
    header = table.headers[column]
    if says_date(header) or folded(header) == "period":
        if re.search(r"(?<![\d.])(19|20)\d\d(?!\d)", first) and not first.isdigit():
            return True
        cells = table.labels(column)
        if all(map(str.isdecimal, cells)):
            gaps = {int(b) - int(a) for a, b in pairwise(cells)}
            return len(gaps) > 1 and min(gaps) > 0
    return False


def _names_a_clock(header: str) -> bool:
    return says_time(header) or part_named(header) == "hour" or folded(header) == "uhrzeit"


def _holds_dates(table: Table, column: int, first: str, clock: Clock) -> bool:
    header = table.headers[column]
    if (number := to_number(first)) is None:
        return looks_like_date(first, named=says_time(header))
    if says_date(header) and not period_named(header) and 10_000 < number < 80_000:
        return True  # a spreadsheet's serial date
    if numerals.numeral(header, [first], clock.unit) is None:
        return False
    if says_time(header):
        return True
    if re.search(r"(^|_)id$", folded(header)):
        return False
    # Under another name they may be counts or ids, which seldom keep to a calendar for long.
    cells = table.labels(column)
    kind = numerals.numeral(header, cells, clock.unit)
    if kind is None or cells not in (sorted(cells), sorted(cells, reverse=True)):
        return False
    return clock.unit in kind.units or (kind.form != "unix" and cells[0][:-2] != cells[-1][:-2])


def _calendar_columns(table: Table, first: dict[int, str]) -> list[int]:
    """A year and the parts that place a row within it, if there are such columns."""
    parts: dict[str | None, int] = {}
    for at, cell in first.items():
        if not looks_like_date(cell) and (len(cell) <= 5 or not cell.isdigit()):
            parts.setdefault(part_named(table.headers[at], cell), at)
    if "day" in parts and first[parts["day"]].isalpha() and "week" not in parts:
        del parts["day"]  # a day of the week
    within = next((list(names) for names in WITHIN_A_YEAR if set(names) <= set(parts)), None)
    if "year" not in parts or within is None:
        return []
    if within == ["day"] and len(first[parts["year"]]) < 4:
        return []  # both may count from the start of a study
    if within[-1].startswith("day"):
        for part in ("hour", "minute", "second"):
            if part not in parts:
                break
            within.append(part)
    return [parts[part] for part in ("year", *within)]


def _is_annual(table: Table, joined: Sequence[int], clock: Clock) -> bool:
    """Whether the years alone will do: the model may count them, and each has one date."""
    if clock.unit not in (None, "year"):
        return False
    years = set(table.labels(joined[0]))
    return 2 < len(years) == len(set(zip(*map(table.labels, joined), strict=True)))


def unused_dates(
    table: Table,
    choices: Sequence[Sequence[int]],
    clock: Clock,
    instead: str | None = None,
    why: str = "",
) -> list[Concern]:
    """A warning that the time comes from none of these `choices` of columns."""
    if not choices:
        return []
    headers = [table.headers[at] for columns in choices for at in columns]
    source = f"the time is taken from {quoted(instead)}" if instead else "rows are numbered from 0"
    source += f": {why}" if why else ""
    flags = (f"--time {quoted(','.join(table.headers[at] for at in one))}" for one in choices[:3])
    and_unit = ', and give the model a unit, as in `time unit="day"`' if needs_unit(clock) else ""
    return [
        Concern(
            "unused-dates",
            f"{table.name} seems to have dates in {some(headers)}, but {source}.",
            f"To use them, add {listed(flags, 'or')}{and_unit}. "
            f"To leave them out, add --time {quoted(instead) if instead else NO_TIME}.",
        )
    ]


def _named(table: Table, named: str | Sequence[str]) -> list[int]:
    if isinstance(named, list | tuple):
        names = [str(name) for name in named]
    else:
        whole = str(named)
        names = [whole] if find_column(table, whole) is not None else whole.split(",")
    columns = []
    for name in names:
        found = find_column(table, name)
        if found is None and names == [NO_TIME]:
            return []
        if found is None and table.index is not None and table.headers[table.index] == "index":
            found = table.index if len(names) == 1 else None
        if found is None:
            raise no_column(table, name, "for the time", "--time COLUMN")
        columns.append(found)
    return columns
