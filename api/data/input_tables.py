"""The tables of `--inputs`: which input each gives, and its times on the data's scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from driftline.common.errors import DataError, UsageError
from driftline.common.options import Reading
from driftline.common.wording import counted, quoted
from driftline.compiler.ir.program import Clock, Program, Variable
from driftline.data.columns import (
    expected_names,
    find_column,
    find_element,
    locate,
    some,
    wanted_columns,
)
from driftline.data.readers.sources import as_table, no_rows
from driftline.data.table import Table
from driftline.data.time.choice import TimeChoice, choose_time
from driftline.data.time.elapsed import Stopwatch
from driftline.data.time.names import part_named
from driftline.data.time.steps import gaps_before
from driftline.data.time.timeline import Timeline, Timing, read_timing
from driftline.inference.core.series import Floats, Integers

_YEARS = (1000, 3000)


@dataclass(frozen=True)
class TimedInputs:
    """One series' rows of a table, oldest first. `t` is their time as the model reads it."""

    table: Table
    columns: Mapping[str, Sequence[int]]
    timing: Timing
    t: Floats

    def values(self, name: str) -> Floats:
        cells = [self.table.numbers(at) for at in self.columns[name]]
        return np.column_stack(cells)[self.timing.order]

    def place(self, row: int) -> str:
        return f"{self.timing.timeline.place(row)} of {self.table.name}"


@dataclass(frozen=True)
class InputTable:
    """`columns` has those of each input that it gives. `by` is the one that names the series."""

    table: Table
    columns: Mapping[str, Sequence[int]]
    by: int | None
    reading: Reading

    @cached_property
    def _parts(self) -> dict[str, Table]:
        assert self.by is not None
        parts = self.table.split(self.by)
        if "" in parts:
            raise DataError(
                f"{parts[''].place(0, self.by)} is empty, so the row belongs to no series",
                hint="name the series on every row",
            )
        return parts

    @property
    def labels(self) -> list[str]:
        return [] if self.by is None else list(self._parts)

    def timed(self, label: str, clock: Clock, data: Timeline) -> TimedInputs:
        if self.by is not None and label not in self._parts:
            raise DataError(f"{self.table.name} has no row for this series", hint="add its rows")
        table = self.table if self.by is None else self._parts[label]
        table = table.take(np.flatnonzero(~table.empty_rows()))
        if not len(table):
            raise no_rows(table.name)
        choice = self._time(clock, data)
        if not choice.columns:  # one row for each series, which holds from its start
            start = np.array([data.t[0] if clock.start is None else min(clock.start, data.t[0])])
            timing = Timing(Timeline(start, table.rows), np.zeros(1, np.int64), "no time column")
            return TimedInputs(table, self.columns, timing, start)
        years = _are_years(table, choice.columns, data)
        form = "number" if years else self.reading.dates or choice.form or data.weeks
        counting = Clock(unit=data.unit or clock.unit)
        timing = read_timing(table, choice.columns, counting, replace(self.reading, dates=form))
        own = timing.timeline
        if years:
            t = _from_dates(*_calendar_years(own.t, data), data)
            timing = replace(timing, source=f"{timing.source}, as calendar years", concerns=())
        elif own.moments is None:
            t = own.t
        elif data.moments is None or _is_zoned(own) != _is_zoned(data):
            raise DataError(
                f"the times of {table.name} are {kind_of_times(own)}, "
                f"but the data's are {kind_of_times(data)}",
                hint="write both in the same way, or choose other columns with --time "
                "and --inputs-time",
            )
        else:
            t = _from_dates(_local(own), own.moments.astype(np.int64), data)
        timed = TimedInputs(table, self.columns, timing, t)
        for row in np.flatnonzero(gaps_before(t, t[0])[1:] == 0)[:1]:
            raise DataError(
                f"{timed.place(row + 1)} has the same time as {own.place(row)}",
                hint="keep one row for each time; if the table holds several series, "
                "name their column with --by",
            )
        return timed

    def _time(self, clock: Clock, data: Timeline) -> TimeChoice:
        table, taken = self.table, {at for columns in self.columns.values() for at in columns}
        taken |= set() if self.by is None else {self.by}
        named = clock.column if clock.column and _has(table, clock.column) else None
        flag = self.reading.time
        try:
            choice = choose_time(table, flag, taken, Clock(named, unit=data.unit or clock.unit))
        except DataError as error:
            hint = error.hint.replace("--time", "--inputs-time")
            raise DataError(error.message, error.span, hint) from None
        if not (choice.columns or len(self.labels) == len(table)):
            raise DataError(
                f"{table.name} has no time column, and a table of inputs needs one",
                hint=f"its columns are {some(table.headers)}; choose one with --inputs-time COLUMN",
            )
        return choice


