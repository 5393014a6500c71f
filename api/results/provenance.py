"""Where a result came from: its model, its data, and the command that repeats it."""

from __future__ import annotations

import functools
import hashlib
import json
import platform
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from driftline.common.version import __version__
from driftline.inference.core.series import Series

_LIBRARIES = ("numpy", "numba", "pymc", "nutpie", "arviz")


@dataclass(frozen=True)
class Call:
    """A command: its `opening` words, the `tables` that flags name, and the other `flags`.

    `notes` say what must be saved before it can run. Its text is written only on request, since a
    large `--set` takes longer than a small filter.
    """

    opening: Sequence[str] = ()
    tables: Mapping[str, str | list[str]] = field(default_factory=dict)
    flags: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @property
    def settings(self) -> dict[str, str]:
        """The values of `--set`, as text."""
        return {name: _numbers(value) for name, value in self.flags.get("set", {}).items()}

    def to_dict(self) -> dict[str, Any]:
        """All but the flags, which are the provenance's `settings`."""
        return {"opening": self.opening, "tables": self.tables, "notes": self.notes}

    def __str__(self) -> str:
        options = {**self.tables, **self.flags}
        flags = (word for name, value in options.items() for word in _flag(name, value))
        return shlex.join([*self.opening, *flags])


@dataclass
class Provenance:
    """The `model`'s text by name, and the values of its `constants` if it loads any file.

    A fresh result has the `data` that were read and the `files` that saving must never replace.
    Its `data_sha256` and `versions` are found on request, since they cost more than a small filter.
    """

    model: Mapping[str, str] = field(default_factory=dict)
    constants: Mapping[str, np.ndarray] = field(default_factory=dict)
    call: Call = field(default_factory=Call)
    data: Sequence[Series] = ()
    files: Sequence[Path] = ()
    data_sha256: str | None = None
    versions: Mapping[str, str] | None = None

    def data_hash(self) -> str:
        return _hash(self.data) if self.data_sha256 is None else self.data_sha256

    def to_dict(self) -> dict[str, Any]:
        return {
            "model": dict(self.model),
            "data_sha256": self.data_hash(),
            "settings": dict(self.call.flags),
            "versions": dict(_versions() if self.versions is None else self.versions),
        }

    @classmethod
    def of_saved(cls, content: Mapping[str, Any]) -> Provenance:
        """From the keys `provenance` and `call` of a saved result."""
        saved = content.get("provenance", {})
        call = content.get("call") or _pieced_together(content)
        return cls(
            model=saved.get("model", {}),
            call=Call(**call, flags=saved.get("settings", {})),
            data_sha256=saved.get("data_sha256", ""),
            versions=saved.get("versions", {}),
        )


def _pieced_together(content: Mapping[str, Any]) -> dict[str, Any]:
    """The call of a file that has no such key, as far as its other keys tell."""
    if "provenance" not in content:
        return {}
    command, models = content["command"], list(content["provenance"]["model"])
    data = next(iter(content.get("series", {"": content}).values())).get("data")
    names = [data["name"]] if data else []
    if command == "select":
        files, tables = [f"{name}.ssm" for name in models], {"data": names[0]}
    elif command == "simulate":
        files, tables = models, {"like": names[0]} if names else {}
    else:
        files, tables = models + names, {}
    note = "The saved file had no command: check the file names, and add any --future or --truth."
    return {"opening": ["driftline", command, *files], "tables": tables, "notes": [note]}


def _hash(data: Iterable[Series]) -> str:
    """Of the values that the model read, so that it is the same for any form of one table."""
    digest = hashlib.sha256()
    for series in data:
        digest.update("\n".join(series.stamps or ()).encode())
        further = [np.array(curve) for curve in series.curves]
        further += [series.lines_between()] if series.between else []
        for values in (series.time, series.observations, series.inputs, *further):
            digest.update(str(values.shape).encode())
            # NaN and zero each have more than one pattern of bits.
            digest.update(np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


@functools.cache
def _versions() -> dict[str, str]:
    from importlib import metadata

    found = {"driftline": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _flag(name: str, value: Any) -> Iterator[str]:
    flag = "--" + name.replace("_", "-")
    if isinstance(value, bool):
        yield from [flag] if value else []
    elif isinstance(value, Mapping):
        for key, item in value.items():
            written = _numbers(item) if name == "set" else _word(item)
            yield from (flag, f"{key}={written}" if key else written)
    elif name in ("missing", "inputs", "param", "range") and isinstance(value, list):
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
