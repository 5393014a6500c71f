"""The commands that help to write a model."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from driftline.cli.console import say, write
from driftline.cli.wildcards import expanded
from driftline.common.errors import DriftlineError, ModelError, UsageError
from driftline.dsl.limits import MAX_MODEL_BYTES

_UNFORMATTED = 1


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("--check", is_flag=True, help="Change nothing; exit with 1 if a file would change.")
def fmt(files: Sequence[str], check: bool) -> int:
    """Tidy the spacing of model files, in place.

    A folder stands for every .ssm file under it, and - for standard input and output.
    """
    status = 0
    for name in _models(expanded(files)):
        try:
            changes = _format(name, check)
        except DriftlineError as error:
            say(f"error: {error}")
            status = max(status, error.exit_status)
            continue
        if changes and check:
            say(f"would format {'<stdin>' if name == '-' else name}")
            status = max(status, _UNFORMATTED)
        elif changes and name != "-":
            say(f"formatted {name}")
    return status


def _models(names: Sequence[str]) -> list[str]:
    found = []
    for name in names:
        if name == "-" or not os.path.isdir(name):
            found.append(name)
            continue
        inside = []
        for parent, folders, files in os.walk(name):
            folders[:] = [folder for folder in folders if not folder.startswith(".")]
            inside += [os.path.join(parent, file) for file in files if file.endswith(".ssm")]
        if not inside:
            raise UsageError(f"there is no .ssm file under {name}")
        found += sorted(inside)
    return list(dict.fromkeys(found))


def _format(name: str, check: bool) -> bool:
    """Whether the formatted model differs from the one given."""
    from driftline.common.files import replacing
    from driftline.dsl.formatting import format_bytes

    content = _read(name)
    formatted = format_bytes(content, "<stdin>" if name == "-" else name)
    if name == "-" and not check:
        write(formatted)
    elif formatted != content and not check:
        if not os.access(name, os.W_OK):
            raise UsageError(f"cannot write {name}: it is read-only")
        with replacing(Path(name).resolve()) as scratch:
            scratch.write_bytes(formatted)
    return formatted != content


def _read(name: str) -> bytes:
    if name == "-":
        return sys.stdin.buffer.read(MAX_MODEL_BYTES + 1)
    if os.path.exists(name) and not os.path.isfile(name):
        raise UsageError(f"{name} is not a regular file", hint="for a pipe, use: driftline fmt -")
    try:
        with open(name, "rb") as file:
            return file.read(MAX_MODEL_BYTES + 1)
    except OSError as error:
        raise ModelError(f"cannot read the model {name}: {error.strerror}") from None


@click.command()
@click.argument("name", required=False)
@click.argument("folder", required=False)
def examples(name: str | None, folder: str | None) -> None:
    """List the examples, or copy one out.

    The files go into FOLDER, which is ./NAME by default. Nothing is ever overwritten.
    """
    from driftline.editor import examples as shipped

    if name is None:
        found = shipped.find()
        width = max(map(len, found))
        write("".join(f"{n:<{width}}  {shipped.description(path)}\n" for n, path in found.items()))
        say("\nTo copy one out: driftline examples NAME [FOLDER]")
    else:
        target = Path(name if folder is None else folder)
        shipped.copy(name, target)
        say(f"copied {name} to {target}; start with {target / 'README.md'}")


@click.command()
@click.option("--stdio", is_flag=True, hidden=True, expose_value=False)  # some editors add it
def lsp() -> None:
    """Serve an editor: errors as you type, hover, completion and formatting.

    It speaks the Language Server Protocol on standard input and output.
    """
    from driftline.editor.server import server

    server.start_io()
