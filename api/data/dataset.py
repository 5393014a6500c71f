"""Match a table to a model."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DataError, UsageError
from driftline.common.options import Reading
from driftline.common.wording import counted, quoted
from driftline.compiler.ir.program import Clock, Program, Variable
from driftline.data.cells import USUAL_CODES, suspect_code
from driftline.data.columns import expected_names, find_column, locate, wanted_columns
from driftline.data.input_tables import read_input_tables, refuse_repeats
from driftline.data.inputs import Sources, Supply, with_inputs
from driftline.data.readers.sources import as_table, no_rows
from driftline.data.table import Table
from driftline.data.time import calendars
from driftline.data.time.choice import TimeChoice, choose_time
from driftline.data.time.steps import Stepper, needs_even_gaps, undrifted, uneven_gaps
from driftline.data.time.timeline import Timeline, chosen_timing
from driftline.inference.core.panel import Panel
from driftline.inference.core.series import Flags, Floats, Series
from driftline.inference.states.row_checks import row_concerns

MAX_ADDED_ROWS = 10_000_000  # that are simulated, forecast or put between the user's


@dataclass(frozen=True)
class Dataset:
    """A series and how it was read: `columns` gives the header used for each element's label."""

    series: Series
    timeline: Timeline
    name: str | None = None
    path: Path | None = None
    time_columns: Sequence[str] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    notices: Sequence[str] = ()
    concerns: Sequence[Concern] = ()
    supply: Supply | None = None  # if the model has inputs

    @property
    def rows(self) -> Series | Panel:
        """What a job takes."""
        return self.series

    def where(self, row: int) -> dict[str, Any]:
        """A row's place, as a result gives it."""
        return {"time": self.timeline.labels[row].item()}

    @property
    def all_series(self) -> Sequence[Series]:
        return [self.series]

    @property
    def files(self) -> list[Path]:
        tables = self.supply.sources.tables if self.supply else ()
        return [path for path in (self.path, *(own.table.path for own in tables)) if path]

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "rows": len(self.series),
            "time": list(self.time_columns),
            "unit": self.timeline.unit,
            "columns": dict(self.columns),
            "missing": int(np.count_nonzero(np.isnan(self.series.observations))),
        }


def read_dataset(
    program: Program, data: Any, reading: Reading | None = None, observed: bool = True
) -> Dataset:
    """The model's columns of `data`. Unless `observed`, only the times and inputs are read."""
    reading = reading or Reading()
    table = as_table(data, reading, names_expected(program, reading))
    sources = sources_beside(table, program, reading)
    match = match_columns(program, table, reading, observed, elsewhere=sources.names)
    return dataset_of(program, table, match, reading, sources)


def sources_beside(
    table: Table, program: Program, reading: Reading, by: str | None = None
) -> Sources:
    tables = read_input_tables(program, reading, by)
    refuse_repeats(table, tables, program, reading)
    return Sources(tables)


class Match(NamedTuple):
    """The columns of the time, and the column `found` for each element's label."""

    time: TimeChoice
    found: dict[str, int]


def names_expected(program: Program, reading: Reading) -> list[str]:
    wanted = wanted_columns(program.observations + program.declared_inputs, reading.column or {})
    labels = [program.series_column] if program.series_column else []
    return expected_names([*wanted.values(), *labels], reading.time or program.clock.column)


def match_columns(
    program: Program,
    table: Table,
    reading: Reading,
    observed: bool = True,
    spoken_for: Collection[int] = (),
    elsewhere: Collection[str] = (),
) -> Match:
    """Inputs that come from `elsewhere` are not looked for."""
    wanted = wanted_columns(program.observations + program.declared_inputs, reading.column or {})
    own = tuple(given for given in program.declared_inputs if given.name not in elsewhere)
    needed = program.observations * observed + own
    wanted = {label: wanted[label] for v in program.observations + own for label in v.labels}
    if not table.named and len(table.headers) == len(wanted) == 1 and not reading.column:
        wanted = dict.fromkeys(wanted, table.headers[0])
    found = {label: locate(table, v, label, wanted[label]) for v in needed for label in v.labels}
    unread = [find_column(table, name) for label, name in wanted.items() if label not in found]
    taken = {*found.values(), *(at for at in unread if at is not None), *spoken_for}
    return Match(choose_time(table, reading.time, taken, program.clock), found)


