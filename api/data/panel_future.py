"""The rows to forecast in each series of a panel, and the series that only they name."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from driftline.common.concerns import about_series
from driftline.common.errors import DriftlineError
from driftline.common.options import Reading
from driftline.common.wording import quoted
from driftline.compiler.ir.program import Program
from driftline.data import extension
from driftline.data.columns import find_column, some
from driftline.data.dataset import Dataset, match_columns, names_expected
from driftline.data.inputs import Sources
from driftline.data.panels import PanelDataset, grouped, panel_in, panel_of
from driftline.data.readers.sources import as_table
from driftline.data.table import Table


class Extended(NamedTuple):
    """The `whole` of each series, and how many of its rows are `known`, by label."""

    whole: PanelDataset
    known: dict[str, int]
    future: Table | None


def with_futures(
    program: Program, given: PanelDataset, steps: Any, source: Any, reading: Reading
) -> Extended:
    """A table with the series' column says which series to forecast, and may name new ones."""
    name, reading = str(program.series_column), replace(reading, sort=True)
    table = None if source is None else as_table(source, reading, names_expected(program, reading))
    futures: dict[str, Table | None] = dict.fromkeys(given.parts, table)
    column = None if table is None else find_column(table, name)
    if table is not None and column is not None:
        ordered, labels, bounds = grouped(table, column)
        rows = np.split(np.arange(len(ordered)), bounds[1:-1])
        futures = dict(zip(labels, map(ordered.take, rows), strict=True))
    parts = dict(given.parts)
    for label, own in futures.items():
        try:
            if own is not None and label not in parts:
                parts[label] = _new_series(program, own, steps, reading, given)
                continue
            future = own and extension.read_future(program, own, reading, given.parts[label])
            past = replace(parts[label], time_columns=given.time_columns, concerns=given.concerns)
            parts[label] = extension.with_future(
                program, past, steps, future or None, given.timeline
            )
        except DriftlineError as error:
            raise error.about(f"{name} {quoted(label)}") from None
    notices = list(given.notices)
    if new := [label for label in futures if label not in given.parts]:
        notices.append(f"new series, which start from init with no readings: {some(new)}")
    if idle := [label for label in given.parts if label not in futures]:
        notices.append(
            f"series with no rows to forecast, which inform only the params: {some(idle)}"
        )
    codes = {concern.code for concern in given.concerns}
    doubts = {k: [c for c in part.concerns if c.code not in codes] for k, part in parts.items()}
    like = replace(given, notices=notices, concerns=[*given.concerns, *about_series(name, doubts)])
    known = {k: len(given.parts[k].series) if k in given.parts else 0 for k in parts}
    return Extended(panel_of(program, parts, like), known, table)


def _new_series(
    program: Program, table: Table, steps: Any, reading: Reading, given: Dataset
) -> Dataset:
    sources = given.supply.sources if given.supply else Sources()
    spoken_for = [at for at in [find_column(table, str(program.series_column))] if at is not None]
    match = match_columns(program, table, reading, False, spoken_for, sources.names)
    read = panel_in(program, table, match, reading, sources)
    if steps is not None and steps < len(table):
        kept = np.flatnonzero(np.isin(table.rows, read.timeline.rows[:steps]))
        read = panel_in(program, table.take(kept), match, reading, sources)
    (part,) = read.parts.values()
    return replace(part, concerns=read.concerns)
