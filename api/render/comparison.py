"""The answer to `compare`."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.messages import unspoken
from driftline.render import text
from driftline.render.charts import Panel
from driftline.render.estimate import Estimate
from driftline.render.groups import Groups
from driftline.render.report.contents import Answer, Section
from driftline.render.result import Result
from driftline.render.tables import Columns, by_key, by_label
from driftline.results.kinds import ComparisonRecord

if TYPE_CHECKING:
    import pandas

_SIDE_BY_SIDE = ("estimate", "se", "mean", "sd", "mcse", "ess", "r_hat")
_LEADING = ("posterior", "sample_stats")
_VERDICTS = {
    "agree": "The methods agree.",
    "disagree": "The methods disagree, so at least one of them is wrong.",
    "inconclusive": "These runs cannot tell whether the methods agree.",
}
_FAILED = "The filter failed its audit, so these answers cannot be trusted."


class Comparison(Result):
    """Each method's `results`, and the `verdict` on them with its `reasons`."""

    record: ComparisonRecord

    def __init__(self, record: ComparisonRecord, results: dict[str, Estimate]) -> None:
        super().__init__(record)
        self.results = results
        self._first = next(iter(results.values()))

    def check_residuals(self, wanted: bool = True) -> None:
        """They are a matter of the model, so the first method's stand for all."""
        first = self._first.record
        warned, noted = len(first.warnings), len(first.notices)
        with unspoken():
            self._first.check_residuals(wanted)
        self.say(first.notices[noted:], first.concerns[warned:])

    def to_html(self) -> str:
        self.check_residuals()
        return super().to_html()

    def to_pandas(self) -> pandas.DataFrame:
        """The summaries, indexed by parameter or time, and by method."""
        return super().to_pandas().set_index("method", append=True)

    def columns(self, as_text: bool = False) -> Columns:
        """A line for each parameter and method, or with no params, for each row and method."""
        name = "parameters" if any(r.parameters for r in self.results.values()) else "states"
        tables = {method: result.table(name, as_text) for method, result in self.results.items()}
        methods, first, *rest = by_label("method", tables).items()
        return dict([first, methods, *rest])

    def groups(self) -> Groups:
        """Each method's under its name. The first that has draws also gives ArviZ its own."""
        shared = super().groups()
        groups = dict(shared)
        for method, result in self.results.items():
            own = {name: group for name, group in result.groups().items() if name not in shared}
            groups |= {f"{name}_{method}": group for name, group in own.items()}
            if "posterior" in own and "posterior" not in groups:
                groups |= {n: own[n].assign_attrs(method=method) for n in _LEADING if n in own}
        return groups

    def restore(self, groups: Groups) -> None:
        groups = {name: group for name, group in groups.items() if name not in _LEADING}
        super().restore(groups)
        for method, result in self.results.items():
            result.restore({name.removesuffix(f"_{method}"): g for name, g in groups.items()})

    def panels(self) -> list[Panel]:
        return self._first.overlaid(self.record.results)

    def title(self) -> str:
        return f"verdict: {self.verdict}"

    def answer(self) -> Answer:
        table = self.columns()
        reasons, audit = [*self.reasons, *(self.record.scope or ())], self.record.audit
        headline = _FAILED if audit and audit["outcome"] == "failed" else _VERDICTS[self.verdict]
        return Answer(headline, reasons, [table] if "parameter" in table else [])

    def sections(self) -> list[Section]:
        words = f"The largest of {self.tests:,} differences, in posterior sds; and the effort."
        differences = [
            d | {k: _joined(d[k]) for k in ("methods", "values")} for d in self.differences
        ]
        effort = [{"method": method, **spent} for method, spent in self.effort.items()]
        tables = [by_key(lines) for lines in (differences, effort) if lines]
        overlaid = self._first.sections(self.record.results)
        return [Section("The verdict", words, tables=tables), *overlaid]

    def _text(self) -> str:
        effort = [
            [
                method,
                f"{e['seconds']:.1f}",
                *(text.figure(e[k], k) for k in ("ess", "ess_per_second")),
            ]
            for method, e in self.effort.items()
        ]
        largest = f"Largest of {self.tests:,} differences, in posterior sds:"
        return "\n\n".join(
            [
                *([self._summaries()] if all(r.parameters for r in self.results.values()) else []),
                *([f"{largest}\n{self._differences()}"] if self.tests else []),
                text.grid([["method", "seconds", "least ESS", "ESS per second"], *effort]),
                *([textwrap.fill(" ".join(self.record.scope), 100)] if self.record.scope else []),
                "\n".join(
                    [*(textwrap.fill(r, 100) for r in self.reasons), f"verdict: {self.verdict}"]
                ),
            ]
        )

    def _summaries(self) -> str:
        """ArviZ's summary of each method, in a block of its own, with a line for each element."""
        tables = [_by_element(result) for result in self.results.values()]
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
            quantity += f" in {d['series']}" if "series" in d else ""
            sizes = [f"{d['size']:+.3f}", f"{d['error']:.3f}"]
            rows.append([quantity, ", ".join(d["methods"]), *map(text.figure, d["values"]), *sizes])
        return text.grid(rows, left=2)


def _by_element(result: Estimate) -> Columns:
    """The table of params, in which a series' own have its label in their names."""
    table, column = result.table("parameters"), getattr(result, "series_column", None)
    if column is None:
        return table
    pairs = zip(table["parameter"], table[column], strict=True)
    return table | {"parameter": np.array([f"{n}[{label}]" if label else n for n, label in pairs])}


def _joined(pair: Any) -> str:
    return ", ".join(map(text.figure, pair))
