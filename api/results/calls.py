"""The call that made a result, written as a command."""

from __future__ import annotations

import json
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_TABLES = ("data", "like", "future", "truth")


@dataclass(frozen=True)
class Call:
    """A command, and `notes` on what must be saved before it can run.

    Its text is written only on request, since a large `--set` takes longer than a small filter.
    """

    opening: tuple[str, ...]
    options: Mapping[str, Any]
    notes: tuple[str, ...]

    @property
    def words(self) -> tuple[str, ...]:
        flags = (word for name, value in self.options.items() for word in _flag(name, value))
        return (*self.opening, *flags)

    @property
    def settings(self) -> Mapping[str, str]:
        """The values of `--set`, as text."""
        return {name: _numbers(value) for name, value in self.options["set"].items()}

    @property
    def flags(self) -> Mapping[str, Any]:
        """The options that affect the numbers."""
        return {k: v for k, v in self.options.items() if k not in _TABLES}

    def __str__(self) -> str:
        return shlex.join(self.words)


def _flag(name: str, value: Any) -> Iterator[str]:
    flag = "--" + name.replace("_", "-")
    if isinstance(value, bool):
        yield from [flag] if value else []
    elif isinstance(value, Mapping):
        for key, item in value.items():
            written = _numbers(item) if name == "set" else _word(item)
            yield from (flag, f"{key}={written}" if key else written)
    elif name == "missing" and isinstance(value, list):
        for code in value:
            yield from (flag, str(code))
    elif not (name == "method" and value == "auto"):
        yield from (flag, _word(value))


def _numbers(value: Any) -> str:
    written = json.dumps(np.asarray(value, float).tolist(), separators=(",", ":"))
    return written.replace(".0,", ",").replace(".0]", "]").removesuffix(".0")


def _word(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_word, value))
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
