"""The errors that users see, and the places in a model file that they point to."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

_EXCERPT_WIDTH = 100
_LONGEST_WORD = 400


@dataclass(frozen=True)
class Source:
    """A model's text, the name it goes by in messages, and the folder that `load` reads from."""

    text: str = field(repr=False)
    name: str = "<model>"
    folder: Path = Path()

    @cached_property
    def lines(self) -> list[str]:
        """The lines, without their ends or a byte-order mark."""
        return re.split("\r\n?|\n", self.text.removeprefix("\ufeff"))


@dataclass(frozen=True)
class Span:
    """A stretch of one line. Lines and columns count from 1, and `end_column` is exclusive."""

    source: Source
    line: int
    column: int
    end_column: int

    @property
    def place(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def excerpt(self, hint: str = "") -> str:
        """The place, the line itself, and carets under the span."""
        line = self.source.lines[self.line - 1].replace("\t", " ").rstrip(" ")
        start, end = self.column - 1, self.end_column - 1
        first = max(0, min(start - _EXCERPT_WIDTH // 2, len(line) - _EXCERPT_WIDTH))
        last = first + _EXCERPT_WIDTH
        before = "..." * (first > 0) + _visible(line[first:start].ljust(start - first))
        marked = _visible(line[start : min(end, last)])
        after = _visible(line[end:last]) + "..." * (last < len(line))
        text = (before + marked + after).rstrip()
        carets = " " * _width(before) + "^" * max(1, _width(marked))
        margin = " " * len(str(self.line))
        return f"  {self.place}\n  {self.line} | {text}\n  {margin} | {carets} {hint}".rstrip()


def _visible(text: str) -> str:
    """Text with no character that a terminal would act on or hide."""
    return "".join(c if c.isprintable() or c == "\n" else "\ufffd" for c in text)


def _width(text: str) -> int:
    """The columns that text takes in a terminal."""
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def _readable(text: str) -> str:
    """A message fit to print, whatever it quotes from the user's files."""
    return _visible(re.sub(rf"(\S{{{_LONGEST_WORD}}})\S{{4,}}", r"\1...", text))


class DriftlineError(Exception):
    """A problem told in the user's terms: what is wrong, where, and what to do about it.

    Attributes:
        message: what is wrong.
        span: the `line` and `column` in the model, or None.
        hint: the remedy.
    """

    exit_status = 2

    def __init__(self, message: str, span: Span | None = None, hint: str = "") -> None:
        super().__init__(message, span, hint)
        self.message = message
        self.span = span
        self.hint = hint

    def about(self, subject: str) -> Self:
        """The same error, saying which of several series or models it concerns."""
        return type(self)(f"{subject}: {self.message}", self.span, self.hint) if subject else self

    def with_hint(self, hint: str) -> Self:
        return type(self)(self.message, self.span, hint)

    def __str__(self) -> str:
        message, hint = _readable(self.message), _readable(self.hint)
        if self.span is not None:
            return f"{message}\n{self.span.excerpt(hint)}"
        return f"{message}\n  {hint}" if hint else message


class ModelError(DriftlineError):
    """A mistake in a model file, or a model that the chosen method cannot take."""


class DataError(DriftlineError):
    """A mistake in the data, or data that does not suit the model."""


class UsageError(DriftlineError):
    """An option that is unknown, out of range or at odds with another."""


class InferenceError(DriftlineError):
    """A run that could not reach an answer."""

    exit_status = 1


@contextmanager
def about(subject: str) -> Iterator[None]:
    try:
        yield
    except DriftlineError as error:
        raise error.about(subject) from None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a command. `result` is its best answer so far."""

    def __init__(self, result: Any) -> None:
        super().__init__("the answer so far is this exception's .result, as sys.last_value.result")
        self.result = result
