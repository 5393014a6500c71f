"""Rows of data, the steps between them, and how a script reads them from a CSV file."""

import csv
import re
from typing import Any

import numpy as np


class Data:
    """Rows in time order. Row r is reached in `steps[r]` steps from the row before or `start`.

    `values` holds each obs and input, with the row as its first axis; NaN is a missing obs.
    Counters return to 0 after the rows marked in `resets`, by default all of them. A step
    is at most `step` long, and ends wherever one of the `periods` does. A unit of time has so many
    `ticks`, on which the steps' times are kept.

    If only some rows are `given`, the rest just change the inputs between them. They are kept in
    `along`, to which `departure_row` and `arrival_row` point.
    """

    def __init__(
        self,
        time: Any,
        start: float,
        steps: Any,
        values: dict[str, Any],
        resets: Any = True,
        step: float | None = None,
        periods: tuple[float, ...] = (),
        ticks: float = 0,
        given: Any = None,
    ) -> None:
        self.time, self.start, self.values = np.asarray(time, float), start, values
        steps = np.asarray(steps, int)
        self.n_rows, self.n_steps = len(self.time), int(steps.sum())
        self.point = np.cumsum(steps)  # where each row is on the path
        self.next_row = np.repeat(np.arange(self.n_rows), steps)
        taken = np.arange(self.n_steps) - (self.point - steps)[self.next_row]
        origin = np.append(start, self.time)[self.next_row]
        self.dt = (self.time[self.next_row] - origin) / steps[self.next_row]
        arrives = taken + 1 == steps[self.next_row]
        ends = origin + (taken + 1) * self.dt
        for row, cut in cut_gaps(self.time, start, step, periods).items():
            own = slice(self.point[row] - steps[row], self.point[row])
            ends[own], self.dt[own] = cut[1:], np.diff(cut)
        ends = without_drift(ends, np.maximum(np.abs(origin), abs(start)), ticks)
        self.arrival = np.where(arrives, self.time[self.next_row], ends)
        self.departure = np.where(taken == 0, origin, np.roll(self.arrival, 1))
        self.leaves_row = (taken == 0) & (self.next_row > 0)
        self.departure_row = np.maximum(self.next_row - 1, 0)
        self.arrival_row = np.where(arrives, self.next_row, self.departure_row)
        first_reset = np.full(self.n_steps + 1, self.n_rows)
        resetting = np.flatnonzero(np.broadcast_to(resets, self.n_rows))
        np.minimum.at(first_reset, self.point[resetting], resetting)
        self.step_keeps_count = first_reset[:-1] == self.n_rows
        self.row_keeps_count = first_reset[self.point] >= np.arange(self.n_rows)
        self.along = values
        if given is not None:
            self.values = {name: column[given] for name, column in values.items()}
            self.n_rows, self.time, self.point = len(given), self.time[given], self.point[given]
            self.next_row = np.searchsorted(given, self.next_row)
            self.row_keeps_count = self.row_keeps_count[given]


def without_drift(time: Any, size: Any, ticks: float) -> Any:
    """0.3 for 0.30000000000000004: times that are off a tick only in their last bits go onto it."""
    if not ticks:
        return time
    near = np.rint(time * ticks) / ticks
    close = np.abs(near - time) <= 2.0**-48 * np.maximum(np.abs(time), size)
    return np.where(close & (np.abs(time) * ticks < 2.0**51), near, time)


def cut_gaps(
    time: Any, start: float, step: float | None, periods: tuple[float, ...]
) -> dict[int, Any]:
    """For each row in whose gap a period ends, the times of the steps across that gap."""
    found = {}
    for row, end in enumerate(time if periods else []):
        points, cuts = [time[row - 1] if row else start], 0
        while points[-1] < end:
            origin, cut = points[-1], end
            for every in periods:
                over = start + every * (np.floor((origin - start) / every + 1e-6) + 1)
                cut = over if origin < over < cut - 1e-6 * every else cut
            count = max(int(np.ceil((cut - origin) / step - 1e-6)), 1) if step else 1
            points += list(np.linspace(origin, cut, count + 1)[1:])
            cuts += cut < end
        if cuts:
            found[row] = np.array(points)
    return found


def column_key(name: str) -> str:
    return name.strip().casefold().replace(" ", "_")


def find_column(header: list[str], name: str) -> int:
    found = [k for k, title in enumerate(header) if column_key(title) == column_key(name)]
    if len(found) > 1:
        found = [k for k in found if header[k].strip() == name]
    if len(found) != 1:
        raise ValueError(f"the data needs exactly one column {name!r}; it has {header}")
    return found[0]


def read_column(table: list[list[str]], name: str, required: bool) -> Any:
    at, rows = find_column(table[0], name), table[1:]
    values = np.full(len(rows), np.nan)
    for row, cells in enumerate(rows):
        cell = cells[at].strip()
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cell):
            values[row] = float(cell)
        elif cell or required:
            raise ValueError(f"row {row + 1} needs a number in column {name!r}, not {cell!r}")
    return values