def read_input_tables(program: Program, reading: Reading, by: str | None) -> list[InputTable]:
    if reading.inputs_time is not None and not reading.inputs:
        raise UsageError("--inputs-time needs a table", hint="give one with --inputs FILE")
    wanted = wanted_columns(program.observations + program.declared_inputs, reading.column or {})
    names = [wanted[label] for given in program.declared_inputs for label in given.labels]
    own = reading.changed(header=None, sheet=None, inputs=(), inputs_time=None)
    tables: list[InputTable] = []
    for k, source in enumerate(reading.inputs, 1):
        table = as_table(source, own, [*expected_names(names, reading.inputs_time), *[by or ""]])
        if table.name == "the data":
            table = replace(table, name="the inputs" + f" (table {k})" * (len(reading.inputs) > 1))
        refuse_repeats(table, tables, program, reading)
        columns = {
            given.name: [locate(table, given, label, wanted[label]) for label in given.labels]
            for given in program.declared_inputs
            if _column_of(table, given, wanted) is not None
        }
        time = reading.inputs_time
        if time is None and reading.time is not None and _has(table, reading.time):
            time = reading.time
        splitting = None if by is None else find_column(table, by)
        tables.append(InputTable(table, columns, splitting, replace(own, time=time)))
    return tables


def refuse_repeats(
    table: Table, others: Sequence[InputTable], program: Program, reading: Reading
) -> None:
    wanted = wanted_columns(program.observations + program.declared_inputs, reading.column or {})
    for other in others:
        for given in (u for u in program.declared_inputs if u.name in other.columns):
            if (at := _column_of(table, given, wanted)) is not None:
                raise DataError(
                    f"the column {quoted(table.headers[at])} is in both {other.table.name} "
                    f"and {table.name}",
                    hint="keep it in one of them, or rename one",
                )


def notice(timed: TimedInputs) -> str:
    table = timed.table
    sources = (
        f"{name} from {some([table.headers[at] for at in columns])}"
        for name, columns in timed.columns.items()
    )
    opening = f"read {counted(len(table), 'row')} of {table.name}"
    return "; ".join([opening, timed.timing.source, *sources, *list(table.remarks.values())[:1]])


def kind_of_times(timeline: Timeline) -> str:
    if timeline.stamps is None:
        return "numbers"
    return "dates with a time zone" if _is_zoned(timeline) else "dates"


def _column_of(table: Table, given: Variable, wanted: Mapping[str, str]) -> int | None:
    found = (find_element(table, given, label, wanted[label]) for label in given.labels)
    return next((at for at in found if at is not None), None)


def _has(table: Table, time: str | Sequence[str]) -> bool:
    return all(find_column(table, name) is not None for name in expected_names([], time) or [""])


def _is_zoned(timeline: Timeline) -> bool:
    return timeline.stamps is not None and bool(datetime.fromisoformat(timeline.stamps[0]).tzinfo)


def _local(timeline: Timeline) -> Integers:
    """What the clocks showed, in microseconds."""
    assert timeline.moments is not None and timeline.stamps is not None
    instants = timeline.moments.astype(np.int64)
    if not _is_zoned(timeline):
        return instants
    offsets = (datetime.fromisoformat(s).utcoffset() or timedelta() for s in timeline.stamps)
    return instants + np.array(
        [offset // timedelta(microseconds=1) for offset in offsets], np.int64
    )


def _are_years(table: Table, columns: Sequence[int], data: Timeline) -> bool:
    """Counted from the data's first row, such numbers would leave its start uncovered."""
    if data.moments is None or len(columns) > 1:
        return False
    try:
        cells = table.numbers(columns[0], coded=False)
    except DataError:
        return False
    if not (_YEARS[0] <= cells.min() and cells.max() < _YEARS[1]):
        return False
    first, last = data.moments[[0, -1]].astype("datetime64[Y]").astype(int) + 1970
    overlaps = cells.min() <= last + 1 and cells.max() >= first - 1
    return bool(overlaps) or part_named(table.headers[columns[0]]) == "year"


def _calendar_years(years: Floats, data: Timeline) -> tuple[Integers, Integers]:
    """Local times and instants. 1950 is that year's first moment, and 1950.5 its middle."""
    assert data.moments is not None
    whole = np.floor(years).astype(np.int64)
    begins, ends = (
        (whole - 1970 + k).astype("datetime64[Y]").astype("datetime64[us]").astype(np.int64)
        for k in (0, 1)
    )
    local = begins + np.rint((years - whole) * (ends - begins)).astype(np.int64)
    return local, local - (_local(data)[0] - data.moments[0].astype(np.int64))


def _from_dates(local: Integers, instants: Integers, data: Timeline) -> Floats:
    """Each counted on its own from the data's first row. A row's own date has that row's time."""
    assert data.moments is not None and data.unit is not None
    known = data.moments.astype(np.int64)
    origin = data.unit, int(_local(data)[0]), int(known[0])
    if data.unit in ("month", "year") or _is_zoned(data):
        rows = zip(local.tolist(), instants.tolist(), strict=True)
        t = np.array([Stopwatch.started(*origin).read(*row) for row in rows])
    else:
        t = Stopwatch(*origin, aligned=False).read_all(local, instants)
    at = np.minimum(np.searchsorted(known, instants), len(known) - 1)
    return np.where(known[at] == instants, data.t[at], t)
