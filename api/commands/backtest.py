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
from driftline.common.wording import counted, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.transforms.each import one_series, shared_params
from driftline.data.dataset import Dataset
from driftline.data.panels import PanelDataset
from driftline.inference import registry
from driftline.inference.backtest.rolling import Plan
from driftline.inference.core.job import Lazy
from driftline.render.backtest import Backtest


def backtest(model: CheckedModel, request: requests.Backtest) -> Backtest:
    request, fit = with_saved_fit(model, request)
    draws = fit.draws if fit else None
    program = model.program_with(request.set)
    _require_no_flat_effects(program)
    tables = Tables(model, program, request, request.data)
    choice = registry.choose("forecast", request.method, tables.general_program(), draws=draws)
    inner = request.method if request.filter == "auto" else request.filter
    learns = shared_params(program) and not fit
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
        if isinstance(given, PanelDataset):
            plan = _panel_plan(request, given, fit)._replace(inner=inner, draws=draws)
        else:
            plan = Plan(_first(request, len(given.series)), request.steps, inner, draws)
            if fit:
                _require_earlier(fit, given, plan.first)
        context = tables.announce(runner, given, given)
        solve = Lazy("driftline.inference.backtest.rolling:backtest", (plan,))
        method = dataclasses.replace(choice.method, solve=solve, takes_panels=True)
        # The scores are those of the filter as it is, so its approximation needs no other check.
        run = runner.with_options(self_check=False).run(
            choice._replace(method=method, sampler=None, fallback=None, draws=None), given.rows
        )
        runner.note_ignored_options([choice, *fits])
        return recording.backtest(context, run, plan.first, plan.steps)

    with running(request) as runner:
        result = for_each_series(tables.series, request.by, answer, runner)
    return finished(fit.credited(result) if fit else result, model, request)


def _require_no_flat_effects(program: Program) -> None:
    for param in one_series(program).free_params if program.series_column else ():
        if param.each:
            message = f"backtest cannot take the flat each param {quoted(param.name)}"
            hint = "give it a proper distribution, or values with --set"
            raise ModelError(message, param.span, hint)


def _panel_plan(request: requests.Backtest, given: PanelDataset, fit: SavedFit | None) -> Plan:
    """The origins are the times of all the series, so that none learns from another's future."""
    times = [part.timeline.coordinate for part in given.parts.values()]
    ranks = _ranked(times)
    first = _first(request, 1 + max(int(own[-1]) for own in ranks), "time")
    further = max(len(own) - max(int(np.searchsorted(own, first)), 1) for own in ranks)
    if request.steps > further:
        message = f"no series has {counted(request.steps, 'row')} to forecast after that origin"
        raise UsageError(message, hint="lower --steps or --first")
    if fit:
        theirs = [np.asarray(part.time) for part in fit.record.parts().values()]
        if (fit.record.data or {}).get("time") != given.to_dict().get("time"):
            message = f"{fit.name} has another time column, so it may know what is forecast"
            raise UsageError(
                message, hint="fit the first rows of this table, or leave out --params"
            )
        together = _ranked([*times, *theirs])
        last = np.concatenate(together[: len(times)])[np.concatenate(ranks) < first].max()
        if np.concatenate(together[len(times) :]).max() > last:
            raise UsageError(
                f"{fit.name} saw rows after the first {counted(first, 'time')}, so its params "
                "know what is forecast",
                hint="fit only the first rows, raise --first, or leave out --params",
            )
    return Plan(first, request.steps, ranks=ranks, given=given.panel)


def _ranked(times: list[np.ndarray]) -> list[np.ndarray]:
    """Each row's place among the different times. A series' second row at one time
    counts as a later time."""
    places = np.unique(np.concatenate(times), return_inverse=True)[1]
    repeats = np.concatenate([np.arange(len(own)) - np.searchsorted(own, own) for own in times])
    ranks = np.unique(places * (repeats.max() + 1) + repeats, return_inverse=True)[1]
    return np.split(ranks, np.cumsum([len(own) for own in times[:-1]], dtype=int))


def _first(request: requests.Backtest, rows: int, unit: str = "row") -> int:
    first = request.first or max(rows // 2, 1)
    if first >= rows:
        message = (
            f"--first {first} leaves nothing to forecast, as the data has {counted(rows, unit)}"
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
