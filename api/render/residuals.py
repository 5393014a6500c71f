"""A result's one-step residuals: how they are found from its record, and shown."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DriftlineError, UsageError
from driftline.common.options import Options
from driftline.compiler.ir.program import Program
from driftline.compiler.transforms.each import with_effects_as_states
from driftline.inference.core.panel import Panel as SeriesPanel
from driftline.inference.core.results import PointEstimate, Run
from driftline.render import charts, text, tracks
from driftline.render.charts import GREY, Panel
from driftline.render.report.contents import Section
from driftline.render.tables import Columns, as_frame, by_key
from driftline.results.kinds import EstimateRecord
from driftline.results.record import Arrays, Rows

if TYPE_CHECKING:
    import pandas

_STATISTICS = ("rows", "mean", "sd", "lag1")
_TESTS = ("skew", "kurtosis", "normality_p", "variance_ratio", "variance_ratio_p")
_MOST_LAGS, _MOST_QUANTILES = 20, 100
_NOT_JUDGED = "the residuals were not judged"


def find(
    record: EstimateRecord, program: Program | None, panel: SeriesPanel | None = None
) -> tuple[list[str], list[Concern]]:
    """Put the residuals into the record. Returns the notices and warnings that they call for."""
    from driftline.compiler.kernels.module import flat_parameters
    from driftline.inference.diagnostics import classical, disturbances, prediction, residuals

    if program and not program.observations:
        raise UsageError("the model has no obs, and so no residuals")
    if program is None or (series := panel.longest if panel else record.given) is None:
        raise UsageError(
            "this result was saved without its residuals, or what is needed to find them",
            hint="run it again with --residuals",
        )
    run = _as_run(record)
    method = residuals.filter_of(record.command, run, program)
    options = Options(record.seed or 0, threads=1, order=run.details.get("order"))
    time, notices = record.given_time, []
    if panel:
        run.series = {label: _as_run(own) for label, own in record.parts().items()}
        found, series, count = residuals.pooled(method, program, panel, run, options)
        time, notices = series.time, [f"the residuals pool {count:,} of {len(panel):,} series"]
    else:
        parameters = residuals.typical_parameters(run, program)
        found = residuals.one_step(method, program, series, parameters, options)
        if found.exact and record.command in ("fit", "smooth"):
            start = prediction.first_rows(series, len(found.z))
            theta = flat_parameters(program, parameters, 1)
            try:
                noises = disturbances.find(program, start, theta, options)
                record.disturbances = {label: own._asdict() for label, own in noises.items()}
            except DriftlineError as error:  # as when only later rows determine a flat start
                notices.append(f"there are no auxiliary residuals: {error.message}")

    rows, labels = len(found.z), [label for v in program.observations for label in v.labels]
    reliable = bool(found.collapsed <= residuals.COLLAPSED_SHARE)
    record.residuals = {
        label: residuals.statistics(z)._asdict()
        | ({} if panel else classical.tests(z)._asdict())
        | {"reliable": reliable, "standardised": z}
        for label, z in zip(labels, found.z.T, strict=True)
    }
    predictions = {"q05": found.low, "q50": found.middle, "q95": found.high}
    record.one_step = Rows(time[:rows], {"data": series.observations[:rows], **predictions})
    notices += (
        [f"the residuals cover {scope}"] if (scope := Residuals(record, program).scope) else []
    )
    if reliable:
        return notices, residuals.concerns(found, labels, series)
    collapse = f"{residuals.PARTICLES:,} particles collapsed at {found.collapsed:.0%} of the rows"
    return [*notices, f"{_NOT_JUDGED}: the check's {collapse}"], []


def _as_run(record: Any) -> Run:
    """As much of the run as says which filter and which params to check."""
    centres = {
        name: PointEstimate(np.asarray(s["estimate" if "estimate" in s else "mean"]), np.empty(0))
        for name, s in record.parameters.items()
    }
    return Run(record.method, draws=record.draws, estimates=centres, details=record.details)


class Residuals:
    """`standardised[label]` and `pit[label]` are arrays over `time`, for each element of the obs.

    `statistics[label]` has their `rows`, `mean`, `sd` and `lag1`. Unless the check is `reliable`,
    it had too few particles, and has no `concerns`. `time` is None where a .json file has other
    times than the data's, as that of a forecast does. `data` is (row, element), or None from .json.
    """

    def __init__(self, record: EstimateRecord, program: Program | None) -> None:
        self._record, self._program = record, program
        found, self._one_step = record.residuals, record.one_step.values
        self.standardised = {label: own["standardised"] for label, own in found.items()}
        self.statistics = {label: {k: own[k] for k in _STATISTICS} for label, own in found.items()}
        self.data = self._one_step.get("data")
        self.notices = [notice for notice in record.notices if notice.startswith("the residuals")]
        first = next(iter(found.values()))
        judged = not any(notice.startswith(_NOT_JUDGED) for notice in self.notices)
        self.reliable = first.get("reliable", judged)  # the earliest files have only the notice
        self.concerns = [c for c in record.concerns if c.code.startswith(("residuals", "outlier"))]
        rows, read = len(first["standardised"]), (record.data or {})["rows"]
        self.scope = (
            f"the first {rows:,} of {read:,} rows" if rows < read and not record.parts() else ""
        )
        self.time: Any = None
        if self._one_step:
            self.time = record.one_step.time
        elif record.command != "forecast" and not record.parts() and len(record.time) == read:
            self.time = record.time[:rows]

    @property
    def parameters(self) -> Arrays:
        """The values of the free params at which the model was checked."""
        from driftline.inference.diagnostics.residuals import typical_parameters

        program = self._program and with_effects_as_states(self._program)
        return typical_parameters(_as_run(self._record), program) if program else {}

    @property
    def pit(self) -> Columns:
        """Each reading's place in its prediction, which is uniform on (0, 1) for a right model."""
        erfc = np.vectorize(math.erfc)
        return {label: erfc(-z / math.sqrt(2)) / 2 for label, z in self.standardised.items()}

    def to_dict(self) -> dict[str, Any]:
        """For each element, its statistics and `standardised`."""
        pairs = self.standardised.items()
        return {label: self.statistics[label] | {"standardised": z} for label, z in pairs}

    def to_pandas(self) -> pandas.DataFrame:
        """The standardised residuals by time, or by row if the times are not known."""
        if self.time is None:
            return as_frame({"": np.arange(len(next(iter(self.pit.values()))))} | self.standardised)
        index = "time_" if "time" in self.standardised else "time"
        return as_frame({index: self.time} | self.standardised)

    def __repr__(self) -> str:
        return text.table(self._summary())

    def _summary(self) -> Columns:
        return by_key(
            [
                {"one-step residuals": label} | {k: round(v, 2) + 0 for k, v in found.items()}
                for label, found in self.statistics.items()
            ]
        )

    def checks(self) -> list[Columns]:
        """The tests of normality and of constant variance, and the largest auxiliary residuals."""
        return [table for table in (self._tests(), self._largest()) if table]

    def _tests(self) -> Columns:
        return by_key(
            [
                {"residuals": label} | {key: float(f"{own[key]:.3g}") for key in _TESTS}
                for label, own in self._record.residuals.items()
                if self.reliable and np.isfinite(own.get("normality", np.nan))
            ]
        )

    def _largest(self) -> Columns:
        record, lines = self._record, []
        for label, own in record.disturbances.items():
            is_by_row = len(record.time) == (record.data or {})["rows"]
            row = int(np.nanargmax(np.abs(own["auxiliary"])))
            largest = round(float(own["auxiliary"][row]), 2)
            cause = "an outlier" if label in self.standardised else "a break"
            lines.append(
                {
                    "auxiliary residuals": label,
                    "largest": largest,
                    "at": record.stamp(row) if is_by_row else f"reading {row + 1}",
                    "points to": cause if abs(largest) > 3 else "nothing: within 3",
                }
            )
        return by_key(lines)

    def panels(self) -> list[Panel]:
        """For each column: the data over their predictions, the residuals, and their spread."""

        def predicted(axes: Any, column: int) -> None:
            own = {key: values[:, column] for key, values in self._one_step.items()}
            label = list(self.standardised)[column]
            own = tracks.Track(tracks.column_periods(self._record).get(label, 0.0)).follow(own)
            charts.band(axes, self.time, tracks.once_settled(own), "C2", "one step ahead")
            charts.dots(axes, self.time, own["data"], "data")

        def histogram(axes: Any, pit: np.ndarray) -> None:
            counts, edges = np.histogram(pit[np.isfinite(pit)], 10, (0, 1))
            axes.stairs(counts, edges, fill=True, color="C2", alpha=0.5)
            axes.axhline(counts.mean(), color=GREY, ls="--", gid="level for a right model")

        panels = []
        for column, (label, pit) in enumerate(self.pit.items()):
            if self._one_step:
                panels.append(Panel(label, predicted, (column,)))
            z = self.standardised[label]
            if self.time is not None:
                panels.append(Panel(f"residual of {label}", self._draw, (z,)))
            panels.append(Panel(f"PIT of {label}", histogram, (pit,), over_time=False))
            panels.append(Panel("normal quantile", _quantiles, (z,), False, f"residual of {label}"))
            if not self._record.parts():  # a lag would reach from one series into the next
                panels.append(Panel("lag", _correlogram, (z,), False, f"correlation of {label}"))
        return panels

    def _draw(self, axes: Any, z: np.ndarray) -> None:
        axes.axhspan(-1.96, 1.96, color="C2", alpha=0.15, lw=0, gid="95% should lie here")
        axes.axhline(0, color=GREY, lw=0.8)
        charts.dots(axes, self.time, z, "residuals")

    def auxiliary_section(self) -> Section:
        words = (
            "Each noise as estimated from all the rows, over the sd of that estimate. A large one "
            "of a reading points to an outlier, and of a state to a break since the row before."
        )
        panels = [
            Panel(f"auxiliary residual of {label}", self._draw, (own["auxiliary"],))
            for label, own in self._record.disturbances.items()
            if self.time is not None
        ]
        return Section("Outliers and breaks", words, panels, [self._largest()])

    def section(self) -> Section:
        words = (
            "Each reading against its prediction from the rows before. If the model is right, the "
            "residuals have mean 0, sd 1 and no correlation from row to row (lag1), and the "
            "readings' places in their predictions (PIT) are spread evenly. Their quantiles then "
            "follow the normal's."
        )
        if self._record.parts():
            pooled = next((n for n in self.notices if " pool " in n), "the residuals pool series")
            words += f" Here {pooled}, laid end to end."
        if self.scope:
            words += f" This covers {self.scope}."
        if not self.reliable:
            words += " The check had too few particles, so do not rely on it."
        tables = [self._summary()]
        if tests := self._tests():
            words += " A small p tells against normality, or against a constant variance."
            tables.append(tests)
        return Section("One-step predictions", words, self.panels(), tables)


