"""`simulate`: draw a data set from the model."""

from __future__ import annotations

import time

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.each_series import for_each_series
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner, running
from driftline.commands.tables import Tables, announce, with_curves
from driftline.common.errors import UsageError
from driftline.common.options import Reading
from driftline.data.dataset import Dataset, regular_dataset
from driftline.inference.core.memory import NUMBER, require_memory
from driftline.inference.diagnostics.coarse_steps import coarse_steps
from driftline.inference.states import simulation
from driftline.render.simulated import Simulated
from driftline.results.record import plain


def simulate(model: CheckedModel, request: requests.Simulate) -> Simulated:
    written = model.program_with(request.set)
    if request.by is not None and request.like is None:
        raise UsageError("--by needs a table to split", hint="give one with --like DATA")
    if (request.steps is None) == (request.like is None):
        raise UsageError(
            "simulate needs either --steps or --like",
            hint="--steps N gives N rows, and --like DATA takes a table's times and inputs",
        )

    def answer(rows: Dataset, runner: Runner) -> Simulated:
        program = with_curves(written, [rows])
        context = announce(runner, model, program, rows, rows)
        width = sum(v.size for v in (*program.reported, *program.observations))
        require_memory(NUMBER * width * len(rows.series), "the number of rows or of states")
        started = time.perf_counter()
        drawn = simulation.simulate(program, rows.series, runner.options.seed)
        seconds = time.perf_counter() - started
        runner.messages.warn(drawn.concerns)
        runner.messages.warn(coarse_steps(program, rows.series, drawn.parameters, drawn.values))
        if program.free_params:
            values = (f"{p.name}={plain(drawn.parameters[p.name])}" for p in program.free_params)
            words = " ".join(value.replace(" ", "") for value in values)
            runner.messages.note(f"drew from the prior: {words}")
        return recording.simulated(context, drawn, seconds)

    with running(request) as runner:
        if request.like is None:
            result = answer(regular_dataset(written, request.steps, request.part(Reading)), runner)
        else:
            tables = Tables(model, written, request, request.like, observed=False)
            result = for_each_series(tables.series, request.by, answer, runner)
    return finished(result, model, request)
