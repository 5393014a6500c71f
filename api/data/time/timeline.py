"""The time of each row of a whole table, and the order of the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.common.options import Reading
from driftline.common.wording import listed, quoted
from driftline.compiler.ir.program import Clock
from driftline.data.columns import NO_TIME, some
from driftline.data.table import Table
from driftline.data.time import calendars, zones
from driftline.data.time.choice import TimeChoice, needs_unit, unused_dates
from driftline.data.time.date_columns import leap_seconds, read_dates
from driftline.data.time.date_text import DAY, ORDERED, SECOND, as_datetime
from driftline.data.time.dates import DateReader, date_reader, needs_every_row, no_time
from driftline.data.time.elapsed import elapsed_in_each, iso_stamps
from driftline.data.time.numerals import dotted_months
from driftline.data.time.steps import gaps_before
from driftline.inference.core.series import Floats, Integers


@dataclass(frozen=True)
class Timeline:
    """Rows in time order: `t` is the model's time, and `rows` are places in the table, from 0.

    Rows with dates also have `moments`, `stamps` in ISO form, and the `unit` of `t`. Rows of a
    file have their `lines` in it. `weeks` is the numbering of weeks, if the table settles one.
    """

    t: Floats
    rows: Integers
    moments: np.ndarray | None = None
    stamps: Sequence[str] | None = None
    unit: str | None = None
    lines: Integers | None = None
    line_word: str = "line"
    weeks: str | None = None

    @cached_property
    def coordinate(self) -> np.ndarray:
        """The times as results show them: dates, whole numbers or other numbers."""
        if self.moments is not None:
            return self.moments
        whole = np.array_equal(np.floor(self.t), self.t) and np.abs(self.t).max(initial=0) < 2**63
        return self.t.astype(np.int64) if whole else self.t

    @property
    def labels(self) -> np.ndarray:
        """The times as text files hold them."""
        return self.coordinate if self.stamps is None else np.array(self.stamps)

    def part(self, rows: slice) -> Timeline:
        moments, stamps, lines = self.moments, self.stamps, self.lines
        return Timeline(
            self.t[rows],
            self.rows[rows],
            None if moments is None else moments[rows],
            None if stamps is None else stamps[rows],
            self.unit,
            None if lines is None else lines[rows],
            self.line_word,
            self.weeks,
        )

    def stamp(self, at: int) -> str:
        return f"{self.t[at]:.15g}" if self.stamps is None else self.stamps[at]

    def place(self, at: int) -> str:
        line = "" if self.lines is None else f"{self.line_word} {self.lines[at]}"
        return row_place(self.rows[at] + 1, self.stamp(at), line)


def row_place(number: int, stamp: str, line: str) -> str:
    return f"row {number} (time {stamp}{line and ', '}{line})"


@dataclass(frozen=True)
class Timing:
    """A table's times. `order` puts its rows from oldest to newest, as they are in `timeline`."""

    timeline: Timeline
    order: Integers
    source: str
    notices: Sequence[str] = ()
    concerns: Sequence[Concern] = ()


def chosen_timing(
    table: Table, choice: TimeChoice, clock: Clock, reading: Reading, bounds: Integers | None = None
) -> tuple[list[int], Timing]:
    """The columns used, and their times. A guess that fails gives way, with a warning."""
    reading = reading.changed(dates=reading.dates or choice.form)
    try:
        timing = read_timing(table, choice.columns, clock, reading, bounds)
    except DataError as error:
        if not choice.guessed:
            raise
        if clock.unit:  # such a model counts on dates
            hint = f"{error.hint}; to number the rows instead, add --time {NO_TIME}"
            raise DataError(error.message, error.span, hint) from None
        why = f"{error.message} ({error.hint})"
    else:
        gaps = np.diff(timing.timeline.t)
        gaps = gaps if bounds is None else np.delete(gaps, bounds[1:-1] - 1)
        if not choice.guessed or gaps.all() or (clock.unit and gaps.any()):
            return choice.columns, replace(timing, concerns=[*choice.concerns, *timing.concerns])
        why = "several rows have the same date"
    concerns = unused_dates(table, [choice.columns], clock, why=why)
    return [], replace(read_timing(table, [], clock, reading, bounds), concerns=concerns)


