"""Summaries of variables, laid out as tables with a column or a line for each element."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.compiler.columns import element_label
from driftline.inference.core.results import Summary
from driftline.results.base import Columns

Summaries = dict[str, dict[str, Any]]  # by the variable's name, and then by statistic


_OF_PARAMETERS = ("estimate", "se", *Summary._fields, "mcse", "ess", "r_hat")


def require_known(table: str | None) -> None:
    if table not in (None, "states", "parameters"):
        raise UsageError(f"there is no table {table!r}", hint='use "states" or "parameters"')


def at_row(summaries: Summaries, row: int) -> Summaries:
    return {name: {key: v[row] for key, v in s.items()} for name, s in summaries.items()}


def by_time(time: np.ndarray, summaries: Summaries) -> Columns:
    columns = {"time": time}
    for name, summary in summaries.items():
        shape = _shape(summary)[1:]
        for flat, at in enumerate(np.ndindex(shape)):
            label = element_label(name, shape, flat)
            columns |= {f"{label}{key and '_'}{key}": v[:, *at] for key, v in summary.items()}
    return columns


def by_element(title: str, summaries: Summaries, keys: Sequence[str]) -> Columns:
    """Those of the statistics that any variable has, with NaN where one lacks it."""
    shapes = {name: _shape(summary) for name, summary in summaries.items()}
    labels = [
        element_label(name, shape, at)
        for name, shape in shapes.items()
        for at in range(np.prod(shape, dtype=int))
    ]
    columns = {
        key: np.concatenate(
            [np.ravel(s.get(key, np.full(shapes[name], np.nan))) for name, s in summaries.items()]
        )
        for key in keys
        if any(key in summary for summary in summaries.values())
    }
    return {title: np.array(labels, str), **columns}


def by_parameter(parameters: Summaries) -> Columns:
    return by_element("parameter", parameters, _OF_PARAMETERS)


def by_model(models: Mapping[str, Mapping[str, Any]]) -> Columns:
    keys = [key for key in next(iter(models.values())) if key != "row_score"]
    columns = {key: np.array([model[key] for model in models.values()]) for key in keys}
    return {"model": np.array(list(models)), **columns}


def by_feature(features: Sequence[Mapping[str, Any]]) -> Columns:
    columns = {key: np.array([feature[key] for feature in features]) for key in features[0]}
    return columns | {"outside": np.where(columns["outside"], "yes", "no")}


def by_label(title: str, tables: Mapping[str, Columns]) -> Columns:
    """End to end, after a column of labels."""
    names = dict.fromkeys(name for table in tables.values() for name in table)
    lengths = [len(next(iter(table.values()))) for table in tables.values()]
    stacked = {title + "_" * (title in names): np.repeat(np.array(list(tables)), lengths)}
    for name in names:
        pairs = zip(tables.values(), lengths, strict=True)
        stacked[name] = np.concatenate([t.get(name, np.full(n, np.nan)) for t, n in pairs])
    return stacked


def by_method(tables: Mapping[str, Columns]) -> Columns:
    """End to end, with the methods in the second column."""
    methods, first, *rest = by_label("method", tables).items()
    return dict([first, methods, *rest])


def _shape(summary: dict[str, Any]) -> tuple[int, ...]:
    return np.shape(next(iter(summary.values())))
