"""Give a series its inputs: from tables of their own, between its rows, and as curves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from driftline.common.errors import DataError
from driftline.common.wording import listed, quoted
from driftline.compiler.grid import NEAR, legs
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Clock, Program, Variable
from driftline.compiler.transforms.curves import Curve
from driftline.data import input_needs
from driftline.data.cells import empty_input
from driftline.data.input_tables import InputTable, TimedInputs, notice
from driftline.data.time.elapsed import later
from driftline.data.time.steps import rounding_of, undrifted
from driftline.data.time.timeline import Timeline
from driftline.inference.core.series import Between, Flags, Floats, Integers, Series

CellPlace = Callable[[int, str], str]  # from a row in time order, and an element's label


@dataclass(frozen=True)
class Sources:
    """What all the series of a command share. `curves` numbers those that they interpolate."""

    tables: Sequence[InputTable] = ()
    curves: dict[bytes, tuple[int, Curve]] = field(default_factory=dict)

    @property
    def names(self) -> set[str]:
        """The inputs that the data's own table does not give."""
        return {name for table in self.tables for name in table.columns}

    def number(self, curve: Curve) -> int:
        key = curve.times.tobytes() + curve.values.tobytes()
        return self.curves.setdefault(key, (len(self.curves), curve))[0]


@dataclass(frozen=True)
class Supply:
    """One series before it has all its inputs: `plain` has only the data's, NaN where empty."""

    plain: Series
    sources: Sources
    label: str
    name: str
    cell: CellPlace


def with_inputs(
    program: Program, supply: Supply, timeline: Timeline, drawn: Flags
) -> tuple[Series, list[str], list[TimedInputs]]:
    """The series that engines take, notices, and the tables' rows. `drawn` rows need every obs."""
    joining = _Joining(program, supply, timeline)
    return joining.run(drawn), joining.notices, joining.tables


