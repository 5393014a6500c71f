"""Hand over an answer, in files and on standard output, so that no failure loses it."""

from __future__ import annotations

import secrets
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path

import click

from driftline.cli.console import abandon, say, write
from driftline.common.errors import UsageError
from driftline.common.files import replacing

Save = Callable[[Path], None]


def deliver(
    files: Mapping[Path, Save], text: Callable[[], str], suffix: str, printed: bool = True
) -> None:
    """Save the files, before a closed pipe can lose them, and print the `text`.

    What cannot be written is saved elsewhere, the text in a file with this `suffix`, and the
    command then fails. If a file failed, the text is printed even if it was not to be `printed`.
    """
    failed = False
    for path, save in files.items():
        try:
            with redirect_stdout(sys.stderr):  # whatever a library prints is not the result
                save(path)
        except UsageError as error:
            _rescue(error, path, save)
            failed = True
    if printed or failed:
        content = text()
        try:
            write(content)
        except UsageError as error:
            _rescue(error, Path(f"driftline{suffix}"), partial(save_text, content))
            failed = True
        except BrokenPipeError:
            if not failed:
                raise
            abandon(sys.stdout)
    if failed:
        raise click.exceptions.Exit(UsageError.exit_status)


def save_text(text: str, path: Path) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace", newline="")


def _rescue(error: UsageError, wanted: Path, save: Save) -> None:
    """Save under a new name in the first folder that takes it, and report the error with that."""
    # The stem is cut so that the name stays within the file systems' 255 bytes.
    name = f"{wanted.stem[:50]}-rescued-{secrets.token_hex(4)}{wanted.suffix}"
    outcome = "it could not be saved anywhere else either"
    for folder in dict.fromkeys(_folders(wanted)):
        with suppress(UsageError, OSError), redirect_stdout(sys.stderr):
            save(folder / name)
            outcome = f"it is saved as {folder / name} instead"
            break
    say(f"error: {error.with_hint(outcome)}")


def _folders(wanted: Path) -> Iterator[Path]:
    for find in (wanted.parent.absolute, Path.cwd, tempfile.gettempdir, Path.home):
        with suppress(OSError, RuntimeError):  # it has gone, or there is none
            yield Path(find())