def read_timing(
    table: Table,
    columns: Sequence[int],
    clock: Clock,
    reading: Reading,
    bounds: Integers | None = None,
) -> Timing:
    """The times in `columns`. With no time column, rows are numbered from 0.

    With `bounds`, many series lie end to end between them. Each is sorted and timed on its own.
    """
    top = table.take(np.arange(1))
    headers, cells = [table.headers[at] for at in columns], [top.labels(at) for at in columns]
    if len(columns) == 1 and needs_every_row(headers[0], cells[0][0], clock.unit):
        cells = [table.finding(("cells", *columns), lambda whole: _filled(whole, columns[0]))]
    form = "excel-1904" if reading.dates == "excel" and table.from_1904 else reading.dates
    reader, doubts = date_reader(
        headers, cells, form, clock.unit, lambda k: table.place(0, columns[k])
    )
    if reader is None and len(columns) == 1 and table.columns[columns[0]].dtype.kind == "M":
        reader = DateReader(["date"])
    if reader:
        timing = _dated(table, columns, reader, clock, reading, bounds)
        return replace(timing, concerns=[*doubts, *timing.concerns])
    t = _plain_times(table, columns[0]) if columns else np.arange(len(table), dtype=float)
    if columns and not reading.dates:
        doubts = [*doubts, *dotted_months(t, headers[0])]
    if bounds is not None:
        t = t if columns else t - np.repeat(bounds[:-1], np.diff(bounds))
        order = _sorted_within(t, bounds)
        return Timing(_timeline(table, order, t[order]), order, time_source(headers), (), doubts)
    given = Timeline(t, table.rows, lines=table.lines, line_word=table.line_word)
    order, notices = _in_order(t, gaps_before(t, t[0]), reading.sort, table.name, given.place)
    timeline = _timeline(table, order, t[order]) if notices else given
    return Timing(timeline, order, time_source(headers), notices, doubts)


def _filled(table: Table, column: int) -> list[str]:
    return list(filter(None, table.labels(column)))


def _plain_times(table: Table, column: int) -> Floats:
    t = table.numbers(column, coded=False)
    if np.isnan(t).any():
        raise no_time(table.place(int(np.isnan(t).argmax()), column))
    if table.columns[column].dtype == np.float32:
        return np.array(table.labels(column), float)  # 0.1, and not 0.100000001
    return t


def _timeline(table: Table, order: Integers, t: Floats) -> Timeline:
    lines = None if table.lines is None else table.lines[order]
    return Timeline(t, table.rows[order], lines=lines, line_word=table.line_word)


def time_source(headers: Sequence[str], parts: Sequence[str] = (), unit: str | None = None) -> str:
    if not headers:
        return "no time column, so rows are numbered from 0"
    joined = f" as {listed(parts)}" if len(parts) > 1 else ""
    return f"time from {listed(map(quoted, headers))}{joined}" + (f", in {unit}s" if unit else "")


