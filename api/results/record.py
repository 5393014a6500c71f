"""What every record has, and its way to and from a dict.

A record's fields are its JSON keys, save those made by `unlisted`. A key is left out if it is None,
or if it is an empty dict that the field has by default.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from driftline.common.concerns import Code, Concern
from driftline.common.limits import is_unfinished
from driftline.common.version import __version__
from driftline.results.provenance import Provenance

FORMAT_VERSION = 1
"""Raised when a key or group of a saved result is removed or changes its meaning."""

Arrays = dict[str, np.ndarray]
Summaries = dict[str, dict[str, Any]]  # by the variable's name, and then by statistic

JSON_KEYS = {"sample_paths": "paths"}
_CLOSING = ("sample_paths", "fixed", "data", "notices", "warnings", "warning_codes", "seconds")


class Rows(NamedTuple):
    """Arrays whose first axis runs along `time`."""

    time: np.ndarray
    values: Arrays


def no_rows() -> Rows:
    return Rows(np.empty(0), {})


def unlisted(empty: Callable[[], Any] = lambda: None) -> Any:
    """A field that is no JSON key. It is `empty()` if the saved file did not keep it."""
    return field(default_factory=empty, metadata={"unlisted": True})


def verbatim(empty: Callable[[], Any] = dict) -> Any:
    """A key whose lists and nulls mean just that, and do not stand for arrays and NaN."""
    return field(default_factory=empty, metadata={"verbatim": True})


@dataclass(kw_only=True, eq=False)
class Record:
    """The keys that all commands share. docs/cli.md says what each holds.

    With dates, `time` is in UTC and `stamps` has them in ISO form. A field that holds `Rows` is the
    ArviZ group of that name.
    """

    format_version: int = FORMAT_VERSION
    driftline_version: str | None = __version__
    command: str
    seed: int | None = None
    time: Any = None
    t: np.ndarray | None = None
    fixed: dict[str, Any] = field(default_factory=dict)
    periods: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] | None = verbatim(lambda: None)
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    warning_codes: list[Code] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    sample_paths: Arrays = field(default_factory=dict)  # its JSON key is `paths`

    stamps: Sequence[str] | None = unlisted()
    provenance: Provenance = unlisted(Provenance)
    observed_data: Rows = unlisted(no_rows)
    constant_data: Rows = unlisted(no_rows)

    @property
    def labels(self) -> Any:
        """The times as text files hold them."""
        return self.time if self.stamps is None else np.array(self.stamps)

    def stamp(self, row: int) -> str:
        return f"{self.time[row]:.15g}" if self.stamps is None else self.stamps[row]

    @property
    def concerns(self) -> list[Concern]:
        return [Concern(*pair) for pair in zip(self.warning_codes, self.warnings, strict=True)]

    @property
    def unfinished(self) -> bool:
        """Whether a time limit or Ctrl-C cut it short."""
        return is_unfinished(self.concerns)

    def add_warnings(self, concerns: Iterable[Concern]) -> None:
        for concern in concerns:
            self.warnings.append(str(concern))
            self.warning_codes.append(concern.code)

    def fixed_in(self, model: str) -> dict[str, Any]:
        """The params that were fixed in the model of this name."""
        return self.fixed

    def parts(self) -> Mapping[str, Record]:
        """The records that it holds."""
        return {}

    def share(self, **provenance: Any) -> None:
        """Set these fields of its provenance, and of its parts'."""
        vars(self.provenance).update(provenance)
        for part in self.parts().values():
            part.share(**provenance)

    def to_dict(self) -> dict[str, Any]:
        """Its JSON keys, with arrays as they are."""
        origin = self.provenance
        return self.own_keys() | {"provenance": origin.to_dict(), "call": origin.call.to_dict()}

    def own_keys(self) -> dict[str, Any]:
        """The keys that it has even as a part of another record."""
        content = {}
        for key in sorted(fields(self), key=lambda key: key.name in _CLOSING):
            value = self.labels if key.name == "time" else getattr(self, key.name)
            unused = value is None or (key.default_factory is dict and not value)
            if not (unused or key.metadata.get("unlisted")):
                content[JSON_KEYS.get(key.name, key.name)] = value
        return content | ({"unfinished": True} if self.unfinished else {})

    @classmethod
    def from_dict(cls, content: Mapping[str, Any], **ready: Any) -> Self:
        """The inverse of `to_dict`, also after JSON. `ready` has any fields read already."""
        for key in fields(cls):
            if key.name in ready or key.metadata.get("unlisted"):
                continue
            name = JSON_KEYS.get(key.name, key.name)
            if name in content or (key.default, key.default_factory) == (MISSING, MISSING):
                value = content[name]
                ready[key.name] = value if key.metadata.get("verbatim") else _with_arrays(value)
        record = cls(**ready, provenance=Provenance.of_saved(content))
        record.driftline_version = content.get("driftline_version")
        if "warning_codes" not in content:
            record.warning_codes = ["uncoded" for _ in record.warnings]
        if isinstance(record.time, list):
            record.time, record.stamps = moments(record.time), record.time
        record.share(**vars(record.provenance))
        return record


def moments(stamps: Sequence[str]) -> np.ndarray:
    """Dates in ISO form as datetime64, in UTC if they give a zone."""
    import pandas

    found = pandas.to_datetime(stamps, format="ISO8601", utc=True)
    return found.tz_localize(None).to_numpy("datetime64[us]")


def plain(value: Any) -> Any:
    """Lists, dicts, text and finite numbers only."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _with_arrays(item: Any) -> Any:
    """The inverse of `plain`: lists of numbers become arrays, with NaN for null."""
    if isinstance(item, Mapping):
        return {key: _with_arrays(value) for key, value in item.items()}
    if isinstance(item, np.ndarray) and item.dtype.kind == "U":
        return item.tolist()
    if not isinstance(item, list) or not item:
        return np.nan if item is None else item
    first = item
    while isinstance(first, list) and first:
        first = first[0]
    if first is not None and type(first) not in (int, float):
        return [_with_arrays(element) for element in item]
    values = np.array(item)
    return values if values.dtype.kind in "if" else np.array(item, float)
