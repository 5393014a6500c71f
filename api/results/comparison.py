"""The answer to `compare`."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.messages import unspoken
from driftline.inference.diagnostics.verdict import Difference, Verdict
from driftline.results import arrays, plots, text
from driftline.results.base import Columns, Context, Result
from driftline.results.charts import Panel
from driftline.results.estimate import Estimate
from driftline.results.tables import by_method

if TYPE_CHECKING:
    import pandas

_SIDE_BY_SIDE = ("estimate", "se", "mean", "sd", "mcse", "ess", "r_hat")


class Comparison(Result):
    """Each method's `results`, and the `verdict` on them with its `reasons`."""

    def __init__(self, context: Context, results: dict[str, Estimate], judged: Verdict) -> None:
        seconds = {k: sum(r.seconds[k] for r in results.values()) for k in ("compile", "run")}
        super().__init__("compare", context, seconds)
        self.results = results
        self.verdict = judged.outcome
        self.reasons = judged.reasons
        self.tests, self.threshold = judged.tests, judged.threshold
        self.differences = [self._described(difference) for difference in judged.worst]
        self.effort = {method: effort._asdict() for method, effort in judged.effort.items()}

    def _described(self, difference: Difference) -> dict[str, Any]:
        described = difference._asdict()
        if (row := described.pop("row")) is not None:
            described["time"] = self.context.dataset.timeline.labels[row].item()
        return described

    def fields(self) -> dict[str, Any]:
        return {
            "verdict": self.verdict,
            "reasons": self.reasons,
            "differences": self.differences,
            "tests": self.tests,
            "threshold": self.threshold,
            "effort": self.effort,
            "results": {method: result.record() for method, result in self.results.items()},
        }

    def columns(self) -> Columns:
        """A line for each parameter and method, or with no params, for each row and method."""
        if any(result.parameters for result in self.results.values()):
            return by_method({method: r.parameter_columns() for method, r in self.results.items()})
        return by_method({method: r.state_columns() for method, r in self.results.items()})

    def text_columns(self) -> Columns:
        columns, labels = self.columns(), self.context.dataset.timeline.labels
        return columns | ({"time": np.tile(labels, len(self.results))} if "time" in columns else {})

    def to_pandas(self) -> pandas.DataFrame:
        """The summaries, indexed by parameter or time, and by method."""
        return super().to_pandas().set_index("method", append=True)

    def groups(self) -> dict[str, Any]:
        shared = arrays.filled(arrays.data_groups(self.context.program, self.context.dataset))
        return shared | {
            f"{name}_{method}": group
            for method, result in self.results.items()
            for name, group in result.groups().items()
            if name not in shared
        }

    def parts(self) -> list[Estimate]:
        return list(self.results.values())

    def check_residuals(self, wanted: bool = True) -> None:
        """They are a matter of the model, so the first method's stand for all."""
        first = self.parts()[0]
        said, noted = len(first.warnings), len(first.notices)
        with unspoken():
            first.check_residuals(wanted)
        self.context.messages.note(*first.notices[noted:])
        self.context.messages.warn(first.context.messages.concerns[said:])

    def to_html(self) -> str:
        self.check_residuals()
        return super().to_html()

    def panels(self) -> list[Panel]:
        shown = (plots.states, plots.parameters)
        return [panel for kind in shown for panel in kind(self.results, self.context)]

    def title(self) -> str:
        return f"verdict: {self.verdict}"

    def __str__(self) -> str:
        effort = [
            [
                method,
                f"{e['seconds']:.1f}",
                *(text.figure(e[k], k) for k in ("ess", "ess_per_second")),
            ]
            for method, e in self.effort.items()
        ]
        return "\n\n".join(
            [
                *([self._summaries()] if all(r.parameters for r in self.results.values()) else []),
                f"Largest of {self.tests:,} differences, in posterior sds:\n{self._differences()}",
                text.grid([["method", "seconds", "least ESS", "ESS per second"], *effort]),
                "\n".join(
                    [*(textwrap.fill(r, 100) for r in self.reasons), f"verdict: {self.verdict}"]
                ),
            ]
        )

    def _summaries(self) -> str:
        """ArviZ's summary of each method, in a block of its own, with a line for each element."""
        tables = [result.parameter_columns() for result in self.results.values()]
        labels = [
            label
            for label in tables[0]["parameter"]
            if all(label in t["parameter"] for t in tables)
        ]
        blocks = [["", *text.table({"parameter": np.array(labels)}).splitlines()]]
        for method, table in zip(self.results, tables, strict=True):
            order = [table["parameter"].tolist().index(label) for label in labels]
            shown = text.table(
                {key: table[key][order] for key in _SIDE_BY_SIDE if key in table}, left=0
            )
            blocks.append([method, *shown.splitlines()])
        footer = blocks[0][-1:] if blocks[0][-1].startswith("...") else []
        lines = list(zip(*(block[: len(block) - len(footer)] for block in blocks), strict=True))
        rows = [[first, *(f"| {cell}" for cell in rest)] for first, *rest in lines]
        return "\n".join([text.grid(rows, left=len(blocks)), *footer])

    def _differences(self) -> str:
        rows = [["quantity", "methods", "first", "second", "difference", "MC error"]]
        for d in self.differences:
            quantity = f"{d['statistic']} of {d['name']}" + (
                f" at {d['time']}" if "time" in d else ""
            )
            sizes = [f"{d['size']:+.3f}", f"{d['error']:.3f}"]
            rows.append([quantity, ", ".join(d["methods"]), *map(text.figure, d["values"]), *sizes])
        return text.grid(rows, left=2)