def _dated(
    table: Table,
    columns: Sequence[int],
    reader: DateReader,
    clock: Clock,
    reading: Reading,
    bounds: Integers | None,
) -> Timing:
    local, offsets = read_dates(table, columns, reader)
    if zone := reading.timezone:
        local, offsets = zones.all_in_zone(
            zone, local, offsets, partial(table.place, column=columns[0])
        )
    instants = local if offsets is None else local - offsets

    def place(row: int) -> str:
        (stamp,) = iso_stamps(local[[row]], None if offsets is None else offsets[[row]])
        return row_place(table.rows[row] + 1, stamp, table.line(row))

    gaps = np.diff(instants, prepend=instants[0])
    if bounds is not None:
        gaps[bounds[:-1]] = 0
    if offsets is None:
        zones.refuse_repeated_hour(local, gaps, lambda row: f"{place(row)} of {table.name}")
    if bounds is None:
        order, notices = _in_order(instants, gaps, reading.sort, table.name, place)
    else:
        order, notices = _sorted_within(instants, bounds), []
    (first,) = table.take(order[:1]).labels(columns[0])
    if reader.parts[0] == "date" and (ORDERED.match(first) or first.isdigit()):
        day = as_datetime(int(local[order[0]]))
        notices.append(f"the date {quoted(first)} is read as {day.day} {day:%B %Y}")
    shown, instants = local[order], instants[order]
    headers = [table.headers[at] for at in columns]
    leaps = _leaps(leap_seconds(table, columns, local), order)
    ends = np.array([0, len(order)]) if bounds is None else bounds
    t, unit = elapsed_in_each(shown + leaps, instants + leaps, ends, clock.unit)
    require_unit(clock, headers[0], table.name, unit)
    timeline = replace(
        _timeline(table, order, t),
        moments=instants.astype("datetime64[us]"),
        stamps=iso_stamps(shown, None if offsets is None else offsets[order]),
        unit=unit,
        weeks=reader.weeks,
    )
    concerns = zones.first_clock_change(shown, timeline.place) if offsets is None else []
    if reader.guessed_weeks:
        concerns += _doubtful_weeks(shown, lambda at: f"{timeline.place(at)} in {some(headers)}")
    return Timing(timeline, order, time_source(headers, reader.parts, unit), notices, concerns)


def _leaps(within: dict[int, int], order: Integers) -> Integers:
    """The time that leap seconds add to each row, given how far `within` one some rows are."""
    if not within:
        return np.zeros(len(order), np.int64)
    into = np.array([within.get(row, -1) for row in order.tolist()])
    ended = np.append(False, (into[:-1] >= 0) & (into[1:] < 0))
    return np.cumsum(ended) * SECOND + np.maximum(into, 0)


def _doubtful_weeks(local: Integers, place: Callable[[int], str]) -> list[Concern]:
    for at in (np.flatnonzero(np.diff(local) > 7 * DAY) + 1).tolist():
        if found := calendars.doubtful_weeks(
            int(local[at - 1]), int(local[at]), partial(place, at)
        ):
            return found
    return []


def require_unit(clock: Clock, header: str, name: str, suggestion: str) -> None:
    if needs_unit(clock):
        raise DataError(
            f"column {quoted(header)} of {name} holds dates, "
            "so the model must say what unit its time is in",
            clock.span,
            f'write: time unit="{suggestion}"',
        )


def _sorted_within(times: np.ndarray, bounds: Integers) -> Integers:
    codes = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    if ((times[1:] >= times[:-1]) | (codes[1:] > codes[:-1])).all():
        return np.arange(len(times))
    return np.lexsort((times, codes))


def _in_order(
    times: np.ndarray, gaps: np.ndarray, sort: bool, name: str, place: Callable[[int], str]
) -> tuple[Integers, list[str]]:
    """The rows from oldest to newest, and a notice if they had to move."""
    rows = np.arange(len(times))
    if np.all(gaps >= 0):
        return rows, []
    if np.all(gaps <= 0):
        return rows[::-1], [f"{name} runs newest first, so its rows were reversed"]
    if sort:
        return np.argsort(times, kind="stable"), [f"the rows of {name} were sorted by time"]
    newest_first = np.sum(gaps < 0) > 2 * np.sum(gaps > 0)
    at = int(np.argmax(gaps > 0 if newest_first else gaps < 0))
    raise DataError(
        f"time goes {'forward' if newest_first else 'back'} at {place(at)} of {name}, "
        f"after {place(at - 1)}",
        hint="correct the time, or put the rows in order with --sort; "
        "if the table holds several series, name their column with --by",
    )
