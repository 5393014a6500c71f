"""Rows that the user did not give: the steps between theirs, and the future after them."""

from __future__ import annotations

import calendar
import dataclasses
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from driftline.common.errors import DataError, UsageError
from driftline.common.options import Reading
from driftline.common.wording import counted, quoted
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Clock, Program
from driftline.compiler.transforms.each import covariates
from driftline.data.columns import find_column, names_time
from driftline.data.dataset import (
    MAX_ADDED_ROWS,
    Dataset,
    checked_steps,
    match_columns,
    names_expected,
    plain_dataset,
    read_dataset,
    supplied,
)
from driftline.data.input_tables import kind_of_times, refuse_repeats
from driftline.data.inputs import Sources
from driftline.data.readers.sources import as_table
from driftline.data.time import calendars
from driftline.data.time.elapsed import later
from driftline.data.time.timeline import Timeline
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.states.row_checks import row_concerns


def with_all_steps(program: Program, dataset: Dataset) -> tuple[Dataset, Integers]:
    """The dataset with a row after every step, and where its old rows are."""
    if (total := int(dataset.series.steps.sum())) > MAX_ADDED_ROWS:
        raise UsageError(
            f"--all-steps would report {total:,} rows, and the limit is {MAX_ADDED_ROWS:,}",
            hint="leave it out, or use a longer step",
        )
    series, old = dataset.series.with_all_steps(program)
    if series is dataset.series:
        return dataset, old
    given, t = dataset.timeline, series.time.copy()
    t[old] = given.t
    if given.stamps is None or given.unit is None:
        added = np.setdiff1d(np.arange(len(t)), old)
        t[added] = _tidy(t[added])
        timeline = Timeline(t, series.row_numbers - 1)
    else:
        moments = _moments(given.stamps)
        day = _day_of_month(moments)
        before = np.maximum(np.searchsorted(old, np.arange(len(t)), "right") - 1, 0)
        stamps = [
            later(moments[row], offset, given.unit, day).isoformat()
            for row, offset in zip(before.tolist(), (t - given.t[before]).tolist(), strict=True)
        ]
        dated = _times_alone(program, Clock(), stamps).timeline
        timeline = dataclasses.replace(
            dated, t=t, rows=series.row_numbers - 1, unit=given.unit, weeks=given.weeks
        )
        series = dataclasses.replace(series, stamps=timeline.stamps)
    return dataclasses.replace(dataset, series=series, timeline=timeline), old


def part(dataset: Dataset, rows: slice) -> Dataset:
    """A run of a dataset's rows, to label results with."""

    def cut(whole: Any) -> Any:
        fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)}
        by_row = {k: v[rows] for k, v in fields.items() if isinstance(v, np.ndarray | list | tuple)}
        by_row.pop("curves", None)
        return dataclasses.replace(whole, **by_row)

    return dataclasses.replace(dataset, series=cut(dataset.series), timeline=cut(dataset.timeline))


def split(dataset: Dataset, known: int) -> tuple[Dataset, Dataset]:
    """The first rows, and the rest."""
    return part(dataset, slice(known)), part(dataset, slice(known, None))


def read_future(program: Program, table: Any, reading: Reading, past: Dataset) -> Dataset:
    """A table's times and inputs. The steps between its rows are counted once it is joined on."""
    clock = Clock(column=program.clock.column, unit=program.clock.unit)
    shared = dataclasses.replace(reading, header=None, sheet=None)  # those are the data's own
    shared = dataclasses.replace(shared, dates=reading.dates or past.timeline.weeks)
    bare = dataclasses.replace(program, clock=clock, states=())
    table = as_table(table, shared, names_expected(bare, shared))
    sources = past.supply.sources if past.supply else Sources()
    refuse_repeats(table, sources.tables, program, reading)
    labels = [find_column(table, program.series_column)] if program.series_column else []
    kept = {u.name for u in covariates(program) if find_column(table, u.columns[0]) is None}
    spoken_for = [at for at in labels if at is not None]
    match = match_columns(bare, table, shared, False, spoken_for, sources.names | kept)
    future = plain_dataset(bare, table, match, shared, sources)
    if past.time_columns or any(map(names_time, future.time_columns)):
        return future
    return dataclasses.replace(future, time_columns=())  # its rows are numbered, as the data's are


