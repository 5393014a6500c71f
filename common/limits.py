"""When a run must stop: at its time limit, or on Ctrl-C. It then gives the best answer it has.

Like progress, the limit belongs to whatever runs in this thread, so no function passes it on.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from driftline.common.concerns import Concern

clock: Callable[[], float] = time.monotonic


class Stopped(BaseException):
    """Leaves a `stoppable` block. Like KeyboardInterrupt, it is no error for others to handle."""


@dataclass
class Interruption:
    """Shared by all the threads of a command. Ctrl-C waits only if there is `work_to_keep`."""

    asked: bool = False
    work_to_keep: bool = False


def _nothing() -> float:
    return 0.0


@dataclass(frozen=True)
class _Limit:
    deadline: float = math.inf
    interruption: Interruption = field(default_factory=Interruption)
    reserve: Callable[[], float] | None = None  # None where the work cannot stop


_LIMIT: ContextVar[_Limit] = ContextVar("limit", default=_Limit())  # noqa: B039


@contextmanager
def _under(limit: _Limit) -> Iterator[None]:
    token = _LIMIT.set(limit)
    try:
        yield
    finally:
        _LIMIT.reset(token)


@contextmanager
def limited(seconds: float | None, interruption: Interruption | None = None) -> Iterator[None]:
    """For a whole command, or a job that was sent to another process."""
    outer = _LIMIT.get()
    deadline = min(outer.deadline, math.inf if seconds is None else clock() + seconds)
    with _under(_Limit(deadline, interruption or outer.interruption)):
        yield


def seconds_left() -> float:
    """Infinite if there is no limit, and 0 after Ctrl-C."""
    limit = _LIMIT.get()
    if limit.interruption.asked:
        return 0.0
    return max(limit.deadline - clock(), 0.0) if limit.deadline < math.inf else math.inf


@contextmanager
def sharing(share: float) -> Iterator[None]:
    """The block has this share of the time left. What it does not use is left for the rest."""
    with limited(share * seconds_left()):
        yield


@dataclass
class Work:
    stopped: bool = False


@contextmanager
def stoppable(share: float = 1.0, reserve: Callable[[], float] = _nothing) -> Iterator[Work]:
    """The block is left at any `check_in` once it has used this share of the time left, or only
    `reserve()` seconds remain for what must follow it."""
    work = Work()
    with sharing(share), _under(replace(_LIMIT.get(), reserve=reserve)):
        _LIMIT.get().interruption.work_to_keep = True
        try:
            yield work
        except Stopped:
            work.stopped = True


@contextmanager
def unstoppable() -> Iterator[None]:
    """For work without which there would be no answer at all."""
    with _under(replace(_LIMIT.get(), reserve=None)):
        yield


def check_in() -> None:
    """Leave the nearest `stoppable` block, if its time is up. `progress` and every filter do so."""
    reserve = _LIMIT.get().reserve
    if reserve and (left := seconds_left()) < math.inf and left <= reserve():
        raise Stopped


def unfinished(lack: str) -> Concern:
    """The warning for an answer that was cut short. `lack` is a clause that says what it lacks."""
    if _LIMIT.get().interruption.asked:
        return Concern("interrupted", f"Unfinished, as it was interrupted: {lack}.", serious=True)
    message = f"Unfinished at the time limit: {lack}."
    return Concern("time-limit", message, "Raise --time-limit.", serious=True)
