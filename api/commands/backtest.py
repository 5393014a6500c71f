"""`backtest`: how good the forecasts from each earlier row would have been."""

from __future__ import annotations

import dataclasses

import numpy as np

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.each_series import for_each_series
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner, running
from driftline.commands.saved_fit import SavedFit, with_saved_fit
from driftline.commands.tables import Tables, simplest_for
from driftline.common.errors import ModelError, UsageError
from driftline.common.wording import counted
from driftline.data.dataset import Dataset
from driftline.inference import registry
from driftline.inference.backtest.rolling import Plan
from driftline.inference.core.job import Lazy
from driftline.render.backtest import Backtest


def backtest(model: CheckedModel, request: requests.Backtest) -> Backtest:
    request, fit = with_saved_fit(model, request)
    draws = fit.draws if fit else None
    program = model.program_with(request.set)
    if program.series_column:
        hint = "remove the series statement, and backtest each series alone with --by"
        raise ModelError("backtest cannot take a model with series", hint=hint)
    tables = Tables(model, program, request, request.data)
    choice = registry.choose("forecast", request.method, tables.general_program(), draws=draws)
    inner = request.method if request.filter == "auto" else request.filter
    learns = program.free_params and not fit
    fits = (
        [
            registry.choose(
                "fit", "auto", simplest_for(choice.program, tables.series.values()), inner
            )
        ]
        if learns
        else []
    )

    def answer(given: Dataset, runner: Runner) -> Backtest:
        plan = Plan(_first(request, len(given.series)), request.steps, inner, draws)
        if fit:
            _require_earlier(fit, given, plan.first)
        context = tables.announce(runner, given, given)
        solve = Lazy("driftline.inference.backtest.rolling:backtest", (plan,))
        method = dataclasses.replace(choice.method, solve=solve)
        # The scores are those of the filter as it is, so its approximation needs no other check.
        run = runner.with_options(self_check=False).run(
            choice._replace(method=method, sampler=None, fallback=None, draws=None), given.series
        )
        runner.note_ignored_options([choice, *fits])
        return recording.backtest(context, run, plan.first, plan.steps)

    with running(request) as runner:
        result = for_each_series(tables.series, request.by, answer, runner)
    return finished(fit.credited(result) if fit else result, model, request)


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


def _require_earlier(fit: SavedFit, given: Dataset, first: int) -> None:
    """By their times; or by their number, where the two tables tell the time differently."""
    ours, theirs = given.timeline.coordinate, np.asarray(fit.record.time)
    same_columns = (fit.record.data or {}).get("time") == given.to_dict().get("time")
    if same_columns and (ours.dtype.kind == "M") == (theirs.dtype.kind == "M"):
        next_time = ours[first]  # several rows may share it
        saw_more = (theirs >= next_time).sum() > (ours[:first] >= next_time).sum()
        saw_more = saw_more or theirs.max() > ours[first - 1]
    else:
        saw_more = fit.rows > first
    if saw_more:
        raise UsageError(
            f"{fit.name} saw rows after the first {first:,}, so its params know what is forecast: "
            f"it read {counted(fit.rows, 'row')}, up to time {fit.record.stamp(-1)}",
            hint="fit only the first rows, raise --first, or leave out --params",
        )
