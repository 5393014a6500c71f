"""Read a saved result back, or say why that cannot be done."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from driftline.common.errors import DataError, UsageError
from driftline.results import netcdf
from driftline.results.formats import FORMAT_VERSION
from driftline.results.reopened import Reopened

_HDF5 = b"\x89HDF"
_REMEDY = "give a .nc or .json file that was written by -o or save()"
# These hold a user's own lists, and shapes, which are not arrays of results.
_AS_WRITTEN = ("provenance", "data", "details", "variables")


def open(path: str | os.PathLike[str]) -> Reopened:
    """The result in a .nc or .json file. It needs neither the model nor the data."""
    if not isinstance(path, str | os.PathLike):
        raise UsageError("open takes the path of a saved result", hint=_REMEDY)
    file = Path(path)
    try:
        with file.open("rb") as stream:
            is_netcdf = stream.read(len(_HDF5)) == _HDF5
    except OSError as error:
        raise DataError(f"cannot read {file}: {error.strerror}", hint=_REMEDY) from None
    try:
        if is_netcdf:
            record, groups, attributes = netcdf.read(file)
        else:
            record, groups, attributes = json.loads(file.read_bytes()), {}, {}
        _require_known_version(file, record["format_version"])
        return Reopened(_with_arrays(record), groups, attributes)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError):
        raise DataError(f"{file} is damaged, or is not a Driftline result", hint=_REMEDY) from None


def _require_known_version(file: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise DataError(
            f"{file} has format version {version}, and this Driftline reads up to {FORMAT_VERSION}",
            hint="upgrade Driftline",
        )


def _with_arrays(item: Any) -> Any:
    """Lists of numbers become arrays, with NaN for null."""
    if isinstance(item, Mapping):
        return {key: v if _stays(key, item) else _with_arrays(v) for key, v in item.items()}
    if not isinstance(item, list) or not item:
        return np.nan if item is None else item
    first = item
    while isinstance(first, list) and first:
        first = first[0]
    if first is not None and type(first) not in (int, float):
        return [_with_arrays(element) for element in item]
    values = np.array(item)
    return values if values.dtype.kind in "if" else np.array(item, float)


def _stays(key: str, parent: Mapping[str, Any]) -> bool:
    return key in _AS_WRITTEN and "format_version" in parent
