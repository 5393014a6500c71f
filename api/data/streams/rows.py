"""Read a series one row at a time, in constant memory, to the numbers that a file would give."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DataError, UsageError
from driftline.common.wording import quoted
from driftline.compiler.program import Program
from driftline.data import dataset
from driftline.data.cells import NOTATIONS, POINT, Notation, ambiguous_number, infinite, is_missing
from driftline.data.columns import find_column, find_element, locate, time_columns, wanted_columns
from driftline.data.options import reading_from
from driftline.data.readers.frames import cell_text, flattened
from driftline.data.streams.stream_time import DateStream, Evenness, goes_back
from driftline.data.table import Table, cell_place
from driftline.data.time.dates import holds_dates, no_time, parts_of
from driftline.data.time.steps import Stepper, gap
from driftline.data.time.timeline import require_unit, row_place, time_source
from driftline.inference.core.series import Floats, Series

_TIME = -1  # the time's key among those of the obs and inputs
_Kept = TypeVar("_Kept")


@dataclass(frozen=True)
class Row:
    """One row, reached in `steps` equal steps from `start`, the time of the row before.

    `number` counts rows from 1, and `stamp` is a date as ISO text. `notices` and `concerns` are
    what the user should be told now; each kind comes once.
    """

    number: int
    time: float
    start: float
    steps: int
    observations: Floats
    inputs: Floats
    stamp: str | None = None
    notices: Sequence[str] = ()
    concerns: Sequence[Concern] = ()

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
    """All that is kept of earlier rows. A row works on a copy, so a refused one leaves no trace."""

    marks: dict[int, tuple[str, ...]]
    ranges: dict[int, tuple[float, float]]
    told: frozenset[str] = frozenset()
    rows: int = 0
    time: float = 0.0
    time_headers: Sequence[str] = ()
    dates: DateStream | None = None
    stepper: Stepper | None = None
    evenness: Evenness | None = None

    def copy(self) -> Past:
        return Past(
            *(dict(self.marks), dict(self.ranges), self.told, self.rows, self.time),
            *(self.time_headers, self.dates and self.dates.copy()),
            *(self.stepper and _twin(self.stepper), self.evenness and _twin(self.evenness)),
        )

    def first_time(self, topic: str) -> bool:
        new, self.told = topic not in self.told, self.told | {topic}
        return new


def _twin(original: _Kept) -> _Kept:
    """A shallow copy, several times sooner than `copy.copy` makes one."""
    twin = object.__new__(type(original))
    twin.__dict__.update(original.__dict__)
    return twin


class RowReader:
    """Checks and converts the rows of one series. The keywords are those of `Reading`."""

    def __init__(self, program: Program, name: str = "the stream", **keywords: Any) -> None:
        self.program, self.name, self.reading = program, name, reading_from(keywords)
        if self.reading.sort:
            raise UsageError("a stream cannot be sorted", hint="give a file, or leave out --sort")
        variables = program.observations + program.inputs
        self._wanted = wanted_columns(variables, self.reading.column or {})
        self._elements = [(v, label) for v in variables for label in v.labels]
        self._observed = sum(v.size for v in program.observations)
        self._notation = Notation(",", self.reading.decimal, self.reading.missing)
        self._headers: Sequence[str] | None = None
        self._times: list[int] = []
        self._columns: list[int | None] = []
        self._past, self._given = Past({}, {}), 0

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
            self._match_keys(list(values))
        cells = [
            cell_text(float(v) if isinstance(v, np.floating) and at not in self._times else v)
            for at, v in enumerate(values.values())
        ]
        return self._row(cells, line)

    def expect(self, headers: Sequence[str], separator: str = ",", named: bool = True) -> None:
        """Match the columns of a table whose rows will be given to `read_cells`."""
        match = dataset.match_columns(
            self.program, Table(self.name, headers, [], named=named), self.reading
        )
        self._headers, self._times, self._columns = headers, match.times, [*match.found.values()]
        self._notation = replace(self._notation, separator=separator)

    def read_cells(self, cells: Sequence[str], line: int | None = None) -> Row | None:
        """The next row, or None for one of bare separators that has no place in time."""
        self._given += 1
        return None if self._times and not "".join(cells).strip() else self._row(cells, line)

    def _match_keys(self, headers: list[str]) -> None:
        table, past = Table(self.name, headers, []), self._past
        columns = [find_element(table, v, key, self._wanted[key]) for v, key in self._elements]
        if past.rows:
            times = [find_column(table, header) for header in past.time_headers]
            if None in times:
                header = past.time_headers[times.index(None)]
                raise no_time(cell_place(self.name, self._given, header))
        else:
            named = self.reading.time or self.program.clock.column
            times = [*time_columns(table, named, [at for at in columns if at is not None])]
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
        on_line = "" if line is None else f"line {line}"
        notices: list[str] = []
        concerns: list[Concern] = []

        def place(at: int) -> str:
            return cell_place(self.name, number, headers[at], on_line)

        def row() -> str:
            return row_place(number, stamp or f"{times[0]:.15g}", on_line)

        time_cells = [cells[at].strip() for at in self._times]
        if not past.rows:
            notices.append(self._begin(past, time_cells, place))
        self._narrow(past, cells)
        times, stamp = [float(past.rows)], None
        if past.dates:
            times, stamp, changes = past.dates.read(time_cells, lambda k=0: place(self._times[k]))
            concerns += changes if changes and past.first_time("clocks") else []
        elif time_cells:
            times = [self._number(past, _TIME, time_cells[0], partial(place, self._times[0]))]
            if math.isnan(times[0]):
                raise no_time(place(self._times[0]))
        start, steps = self._advance(past, times[0], row)
        concerns += past.evenness.check(times, row) if past.evenness else []
        if past.rows and not steps and past.first_time("shared"):
            notices.append(dataset.shared_time(self.program, row()))
        values = np.full(len(self._columns), np.nan)
        for key, at in enumerate(self._columns):
            label = self._elements[key][1]
            if at is not None:
                values[key] = value = self._number(past, key, cells[at], partial(place, at))
                concerns += self._watch_for_codes(past, key, value, partial(place, at))
            elif past.first_time(f"absent {label}"):
                notices.append(f"{row()} has no {quoted(self._wanted[label])}, so it is missing")
            if key >= self._observed and math.isnan(values[key]):
                header = self._wanted[label] if at is None else headers[at]
                raise dataset.empty_input(cell_place(self.name, number, header, on_line))
        past.rows += 1
        self._past = past
        observations, inputs = values[: self._observed], values[self._observed :]
        return Row(number, past.time, start, steps, observations, inputs, stamp, notices, concerns)

    def _begin(self, past: Past, cells: Sequence[str], place: Callable[[int], str]) -> str:
        """Learn from the first row what kind of time there is, and say what will be read."""
        headers, clock = self._headers or [], self.program.clock
        names = past.time_headers = [headers[at] for at in self._times]
        for at, cell in zip(self._times, cells, strict=True):
            if is_missing(cell):
                raise no_time(place(at))
        source = time_source(names)
        if names and holds_dates(names, cells[0], self.reading.dates, place(self._times[0])):
            require_unit(clock, names[0], self.name, "second" if ":" in "".join(cells) else "day")
            parts = parts_of(names, cells)
            past.dates = DateStream(parts, clock, self.reading)
            source = time_source(names, parts, past.dates.unit)
        pairs = zip(self._elements, self._columns, strict=True)
        columns = {label: headers[at] for (_, label), at in pairs if at is not None}
        return "; ".join([f"reading {self.name}", source, *dataset.column_sources(columns)])

    def _advance(self, past: Past, t: float, row: Callable[[], str]) -> tuple[float, int]:
        clock = self.program.clock
        if past.stepper is None:
            past.stepper = Stepper(clock, t, past.dates is not None, row)
            past.time = past.stepper.start
            if clock.step is None and not clock.reads_dt:
                measured = past.dates is None or clock.unit is not None
                unit = past.dates.unit if past.dates else None
                past.evenness = Evenness(past.time if measured else None, unit)
        elif gap(past.stepper.last, t) < 0:
            raise goes_back(f"{row()} of {self.name}")
        steps = past.stepper.steps_to(t, row)
        start = past.time if steps or past.rows else t
        past.time = t if steps else start
        return start, steps

    def _narrow(self, past: Past, cells: Sequence[str]) -> None:
        """Let every number in the row show the decimal mark, before any is read."""
        for key, at in enumerate(self._columns):
            if at is not None and len(marks := past.marks.get(key, NOTATIONS)) > 1:
                meanings = self._notation.meanings(cells[at])
                past.marks[key] = tuple(mark for mark in marks if mark in meanings) or marks

    def _number(self, past: Past, key: int, text: str, place: Callable[[], str]) -> float:
        notation = self._notation
        if key == _TIME and notation.missing:
            notation = replace(notation, missing=())
        meanings = notation.meanings(text)
        marks = tuple([mark for mark in past.marks.get(key, NOTATIONS) if mark in meanings])
        if not marks:
            raise notation.not_a_number(place(), text)
        if len(marks) > 1 and not text.isdigit() and notation.is_ambiguous(text):
            shown = {one[0] for one in past.marks.values() if len(one) == 1} & set(marks)
            if len(shown) != 1 and not notation.presumes_point(text):
                raise ambiguous_number(place(), text)
            marks = tuple(shown) if len(shown) == 1 else (POINT,)
        past.marks[key], value = marks, meanings[marks[0]]
        if value in notation.codes:
            return math.nan
        if math.isinf(value):
            raise infinite(place())
        return value

    def _watch_for_codes(
        self, past: Past, key: int, value: float, place: Callable[[], str]
    ) -> list[Concern]:
        if key >= self._observed or math.isnan(value):
            return []
        least, most = past.ranges.get(key, (value, value))
        if value not in dataset.USUAL_CODES:
            past.ranges[key] = min(least, value), max(most, value)
        elif dataset.stands_apart(value, least, most) and past.first_time("code"):
            return [dataset.suspect_code(place(), value)]
        return []
