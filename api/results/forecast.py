"""The answer to `forecast`."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from driftline.data.dataset import Dataset
from driftline.inference.core.results import Run, Summary
from driftline.results import arrays, plots
from driftline.results.base import Columns, Context
from driftline.results.charts import Panel
from driftline.results.estimate import Estimate
from driftline.results.tables import Summaries, at_row, by_time

_SHOWN = ("mean", "q05", "q95")


class Forecast(Estimate):
    """`states` and `observations` at the future rows, and the `origin` that they start from.

    `origin` has the last data row's `time`, and the `states` there. `past` is the filter's answer
    up to that row, and `parameters` and `log_likelihood` are those of the data.
    """

    def __init__(self, context: Context, run: Run, seconds: float, past: Dataset) -> None:
        known, obs = len(past.series), [v.name for v in context.program.observations]
        self.observations = {
            name: summary._asdict()
            for name, summary in _rows(run.states, slice(known, None)).items()
            if name in obs
        }
        states = {name: summary for name, summary in run.states.items() if name not in obs}
        ahead = dataclasses.replace(
            run,
            states=_rows(states, slice(known, None)),
            learnt=_rows(run.learnt, slice(known - 1, known)),
            row_log_likelihood=None,
            row_ess=None,
        )
        # Particles that fail in the future cost likelihood, which is no fault of the data.
        lost = 0.0 if run.row_log_likelihood is None else run.row_log_likelihood[known:].sum()
        for key in ("log_likelihood", "log_evidence"):
            if getattr(run, key) is not None:
                setattr(ahead, key, float(getattr(run, key) - lost))
        super().__init__("forecast", context, ahead, seconds)
        self.learnt = {}
        self.past = {name: s._asdict() for name, s in _rows(states, slice(known)).items()}
        self.origin = {"time": past.timeline.coordinate[-1], "states": at_row(self.past, -1)}
        self._past_rows = past

    def by_row(self) -> Summaries:
        return self.states | self.observations

    def fields(self) -> dict[str, Any]:
        origin = self.origin | {"time": self._past_rows.timeline.labels[-1]}
        return super().fields() | {"observations": self.observations, "origin": origin}

    def groups(self) -> dict[str, Any]:
        origin = {name: np.stack(list(s.values())) for name, s in at_row(self.past, -1).items()}
        return super().groups() | arrays.filled(
            {
                "observations": arrays.statistics(self.observations, self.time),
                "origin": arrays.labelled(origin, ["statistic"], self.time),
                **arrays.data_groups(self.context.program, self._past_rows),
                "predictions_constant_data": arrays.data_groups(
                    self.context.program, self.context.dataset
                )["constant_data"],
            }
        )

    def panels(self) -> list[Panel]:
        return plots.forecast(self, self._past_rows)

    def _row_tables(self) -> list[Columns]:
        labels = self.context.dataset.timeline.labels
        return [_brief(labels, name, summary) for name, summary in self.by_row().items()]


def _brief(labels: np.ndarray, name: str, summary: dict[str, Any]) -> Columns:
    keys = Summary._fields if summary["mean"].ndim == 1 else _SHOWN
    times = np.array([f"{x:.15g}" if isinstance(x, float) else str(x) for x in labels.tolist()])
    return by_time(times, {name: {key: summary[key] for key in keys}})


def _rows(summaries: dict[str, Summary], rows: slice) -> dict[str, Summary]:
    return {name: Summary(*(field[rows] for field in s)) for name, s in summaries.items()}