def dataset_of(
    program: Program,
    table: Table,
    match: Match,
    reading: Reading,
    sources: Sources,
    label: str = "",
) -> Dataset:
    """The series in a table, or in a part of one, whose columns have been matched."""
    plain = plain_dataset(program, table, match, reading, sources, label)
    observed = all(name in match.found for obs in program.observations for name in obs.labels)
    whole = supplied(program, plain, np.full(len(plain.series), not observed))
    doubts = row_concerns(program, whole.series, whole.timeline.unit)
    return replace(whole, concerns=[*whole.concerns, *doubts])


def supplied(program: Program, dataset: Dataset, drawn: Flags) -> Dataset:
    """With all of its inputs. The obs of the rows that are `drawn` will be simulated."""
    if dataset.supply is None:
        return dataset
    series, notices, tables = with_inputs(program, dataset.supply, dataset.timeline, drawn)
    labels = {given.name: given.labels for given in program.declared_inputs}
    columns = {
        label: timed.table.headers[at]
        for timed in tables
        for name, places in timed.columns.items()
        for label, at in zip(labels[name], places, strict=True)
    }
    doubts = [concern for timed in tables for concern in timed.timing.concerns]
    return replace(
        dataset,
        series=series,
        columns={**dataset.columns, **columns},
        notices=list(dict.fromkeys([*dataset.notices, *notices])),
        concerns=list(dict.fromkeys([*dataset.concerns, *doubts])),
    )


def plain_dataset(
    program: Program,
    table: Table,
    match: Match,
    reading: Reading,
    sources: Sources,
    label: str = "",
) -> Dataset:
    """What this table alone says. Its inputs may be empty."""
    (time, found), clock = match, program.clock
    read = sum(name in found for obs in program.observations for name in obs.labels)
    table = without_empty_rows(table, bool(time.columns), all_observed=read == len(table.headers))
    times, timing = chosen_timing(table, time, clock, reading)
    timeline, order = timing.timeline, timing.order
    inputs = values_in(table, [given for given in program.inputs if not given.past], found)
    inputs[np.isnan(inputs) & program.events[: inputs.shape[1]]] = 0.0
    observations = values_in(table, program.observations, found)
    moved = (order[1:] < order[:-1]).any()
    ordered = (values.take(order, 0) if moved else values for values in (observations, inputs))
    series = _series(timeline, program, *ordered)
    columns = {label: table.headers[at] for label, at in found.items()}
    used = [
        f"read {counted(len(table), 'row')} of {table.name}",
        columns_read(timing.source, columns),
    ]
    used += list(table.remarks.values())[:1]
    repeats = np.flatnonzero(series.time[1:] == series.time[:-1]) + 1
    shared = [shared_time(program, series.place(at), len(repeats)) for at in repeats[:1]]
    obs_columns = [found[label] for v in program.observations for label in v.labels if read]

    def cell(row: int, element: str) -> str:
        return table.place(order[row], found[element])

    has_inputs = program.declared_inputs or sources.tables
    return Dataset(
        series,
        timeline,
        table.name,
        table.path,
        [table.headers[at] for at in times],
        columns,
        ["; ".join(used), *table.notices, *timing.notices, *shared],
        [
            *timing.concerns,
            *uneven_gaps_in(timeline, series.start, clock),
            *suspect_codes(table, obs_columns, observations),
        ],
        Supply(series, sources, label, table.name, cell) if has_inputs else None,
    )


def without_empty_rows(table: Table, timed: bool, all_observed: bool = False) -> Table:
    """Drop rows of bare separators. Where there is no time they are steps, save at the end."""
    empty = table.empty_rows()
    if not timed:
        padding = table.lines is not None and not all_observed and not empty.all()
        empty = np.logical_and.accumulate(empty[::-1])[::-1] if padding else np.zeros_like(empty)
    if empty.all():
        raise no_rows(table.name)
    return table.take(np.flatnonzero(~empty)) if empty.any() else table


def no_label(table: Table, row: int, column: int) -> DataError:
    return DataError(
        f"{table.place(row, column)} is empty, so the row belongs to no series",
        hint="name the series on every row",
    )


