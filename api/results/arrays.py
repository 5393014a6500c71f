"""Results as xarray datasets, with named dimensions and the time coordinate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from driftline.compiler.columns import by_name
from driftline.compiler.program import Program
from driftline.data.dataset import Dataset
from driftline.inference.core.results import Summary

SAMPLE = ("chain", "draw")

_DIMENSIONS = (*SAMPLE, "time", "statistic")


def safe_name(name: str) -> str:
    return name + "_" * (name in _DIMENSIONS)


def labelled(
    arrays: Mapping[str, np.ndarray],
    leading: Sequence[str],
    time: np.ndarray,
    statistics: Sequence[str] = Summary._fields,
) -> Any:
    """A dataset of arrays whose first axes are `leading`. The rest are named as ArviZ does."""
    import xarray

    variables = {}
    coordinates: dict[str, np.ndarray] = {}
    for given, values in arrays.items():
        name = safe_name(given)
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


def data_groups(program: Program, dataset: Dataset) -> dict[str, Any]:
    series, time = dataset.series, dataset.timeline.coordinate
    return {
        "observed_data": labelled(
            by_name(program.observations, series.observations), ["time"], time
        ),
        "constant_data": labelled(by_name(program.inputs, series.inputs), ["time"], time),
    }


def filled(groups: Mapping[str, Any]) -> dict[str, Any]:
    return {name: group for name, group in groups.items() if group.data_vars}
