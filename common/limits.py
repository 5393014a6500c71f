"""When a run must stop: at its time limit, or on Ctrl-C. It then gives the best answer it has.

Like progress, the limit belongs to whatever runs in this thread, so no function passes it on.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from driftline.common.concerns import Concern

clock: Callable[[], float] = time.monotonic

UNFINISHED = ("time-limit", "interrupted")  # the codes that mark a result
SAMPLING_SHARE = 0.85  # of the time, for a method whose paths and summaries come after it
SECONDS_AFTER_CTRL_C = 2.0  # for the finishing work


class Stopped(BaseException):
    """Leaves a `stoppable` block. Like KeyboardInterrupt, it is no error for others to handle."""


def _never() -> bool:
    return False


@dataclass
class Interruption:
    """Shared by all the threads of a command. Ctrl-C waits only if there is `work_to_keep`.

    A worker hears of it from `elsewhere`.
    """

    asked: bool = False
    work_to_keep: bool = False
    elsewhere: Callable[[], bool] = _never

    def has_come(self) -> bool:
        return self.asked or self.elsewhere()


@dataclass
class Work:
    stopped: bool = False
    has_inner_block: bool = False


@dataclass(frozen=True)
class _Limit:
    """`work` and `is_due` are those of the nearest block that can stop."""

    deadline: float = math.inf
    interruption: Interruption = field(default_factory=Interruption)
    work: Work = field(default_factory=Work)
    is_due: Callable[[], bool] = _never

    def seconds_left(self) -> float:
        if self.interruption.has_come():
            return 0.0
        return max(self.deadline - clock(), 0.0) if self.deadline < math.inf else math.inf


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
    with _under(replace(outer, deadline=deadline, interruption=interruption or outer.interruption)):
        yield


def seconds_left() -> float:
    """Infinite if there is no limit, and 0 after Ctrl-C."""
    return _LIMIT.get().seconds_left()


def is_interrupted() -> bool:
    return _LIMIT.get().interruption.has_come()


def watching_for_ctrl_c() -> Callable[[], bool]:
    """`is_interrupted`, for another thread to ask."""
    return _LIMIT.get().interruption.has_come


def keep_work() -> None:
    """From now on, Ctrl-C waits for the command to give what it has."""
    _LIMIT.get().interruption.work_to_keep = True


@contextmanager
def sharing(share: float) -> Iterator[None]:
    """The block has this share of the time left. What it does not use is left for the rest."""
    with limited(None if is_interrupted() else share * seconds_left()):
        yield


@contextmanager
def _left_when(is_due: Callable[[], bool], work: Work) -> Iterator[Work]:
    with _under(replace(_LIMIT.get(), work=work, is_due=is_due)):
        try:
            yield work
        except Stopped:
            work.stopped = True


@contextmanager
def stoppable(share: float = 1.0, reserve: Callable[[], float] | None = None) -> Iterator[Work]:
    """The block is left at any `check_in` once it has used this share of the time left, or only
    `reserve()` seconds remain for what must follow it."""
    keep_work()
    _LIMIT.get().work.has_inner_block = True
    with sharing(share):
        own = _LIMIT.get()

        def is_due() -> bool:
            return (left := own.seconds_left()) < math.inf and left <= (reserve() if reserve else 0)

        with _left_when(is_due, Work()) as work:
            yield work


@contextmanager
def finishing(share: float) -> Iterator[Work]:
    """`stoppable`, for work that completes an answer. After Ctrl-C it still has a moment."""
    fresh = (SECONDS_AFTER_CTRL_C, Interruption()) if is_interrupted() else (None, None)
    with limited(*fresh), stoppable(share) as work:
        yield work


@contextmanager
def as_last_resort() -> Iterator[Work]:
    """Stops with nothing to show, unless a `stoppable` block inside has taken that duty over."""
    own, work = _LIMIT.get(), Work()
    with _left_when(lambda: not (work.has_inner_block or own.seconds_left()), work):
        yield work


@contextmanager
def unstoppable() -> Iterator[None]:
    """For work without which there would be no answer at all."""
    with _under(replace(_LIMIT.get(), is_due=_never)):
        yield


def check_in() -> None:
    """Leave the nearest `stoppable` block, if its time is up. `progress` and every filter do so."""
    if _LIMIT.get().is_due():
        raise Stopped


def unfinished(lack: str) -> Concern:
    """The warning for an answer that was cut short. `lack` is a clause that says what it lacks."""
    if is_interrupted():
        return Concern("interrupted", f"Unfinished, as it was interrupted: {lack}.", serious=True)
    message = f"Unfinished at the time limit: {lack}."
    return Concern("time-limit", message, "Raise --time-limit.", serious=True)


def is_unfinished(concerns: Iterable[Concern]) -> bool:
    return any(concern.code in UNFINISHED for concern in concerns)
