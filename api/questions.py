"""One question to one model: read what it needs, run a method, and wrap the answer."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from driftline import runs
from driftline.common.errors import UsageError
from driftline.common.wording import counted
from driftline.compiler.program import Program
from driftline.data import extension as rows
from driftline.data.dataset import Dataset, read_dataset, regular_dataset
from driftline.data.known_states import read_truth
from driftline.inference import registry as methods
from driftline.inference.core.results import Run
from driftline.relevance import ignored_notices
from driftline.results.base import Context
from driftline.results.estimate import Estimate
from driftline.results.forecast import Forecast
from driftline.results.simulated import Simulated


@dataclasses.dataclass(frozen=True)
class Question:
    """A model after `--set`, the files that it came from, and a call's keywords."""

    program: Program
    files: Sequence[Path]
    request: runs.Request

    def read(self, data: Any, observed: bool = True) -> Dataset:
        if isinstance(data, Dataset):  # one of several series, read together
            return data
        return read_dataset(
            self.program, plain_data(data), observed=observed, **self.request.reading
        )

    def context(
        self, given: Dataset, reported: Dataset | None = None, ahead: bool = False
    ) -> Context:
        """Announce the run. Its results are at the `reported` rows, which may lie `ahead`."""
        request, reported = self.request, reported or given
        seed = request.options.seed
        messages = runs.announce(reported, seed if request.drawn_seed else None)
        truth = None
        if request.truth is not None:
            source = plain_data(request.truth)
            truth = read_truth(self.program, source, reported, request.reading, ahead)
            messages.note(truth.notice)
        tables = [given.path, truth and truth.table.path]
        files = [*self.files, *(path for path in tables if path)]
        return Context(self.program, reported, seed, messages, files, given, truth)

    def prepare(self, data: Any) -> Context:
        """The context of a run over the data's own span of time."""
        given = self.read(data)
        if not self.request.all_steps:
            return self.context(given)
        return self.context(given, rows.with_all_steps(self.program, given)[0])

    def simulate(self, steps: Any, like: Any) -> Simulated:
        if (steps is None) == (like is None):
            raise UsageError(
                "simulate needs either --steps or --like",
                hint="--steps N gives N rows, and --like DATA takes a table's times and inputs",
            )
        if like is None:
            context = self.context(regular_dataset(self.program, steps))
        else:
            context = self.context(self.read(like, observed=False))
        from driftline.inference.states.simulation import simulate

        started = time.perf_counter()
        simulation = simulate(self.program, context.dataset.series, context.seed)
        return Simulated(context, simulation, time.perf_counter() - started)

    def estimate(self, task: str, data: Any, method: str) -> Estimate:
        runs.require_method(task, method, self.program)
        context = self.prepare(data)
        result = Estimate(task, context, *self._run(task, method, context.dataset, context))
        context.messages.warn(result.concerns)
        return result

    def forecast(self, data: Any, method: str, steps: Any, future: Any) -> Forecast:
        program = self.program
        runs.require_method("forecast", method, program)
        given = self.read(data)
        if future is not None:
            future = rows.read_future(program, plain_data(future), self.request.reading)
        whole, origin = rows.with_future(program, given, steps, future), len(given.series) - 1
        if self.request.all_steps:
            whole, old = rows.with_all_steps(program, whole)
            origin = int(old[origin])
        ahead = rows.part(whole, slice(origin + 1, None))
        context = self.context(given, ahead, ahead=True)
        if future is not None and future.path:
            context = dataclasses.replace(context, inputs=[*context.inputs, future.path])
        context.messages.note(
            f"forecasting {counted(len(ahead.series), 'row')}, "
            f"from {ahead.timeline.stamp(0)} to {ahead.timeline.stamp(-1)}"
        )
        run, seconds = self._run("forecast", method, whole, context)
        result = Forecast(context, run, seconds, rows.part(whole, slice(origin + 1)))
        context.messages.warn(result.concerns)
        return result

    def _run(self, task: str, method: str, dataset: Dataset, context: Context) -> tuple[Run, float]:
        context.messages.note(*methods.advice(method, self.program))
        run, seconds = runs.timed_run(task, method, self.program, dataset, self.request)
        if "reason" in run.details:
            context.messages.note(f"method {run.method}: {run.details['reason']}")
        context.messages.note(*ignored_notices(self.request.given, [(task, run)]))
        return run, seconds


def plain_data(data: Any) -> Any:
    return data.text_columns() if isinstance(data, Simulated) else data
