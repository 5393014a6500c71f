"""Make the records of a model with `series`, with a light one inside for each series."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline.commands.fields import (
    Context,
    Fields,
    ahead_of,
    backtest_fields,
    drawn_fields,
    layout,
    row_fields,
    run_fields,
    score,
    whole_fields,
)
from driftline.data import extension
from driftline.data.dataset import Dataset
from driftline.data.panels import PanelDataset
from driftline.inference.core.results import Run, Simulation
from driftline.render.panel import PanelEstimate, PanelSimulated
from driftline.render.panel_backtest import PanelBacktest
from driftline.results import kinds

_IN_EVERY_PART = ("command", "seed", "periods", "provenance")


class _Parts:
    """What the series' records have in common, and how to finish each."""

    def __init__(self, command: str, context: Context) -> None:
        assert isinstance(context.dataset, PanelDataset)
        self.context, self.data, program = context, context.dataset, context.program
        self.whole = whole_fields(command, context)
        self.whole["series_column"] = program.series_column
        self._common = {key: self.whole[key] for key in _IN_EVERY_PART}
        shapes = {u.value_of: u.shape for u in reversed(program.inputs) if u.value_of}
        self._defaults = {
            name: np.broadcast_to(program.settings[name], shape).astype(float)
            for name, shape in shapes.items()
            if name in program.settings
        }

    def context_of(self, label: str, rows: Dataset, given: Dataset) -> Context:
        whole = self.context
        truth = whole.truths.get(label)
        return Context(
            whole.program, rows, whole.seed, whole.messages, (), given, truth, shares=whole.shares
        )

    def finished(self, label: str, fields: Fields) -> Fields:
        """A value that was set is no estimate."""
        fixed = self._defaults | self.data.panel.fixed_in(label)
        for key in fields.keys() & {"parameters", "learnt", "draws"} if fixed else ():
            fields[key] = {name: v for name, v in fields[key].items() if name not in fixed}
        return fields | self._common | {"fixed": fixed, "seconds": {}}

    def estimate(self, run: Run, parts: Mapping[str, Any], lost: float = 0.0) -> PanelEstimate:
        fields = self.whole | run_fields(self.context, run)
        fields |= {"given": None, "given_time": None, "series": dict(parts)}
        if fields["log_likelihood"] is not None:
            fields["log_likelihood"] -= lost
        given = self.context.given
        assert isinstance(given, PanelDataset)
        return PanelEstimate(kinds.PanelRecord(**fields), self.context.program, given.panel)


def estimate(command: str, context: Context, run: Run) -> PanelEstimate:
    assert isinstance(context.given, PanelDataset)
    shared, parts = _Parts(command, context), {}
    for label, rows in shared.data.parts.items():
        own = shared.context_of(label, rows, context.given.parts[label])
        answer = run.series.get(label) or Run(run.method)
        fields = row_fields(context.program, rows) | run_fields(own, answer)
        parts[label] = kinds.EstimateRecord(**shared.finished(label, fields))
        score(parts[label], own.truth)
    return shared.estimate(run, parts)


def forecast(context: Context, run: Run, known: Mapping[str, int]) -> PanelEstimate:
    """The context's dataset has each series whole, and so many of its rows are `known`."""
    assert isinstance(context.given, PanelDataset)
    shared, parts, lost = _Parts("forecast", context), {}, 0.0
    for label, whole in shared.data.parts.items():
        if known[label] == len(whole.series) or not (answer := run.series.get(label)):
            continue
        past, ahead = extension.split(whole, known[label])
        own = shared.context_of(label, ahead, context.given.parts.get(label, past))
        fields = row_fields(context.program, ahead) | run_fields(own, answer)
        fields = ahead_of(past, context.program, fields)
        if answer.log_likelihood is not None:
            lost += answer.log_likelihood - fields["log_likelihood"]
        parts[label] = kinds.ForecastRecord(**shared.finished(label, fields))
        score(parts[label], own.truth)
    return shared.estimate(run, parts, lost)


def backtest(context: Context, run: Run, first: int, steps: int) -> PanelBacktest:
    shared, parts = _Parts("backtest", context), {}
    for label, answer in run.series.items():
        fields = row_fields(context.program, shared.data.parts[label])
        fields |= backtest_fields(answer, first, steps) | {"method": run.method}
        parts[label] = kinds.BacktestRecord(**shared.finished(label, fields))
    fields = shared.whole | backtest_fields(run, first, steps)
    return PanelBacktest(kinds.PanelBacktestRecord(**fields, series=parts))


def simulated(
    context: Context, common: Fields, drawn: Mapping[str, Simulation], seconds: float
) -> PanelSimulated:
    """`common` has the values of the shared params."""
    shared, parts = _Parts("simulate", context), {}
    headers = layout(context.program, context.dataset)
    for label, rows in shared.data.parts.items():
        fields = row_fields(context.program, rows) | headers
        fields |= drawn_fields(context.program, rows, drawn[label])
        parts[label] = kinds.SimulatedRecord(**shared.finished(label, fields))
    fields = shared.whole | headers | {"states": {}, "observations": {}, "series": parts}
    record = kinds.PanelSimulatedRecord(**fields, parameters=common, seconds={"run": seconds})
    return PanelSimulated(record)
