"""The answer to `profile`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline.common.limits import is_unfinished
from driftline.render import charts, text
from driftline.render.charts import GREY, Panel
from driftline.render.groups import Groups
from driftline.render.report.contents import Answer, Section
from driftline.render.result import Result
from driftline.render.tables import Columns, by_column, by_label
from driftline.results.kinds import ProfileRecord

_OF_A_POINT = ("value", "log_likelihood", "log_likelihood_se")
_DEEPEST_DRAWN = 8.0
_WIDE = 20  # values this many times the middle one call for a log scale


class Profile(Result):
    """`profile[name]` has the `log_likelihood` at each `value`, the `estimate` and its `interval`.

    An end of the interval is NaN where it is open. `parameters` are the best at each value.
    """

    record: ProfileRecord

    def columns(self, as_text: bool = False) -> Columns:
        tables = {}
        for label, found in self.profile.items():
            best = {f"best_{name}": v for name, v in by_column(found["parameters"]).items()}
            tables[label] = {
                key: np.asarray(found[key]) for key in _OF_A_POINT if key in found
            } | best
        return by_label("parameter", tables)

    def intervals(self) -> Columns:
        """A line for each param: its estimate, and the ends of its 95% interval."""
        low, high = np.array([found["interval"] for found in self.profile.values()], float).T
        estimates = np.array([found["estimate"] for found in self.profile.values()])
        labels = np.array(list(self.profile))
        return {"parameter": labels, "estimate": estimates, "low": low, "high": high}

    def _shown(self) -> Columns:
        columns = self.intervals()
        cut_short = is_unfinished(self.record.concerns)
        missing = "not found" if cut_short else "open"
        for key in ("low", "high"):
            ends = columns[key].tolist()
            columns[key] = np.array([missing if np.isnan(x) else text.figure(x) for x in ends])
        return columns

    def _headline(self) -> str:
        adjusted = "" if self.log_likelihood_se is None else ", allowing for Monte Carlo error"
        return f"95% intervals by profile likelihood{adjusted}"

    def _top(self) -> str:
        return f"log-likelihood: {text.with_error(self.log_likelihood, self.log_likelihood_se)}"

    def _text(self) -> str:
        heading = f"profile with {self.details['filter']} inside, seed {self.seed}"
        blocks = [f"{heading}, {self.seconds['run']:.2f} s\n{self._top()}"]
        if len(self.profile) == 1:
            ((label, found),) = self.profile.items()
            below = found["maximum"] - np.asarray(found["log_likelihood"])
            columns = {label: np.asarray(found["value"]), "below the top": below.round(3) + 0.0}
            blocks.append(text.table(columns, left=0))
        return "\n\n".join([*blocks, f"{self._headline()}:\n{text.table(self._shown())}"])

    def groups(self) -> Groups:
        import xarray

        def dataset(columns: Columns, dimension: str) -> Any:
            return xarray.Dataset({key: (dimension, values) for key, values in columns.items()})

        own = {"profile": dataset(self.columns(), "point")}
        return own | {"intervals": dataset(self.intervals(), "interval")} | super().groups()

    def panels(self) -> list[Panel]:
        return [
            Panel(label, _draw, (found,), over_time=False, measure="log-likelihood")
            for label, found in self.profile.items()
        ]

    def title(self) -> str:
        return self._headline()

    def answer(self) -> Answer:
        return Answer(f"{self._headline()}.", [f"The highest {self._top()}."], [self._shown()])

    def sections(self) -> list[Section]:
        words = (
            "Each point is the highest log-likelihood with the param held at that value. The "
            "interval is shaded: it is where the curve lies above the dashed line."
        )
        return [Section("Profiles", words, self.panels())]


def _draw(axes: Any, found: Mapping[str, Any]) -> None:
    values, heights, top = np.asarray(found["value"]), found["log_likelihood"], found["maximum"]
    near = values[np.asarray(heights) > top - _DEEPEST_DRAWN]
    if not len(near):
        near = values
    curve = found.get("smoothed", found)
    charts.line(axes, np.asarray(curve["value"]), np.asarray(curve["log_likelihood"]), "C0", "")
    charts.dots(axes, values, np.asarray(heights), "")
    axes.axhline(top - found["cutoff"], color=GREY, ls="--", lw=1)
    if len(near) > 1:
        if near[0] > 0 and near[-1] > _WIDE * np.median(near):
            axes.set_xscale("log")
        axes.set_xlim(near[0], near[-1])
        low, high = np.where(np.isnan(found["interval"]), near[[0, -1]], found["interval"])
        axes.axvspan(low, high, color="C0", alpha=0.1, lw=0)
    if axes.get_ylim()[0] < top - _DEEPEST_DRAWN < axes.get_ylim()[1]:
        axes.set_ylim(top - _DEEPEST_DRAWN, top + 1)
    axes.ticklabel_format(axis="y", useOffset=False)
