"""The fields that records have in common, from what went into a run and what came out."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.commands.quantiles import add_quantiles
from driftline.common.messages import Messages
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.angles import find_periods
from driftline.compiler.transforms import curves
from driftline.inference.core.results import Run, Simulation, Summary
from driftline.inference.diagnostics.convergence import summarise
from driftline.render.tables import at_row
from driftline.results import kinds
from driftline.results.provenance import Provenance
from driftline.results.record import Rows, Summaries, no_rows

if TYPE_CHECKING:
    from driftline.data.dataset import Dataset
    from driftline.data.known_states import Truth

Fields = dict[str, Any]  # of a record

# What a record takes from a run as it is.
_AS_RUN = (
    *("method", "details", "draws", "paths", "predicted", "sample_stats", "row_ess"),
    *("log_likelihood", "log_likelihood_se", "log_evidence", "log_evidence_se"),
    *("row_log_likelihood", "aic", "covariance", "sample_paths", "state_covariance"),
)


@dataclasses.dataclass(frozen=True)
class Context:
    """What went into a run. `inputs` are its files, which saving must never replace.

    `dataset` has the rows that are reported, and `given` the rows as they were read.
    """

    program: Program
    dataset: Dataset
    seed: int
    messages: Messages
    inputs: Sequence[Path]
    given: Dataset
    truth: Truth | None = None
    truths: Mapping[str, Truth] = dataclasses.field(default_factory=dict)  # in a panel, by label
    shares: Mapping[str, float] = dataclasses.field(default_factory=dict)  # of `--quantiles`


def ahead_of(past: Dataset, program: Program, fields: Fields) -> Fields:
    """A filter's fields as a forecast's. A new series of a panel has no rows in its `past`."""
    known, obs = len(past.series), [v.name for v in program.observations]
    states = {name: s for name, s in fields["states"].items() if name not in obs}
    readings = {name: s for name, s in fields["states"].items() if name in obs}
    before, ahead = slice(known), slice(known, None)
    origin: Fields = {}
    if known:
        origin = {"time": past.timeline.labels[-1].item(), "states": at_row(states, known - 1)}
    terms = fields["row_log_likelihood"]
    fields = (
        fields
        | reading_fields(program, past)
        | {
            "predictions_constant_data": fields["constant_data"],
            "states": at_row(states, ahead),
            "observations": at_row(readings, ahead),
            "past": at_row(states, before) if known else {},
            "origin": origin,
            "parameters": fields["parameters"] | at_row(fields["learnt"], max(known - 1, 0)),
            "learnt": {},
            "sample_paths": {name: v[:, ahead] for name, v in fields["sample_paths"].items()},
            "state_covariance": at_row(fields["state_covariance"], ahead),
            "row_log_likelihood": None,
            "row_ess": None,
        }
    )
    # Particles that fail in the future cost likelihood, which is no fault of the data.
    lost = 0.0 if terms is None else terms[ahead].sum()
    for key in ("log_likelihood", "log_evidence"):
        if fields[key] is not None:
            fields[key] = float(fields[key] - lost)
    return fields


def backtest_fields(run: Run, first: int, steps: int) -> Fields:
    """A series of a panel has its own `first` among its details."""
    details = {"first": first} | run.details
    found = {key: details.pop(key) for key in ("first", "origins", "scores", "naive", "forecasts")}
    seconds = {"compile": run.compile_seconds, "run": run.seconds}
    return found | {"seconds": seconds, "method": run.method, "steps": steps, "details": details}


def layout(program: Program, dataset: Dataset) -> Fields:
    """The headers of a table of simulated data."""
    from driftline.data.known_states import state_headers, time_header  # `check` needs no reader

    headers = state_headers(program, dataset)
    for variable in program.declared_inputs + program.observations:
        headers |= dict(zip(variable.labels, variable.columns, strict=True))
    return {"time_header": time_header(program, dataset), "headers": headers}


def drawn_fields(program: Program, dataset: Dataset, simulation: Simulation) -> Fields:
    values = simulation.values
    return {
        "parameters": simulation.parameters,
        "states": {v.name: values[v.name] for v in program.reported if v.name in values},
        "observations": {v.name: values[v.name] for v in program.observations},
        "inputs": _own_inputs(program, dataset),
    }


def shared_fields(command: str, context: Context) -> Fields:
    program = context.program
    return {
        **message_fields(context.messages),
        **source_fields(program, context.given, context.inputs),
        **row_fields(program, context.dataset),
        "command": command,
        "seed": context.seed,
        "periods": {name: period[()] for name, period in find_periods(program).items()},
    }


def whole_fields(command: str, context: Context) -> Fields:
    """The same, but that a panel has no rows of its own."""
    fields = shared_fields(command, context)
    if context.program.series_column:
        fields |= dict.fromkeys(("time", "stamps", "t"))
        fields |= dict.fromkeys(("observed_data", "constant_data"), no_rows())
    return fields


def row_fields(program: Program, dataset: Dataset) -> Fields:
    timeline = dataset.timeline
    return {
        **reading_fields(program, dataset),
        "time": timeline.coordinate,
        "stamps": timeline.stamps,
        "t": timeline.t if timeline.unit else None,
    }


def reading_fields(program: Program, dataset: Dataset, rows: slice = slice(None)) -> Fields:
    series, time = dataset.series, dataset.timeline.coordinate[rows]
    return {
        "observed_data": Rows(time, by_name(program.observations, series.observations[rows])),
        "constant_data": Rows(time, by_name(program.declared_inputs, series.inputs[rows])),
    }


def run_fields(context: Context, run: Run) -> Fields:
    periods = find_periods(context.program)
    states = _summaries(
        run.states or {name: summarise(p, periods.get(name, 0.0)) for name, p in run.paths.items()}
    )
    for name, path in run.best_path.items():
        states.setdefault(name, {})["path"] = path
    learnt = _summaries(run.learnt)
    parameters = at_row(learnt, -1)
    statistics: list[tuple[str, Any]] = [*run.diagnoses.items(), *run.estimates.items()]
    for name, found in statistics:
        numbers = {key: np.asarray(value)[()] for key, value in found._asdict().items()}
        parameters[name] = parameters.get(name, {}) | numbers
    for param in context.program.free_params:
        if param.name in run.best_path:  # it joined the state
            parameters.setdefault(param.name, {"estimate": run.best_path[param.name][-1]})
    if context.shares:
        add_quantiles(context.shares, run, periods, states | learnt, parameters)
    return {
        **{key: getattr(run, key) for key in _AS_RUN},
        "states": states,
        "learnt": learnt,
        "parameters": parameters,
        "seconds": {"compile": run.compile_seconds, "run": run.seconds},
        "given": context.given.series,
        "given_time": context.given.timeline.coordinate,
    }


def _own_inputs(program: Program, dataset: Dataset) -> dict[str, Any]:
    """As the data's table gave them, so that simulated data go with the same tables of inputs."""
    if (supply := dataset.supply) is None:
        return {}
    inputs = by_name(program.declared_inputs, supply.plain.inputs)
    return {name: values for name, values in inputs.items() if name not in supply.sources.names}


def _summaries(summaries: Mapping[str, Summary]) -> Summaries:
    return {name: summary._asdict() for name, summary in summaries.items()}


def score(record: kinds.EstimateRecord, truth: Truth | None) -> None:
    if truth:
        record.truth = truth.scores(record.by_row())
        record.true_values = Rows(record.time, truth.values)


def message_fields(messages: Messages) -> Fields:
    return {
        "notices": list(messages.notices),
        "warnings": [str(concern) for concern in messages.concerns],
        "warning_codes": [concern.code for concern in messages.concerns],
    }


def source_fields(program: Program, given: Dataset | None, files: Sequence[Path]) -> Fields:
    """The model and the data."""
    source = program.source
    constants = {node.attr.name: value for node, value in program.constants.items()}
    constants = constants if "load" in source.text else {}  # the text gives any others
    if program.curves is not None:
        constants[curves.SAVED] = program.curves
    provenance = Provenance(
        model={source.name: source.text},
        constants=constants,
        data=given.all_series if given else [],
        files=files,
    )
    return {
        "fixed": dict(program.fixed),
        "data": given.to_dict() if given and given.name else None,
        "provenance": provenance,
    }
