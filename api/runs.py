"""Check a call's keywords, and run one method with them."""

from __future__ import annotations

import dataclasses
import secrets
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from driftline.common.errors import UsageError
from driftline.common.messages import Messages, progress_reporter
from driftline.common.options import NOT_FLAGS, Options
from driftline.common.wording import did_you_mean, listed, quoted
from driftline.compiler.program import Program
from driftline.data.options import READING_KEYWORDS
from driftline.inference import registry as methods
from driftline.inference.core.results import Run

if TYPE_CHECKING:
    from driftline.data.dataset import Dataset
    from driftline.inference.execution.pools import Pool

OPTIONS = tuple(field.name for field in dataclasses.fields(Options) if field.name not in NOT_FLAGS)
RUNNING = (*OPTIONS, "truth", "all_steps")


@dataclasses.dataclass(frozen=True)
class Request:
    """A call's keywords, sorted by who takes them. `given` names the options that it set."""

    options: Options
    given: Sequence[str]
    reading: Mapping[str, Any]
    progress: Any
    truth: Any
    all_steps: bool
    pool: Pool | None = None  # where whole runs are sent, if they are not made here

    @property
    def drawn_seed(self) -> bool:
        return "seed" not in self.given

    def with_defaults(self, **defaults: Any) -> Request:
        unset = {name: value for name, value in defaults.items() if name not in self.given}
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **unset))


def sort_keywords(keywords: Mapping[str, Any], allowed: Sequence[str] = OPTIONS) -> Request:
    """Those `allowed` may be given, and those for reading data. One of None is left out."""
    known = [*allowed, *READING_KEYWORDS]
    for name in keywords:
        if name not in known:
            raise UsageError(
                f"there is no option {quoted(name)}",
                hint=did_you_mean(name, [*known, "set"]) or f"the options are {listed(known)}",
            )
    given = {name: value for name, value in keywords.items() if value is not None}
    reading = {name: given.pop(name) for name in READING_KEYWORDS if name in given}
    progress, truth = given.pop("progress", False), given.pop("truth", None)
    all_steps = bool(given.pop("all_steps", False))
    named = tuple(given)
    given.setdefault("seed", secrets.randbelow(2**31))
    return Request(Options(**given), named, reading, progress, truth, all_steps)


def announce(dataset: Dataset, drawn_seed: int | None = None) -> Messages:
    """Say what the run will use, so that even one that fails can be repeated."""
    messages = Messages()
    messages.note(*dataset.notices)
    if drawn_seed is not None:
        messages.note(f"drew the seed; repeat this run with --seed {drawn_seed}")
    messages.warn(dataset.concerns)
    return messages


def choices(wrong: object, names: Sequence[str]) -> str:
    return f"{did_you_mean(str(wrong), names)} choose from {listed(names)}".lstrip()


def require_method(task: str, method: str, program: Program) -> None:
    if method == "auto":
        return
    names = methods.METHODS[task]
    if method not in names:
        raise UsageError(f"{task} has no method {quoted(str(method))}", hint=choices(method, names))
    if (obstacle := methods.obstacle(method, program)) is not None:
        raise obstacle


def timed_run(
    task: str, method: str, program: Program, dataset: Dataset, request: Request
) -> tuple[Run, float]:
    """The run, and the seconds it took apart from compiling."""
    if request.pool:
        from driftline.inference.execution import jobs

        if not jobs.stays_here(task, method, program, request.options):
            return jobs.run_in(request.pool, task, program, dataset.series, method, request.options)
    from driftline.inference import jobs as tasks

    with progress_reporter(request.progress) as report:
        options = request.options
        options = options if report is None else dataclasses.replace(options, progress=report)
        started = time.perf_counter()
        run = tasks.run(task, program, dataset.series, method, options)
        return run, max(time.perf_counter() - started - run.compile_seconds, 0.0)
