"""What a saved result says of where it came from."""

from __future__ import annotations

import functools
import hashlib
import platform
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import metadata
from typing import Any

import numpy as np

from driftline.common.version import __version__
from driftline.compiler.program import Program
from driftline.inference.core.series import Series

_LIBRARIES = ("numpy", "numba", "pymc", "nutpie", "arviz")


def provenance(
    programs: Mapping[str, Program], data: Iterable[Series], settings: Mapping[str, Any]
) -> dict[str, Any]:
    return {
        "model": {name: program.source.text for name, program in programs.items()},
        "data_sha256": data_hash(data),
        "settings": dict(settings),
        "versions": dict(_versions()),
    }


def data_hash(data: Iterable[Series]) -> str:
    """Of the values that the model read, so that it is the same for any form of one table."""
    digest = hashlib.sha256()
    for series in data:
        digest.update("\n".join(series.stamps or ()).encode())
        for values in (series.time, series.observations, series.inputs):
            digest.update(str(values.shape).encode())
            # NaN and zero each have more than one pattern of bits.
            digest.update(np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


@functools.cache
def _versions() -> dict[str, str]:
    found = {"driftline": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