def _quantiles(axes: Any, z: np.ndarray) -> None:
    """Evenly along the normal's axis, so that a long series keeps its tails."""
    z = np.sort(z[np.isfinite(z)])
    normal = np.array([NormalDist().inv_cdf((k + 0.5) / len(z)) for k in range(len(z))])
    if len(z) > _MOST_QUANTILES:
        shown = np.unique(normal.searchsorted(np.linspace(normal[0], normal[-1], _MOST_QUANTILES)))
        z, normal = z[shown], normal[shown]
    axes.axline((0, 0), slope=1, color=GREY, ls="--", gid="line for a right model")
    charts.dots(axes, normal, z, "")


def _correlogram(axes: Any, z: np.ndarray) -> None:
    seen = np.isfinite(z)
    lags = np.arange(1, min(_MOST_LAGS, seen.sum() // 2) + 1)
    if len(lags) and np.ptp(z[seen]):
        centred, limit = np.where(seen, z - z[seen].mean(), 0), 1.96 / math.sqrt(seen.sum())
        found = [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags]
        axes.axhspan(-limit, limit, color="C2", alpha=0.15, lw=0, gid="95% should lie here")
        axes.vlines(lags, 0, found, color="C2", lw=2.5)
        axes.axhline(0, color=GREY, lw=0.8)
        axes.set_xticks(lags[(lags % 5 == 0) | (lags == 1)])
