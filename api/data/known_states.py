"""Known values of the states, and how close an estimate comes to them."""

from __future__ import annotations

import dataclasses
import os
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from driftline.common.errors import DataError
from driftline.common.options import Reading
from driftline.common.wording import counted, listed, quoted
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Clock, Program, Variable
from driftline.compiler.structure.angles import Periods, find_periods
from driftline.data.columns import find_column, folded, names_time
from driftline.data.dataset import Dataset, read_dataset
from driftline.data.readers.sources import as_table
from driftline.data.table import Table
from driftline.inference.core import circles
from driftline.inference.core.series import Floats, Integers

_SAME_TIME = 1e-6  # as a share of the least gap between rows


@dataclasses.dataclass(frozen=True)
class Truth:
    """Each variable's `values` at the reported rows, NaN where the table does not say."""

    values: dict[str, Floats]
    table: Dataset
    notice: str
    periods: Periods

    def scores(self, estimates: Mapping[str, Mapping[str, Floats]]) -> dict[str, dict[str, Any]]:
        """The RMSE of each mean or best path, and the share of 90% intervals that hold."""
        scores = {}
        for name, known in self.values.items():
            if name not in estimates:
                continue
            estimate, given = estimates[name], ~np.isnan(known)
            centre = estimate["path" if "path" in estimate else "mean"]
            known = circles.nearest_turn(known, centre, self.periods.get(name, 0.0))
            error = centre - known
            rows = given.sum(axis=0)
            with np.errstate(invalid="ignore"):
                scores[name] = {"rmse": np.sqrt(np.where(given, error**2, 0).sum(axis=0) / rows)}
                if "q05" in estimate:
                    slack = 1e-9 * np.abs(known)  # a deterministic state differs by rounding
                    held = (estimate["q05"] - slack <= known) & (known <= estimate["q95"] + slack)
                    scores[name]["coverage"] = held.sum(axis=0) / rows
            scores[name]["rows"] = rows
        return scores


def read_truth(
    program: Program,
    source: Any,
    reported: Dataset,
    reading: Reading,
    future: bool = False,
) -> Truth:
    """The table's values at the `reported` rows. For the `future`, its obs count too."""
    headers = state_headers(program, reported)
    table = _table(source, reported, reading, list(headers.values()))
    measured = {folded(header) for header in reported.columns.values()}
    own_file = not _is(table.path, reported.path)
    names = {
        label: [header, f"true_{label}", *[label] * (own_file or folded(label) not in measured)]
        for label, header in headers.items()
    }
    variables = program.reported + program.observations * future
    for obs in program.observations * future:
        for label, column in zip(obs.labels, obs.columns, strict=True):
            names[label] = [reported.columns.get(label, column), column]
    found = {
        label: table.headers[ats[0]]
        for label, choices in names.items()
        if (ats := [at for name in choices if (at := find_column(table, name)) is not None])
    }
    if not found:
        expected = [quoted(choices[0]) for choices in names.values()][:8]
        raise DataError(
            f"{table.name} has no column for any state, so it cannot serve as --truth",
            hint=f"name a column {listed(expected, 'or')}" if expected else "the model has none",
        )
    reading = dataclasses.replace(reading, dates=reading.dates or reported.timeline.weeks)
    known = _read(program, table, found, reading)
    rows = _matching_rows(known, reported, future)
    cells = dict(zip(found, known.series.observations[rows].T, strict=True))
    blank = np.full(len(rows), np.nan)
    columns = np.array([cells.get(label, blank) for v in variables for label in v.labels]).T
    columns[rows < 0] = np.nan
    values = {k: v for k, v in by_name(variables, columns).items() if not np.isnan(v).all()}
    if not values:
        raise DataError(
            f"{table.name} gives no true value at any time that is reported",
            hint=f"those run from {reported.timeline.stamp(0)} to {reported.timeline.stamp(-1)}",
        )
    matched = f"{int((rows >= 0).sum()):,} of {counted(len(rows), 'row')}"
    notice = f"{table.name} gives the truth of {listed(values)} at {matched}"
    return Truth(values, known, notice, find_periods(program))


