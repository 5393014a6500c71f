"""One answer for each series of a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.common.messages import unspoken
from driftline.common.wording import did_you_mean, quoted
from driftline.render import text
from driftline.render.backtest import Backtest
from driftline.render.charts import Panel
from driftline.render.estimate import Estimate
from driftline.render.groups import SAMPLE, Groups
from driftline.render.report.contents import Answer, Section
from driftline.render.result import Result
from driftline.render.tables import Columns, at_row, by_element, by_label
from driftline.results.kinds import BySeriesRecord

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_SINGLE = ("log_likelihood", "log_likelihood_se", "log_evidence", "log_evidence_se")
_WORDS = ("verdict", "best")
_MOST_SHOWN = 6  # elements of the params and states, on the terminal
_MOST_REPORTED = 12  # columns of the overview
_SERIES_DRAWN, _PANELS_OF_A_SERIES = 6, 2


class BySeries(Result, Mapping[str, Any]):
    """`series[label]`, or just `[label]`, is a series' result, and `failed[label]` its error."""

    def __init__(self, record: BySeriesRecord, series: Mapping[str, Any]) -> None:
        super().__init__(record)
        self.series = dict(series)

    def __getitem__(self, label: Any) -> Any:
        if str(label) not in self.series:
            raise KeyError(f"{label}: {self.failed.get(str(label), 'there is no such series')}")
        return self.series[str(label)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.series)

    def __len__(self) -> int:
        return len(self.series)

    def columns(self, as_text: bool = False) -> Columns:
        return by_label(self.by, {label: result.columns(as_text) for label, result in self.items()})

    def to_pandas(self, *table: str) -> pandas.DataFrame:
        """The series' tables end to end, with their labels as the outer index."""
        import pandas

        frames = {label: result.to_pandas(*table) for label, result in self.items()}
        return pandas.concat(frames, names=[self.by])

    def overview(self) -> Columns:
        """A line for each series: its likelihood, params and last states."""
        lines = {}
        for label, result in self.items():
            line = {"rows": np.array([result.data["rows"]])}
            for key in (*_SINGLE, *_WORDS):
                if (value := getattr(result, key, None)) is not None:
                    line[key] = np.array([value])
            if isinstance(result, Backtest):
                line |= result.first_scores()
            known = {}
            if isinstance(result, Estimate):
                known = result.parameters | (
                    {} if self.command == "fit" else at_row(result.states, -1)
                )
            for name, summary in known.items():
                key = next(k for k in ("mean", "estimate", "path") if k in summary)
                found = by_element("", {name: summary}, [key])
                line |= dict(zip(found[""].tolist(), found[key][:, None], strict=True))
            lines[label] = line
        return by_label(self.by, lines)

    def groups(self) -> Groups:
        """Series differ in their times, so they are aligned by `row`, with `time` beside it."""
        import xarray

        parts: dict[str, dict[str, Any]] = {}
        for label, result in self.items():
            for name, group in result.groups().items():
                if "time" in group.dims:
                    rows = np.arange(group.sizes["time"])
                    group = group.assign_coords(row=("time", rows)).swap_dims(time="row")
                    group = group.drop_indexes("time", errors="ignore")
                parts.setdefault(name, {})[label] = group
        groups = {}
        for name, each in parts.items():
            labels = xarray.DataArray(np.array(list(each)), dims="series", name="series")
            joined = xarray.concat(
                list(each.values()), labels, "all", "all", join="outer", combine_attrs="drop"
            )
            groups[name] = joined.transpose(*(d for d in SAMPLE if d in joined.dims), ...)
        _, *lines = self.overview().items()
        single = {k: ("series", v) for k, v in lines if k in ("rows", *_SINGLE, *_WORDS)}
        single["seed"] = ("series", np.array([result.seed for result in self.values()]))
        return groups | {"series_stats": xarray.Dataset(single, {"series": np.array(list(self))})}

    def restore(self, groups: Groups) -> None:
        joined = {name: group for name, group in groups.items() if name != "series_stats"}
        places = {name: set(group["series"].values.tolist()) for name, group in joined.items()}
        for label, result in self.items():
            own = {name: group for name, group in joined.items() if label in places[name]}
            result.restore({name: _one_series(group, label) for name, group in own.items()})

    def check_residuals(self, wanted: bool = True) -> None:
        for label, result in self.items():
            warned = len(result.warnings)
            with unspoken():
                result.check_residuals(wanted)
            name = f"{self.by} {quoted(label)}"
            self.say(concerns=(new.about(name) for new in result.record.concerns[warned:]))

    def answer(self) -> Answer:
        failed = f", and {len(self.failed):,} failed" if self.failed else ""
        headline = f"{len(self):,} series by {self.by} have a result{failed}."
        return Answer(headline, tables=[dict(list(self.overview().items())[:_MOST_REPORTED])])

    def sections(self) -> list[Section]:
        drawn = list(self.items())[:_SERIES_DRAWN]
        panels = [
            panel._replace(caption=f"{self.by} {label}")
            for label, result in drawn
            for panel in result.panels()[:_PANELS_OF_A_SERIES]
        ]
        words = f"The first panels of {len(drawn)} of the {len(self):,} series."
        return [Section("Series", words, panels)]

    def panels(self) -> list[Panel]:
        return next(iter(self.values())).panels()

    def title(self) -> str:
        return f"{self.by} {next(iter(self))}, the first of {len(self):,} series"

    def plot(self, label: str | None = None) -> Figure:
        """The figure of the series with this `label`: by default, the first."""
        label = next(iter(self)) if label is None else str(label)
        if label not in self.series:
            raise UsageError(
                f"there is no result for {quoted(label)}", hint=did_you_mean(label, list(self))
            )
        figure = self[label].plot()
        figure.suptitle(f"{self.by} {label}", parse_math=False)
        return figure

    def _text(self) -> str:
        failed = f", {len(self.failed):,} failed" if self.failed else ""
        heading = f"{self.command}{f' by {self.method}' if self.method else ''}"
        heading += f" of {len(self):,} series{failed}, seed {self.seed}"
        shown = dict(list(self.overview().items())[: 3 + _MOST_SHOWN])
        return f"{heading}, {self.seconds['run']:.2f} s\n\n{text.table(shown)}"


def _one_series(joined: Any, label: str) -> Any:
    """Its part of a group, without the padding that aligned it with the others."""
    group = joined.sel(series=label, drop=True)
    for dim in SAMPLE:
        if dim in group.dims:
            group = group.dropna(dim, how="all")
    if "row" not in group.dims:
        return group
    group = group.isel(row=group["time"].notnull().values)
    time = group["time"].values
    if time.dtype.kind == "f" and not np.any(time % 1):  # padding made floats of them
        time = time.astype(np.int64)
    return group.assign_coords(time=("row", time)).swap_dims(row="time").drop_vars("row")
