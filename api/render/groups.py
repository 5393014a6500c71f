"""Arrays as xarray datasets, with named dimensions and the time coordinate; and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from driftline.common.version import __version__
from driftline.inference.core.results import Summary
from driftline.results.record import Arrays, Record, Rows

Groups = dict[str, Any]  # xarray datasets, under ArviZ's names

SAMPLE = ("chain", "draw")
PATHS = (*SAMPLE, "time")

# A variable cannot have the name of a dimension.
_RENAMED = {name: f"{name}_" for name in (*PATHS, "statistic")}


def labelled(
    arrays: Mapping[str, np.ndarray],
    leading: Sequence[str],
    time: Any = None,
    statistics: Sequence[str] = Summary._fields,
) -> Any:
    """A dataset of arrays whose first axes are `leading`. The rest are named as ArviZ does."""
    import xarray

    variables = {}
    coordinates: dict[str, np.ndarray] = {}
    for given, values in arrays.items():
        name = _RENAMED.get(given, given + "_" * (given in leading))
        dims = [*leading, *(f"{name}_dim_{k}" for k in range(np.ndim(values) - len(leading)))]
        variables[name] = (dims, values)
        coordinates |= {dim: np.arange(n) for dim, n in zip(dims, np.shape(values), strict=True)}
    known = {"time": time, "statistic": np.array(statistics)}
    return xarray.Dataset(variables, {dim: known.get(dim, at) for dim, at in coordinates.items()})


def statistics(summaries: Mapping[str, Mapping[str, np.ndarray]], time: np.ndarray) -> Any:
    """The variables that have a mean, an sd and quantiles at each row."""
    stacked = {
        name: np.stack([summary[key] for key in Summary._fields])
        for name, summary in summaries.items()
        if "mean" in summary
    }
    return labelled(stacked, ["statistic", "time"], time)


def further_quantiles(summaries: Mapping[str, Mapping[str, Any]], time: np.ndarray) -> Any:
    """Those of `--quantiles`, with the numbers as typed for statistics."""
    found = {name: s["quantiles"] for name, s in summaries.items() if "quantiles" in s}
    stacked = {name: np.stack(list(own.values())) for name, own in found.items()}
    return labelled(stacked, ["statistic", "time"], time, list(next(iter(found.values()), ())))


def filled(groups: Groups) -> Groups:
    return {name: group for name, group in groups.items() if group.data_vars}


def schema_attributes(record: Record) -> dict[str, str]:
    """What ArviZ's schema asks of every group."""
    return {
        "created_at": datetime.now(UTC).isoformat(),
        "creation_library": "driftline",
        "creation_library_version": __version__,
        "creation_library_language": "Python",
        "inference_library": "driftline",
        "inference_library_version": record.driftline_version or "unknown",
    }


def stamped(groups: Groups, record: Record) -> Groups:
    attributes = schema_attributes(record)
    return {name: group.assign_attrs(attributes) for name, group in groups.items()}


def arrays_of(group: Any) -> Arrays:
    """The inverse of `labelled`. A group that is None has no arrays."""
    names = {renamed: name for name, renamed in _RENAMED.items()}
    return {names.get(name, name): array.values for name, array in (group or {}).items()}


def rows_of(group: Any) -> Rows:
    time = group["time"].values
    return Rows(time.astype("datetime64[us]") if time.dtype.kind == "M" else time, arrays_of(group))
