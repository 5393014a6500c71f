"""The examples that ship with Driftline. Each is a folder with a README."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

from driftline.common.errors import UsageError
from driftline.common.wording import did_you_mean, listed, quoted

_PACKAGE = Path(__file__).parent.parent
_README = "README.md"


def find() -> dict[str, Path]:
    """Each example's folder, by name: inside an installed package, or beside it in a checkout."""
    for parent in (_PACKAGE, _PACKAGE.parent):
        if readmes := sorted(parent.glob(f"examples/*/{_README}")):
            return {readme.parent.name: readme.parent for readme in readmes}
    raise UsageError("this copy of Driftline has no examples", hint="install it again")


def description(example: Path) -> str:
    """The title of its README."""
    title, _, _ = (example / _README).read_text(encoding="utf-8").lstrip().partition("\n")
    return title.lstrip("# ")


def copy(name: str, folder: Path) -> None:
    """Put all of an example's files in a folder, or none of them if one is in the way."""
    found = find()
    if name not in found:
        hint = did_you_mean(name, found) or f"the examples are {listed(found)}"
        raise UsageError(f"there is no example {quoted(name)}", hint=hint)
    targets = {file: folder / file.relative_to(found[name]) for file in _files(found[name])}
    remedy = f"name another folder: driftline examples {name} FOLDER"
    for target in targets.values():
        if os.path.lexists(target):
            raise UsageError(f"{target} already exists, so nothing was copied", hint=remedy)
    try:
        _copy_all(targets)
    except OSError as error:
        problem = f"cannot copy to {error.filename or folder}: {error.strerror or error}"
        raise UsageError(problem, hint=remedy) from None


def _files(example: Path) -> list[Path]:
    def wanted(file: Path) -> bool:
        parts = file.relative_to(example).parts
        return file.is_file() and not any(p == "__pycache__" or p.startswith(".") for p in parts)

    return sorted(filter(wanted, example.rglob("*")))


def _copy_all(targets: dict[Path, Path]) -> None:
    written = []
    try:
        for file, target in targets.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            # "x" refuses even a file that has appeared since the check.
            with file.open("rb") as original, target.open("xb") as duplicate:
                written.append(target)
                shutil.copyfileobj(original, duplicate)
    except BaseException:
        for target in written:
            target.unlink(missing_ok=True)
        raise
