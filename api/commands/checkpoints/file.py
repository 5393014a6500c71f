"""The checkpoint's format. It holds only JSON and arrays of numbers, so it cannot run code."""

from __future__ import annotations

import hashlib
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from driftline.common.files import replacing
from driftline.inference.core.snapshots import is_count, refusal

VERSION = 2
"""Raised when a name in the file changes, or what it means. `migration` reads the earlier ones."""

_OPENING = re.compile(rb"driftline checkpoint (\d{1,9})\n")
_ARRAY = "<array>"


def write_checkpoint(path: Path, content: Any) -> None:
    """A line with the version, one with the SHA-256 of the rest, one of JSON, and the arrays."""
    blocks: list[Any] = []
    size = 0

    def described(value: np.ndarray | np.generic) -> Any:
        nonlocal size
        if isinstance(value, np.generic):
            return value.item()
        array = np.asarray(value, value.dtype.newbyteorder("<"), order="C")
        blocks.append(array.reshape(-1).view(np.uint8))
        size += array.nbytes
        return {_ARRAY: [array.dtype.str, array.shape, size - array.nbytes]}

    header = json.dumps(content, default=described).encode() + b"\n"
    checksum = hashlib.sha256(header)
    for block in blocks:
        checksum.update(block)
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(f"driftline checkpoint {VERSION}\n{checksum.hexdigest()}\n".encode())
        file.writelines([header, *blocks])


def read_checkpoint(path: Path) -> Any:
    """The content as it was written, with the file's version under "format"."""
    try:
        with path.open("rb") as file:
            if not (opening := _OPENING.fullmatch(file.readline(40))):
                raise refusal(f"{path.name} is not a checkpoint, or it is damaged")
            if not 1 <= (version := int(opening[1])) <= VERSION:
                raise refusal(f"its format is version {version}, and this reads up to {VERSION}")
            expected, header, numbers = file.readline(65), file.readline(), file.read()
    except OSError as error:
        raise refusal(f"{path.name} cannot be read: {error.strerror}") from None
    checksum = hashlib.sha256(header)
    checksum.update(numbers)

    def restored(entry: dict[str, Any]) -> Any:
        if _ARRAY not in entry:
            return entry
        kind, shape, start = entry[_ARRAY]
        return np.frombuffer(numbers, kind, math.prod(shape), start).reshape(shape).copy()

    try:
        if expected == checksum.hexdigest().encode() + b"\n":
            content = json.loads(header, object_hook=restored)
            if _is_checkpoint(content):
                return content | {"format": version}
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        pass
    raise refusal(f"{path.name} is damaged")


def _is_checkpoint(content: Any) -> bool:
    """Whether it has what is read before a method looks at its own snapshot."""
    run = content["run"]
    return (
        "command" in run
        and (run.get("seed") is None or is_count(run["seed"]))
        and all(
            isinstance(label, str) and is_count(snapshot.get("reader", snapshot)["rows"])
            for label, snapshot in content["series"]
        )
    )
