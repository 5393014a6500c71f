"""Turn what a command worked out into its result: one function for each kind.

The context's messages are copied as they stand, so say everything first.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from driftline.commands.fields import Context as Context
from driftline.commands.fields import (
    Fields,
    ahead_of,
    backtest_fields,
    drawn_fields,
    layout,
    message_fields,
    reading_fields,
    run_fields,
    score,
    shared_fields,
    source_fields,
    whole_fields,
)
from driftline.common.errors import DriftlineError
from driftline.common.messages import Messages, unspoken
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Program, Variable
from driftline.inference import registry
from driftline.inference.core.results import Run, Simulation
from driftline.inference.description import describe
from driftline.render.akaike import AicSelection
from driftline.render.backtest import Backtest
from driftline.render.by_series import BySeries
from driftline.render.comparison import Comparison
from driftline.render.estimate import Estimate
from driftline.render.forecast import Forecast
from driftline.render.outline import Outline
from driftline.render.prior_check import PriorCheck
from driftline.render.profile import Profile
from driftline.render.result import Result
from driftline.render.selection import Selection
from driftline.render.simulated import Simulated
from driftline.results import kinds

if TYPE_CHECKING:
    from driftline.data.dataset import Dataset
    from driftline.inference.diagnostics import akaike
    from driftline.inference.diagnostics.deviance import Deviance
    from driftline.inference.diagnostics.prior_check import PriorPredictive
    from driftline.inference.diagnostics.scope import Scope
    from driftline.inference.diagnostics.selection import Ranking
    from driftline.inference.diagnostics.verdict import Verdict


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
        **message_fields(messages),
        **source_fields(program, given, [*files, given.path] if given and given.path else files),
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
    if context.program.series_column:
        from driftline.commands import panel_recording  # `check` needs no reader

        return panel_recording.estimate(command, context, run)
    record = kinds.EstimateRecord(**shared_fields(command, context), **run_fields(context, run))
    score(record, context.truth)
    return Estimate(record, context.program)


def profile(context: Context, run: Run) -> Profile:
    assert run.log_likelihood is not None
    details = dict(run.details)
    record = kinds.ProfileRecord(
        **whole_fields("profile", context),
        seconds={"compile": run.compile_seconds, "run": run.seconds},
        log_likelihood=run.log_likelihood,
        log_likelihood_se=run.log_likelihood_se,
        profile=details.pop("profile"),
        details=details,
    )
    return Profile(record)


def backtest(context: Context, run: Run, first: int, steps: int) -> Backtest:
    if context.program.series_column:
        from driftline.commands import panel_recording

        return panel_recording.backtest(context, run, first, steps)
    fields = shared_fields("backtest", context) | backtest_fields(run, first, steps)
    return Backtest(kinds.BacktestRecord(**fields))


def forecast(context: Context, run: Run, past: Dataset) -> Forecast:
    """The run covers the rows of the `past`, and then those of the context's dataset."""
    fields = shared_fields("forecast", context) | run_fields(context, run)
    record = kinds.ForecastRecord(**ahead_of(past, context.program, fields))
    score(record, context.truth)
    return Forecast(record, context.program)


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
            difference |= context.dataset.where(row)
    record = kinds.ComparisonRecord(
        **whole_fields("compare", context),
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
        models = {name: model._asdict() for name, model in ranking.models.items()}
        for model in models.values() if context.program.series_column else ():
            del model["row_score"]  # the rows of many series have no one order
        return {**vars(ranking), "models": models}

    record = kinds.SelectionRecord(
        **whole_fields("select", context),
        **described(overall),
        each={column: described(ranking) for column, ranking in alone.items()},
        seconds=seconds,
    )
    for name, criterion in criteria.items():
        record.models[name] |= criterion._asdict()
    _name_models(record, programs)
    return Selection(record)


def aic_selection(
    context: Context,
    programs: Mapping[str, Program],
    ranking: akaike.Ranking,
    seconds: dict[str, float],
) -> Selection:
    fields = whole_fields("select", context) | ranking._asdict()
    fields |= dict.fromkeys(("time", "stamps", "t"))  # nothing here is by row
    record = kinds.AicRecord(**fields, seconds=seconds)
    _name_models(record, programs)
    return AicSelection(record)


def _name_models(record: kinds.SelectionRecord, programs: Mapping[str, Program]) -> None:
    record.fixed = {name: dict(p.fixed) for name, p in programs.items() if p.fixed}
    record.share(model={name: p.source.text for name, p in programs.items()}, constants={})


def simulated(context: Context, simulation: Simulation, seconds: float) -> Simulated:
    program, dataset = context.program, context.dataset
    fields = shared_fields("simulate", context) | layout(program, dataset)
    fields |= drawn_fields(program, dataset, simulation)
    return Simulated(kinds.SimulatedRecord(**fields, seconds={"run": seconds}))


def prior_check(context: Context, found: PriorPredictive, seconds: float) -> PriorCheck:
    data_sets, rows, _ = found.draws.shape
    plausible = not any(feature.outside for feature in found.features)
    conclusion = (
        f"The data lie {'within' if plausible else 'outside'} what the priors can produce, "
        f"by {data_sets:,} simulated data sets."
    )
    record = kinds.PriorCheckRecord(
        **shared_fields("check", context)
        | reading_fields(context.program, context.dataset, slice(rows)),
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
        **message_fields(messages),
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
