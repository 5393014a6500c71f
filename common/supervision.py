"""Hold a whole command to its time limit, and let Ctrl-C end it in good order."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from driftline.common import limits
from driftline.common.errors import Interrupted

Answer = TypeVar("Answer")

# Kept for summarising and writing the result.
SHARE_FOR_THE_RESULT, MOST_SECONDS_FOR_THE_RESULT = 0.05, 5.0

_BEGAN: ContextVar[float | None] = ContextVar("began", default=None)


@contextmanager
def counting_from_now() -> Iterator[None]:
    """For the command line, whose limit covers its imports and the reading of the model too."""
    token = _BEGAN.set(limits.clock())
    try:
        yield
    finally:
        _BEGAN.reset(token)


def supervised(command: Callable[[], Answer], seconds: float | None) -> Answer:
    """Raises `Interrupted`, with the answer so far, after Ctrl-C."""
    if seconds is not None:
        seconds -= min(SHARE_FOR_THE_RESULT * seconds, MOST_SECONDS_FOR_THE_RESULT)
        if (began := _BEGAN.get()) is not None:
            seconds -= limits.clock() - began
    with _listening() as interruption, limits.limited(seconds, interruption):
        try:
            answer = command()
        except Exception:
            if limits.is_interrupted():  # a part of a run may fail where the whole would not
                raise KeyboardInterrupt from None
            raise
    if interruption and interruption.asked:
        raise Interrupted(answer)
    return answer


@contextmanager
def _listening() -> Iterator[limits.Interruption | None]:
    """A second Ctrl-C does not wait. A caller's own signal handler is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield None
        return
    interruption = limits.Interruption()

    def handle(_number: int, _frame: Any) -> None:
        again, interruption.asked = interruption.asked, True
        if again or not interruption.work_to_keep:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    try:
        yield interruption
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
