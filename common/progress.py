"""How far a run has got. Like a log, it is reported to whoever is listening in this thread."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from driftline.common import limits
from driftline.common.wording import inert

# Called with what is being done, how much is done, and out of how much.
Progress = Callable[[str, float, float], None]

_LISTENER: ContextVar[Progress | None] = ContextVar("listener", default=None)


def progress(task: str, done: float, total: float) -> None:
    """Report, and stop here if the time is up. So first keep whatever has just been found."""
    if listener := _LISTENER.get():
        listener(task, done, total)
    limits.check_in()


@contextmanager
def reporting_to(listener: Progress | None) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


@contextmanager
def progress_reporter(wanted: bool | Progress) -> Iterator[Progress | None]:
    """Bars on standard error if `wanted` is True; otherwise the caller's own function, if any."""
    if callable(wanted) or not wanted:
        yield wanted if callable(wanted) else None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress as Bars

    with Bars(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        current: dict[str, Any] = {}

        def report(task: str, done: float, total: float) -> None:
            if task not in current:
                while current:
                    bars.remove_task(current.popitem()[1])
                current[task] = bars.add_task(escape(inert(task)), total=total)
            bars.update(current[task], completed=done, total=total)

        report("Starting", 0, 1)
        yield report
