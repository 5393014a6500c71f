"""`forecast`: a filter that carries on through rows with no readings."""

from __future__ import annotations

import dataclasses

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.each_series import for_each_series
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner, running
from driftline.commands.tables import Tables, suited
from driftline.common.errors import DriftlineError
from driftline.common.wording import counted
from driftline.data import extension
from driftline.data.dataset import Dataset
from driftline.inference import registry
from driftline.render.forecast import Forecast


def forecast(model: CheckedModel, request: requests.Forecast) -> Forecast:
    program = model.program_with(request.set)
    tables = Tables(model, program, request, request.data)
    futures = tables.companion(request.future)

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
    choice = registry.choose("forecast", request.method, program)
    if choice.sampler:  # it sees only the data, which may leave no past reading to draw
        simplest = suited(choice.sampler.program, tables.series.values())
        if simplest is not choice.sampler.program:
            choice = choice._replace(sampler=registry.choose("fit", "auto", simplest))

    def answer(given: Dataset, runner: Runner) -> Forecast:
        if isinstance(found := extended[runner.label], DriftlineError):
            raise found
        whole, future = found
        known = len(given.series)
        if request.all_steps:
            whole, old = extension.with_all_steps(program, whole)
            known = int(old[known - 1]) + 1
        past, ahead = (extension.part(whole, rows) for rows in (slice(known), slice(known, None)))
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
        result = for_each_series(tables.series, request.by, answer, runner)
    return finished(result, model, request)
