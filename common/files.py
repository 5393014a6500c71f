"""Write files safely: checked before a run, and put in place whole."""

from __future__ import annotations

import os
import secrets
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from driftline.common.errors import UsageError
from driftline.common.wording import listed

# Virus scanners and folder synchronisers let go of a file within these pauses, in seconds.
_PAUSES = (0.01, 0.05, 0.25, 1.0)


def checked_target(
    path: str | os.PathLike[str], suffixes: Collection[str], inputs: Iterable[str | Path]
) -> Path:
    """The file that `path` leads to, once it is known that writing it can work and is safe."""

    def refusal(problem: str, hint: str) -> UsageError:
        return UsageError(f"cannot write {os.fspath(path)}: {problem}", hint=hint)

    if Path(path).suffix.lower() not in suffixes:
        raise refusal("its type is not known", f"end the name in {listed(suffixes, 'or')}")
    try:
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise refusal(f"there is no folder {Path(path).parent}", "create the folder first")
        if target.exists() and not target.is_file():
            raise refusal("it is not a regular file", "choose another name")
        if target.exists() and any(os.path.exists(p) and target.samefile(p) for p in inputs):
            raise refusal("it is an input of this run", "choose another name")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise refusal("its folder is read-only", "choose another folder")
    except OSError as error:
        raise refusal(error.strerror or str(error), "choose another name") from None
    return target


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A scratch path beside `target`, which takes its place once it is written in full."""
    scratch = target.with_name(f".driftline-{secrets.token_hex(6)}.tmp")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        _put_in_place(scratch, target)
    except OSError as error:
        raise UsageError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):  # it was never made, or its folder is out of reach
            scratch.unlink()


def _put_in_place(scratch: Path, target: Path) -> None:
    """Windows cannot replace a file while any program has it open, and cannot wait for that."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            scratch.replace(target)
            return
        time.sleep(pause)
    try:
        scratch.replace(target)
    except PermissionError:
        raise UsageError(
            f"cannot write {target}: it is open in another program, or protected",
            hint="close it there, or choose another name",
        ) from None
