"""The answer of one method to `filter`, `smooth` or `fit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DriftlineError, UsageError
from driftline.common.limits import check_in, stoppable, unfinished
from driftline.common.wording import listed
from driftline.compiler.ir.program import Program
from driftline.inference.core import circles
from driftline.inference.core.results import PointEstimate, Run, Summary
from driftline.inference.core.series import Between, Series
from driftline.render import (
    arviz_plots,
    charts,
    model_facts,
    plots,
    replicas,
    residuals,
    searches,
    text,
    tracks,
)
from driftline.render.charts import Panel
from driftline.render.groups import (
    PATHS,
    SAMPLE,
    Groups,
    arrays_of,
    filled,
    further_quantiles,
    labelled,
    rows_of,
    statistics,
)
from driftline.render.long_tables import by_path
from driftline.render.report.contents import Answer, Section
from driftline.render.result import Result
from driftline.render.tables import (
    Columns,
    as_frame,
    at_row,
    by_column,
    by_element,
    by_parameter,
    by_time,
)
from driftline.results.kinds import EstimateRecord
from driftline.results.record import Summaries

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_MOST_CLAIMS = 3  # in a headline


class Estimate(Result):
    """States and parameters. What does not apply is None or empty.

    Attributes:
        states: `[name][statistic]` as (row, *shape), for `mean`, `sd`, `q05`, `q50` and `q95`.
        parameters: `[name][statistic]` in the param's shape. Draws add `mcse`, `ess` and `r_hat`.
            From "mle", the statistics are `estimate` and `se`.
        learnt: like `states`, for the params that a filter integrated out analytically.
        draws: `[name]` as (chain, draw, *shape).
        paths: a sampler's draws of the states, as (chain, draw, row, *shape).
        predicted: its draws of the obs, in the same shape.
        log_likelihood: with `log_likelihood_se` where it has a Monte Carlo error.
        log_evidence: likewise, with `log_evidence_se`.
        aic: from "mle", as is `covariance[a][b]` for each two elements of the free params.
        method: the method that ran. Its own settings and findings are in `details`.
    """

    record: EstimateRecord

    def __init__(self, record: EstimateRecord, program: Program | None = None) -> None:
        """The run's `program` spares compiling the model again for a plot or the residuals."""
        super().__init__(record)
        self._check_is_due = True
        self._is_fresh = program is not None  # a reopened one may lack some of its rows
        if program:
            self._program = program

    @cached_property
    def _program(self) -> Program | None:
        return model_facts.compiled_again(self.record.provenance)

    @property
    def residuals(self) -> residuals.Residuals:
        """The one-step residuals. The first use finds them, and adds any warnings about them."""
        if not self.record.residuals:
            self.say(*self._find_residuals())
        return residuals.Residuals(self.record, self._program)

    def _find_residuals(self) -> tuple[list[str], list[Concern]]:
        return residuals.find(self.record, self._program)

    def _rows_given(self) -> Series | None:
        return self.record.given

    def check_residuals(self, wanted: bool = True) -> None:
        due, self._check_is_due = self._check_is_due, False
        given = self._rows_given()
        if due and wanted and given is not None and given.observations.size and not self.unfinished:
            try:
                with stoppable() as work:
                    check_in()
                    self.residuals  # noqa: B018
                if work.stopped:
                    self.say(concerns=[unfinished("the residuals were not checked")])
            except Warning:  # one that the caller has asked to have raised
                raise
            except Exception as error:  # the answer stands, whatever becomes of its check
                why = error.message if isinstance(error, DriftlineError) else repr(error)
                self.say([f"the residuals could not be checked: {why}"])

    def to_html(self) -> str:
        self.check_residuals()
        return super().to_html()

    def to_pandas(self, table: str | None = None) -> pandas.DataFrame:
        """The `table` of "states" by time or "parameters" by name; by default, the command's.

        There is also "paths", if they were asked for, and for a forecast "hub".
        """
        return as_frame(self.table(table))

    def plot(self, kind: str | None = None, **keywords: Any) -> Figure:
        """A matplotlib figure: by default, of the states and params.

        `kind` may be "residuals", or one of ArviZ's plots of draws, which takes the `keywords`:
        "posterior", "trace", "rank", "pair", "forest", "autocorr" or "ppc". After iterated
        filtering, "trace" shows the searches.
        """
        if kind is None:
            return super().plot()
        if kind == "residuals":
            return charts.figure(self.residuals.panels(), "")
        if kind == "trace" and (passes := searches.traces(self.record)):
            return charts.figure(passes, "")
        if kind not in arviz_plots.KINDS:
            kinds = listed(["residuals", *arviz_plots.KINDS], "or")
            raise UsageError(f"there is no plot {kind!r}", hint=f"choose {kinds}")
        if not (names := list(self.predicted if kind == "ppc" else self.draws)):
            raise UsageError(
                f"the {kind} plot needs draws that this result lacks",
                hint="use fit with marginal, smc, pmmh or nuts, and save it as a .nc file",
            )
        data = self.to_arviz()
        for name in self.draws.keys() & self.periods.keys():
            near = circles.gathered(self.draws[name], self.periods[name], (0, 1))
            data["posterior"][name] = data["posterior"][name].copy(data=near)
        return arviz_plots.plot(kind, data, names, **keywords)

    def _text(self) -> str:
        took = f", {self.seconds['run']:.2f} s" if self.seconds else ""  # not for one of a panel
        lines = [f"{self.command} by {self.method}, seed {self.seed}{took}"]
        lines += [f"{name} {value}" for name, value in self._likelihoods().items()]
        tables = self._in_brief() + (self.residuals.checks() if self.record.residuals else [])
        return "\n\n".join(["\n".join(lines), *map(text.table, tables)])

    def _likelihoods(self) -> dict[str, str]:
        found = (
            ("log-likelihood", self.log_likelihood, self.log_likelihood_se),
            ("AIC", self.aic, None),
            ("log-evidence", self.log_evidence, self.log_evidence_se),
        )
        return {name: text.with_error(x, error) for name, x, error in found if x is not None}

    def _in_brief(self) -> list[Columns]:
        tables = [by_parameter(self.parameters)] if self.parameters else []
        tables += self._row_tables()
        if self.truth:
            tables.append(by_element("against the truth", self.truth, ("rmse", "coverage", "rows")))
        return tables

    def _row_tables(self) -> list[Columns]:
        """A filter knows most at the last row. A smoother adds most at the first."""
        if not self.states or self.command == "fit":
            return []
        keys = ("path", *Summary._fields)
        rows = [0, -1] if self.command == "smooth" and len(self.time) > 1 else [-1]
        return [
            by_element(f"state at {self.record.stamp(at)}", at_row(self.states, at), keys)
            for at in rows
        ]

    def columns(self, as_text: bool = False) -> Columns:
        return self.table(None, as_text)

    def table(self, name: str | None, as_text: bool = False) -> Columns:
        name = name or self.record.provenance.call.flags.get("csv")
        if name == "paths":
            return by_path(self.record.labels if as_text else self.time, self.record.sample_paths)
        if name not in (None, "states", "parameters"):
            raise UsageError(f"there is no table {name!r}", hint='use "states" or "parameters"')
        if name == "parameters" or (name is None and self.command == "fit"):
            return by_parameter(self.parameters)
        pairs = combinations(self.state_covariance, 2)
        between = {f"cov({a},{b})": self.state_covariance[a][b] for a, b in pairs}
        return by_time(self.record.labels if as_text else self.time, self.record.by_row()) | between

    def traces(self) -> Columns:
        summaries = self.record.by_row().items()
        lines = by_column({name: s["mean" if "mean" in s else "path"] for name, s in summaries})
        return tracks.unwound(self.record, lines)

    def panels(self) -> list[Panel]:
        return self.overlaid({self.method: self.record}) + searches.traces(self.record)

    def overlaid(self, records: plots.Methods) -> list[Panel]:
        """The states and params of its model by several methods."""
        return plots.states(records, self._program) + plots.parameters(records, self._program)

    def answer(self) -> Answer:
        opening, verb, summaries = self._claims()
        table = by_element("", summaries, ("mean", "estimate", "path", "q05", "q95", "se"))
        rows = [{key: values[k] for key, values in table.items()} for k in range(len(table[""]))]
        claims = [f"{row['']} {verb} {_value(row)}" for row in rows[:_MOST_CLAIMS]]
        others = len(rows) - len(claims)
        sentences = [f"The tables have the other {others:,}."] if others else []
        sentences.append(f"The method was {self.method}.")
        sentences += [f"The {name} is {value}." for name, value in self._likelihoods().items()]
        headline = (
            f"{opening}{listed(claims)}." if claims else "The model has no state to estimate."
        )
        return Answer(headline, sentences, self._in_brief())

    def _claims(self) -> tuple[str, str, Summaries]:
        """The headline's opening, its verb, and what it speaks of."""
        if self.command == "fit":
            return "", "is about", self.parameters
        return f"At time {self.record.stamp(-1)}, ", "is about", at_row(self.states, -1)

    def sections(self, records: plots.Methods | None = None) -> list[Section]:
        """The `records` of several methods are overlaid, with its own checks for all."""
        record, records = self.record, records or {self.method: self.record}
        return [
            self._states_section(records),
            self._parameters_section("Priors and posteriors", records),
            searches.section(record),
            *([self.residuals.section()] if record.residuals else []),
            *([self.residuals.auxiliary_section()] if record.disturbances else []),
            replicas.section(record),
            Section(
                "Row by row",
                "A dip in the log-likelihood marks a row that surprised the model. The effective "
                "sample size (ESS) of a particle filter counts the particles that carried the "
                "weight.",
                plots.by_row(records),
            ),
        ]

    def _parameters_section(self, heading: str, records: plots.Methods) -> Section:
        words = "A posterior that looks like its prior has learnt little from the data."
        if any("se" in summary for summary in self.parameters.values()):
            words = "Each estimate as a normal curve, whose sd is its standard error."
        return Section(heading, words, plots.parameters(records, self._program))

    def _states_section(self, records: plots.Methods) -> Section:
        given = "the rows so far" if self.command == "filter" else "all the rows"
        words = f"Each state at each row, given {given}."
        return Section("States", words, plots.states(records, self._program))

    @cached_property
    def _log_likelihood_group(self) -> Any:
        """A Bayesian fit's, or None. It has one variable, so that ArviZ leaves out whole rows."""
        record, series = self.record, self.record.given
        if not (self._is_fresh and record.command == "fit" and record.draws) or series is None:
            return None
        from driftline.inference.diagnostics.leave_one_out import pointwise

        program = self._program
        if program and any(given.past for given in program.inputs):
            program = model_facts.compiled_again(record.provenance)  # one that can lack a row
        if program is None or program.series_column or record.unfinished:
            return None
        if len(series) != len(self.time):
            series = series.with_all_steps(program)[0]
        found = pointwise(program, series, Run(self.method, draws=self.draws, paths=self.paths))
        if found is None:
            return None
        name = program.observations[0].name if series.observations.shape[1] == 1 else "readings"
        group = labelled({name: found.values}, PATHS, self.time[found.rows])
        return group.assign_attrs(given=found.given)

    def groups(self) -> Groups:
        record, time = self.record, self.time
        paths = labelled(record.paths, PATHS, time)
        best_path = {name: s["path"] for name, s in record.states.items() if "path" in s}
        estimates = {
            name: np.stack([s[key] for key in PointEstimate._fields])
            for name, s in record.parameters.items()
            if "se" in s
        }
        by_row = {"log_likelihood": record.row_log_likelihood, "ess": record.row_ess}
        row_stats = {name: values for name, values in by_row.items() if values is not None}
        own = {
            "posterior": labelled(record.draws, SAMPLE).assign(paths),
            "sample_stats": labelled(record.sample_stats, SAMPLE),
            "posterior_predictive": labelled(record.predicted, PATHS, time),
            "states": statistics(record.states, time),
            "learnt": statistics(record.learnt, time),
            "quantiles": further_quantiles(record.by_row(), time),
            "best_path": labelled(best_path, ["time"], time),
            "estimates": labelled(estimates, ["statistic"], time, PointEstimate._fields),
            "row_stats": labelled(row_stats, ["time"], time),
        }
        if self._log_likelihood_group is not None:
            own["log_likelihood"] = self._log_likelihood_group
        if record.given is not None and not record.residuals:
            own["unchecked_rows"] = _series_group(record.given, record.given_time)
            if record.given.between:
                own["between_rows"] = labelled({"lines": record.given.lines_between()}, [])
        return filled(own) | super().groups()

    def restore(self, groups: Groups) -> None:
        super().restore(groups)
        record = self.record
        if posterior := groups.get("posterior"):
            over_time = [name for name, array in posterior.items() if "time" in array.dims]
            record.paths = arrays_of(posterior[over_time])
            record.draws = arrays_of(posterior.drop_vars(over_time))
        self._log_likelihood_group = groups.get("log_likelihood")
        record.sample_stats = arrays_of(groups.get("sample_stats"))
        record.predicted = arrays_of(groups.get("posterior_predictive"))
        if "unchecked_rows" in groups:
            record.given, record.given_time = _series_of(groups["unchecked_rows"], record)
            if (lines := arrays_of(groups.get("between_rows")).get("lines")) is not None:
                between = Between(lines[:, 0], lines[:, 1].astype(np.int64), lines[:, 2:])
                record.given = replace(record.given, between=between)