def checked_steps(steps: Any, most: int = MAX_ADDED_ROWS, reason: str = "") -> int:
    whole = isinstance(steps, numbers.Integral) and not isinstance(steps, bool)
    if not (whole and 1 <= steps <= most):
        hint = f"give a whole number from 1 to {most:,}{reason}"
        raise UsageError(f"--steps cannot be {steps!r}", hint=hint)
    return int(steps)


def regular_dataset(program: Program, rows: Any, reading: Reading | None = None) -> Dataset:
    """Empty rows one step apart, from the model's start."""
    sources = Sources(read_input_tables(program, reading or Reading(), None))
    return regular_series(program, rows, sources)


def regular_series(program: Program, rows: Any, sources: Sources, label: str = "") -> Dataset:
    rows = checked_steps(rows)
    for given in (given for given in program.declared_inputs if given.name not in sources.names):
        raise UsageError(
            f"--steps gives no values for the input {quoted(given.name)}",
            given.span,
            "give a table of times and inputs with --like DATA, or with --inputs FILE",
        )
    clock, index = program.clock, np.arange(rows)
    start, step = clock.start or 0.0, clock.step or 1.0
    t = start + step * index
    if round(start, 9) == start and round(step, 9) == step and np.abs(t).max() < 1e6:
        t = np.round(t, 9)  # 0.3, and not 0.30000000000000004
    timeline = Timeline(t, index)
    observations = np.full((rows, sum(v.size for v in program.observations)), np.nan)
    inputs = np.zeros((rows, sum(given.size for given in program.inputs if not given.past)))
    series = _series(timeline, program, observations, inputs)
    supply = Supply(series, sources, label, "", lambda row, _: series.place(row))
    plain = Dataset(series, timeline, supply=supply if sources.tables else None)
    return supplied(program, plain, np.ones(rows, bool))


def _series(timeline: Timeline, program: Program, observations: Floats, inputs: Floats) -> Series:
    clock, place = program.clock, timeline.place
    t = undrifted(timeline.t, clock)
    stepper = Stepper.before(float(t[0]), clock, bool(timeline.unit), partial(place, 0))
    start, time, steps = stepper.advance_all(t, clock, place)
    return (
        Series(
            time=time,
            start=start,
            steps=steps,
            observations=observations,
            inputs=inputs,
            row_numbers=timeline.rows + 1,
            resets=np.ones(len(steps), bool),
            stamps=timeline.stamps,
        )
        .with_past_readings(program)
        .with_shared_times(program)
    )


def values_in(table: Table, variables: Sequence[Variable], found: Mapping[str, int]) -> Floats:
    labels = [label for variable in variables for label in variable.labels]
    values = np.empty((len(table), len(labels)))
    for at, label in enumerate(labels):
        values[:, at] = table.numbers(found[label]) if label in found else np.nan
    return values


def uneven_gaps_in(timeline: Timeline, start: float, clock: Clock) -> list[Concern]:
    if timeline.unit and not clock.unit:
        start = timeline.t[0]  # with no unit, `start` says only that there is a step
    if not needs_even_gaps(clock):
        return []
    found = uneven_gaps(timeline.t, start, timeline.unit, timeline.place)
    if found and timeline.stamps and (week := calendars.working_week(timeline.stamps)):
        return found if calendars.working_gaps(timeline.stamps, week).max() > 1 else []
    return found


def columns_read(time_source: str, columns: Mapping[str, str]) -> str:
    sources = [f"{label} from {quoted(header)}" for label, header in columns.items()]
    if len(sources) > 20:
        sources[3:-1] = [f"{len(sources) - 4:,} more"]
    return "; ".join([time_source, *sources])


def shared_time(program: Program, place: str, count: int = 1) -> str:
    notice = f"{place} has the same time as the row before"
    if count > 1:
        notice += f" ({count:,} rows repeat a time)"
    notice += "; all are observed, with no step between them"
    if any(state.counter for state in program.states):
        notice += ", and all see the same count"
    return notice


def suspect_codes(table: Table, columns: Sequence[int], observations: Floats) -> list[Concern]:
    if not (np.abs(observations) >= min(map(abs, USUAL_CODES))).any():
        return []
    for column, values in zip(columns, observations.T, strict=False):
        coded = np.isin(values, USUAL_CODES)
        if coded.any() and len(others := values[~coded & ~np.isnan(values)]):
            place = partial(table.place, row := int(coded.argmax()), column)
            if found := suspect_code(values[row], others.min(), others.max(), place):
                return found
    return []
