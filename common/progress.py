"""How far a run has got. Like a log, it is reported to whoever is listening in this thread."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Called with what is being done, how much is done, and out of how much.
Progress = Callable[[str, float, float], None]

_LISTENER: ContextVar[Progress | None] = ContextVar("listener", default=None)


def progress(task: str, done: float, total: float) -> None:
    if listener := _LISTENER.get():
        listener(task, done, total)


@contextmanager
def reporting_to(listener: Progress | None) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
