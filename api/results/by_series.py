"""One answer for each series of a table."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import DriftlineError, UsageError
from driftline.common.messages import Messages, unspoken
from driftline.common.wording import did_you_mean, quoted
from driftline.compiler.program import Program
from driftline.inference.core.series import Series
from driftline.results import text
from driftline.results.arrays import SAMPLE
from driftline.results.base import Columns, Result
from driftline.results.charts import Panel
from driftline.results.estimate import Estimate
from driftline.results.tables import at_row, by_element, by_label

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_SINGLE = ("log_likelihood", "log_likelihood_se", "log_evidence", "log_evidence_se")
_WORDS = ("verdict", "best")
_MOST_SHOWN = 6  # elements of the params and states, on the terminal


class BySeries(Result, Mapping[str, Any]):
    """`series[label]`, or just `[label]`, is a series' result, and `failed[label]` its error."""

    def __init__(
        self,
        by: str,
        series: Mapping[str, Any],
        failed: Mapping[str, DriftlineError],
        seed: int,
        messages: Messages,
        elapsed: float,
    ) -> None:
        first = next(iter(series.values()))
        context = dataclasses.replace(first.context, seed=seed, messages=messages)
        compiling = min(sum(r.seconds.get("compile", 0.0) for r in series.values()), elapsed)
        super().__init__(first.command, context, {"compile": compiling, "run": elapsed - compiling})
        self.by, self.series, self.failed = by, dict(series), dict(failed)
        self.method = getattr(first, "method", None)
        self.data = self.t = None
        del self.time  # each series has its own

    def __getitem__(self, label: Any) -> Any:
        if str(label) not in self.series:
            raise KeyError(f"{label}: {self.failed.get(str(label), 'there is no such series')}")
        return self.series[str(label)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.series)

    def __len__(self) -> int:
        return len(self.series)

    def fields(self) -> dict[str, Any]:
        return {"method": self.method, "by": self.by}

    def record(self) -> dict[str, Any]:
        shared = {key: value for key, value in super().record().items() if key != "time"}
        return shared | {
            "series": {label: result.record() for label, result in self.series.items()},
            "failed": {label: str(error) for label, error in self.failed.items()},
        }

    def columns(self) -> Columns:
        return by_label(self.by, {label: result.columns() for label, result in self.items()})

    def text_columns(self) -> Columns:
        return by_label(self.by, {label: result.text_columns() for label, result in self.items()})

    def to_pandas(self, *table: str) -> pandas.DataFrame:
        """The series' tables end to end, with their labels as the outer index."""
        import pandas

        frames = {label: result.to_pandas(*table) for label, result in self.items()}
        return pandas.concat(frames, names=[self.by])

    def overview(self) -> Columns:
        """A line for each series: its likelihood, params and last states."""
        lines = {}
        for label, result in self.items():
            line = {"rows": np.array([len(result.context.given.series)])}
            for key in (*_SINGLE, *_WORDS):
                if (value := getattr(result, key, None)) is not None:
                    line[key] = np.array([value])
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

    def groups(self) -> dict[str, Any]:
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

    def parts(self) -> list[Result]:
        return list(self.series.values())

    def check_residuals(self, wanted: bool = True) -> None:
        for label, result in self.items():
            said = len(result.warnings)
            with unspoken():
                result.check_residuals(wanted)
            name = f"{self.by} {quoted(label)}"
            self.context.messages.warn(
                c.about(name) for c in result.context.messages.concerns[said:]
            )

    def series_read(self) -> list[Series]:
        return [result.context.given.series for result in self.parts()]

    def programs(self) -> dict[str, Program]:
        return self.parts()[0].programs()

    def panels(self) -> list[Panel]:
        return self.parts()[0].panels()

    def title(self) -> str:
        return f"{self.by} {next(iter(self))}, the first of {len(self):,} series"

    def plot(self, label: str | None = None) -> Figure:
        """One series' figure: by default, the first."""
        label = next(iter(self)) if label is None else str(label)
        if label not in self.series:
            raise UsageError(
                f"there is no result for {quoted(label)}", hint=did_you_mean(label, list(self))
            )
        figure = self[label].plot()
        figure.suptitle(f"{self.by} {label}", parse_math=False)
        return figure

    def __str__(self) -> str:
        failed = f", {len(self.failed):,} failed" if self.failed else ""
        heading = f"{self.command}{f' by {self.method}' if self.method else ''}"
        heading += f" of {len(self):,} series{failed}, seed {self.seed}"
        shown = dict(list(self.overview().items())[: 3 + _MOST_SHOWN])
        return f"{heading}, {self.seconds['run']:.2f} s\n\n{text.table(shown)}"
