"""A result's one-step residuals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.common.options import Options
from driftline.inference.core.results import Run
from driftline.inference.diagnostics import residuals
from driftline.results import text
from driftline.results.base import Columns, Context, as_frame

if TYPE_CHECKING:
    import pandas


class Residuals:
    """`standardised[label]` and `pit[label]` are arrays over `time`, for each element of the obs.

    `statistics[label]` has their `rows`, `mean`, `sd` and `lag1`. Unless the check is `reliable`,
    it had too few particles, and has no `concerns`.
    """

    def __init__(self, command: str, context: Context, run: Run) -> None:
        program, series = context.program, context.given.series
        if not program.observations:
            raise UsageError("the model has no obs, and so no residuals")
        self.method = residuals.filter_of(command, run, program)
        self.parameters = residuals.typical_parameters(run, program)
        order = run.details.get("order") if self.method == "wide-sense" else None
        options = Options(context.seed, threads=1, order=order)
        self.one_step = residuals.one_step(self.method, program, series, self.parameters, options)
        rows, labels = len(self.one_step.z), [x for v in program.observations for x in v.labels]
        self.time, self.data = context.given.timeline.coordinate[:rows], series.observations[:rows]
        self.scope = f"the first {rows:,} of {len(series):,} rows" if rows < len(series) else ""
        self.standardised = dict(zip(labels, self.one_step.z.T, strict=True))
        self.statistics = {
            label: residuals.statistics(z)._asdict() for label, z in self.standardised.items()
        }
        self.reliable = self.one_step.collapsed <= residuals.COLLAPSED_SHARE
        self.concerns = residuals.concerns(self.one_step, labels, series) if self.reliable else []
        self.notices = [f"the residuals cover {self.scope}"] if self.scope else []
        if not self.reliable:
            self.notices.append(
                f"the residuals were not judged: the check's {residuals.PARTICLES:,} particles "
                f"collapsed at {self.one_step.collapsed:.0%} of the rows"
            )

    @property
    def pit(self) -> dict[str, np.ndarray]:
        """Each reading's place in its prediction, which is uniform on (0, 1) for a right model."""
        erfc = np.vectorize(math.erfc)
        return {label: erfc(-z / math.sqrt(2)) / 2 for label, z in self.standardised.items()}

    def to_dict(self) -> dict[str, Any]:
        return {
            label: {**found, "standardised": self.standardised[label]}
            for label, found in self.statistics.items()
        }

    def to_pandas(self) -> pandas.DataFrame:
        """The standardised residuals by time."""
        return as_frame({"time" + "_" * ("time" in self.statistics): self.time} | self.standardised)

    def summary(self) -> Columns:
        found = list(self.statistics.values())
        columns = {key: np.array([round(s[key], 2) + 0 for s in found]) for key in found[0]}
        return {"one-step residuals": np.array(list(self.statistics)), **columns}

    def __repr__(self) -> str:
        return text.table(self.summary())
