"""`forecast`: a filter that carries on through rows with no readings."""

from __future__ import annotations

import dataclasses
from typing import Any

from driftline import requests
from driftline.commands import panel_recording, recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.each_series import for_each_series
from driftline.commands.finishing import finished
from driftline.commands.joint import require_joint
from driftline.commands.runner import Runner, running
from driftline.commands.saved_fit import with_saved_fit
from driftline.commands.tables import Companion, Tables, simplest_for
from driftline.common.errors import DriftlineError
from driftline.common.wording import counted
from driftline.compiler.program import Program
from driftline.data import extension
from driftline.data.dataset import Dataset
from driftline.data.panel_future import Extended, with_futures
from driftline.data.panels import PanelDataset, panel_of
from driftline.inference import registry
from driftline.render.forecast import Forecast
from driftline.render.result import Result
from driftline.results.record import Arrays

HUB_QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


def forecast(model: CheckedModel, request: requests.Forecast) -> Forecast:
    if request.csv == "hub" and not request.quantiles:
        request = request.changed(quantiles=HUB_QUANTILES)
    request, fit = with_saved_fit(model, request)
    result = _forecast(model, request, fit.draws if fit else None)
    return finished(fit.credited(result) if fit else result, model, request)


def _forecast(model: CheckedModel, request: requests.Forecast, draws: Arrays | None) -> Forecast:
    program = model.program_with(request.set)
    tables = Tables(model, program, request, request.data)
    futures = tables.companion(request.future)
    if program.series_column:
        return _of_panels(request, program, tables, futures, draws)

    def extend(label: str, given: Dataset) -> tuple[Dataset, Dataset | None] | DriftlineError:
        try:
            future = futures.part(label)
            if future is not None:
                future = extension.read_future(program, future, tables.reading, given)
            return extension.with_future(program, given, request.steps, future), future
        except DriftlineError as error:
            return error

    # First, as the future's rows lengthen the curves that the program holds.
    extended = {k: extend(k, v) for k, v in tables.series.items() if isinstance(v, Dataset)}
    program = tables.general_program()
    choice = _choice(request, program, tables, draws)

    def answer(given: Dataset, runner: Runner) -> Forecast:
        if isinstance(found := extended[runner.label], DriftlineError):
            raise found
        whole, future = found
        known = len(given.series)
        if request.all_steps:
            whole, old = extension.with_all_steps(program, whole)
            known = int(old[known - 1]) + 1
        past, ahead = extension.split(whole, known)
        context = tables.announce(runner, given, ahead, ahead=True)
        if future is not None and future.path:
            context = dataclasses.replace(context, inputs=[*context.inputs, future.path])
        runner.messages.note(
            f"forecasting {counted(len(ahead.series), 'row')}, "
            f"from {ahead.timeline.stamp(0)} to {ahead.timeline.stamp(-1)}"
        )
        run = runner.run(choice, whole.series)
        runner.note_ignored_options([choice])
        return recording.forecast(context, run, past)

    with running(request, needs_seed=choice.needs_seed) as runner:
        return for_each_series(tables.series, request.by, answer, runner)


def _choice(
    request: requests.Forecast, program: Program, tables: Tables, draws: Arrays | None
) -> registry.Choice:
    choice = registry.choose("forecast", request.method, program, draws=draws)
    require_joint(choice, request)
    if choice.sampler:  # it sees only the data, which may leave no past reading to draw
        simplest = simplest_for(choice.sampler.program, tables.series.values())
        if simplest is not choice.sampler.program:
            choice = choice._replace(sampler=registry.choose("fit", "auto", simplest))
    return choice


def _of_panels(
    request: requests.Forecast,
    written: Program,
    tables: Tables,
    futures: Companion,
    draws: Arrays | None,
) -> Any:
    reading = dataclasses.replace(tables.reading, header=None, sheet=None)  # the data's own
    extended: dict[str, Extended | DriftlineError] = {}
    for key, read in tables.series.items():
        try:
            if isinstance(read, PanelDataset):
                extended[key] = with_futures(
                    written, read, request.steps, futures.part(key), reading
                )
        except DriftlineError as error:
            if request.by is None:
                raise
            extended[key] = error
    wholes = [found.whole for found in extended.values() if isinstance(found, Extended)]
    program = tables.general_program(wholes)
    choice = _choice(request, program, tables, draws)

    def answer(given: Dataset, runner: Runner) -> Result:
        if isinstance(found := extended[runner.label], DriftlineError):
            raise found
        whole, known, future = found
        if request.all_steps:
            steps = {k: extension.with_all_steps(written, part) for k, part in whole.parts.items()}
            known = {k: rows and int(steps[k][1][rows - 1]) + 1 for k, rows in known.items()}
            whole = panel_of(written, {k: part for k, (part, _) in steps.items()}, whole)
        context = tables.announce(runner, given, whole, ahead=True, known=known)
        if future is not None and future.path:
            context = dataclasses.replace(context, inputs=[*context.inputs, future.path])
        ahead = [len(part.series) - known[label] for label, part in whole.parts.items()]
        runner.messages.note(
            f"forecasting {counted(sum(ahead), 'row')} in {sum(map(bool, ahead)):,} series"
        )
        run = runner.run(choice, whole.panel)
        runner.note_ignored_options([choice])
        return panel_recording.forecast(context, run, known)

    with running(request, needs_seed=choice.needs_seed) as runner:
        return for_each_series(tables.series, request.by, answer, runner)
