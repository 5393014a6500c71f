"""The answers for a model with `series`: what the series share, and each one's own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.common.wording import counted, did_you_mean, listed, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.transforms.each import one_series
from driftline.inference.core.panel import Panel as SeriesPanel
from driftline.inference.core.results import Run
from driftline.inference.core.series import Series
from driftline.render import (
    charts,
    panel_groups,
    panel_plots,
    plots,
    replicas,
    residuals,
    searches,
    text,
)
from driftline.render.charts import Panel
from driftline.render.estimate import Estimate
from driftline.render.forecast import Forecast
from driftline.render.groups import SAMPLE, Groups, filled, labelled
from driftline.render.report.contents import MOST_ROWS, Answer, Section
from driftline.render.result import Result
from driftline.render.simulated import Simulated
from driftline.render.tables import Columns, at_row, by_element, by_label, by_parameter
from driftline.results.kinds import ForecastRecord, PanelRecord, PanelSimulatedRecord

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_SERIES_LISTED, _COLUMNS_LISTED = 12, 8  # on the terminal, and in a report
_SERIES_DRAWN, _PANELS_OF_A_SERIES = 4, 2  # one by one, in a report
_TABLES = ("states", "parameters", "series", "paths", "hub")


class SeriesResults(Mapping[str, Any]):
    """Each series' result by its label, made when it is asked for."""

    def __init__(self, records: Mapping[str, Any], show: Callable[[Any], Result]) -> None:
        self._records, self._show = records, show

    def __getitem__(self, label: Any) -> Any:
        if str(label) not in self._records:
            hint = did_you_mean(str(label), self._records)
            raise KeyError(f"there is no series {quoted(str(label))}. {hint}".strip())
        return self._show(self._records[str(label)])

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return f"<{len(self):,} series>"


