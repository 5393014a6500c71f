"""How far a run has got. Like a log, it is reported to whoever is listening in this thread."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from driftline.common import limits
from driftline.common.wording import counted, inert

# Called with what is being done, how much is done, and out of how much.
Progress = Callable[[str, float, float], None]

SECONDS_BEFORE_SAYING, SECONDS_WORTH_SAYING = 2.0, 5.0
SECONDS_FOR_A_PACE = 0.5
MUCH_LONGER = 3.0  # times what was said, at which the estimate is given again

_LISTENER: ContextVar[Progress | None] = ContextVar("listener", default=None)


def progress(task: str, done: float, total: float) -> None:
    """Report, and stop here if the time is up. So first keep whatever has just been found."""
    if listener := _LISTENER.get():
        listener(task, done, total)
    limits.check_in()


def expect(seconds: float | None) -> None:
    """Say how long the rest of the run may take, where the pace of a task would not show that.

    It holds until the next call. None hands the estimate back to that pace.
    """
    if isinstance(listener := _LISTENER.get(), Countdown):
        listener.expect(seconds)


@contextmanager
def reporting_to(listener: Progress | None) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


class Countdown:
    """A listener that works out when the run will end."""

    def __init__(self) -> None:
        self.task, self.end, self.limit = "", math.nan, math.inf
        self._first, self._is_told = (0.0, 0.0), False

    def __call__(self, task: str, done: float, total: float) -> None:
        now = limits.clock()
        if task != self.task or done < self._first[1]:
            self.task, self._first = task, (now, done)
            self.end = self.end if self._is_told else math.nan
        seconds, gain = now - self._first[0], done - self._first[1]
        if not self._is_told and gain > 0 and seconds >= SECONDS_FOR_A_PACE:
            self.end = now + (total - done) * seconds / gain
        self.changed()

    def expect(self, seconds: float | None) -> None:
        self._is_told = seconds is not None
        self.end = math.nan if seconds is None else limits.clock() + seconds
        self.changed()

    def changed(self) -> None:
        self.limit = limits.clock() + limits.seconds_left()

    def time_left(self) -> str:
        """In words, or "" if it is not known."""
        now = limits.clock()
        if not self.end > now:
            return ""
        words = f"about {in_words(self.end - now)} left"
        return words if self.end <= self.limit else f"{words}, unless the time limit comes first"


class PlainLine(Countdown):
    """For a log: says once how long the run will take, and again only if that was far too low."""

    def __init__(self, say: Callable[[str], None]) -> None:
        super().__init__()
        self._say, self._began, self._said = say, limits.clock(), 0.0

    def changed(self) -> None:
        super().changed()
        now, whole = limits.clock(), self.end - self._began
        is_news = self.end - now > SECONDS_WORTH_SAYING and whole > MUCH_LONGER * self._said
        if is_news and now - self._began >= SECONDS_BEFORE_SAYING and self.limit > now:
            self._said = whole
            self._say(f"note: {self.task or 'running'}: {self.time_left()}")


class FirstOfMany(Countdown):
    """Listens to one part of a run, and tells the `whole` to expect so many more like it."""

    def __init__(self, whole: Countdown, more: float) -> None:
        super().__init__()
        self._whole, self._more, self._began = whole, more, limits.clock()

    def changed(self) -> None:
        if self.end > (now := limits.clock()):
            self._whole.expect(self.end - now + self._more * (self.end - self._began))


def in_words(seconds: float) -> str:
    """To no more digits than an estimate deserves."""
    unit, size = "second", 1
    for name, length in (("minute", 60), ("hour", 3600), ("day", 86400)):
        if seconds >= 1.5 * length:
            unit, size = name, length
    count = max(round(seconds / size), 1)
    return counted(count if count < 15 else 5 * round(count / 5), unit)


@contextmanager
def progress_reporter(wanted: bool | Progress) -> Iterator[Progress | None]:
    """A bar on standard error if `wanted` is True; otherwise the caller's own function, if any."""
    if callable(wanted) or not wanted:
        if isinstance(wanted, Countdown):
            wanted.expect(None)
        yield wanted if callable(wanted) else None
        return
    from rich import progress as bars
    from rich.console import Console
    from rich.markup import escape
    from rich.text import Text

    class Bar(Countdown):
        def __call__(self, task: str, done: float, total: float) -> None:
            super().__call__(task, done, total)
            # A bar that is full would stop its clock, and the task may come again.
            share = min(done / total, 0.999) if total else 0.0
            shown.update(only, description=escape(inert(task)), completed=share)

    class TimeLeft(bars.ProgressColumn):
        def render(self, task: Any) -> Text:
            stopping = "stopping; Ctrl-C again quits at once"
            return Text(stopping if is_interrupted() else bar.time_left())

    bar, is_interrupted = Bar(), limits.watching_for_ctrl_c()
    words = bars.TextColumn("{task.description}")
    columns = words, bars.BarColumn(24), bars.TimeElapsedColumn(), TimeLeft()
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as shown:
        only = shown.add_task("Starting", total=1)
        yield bar
