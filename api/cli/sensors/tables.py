"""What the sensor commands share: reading places and times, and handing over a table."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from driftline.cli.console import printable
from driftline.cli.delivery import Save, deliver, save_text
from driftline.common.concerns import Concern
from driftline.common.errors import DataError, UsageError
from driftline.common.files import checked_target
from driftline.common.messages import Messages
from driftline.common.wording import listed, quoted
from driftline.data.columns import folded
from driftline.data.named import NamedColumns
from driftline.data.time.elapsed import iso_stamps
from driftline.data.time.timeline import Timeline
from driftline.render.formats import csv_text, json_text
from driftline.results.record import FORMAT_VERSION, plain
from driftline.sensors.intervals import intervals

Columns = dict[str, np.ndarray]

_MICRO = 1_000_000
_DAY = 86_400
_OFFSET = re.compile(r"T.*([+-])(\d\d):(\d\d)$")


class Delivery:
    """Where a command's table goes. The files are checked before the work starts."""

    def __init__(
        self, command: str, outputs: Sequence[str], as_json: bool, inputs: Sequence[str | None]
    ) -> None:
        self.command, self.as_json, self.messages = command, as_json, Messages()
        read = [path for path in inputs if path]
        self.targets = {
            checked_target(path, [".csv", ".json"], read): path.lower().endswith(".json")
            for path in outputs
        }
        self.other_files: dict[Path, Save] = {}

    def send(self, columns: Columns, **details: Any) -> None:
        def text(as_json: bool) -> str:
            if not as_json:
                return csv_text(columns)
            about = {"format_version": FORMAT_VERSION, "command": f"sensors {self.command}"}
            said = {"notices": self.messages.notices, "warnings": self.messages.warnings}
            said["warning_codes"] = self.messages.warning_codes
            return json_text(plain(about | columns | {"details": details} | said))

        tables = {
            target: partial(save_text, text(as_json)) for target, as_json in self.targets.items()
        }
        deliver(
            self.other_files | tables,
            lambda: printable(text(self.as_json)),
            ".json" if self.as_json else ".csv",
            printed=self.as_json or not tables,
        )


class Slots(NamedTuple):
    """A time for each interval, and the interval of each row of a timeline."""

    times: np.ndarray
    of_row: np.ndarray


def slots(timeline: Timeline, every: float, share: float) -> Slots:
    """Cut a timeline into intervals, each stamped that `share` of the way through it.

    Dates count from the first day's midnight, and whole days follow the local clock.
    """
    if timeline.moments is None or timeline.stamps is None:
        starts, of_row = intervals(timeline.t, every)
        return Slots(np.round(starts + share * every, 9), of_row)
    zones = [_OFFSET.search(stamp) for stamp in timeline.stamps]
    minutes = [int(z[1] + z[2]) * 60 + int(z[1] + z[3]) if z else 0 for z in zones]
    offsets, daily = np.array(minutes) * 60 * _MICRO, every % _DAY == 0
    clock = timeline.moments.astype(np.int64) + (offsets if daily else offsets[0])
    midnight = clock[0] - clock[0] % (_DAY * _MICRO)
    starts, of_row = intervals((clock - midnight) / _MICRO, every)
    local = midnight + np.round((starts + share * every) * _MICRO).astype(np.int64)
    if daily or zones[0] is None:
        return Slots(np.array(iso_stamps(local, None)), of_row)
    then = offsets[np.searchsorted(of_row, np.arange(len(starts)))]
    return Slots(np.array(iso_stamps(local - offsets[0] + then, then)), of_row)


def for_each_series(
    table: NamedColumns,
    by: str | None,
    messages: Messages,
    work: Callable[[NamedColumns, Messages], Columns],
) -> Columns:
    """The work's rows for the whole table, or for each part of it with its label beside them."""
    if by is None:
        return work(table, messages)
    parts = []
    for label, part in table.split(by).items():
        try:
            columns = work(part, _AboutSeries(messages, f"{by} {quoted(label)}"))
        except DataError as error:
            raise DataError(f"{by} {quoted(label)}: {error.message}", hint=error.hint) from None
        if folded(by) in map(folded, columns):
            raise UsageError(f"the result has its own column {quoted(by)}", hint="rename yours")
        parts.append(columns | {by: np.array([label] * len(next(iter(columns.values()))))})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class _AboutSeries(Messages):
    """Says which series a warning is about, and gives each notice once."""

    def __init__(self, messages: Messages, series: str) -> None:
        self.messages, self.series = messages, series

    def note(self, *notices: str) -> None:
        self.messages.note(*(text for text in notices if text not in self.messages.notices))

    def warn(self, concerns: Iterable[Concern]) -> None:
        self.messages.warn(concern.about(self.series) for concern in concerns)


def column_names(given: Mapping[str, str], *known: str) -> dict[str, str]:
    """Each of the command's columns under the name that `--column` gives it."""
    for name in given:
        if name not in known:
            raise UsageError(
                f"--column cannot name {quoted(name)}", hint=f"it can name {listed(known)}"
            )
    return {name: given.get(name, name) for name in known}


def first_of(table: NamedColumns, *names: str) -> str:
    """The first of those columns that the table has."""
    for name in names:
        if name in table:
            return name
    raise DataError(
        f"{table.table.name} has no column {listed(map(quoted, names), 'or')}",
        hint=f"its columns are {listed(map(quoted, table.names[:12]))}; rename one",
    )


def places(table: NamedColumns, fewest: int = 2) -> np.ndarray:
    """The columns x, y and z, of which the first `fewest` must be there, and none have a gap."""
    if not table.table.named and fewest <= len(table.names) <= 3:
        headers = list("xyz"[: len(table.names)])
        table = replace(table, table=replace(table.table, headers=headers))
    needed = [first_of(table, axis) for axis in "xyz"[:fewest]]
    count = max(len(needed), *(at + 1 for at, axis in enumerate("xyz") if axis in table))
    points = np.column_stack(
        [table.numbers(axis) if axis in table else np.zeros(len(table)) for axis in "xyz"[:count]]
    )
    if np.isnan(points).any():
        row, axis = np.argwhere(np.isnan(points))[0]
        raise DataError(
            f"row {table.table.rows[row] + 1} of {table.table.name} has no {'xyz'[axis]}",
            hint="give every coordinate, in metres",
        )
    return points
