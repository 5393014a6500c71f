"""How a run speaks as it goes: notices to the `driftline` logger, and Python warnings."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from driftline.common.progress import Progress

LOGGER = logging.getLogger("driftline")

_ALOUD = ContextVar("aloud", default=True)


class DriftlineWarning(UserWarning):
    """A reason to doubt a result. The same text is in the result's `warnings`."""


class Messages:
    """Issues a run's notices and warnings at once, and keeps them for its result."""

    def __init__(self) -> None:
        self.notices: list[str] = []
        self.warnings: list[str] = []

    def note(self, *notices: str) -> None:
        for notice in notices:
            self.notices.append(notice)
            if _ALOUD.get():
                LOGGER.info("%s", notice)

    def warn(self, concerns: Iterable[object]) -> None:
        for concern in map(str, concerns):
            self.warnings.append(concern)
            if _ALOUD.get():
                warnings.warn(concern, DriftlineWarning, stacklevel=_levels_to_caller())


@contextmanager
def unspoken() -> Iterator[None]:
    """Only keep this thread's messages, for a caller that will say which series they are about."""
    token = _ALOUD.set(False)
    try:
        yield
    finally:
        _ALOUD.reset(token)


def _levels_to_caller() -> int:
    frame: FrameType | None = sys._getframe(1)
    levels = 1
    while frame and frame.f_globals.get("__name__", "").startswith("driftline."):
        frame, levels = frame.f_back, levels + 1
    return levels


@contextmanager
def progress_reporter(wanted: bool | Progress) -> Iterator[Progress | None]:
    """Bars on standard error if `wanted` is True; otherwise the caller's own function, if any."""
    if callable(wanted) or not wanted:
        yield wanted if callable(wanted) else None
        return
    from rich.console import Console
    from rich.progress import Progress as Bars

    with Bars(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        current: dict[str, Any] = {}

        def report(task: str, done: float, total: float) -> None:
            if task not in current:
                while current:
                    bars.remove_task(current.popitem()[1])
                current[task] = bars.add_task(task, total=total)
            bars.update(current[task], completed=done, total=total)

        report("Starting", 0, 1)
        yield report
