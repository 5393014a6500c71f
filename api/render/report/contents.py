"""What a report says about each kind of result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from driftline.common.wording import counted, listed
from driftline.results import plots, text
from driftline.results.base import Columns
from driftline.results.by_series import BySeries
from driftline.results.charts import Panel
from driftline.results.comparison import Comparison
from driftline.results.estimate import Estimate
from driftline.results.forecast import Forecast
from driftline.results.outline import Outline
from driftline.results.selection import Selection
from driftline.results.simulated import Simulated
from driftline.results.tables import at_row, by_element

_SERIES_DRAWN, _PANELS_OF_A_SERIES = 6, 2
_VERDICTS = {
    "agree": "The methods agree.",
    "disagree": "The methods disagree, so at least one of them is wrong.",
    "inconclusive": "These runs cannot tell whether the methods agree.",
}
_STATES = {
    "filter": "Each state at each row, given the rows so far.",
    "smooth": "Each state at each row, given all the rows.",
}


@dataclass
class Answer:
    """The opening of a report, and all that a notebook shows."""

    headline: str
    sentences: Sequence[str] = ()
    tables: Sequence[Columns] = ()


@dataclass
class Section:
    heading: str
    words: str
    panels: Sequence[Panel] = ()
    tables: Sequence[Columns] = field(default_factory=list)


def answer(result: Any) -> Answer:
    match result:
        case Outline():
            return Answer("The model is valid.", result.structure, [_variables(result)])
        case BySeries():
            failed = f", and {len(result.failed):,} failed" if result.failed else ""
            headline = f"{len(result):,} series by {result.by} have a result{failed}."
            return Answer(headline, tables=[dict(list(result.overview().items())[:12])])
        case Comparison():
            tables = [result.columns()] if "parameter" in result.columns() else []
            return Answer(_VERDICTS[result.verdict], result.reasons, tables)
        case Selection():
            return Answer(result.conclusion, tables=[result.ranking()])
        case Simulated():
            values = {name: {"value": value} for name, value in result.parameters.items()}
            tables = [by_element("parameter", values, ["value"])] if values else []
            return Answer(f"{counted(len(result.time), 'row')} of simulated data.", tables=tables)
        case Estimate():
            return _estimate(result)
    return Answer(result.conclusion, tables=[result.columns()])


def _estimate(result: Estimate) -> Answer:
    stamp = result.context.dataset.timeline.stamp(-1)
    if result.command == "fit":
        opening, summaries = "", result.parameters
    else:
        known = result.observations if isinstance(result, Forecast) else {}
        opening, summaries = f"At time {stamp}, ", at_row(known or result.states, -1)
    table = by_element("", summaries, ("mean", "estimate", "path", "q05", "q95", "se"))
    rows = [{key: values[k] for key, values in table.items()} for k in range(len(table[""]))]
    verb = "is forecast to be" if isinstance(result, Forecast) else "is about"
    claims = [f"{row['']} {verb} {_value(row)}" for row in rows[:3]]
    sentences = [f"The tables have the other {len(rows) - 3:,}."] if len(rows) > 3 else []
    sentences.append(f"The method was {result.method}.")
    sentences += [f"The {name} is {value}." for name, value in result.likelihoods().items()]
    headline = f"{opening}{listed(claims)}." if claims else "The model has no state to estimate."
    return Answer(headline, sentences, result.tables())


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


def _variables(outline: Outline) -> Columns:
    names = [
        ", ".join(f"{name}{shape or ''}" for name, shape in shapes.items())
        for shapes in outline.variables.values()
    ]
    return {"kind": np.array(list(outline.variables)), "names": np.array(names)}


def _records(records: Sequence[Mapping[str, Any]]) -> Columns:
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: np.array([_cell(r.get(key)) for r in records], object) for key in keys}


def _cell(value: Any) -> Any:
    return ", ".join(map(text.figure, value)) if isinstance(value, list | tuple) else value


def sections(result: Any) -> list[Section]:
    """Those that have something to show."""
    return [section for section in _sections(result) if section.panels or section.tables]


def _sections(result: Any) -> list[Section]:
    match result:
        case Outline():
            lines = [
                {"command": task, "method": name, "applies": f"no: {why}" if why else "yes"}
                for task, obstacles in result.methods.items()
                for name, why in obstacles.items()
            ]
            chosen = [{"command": task, **auto} for task, auto in result.auto.items()]
            words = "What auto takes for each command, and then every method."
            return [Section("Methods", words, tables=[_records(chosen), _records(lines)])]
        case BySeries():
            drawn = list(result.items())[:_SERIES_DRAWN]
            panels = [
                panel._replace(label=f"{label}: {panel.label}")
                for label, part in drawn
                for panel in part.panels()[:_PANELS_OF_A_SERIES]
            ]
            words = f"The first panels of {len(drawn)} of the {len(result):,} series."
            return [Section("Series", words, panels)]
        case Comparison():
            words = (
                f"The largest of {result.tests:,} differences, in posterior sds; and the effort."
            )
            effort = [{"method": method, **spent} for method, spent in result.effort.items()]
            tables = [_records(records) for records in (result.differences, effort) if records]
            return [
                Section("The verdict", words, tables=tables),
                *_estimates(result.results, result, _STATES["smooth"]),
            ]
        case Selection():
            words = (
                "J(t) is the log of a model's prior probability times its evidence up to time t. "
                "Each is drawn less that of the best model, so it falls where the data tell "
                "against that model."
            )
            return [Section("The evidence over time", words, result.panels())]
        case Simulated():
            return [Section("Simulated data", "One draw from the model.", result.panels())]
        case Estimate():
            words = _STATES.get(result.command, _STATES["smooth"])
            return _estimates({result.method: result}, result, words)
    words = "The data, over 90% of the data simulated from the priors at each row."
    return [Section("Prior predictive check", words, result.panels())]


def _estimates(results: Mapping[str, Estimate], whole: Any, about_states: str) -> list[Section]:
    first = next(iter(results.values()))
    if isinstance(first, Forecast):
        opening = Section("Forecast", "Carried on from the last row of data.", first.panels())
    else:
        opening = Section("States", about_states, plots.states(results, whole.context))
    return [
        opening,
        Section(
            "Priors and posteriors",
            "A posterior that looks like its prior has learnt little from the data.",
            plots.parameters(results, whole.context),
        ),
        *_residuals(first),
        Section(
            "Posterior predictive check",
            "New readings drawn from the fitted model. About 9 in 10 of the data should lie in "
            "the band, or more where the states follow the data closely.",
            plots.replications(first),
        ),
        Section(
            "Row by row",
            "A dip in the log-likelihood marks a row that surprised the model. The effective "
            "sample size (ESS) of a particle filter counts the particles that carried the weight.",
            plots.by_row(results),
        ),
    ]


def _residuals(result: Estimate) -> list[Section]:
    if (found := result.checked) is None:
        return []
    words = (
        "Each reading against its prediction from the rows before. If the model is right, the "
        "residuals have mean 0, sd 1 and no correlation from row to row (lag1), and the readings' "
        "places in their predictions (PIT) are spread evenly."
    )
    words += f" This covers {found.scope}." if found.scope else ""
    words += "" if found.reliable else " The check had too few particles, so do not rely on it."
    return [Section("One-step predictions", words, plots.residuals(found), [found.summary()])]