def read_times(table: list[list[str]], column: str | None, taken: list[str]) -> Any:
    if column is None:
        usual = ("time", "date", "datetime", "timestamp", "year", "day")
        others = [title for title in table[0] if column_key(title) not in map(column_key, taken)]
        found = [title for title in others if title.strip() == "t" or column_key(title) in usual]
        if len(found) > 1:
            raise ValueError(f"any of {found} could be the time; name one with 'time column='")
        if not found:
            return np.arange(len(table) - 1.0)
        column = found[0].strip()
    return read_column(table, column, required=True)


def count_steps(gaps: Any, step: float | None, reads_dt: bool, row_numbers: Any) -> Any:
    if (gaps < 0).any():
        raise ValueError(f"time goes back at row {row_numbers[gaps < 0][0]}")
    if step is None:
        return (gaps > 0).astype(int)
    ratio = gaps / step
    whole = np.isclose(ratio, np.rint(ratio), rtol=1e-6, atol=0)
    if not (reads_dt or whole.all()):
        raise ValueError(f"the gap before row {row_numbers[~whole][0]} is no multiple of {step}")
    return np.where(whole, np.rint(ratio), np.ceil(ratio)).astype(int)


def read_table(path: str) -> list[list[str]]:
    """The header and rows of a clean file."""
    with open(path, newline="", encoding="utf-8-sig") as file:
        table = list(csv.reader(file))
    while table and not table[-1]:
        table.pop()
    if len(table) < 2:
        raise ValueError("the data needs a header and at least one row")
    table = [cells or [""] for cells in table if cells or len(table[0]) == 1]
    for row, cells in enumerate(table):
        if len(cells) != len(table[0]):
            raise ValueError(f"row {row} has {len(cells)} cells, and the header {len(table[0])}")
    return table


def split_table(table: list[list[str]], column: str) -> dict[str, list[list[str]]]:
    """The table of each series by its label, in sorted order."""
    at, parts = find_column(table[0], column), dict[str, list[list[str]]]()
    for row, cells in enumerate(table[1:]):
        if not (label := cells[at].strip()):
            raise ValueError(f"row {row + 1} needs a label in column {column!r}")
        parts.setdefault(label, [table[0][:at] + table[0][at + 1 :]])
        parts[label].append(cells[:at] + cells[at + 1 :])
    return dict(sorted(parts.items()))


def read_rows(
    table: list[list[str]],
    observations: dict[str, Any],
    inputs: dict[str, Any],
    column: str | None = None,
    start: float | None = None,
    step: float | None = None,
    reads_dt: bool = False,
    periods: tuple[float, ...] = (),
    ticks: float = 0,
    events: tuple[str, ...] = (),
) -> Data:
    """Read a table with numeric times. Each obs and input gives its columns in its shape."""
    titles = {name: np.array(given, object) for name, given in {**observations, **inputs}.items()}
    time = read_times(table, column, [title for given in titles.values() for title in given.flat])
    order = np.arange(len(time))[:: -1 if (np.diff(time) <= 0).all() and time[0] > time[-1] else 1]
    values = {}
    for name, given in titles.items():
        required = name in inputs and name not in events
        columns = [read_column(table, title, required) for title in given.flat]
        values[name] = np.stack(columns, axis=1)[order].reshape(-1, *given.shape)
    time = without_drift(time[order], abs(start or 0), ticks)
    start = time[0] if start is None else start
    steps = count_steps(np.diff(time, prepend=start), step, reads_dt, order + 1)
    for row, cut in cut_gaps(time, start, step, periods).items():
        steps[row] = len(cut) - 1
    shared = np.diff(time) == 0
    for name in events:  # one that a row at the same time must see acts in a step of no length
        values[name] = np.nan_to_num(values[name])
        steps[1:][shared & values[name].reshape(len(time), -1)[:-1].any(axis=1)] = 1
    return Data(time, start, steps, values, np.append(~shared, True), step, periods, ticks)


def with_past(data: Data, columns: dict[str, tuple[str, str, int]], complete: bool) -> Data:
    """Add the values that hold past readings: each a part of an obs, or an input some rows back.

    A model for `complete` data has no draw to stand in for an empty cell.
    """
    rows, steps = np.arange(data.n_rows), np.diff(data.point, prepend=0)
    parts = {part for _, part, _ in columns.values()}
    sound = steps[0] == 0 and ("row" in parts or (steps <= 1).all())
    for name, (source, part, lag) in columns.items():
        if part in ("age", "row"):
            data.values[name] = rows * 1.0 if part == "age" else np.ones(data.n_rows)
        elif part == "back":
            data.values[name] = data.values[source][np.maximum(rows - lag, 0)]
            sound &= steps[1:].all()
        else:
            seen = ~np.isnan(data.values[source])
            data.values[name] = seen * 1.0 if part == "seen" else np.nan_to_num(data.values[source])
            sound &= seen[:-1].all()
    if complete and not sound:
        raise ValueError("step reads past readings, so this script needs one before every step")
    return data
