"""Put one question to each series of a table."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from driftline.commands import recording
from driftline.commands.checkpoints.checkpoint import ONLY
from driftline.commands.runner import Runner
from driftline.common import limits
from driftline.common.concerns import Concern
from driftline.common.errors import DataError, DriftlineError, InferenceError
from driftline.common.messages import unspoken
from driftline.common.progress import Countdown, FirstOfMany, Progress, progress_reporter
from driftline.common.wording import quoted
from driftline.render.result import Result

if TYPE_CHECKING:
    from driftline.inference.execution.pools import Pool

MOST_NOTICES = 12
GENEROUS_SHARE = 1 / 3  # of the time left, for each series until one has run out of it
SECONDS_WORTH_SENDING = 0.005
SECONDS_WORTH_PROCESSES = 4.0  # each must import numba and load the machine code

Read = TypeVar("Read")
Outcome = Result | DriftlineError | None  # None if there was no time to begin


def for_each_series(
    series: Mapping[str, Read | DataError],
    by: str | None,
    answer: Callable[[Read, Runner], Result],
    runner: Runner,
) -> Any:
    """The answer for the only series; or with `by`, a `BySeries` of all that could be given."""

    def answer_for(label: str, own: Runner) -> Result:
        if isinstance(read := series[label], DataError):
            raise read
        return answer(read, own)

    if by is None:
        return answer_for(ONLY, runner)
    started, messages = time.perf_counter(), runner.messages
    messages.note(f"{len(series):,} series by {quoted(by)}")
    runner.note_seed()
    results: dict[str, Result] = {}
    failures: dict[str, DriftlineError] = {}
    said: set[str] = set()
    unbegun: list[str] = []
    with (
        progress_reporter(runner.progress) as report,
        closing(_outcomes(list(series), answer_for, runner, report)) as outcomes,
    ):
        for done, (label, outcome) in enumerate(zip(series, outcomes, strict=True), 1):
            name = f"{by} {quoted(label)}"
            if outcome is None:
                unbegun.append(label)
            elif isinstance(outcome, DriftlineError):
                failures[label] = outcome
            else:
                # The first notice says what was read, which is much the same for every series.
                fresh = [n for n in outcome.notices[bool(results) :] if n not in said]
                for notice in fresh[: MOST_NOTICES - len(said)]:
                    said.add(notice)
                    messages.note(f"{name}: {notice}")
                messages.warn(c.about(name) for c in outcome.record.concerns)
                results[label] = outcome
                limits.keep_work()
            if isinstance(report, Countdown) and done == 2:  # now the series have a pace
                report.expect(None)
            if report:
                report("series", done, len(series))
    if not results:
        label, error = next(iter(failures.items()))
        raise error.about(f"no series could be run; {by} {quoted(label)}")
    for label, why in failures.items():
        messages.warn([Concern("series-failed", f"{by} {quoted(label)} has no result: {why}")])
    if unbegun:
        lack = f"{len(unbegun):,} of {len(series):,} series were not begun, from {by} "
        messages.warn([limits.unfinished(f"{lack}{quoted(unbegun[0])} on")])
    seconds = time.perf_counter() - started
    return recording.by_series(by, results, failures, runner.options.seed, messages, seconds)


def _outcomes(
    labels: list[str],
    answer: Callable[[str, Runner], Result],
    runner: Runner,
    report: Progress | None,
) -> Generator[Outcome, None, None]:
    """In order. They run here, where the first compiles, until other processes would pay."""

    waiting, is_short, has_answer = len(labels), False, False

    def attempt(label: str, pool: Pool | None) -> Outcome:
        nonlocal waiting, is_short, has_answer
        if (has_answer or (pool and label != labels[0])) and not limits.seconds_left():
            return None
        share, waiting = (pool.slots if pool else 1) / max(waiting, 1), waiting - 1
        own = runner.for_series(label, pool)
        if isinstance(report, Countdown) and not (
            pool or has_answer
        ):  # one series may take minutes
            more = waiting / min(runner.options.workers, max(waiting, 1))
            own = dataclasses.replace(own, progress=FirstOfMany(report, more))
        try:
            with unspoken(), limits.sharing(share if is_short else max(share, GENEROUS_SHARE)):
                result = answer(label, own)
            is_short, has_answer = is_short or result.unfinished, True
            return result
        except DriftlineError as error:
            return type(error)(error.message, error.span, error.hint)  # without its frames
        except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
            return InferenceError(f"the run broke down, with {type(error).__name__}: {error}")

    if runner.pool:
        yield from runner.pool.side_by_side(partial(attempt, pool=runner.pool), labels)
        return
    cores, spent, timed = runner.options.workers, 0.0, 0
    for done, label in enumerate(labels, 1):
        began = time.perf_counter()
        outcome = attempt(label, None)
        if isinstance(outcome, Result):
            spent += time.perf_counter() - began if timed else outcome.seconds["run"]
            timed += 1
        yield outcome
        left = len(labels) - done
        if left and _worth_processes(min(cores, left), left, spent, timed):
            from driftline.inference.execution.pools import Processes

            with closing(Processes(min(cores, left))) as pool:
                yield from pool.side_by_side(partial(attempt, pool=pool), labels[done:])
            return


def _worth_processes(slots: int, left: int, spent: float, timed: int) -> bool:
    pace = max(spent - 1.0, 0.0) / max(timed, 1)  # the first run also imports and loads
    return slots > 1 and pace > SECONDS_WORTH_SENDING and pace * left > SECONDS_WORTH_PROCESSES
