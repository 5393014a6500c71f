"""The answer to `select`."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.render import charts, text
from driftline.render.charts import Panel
from driftline.render.groups import Groups
from driftline.render.report.contents import Answer, Section
from driftline.render.result import Result
from driftline.render.tables import Columns, as_frame, by_key

if TYPE_CHECKING:
    import pandas

# The terminal's columns: each one's key, heading and format.
_SHOWN = (
    ("method", "method", ""),
    ("prior", "prior", ".3g"),
    ("log_evidence", "log-evidence", ".3f"),
    ("log_evidence_se", "se", ".2g"),
    ("probability", "probability", ".4g"),
    ("log_bayes_factor", "log Bayes factor", ".3f"),
    ("dic", "DIC", ".2f"),
    ("dic_se", "se", ".2g"),
    ("effective_parameters", "pD", ".2f"),
)


class Selection(Result):
    """The `best` model, and each one's figures in `models`. `each` holds the same by column.

    `models[name]["row_score"]` is J(t), an array over rows. Models with `series` have none.
    """

    def columns(self, as_text: bool = False) -> Columns:
        return _by_model(self.models)

    def to_pandas(self, table: str = "models") -> pandas.DataFrame:
        """The "models" by name, their "scores" J(t) by time, or "each" by column and model."""
        import pandas

        if table == "models":
            return super().to_pandas()
        if table == "scores" and self.time is None:
            raise UsageError("models with series have no J(t)", hint='use "models"')
        if table == "scores":
            scores = {name: model["row_score"] for name, model in self.models.items()}
            return pandas.DataFrame(scores, pandas.Index(self.time, name="time"))
        if table == "each" and self.each:
            frames = {c: as_frame(_by_model(found["models"])) for c, found in self.each.items()}
            return pandas.concat(frames, names=["column"])
        raise UsageError(
            f"there is no table {table!r}", hint='use "models", "scores", or after each=True "each"'
        )

    def groups(self) -> Groups:
        import xarray

        def dataset(models: Mapping[str, Mapping[str, Any]]) -> Any:
            columns = _by_model(models)
            variables = {key: ("model", v) for key, v in columns.items() if key != "model"}
            if self.time is None:
                return xarray.Dataset(variables, {"model": columns["model"]})
            scores = np.array([model["row_score"] for model in models.values()])
            coordinates = {"model": columns["model"], "time": self.time}
            return xarray.Dataset(
                {**variables, "row_score": (("model", "time"), scores)}, coordinates
            )

        groups = {"models": dataset(self.models)}
        if self.each:
            parts = [dataset(found["models"]) for found in self.each.values()]
            groups["each"] = xarray.concat(parts, "column").assign_coords(column=list(self.each))
        return groups | super().groups()

    def panels(self) -> list[Panel]:
        """J(t) of each model, less that of the best."""
        rankings = [("all columns", self.best, self.models)]
        rankings += [
            (column, found["best"], found["models"]) for column, found in self.each.items()
        ]
        if self.time is None:
            return [
                Panel(title, _draw_scores, (best, models), over_time=False, measure="")
                for title, best, models in rankings
            ]
        panels = [
            (title, {n: m["row_score"] - models[best]["row_score"] for n, m in models.items()})
            for title, best, models in rankings
        ]
        return [charts.curves(self.time, title, named) for title, named in panels]

    def title(self) -> str:
        return f"{'J' if self.time is None else 'J(t)'}, less that of the best model"

    def answer(self) -> Answer:
        columns = self.columns()
        order = np.argsort(-columns["score"], kind="stable")
        keys = ["model", *(key for key, _, _ in _SHOWN if key in columns)]
        return Answer(self.conclusion, tables=[{key: columns[key][order] for key in keys}])

    def sections(self) -> list[Section]:
        if self.time is None:
            words = "J is the log of a model's prior probability times its evidence."
            return [Section("The evidence", words, self.panels())]
        words = (
            "J(t) is the log of a model's prior probability times its evidence up to time t. "
            "Each is drawn less that of the best model, so it falls where the data tell "
            "against that model."
        )
        return [Section("The evidence over time", words, self.panels())]

    def _text(self) -> str:
        ranked = sorted(self.models.items(), key=lambda pair: -pair[1]["score"])
        shown = [column for column in _SHOWN if column[0] in ranked[0][1]]
        rows = [[name, *(cell(m[key], form) for key, _, form in shown)] for name, m in ranked]
        blocks = [text.grid([["model", *(heading for _, heading, _ in shown)], *rows], left=2)]
        if self.each:
            rows = [
                [
                    column,
                    found["best"] + ("" if found["separated"] else " (in doubt)"),
                    *(cell(model["score"], ".2f") for model in found["models"].values()),
                ]
                for column, found in self.each.items()
            ]
            headings = ["column alone", "best", *(f"J of {name}" for name in self.models)]
            blocks.append(text.grid([headings, *rows], left=2))
        return "\n\n".join([*blocks, f"{textwrap.fill(self.conclusion, 100)}\nbest: {self.best}"])


def _by_model(models: Mapping[str, Mapping[str, Any]]) -> Columns:
    columns = by_key([{"model": name, **figures} for name, figures in models.items()])
    columns.pop("row_score", None)
    return columns


def _draw_scores(axes: Any, best: str, models: Mapping[str, Mapping[str, Any]]) -> None:
    top = models[best]["score"]
    draw_gaps(axes, {n: (m["score"] - top, m["log_bayes_factor_se"]) for n, m in models.items()})


def draw_gaps(axes: Any, models: Mapping[str, tuple[float, float]]) -> None:
    """Each model's distance from the best, with its standard error."""
    gaps, errors = zip(*models.values(), strict=True)
    axes.errorbar(gaps, range(len(gaps)), xerr=errors, fmt="o")
    axes.set_yticks(range(len(gaps)), list(models), parse_math=False)
    axes.set_ylim(len(gaps) - 0.5, -0.5)


def cell(value: Any, form: str) -> str:
    return "-" if form and not np.isfinite(value) else format(value, form)
