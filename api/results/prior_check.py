"""The answer to `check --prior`."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.compiler.columns import by_name
from driftline.inference.core.results import Summary
from driftline.inference.diagnostics.prior_check import PriorPredictive, prior_predictive
from driftline.results import arrays, charts, text
from driftline.results.base import Columns, Context, Result
from driftline.results.charts import Panel
from driftline.results.tables import by_feature


def check_priors(context: Context) -> PriorCheck:
    if np.isnan(context.dataset.series.observations).all():
        raise UsageError("there is no observation to set against the priors")
    started = time.perf_counter()
    found = prior_predictive(context.program, context.dataset.series, context.seed)
    return PriorCheck(context, found, time.perf_counter() - started)


class PriorCheck(Result):
    """Data simulated from the priors, against the real data. It is `plausible` if they cover it.

    `draws[name]` is shaped (data set, row, ...), and `features` are the figures compared.
    """

    def __init__(self, context: Context, found: PriorPredictive, seconds: float) -> None:
        super().__init__("check", context, {"run": seconds})
        self.data_sets, self.rows, _ = found.draws.shape
        self.valid, self.lost, self._flat = True, found.lost, found.draws
        self.features = [feature._asdict() for feature in found.features]
        self.plausible = not any(feature.outside for feature in found.features)
        stacked = found.draws.reshape(self.data_sets * self.rows, -1)
        self.draws = {
            name: values.reshape(self.data_sets, self.rows, *values.shape[1:])
            for name, values in by_name(context.program.observations, stacked).items()
        }
        if self.rows < len(self.time):
            context.messages.note(f"the check covers the first {self.rows:,} rows")
        context.messages.warn(found.concerns)

    @property
    def conclusion(self) -> str:
        where = "within" if self.plausible else "outside"
        return (
            f"The data lie {where} what the priors can produce, "
            f"by {self.data_sets:,} simulated data sets."
        )

    def fields(self) -> dict[str, Any]:
        keys = ("valid", "plausible", "conclusion", "data_sets", "lost", "rows", "features")
        return {key: getattr(self, key) for key in keys}

    def columns(self) -> Columns:
        return by_feature(self.features)

    def groups(self) -> dict[str, Any]:
        draws = {name: values[None] for name, values in self.draws.items()}
        data = arrays.filled(arrays.data_groups(self.context.program, self.context.dataset))
        return {
            "prior_predictive": arrays.labelled(
                draws, [*arrays.SAMPLE, "time"], self.time[: self.rows]
            ),
            **{name: group.isel(time=slice(self.rows)) for name, group in data.items()},
        }

    def panels(self) -> list[Panel]:
        times, data = self.time[: self.rows], self.context.dataset.series.observations

        def draw(axes: Any, column: int) -> None:
            points = np.quantile(self._flat[:, :, column], (0.05, 0.5, 0.95), axis=0)
            summary = dict(zip(Summary._fields[2:], points, strict=True))
            charts.band(axes, times, summary, "C0", "from the priors")
            charts.dots(axes, times, data[: self.rows, column], "data")

        labels = [label for obs in self.context.program.observations for label in obs.labels]
        return [Panel(label, draw, (column,)) for column, label in enumerate(labels)]

    def __str__(self) -> str:
        heading = f"prior predictive check, seed {self.seed}"
        return f"{heading}\n\n{text.table(self.columns(), left=2)}\n\n{self.conclusion}"
