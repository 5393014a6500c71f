"""Many series in one panel: each in its own colour while they are few, and then as a crowd."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from driftline.render import charts
from driftline.render.charts import GREY, Panel
from driftline.render.tables import Columns, Index, by_key, elements, flattened, shape_of
from driftline.render.tracks import Track, period_of
from driftline.results.kinds import OfSeries, PanelRecord
from driftline.results.record import Arrays, Summaries

MOST_COLOURED, MOST_NAMED, MOST_LINES, MOST_INTERVALS = 6, 10, 30, 150
_MOST_TIMES, _FEWEST_RUNNING, _NEARLY_ALL = 200, 5, 0.95
_AT_EACH_END = 3
_HALF_WIDTH = NormalDist().inv_cdf(0.95)

Lines = Mapping[str, tuple[np.ndarray, Arrays]]  # each series' times and statistics


def estimates(record: PanelRecord) -> list[Panel]:
    return _over_time(record, lambda part: getattr(part, "observations", {}) | part.states)


def simulated(record: OfSeries) -> list[Panel]:
    def values(part: Any) -> Summaries:
        return {name: {"mean": v} for name, v in (part.observations | part.states).items()}

    return _over_time(record, values)


def _over_time(record: OfSeries, of: Callable[[Any], Summaries]) -> list[Panel]:
    found = {label: of(part) for label, part in record.series.items()}

    def draw(axes: Any, name: str, at: Index) -> None:
        period, lines = period_of(record, name, at), {}
        for label, summaries in found.items():
            if name in summaries:
                own = {key: values[:, *at] for key, values in flattened(summaries[name]).items()}
                lines[label] = (
                    record.series[label].time,
                    Track(period).follow(own) if period else own,
                )
        if len(lines) <= MOST_COLOURED:
            _few(axes, lines)
        else:
            _crowd(axes, lines, pooled=not period)

    shapes = {name: shape_of(s)[1:] for own in found.values() for name, s in own.items()}
    return [
        Panel(label, draw, (name, at))
        for name, shape in shapes.items()
        for label, at in elements(name, shape)
    ]


def _middle(summary: Mapping[str, Any]) -> np.ndarray:
    return summary[next(key for key in ("mean", "estimate", "path") if key in summary)]


def _few(axes: Any, lines: Lines) -> None:
    for colour, (label, (time, summary)) in enumerate(lines.items()):
        if "q05" in summary:
            charts.envelope(
                axes, time, summary["q05"], summary["q95"], color=f"C{colour}", alpha=0.2
            )
        charts.line(axes, time, _middle(summary), f"C{colour}", label)


def _crowd(axes: Any, lines: Lines, pooled: bool) -> None:
    """Some of the series, and if `pooled` the spread of them all. Angles have no such order."""
    every = [(time, _middle(summary)) for time, summary in lines.values()]
    shown = [every[at] for at in _evenly(len(every), MOST_LINES)]
    name = f"{len(shown)} of {len(every):,} series" if len(shown) < len(every) else "each series"
    for at, (time, values) in enumerate(shown):
        charts.line(axes, time, values, GREY, "" if at else name, lw=0.6, alpha=0.6, ms=2)
    if not pooled:
        return
    time, points, running = across_series(every)
    whole = running >= max(_NEARLY_ALL * running.max(initial=0), _FEWEST_RUNNING)
    if whole.any():
        low, median, high = np.where(whole, points, np.nan)
        charts.envelope(axes, time, low, high, color="C0", alpha=0.25)
        name, marker = "median, and 90% of the series", "o" if whole.sum() == 1 else ""
        charts.line(axes, time, median, "C0", name, lw=2, marker=marker)
    # Those that are left may be unlike the rest, so they are summed up only if not all are drawn.
    if len(shown) < len(every) and np.isfinite(points[1, ~whole]).any():
        charts.envelope(axes, time, points[0], points[2], color="C0", alpha=0.1)
        charts.line(axes, time, points[1], "C0", "of the fewer that are running", ls=":")


def across_series(lines: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, ...]:
    """Some times, the 5%, 50% and 95% points of the series' lines there, and how many are running.

    A series counts once from its first row to its last, however its rows are spaced.
    """
    times = np.unique(np.concatenate([time for time, _ in lines]))
    times = times[_evenly(len(times), _MOST_TIMES)]
    heights = np.full((len(lines), len(times)), np.nan)
    for own, (time, values) in zip(heights, lines, strict=True):
        if len(time):
            known = time.astype(times.dtype).astype(float)
            own[:] = np.interp(times.astype(float), known, values, np.nan, np.nan)
    heights[np.isinf(heights)] = np.nan
    running = np.isfinite(heights).sum(axis=0)
    full = running >= _FEWEST_RUNNING
    points = np.full((3, len(times)), np.nan)
    if full.any():
        points[:, full] = np.nanquantile(heights[:, full], (0.05, 0.5, 0.95), axis=0)
    return times, points, running


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def own_parameters(record: PanelRecord) -> list[Panel]:
    """The series in order of each of their own params, with 90% intervals."""

    def draw(axes: Any, name: str, at: Index) -> None:
        labels, (middle, low, high) = _in_order(record, name, at)
        ranks, is_named = _evenly(len(labels), MOST_INTERVALS), len(labels) <= MOST_NAMED
        axes.hlines(ranks + 1, low[ranks], high[ranks], color="C0", alpha=0.4, lw=1 + is_named)
        axes.plot(middle[ranks], ranks + 1, ".", color="C0", ms=8 if is_named else 2)
        axes.margins(y=0.08)
        axes.locator_params("y", integer=True)
        if is_named:
            names = [charts.shortened(label, 16) for label in labels]
            axes.set_yticks(ranks + 1, names, parse_math=False)

    return [
        Panel(label, draw, (name, at), over_time=False, measure="series, in order")
        for name, label, at in _own_elements(record)
    ]


def extremes(record: PanelRecord) -> Columns:
    """The series with the lowest and the highest of each of their own params."""
    lines = []
    for name, element, at in _own_elements(record):
        labels, values = _in_order(record, name, at)
        ranks = range(int(np.isfinite(values[0]).sum()))
        lines += [
            {"parameter": element, "rank": rank + 1, "series": labels[rank]}
            | dict(zip(("value", "low", "high"), values[:, rank], strict=True))
            for rank in sorted({*ranks[:_AT_EACH_END], *ranks[-_AT_EACH_END:]})
        ]
    return by_key(lines)


def _own_elements(record: PanelRecord) -> list[tuple[str, str, Index]]:
    parts = record.series.values()
    shapes = {name: shape_of(s) for part in parts for name, s in part.parameters.items()}
    return [(name, *element) for name, shape in shapes.items() for element in elements(name, shape)]


def _in_order(record: PanelRecord, name: str, at: Index) -> tuple[list[str], np.ndarray]:
    """The labels from the lowest value up, and the values with the ends of their intervals."""
    found = {k: p.parameters[name] for k, p in record.series.items() if name in p.parameters}
    values = np.array([_interval(summary, at) for summary in found.values()]).T
    labels, order = list(found), np.argsort(values[0])
    return [labels[k] for k in order], values[:, order]


def _interval(summary: Mapping[str, Any], at: Index) -> tuple[float, float, float]:
    own = {key: np.asarray(value)[at] for key, value in flattened(summary).items()}
    middle, half = float(_middle(own)), _HALF_WIDTH * own.get("se", np.nan)
    return middle, own.get("q05", middle - half), own.get("q95", middle + half)