def _series_group(series: Series, time: np.ndarray) -> Any:
    """As many rows as the residuals can cover, in the form that a filter takes."""
    from driftline.inference.diagnostics.residuals import MOST_ROWS

    arrays = {k: v for k, v in vars(series).items() if isinstance(v, np.ndarray) and v.size}
    first = {name: values[:MOST_ROWS].astype(float) for name, values in arrays.items()}
    return labelled(first, ["time"], time[:MOST_ROWS]).assign(start=series.start)


def _series_of(group: Any, record: EstimateRecord) -> tuple[Series, np.ndarray]:
    """The inverse of `_series_group`."""
    time, arrays = rows_of(group)
    nothing, stamps = np.empty((len(time), 0)), record.stamps
    if stamps is not None and not np.array_equal(time, record.time[: len(time)]):
        stamps = np.datetime_as_string(time, "auto").tolist()
    return Series(
        time=arrays["time"],
        start=float(arrays["start"]),
        steps=arrays["steps"].astype(np.int64),
        observations=np.ascontiguousarray(arrays.get("observations", nothing)),
        inputs=np.ascontiguousarray(arrays.get("inputs", nothing)),
        row_numbers=arrays["row_numbers"].astype(np.int64),
        resets=arrays["resets"].astype(bool),
        stamps=stamps,
    ), time


def _value(row: Mapping[str, Any]) -> str:
    def short(key: str) -> str:
        return text.figure(float(f"{row[key]:.{digits}g}"))

    found = {key for key, value in row.items() if key and np.isfinite(value)}
    centre = next((key for key in ("mean", "estimate", "path") if key in found), None)
    if centre is None:
        return "undefined"
    ranged = {"q05", "q95"} <= found
    # An interval that is narrow beside its value needs more digits to be seen at all.
    digits = 5 if ranged and row["q95"] - row["q05"] < 0.02 * abs(row[centre]) else 3
    if ranged:
        return f"{short(centre)} (90% interval {short('q05')} to {short('q95')})"
    return short(centre) + (f" (standard error {short('se')})" if "se" in found else "")
