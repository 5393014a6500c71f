"""`driftline sensors levels`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from driftline.cli.sensors.tables import Columns, Delivery, column_names, for_each_series, slots
from driftline.common.concerns import Concern
from driftline.common.errors import DataError, UsageError
from driftline.common.messages import Messages
from driftline.common.wording import quoted
from driftline.data.columns import folded, some
from driftline.data.named import NamedColumns, read_table
from driftline.sensors.levels import Indicators, indicators

_PLAUSIBLE = (-50, 300)  # dB, wide enough for levels under water


def run(
    file: str,
    level: str | None,
    every: float | None,
    by: str | None,
    outputs: Sequence[str],
    as_json: bool,
    column: Mapping[str, str],
    **reading: Any,
) -> None:
    delivery = Delivery("levels", outputs, as_json, [file])
    level = level or (column_names(column, "level")["level"] if column else None)
    table = read_table(file, [level] if level else [], **reading)
    timed = table.time_columns
    name = level or _only_column(table, timed, by)
    if every is not None and not timed:
        raise DataError(
            f"--every needs times, and {table.table.name} has no time column",
            hint="name it with --time COLUMN",
        )
    if np.isnan(table.numbers(name, "--level COLUMN")).all():
        raise DataError(
            f"column {quoted(name)} of {table.table.name} is empty",
            hint="choose another with --level COLUMN",
        )
    delivery.messages.note(*table.notices)

    def work(part: NamedColumns, messages: Messages) -> Columns:
        return _indicators(part, name, every, bool(timed), messages)

    delivery.send(for_each_series(table, by, delivery.messages, work), level=name, every=every)


def _only_column(table: NamedColumns, timed: Sequence[int], by: str | None) -> str:
    headers = enumerate(table.table.headers)
    rest = [h for at, h in headers if h and at not in timed and folded(h) != folded(by or "")]
    if len(rest) != 1:
        raise UsageError(
            f"say which column of {table.table.name} holds the levels",
            hint=f"give --level COLUMN, one of {some(rest)}",
        )
    return rest[0]


def _indicators(
    table: NamedColumns, name: str, every: float | None, timed: bool, messages: Messages
) -> Columns:
    timing = table.timing()
    timeline, levels = timing.timeline, table.numbers(name)[timing.order]
    messages.note(f"levels from {quoted(name.strip())}; {timing.source}", *timing.notices)
    messages.warn([*timing.concerns, *_doubts(timeline.t, levels)])
    if every is None:
        times, parts = timeline.labels[:1], [levels]
    else:
        times, of_row = slots(timeline, every, share=0)
        parts = np.split(levels, np.searchsorted(of_row, np.arange(1, len(times))))
    rows = np.array([indicators(part) for part in parts]).round(6)
    columns = dict(zip(Indicators._fields, rows.T, strict=True))
    counts = columns["readings"] = columns["readings"].astype(int)
    if thin := np.count_nonzero(counts < counts.max() / 2):
        message = f"{thin:,} of {len(counts):,} intervals are under half full"
        messages.warn([Concern("thin-intervals", f"{message}; see column 'readings'")])
    return ({"time": times} if timed else {}) | columns


def _doubts(t: np.ndarray, levels: np.ndarray) -> Iterator[Concern]:
    if missing := np.count_nonzero(np.isnan(levels)):
        message = f"{missing:,} of {len(levels):,} readings are empty, and were left out"
        yield Concern("empty-readings", message)
    odd = levels[(levels < _PLAUSIBLE[0]) | (levels > _PLAUSIBLE[1])]
    if len(odd):
        yield Concern(
            "implausible-levels",
            f"{len(odd):,} readings such as {odd[0]:g} are unlikely as levels in dB; "
            f"if that means no value, give --missing {odd[0]:g}",
        )
    gaps = np.diff(t)
    if len(gaps) and np.mean(np.abs(gaps - np.median(gaps)) > np.median(gaps) / 2) > 0.05:
        message = "the readings are not evenly spaced in time, yet each counts alike"
        yield Concern("uneven-readings", message)