def with_future(
    program: Program,
    dataset: Dataset,
    steps: Any,
    future: Dataset | None,
    usual: Timeline | None = None,
) -> Dataset:
    """The dataset, followed by empty rows: `steps` of them, or those of `future`.

    A series with only one time takes any `usual` spacing.
    """
    supply = dataset.supply
    past = supply.plain if supply else dataset.series
    count = _future_rows(program, steps, future, supply.sources.names if supply else set())
    if future is not None and future.time_columns:
        times = _given_times(dataset.timeline, future)[:count]
    else:
        times = _carried_on(program, dataset.timeline, count, usual)
    known = dataset.timeline.t if dataset.timeline.stamps is None else dataset.timeline.stamps
    try:
        joined = _times_alone(program, program.clock, [*known, *times])
    except DataError as error:
        message = f"after the data's {counted(len(past), 'row')}, {error.message}"
        raise DataError(message, error.span, error.hint) from None
    ahead, last = joined.series, len(past) - 1
    if not ahead.steps[last + 1]:
        raise DataError(
            f"the future must begin after the last row of data, {past.place(last)}",
            hint="leave the earlier rows out of --future",
        )
    no_events = np.tile(np.where(program.events, 0.0, np.nan), (count, 1))
    inputs = no_events if future is None else future.series.inputs[:count]
    inputs = inputs.copy()
    before, after = (
        by_name(program.declared_inputs, past.inputs),
        by_name(program.declared_inputs, inputs),
    )
    for given in covariates(program):  # each is constant within a series
        np.copyto(after[given.name], before[given.name][0], where=np.isnan(after[given.name]))
    series = (
        Series(
            time=np.append(past.time, ahead.time[-count:] + (past.time[last] - ahead.time[last])),
            start=past.start,
            steps=np.append(past.steps, ahead.steps[-count:]),
            observations=np.pad(past.observations, [(0, count), (0, 0)], constant_values=np.nan),
            inputs=np.vstack([past.inputs, inputs]),
            row_numbers=np.pad(past.row_numbers, (0, count)),
            resets=np.pad(past.resets, (0, count), constant_values=True),
            stamps=ahead.stamps,
        )
        .with_past_readings(program)
        .with_shared_times(program)
    )
    timeline = dataclasses.replace(
        joined.timeline, rows=series.row_numbers - 1, weeks=dataset.timeline.weeks
    )
    whole = dataclasses.replace(dataset, series=series, timeline=timeline)
    if supply:

        def cell(row: int, label: str) -> str:
            if row < len(past):
                return supply.cell(row, label)
            if future and future.supply:
                return future.supply.cell(row - len(past), label)
            return f"{quoted(label)} at {series.place(row)}, which no --future gives,"

        name = f"{supply.name} with {future.name}" if future else supply.name
        longer = dataclasses.replace(supply, plain=series, name=name, cell=cell)
        drawn = np.arange(len(series)) > last
        whole = supplied(program, dataclasses.replace(whole, supply=longer), drawn)
    codes = {concern.code for concern in dataset.concerns}
    doubts = [c for c in future.concerns if c.code != "uneven-gaps"] if future else []
    doubts += [*joined.concerns, *row_concerns(program, whole.series, timeline.unit)]
    concerns = [*dataset.concerns, *(c for c in doubts if c.code not in codes)]
    return dataclasses.replace(whole, concerns=concerns)


def _future_rows(program: Program, steps: Any, future: Dataset | None, elsewhere: set[str]) -> int:
    covered = elsewhere | {given.curve_of for given in program.inputs}  # or found wanting later
    covered |= {given.name for given in covariates(program)}
    held = [u for u in program.declared_inputs if not u.event and u.name not in covered]
    if future is None and held:
        raise UsageError(
            f"a forecast needs future values of the input {quoted(held[0].name)}",
            held[0].span,
            "give a table of times and inputs with --future FILE",
        )
    if steps is None and future is None:
        raise UsageError(
            "forecast needs --steps or --future",
            hint="--steps N gives N more rows, and --future FILE takes a table's times and inputs",
        )
    if future is None:
        return checked_steps(steps)
    most = len(future.series)
    reason = f", the number of rows in {future.name}"
    return most if steps is None else checked_steps(steps, most, reason)


