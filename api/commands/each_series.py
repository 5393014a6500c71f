"""Put one question to each series of a table."""

from __future__ import annotations

import dataclasses
import hashlib
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from driftline import runs
from driftline.commands.checkpoints.checkpoint import Checkpoint
from driftline.common.errors import DataError, DriftlineError, InferenceError, UsageError
from driftline.common.messages import Messages, progress_reporter, unspoken
from driftline.common.wording import quoted
from driftline.data.columns import find_column
from driftline.data.dataset import names_expected
from driftline.data.groups import read_groups, split
from driftline.data.options import reading_from
from driftline.data.sources import as_table
from driftline.data.table import Table
from driftline.inference.execution import pools
from driftline.questions import Question, plain_data
from driftline.results.base import Result
from driftline.results.by_series import BySeries

MOST_NOTICES = 12
SECONDS_WORTH_SENDING = 0.005
SECONDS_WORTH_PROCESSES = 4.0  # each must import numba and load the machine code

Ask = Callable[[str, runs.Request], Result]  # answers for the series with this label
Outcome = Result | DriftlineError


def series_seed(seed: int, label: str) -> int:
    """It depends on nothing else, so other series and their order cannot change a result."""
    text = f"{seed}:{label}".encode(errors="replace")
    return int.from_bytes(hashlib.sha256(text).digest()[:6])


def each_series(
    question: Question,
    by: str,
    ask: Callable[..., Result],
    tables: Mapping[str, Any],
    checkpoint: Checkpoint | None,
) -> BySeries:
    (main, data), *others = tables.items()
    program, reading = question.program, question.request.reading
    if data is None:
        raise UsageError("--by needs a table to split", hint="give one with --like DATA")
    table = as_table(
        plain_data(data),
        reading_from(reading),
        [*names_expected(program, reading_from(reading)), by],
    )
    groups = read_groups(program, table, by, observed=main == "data", **reading)
    for label, dataset in groups.items():
        if checkpoint and not isinstance(dataset, DataError):
            whole = dataset.series.with_all_steps()[0] if question.request.all_steps else None
            checkpoint.require_same_rows(label, whole or dataset.series)
    layout = {k: v for k, v in reading.items() if k not in ("header", "sheet")}
    companions = {name: _Companion(given, by, layout) for name, given in others}
    truth = question.request.truth
    if truth is not None and (truth is data or (isinstance(truth, str | Path) and truth == data)):
        truth = table
    known = _Companion(truth, by, {"missing": reading.get("missing")})

    def one(label: str, request: runs.Request) -> Result:
        if isinstance(dataset := groups[label], DataError):
            raise dataset
        options = dataclasses.replace(
            request.options, saver=checkpoint.saver(label) if checkpoint else None
        )
        request = dataclasses.replace(request, options=options, truth=known.part(label))
        parts = {name: companion.part(label) for name, companion in companions.items()}
        return ask(dataclasses.replace(question, request=request), **{main: dataset}, **parts)

    return answer_all(by, list(groups), one, question.request)


def each_contest(
    questions: Mapping[str, Question],
    table: Table,
    by: str,
    contest: Callable[[Mapping[str, Any], runs.Request], Result],
    request: runs.Request,
) -> Any:
    """`contest` takes one series as each of several models reads it."""
    groups = {
        n: read_groups(q.program, table, by, **q.request.reading) for n, q in questions.items()
    }

    def one(label: str, request: runs.Request) -> Result:
        return contest({name: read[label] for name, read in groups.items()}, request)

    return answer_all(by, list(next(iter(groups.values()))), one, request)


class _Companion:
    """A table that goes with the data. Unless it has the column too, all series share it."""

    def __init__(self, given: Any, by: str, reading: Mapping[str, Any]) -> None:
        self._whole: Table | None = None
        self._parts: dict[str, Table] | None = None
        if given is not None:
            self._whole = as_table(plain_data(given), reading_from(reading), [by])
            if (column := find_column(self._whole, by)) is not None:
                self._parts = split(self._whole, column)

    def part(self, label: str) -> Table | None:
        if self._whole is None or self._parts is None:
            return self._whole
        if label not in self._parts:
            raise DataError(f"{self._whole.name} has no row for this series", hint="add its rows")
        return self._parts[label]


def answer_all(by: str, labels: Sequence[str], ask: Ask, request: runs.Request) -> BySeries:
    started, messages, seed = time.perf_counter(), Messages(), request.options.seed
    messages.note(f"{len(labels):,} series by {quoted(by)}")
    if request.drawn_seed:
        messages.note(f"drew the seed; repeat this run with --seed {seed}")
    results: dict[str, Result] = {}
    failures: dict[str, DriftlineError] = {}
    said: set[str] = set()
    with (
        progress_reporter(request.progress) as report,
        closing(_outcomes(labels, ask, request)) as outcomes,
    ):
        for done, (label, outcome) in enumerate(zip(labels, outcomes, strict=True), 1):
            name = f"{by} {quoted(label)}"
            if isinstance(outcome, DriftlineError):
                failures[label] = outcome
            else:
                # The first notice says what was read, which is much the same for every series.
                fresh = [n for n in outcome.notices[bool(results) :] if n not in said]
                for notice in fresh[: MOST_NOTICES - len(said)]:
                    said.add(notice)
                    messages.note(f"{name}: {notice}")
                messages.warn(f"{name}: {warning}" for warning in outcome.warnings)
                results[label] = outcome
            if report:
                report("series", done, len(labels))
    if not results:
        label, error = next(iter(failures.items()))
        opening = f"no series could be run; {by} {quoted(label)}"
        raise type(error)(f"{opening}: {error.message}", error.span, error.hint)
    messages.warn(f"{by} {quoted(label)} has no result: {why}" for label, why in failures.items())
    return BySeries(by, results, failures, seed, messages, time.perf_counter() - started)


def _outcomes(
    labels: Sequence[str], ask: Ask, request: runs.Request
) -> Generator[Outcome, None, None]:
    """In order. They run here, where the first compiles, until other processes would pay."""

    def attempt(label: str, pool: pools.Pool | None) -> Outcome:
        options = dataclasses.replace(
            request.options, seed=series_seed(request.options.seed, label)
        )
        given = (*request.given, "seed")
        own = dataclasses.replace(request, options=options, given=given, progress=False, pool=pool)
        try:
            with unspoken():
                return ask(label, own)
        except DriftlineError as error:
            return type(error)(error.message, error.span, error.hint)  # without its frames
        except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
            return InferenceError(f"the run broke down, with {type(error).__name__}: {error}")

    if request.pool:
        yield from request.pool.side_by_side(partial(attempt, pool=request.pool), labels)
        return
    cores, spent, timed = request.options.workers, 0.0, 0
    for done, label in enumerate(labels, 1):
        began = time.perf_counter()
        outcome = attempt(label, None)
        if isinstance(outcome, Result):
            spent += time.perf_counter() - began if timed else outcome.seconds["run"]
            timed += 1
        yield outcome
        left = len(labels) - done
        if left and _worth_processes(min(cores, left), left, spent, timed):
            with closing(pools.Processes(min(cores, left))) as pool:
                yield from pool.side_by_side(partial(attempt, pool=pool), labels[done:])
            return


def _worth_processes(slots: int, left: int, spent: float, timed: int) -> bool:
    pace = max(spent - 1.0, 0.0) / max(timed, 1)  # the first run also imports and loads
    return slots > 1 and pace > SECONDS_WORTH_SENDING and pace * left > SECONDS_WORTH_PROCESSES
