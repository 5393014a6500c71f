"""The answer to `select`."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.compiler.program import Program
from driftline.inference.diagnostics.deviance import Deviance
from driftline.inference.diagnostics.selection import Ranking
from driftline.results import arrays, plots, text
from driftline.results.base import Columns, Context, Result, as_frame
from driftline.results.charts import Panel
from driftline.results.tables import by_model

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
    """The `best` model, and each one's figures in `models`. `each` holds the same by column."""

    def __init__(
        self,
        context: Context,
        programs: Mapping[str, Program],
        overall: Ranking,
        alone: Mapping[str, Ranking],
        criteria: Mapping[str, Deviance],
        seconds: dict[str, float],
    ) -> None:
        super().__init__("select", context, seconds)
        self.best, self.separated = overall.best, overall.separated
        self.conclusion = overall.conclusion
        self.models = _described(overall)["models"]
        for name, criterion in criteria.items():
            self.models[name] |= criterion._asdict()
        self.each = {column: _described(ranking) for column, ranking in alone.items()}
        self.fixed = {name: dict(p.fixed) for name, p in programs.items() if p.fixed}
        self._programs = programs

    def fields(self) -> dict[str, Any]:
        return {
            "best": self.best,
            "separated": self.separated,
            "conclusion": self.conclusion,
            "models": self.models,
            "each": self.each or None,
        }

    def columns(self) -> Columns:
        return by_model(self.models)

    def to_pandas(self, table: str = "models") -> pandas.DataFrame:
        """The "models" by name, their "scores" J(t) by time, or "each" by column and model."""
        import pandas

        if table == "models":
            return super().to_pandas()
        if table == "scores":
            scores = {name: model["row_score"] for name, model in self.models.items()}
            return pandas.DataFrame(scores, pandas.Index(self.time, name="time"))
        if table == "each" and self.each:
            frames = {c: as_frame(by_model(found["models"])) for c, found in self.each.items()}
            return pandas.concat(frames, names=["column"])
        raise UsageError(
            f"there is no table {table!r}", hint='use "models", "scores", or after each=True "each"'
        )

    def groups(self) -> dict[str, Any]:
        import xarray

        def dataset(models: Mapping[str, Mapping[str, Any]]) -> Any:
            columns = by_model(models)
            variables = {key: ("model", v) for key, v in columns.items() if key != "model"}
            scores = np.array([model["row_score"] for model in models.values()])
            coordinates = {"model": columns["model"], "time": self.time}
            return xarray.Dataset(
                {**variables, "row_score": (("model", "time"), scores)}, coordinates
            )

        groups = {"models": dataset(self.models)}
        if self.each:
            parts = [dataset(found["models"]) for found in self.each.values()]
            groups["each"] = xarray.concat(parts, "column").assign_coords(column=list(self.each))
        return groups | arrays.filled(
            arrays.data_groups(self.context.program, self.context.dataset)
        )

    def panels(self) -> list[Panel]:
        """J(t) of each model, less that of the best."""
        rankings = [("all columns", self.best, self.models)]
        rankings += [
            (column, found["best"], found["models"]) for column, found in self.each.items()
        ]
        panels = [
            (title, {n: m["row_score"] - models[best]["row_score"] for n, m in models.items()})
            for title, best, models in rankings
        ]
        return [plots.curves(self.time, title, named) for title, named in panels]

    def title(self) -> str:
        return "J(t), less that of the best model"

    def programs(self) -> dict[str, Program]:
        return dict(self._programs)

    def ranking(self) -> Columns:
        """The main figures, with the best model first."""
        columns = self.columns()
        order = np.argsort(-columns["score"], kind="stable")
        keys = ["model", *(key for key, _, _ in _SHOWN if key in columns)]
        return {key: columns[key][order] for key in keys}

    def __str__(self) -> str:
        ranked = sorted(self.models.items(), key=lambda pair: -pair[1]["score"])
        shown = [column for column in _SHOWN if column[0] in ranked[0][1]]
        rows = [[name, *(_cell(m[key], form) for key, _, form in shown)] for name, m in ranked]
        blocks = [text.grid([["model", *(heading for _, heading, _ in shown)], *rows], left=2)]
        if self.each:
            rows = [
                [
                    column,
                    found["best"] + ("" if found["separated"] else " (in doubt)"),
                    *(_cell(model["score"], ".2f") for model in found["models"].values()),
                ]
                for column, found in self.each.items()
            ]
            headings = ["column alone", "best", *(f"J of {name}" for name in self.models)]
            blocks.append(text.grid([headings, *rows], left=2))
        return "\n\n".join([*blocks, f"{textwrap.fill(self.conclusion, 100)}\nbest: {self.best}"])


def _described(ranking: Ranking) -> dict[str, Any]:
    return {**vars(ranking), "models": {n: m._asdict() for n, m in ranking.models.items()}}


def _cell(value: Any, form: str) -> str:
    return "-" if form and not np.isfinite(value) else format(value, form)
