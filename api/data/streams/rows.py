"""Read a series one row at a time, in constant memory, to the numbers that a file would give."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DataError, UsageError
from driftline.common.options import Reading
from driftline.common.wording import quoted
from driftline.compiler.ir.program import Program
from driftline.data.cells import NOTATIONS, USUAL_CODES, Notation, empty_input, suspect_code
from driftline.data.columns import find_column, find_element, locate, wanted_columns
from driftline.data.dataset import columns_read, match_columns, shared_time
from driftline.data.readers.frames import cell_text, flattened
from driftline.data.table import Table, cell_place, text_column
from driftline.data.time.choice import TimeChoice, choose_time
from driftline.data.time.dates import date_reader, no_time
from driftline.data.time.row_timer import RowTimer
from driftline.data.time.timeline import require_unit, row_place, time_source
from driftline.inference.core.series import Floats, Series

_TIME = "time"  # its key in `Past.marks`
_TOPICS = {"clock-change": "clocks", "ambiguous-time": "weeks"}  # as `Past.told` has them


@dataclass(slots=True)
class Row:
    """One row, reached in `steps` equal steps from `start`, the time of the row before.

    `number` counts rows from 1, and `stamp` is a date as ISO text. `notices` and `concerns` are
    what the user should be told now; each kind comes once. `past` takes in this row.
    """

    number: int
    time: float
    start: float
    steps: int
    observations: Floats
    inputs: Floats
    stamp: str | None
    notices: Sequence[str]
    concerns: Sequence[Concern]
    past: Past

    def series(self) -> Series:
        """The row alone. Its steps depart with the inputs of the row before, which it lacks."""
        return Series(
            time=np.array([self.time]),
            start=self.start,
            steps=np.array([self.steps]),
            observations=self.observations[None],
            inputs=self.inputs[None],
            row_numbers=np.array([self.number]),
            resets=np.ones(1, bool),
            stamps=None if self.stamp is None else [self.stamp],
        )


@dataclass
class Past:
    """All that is kept of earlier rows. A row works on a copy, so a refused one leaves no trace.

    `marks` are the notations still open to the time, and to each element of the obs and inputs by
    its number. `ranges` hold the least and the most of each element of the obs. `told` names what
    is said only once. A checkpoint holds these fields by their names.
    """

    marks: dict[str, Sequence[str]] = field(default_factory=dict)
    ranges: dict[str, Sequence[float]] = field(default_factory=dict)
    told: Sequence[str] = ()
    rows: int = 0
    time_headers: Sequence[str] = ()
    timer: RowTimer = field(default_factory=RowTimer)

    def copy(self) -> Past:
        marks, ranges, timer = self.marks.copy(), self.ranges.copy(), self.timer.copy()
        return Past(marks, ranges, self.told, self.rows, self.time_headers, timer)

    def first_time(self, topic: str) -> bool:
        if topic in self.told:
            return False
        self.told = [*self.told, topic]
        return True

    def narrow(self, key: str, notation: Notation, text: str) -> None:
        marks = self.marks.get(key, NOTATIONS)
        if len(marks) > 2 or (len(marks) == 2 and not text.isdigit()):  # digits suit either mark
            self.marks[key] = notation.narrowed(marks, text) or marks

    def number(self, key: str, notation: Notation, text: str, place: Callable[[], str]) -> float:
        marks = self.marks[key]
        mark: str | None = marks[0]
        if len(marks) > 1 and not text.isdigit() and notation.is_ambiguous(text):
            mark = notation.settled([text], self.marks.values())
            self.marks[key] = [mark] if mark else marks
        return notation.value(text, mark, place)

    def watch_for_codes(self, key: str, value: float, place: Callable[[], str]) -> list[Concern]:
        least, most = self.ranges.get(key, (value, value))
        if value not in USUAL_CODES:
            if not least < value < most:
                self.ranges[key] = min(least, value), max(most, value)
            return []
        found = suspect_code(value, least, most, place)
        return found if found and self.first_time("code") else []


class RowReader:
    """Checks and converts the rows of one series."""

    def __init__(self, program: Program, reading: Reading, name: str = "the stream") -> None:
        self.program, self.name, self.reading = program, name, reading
        if self.reading.sort:
            raise UsageError("a stream cannot be sorted", hint="give a file, or leave out --sort")
        variables = program.observations + program.declared_inputs
        self._wanted = wanted_columns(variables, self.reading.column or {})
        self._elements = [(v, label) for v in variables for label in v.labels]
        self._keys = [str(key) for key in range(len(self._elements))]  # in `Past`
        self._observed = sum(v.size for v in program.observations)
        self._use_separator(",")
        self._headers: Sequence[str] | None = None
        self._times: list[int] = []
        self._choice, self._named = TimeChoice([]), True
        self._columns: list[int | None] = []
        self._past, self._given = Past(), 0

    def read(self, row: Mapping[str, Any], line: int | None = None) -> Row:
        """The next row, from a dict. An obs whose key is absent is missing."""
        if not hasattr(row, "items"):
            raise DataError(
                f"a row cannot be of type {type(row).__name__}",
                hint='give a dict, such as {"t": 1, "y": 2.5}',
            )
        self._given += 1
        values = dict(flattened(row))
        if list(values) != self._headers or not self._past.rows:
            self._match_keys(list(values), [cell_text(value) for value in values.values()])
        cells = [
            cell_text(float(v) if isinstance(v, np.floating) and at not in self._times else v)
            for at, v in enumerate(values.values())
        ]
        return self._row(cells, line)

    def expect(self, headers: Sequence[str], separator: str = ",", named: bool = True) -> None:
        """Name the columns of a table whose rows will be given to `read_cells`."""
        self._headers, self._named = headers, named
        self._use_separator(separator)

    def read_cells(self, cells: Sequence[str], line: int | None = None) -> Row | None:
        """The next row, or None for one of bare separators that has no place in time."""
        self._given += 1
        if not self._past.rows:  # the first row shows which columns hold dates
            match = match_columns(
                self.program, self._table(self._headers or [], cells), self.reading
            )
            self._choice, self._columns = match.time, [*match.found.values()]
            self._times = match.time.columns
        return None if self._times and not "".join(cells).strip() else self._row(cells, line)

    def _table(self, headers: Sequence[str], cells: Sequence[str]) -> Table:
        return Table(self.name, headers, [text_column([cell]) for cell in cells], named=self._named)

    def _use_separator(self, separator: str) -> None:
        self._notation = Notation(separator, self.reading.decimal, self.reading.missing)
        self._time_notation = replace(self._notation, missing=())  # no code stands for no time

    def _match_keys(self, headers: list[str], cells: Sequence[str]) -> None:
        table, past = self._table(headers, cells), self._past
        columns = [find_element(table, v, key, self._wanted[key]) for v, key in self._elements]
        if past.rows:
            times = [find_column(table, header) for header in past.time_headers]
            if None in times:
                header = past.time_headers[times.index(None)]
                raise no_time(cell_place(self.name, self._given, header))
        else:
            read = [at for at in columns if at is not None]
            self._choice = choose_time(table, self.reading.time, read, self.program.clock)
            times = [*self._choice.columns]
            if all(at is None for at in columns[: self._observed]) and len(headers) > len(times):
                for variable, label in self._elements:  # misspelt, more likely than missing
                    if not variable.shape or variable.name not in headers:
                        locate(table, variable, label, self._wanted[label])
        for (variable, label), at in zip(self._elements, columns, strict=True):
            if at is None and not variable.shape and f"{self._wanted[label]}[1]" in headers:
                locate(table, variable, label, self._wanted[label])
        self._headers, self._columns = headers, columns
        self._times = [at for at in times if at is not None]

    def _row(self, cells: Sequence[str], line: int | None) -> Row:
        past, number, headers = self._past.copy(), self._given, self._headers or []
        keys = self._keys
        notices: list[str] = []

        def on_line() -> str:
            return "" if line is None else f"line {line}"

        def place(at: int) -> str:
            return cell_place(self.name, number, headers[at], on_line())

        def row() -> str:
            return row_place(number, stamp or f"{times[0]:.15g}", on_line())

        time_cells = [cells[at].strip() for at in self._times]
        doubts: list[Concern] = []
        if not past.rows:
            notice, doubts = self._begin(past, time_cells, place)
            notices.append(notice)
        for key, at in enumerate(self._columns):  # any number may show the others' decimal mark
            if at is not None:
                past.narrow(keys[key], self._notation, cells[at])
        times, stamp, concerns = self._read_time(past, time_cells, place)
        time, start, steps, uneven = past.timer.advance(times, self.program.clock, row, self.name)
        concerns += doubts + uneven
        if past.rows and not steps and past.first_time("shared"):
            notices.append(shared_time(self.program, row()))
            if self._choice.guessed and not self.program.clock.unit:
                concerns.append(_shared_guess(past.time_headers[0], row()))
        values = np.empty(len(self._columns))
        for key, at in enumerate(self._columns):
            (variable, label), value = self._elements[key], math.nan
            if at is not None:
                cell = partial(place, at)
                value = past.number(keys[key], self._notation, cells[at], cell)
                if key < self._observed and not math.isnan(value):
                    concerns += past.watch_for_codes(keys[key], value, cell)
            elif not variable.event and past.first_time(f"absent {label}"):
                notices.append(f"{row()} has no {quoted(self._wanted[label])}, so it is missing")
            if variable.event and math.isnan(value):
                value = 0.0
            elif key >= self._observed and math.isnan(value):
                header = self._wanted[label] if at is None else headers[at]
                raise empty_input(cell_place(self.name, number, header, on_line()))
            values[key] = value
        past.rows += 1
        self._past = past
        observations, inputs = values[: self._observed], values[self._observed :]
        return Row(number, time, start, steps, observations, inputs, stamp, notices, concerns, past)

    def _read_time(
        self, past: Past, cells: Sequence[str], place: Callable[[int], str]
    ) -> tuple[list[float], str | None, list[Concern]]:
        """As `RowTimer.read_date`, for any kind of time."""

        def cell(k: int = 0) -> str:
            return place(self._times[k])

        if not cells:
            return [float(past.rows)], None, []
        if past.timer.dates:
            clock, zone = self.program.clock, self.reading.timezone
            times, stamp, changes = past.timer.read_date(cells, clock, zone, cell)
            return times, stamp, [c for c in changes if past.first_time(_TOPICS[c.code])]
        past.narrow(_TIME, self._time_notation, cells[0])
        if math.isnan(t := past.number(_TIME, self._time_notation, cells[0], cell)):
            raise no_time(cell())
        return [t], None, []

    def _begin(
        self, past: Past, cells: Sequence[str], place: Callable[[int], str]
    ) -> tuple[str, list[Concern]]:
        """Learn from the first row what kind of time there is, and say what will be read."""
        headers, clock = self._headers or [], self.program.clock
        names = past.time_headers = [headers[at] for at in self._times]
        source = time_source(names)
        form, first = self.reading.dates or self._choice.form, [[cell] for cell in cells]
        dates, doubts = date_reader(names, first, form, clock.unit, lambda k: place(self._times[k]))
        if dates:
            require_unit(clock, names[0], self.name, "second" if ":" in "".join(cells) else "day")
            past.timer.dates = dates
            source = time_source(names, dates.parts, clock.unit or "second")
        pairs = zip(self._elements, self._columns, strict=True)
        columns = {label: headers[at] for (_, label), at in pairs if at is not None}
        return f"reading {self.name}; {columns_read(source, columns)}", [
            *self._choice.concerns,
            *doubts,
        ]


def _shared_guess(header: str, row: str) -> Concern:
    message = f"The time is taken from {quoted(header)}, so no step leads to {row}."
    remedy = f"If that is right, add --time {quoted(header)}. If not, add --time none."
    return Concern("ambiguous-time", message, remedy)
