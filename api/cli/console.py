"""The two streams: answers on standard output, and everything else on standard error."""

from __future__ import annotations

import errno
import os
import stat
import sys
from contextlib import suppress
from typing import TextIO

from driftline.common.errors import UsageError
from driftline.common.wording import inert


def write(content: str | bytes) -> None:
    """Write UTF-8 whatever the locale, since that is what Driftline and Python read back."""
    if not hasattr(sys.stdout, "buffer"):  # as in a notebook, or when it is redirected in Python
        sys.stdout.write(content if isinstance(content, str) else _text(content))
        sys.stdout.flush()
        return
    remaining = memoryview(
        content.encode(errors="replace") if isinstance(content, str) else content
    )
    try:
        while remaining:
            remaining = remaining[sys.stdout.buffer.write(remaining) :]
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        if error.errno == errno.EINVAL and stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode):
            raise BrokenPipeError from None  # as Windows reports it
        abandon(sys.stdout)
        raise UsageError(f"cannot write to standard output: {error.strerror}") from None


def _text(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        hint = "name a file with -o"
        raise UsageError("standard output takes only text here", hint=hint) from None


def printable(data: str) -> str:
    """As it is for a pipe or a file, whose reader needs the exact labels; inert for a terminal."""
    return inert(data) if sys.stdout.isatty() else data


def say(text: str) -> None:
    """Print to standard error, with nothing from a user's file that a terminal would act on."""
    try:
        print(inert(text), file=sys.stderr)
    except OSError:  # a full log must not end the run
        abandon(sys.stderr)


def abandon(stream: TextIO) -> None:
    """Drop what a failed stream still holds, since Python flushes it once more as it exits."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