class _Joining:
    def __init__(self, program: Program, supply: Supply, timeline: Timeline) -> None:
        self.program, self.supply, self.timeline = program, supply, timeline
        self.plain, self.clock = supply.plain, program.clock
        self.notices: list[str] = []
        self.tables: list[TimedInputs] = []
        for table in supply.sources.tables:
            if table.columns:
                timed = table.timed(supply.label, self.clock, timeline)
                self.tables.append(replace(timed, t=self._on_rows(timed.t)))
                self.notices += [notice(timed), *timed.table.notices, *timed.timing.notices]
            else:
                self.notices.append(f"{table.table.name} has no input of this model")
        self.table_of = {name: table for table in self.tables for name in table.columns}
        self.own = [given for given in program.declared_inputs if given.name in self.table_of]
        self.values = {
            given.name: self.table_of[given.name].values(given.name) for given in self.own
        }
        self.curves: dict[tuple[str, int], Curve] = {}

    def run(self, drawn: Flags) -> Series:
        program = self.program
        series = self._with_curves(self._with_tables() if self.own else self.plain)
        series = series.with_past_readings(program)
        empty = [np.isnan(series.inputs), *([np.isnan(b.inputs)] if (b := series.between) else [])]
        if not (self.curves or any(cells.any() for cells in empty)):
            return series
        rows, found = input_needs.occasions(program, series, drawn)
        for given in program.declared_inputs:
            if cell := input_needs.first_empty_read(given, found):
                raise self._empty(given, rows, *cell)
        for outside in input_needs.times_outside(program, found):
            raise self._outside(outside)
        return _filled(series).with_past_readings(program)

    def _on_rows(self, t: Floats) -> Floats:
        """A time that only rounding parts from a row's, or from a step's, is that time."""
        plain, t = self.plain, undrifted(t, self.clock)
        fixed = np.append(plain.start, plain.time)
        candidates = [fixed[_nearest(fixed, t)]]
        slack = 8 * np.spacing(np.abs(t)) + 1e-9 * np.ptp(fixed) / len(fixed)
        if step := self.clock.step:
            slack += NEAR * step + rounding_of(t, step)
            if not self.clock.reads_dt:
                before, dt, count = self._grid(t)
                candidates.insert(0, undrifted(before + np.rint(count) * dt, self.clock))
        near = t
        for candidate in candidates:
            near = np.where(np.abs(candidate - t) <= slack, candidate, near)
        return near

    def _grid(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """The row before each time, the length of the steps from it, and how many lead there."""
        plain = self.plain
        row = np.minimum(np.searchsorted(plain.time, t), len(plain) - 1)
        before = np.append(plain.start, plain.time)[row]
        dt = (plain.time[row] - before) / np.maximum(plain.steps[row], 1)
        return before, dt, np.divide(t - before, dt, out=np.zeros(len(t)), where=dt > 0)

    def _with_tables(self) -> Series:
        plain, program = self.plain, self.program
        time = self._cuts()
        row = np.searchsorted(plain.time, time)
        steps, taken = self._steps(time, row)
        inputs, further = plain.inputs.copy(), plain.inputs[np.maximum(row - 1, 0)]
        further[:, program.events] = 0.0
        for times, table in ((plain.time, inputs), (time, further)):
            parts = by_name(program.declared_inputs, table)
            for given in self.own:
                parts[given.name][:] = self._at(given, times).reshape(-1, *given.shape)
        self._note_held()
        between = Between(time, taken, further) if len(time) else None
        return replace(plain, steps=steps, inputs=inputs, between=between)

    def _at(self, given: Variable, times: Floats) -> Floats:
        """An input is held from its own time. An event acts after all the readings at its time."""
        t, values = self.table_of[given.name].t, self.values[given.name]
        row = np.searchsorted(t, times, "right") - 1
        if not given.event:
            return np.where(row[:, None] >= 0, values[row], np.nan)
        happens = (t[row] == times) & (np.diff(times, append=np.inf) > 0)
        return np.where(happens[:, None], np.nan_to_num(values[row]), 0.0)

    def _cuts(self) -> Floats:
        """The times between rows at which a step must begin. The start is one, if it has no row."""
        plain, stepped = self.plain, input_needs.read_by_step(self.program)
        cuts = [np.array([plain.start])]
        for given in self.own:
            t, values = self.table_of[given.name].t, self.values[given.name]
            if given.event:
                rows = np.flatnonzero(np.nan_to_num(values).any(axis=1) & (t <= plain.time[-1]))
                self._check_events(given, rows)
                cuts.append(t[rows])
            elif given.name in stepped:
                changes = np.append(True, (values[1:] != values[:-1]).any(axis=1))
                cuts.append(t[changes & (t > plain.start) & (t < plain.time[-1])])
        time = np.concatenate(cuts)
        if not self.clock.reads_dt:  # the next step to begin is the first to see a change
            before, dt, count = self._grid(time)
            on_grid = undrifted(before + np.ceil(count - NEAR) * dt, self.clock)
            row = np.minimum(np.searchsorted(plain.time, time), len(plain) - 1)
            time = on_grid[np.ceil(count - NEAR) < plain.steps[row]]
        return np.setdiff1d(time, plain.time)

    def _check_events(self, given: Variable, rows: Integers) -> None:
        table, name = self.table_of[given.name], quoted(given.name)
        for row in rows[table.t[rows] < self.plain.start][:1]:
            raise DataError(
                f"the event {name} in {table.place(row)} comes before the model starts, "
                f"at {self._stamp(self.plain.start)}",
                hint=f"write `time start={table.t[row]:.10g}`, or leave that row out",
            )
        count = self._grid(table.t[rows])[2]
        for row in () if self.clock.reads_dt else rows[np.abs(count - np.rint(count)) > NEAR][:1]:
            raise DataError(
                f"the event {name} in {table.place(row)} falls within one of the model's steps",
                hint="move it to a time at which a step begins, give a `time step=` that reaches "
                "it, or write the model in terms of dt",
            )

    def _steps(self, time: Floats, row: Integers) -> tuple[Integers, Integers]:
        """The steps to each row, and to each of these times from the row before it."""
        plain, clock = self.plain, self.clock
        if not clock.reads_dt:
            return plain.steps, np.rint(self._grid(time)[2]).astype(np.int64)
        steps, taken = plain.steps.copy(), np.zeros(len(time), np.int64)
        origins, firsts = np.append(plain.start, plain.time), np.unique(row, return_index=True)[1]
        for cuts in np.split(np.arange(len(time)), firsts[1:]) if len(time) else ():
            gap = row[cuts[0]]
            ends = [*time[cuts].tolist(), float(plain.time[gap])]
            counts = np.cumsum(
                [
                    _count(begin, end, plain.start, clock)
                    for begin, end in zip([float(origins[gap]), *ends], ends, strict=False)
                ]
            )
            taken[cuts], steps[gap] = counts[:-1], counts[-1]
        return steps, taken

    def _note_held(self) -> None:
        interpolated = {given.curve_of for given in self.program.inputs}
        for table in self.tables:
            own = (u for u in self.own if u.name in table.columns and not u.event)
            held = [quoted(u.name) for u in own if u.name not in interpolated]
            if held and table.t[-1] < self.plain.time[-1]:
                last = table.place(len(table.t) - 1)
                self.notices.append(f"{last} is its last, and gives {listed(held)} from then on")

    def _with_curves(self, series: Series) -> Series:
        program = self.program
        inputs = series.inputs.copy() if program.interpolates else series.inputs
        further = series.between.inputs if series.between else inputs[:0]
        at_rows, between = by_name(program.inputs, inputs), by_name(program.inputs, further)
        for given in (given for given in program.inputs if given.curve_of):
            name = given.curve_of
            t = self.table_of[name].t if name in self.values else series.time
            values = self.values.get(name, at_rows[name].reshape(len(series), -1))
            for element, column in enumerate(values.T):
                if not (present := ~np.isnan(column)).any():
                    raise DataError(
                        f"{self._table_name(name)} has no value of {quoted(name)} to interpolate",
                        hint="fill in its column",
                    )
                curve = self.curves[name, element] = Curve(t[present], column[present])
                first, last = curve.times[[0, -1]]
                slack = 1e-9 * (last - first) / len(curve.times) + 8 * math.ulp(max(-first, last))
                own = self.supply.sources.number(curve), first - slack, last + slack
                at_rows[given.name][:, element] = between[given.name][:, element] = own
            if name not in self.values and np.isnan(values).any():
                self.notices.append(f"interpolate passes over the empty cells of {quoted(name)}")
        return replace(series, inputs=inputs, curves=tuple(self.curves.values()))

    def _table_name(self, name: str) -> str:
        return self.table_of[name].table.name if name in self.table_of else self.supply.name

    def _stamp(self, t: float) -> str:
        timeline = self.timeline
        if timeline.stamps is None or timeline.unit is None:
            return f"time {t:.10g}"
        moment = later(datetime.fromisoformat(timeline.stamps[0]), t, timeline.unit, None)
        return f"{moment.isoformat(timespec='seconds').removesuffix('T00:00:00')} (t = {t:.10g})"

    def _empty(self, given: Variable, rows: Series, row: int, element: int) -> DataError:
        t = rows.time[row]
        if (table := self.table_of.get(given.name)) is None:
            first = np.searchsorted(self.plain.time, t)
            same = np.searchsorted(rows.time, t)  # several rows may share this time
            at = first + row - same if self.plain.time[first] == t else max(first - 1, 0)
            return empty_input(self.supply.cell(int(at), given.labels[element]))
        if t < table.t[0]:
            return DataError(
                f"the model reads {quoted(given.name)} at {self._stamp(t)}, "
                f"before the first row of its table, {table.place(0)}",
                hint="add a row at or before that time" + self._scale_hint(table),
            )
        at = table.timing.order[np.searchsorted(table.t, t, "right") - 1]
        return empty_input(table.table.place(at, table.columns[given.name][element]))

    def _outside(self, outside: input_needs.Outside) -> DataError:
        name, times = outside.name, self.curves[outside.name, outside.element].times
        table = self.table_of.get(name)
        return DataError(
            f"interpolate needs {quoted(name)} at {self._stamp(outside.when)}, but "
            f"{self._table_name(name)} gives it only from {self._stamp(times[0])} "
            f"to {self._stamp(times[-1])}",
            outside.check.span,
            "add rows that reach that time"
            + (
                self._scale_hint(table)
                if table
                else ", or give it a table of its own with --inputs"
            ),
        )

    def _scale_hint(self, table: TimedInputs) -> str:
        apart = table.t[0] > self.plain.time[-1] or table.t[-1] < self.plain.start
        return ", and check that both tables count time in the same way" * bool(apart)


def _nearest(ordered: Floats, t: Floats) -> Integers:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, t)


def _count(begin: float, end: float, start: float, clock: Clock) -> int:
    return sum(steps for _, _, steps in legs(begin, end, start, clock.periods, clock.longest_step))


def _filled(series: Series) -> Series:
    """Kernels also compute what they then throw away, so an unread cell gets a valid number."""
    between = series.between
    cells = np.vstack([series.inputs, *([between.inputs] if between else [])])
    for column in cells.T:
        empty = np.isnan(column)
        column[empty] = 1.0 if empty.all() else column[empty.argmin()]
    if between:
        between = replace(between, inputs=cells[len(series) :])
    return replace(series, inputs=cells[: len(series)], between=between)