def _given_times(past: Timeline, future: Dataset) -> Sequence[Any]:
    ahead = future.timeline
    if kind_of_times(past) != kind_of_times(ahead):
        raise DataError(
            f"the times of {future.name} are {kind_of_times(ahead)}, "
            f"but the data's are {kind_of_times(past)}",
            hint="write both in the same way",
        )
    if ahead.coordinate[0] <= past.coordinate[-1]:
        raise DataError(
            f"{ahead.place(0)} of {future.name} is not after the data, "
            f"which ends at {past.stamp(-1)}",
            hint="give --future only the rows to forecast",
        )
    return ahead.t.tolist() if ahead.stamps is None else ahead.stamps


def _carried_on(
    program: Program, own: Timeline, count: int, usual: Timeline | None
) -> Sequence[Any]:
    """Times at the data's own spacing, or the model's step if the data has none."""
    step, ahead = program.clock.step, np.arange(1, count + 1)
    past = own if usual is None or np.ptp(own.t) else usual
    if past.stamps is None or own.stamps is None:
        gap = _spacing(past.t, step) or step or _median_gap(past.t)
        return _tidy(own.t[-1] + gap * ahead).tolist()
    if week := calendars.working_week(past.stamps):
        return calendars.working_days_after(own.stamps[-1], count, week)
    # In the calendar's terms, monthly rows are evenly spaced even for a model that counts days.
    natural = _times_alone(program, Clock(), past.stamps).timeline
    unit, spacing = natural.unit, _spacing(natural.t, None)
    if spacing is None and program.clock.unit and (step or not np.ptp(past.t)):
        unit, spacing = past.unit, step or 1.0
    if spacing is None and not np.ptp(past.t):
        raise DataError(
            "one date does not show how far apart the rows are",
            hint='give the times with --future FILE, or write: time unit="day"',
        )
    moments, gap = _moments(own.stamps), spacing or _median_gap(natural.t)
    day = _day_of_month(moments)
    return [later(moments[-1], gap * k, unit or "day", day).isoformat() for k in ahead.tolist()]


def _spacing(t: Floats, step: float | None) -> float | None:
    """The gap of rows that are evenly spaced, apart from some holes and rounded times."""
    gaps = np.diff(np.unique(t))
    if not len(gaps):
        return None
    multiples = np.rint(gaps / gaps.min())
    gap = float(gaps.sum() / multiples.sum())
    if np.abs(gaps / gap - multiples).max() > 0.02 or np.mean(multiples == 1) < 0.5:
        return None
    if step and round(gap / step) and abs(gap / step - round(gap / step)) < 0.02:
        return step * round(gap / step)
    return gap


def _median_gap(t: Floats) -> float:
    gaps = np.sort(np.diff(np.unique(t)))
    return float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 1.0


def _tidy(t: Floats) -> Floats:
    """0.3, and not 0.30000000000000004."""
    short = np.round(t, 9)
    return np.where(np.abs(short - t) <= 8 * np.spacing(np.abs(t)), short, t)


def _times_alone(program: Program, clock: Clock, times: Sequence[Any]) -> Dataset:
    bare = dataclasses.replace(
        program, clock=clock, states=(), observations=(), inputs=(), series_column=None
    )
    form = None if isinstance(times[0], str) else "number"
    return read_dataset(bare, {"time": np.array(times)}, Reading(time="time", dates=form))


def _moments(stamps: Sequence[str]) -> list[datetime]:
    return [datetime.fromisoformat(stamp) for stamp in stamps]


def _day_of_month(moments: Sequence[datetime]) -> int | None:
    """31 for rows that all end a month, or the day on which all fall where it exists."""
    ends = [calendar.monthrange(moment.year, moment.month)[1] for moment in moments]
    for day in (31, max(moment.day for moment in moments)):
        if all(moment.day == min(day, end) for moment, end in zip(moments, ends, strict=True)):
            return day
    return None
