"""Many series in one panel: each in its own colour while they are few, and then as a crowd."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from driftline.render import charts
from driftline.render.charts import GREY, Panel
from driftline.render.tables import Index, elements, flattened, shape_of
from driftline.render.tracks import Track, period_of
from driftline.results.kinds import OfSeries, PanelRecord
from driftline.results.record import Arrays, Summaries

MOST_COLOURED, MOST_NAMED, MOST_LINES, MOST_INTERVALS = 6, 10, 30, 150
_STRETCHES, _FEWEST_IN_A_STRETCH = 60, 5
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
    time, values = map(np.concatenate, zip(*every, strict=True))
    time, values = time[np.isfinite(values)], values[np.isfinite(values)]
    distinct, which = np.unique(time, return_inverse=True)
    stretch = which * min(_STRETCHES, len(distinct)) // max(len(distinct), 1)
    full = np.flatnonzero(np.bincount(stretch) >= _FEWEST_IN_A_STRETCH)
    if pooled and len(full):
        middles = np.array([np.sort(time[stretch == k])[np.sum(stretch == k) // 2] for k in full])
        low, median, high = np.transpose(
            [np.quantile(values[stretch == k], (0.05, 0.5, 0.95)) for k in full]
        )
        charts.envelope(axes, middles, low, high, color="C0", alpha=0.25)
        charts.line(axes, middles, median, "C0", "median, and 90% of the series", lw=2)


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def own_parameters(record: PanelRecord) -> list[Panel]:
    """The series in order of each of their own params, with 90% intervals."""

    def draw(axes: Any, name: str, at: Index) -> None:
        found = {k: p.parameters[name] for k, p in record.series.items() if name in p.parameters}
        middle, low, high = np.array([_interval(summary, at) for summary in found.values()]).T
        order = np.argsort(middle)
        ranks = _evenly(len(order), MOST_INTERVALS)
        shown, is_named = order[ranks], len(order) <= MOST_NAMED
        axes.hlines(ranks + 1, low[shown], high[shown], color="C0", alpha=0.4, lw=1 + is_named)
        axes.plot(middle[shown], ranks + 1, ".", color="C0", ms=8 if is_named else 2)
        axes.margins(y=0.08)
        axes.locator_params("y", integer=True)
        if is_named:
            labels = [charts.printable(label)[:16] for label in np.array(list(found))[shown]]
            axes.set_yticks(ranks + 1, labels, parse_math=False)

    parts = record.series.values()
    shapes = {name: shape_of(s) for part in parts for name, s in part.parameters.items()}
    return [
        Panel(label, draw, (name, at), over_time=False, measure="series, in order")
        for name, shape in shapes.items()
        for label, at in elements(name, shape)
    ]


def _interval(summary: Mapping[str, Any], at: Index) -> tuple[float, float, float]:
    own = {key: np.asarray(value)[at] for key, value in flattened(summary).items()}
    middle, half = float(_middle(own)), _HALF_WIDTH * own.get("se", np.nan)
    return middle, own.get("q05", middle - half), own.get("q95", middle + half)
