"""`simulate`: draw a data set from the model."""

from __future__ import annotations

import time
from itertools import islice

import numpy as np

from driftline import requests
from driftline.commands import panel_recording, recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.each_series import for_each_series
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner, running
from driftline.commands.saved_fit import with_saved_fit
from driftline.commands.tables import Tables, announce, with_curves
from driftline.common.concerns import about_series
from driftline.common.errors import UsageError
from driftline.common.options import Reading
from driftline.common.progress import progress_reporter, reporting_to
from driftline.compiler.ir.program import Program
from driftline.compiler.transforms.each import shared_params
from driftline.data.dataset import Dataset, regular_dataset
from driftline.data.panels import PanelDataset, regular_panel
from driftline.inference.core.memory import NUMBER, require_memory
from driftline.inference.core.panel import seed_for
from driftline.inference.core.results import Simulation
from driftline.inference.diagnostics.coarse_steps import coarse_steps
from driftline.inference.diagnostics.few_series import MOST_CHECKED
from driftline.inference.states import simulation
from driftline.render.simulated import Simulated
from driftline.results.kinds import SimulatedRecord
from driftline.results.record import Arrays, Record, plain


def simulate(model: CheckedModel, request: requests.Simulate) -> Simulated:
    request, fit = with_saved_fit(model, request)
    draws = fit.draws if fit else None
    written = model.program_with(request.set)
    if request.by is not None and request.like is None:
        raise UsageError("--by needs a table to split", hint="give one with --like DATA")
    if (request.steps is None) == (request.like is None):
        raise UsageError(
            "simulate needs either --steps or --like",
            hint="--steps N gives N rows, and --like DATA takes a table's times and inputs",
        )

    if request.series is not None and (written.series_column is None or request.like is not None):
        raise UsageError(
            "--series needs --steps, and a model with series",
            hint='leave it out, or write in the model: series column="site"',
        )

    def answer(rows: Dataset, runner: Runner) -> Simulated:
        program = with_curves(written, [rows])
        context = announce(runner, model, program, rows, rows)
        width = sum(v.size for v in (*program.reported, *program.observations))
        count = sum(map(len, rows.all_series))
        require_memory(
            NUMBER * width * count * (request.paths or 1),
            "the number of rows, states or paths"
            if request.paths
            else "the number of rows or of states",
        )
        if isinstance(rows, PanelDataset):
            return _of_panel(context, rows, runner, draws, request.paths)
        started = time.perf_counter()
        drawn = simulation.simulate(program, rows.series, runner.options.seed, draws)
        seeds = _further_seeds(runner, request.paths)
        others = [simulation.simulate(program, rows.series, seed, draws) for seed in seeds]
        seconds = time.perf_counter() - started
        runner.messages.warn(drawn.concerns or next((o.concerns for o in others if o.concerns), []))
        runner.messages.warn(coarse_steps(program, rows.series, drawn.parameters, drawn.values))
        if not others:
            _note_drawn(program, drawn.parameters, runner, draws)
        result = recording.simulated(context, drawn, seconds)
        if request.paths:
            _add_data_sets(result.record, [drawn, *others])
        return result

    with running(request) as runner:
        if request.like is None and written.series_column:
            rows = regular_panel(written, request.steps, request.series, request.part(Reading))
            result = answer(rows, runner)
        elif request.like is None:
            result = answer(regular_dataset(written, request.steps, request.part(Reading)), runner)
        else:
            tables = Tables(model, written, request, request.like, observed=False)
            result = for_each_series(tables.series, request.by, answer, runner)
    return finished(fit.credited(result) if fit else result, model, request)


def _further_seeds(runner: Runner, paths: int | None) -> list[int]:
    return [seed_for(runner.options.seed, f"path {k}") for k in range(1, paths or 1)]


def _add_data_sets(record: Record, drawn: list[Simulation]) -> None:
    assert isinstance(record, SimulatedRecord)
    names = [*record.states, *record.observations]
    record.sample_paths = {name: np.array([own.values[name] for own in drawn]) for name in names}
    record.path_parameters = {
        name: np.array([own.parameters[name] for own in drawn]) for name in record.parameters
    }


def _of_panel(
    context: recording.Context,
    rows: PanelDataset,
    runner: Runner,
    draws: Arrays | None,
    paths: int | None,
) -> Simulated:
    program, started = context.program, time.perf_counter()
    with progress_reporter(runner.progress) as listener, reporting_to(listener):
        seeds = [runner.options.seed, *_further_seeds(runner, paths)]
        sets = [simulation.simulate_panel(program, rows.panel, seed, draws) for seed in seeds]
    shared, drawn = sets[0]
    seconds = time.perf_counter() - started
    concerns = {k: next((own[k].concerns for _, own in sets if own[k].concerns), []) for k in drawn}
    if program.shortcut:
        read = zip(rows.panel.labels, rows.panel.as_read_by(program).series, strict=True)
        for label, series in islice(read, MOST_CHECKED):
            params, values, _ = drawn[label]
            concerns[label] += coarse_steps(program, series, shared | params, values)
    runner.messages.warn(about_series(str(program.series_column), concerns))
    if len(sets) == 1:
        _note_drawn(program, shared, runner, draws)
    result = panel_recording.simulated(context, shared, drawn, seconds)
    if paths:
        _add_data_sets(result.record, [Simulation(common, {}, []) for common, _ in sets])
        for label, part in result.record.series.items():
            _add_data_sets(part, [own[label] for _, own in sets])
    return result


def _note_drawn(program: Program, parameters: Arrays, runner: Runner, draws: Arrays | None) -> None:
    if free := shared_params(program):
        values = (f"{p.name}={plain(parameters[p.name])}".replace(" ", "") for p in free)
        source = "fit" if draws else "prior"
        runner.messages.note(f"drew from the {source}: {' '.join(values)}")
