"""Read a long table into the series of one model. Its cells and times are read once for all."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from driftline.common.concerns import Concern, about_series
from driftline.common.errors import DataError, UsageError
from driftline.common.options import Reading
from driftline.common.wording import counted, did_you_mean, quoted
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Clock, Program
from driftline.compiler.structure.noise import reads
from driftline.compiler.transforms.each import covariates, own_values, with_effects_as_states
from driftline.data import dataset
from driftline.data.cells import to_number
from driftline.data.columns import find_column, some
from driftline.data.dataset import Dataset, Match
from driftline.data.input_tables import read_input_tables
from driftline.data.inputs import Sources, Supply
from driftline.data.readers.sources import as_table, no_rows
from driftline.data.table import Table
from driftline.data.time.steps import needs_even_gaps, steps_in_each, undrifted
from driftline.data.time.timeline import Timeline, chosen_timing
from driftline.inference.core.panel import OwnValues, Panel
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.states.row_checks import row_concerns

MOST_JUDGED = 200  # series whose spacing is held against counters and doses, which is slow


@dataclass(frozen=True, kw_only=True)
class PanelDataset(Dataset):
    """The `parts` by label, in the `panel`'s order. `series` and `timeline` are the longest's."""

    parts: Mapping[str, Dataset]
    panel: Panel

    @property
    def rows(self) -> Panel:
        return self.panel

    @property
    def all_series(self) -> Sequence[Series]:
        return self.panel.series

    def where(self, row: int) -> dict[str, Any]:
        """Of a row among those of all the series, end to end."""
        label, own = self.panel.whose(row)
        return {"series": label} | self.parts[label].where(own)

    def to_dict(self) -> dict[str, Any]:
        missing = np.isnan(self.panel.joined.observations)
        counts = {"rows": len(missing), "missing": int(missing.sum()), "series": len(self.parts)}
        return super().to_dict() | counts


def panel_of(program: Program, parts: Mapping[str, Dataset], like: Dataset) -> PanelDataset:
    """These series, with what `like` says of the table that they came from."""
    parts = {label: parts[label] for label in in_order(list(parts))}
    series = tuple(part.series for part in parts.values())
    panel = Panel(tuple(parts), series, own_values(program, program.settings))
    _require_constant_inputs(program, panel)
    longest = max(parts.values(), key=lambda part: len(part.series.time))
    own: dict[str, Any] = {
        "series": longest.series,
        "timeline": longest.timeline,
        "supply": longest.supply,
    }
    own |= {"parts": parts, "panel": panel}
    return PanelDataset(**vars(like) | own)


def in_order(labels: list[str]) -> list[str]:
    """As numbers if they all are, so that 10 follows 9."""
    numbers = {label: to_number(label) for label in labels}
    if all(number is not None and number == number for number in numbers.values()):
        return sorted(labels, key=lambda label: (numbers[label], label))
    return sorted(labels)


def require_labels(flag: str, values: OwnValues, labels: Sequence[str], column: str) -> None:
    known = set(labels)
    for name, label in ((n, k) for n, own in values.items() for k in own if k not in known):
        raise UsageError(
            f"{flag} names {name}[{label}], but there is no {column} {quoted(label)}",
            hint=did_you_mean(label, labels) or f"the labels are {some(labels)}",
        )


def label_column(program: Program, table: Table) -> int:
    name = str(program.series_column)
    if (column := find_column(table, name)) is None:
        raise DataError(
            f"{table.name} has no column {quoted(name)} to tell its series apart",
            hint=f"{did_you_mean(name, table.headers)} ".lstrip()
            + f"its columns are {some(table.headers)}; name one in the model's series column=",
        )
    return column


def read_panel(
    program: Program, data: Any, reading: Reading | None = None, observed: bool = True
) -> PanelDataset:
    reading = reading or Reading()
    table = as_table(data, reading, dataset.names_expected(program, reading))
    column = label_column(program, table)
    sources = dataset.sources_beside(table, program, reading, program.series_column)
    match = dataset.match_columns(program, table, reading, observed, [column], sources.names)
    return panel_in(program, table, match, reading, sources)


def regular_panel(program: Program, rows: Any, count: int | None, reading: Reading) -> PanelDataset:
    """Empty series numbered from 1; or with no `count`, those that --inputs or --set name."""
    sources = Sources(read_input_tables(program, reading, program.series_column))
    named = {label for own in own_values(program, program.settings).values() for label in own}
    named |= {label for table in sources.tables for label in table.labels}
    labels = sorted(named) if named and not count else [str(k + 1) for k in range(count or 1)]
    dataset.checked_steps(
        rows, dataset.MAX_ADDED_ROWS // len(labels), f", for {len(labels):,} series"
    )
    reads_covariates = with_effects_as_states(program)
    first = dataset.regular_series(reads_covariates, rows, sources, labels[0])
    parts = dict.fromkeys(labels, first)
    for label in labels[1:] if any(table.labels for table in sources.tables) else ():
        parts[label] = dataset.regular_series(reads_covariates, rows, sources, label)
    return panel_of(program, parts, first)


def panel_in(
    program: Program, table: Table, match: Match, reading: Reading, sources: Sources
) -> PanelDataset:
    """The series in a table, or in a part of one, whose columns have been matched."""
    name, clock, found = str(program.series_column), program.clock, match.found
    table, labels, bounds = grouped(table, label_column(program, table))
    times, timing = chosen_timing(table, match.time, clock, reading, bounds)
    timeline, order = timing.timeline, timing.order
    inputs = dataset.values_in(table, [u for u in program.inputs if not u.past], found)
    inputs[np.isnan(inputs) & program.events[: inputs.shape[1]]] = 0.0
    readings = dataset.values_in(table, program.observations, found)
    inputs = inputs.take(order, 0)
    series = _series(program, timeline, bounds, readings.take(order, 0), inputs)

    def cell(first: int, row: int, element: str) -> str:
        return table.place(order[first + row], found[element])

    parts, has_inputs = {}, bool(program.declared_inputs or sources.tables)
    for label, own, first in zip(labels, series, bounds.tolist(), strict=False):
        supply = Supply(own, sources, label, table.name, partial(cell, first))
        rows = timeline.part(slice(first, first + len(own.time)))
        parts[label] = Dataset(own, rows, supply=supply if has_inputs else None)
    obs_columns = [found[k] for v in program.observations for k in v.labels if k in found]
    if sources.tables or program.interpolates or np.isnan(inputs).any():
        for label, part in parts.items():
            try:
                drawn = np.full(len(part.series), not obs_columns)
                parts[label] = dataset.supplied(with_effects_as_states(program), part, drawn)
            except DataError as error:
                raise error.about(f"{name} {quoted(label)}") from None
    columns = {label: table.headers[at] for label, at in found.items()}
    used = [
        f"read {counted(len(table), 'row')} of {table.name}, in {len(parts):,} series by "
        f"{quoted(name)}",
        dataset.columns_read(timing.source, columns),
        *list(table.remarks.values())[:1],
    ]
    first_part = parts[labels[0]]
    whole = Dataset(
        first_part.series,
        timeline,
        table.name,
        table.path,
        [table.headers[at] for at in times],
        columns | dict(first_part.columns),
        [
            "; ".join(used),
            *table.notices,
            *timing.notices,
            *_label_notices(name, labels),
            *_time_notices(program, timeline, bounds),
            *first_part.notices,
        ],
        [
            *timing.concerns,
            *_spacing_concerns(program, parts, timeline, bounds),
            *dataset.suspect_codes(table, obs_columns, readings),
        ],
    )
    return panel_of(program, parts, whole)


def grouped(table: Table, column: int) -> tuple[Table, list[str], Integers]:
    """The rows of each series together, the labels, and where each series begins and ends."""
    if (empty := table.empty_rows()).all():
        raise no_rows(table.name)
    table = table.take(np.flatnonzero(~empty)) if empty.any() else table
    cells = table.columns[column]
    if table.is_text(column):
        begins = np.append(True, cells[1:] != cells[:-1])
        kinds, which = cells[begins], np.cumsum(begins) - 1
    else:
        kinds, which = np.unique(cells, return_inverse=True)
    names = Table("", [""], [kinds]).labels(0)
    labels = in_order(list(set(names)))
    number = {label: at for at, label in enumerate(labels)}
    codes = np.fromiter(map(number.__getitem__, names), np.int64)[which]
    if "" in number:
        raise dataset.no_label(table, int((codes == number[""]).argmax()), column)
    if (codes[1:] < codes[:-1]).any():
        table = table.take(np.argsort(codes, kind="stable"))
    return table, labels, np.append(0, np.cumsum(np.bincount(codes)))


def _series(
    program: Program, timeline: Timeline, bounds: Integers, readings: Floats, inputs: Floats
) -> list[Series]:
    clock, stamps = program.clock, timeline.stamps
    t = undrifted(timeline.t, clock)
    starts, time, steps = steps_in_each(t, bounds, clock, bool(timeline.unit), timeline.place)
    numbers, resets = timeline.rows + 1, np.ones(len(t), bool)
    series = [
        Series(
            time[a:b],
            start,
            steps[a:b],
            readings[a:b],
            inputs[a:b],
            numbers[a:b],
            resets[a:b],
            stamps and stamps[a:b],
        )
        for start, (a, b) in zip(starts, pairwise(bounds.tolist()), strict=True)
    ]
    if any(given.past for given in program.inputs):
        series = [own.with_past_readings(program) for own in series]
    for at in np.unique(np.searchsorted(bounds, _repeats(time, bounds)) - 1).tolist():
        series[at] = series[at].with_shared_times(program)
    return series


def _repeats(t: Floats, bounds: Integers) -> Integers:
    """The rows that have the time of the row before them in their own series."""
    same = np.append(False, t[1:] == t[:-1])
    same[bounds[:-1]] = False
    return np.flatnonzero(same)


def _label_notices(column: str, labels: Sequence[str]) -> list[str]:
    """A slip in typing a label would split its series in two."""
    seen: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if (other := seen.setdefault(plain, label)) != label:
            return [
                f"{column} {quoted(other)} and {quoted(label)} look alike, but are separate "
                "series; if they are one, write the label the same way in every row"
            ]
    return []


def _time_notices(program: Program, timeline: Timeline, bounds: Integers) -> list[str]:
    repeats = _repeats(timeline.t, bounds)
    notices = [dataset.shared_time(program, timeline.place(at), len(repeats)) for at in repeats[:1]]
    firsts = () if timeline.moments is None else np.unique(timeline.moments[bounds[:-1]])
    if program.clock.reads_time and len(firsts) > 1:
        notices.append(
            "the series begin on different dates, and t counts from each one's own first row; "
            "for a season that they share, give the time of year as an input"
        )
    return notices


def _spacing_concerns(
    program: Program, parts: Mapping[str, Dataset], timeline: Timeline, bounds: Integers
) -> list[Concern]:
    found = {label: list(part.concerns) for label, part in parts.items() if part.concerns}
    for label in list(parts)[:: -(-len(parts) // MOST_JUDGED)]:
        if doubts := row_concerns(program, parts[label].series, timeline.unit):
            found.setdefault(label, []).extend(doubts)
    uneven = _uneven_gaps(program.clock, parts, timeline, bounds) if program.states else []
    return [*uneven, *about_series(str(program.series_column), found)]


def _uneven_gaps(
    clock: Clock, parts: Mapping[str, Dataset], timeline: Timeline, bounds: Integers
) -> list[Concern]:
    """A step must mean the same in all the series, as well as within each."""
    gaps = np.diff(timeline.t, prepend=0.0)
    gaps[bounds[:-1]] = 0.0
    if clock.start is not None and (clock.unit or not timeline.unit):
        gaps[bounds[:-1]] = timeline.t[bounds[:-1]] - clock.start
    lengths = gaps[gaps > 0]
    if not (needs_even_gaps(clock) and len(lengths)) or np.ptp(lengths) <= 1e-9 * lengths.min():
        return []
    for part in parts.values():
        if found := dataset.uneven_gaps_in(part.timeline, part.series.start, clock):
            return found
    # Each is even in itself, if only to its rounding or but for weekends.
    usual = np.minimum.reduceat(np.where(gaps > 0, gaps, np.inf), bounds[:-1])
    most = np.where(np.isfinite(usual), usual, 0.0).argmax()
    if usual[most] <= 1.05 * usual.min():
        return []
    labels, unit = list(parts), f', unit="{timeline.unit}"' if timeline.unit else ""
    return [
        Concern(
            "uneven-gaps",
            f"The gaps in time are {usual[most]:.6g} in {quoted(labels[most])} and "
            f"{usual.min():.6g} in {quoted(labels[usual.argmin()])}, but each is crossed in one "
            "step.",
            f"Write `time step={usual.min():.10g}{unit}` to take more steps across longer gaps, "
            "or use dt in the model.",
        )
    ]


def _require_constant_inputs(program: Program, panel: Panel) -> None:
    """An `each param` is drawn once, so an input that its distribution reads has one value."""
    for given in covariates(program):
        readers = [
            p for p in program.priors if reads(p.distribution.nodes, {given.symbol("input")})
        ]
        rows, firsts = panel.joined, np.repeat(panel.bounds[:-1], np.diff(panel.bounds))
        values = by_name(program.inputs, rows.inputs)[given.name].reshape(len(rows), -1)
        for row, at in np.argwhere(values != values[firsts])[:1].tolist():
            label = panel.labels[np.searchsorted(panel.bounds, row, "right") - 1]
            raise DataError(
                f"the distribution of '{readers[0].label}' reads '{given.labels[at]}', which "
                f"changes within {program.series_column} {quoted(label)}: it is "
                f"{values[firsts[row], at]:.10g} at {rows.place(firsts[row])}, and "
                f"{values[row, at]:.10g} at {rows.place(row)}",
                readers[0].span,
                "give it one value in each series, or read it in step or observe instead",
            )