class PanelEstimate(Estimate):
    """The `log_likelihood` of all the series, and the `parameters` that they share.

    `series[label]`, or just `[label]`, is one series' result, with its own `states`, `parameters`
    and `log_likelihood`.
    """

    record: PanelRecord

    def __init__(
        self, record: PanelRecord, program: Program | None = None, given: SeriesPanel | None = None
    ) -> None:
        """Only a fresh result has the series as `given`, from which its residuals are found."""
        super().__init__(record, program)
        self._given = given

    def _find_residuals(self) -> tuple[list[str], list[Concern]]:
        if not (self._program and self._given):
            return super()._find_residuals()
        panel = self._given.as_read_by(self._program)
        return residuals.find(self.record, one_series(self._program), panel)

    def _rows_given(self) -> Series | None:
        return self._given.longest if self._given else None

    @cached_property
    def series(self) -> Mapping[str, Any]:
        def show(part: Any) -> Estimate:
            kind = Forecast if isinstance(part, ForecastRecord) else Estimate
            result = kind(part, self._program)
            result.check_residuals(False)
            return result

        return SeriesResults(self.record.series, show)

    def __getitem__(self, label: Any) -> Any:
        return self.series[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.series)

    def to_pandas(self, table: str | None = None) -> pandas.DataFrame:
        """The "states" by series and time, the "parameters" by name and series, or a line for each
        of the "series"; by default, the command's table. A shared param has the label ""."""
        import pandas

        columns = self.table(table)
        return pandas.DataFrame(columns).set_index(list(columns)[: 1 + (table != "series")])

    def table(self, name: str | None, as_text: bool = False) -> Columns:
        name = name or self.record.provenance.call.flags.get("csv")
        if name not in (None, *_TABLES):
            raise UsageError(f"there is no table {name!r}", hint=f"use {listed(_TABLES, 'or')}")
        column, parts = self.series_column, self.record.series
        if name == "series" or not parts:
            return self._overview(len(parts))
        if name == "parameters" or (name is None and self.command == "fit"):
            tables = {"": by_parameter(self.parameters)}
            tables |= {k: by_parameter(p.parameters) for k, p in parts.items() if p.parameters}
            labels, names, *rest = by_label(column, tables).items()
            return dict([names, labels, *rest])
        shown = [k for k, part in parts.items() if name != "paths" or part.sample_paths] or parts
        tables = {label: self[label].table(name or "states", as_text) for label in shown}
        return by_label(column, tables)

    def _overview(self, count: int) -> Columns:
        """A line for each of the first series: its likelihood, params and last estimates."""
        lines = {}
        for label, part in islice(self.record.series.items(), count):
            line = {"rows": np.array([len(part.time)])}
            if part.log_likelihood is not None:
                line["log_likelihood"] = np.array([part.log_likelihood])
            last = {} if self.command == "fit" else getattr(part, "observations", {}) | part.states
            for name, summary in (part.parameters | at_row(last, -1)).items():
                middle = next(key for key in ("mean", "estimate", "path") if key in summary)
                found = by_element("", {name: summary}, [middle, "sd", "se"])
                for at, element in enumerate(found.pop("").tolist()):
                    for key, values in found.items():
                        line[element if key == middle else f"{element}_{key}"] = values[[at]]
            lines[label] = line
        return by_label(self.series_column, lines)

    def _row_tables(self) -> list[Columns]:
        return [self._listing(_SERIES_LISTED)] if self.record.series else []

    def _listing(self, count: int) -> Columns:
        return dict(islice(self._overview(count).items(), 1 + _COLUMNS_LISTED))

    def _about_the_series(self) -> str:
        count = len(self.record.series)
        words = f"{count:,} series by {quoted(self.series_column)}"
        words += f", of which the first {_SERIES_LISTED} are listed" * (count > _SERIES_LISTED)
        return words + ("" if self.command == "fit" else "; states are at each one's last row")

    def _text(self) -> str:
        return f"{super()._text()}\n{self._about_the_series()}"

    def answer(self) -> Answer:
        answer = super().answer()
        headline = answer.headline
        if not self.parameters:
            headline = f"{len(self.record.series):,} series have estimates."
        sentences = [*answer.sentences, f"There are {self._about_the_series()}."]
        return Answer(headline, sentences, answer.tables)

    def _claims(self) -> tuple[str, str, Any]:
        return "", "is about", self.parameters

    def traces(self) -> Columns:
        return {}

    def plot(self, kind: str | None = None, **keywords: Any) -> Figure:
        """All the series together. For one alone, use `result[label].plot()`."""
        if kind == "ppc" and any(part.predicted for part in self.record.series.values()):
            raise UsageError("the ppc plot is of one series", hint='use result[label].plot("ppc")')
        return super().plot(kind, **keywords)

    def title(self) -> str:
        return f"{len(self.record.series):,} series by {self.series_column}"

    def overlaid(self, records: plots.Methods) -> list[Panel]:
        own = panel_plots.own_parameters(self.record)
        return [
            *panel_plots.estimates(self.record),
            *plots.parameters(records, self._program),
            *own,
        ]

    def sections(self, records: plots.Methods | None = None) -> list[Section]:
        record, records = self.record, records or {self.method: self.record}
        singly = [
            panel._replace(caption=f"{self.series_column} {label}")
            for label in islice(self.series, _SERIES_DRAWN)
            for panel in self[label].panels()[:_PANELS_OF_A_SERIES]
            if panel.over_time
        ]
        together = "All the series together."
        if len(record.series) > panel_plots.MOST_COLOURED:
            together += " The median is of their lines, and is solid where nearly all are running."
        return [
            Section(
                "Forecast" if self.command == "forecast" else "States",
                together,
                panel_plots.estimates(record),
            ),
            self._parameters_section("Shared params", records),
            self._own_section(),
            searches.section(record),
            *([self.residuals.section()] if record.residuals else []),
            replicas.panel_section(record, _SERIES_DRAWN),
            Section("The first series", "One by one, over their data.", singly),
        ]

    def _own_section(self) -> Section:
        """Its table has what the opening's left out: all the series, or else the extremes."""
        words, tables = "The series in order of their values, with 90% intervals.", []
        panels, count = panel_plots.own_parameters(self.record), len(self.record.series)
        if panels and count > MOST_ROWS:
            words += " The table has the lowest and the highest. A .csv or .json file has them all."
            tables = [table for table in [panel_plots.extremes(self.record)] if table]
        elif panels and count > _SERIES_LISTED:
            tables = [self._listing(count)]
        return Section("Each series' own params", words, panels, tables)

    @cached_property
    def _log_likelihood_group(self) -> Any:
        record, program = self.record, self._program
        if not (program and self._given and record.command == "fit") or record.unfinished:
            return None
        from driftline.inference.diagnostics.panel_leave_one_out import by_series

        given = self._given
        is_as_read = all(
            len(series) == len(record.series[label].time)
            for label, series in zip(given.labels, given.series, strict=True)
        )
        if any(u.past for u in program.inputs) or not (is_as_read and record.draws):
            return None
        runs = {
            label: Run(self.method, draws=record.draws | part.draws, paths=part.paths)
            for label, part in record.series.items()
        }
        obs, found = program.observations, by_series(program, given, runs)
        name = obs[0].name if sum(v.size for v in obs) == 1 else "readings"
        return panel_groups.of_readings(record, name, found) if found else None

    def groups(self) -> Groups:
        return panel_groups.merged(super().groups(), panel_groups.of_estimates(self.record))

    def restore(self, groups: Groups) -> None:
        super().restore(panel_groups.shared_in(groups))
        panel_groups.restore(self.record, groups)


class PanelSimulated(Simulated):
    """The shared `parameters`. `series[label]`, or just `[label]`, is one series' own draw."""

    record: PanelSimulatedRecord

    @cached_property
    def series(self) -> Mapping[str, Any]:
        return SeriesResults(self.record.series, Simulated)

    def __getitem__(self, label: Any) -> Any:
        return self.series[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.series)

    def columns(self, as_text: bool = False) -> Columns:
        tables = {label: part.columns(as_text) for label, part in self.series.items()}
        return by_label(self.series_column, tables)

    def to_pandas(self) -> pandas.DataFrame:
        """The long table, with the labels and times as ordinary columns."""
        import pandas

        return pandas.DataFrame(self.columns())

    def _text(self) -> str:
        return text.table(self.columns(as_text=True))

    def traces(self) -> Columns:
        return {}

    def panels(self) -> list[charts.Panel]:
        return panel_plots.simulated(self.record)

    def answer(self) -> Answer:
        values = {name: {"value": value} for name, value in self.parameters.items()}
        rows = counted(sum(len(part.time) for part in self.record.series.values()), "row")
        return Answer(
            f"{rows} of simulated data, in {len(self.series):,} series.",
            tables=[by_element("parameter", values, ["value"])] if values else [],
        )

    def groups(self) -> Groups:
        drawn = {name: np.asarray(value)[None, None] for name, value in self.parameters.items()}
        shared = filled({"prior": labelled(drawn, SAMPLE)})
        return panel_groups.merged(shared, panel_groups.of_simulated(self.record))

    def restore(self, groups: Groups) -> None:
        """Its JSON keys hold all of it."""
