"""Summaries of variables, laid out as tables with a column or a line for each element."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.compiler.ir.columns import element_label
from driftline.inference.core.results import Summary
from driftline.results.record import Summaries

if TYPE_CHECKING:
    import pandas

Columns = dict[str, np.ndarray]  # the first labels the rows
Index = Any  # a tuple of ints, which NumPy's types do not let follow a slice

_OF_PARAMETERS = ("estimate", "se", *Summary._fields, "mcse", "ess", "r_hat")


def as_frame(columns: Columns) -> pandas.DataFrame:
    import pandas

    return pandas.DataFrame(columns).set_index(next(iter(columns)))


def elements(name: str, shape: tuple[int, ...]) -> list[tuple[str, Index]]:
    """The label and the index of each element of a variable."""
    if not shape:
        return [(name, ())]
    return [(element_label(name, shape, flat), at) for flat, at in enumerate(np.ndindex(shape))]


def by_column(arrays: Mapping[str, np.ndarray]) -> Columns:
    """Arrays over rows, cut into a column for each element."""
    return {
        label: values[:, *at]
        for name, values in arrays.items()
        for label, at in elements(name, values.shape[1:])
    }


def at_row(summaries: Summaries, row: int | slice) -> Summaries:
    return {name: picked(summary, row) for name, summary in summaries.items()}


def picked(summary: Mapping[str, Any], at: Index) -> dict[str, Any]:
    """Each statistic at an index, and so each of any `quantiles`."""
    return {k: picked(v, at) if isinstance(v, Mapping) else v[at] for k, v in summary.items()}


def flattened(summary: Mapping[str, Any]) -> dict[str, Any]:
    """With any `quantiles` among the other statistics, named as in q0.975."""
    further = {f"q{level}": values for level, values in summary.get("quantiles", {}).items()}
    return {key: values for key, values in summary.items() if key != "quantiles"} | further


def by_time(time: np.ndarray, summaries: Summaries) -> Columns:
    columns = {"time": time}
    for name, summary in summaries.items():
        for label, at in elements(name, shape_of(summary)[1:]):
            columns |= {f"{label}_{key}": v[:, *at] for key, v in flattened(summary).items()}
    return columns


def by_element(title: str, summaries: Summaries, keys: Sequence[str]) -> Columns:
    """Those of the statistics that any variable has, with NaN where one lacks it.

    Any further quantiles come with `q95`.
    """
    further = {f"q{level}": None for s in summaries.values() for level in s.get("quantiles", ())}
    keys = [key for given in keys for key in (given, *(further if given == "q95" else ()))]
    summaries = {name: flattened(summary) for name, summary in summaries.items()}
    shapes = {name: shape_of(summary) for name, summary in summaries.items()}
    labels = [label for name, shape in shapes.items() for label, _ in elements(name, shape)]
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


def by_key(lines: Sequence[Mapping[str, Any]]) -> Columns:
    """A line for each dict, with None where it lacks a key."""
    keys = dict.fromkeys(key for line in lines for key in line)
    return {key: np.array([line.get(key) for line in lines]) for key in keys}


def by_label(title: str, tables: Mapping[str, Columns]) -> Columns:
    """End to end, after a column of labels."""
    names = dict.fromkeys(name for table in tables.values() for name in table)
    lengths = [len(next(iter(table.values()))) for table in tables.values()]
    stacked = {title + "_" * (title in names): np.repeat(np.array(list(tables)), lengths)}
    for name in names:
        pairs = zip(tables.values(), lengths, strict=True)
        stacked[name] = np.concatenate(
            [t[name] if name in t else np.full(n, np.nan) for t, n in pairs]
        )
    return stacked


def shape_of(summary: dict[str, Any]) -> tuple[int, ...]:
    return np.shape(next(iter(summary.values())))
