"""Tables with a line for each path or quantile."""

from __future__ import annotations

from typing import Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.inference.core.results import QUANTILES, Summary
from driftline.render.tables import Columns, by_column, elements
from driftline.results.kinds import ForecastRecord
from driftline.results.record import Arrays


def by_path(time: np.ndarray, paths: Arrays, time_header: str = "time") -> Columns:
    """The paths end to end, numbered from 1."""
    if not paths:
        raise UsageError("this result has no sample paths", hint="ask for them with --paths N")
    count = len(next(iter(paths.values())))
    columns = by_column({name: v.reshape(-1, *v.shape[2:]) for name, v in paths.items()})
    numbers = np.arange(1, count + 1).repeat(len(time))
    title = "path" + "_" * ("path" in {*columns, time_header})
    return {title: numbers, time_header: np.tile(time, count), **columns}


def for_hub(record: ForecastRecord, time: np.ndarray, origin: Any) -> Columns:
    """A line for each quantile of each obs at each horizon, which counts rows from the origin."""
    lines = []
    for name, summary in record.observations.items():
        usual = {q: summary[key] for q, key in zip(QUANTILES, Summary._fields[2:], strict=True)}
        found = {float(q): values for q, values in summary.get("quantiles", usual).items()}
        lines += [
            (origin, row + 1, label, level, found[level][row, *at], time[row])
            for label, at in elements(name, summary["mean"].shape[1:])
            for row in range(len(time))
            for level in sorted(found)
        ]
    headers = ("origin", "horizon", "target", "quantile", "value", "time")
    return {key: np.array([line[k] for line in lines]) for k, key in enumerate(headers)}
