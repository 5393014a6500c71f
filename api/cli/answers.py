"""What the commands share: ask a question, save the answer, and print it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from os.path import realpath
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from driftline.cli.console import printable, say
from driftline.cli.delivery import deliver
from driftline.common.errors import Interrupted, UsageError
from driftline.common.files import checked_target
from driftline.common.progress import PlainLine, Progress
from driftline.model import load
from driftline.render import terminal
from driftline.render.formats import csv_text, json_text
from driftline.render.result import WRITERS

if TYPE_CHECKING:
    from driftline.render.result import Result

Answer = TypeVar("Answer", bound="Result")

_INTERRUPTED = "driftline.interrupted"  # the answer is shown first, and the command then ends so
_TABLES = ("data", "like", "future", "truth", "params")


def ask(
    question: Callable[..., Answer],
    model: str,
    set: Mapping[str, Any] | None,
    outputs: Sequence[str],
    **keywords: Any,
) -> Answer:
    """Put a question to the model in a file."""
    loaded = load(model, set=set)
    if (kept := keywords.get("checkpoint")) and realpath(kept) in map(realpath, outputs):
        raise UsageError(f"{kept} cannot be both the checkpoint and a result", hint="rename one")
    tables = [keywords[name] for name in _TABLES if keywords.get(name)]
    tables += keywords.get("inputs", ())
    return answered(lambda: question(loaded, **keywords), outputs, [*loaded.files, *tables])


def answered(
    answer: Callable[[], Answer], outputs: Sequence[str], inputs: Sequence[str | Path]
) -> Answer:
    """Check the outputs before the work starts."""
    for output in outputs:
        checked_target(output, WRITERS, inputs)
    with redirect_stdout(sys.stderr):  # whatever a library prints is not the result
        try:
            return answer()
        except Interrupted as stop:
            click.get_current_context().meta[_INTERRUPTED] = True
            return stop.result


def shown_progress() -> bool | Progress:
    """A bar in a terminal, and otherwise a line that says how long the run will take."""
    return sys.stderr.isatty() or PlainLine(say)


def show(result: Result, outputs: Sequence[str], as_json: bool, as_csv: bool = False) -> None:
    """Save the result, and print it. `as_csv` prints its table, unless that goes to a file."""
    files = {Path(output): result.save for output in outputs}
    if as_json:
        deliver(files, lambda: json_text(result.to_dict()), ".json")
    elif as_csv:
        deliver(files, lambda: printable(csv_text(result.columns(as_text=True))), ".csv", not files)
    else:
        deliver(files, lambda: terminal.shown(result, sys.stdout), ".txt")
    if click.get_current_context().meta.get(_INTERRUPTED):
        sys.stdout.flush()
        raise KeyboardInterrupt
    _stop_if_any_failed(result)


def _stop_if_any_failed(result: Result) -> None:
    """The other series' results are out by now, but a script must not take them for all."""
    if failed := getattr(result, "failed", None):
        raise click.exceptions.Exit(max(error.exit_status for error in failed.values()))
