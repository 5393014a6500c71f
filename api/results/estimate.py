"""The answer of one method to `filter`, `smooth` or `fit`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import DriftlineError, UsageError
from driftline.common.wording import listed
from driftline.inference.core.results import Run, Summary
from driftline.inference.diagnostics.convergence import summarise
from driftline.results import arrays, arviz_plots, charts, plots, text
from driftline.results.base import Columns, Context, Result, as_frame
from driftline.results.charts import Panel
from driftline.results.tables import (
    Summaries,
    at_row,
    by_element,
    by_parameter,
    by_time,
    require_known,
)

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from driftline.results.residuals import Residuals


class Estimate(Result):
    """States and parameters. What does not apply is None or empty.

    `states[name][statistic]` is an array over rows, and `parameters[name][statistic]` a number or
    an array in the param's shape. `draws[name]` is shaped (chain, draw, ...). `learnt` is like
    `states`, for the params that a filter integrated out analytically.
    """

    def __init__(self, command: str, context: Context, run: Run, seconds: float) -> None:
        super().__init__(command, context, {"compile": run.compile_seconds, "run": seconds})
        self.run = run
        self.method = run.method
        self.log_likelihood, self.log_likelihood_se = run.log_likelihood, run.log_likelihood_se
        self.log_evidence, self.log_evidence_se = run.log_evidence, run.log_evidence_se
        self.row_log_likelihood, self.row_ess = run.row_log_likelihood, run.row_ess
        self.details = run.details
        self.draws = run.draws
        states = run.states or {name: summarise(paths) for name, paths in run.paths.items()}
        self.states = {name: summary._asdict() for name, summary in states.items()}
        for name, path in run.best_path.items():
            self.states.setdefault(name, {})["path"] = path
        self.learnt = {name: summary._asdict() for name, summary in run.learnt.items()}
        diagnoses = run.diagnoses
        self.parameters = at_row(self.learnt, -1)
        statistics: list[tuple[str, Any]] = [*diagnoses.items(), *run.estimates.items()]
        for name, found in statistics:
            numbers = {key: np.asarray(value)[()] for key, value in found._asdict().items()}
            self.parameters[name] = self.parameters.get(name, {}) | numbers
        for param in context.program.free_params:
            if param.name in run.best_path:  # it joined the state
                self.parameters.setdefault(param.name, {"estimate": run.best_path[param.name][-1]})
        self.truth = context.truth.scores(self.by_row()) if context.truth else {}
        self.concerns = run.concerns
        self.checked: Residuals | None = None  # the residuals, once they have been found
        self._check_is_due = True

    @property
    def residuals(self) -> Residuals:
        """The one-step residuals. The first use finds them, and adds any warnings about them."""
        if self.checked is None:
            from driftline.results.residuals import Residuals

            self.checked = Residuals(self.command, self.context, self.run)
            self.context.messages.note(*self.checked.notices)
            self.context.messages.warn(self.checked.concerns)
        return self.checked

    def check_residuals(self, wanted: bool = True) -> None:
        due, self._check_is_due = self._check_is_due, False
        if due and wanted and self.context.program.observations:
            try:
                self.residuals  # noqa: B018
            except Warning:  # one that the caller has asked to have raised
                raise
            except Exception as error:  # the answer stands, whatever becomes of its check
                why = error.message if isinstance(error, DriftlineError) else repr(error)
                self.context.messages.note(f"the residuals could not be checked: {why}")

    def to_html(self) -> str:
        self.check_residuals()
        return super().to_html()

    def traces(self) -> dict[str, np.ndarray]:
        centres = {
            name: {"": summary["mean" if "mean" in summary else "path"]}
            for name, summary in self.by_row().items()
        }
        _, *columns = by_time(self.time, centres).items()
        return dict(columns)

    def by_row(self) -> Summaries:
        """Everything that has a summary at each row."""
        return self.states | self.learnt

    def fields(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "log_likelihood": self.log_likelihood,
            "log_likelihood_se": self.log_likelihood_se,
            "log_evidence": self.log_evidence,
            "log_evidence_se": self.log_evidence_se,
            "states": self.states or None,
            "parameters": self.parameters or None,
            "learnt": self.learnt or None,
            "truth": self.truth or None,
            "row_log_likelihood": self.row_log_likelihood,
            "row_ess": self.row_ess,
            "residuals": self.checked and self.checked.to_dict(),
            "details": self.details or None,
        }

    def columns(self) -> Columns:
        return self.parameter_columns() if self.command == "fit" else self.state_columns()

    def state_columns(self) -> Columns:
        return by_time(self.time, self.by_row())

    def parameter_columns(self) -> Columns:
        return by_parameter(self.parameters)

    def to_pandas(self, table: str | None = None) -> pandas.DataFrame:
        """The "states" by time or the "parameters" by name; by default, what was asked for."""
        tables = {"states": self.state_columns, "parameters": self.parameter_columns}
        require_known(table)
        return as_frame(tables[table]() if table else self.columns())

    def groups(self) -> dict[str, Any]:
        run, time = self.run, self.time
        paths = arrays.labelled(run.paths, [*arrays.SAMPLE, "time"], time)
        estimates = {name: np.stack(found) for name, found in run.estimates.items()}
        by_row = {"log_likelihood": run.row_log_likelihood, "ess": run.row_ess}
        rows = {name: values for name, values in by_row.items() if values is not None}
        return arrays.filled(
            {
                "posterior": arrays.labelled(run.draws, arrays.SAMPLE, time).assign(paths),
                "sample_stats": arrays.labelled(run.sample_stats, arrays.SAMPLE, time),
                "posterior_predictive": arrays.labelled(
                    run.predicted, [*arrays.SAMPLE, "time"], time
                ),
                "states": arrays.statistics(self.states, time),
                "learnt": arrays.statistics(self.learnt, time),
                "best_path": arrays.labelled(run.best_path, ["time"], time),
                "estimates": arrays.labelled(estimates, ["statistic"], time, ("estimate", "se")),
                "row_stats": arrays.labelled(rows, ["time"], time),
                **arrays.data_groups(self.context.program, self.context.dataset),
            }
        )

    def panels(self) -> list[Panel]:
        own = {self.method: self}
        return plots.states(own, self.context) + plots.parameters(own, self.context)

    def plot(self, kind: str | None = None, **keywords: Any) -> Figure:
        """The states and params; the "residuals"; or one of ArviZ's plots, given the keywords."""
        if kind is None:
            return super().plot()
        if kind == "residuals":
            return charts.figure(plots.residuals(self.residuals), "")
        if kind not in arviz_plots.KINDS:
            kinds = listed(["residuals", *arviz_plots.KINDS], "or")
            raise UsageError(f"there is no plot {kind!r}", hint=f"choose {kinds}")
        if not (names := list(self.run.predicted if kind == "ppc" else self.draws)):
            raise UsageError(
                f"the {kind} plot needs draws that this result lacks",
                hint="use fit with smc, pmmh or nuts",
            )
        return arviz_plots.plot(kind, self.to_arviz(), names, **keywords)

    def likelihoods(self) -> dict[str, str]:
        found = (
            ("log-likelihood", self.log_likelihood, self.log_likelihood_se),
            ("log-evidence", self.log_evidence, self.log_evidence_se),
        )
        return {name: text.with_error(x, error) for name, x, error in found if x is not None}

    def tables(self) -> list[Columns]:
        """The answer in brief."""
        tables = [self.parameter_columns()] if self.parameters else []
        tables += self._row_tables()
        if self.truth:
            tables.append(by_element("against the truth", self.truth, ("rmse", "coverage", "rows")))
        return tables

    def __str__(self) -> str:
        lines = [f"{self.command} by {self.method}, seed {self.seed}, {self.seconds['run']:.2f} s"]
        lines += [f"{name} {value}" for name, value in self.likelihoods().items()]
        return "\n\n".join(["\n".join(lines), *map(text.table, self.tables())])

    def _row_tables(self) -> list[Columns]:
        """A filter knows most at the last row. A smoother adds most at the first."""
        if not self.states or self.command == "fit":
            return []
        timeline, keys = self.context.dataset.timeline, ("path", *Summary._fields)
        rows = [0, -1] if self.command == "smooth" and len(self.time) > 1 else [-1]
        return [
            by_element(f"state at {timeline.stamp(at)}", at_row(self.states, at), keys)
            for at in rows
        ]
