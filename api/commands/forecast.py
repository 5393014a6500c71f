"""`forecast`: a filter that carries on through rows with no readings."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from driftline import requests
from driftline.commands import panel_recording, recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.each_series import for_each_series
from driftline.commands.fields import Context
from driftline.commands.finishing import finished
from driftline.commands.joint import require_joint
from driftline.commands.runner import Runner, running
from driftline.commands.saved_fit import with_saved_fit
from driftline.commands.tables import Tables, simplest_for
from driftline.common.errors import DriftlineError
from driftline.common.options import Reading
from driftline.common.wording import counted
from driftline.compiler.ir.program import Program
from driftline.data import extension
from driftline.data.dataset import Dataset
from driftline.data.panel_future import with_futures
from driftline.data.panels import PanelDataset, panel_of
from driftline.inference import registry
from driftline.inference.core.panel import Panel
from driftline.inference.core.results import Run
from driftline.inference.core.series import Series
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


def _forecast(model: CheckedModel, request: requests.Forecast, draws: Arrays | None) -> Any:
    written = model.program_with(request.set)
    tables = Tables(model, written, request, request.data)
    futures = tables.companion(request.future)
    kind = _Panel if written.series_column else _Single
    # First, as the future's rows lengthen the curves that the program holds.
    extended: dict[str, _Single | _Panel | DriftlineError] = {}
    for label, read in tables.series.items():
        try:
            if isinstance(read, Dataset):
                source = futures.part(label)
                extended[label] = kind.of(written, read, request.steps, source, tables.reading)
        except DriftlineError as error:
            if request.by is None:
                raise
            extended[label] = error
    wholes = [own.whole for own in extended.values() if not isinstance(own, DriftlineError)]
    program = tables.general_program(wholes)
    choice = _choice(request, program, tables, draws)

    def answer(given: Dataset, runner: Runner) -> Result:
        if isinstance(rows := extended[runner.label], DriftlineError):
            raise rows
        if request.all_steps:
            rows = rows.with_all_steps(written)
        context = rows.announce(tables, runner, given)
        if rows.path:
            context = dataclasses.replace(context, inputs=[*context.inputs, rows.path])
        runner.messages.note(f"forecasting {rows.description()}")
        run = runner.run(choice, rows.data)
        runner.note_ignored_options([choice])
        return rows.recorded(context, run)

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


def _with_all_steps(program: Program, whole: Dataset, known: int) -> tuple[Dataset, int]:
    whole, old = extension.with_all_steps(program, whole)
    return whole, known and int(old[known - 1]) + 1


class _Single(NamedTuple):
    """A `whole` series: so many `known` rows, and then those to forecast, from any `path`."""

    whole: Dataset
    known: int
    path: Path | None

    @classmethod
    def of(
        cls, program: Program, given: Dataset, steps: Any, source: Any, reading: Reading
    ) -> _Single:
        future = None if source is None else extension.read_future(program, source, reading, given)
        whole = extension.with_future(program, given, steps, future)
        return cls(whole, len(given.series), None if future is None else future.path)

    @property
    def data(self) -> Series:
        return self.whole.series

    def with_all_steps(self, program: Program) -> _Single:
        return _Single(*_with_all_steps(program, self.whole, self.known), self.path)

    def announce(self, tables: Tables, runner: Runner, given: Dataset) -> Context:
        _, ahead = extension.split(self.whole, self.known)
        return tables.announce(runner, given, ahead, ahead=True)

    def description(self) -> str:
        rows, stamp = len(self.whole.series) - self.known, self.whole.timeline.stamp
        return f"{counted(rows, 'row')}, from {stamp(self.known)} to {stamp(-1)}"

    def recorded(self, context: Context, run: Run) -> Result:
        past, _ = extension.split(self.whole, self.known)
        return recording.forecast(context, run, past)


class _Panel(NamedTuple):
    """As `_Single`, with the `known` rows of each series by its label."""

    whole: PanelDataset
    known: dict[str, int]
    path: Path | None

    @classmethod
    def of(
        cls, program: Program, given: Dataset, steps: Any, source: Any, reading: Reading
    ) -> _Panel:
        assert isinstance(given, PanelDataset)
        reading = dataclasses.replace(reading, header=None, sheet=None)  # the data's own
        whole, known, future = with_futures(program, given, steps, source, reading)
        return cls(whole, known, None if future is None else future.path)

    @property
    def data(self) -> Panel:
        return self.whole.panel

    def with_all_steps(self, program: Program) -> _Panel:
        parts, known = {}, {}
        for label, part in self.whole.parts.items():
            parts[label], known[label] = _with_all_steps(program, part, self.known[label])
        return _Panel(panel_of(program, parts, self.whole), known, self.path)

    def announce(self, tables: Tables, runner: Runner, given: Dataset) -> Context:
        return tables.announce(runner, given, self.whole, ahead=True, known=self.known)

    def description(self) -> str:
        ahead = [len(part.series) - self.known[k] for k, part in self.whole.parts.items()]
        return f"{counted(sum(ahead), 'row')} in {sum(map(bool, ahead)):,} series"

    def recorded(self, context: Context, run: Run) -> Result:
        return panel_recording.forecast(context, run, self.known)
