"""The command line: a thin layer over `Model`."""

from __future__ import annotations

import errno
import gc
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from driftline.cli.console import abandon, say
from driftline.common.errors import DriftlineError, UsageError
from driftline.common.messages import LOGGER, DriftlineWarning
from driftline.common.supervision import counting_from_now

# As a shell reports death by SIGINT and SIGPIPE.
_INTERRUPTED, _CLOSED_PIPE = 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        with counting_from_now(), _messages_on_stderr():
            status = _run(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        abandon(sys.stdout)
        return _CLOSED_PIPE
    except OSError as error:  # as from click, which prints the help itself
        if error.errno != errno.ENOSPC:
            raise
        abandon(sys.stdout)
        say(f"error: cannot write the output: {error.strerror}")
        return UsageError.exit_status
    return status


def program() -> int:
    """`main` for a process of its own. Imports leave little garbage, so it is seldom looked for."""
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    return status


def _run(arguments: list[str]) -> int:
    # Imported here so that Ctrl-C during the import is handled too.
    from driftline.cli.commands import commands

    try:
        with commands.make_context("driftline", arguments) as context:
            return commands.invoke(context) or 0
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        say(error.format_message())
        return error.exit_code
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "driftline"
        say(f"error: {error.format_message()}\n  see: {command} --help")
        return error.exit_code
    except DriftlineError as error:
        say(f"error: {error}")
        return error.exit_status
    except MemoryError:
        say("error: the run does not fit in memory\n  use fewer --particles or --draws")
        return 1


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"note: {record.getMessage()}")


def _show_warning(message: Warning | str, *_place: Any, **_keywords: Any) -> None:
    say(f"warning: {message}")


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    handler, level, propagate = _Notices(), LOGGER.level, LOGGER.propagate
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # meant for programmers
            warnings.simplefilter("always", DriftlineWarning)
            warnings.showwarning = _show_warning
            yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
        LOGGER.propagate = propagate
