"""How a run speaks as it goes: notices to the `driftline` logger, and Python warnings."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from types import FrameType

from driftline.common.concerns import Concern
from driftline.common.wording import inert

LOGGER = logging.getLogger("driftline")

_ALOUD = ContextVar("aloud", default=True)


class DriftlineWarning(UserWarning):
    """A reason to doubt a result. Its text and `code` are in the result too."""

    def __init__(self, text: str, code: str = "uncoded") -> None:
        super().__init__(text)
        self.code = code


class Messages:
    """Issues a run's notices and warnings at once, and keeps them for its result."""

    def __init__(self) -> None:
        self.notices: list[str] = []
        self.concerns: list[Concern] = []
        self.warnings: list[str] = []
        self.warning_codes: list[str] = []

    def note(self, *notices: str) -> None:
        for notice in notices:
            self.notices.append(notice)
            if _ALOUD.get():
                LOGGER.info("%s", inert(notice))

    def warn(self, concerns: Iterable[Concern]) -> None:
        for concern in concerns:
            self.concerns.append(concern)
            self.warnings.append(str(concern))
            self.warning_codes.append(concern.code)
            if _ALOUD.get():
                warning = DriftlineWarning(inert(str(concern)), concern.code)
                warnings.warn(warning, stacklevel=_levels_to_caller())


def unspoken() -> AbstractContextManager[None]:
    """Only keep this thread's messages, for a caller that will say which series they are about."""
    return spoken(False)


@contextmanager
def spoken(aloud: bool = True) -> Iterator[None]:
    token = _ALOUD.set(aloud)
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
