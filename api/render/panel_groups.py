"""The series of a panel as xarray datasets with a `series` coordinate; and back.

Series differ in their times, so they are aligned by `row` and padded with NaN, with `time` beside.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from driftline.inference.core.results import PointEstimate, Summary
from driftline.render.groups import SAMPLE, Groups, arrays_of, filled, labelled
from driftline.results.kinds import OfSeries, PanelRecord
from driftline.results.record import Arrays, Rows, Summaries

_DIMS = ("series", "row")  # a variable cannot have the name of one
_OF_ROWS = ("observed_data", "constant_data", "predictions_constant_data", "true_values")


def _padded(arrays: Sequence[Any], axis: int = 0) -> np.ndarray:
    """Side by side along a new axis. One that is None is all padding."""
    given = [np.asarray(array) for array in arrays if array is not None]
    shapes = {array.shape for array in given}
    if len(shapes) == 1 and len(given) == len(arrays):
        return np.stack(given, axis)
    blank = np.datetime64("NaT", "us") if given[0].dtype.kind == "M" else np.nan
    whole = np.full((len(arrays), *map(max, zip(*shapes, strict=True))), blank)
    for place, array in zip(whole.reshape(len(arrays), 1, *whole.shape[1:]), arrays, strict=True):
        if array is not None:
            place[0, *map(slice, np.shape(array))] = array
    return np.moveaxis(whole, 0, axis)


def _group(
    record: OfSeries,
    of: Callable[[Any], Arrays],
    leading: Sequence[str],
    time: Callable[[Any], np.ndarray] = lambda part: part.time,
    statistics: Sequence[str] = Summary._fields,
) -> Any:
    """What `of` takes from each series. `series` is among the `leading` axes."""
    parts = record.series.values()
    found = [of(part) for part in parts]
    arrays = {
        name + "_" * (name in _DIMS): _padded([f.get(name) for f in found], leading.index("series"))
        for name in dict.fromkeys(name for own in found for name in own)
    }
    group = labelled(arrays, leading, statistics=statistics)
    if not arrays:
        return group
    group = group.assign_coords(series=np.array(list(record.series)))
    if "row" in leading:
        group = group.assign_coords(time=(_DIMS, _padded([time(part) for part in parts])))
    return group


def _stacked(summaries: Summaries, keys: Sequence[str] = Summary._fields) -> Arrays:
    return {n: np.stack([s[key] for key in keys]) for n, s in summaries.items() if keys[-1] in s}


def _known(part: Any, **fields: str) -> Arrays:
    values = {name: getattr(part, field) for name, field in fields.items()}
    return {name: value for name, value in values.items() if value is not None}


def _sample_paths(record: OfSeries) -> Any:
    return _group(record, lambda part: part.sample_paths, ("path", *_DIMS))


def of_readings(record: PanelRecord, name: str, found: Mapping[str, Any]) -> Any:
    """The group `log_likelihood`, from a `Pointwise` for each series. ArviZ would count padding
    as readings, so they lie end to end."""
    values = np.concatenate([own.values for own in found.values()], axis=2)
    labels = np.repeat(list(found), [len(own.rows) for own in found.values()])
    times = np.concatenate([record.series[label].time[own.rows] for label, own in found.items()])
    given = "states" if any(own.given == "states" for own in found.values()) else "params"
    group = labelled({name: values}, (*SAMPLE, "reading")).assign_attrs(given=given)
    return group.assign_coords(label=("reading", labels), time=("reading", times))


def of_estimates(record: PanelRecord) -> Groups:
    by_statistic, estimates = ("statistic", *_DIMS), PointEstimate._fields

    def summaries(field: str, **more: Any) -> Any:
        return _group(record, lambda p: _stacked(getattr(p, field, {})), by_statistic, **more)

    def rows(field: str) -> Any:
        def of(part: Any) -> Arrays:
            return getattr(part, field).values if hasattr(part, field) else {}

        return _group(record, of, _DIMS, lambda part: getattr(part, field).time)

    def best_path(part: Any) -> Arrays:
        return {name: s["path"] for name, s in part.states.items() if "path" in s}

    draws = _group(record, lambda part: part.draws, (*SAMPLE, "series"))
    paths = _group(record, lambda part: part.paths, (*SAMPLE, *_DIMS))
    likelihoods = {key: key for key in ("log_likelihood", "log_likelihood_se")}
    by_row = {"log_likelihood": "row_log_likelihood", "ess": "row_ess"}
    groups = {
        "posterior_predictive": _group(record, lambda part: part.predicted, (*SAMPLE, *_DIMS)),
        **{field: summaries(field) for field in ("states", "learnt", "observations")},
        "past": summaries("past", time=lambda part: part.observed_data.time),
        "paths": _sample_paths(record),
        "best_path": _group(record, best_path, _DIMS),
        "estimates": _group(
            record,
            lambda part: _stacked(part.parameters, estimates),
            ("statistic", "series"),
            statistics=estimates,
        ),
        "row_stats": _group(record, lambda part: _known(part, **by_row), _DIMS),
        "series_stats": _group(record, lambda part: _known(part, **likelihoods), ["series"]),
        **{field: rows(field) for field in _OF_ROWS},
    }
    return merged(filled({"posterior": draws}), filled(groups | {"posterior": paths}))


def of_simulated(record: OfSeries) -> Groups:
    def one_draw(field: str, *dims: str) -> Any:
        def of(part: Any) -> Arrays:
            return {name: np.asarray(v)[None, None] for name, v in getattr(part, field).items()}

        return _group(record, of, (*SAMPLE, *dims))

    groups = {
        "prior": one_draw("states", *_DIMS),
        "paths": _sample_paths(record),
        "prior_predictive": one_draw("observations", *_DIMS),
        "constant_data": _group(record, lambda part: part.inputs, _DIMS),
    }
    return merged(filled({"prior": one_draw("parameters", "series")}), filled(groups))


def merged(first: Groups, second: Groups) -> Groups:
    import xarray

    def both(name: str) -> Any:
        clashes = {dim: f"{dim}_" for dim in _DIMS if dim in first[name].data_vars}
        return xarray.merge([first[name].rename(clashes), second[name]], "no_conflicts", "outer")

    return first | second | {name: both(name) for name in first.keys() & second.keys()}


def shared_in(groups: Groups) -> Groups:
    return filled({k: g.drop_dims(_DIMS, errors="ignore") for k, g in groups.items()})


def restore(record: PanelRecord, groups: Groups) -> None:
    """Give each series what is no JSON key."""
    for field in _OF_ROWS:
        for part, time, arrays in _of_each(record, groups.get(field), True):
            setattr(part, field, Rows(time, arrays))
    for part, _, arrays in _of_each(record, groups.get("past"), True):
        part.past = {name: Summary(*stacked)._asdict() for name, stacked in arrays.items()}
    for field, name, by_row in (
        ("draws", "posterior", False),
        ("paths", "posterior", True),
        ("predicted", "posterior_predictive", True),
    ):
        for part, _, arrays in _of_each(record, groups.get(name), by_row):
            setattr(part, field, {k: v for k, v in map(_unpadded, arrays.items()) if v.size})


def _unpadded(pair: tuple[str, np.ndarray]) -> tuple[str, np.ndarray]:
    name, draws = pair
    drawn = ~np.isnan(draws.reshape(*draws.shape[:2], -1)).all(axis=2)
    return name, draws[drawn.any(axis=1)][:, drawn.any(axis=0)]


def _of_each(record: OfSeries, group: Any, by_row: bool) -> list[tuple[Any, Any, Arrays]]:
    """Each series' record, its times, and its part of the variables that are `by_row` or not."""
    variables: Mapping[str, Any] = group or {}
    names = [k for k, v in variables.items() if "series" in v.dims and ("row" in v.dims) == by_row]
    if not names:
        return []
    axis, found = group[names[0]].dims.index("series"), []
    renamed = {f"{dim}_": dim for dim in _DIMS}
    arrays = {renamed.get(name, name): v for name, v in arrays_of(group[names]).items()}
    times = group["time"].values if by_row else None
    for at, label in enumerate(group["series"].values.tolist()):
        time: Any = None
        index: Any = [*[slice(None)] * axis, at]
        if times is not None:
            time = times[at][~np.isnan(times[at])]
            time = time.astype(record.series[label].time.dtype if time.dtype.kind == "M" else float)
            if time.dtype.kind == "f" and not np.any(time % 1):  # padding made floats of them
                time = time.astype(np.int64)
            index.append(slice(len(time)))
        found.append((record.series[label], time, {k: v[*index] for k, v in arrays.items()}))
    return found
