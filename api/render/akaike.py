"""The answer to `select --criterion aic`."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.render import text
from driftline.render.charts import Panel
from driftline.render.report.contents import Answer, Section
from driftline.render.selection import Selection, cell, draw_gaps

if TYPE_CHECKING:
    import pandas

_SHOWN = (
    ("method", "method", ""),
    ("log_likelihood", "log-likelihood", ".3f"),
    ("counted", "counted", ".0f"),
    ("aic", "AIC", ".2f"),
    ("aic_se", "se", ".2g"),
    ("delta_aic", "above the best", ".2f"),
    ("weight", "weight", ".3g"),
)


class AicSelection(Selection):
    """The `best` model, and in `models[name]` each one's `aic`, `delta_aic` and `weight`."""

    def to_pandas(self, table: str = "models") -> pandas.DataFrame:
        """The "models" by name."""
        if table != "models":
            raise UsageError(f"a ranking by AIC has no table {table!r}", hint='use "models"')
        return super().to_pandas()

    def _ranked(self) -> list[tuple[str, dict[str, Any]]]:
        return sorted(self.models.items(), key=lambda m: np.nan_to_num(m[1]["aic"], nan=np.inf))

    def panels(self) -> list[Panel]:
        gaps = {name: (m["delta_aic"], m["delta_aic_se"]) for name, m in self._ranked()}
        return [Panel("all columns", draw_gaps, (gaps,), over_time=False, measure="")]

    def title(self) -> str:
        return "AIC, less that of the best model"

    def answer(self) -> Answer:
        columns = self.columns()
        order = np.argsort(columns["aic"], kind="stable")
        keys = ["model", *(key for key, _, _ in _SHOWN)]
        return Answer(self.conclusion, tables=[{key: columns[key][order] for key in keys}])

    def sections(self) -> list[Section]:
        words = (
            "AIC is twice the count of fitted elements, less twice the highest log-likelihood. "
            "Each is drawn less the lowest, which is the best. A gap under 2 says little."
        )
        return [Section("The information criterion", words, self.panels())]

    def _text(self) -> str:
        rows = [[name, *(cell(m[k], form) for k, _, form in _SHOWN)] for name, m in self._ranked()]
        table = text.grid([["model", *(heading for _, heading, _ in _SHOWN)], *rows], left=2)
        return f"{table}\n\n{textwrap.fill(self.conclusion, 100)}\nbest: {self.best}"