def _table(source: Any, data: Dataset, reading: Reading, expected: list[str]) -> Table:
    """The flags for the data's layout hold only if this is the same file."""
    if data.path and isinstance(source, str | os.PathLike) and _is(Path(source), data.path):
        return as_table(source, reading, expected)
    return as_table(source, Reading(missing=reading.missing), expected)


def _is(path: Path | None, other: Path | None) -> bool:
    return bool(path and other and os.path.exists(path) and path.samefile(other))


def _read(program: Program, table: Table, found: Mapping[str, str], reading: Reading) -> Dataset:
    """With times written as the data's are, or else as `simulate` writes them."""
    span = (program.reported + program.observations)[0].span
    wanted = tuple(Variable(label, (), span, (header,)) for label, header in found.items())
    clock = Clock(unit=program.clock.unit)
    as_data = dataclasses.replace(program, clock=clock, observations=wanted, inputs=())
    column = program.clock.column
    like_data = Reading(
        time=reading.time or column, dates=reading.dates, timezone=reading.timezone, sort=True
    )
    for attempt in (like_data, Reading(time=column, sort=True)):
        with suppress(DataError):
            return read_dataset(as_data, table, attempt)
    return read_dataset(as_data, table, Reading(sort=True))


def _matching_rows(known: Dataset, reported: Dataset, future: bool) -> Integers:
    """The table's row for each reported one, or -1. Rows that share a time match in order."""
    if not known.time_columns or not (reported.time_columns or future):
        places = np.arange(len(reported.series)) if future else reported.timeline.rows
        if len(known.series) == (places >= 0).sum():
            return np.where(places < 0, -1, np.searchsorted(np.sort(places[places >= 0]), places))
        if not known.time_columns:
            raise DataError(
                f"{known.name} has no time column and {counted(len(known.series), 'row')}, "
                f"but {int((places >= 0).sum()):,} are reported",
                hint="give it a time column, or one row for each",
            )
    if (known.timeline.moments is None) != (reported.timeline.moments is None):
        raise DataError(
            f"only one of {known.name} and {reported.name} gives its times as dates",
            hint="write both in the same way",
        )
    theirs, ours = (d.timeline.coordinate - known.timeline.coordinate[0] for d in (known, reported))
    theirs, ours = theirs.astype(float), ours.astype(float)
    gaps = np.diff(np.unique(ours))
    slack = _SAME_TIME * (gaps.min() if len(gaps) else 1.0)
    first = np.searchsorted(theirs, ours - slack)
    end = np.searchsorted(theirs, ours + slack, "right")
    seen: Counter[int] = Counter()
    rows = np.full(len(ours), -1)
    for at in np.flatnonzero(end > first).tolist():
        rows[at] = min(first[at] + seen[first[at]], end[at] - 1)
        seen[first[at]] += 1
    return rows


def state_headers(program: Program, dataset: Dataset) -> dict[str, str]:
    """The column of each state's elements. None may be taken for the time or a measured column."""
    taken = _measured(program) | {folded(time_header(program, dataset))}
    headers: dict[str, str] = {}
    used: set[str] = set()
    for label in (label for variable in program.reported for label in variable.labels):
        header = label
        while folded(header) in taken or header in used or names_time(header):
            header = f"true_{header}"
        headers[label] = header
        used.add(header)
    return headers


def _measured(program: Program) -> set[str]:
    return {
        folded(name) for v in program.declared_inputs + program.observations for name in v.columns
    }


def time_header(program: Program, dataset: Dataset) -> str:
    """The column that `simulate` writes the time in."""
    if program.clock.column is not None:
        return program.clock.column
    given, taken = dataset.time_columns, _measured(program)
    names = [*given[: len(given) == 1], "time", "t", "timestamp", "datetime", "date"]
    return next((n for n in names if names_time(n) and folded(n) not in taken), "row_time")
