"""A result that was read back from a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.compiler.columns import element_label
from driftline.results import arrays, charts, tables, text
from driftline.results.base import Columns, Result, as_frame
from driftline.results.charts import Panel

if TYPE_CHECKING:
    import pandas

_NUMBERS = ("log_likelihood", "log_likelihood_se", "log_evidence", "log_evidence_se")
_SUMMARIES = ("states", "observations", "learnt")
_NONE_IF_ABSENT = ("method", "t", "data", "row_log_likelihood", "row_ess", *_NUMBERS)
_EMPTY_IF_ABSENT = ("states", "learnt", "parameters", "truth", "details", "fixed")


class Reopened(Result):
    """It has an attribute for each JSON key. `draws` and the data are kept only in a .nc file."""

    suffixes = (".csv", ".json", ".nc", ".png", ".svg")

    def __init__(
        self, record: dict[str, Any], groups: dict[str, Any], attributes: dict[str, Any]
    ) -> None:
        self._record, self._groups, self._attributes = record, groups, attributes
        self.command = record.get("command", "check")
        self._labels = np.array(record.get("time", []))
        vars(self).update(dict.fromkeys(_NONE_IF_ABSENT), **{key: {} for key in _EMPTY_IF_ABSENT})
        vars(self).update(record)
        self.time = _coordinate(self._labels)
        posterior = groups.get("posterior", {})
        self.draws = {
            name: posterior[arrays.safe_name(name)].values
            for name in record.get("parameters", ())
            if arrays.safe_name(name) in posterior
        }
        self._parts = {
            name: Reopened(part, self._groups_of(name), {})
            for name, part in record.get("results", record.get("series", {})).items()
        }
        vars(self).update({key: self._parts for key in ("results", "series") if key in record})

    def _groups_of(self, method: str) -> dict[str, Any]:
        ending = f"_{method}" if "results" in self._record else None
        return {
            name.removesuffix(ending): group
            for name, group in self._groups.items()
            if ending and (name.endswith(ending) or name.endswith("_data"))
        }

    def __getitem__(self, label: Any) -> Reopened:
        """One series of a run with `by`."""
        return self._parts[str(label)]

    def fields(self) -> dict[str, Any]:
        return self._record

    def record(self) -> dict[str, Any]:
        return self._record

    def whole_record(self) -> dict[str, Any]:
        return self._record

    @property
    def provenance(self) -> dict[str, Any]:
        return self._record.get("provenance", {})

    def input_files(self) -> Sequence[Path]:
        return ()

    def to_html(self) -> str:
        raise UsageError("a report needs the model and its data", hint="run it again with -o")

    def _repr_html_(self) -> Any:
        return None

    def _by_row(self) -> tables.Summaries:
        """A simulation's plain values count as a statistic with no name."""
        keys = (*_SUMMARIES, "inputs")
        found = {name: s for key in keys for name, s in self._record.get(key, {}).items()}
        return {name: dict(s) if isinstance(s, Mapping) else {"": s} for name, s in found.items()}

    def _table(self, dates: bool, kind: str | None = None) -> Columns:
        record, parts = self._record, self._parts
        if "series" in record:
            return tables.by_label(
                record["by"], {k: p._table(dates, kind) for k, p in parts.items()}
            )
        if parts:
            kind = (
                "parameters" if any("parameters" in p._record for p in parts.values()) else "states"
            )
            return tables.by_method({k: part._table(dates, kind) for k, part in parts.items()})
        if "models" in record:
            return tables.by_model(record["models"])
        if "features" in record:
            return tables.by_feature(record["features"])
        if (kind or ("parameters" if self.command == "fit" else "states")) == "parameters":
            return tables.by_parameter(record.get("parameters", {}))
        return tables.by_time(self.time if dates else self._labels, self._by_row())

    def columns(self) -> Columns:
        return self._table(dates=True)

    def text_columns(self) -> Columns:
        return self._table(dates=False)

    def to_pandas(self, table: str | None = None) -> pandas.DataFrame:
        """The main table, or by name that of the "states" or the "parameters"."""
        tables.require_known(table)
        frame = as_frame(self._table(True, table))
        return frame.set_index(frame.columns[0], append=True) if self._parts else frame

    def groups(self) -> dict[str, Any]:
        if self._groups:
            return self._groups
        summaries = {key: self._record.get(key, {}) for key in _SUMMARIES}
        if self.command == "simulate" or not any(summaries.values()):
            raise UsageError("this file has nothing for ArviZ", hint="save the run as a .nc file")
        return arrays.filled({key: arrays.statistics(s, self.time) for key, s in summaries.items()})

    def attributes(self) -> dict[str, str | float]:
        single = {k: v for k, v in self._record.items() if type(v) in (str, int, float)}
        return self._attributes or single

    def panels(self) -> list[Panel]:
        if "series" in self._record:
            return next(iter(self._parts.values())).panels()
        runs = self._parts or {self._record.get("method", "simulated"): self}
        marks: dict[tuple[str, bool], list[tuple[str, Any]]] = {}
        for method, run in runs.items():
            for name, summary in run._by_row().items():
                shape = next(iter(summary.values())).shape[1:]
                for flat, at in enumerate(np.ndindex(shape)):
                    element = {key: values[:, *at] for key, values in summary.items()}
                    label = element_label(name, shape, flat)
                    marks.setdefault((label, True), []).append((method, element))
            for name, draws in run.draws.items():
                for flat, values in enumerate(draws.reshape(*draws.shape[:2], -1).T):
                    label = element_label(name, draws.shape[2:], flat)
                    marks.setdefault((label, False), []).append((method, values.ravel()))
        for name, model in self._record.get("models", {}).items():
            marks.setdefault(("J(t)", True), []).append((name, {"": model["row_score"]}))
        return [Panel(label, self._draw, (each,), timed) for (label, timed), each in marks.items()]

    def _draw(self, axes: Any, marks: Sequence[tuple[str, Any]]) -> None:
        for colour, (name, found) in enumerate(marks):
            if not isinstance(found, Mapping):
                finite = found[np.isfinite(found)]
                axes.hist(finite, 30, density=True, histtype="step", color=f"C{colour}", gid=name)
            elif "" in found:
                charts.line(axes, self.time, found[""], f"C{colour}", name)
            else:
                charts.band(axes, self.time, found, f"C{colour}", name)

    def __str__(self) -> str:
        keys = ("method", "seed", *_NUMBERS, "verdict", "best")
        facts = [[key, str(self._record[key])] for key in keys if key in self._record]
        blocks = [f"a saved {self.command}\n{text.grid(facts, left=2)}"]
        blocks += [f"warning: {warning}" for warning in self._record.get("warnings", ())]
        return "\n\n".join([*blocks, text.table(self.text_columns())])


def _coordinate(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind != "U":
        return labels
    import pandas

    moments = pandas.to_datetime(labels, format="ISO8601", utc=True)
    return moments.tz_localize(None).to_numpy("datetime64[us]")
