"""`backtest`: how good the forecasts from each earlier row would have been."""

from __future__ import annotations

import dataclasses

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.each_series import for_each_series
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner, running
from driftline.commands.tables import Tables
from driftline.common.errors import ModelError, UsageError
from driftline.common.wording import counted
from driftline.data.dataset import Dataset
from driftline.inference import registry
from driftline.inference.backtest.rolling import Plan
from driftline.inference.core.job import Lazy
from driftline.render.backtest import Backtest


def backtest(model: CheckedModel, request: requests.Backtest) -> Backtest:
    program = model.program_with(request.set)
    if program.series_column:
        hint = "remove the series statement, and backtest each series alone with --by"
        raise ModelError("backtest cannot take a model with series", hint=hint)
    tables = Tables(model, program, request, request.data)
    choice = registry.choose("forecast", request.method, tables.general_program())
    inner = request.method if request.filter == "auto" else request.filter
    fits = [registry.choose("fit", "auto", choice.program, inner)] if program.free_params else []

    def answer(given: Dataset, runner: Runner) -> Backtest:
        plan = Plan(_first(request, len(given.series)), request.steps, inner)
        context = tables.announce(runner, given, given)
        solve = Lazy("driftline.inference.backtest.rolling:backtest", (plan,))
        method = dataclasses.replace(choice.method, solve=solve)
        # The scores are those of the filter as it is, so its approximation needs no other check.
        run = runner.with_options(self_check=False).run(
            choice._replace(method=method, sampler=None, fallback=None), given.series
        )
        runner.note_ignored_options([choice, *fits])
        return recording.backtest(context, run, plan.first, plan.steps)

    with running(request) as runner:
        result = for_each_series(tables.series, request.by, answer, runner)
    return finished(result, model, request)


def _first(request: requests.Backtest, rows: int) -> int:
    first = request.first or max(rows // 2, 1)
    if first >= rows:
        message = (
            f"--first {first} leaves nothing to forecast, as the data has {counted(rows, 'row')}"
        )
        raise UsageError(message, hint="lower --first" if rows > 1 else "give more rows")
    if request.steps > rows - first:
        message = (
            f"no forecast {request.steps:,} rows ahead can be scored after the first {first:,}"
        )
        raise UsageError(message, hint=f"lower --steps to {rows - first}, or lower --first")
    return first
