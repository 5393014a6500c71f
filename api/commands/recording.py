"""Turn what a command worked out into its result: one function for each kind.

The context's messages are copied as they stand, so say everything first.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import DriftlineError
from driftline.common.messages import Messages, unspoken
from driftline.compiler import curves
from driftline.compiler.columns import by_name
from driftline.compiler.program import Program, Variable
from driftline.compiler.structure.angles import find_periods
from driftline.inference import registry
from driftline.inference.core.results import Run, Simulation, Summary
from driftline.inference.description import describe
from driftline.inference.diagnostics.convergence import summarise
from driftline.render.by_series import BySeries
from driftline.render.comparison import Comparison
from driftline.render.estimate import Estimate
from driftline.render.forecast import Forecast
from driftline.render.outline import Outline
from driftline.render.prior_check import PriorCheck
from driftline.render.result import Result
from driftline.render.selection import Selection
from driftline.render.simulated import Simulated
from driftline.render.tables import at_row
from driftline.results import kinds
from driftline.results.provenance import Provenance
from driftline.results.record import Rows, Summaries

if TYPE_CHECKING:
    from driftline.data.dataset import Dataset
    from driftline.data.known_states import Truth
    from driftline.inference.diagnostics.deviance import Deviance
    from driftline.inference.diagnostics.prior_check import PriorPredictive
    from driftline.inference.diagnostics.scope import Scope
    from driftline.inference.diagnostics.selection import Ranking
    from driftline.inference.diagnostics.verdict import Verdict

Fields = dict[str, Any]  # of a record

# What a record takes from a run as it is.
_AS_RUN = (
    *("method", "details", "draws", "paths", "predicted", "sample_stats", "row_ess"),
    *("log_likelihood", "log_likelihood_se", "log_evidence", "log_evidence_se"),
    *("row_log_likelihood", "aic", "covariance"),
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


def outline(
    program: Program, files: Sequence[Path], given: Dataset | None, messages: Messages
) -> Outline:
    """The answer to `check`, with or without data."""
    declared: dict[str, Sequence[Variable]] = {
        "params": program.free_params,
        "fixed": [param for param in program.params if param.name in program.fixed],
        "derived": [formula.variable for formula in program.derived],
        "states": program.states,
        "outputs": [formula.variable for formula in program.outputs],
        "observations": program.observations,
        "inputs": program.declared_inputs,
    }
    methods, auto = {}, {}
    for task in registry.TASKS:
        names = registry.methods_for(task)
        methods[task] = {name: _obstacle(task, name, program) for name in names}
        if None in methods[task].values() and registry.automatic(task, program):
            try:
                choice = registry.choose(task, "auto", program)
                auto[task] = {"method": choice.method.name, "reason": choice.reason}
            except DriftlineError as error:  # nothing can sample the params that it needs
                methods[task] = {name: why or str(error) for name, why in methods[task].items()}
    record = kinds.OutlineRecord(
        **_said(messages),
        **_about(program, given, [*files, given.path] if given and given.path else files),
        model=program.source.name,
        variables={k: {v.name: list(v.shape) for v in vs} for k, vs in declared.items() if vs},
        structure=describe(program),
        methods=methods,
        auto=auto,
    )
    return Outline(record)


def _obstacle(task: str, method: str, program: Program) -> str | None:
    if task == "fit" and not program.free_params:
        return "there is no free param to fit"
    obstacle = registry.obstacle(task, registry.methods_for(task)[method], program)
    return None if obstacle is None else str(obstacle)


def estimate(command: str, context: Context, run: Run) -> Estimate:
    """The answer to `filter`, `smooth` or `fit`."""
    record = kinds.EstimateRecord(**shared_fields(command, context), **run_fields(context, run))
    score(record, context.truth)
    return Estimate(record, context.program)


def forecast(context: Context, run: Run, past: Dataset) -> Forecast:
    """The run covers the rows of the `past`, and then those of the context's dataset."""
    fields = shared_fields("forecast", context) | run_fields(context, run)
    record = kinds.ForecastRecord(**ahead_of(past, context.program, fields))
    score(record, context.truth)
    return Forecast(record, context.program)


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
        | _readings(program, past)
        | {
            "predictions_constant_data": fields["constant_data"],
            "states": at_row(states, ahead),
            "observations": at_row(readings, ahead),
            "past": at_row(states, before) if known else {},
            "origin": origin,
            "parameters": fields["parameters"] | at_row(fields["learnt"], max(known - 1, 0)),
            "learnt": {},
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


def compared(command: str, context: Context, run: Run) -> Estimate:
    """One method's part of a comparison, with the data's messages and only its own warnings."""
    messages = Messages()
    with unspoken():
        messages.note(*context.dataset.notices)
        messages.warn([*context.dataset.concerns, *run.concerns])
    return estimate(command, dataclasses.replace(context, messages=messages), run)


def comparison(
    context: Context, results: dict[str, Estimate], verdict: Verdict, scope: Scope
) -> Comparison:
    """`results` are by method."""
    audit = None
    if scope.audit:
        audit = scope.audit._asdict() | {"findings": [f._asdict() for f in scope.audit.findings]}
    differences = [difference._asdict() for difference in verdict.worst]
    for difference in differences:
        if (row := difference.pop("row")) is not None:
            difference["time"] = context.dataset.timeline.labels[row].item()
    record = kinds.ComparisonRecord(
        **shared_fields("compare", context),
        seconds={key: sum(r.seconds[key] for r in results.values()) for key in ("compile", "run")},
        verdict=verdict.outcome,
        reasons=verdict.reasons,
        differences=differences,
        tests=verdict.tests,
        threshold=verdict.threshold,
        effort={method: effort._asdict() for method, effort in verdict.effort.items()},
        results={method: result.record for method, result in results.items()},
        check=scope.check,
        scope=scope.sentences,
        audit=audit,
    )
    return Comparison(record, results)


def selection(
    context: Context,
    programs: Mapping[str, Program],
    overall: Ranking,
    alone: Mapping[str, Ranking],
    criteria: Mapping[str, Deviance],
    seconds: dict[str, float],
) -> Selection:
    """`alone` has a ranking for each column, and `criteria` the DIC of each model, if asked for."""

    def described(ranking: Ranking) -> Fields:
        return {**vars(ranking), "models": {n: m._asdict() for n, m in ranking.models.items()}}

    record = kinds.SelectionRecord(
        **shared_fields("select", context),
        **described(overall),
        each={column: described(ranking) for column, ranking in alone.items()},
        seconds=seconds,
    )
    for name, criterion in criteria.items():
        record.models[name] |= criterion._asdict()
    record.fixed = {name: dict(p.fixed) for name, p in programs.items() if p.fixed}
    record.share(model={name: p.source.text for name, p in programs.items()}, constants={})
    return Selection(record)


def simulated(context: Context, simulation: Simulation, seconds: float) -> Simulated:
    program, dataset = context.program, context.dataset
    fields = shared_fields("simulate", context) | layout(program, dataset)
    fields |= drawn_fields(program, dataset, simulation)
    return Simulated(kinds.SimulatedRecord(**fields, seconds={"run": seconds}))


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


def prior_check(context: Context, found: PriorPredictive, seconds: float) -> PriorCheck:
    data_sets, rows, _ = found.draws.shape
    plausible = not any(feature.outside for feature in found.features)
    conclusion = (
        f"The data lie {'within' if plausible else 'outside'} what the priors can produce, "
        f"by {data_sets:,} simulated data sets."
    )
    record = kinds.PriorCheckRecord(
        **shared_fields("check", context)
        | _readings(context.program, context.dataset, slice(rows)),
        seconds={"run": seconds},
        plausible=plausible,
        conclusion=conclusion,
        data_sets=data_sets,
        lost=found.lost,
        rows=rows,
        features=[feature._asdict() for feature in found.features],
        draws=by_name(context.program.observations, found.draws),
    )
    return PriorCheck(record)


def by_series(
    by: str,
    series: Mapping[str, Result],
    failed: Mapping[str, DriftlineError],
    seed: int,
    messages: Messages,
    elapsed: float,
) -> BySeries:
    """`series` and `failed` are by label, and `elapsed` is in seconds."""
    parts = {label: result.record for label, result in series.items()}
    first = next(iter(parts.values()))
    compiling = min(sum(part.seconds.get("compile", 0.0) for part in parts.values()), elapsed)
    data = [read for part in parts.values() for read in part.provenance.data]
    record = kinds.BySeriesRecord(
        **_said(messages),
        command=first.command,
        seed=seed,
        fixed=first.fixed_in(next(iter(first.provenance.model))),
        seconds={"compile": compiling, "run": elapsed - compiling},
        provenance=dataclasses.replace(first.provenance, data=data),
        method=getattr(first, "method", None),
        by=by,
        series=parts,
        failed=dict(failed),
    )
    return BySeries(record, series)


def shared_fields(command: str, context: Context) -> Fields:
    program = context.program
    return {
        **_said(context.messages),
        **_about(program, context.given, context.inputs),
        **row_fields(program, context.dataset),
        "command": command,
        "seed": context.seed,
        "periods": {name: period[()] for name, period in find_periods(program).items()},
    }


def row_fields(program: Program, dataset: Dataset) -> Fields:
    timeline = dataset.timeline
    return {
        **_readings(program, dataset),
        "time": timeline.coordinate,
        "stamps": timeline.stamps,
        "t": timeline.t if timeline.unit else None,
    }


def _readings(program: Program, dataset: Dataset, rows: slice = slice(None)) -> Fields:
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


def _said(messages: Messages) -> Fields:
    return {
        "notices": list(messages.notices),
        "warnings": [str(concern) for concern in messages.concerns],
        "warning_codes": [concern.code for concern in messages.concerns],
    }


def _about(program: Program, given: Dataset | None, files: Sequence[Path]) -> Fields:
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
