"""Panels, the marks on them, and the figures that hold them. Long series are thinned."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_POINTS = 400
MOST_PANELS = 12  # of each kind, in one figure
_ACROSS = 3
_LETTER, _KEY, _MARGIN, _TICK = 5.2, 28, 60, 50  # points: in a legend, beside the axes, a label
_UPRIGHT_LETTERS = 24  # along a vertical axis
_INK, GREY = "#222222", "#888888"


class Panel(NamedTuple):
    """`draw(axes, *arguments)` fills it. One that is not `over_time` is a distribution, unless
    it names the `measure` on its vertical axis. A report puts its `caption` above it."""

    label: str
    draw: Callable[..., None]
    arguments: tuple[Any, ...] = ()
    over_time: bool = True
    measure: str = ""
    caption: str = ""

    def fill(self, axes: Any) -> None:
        self.draw(axes, *self.arguments)
        cell = axes.get_subplotspec()
        points = 72 * axes.figure.get_figwidth() * len(cell.colspan) / cell.get_gridspec().ncols
        axes.spines[["top", "right"]].set_visible(False)
        if not self.over_time:
            axes.set_xlabel(_wrapped(self.label, int(points / 8)), parse_math=False)
        if upright := self.label if self.over_time else self.measure:
            axes.set_ylabel(_wrapped(upright, _UPRIGHT_LETTERS), parse_math=False)
        else:
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        room = points - (_MARGIN if upright else 10)
        _space_ticks(axes, room, self.over_time)
        _legend(axes, room)


def _space_ticks(axes: Any, room: float, over_time: bool) -> None:
    from matplotlib import dates, ticker

    locator, most = axes.xaxis.get_major_locator(), min(max(int(room / _TICK), 3), 12)
    if isinstance(locator, dates.AutoDateLocator):
        locator = dates.AutoDateLocator(minticks=2, maxticks=max(most, 6))
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif isinstance(locator, ticker.AutoLocator):
        whole = over_time and not np.any(np.modf(axes.dataLim.intervalx)[0])
        locator.set_params(nbins=most + 1, steps=[1, 2, 5, 10], integer=whole)


def _legend(axes: Any, room: float) -> None:
    """Above the axes, in as many columns as fit in `room` points."""
    # Named by gid, since matplotlib would hide a label that starts with "_".
    if not (named := [mark for mark in axes.get_children() if mark.get_gid()]):
        return
    labels = [shortened(mark.get_gid(), int((room - _KEY) / _LETTER)) for mark in named]
    widths = np.array([_KEY + _LETTER * len(label) for label in labels])
    fitting = (
        count
        for count in range(len(labels), 1, -1)
        if sum(column.max() for column in np.array_split(widths, count)) <= room
    )
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1, "borderpad": 0.2}
    spacing = {"columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.5, "labelspacing": 0.2}
    legend = axes.legend(
        named, labels, frameon=False, fontsize=9, ncols=next(fitting, 1), **place, **spacing
    )
    for mark, entry in zip(named, legend.get_texts(), strict=True):
        mark.set_gid(None)
        entry.set_parse_math(False)


def shortened(text: str, most: int) -> str:
    """Cut in the middle, as labels that are alike tend to differ at an end."""
    text, head = printable(text), (most - 1) // 2
    return text if len(text) <= most else f"{text[:head]}…{text[head + 1 - most :]}"


def _wrapped(text: str, letters: int) -> str:
    return "\n".join(textwrap.wrap(shortened(text, 2 * letters), letters))


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else "\ufffd" for c in text)


def figure(panels: Sequence[Panel], title: str, shown: bool = True) -> Figure:
    """Series one above another, and then distributions. pyplot knows only of one `shown`."""
    from matplotlib import pyplot
    from matplotlib.figure import Figure

    series, small = ([p for p in panels if p.over_time == kind] for kind in (True, False))
    if max(len(series), len(small)) > MOST_PANELS:
        title += f" (only the first {MOST_PANELS} panels of each kind)"
    series, small = series[:MOST_PANELS], small[:MOST_PANELS]
    across = min(max(len(small), 1), _ACROSS)
    rows = max(len(series) + math.ceil(len(small) / across), 1)
    made = (pyplot.figure if shown else Figure)(figsize=(8, 0.8 + 2.3 * rows), layout="constrained")
    made.suptitle(printable(title).strip(), parse_math=False)
    cells = made.add_gridspec(rows, across)
    for row, panel in enumerate(series):
        panel.fill(made.add_subplot(cells[row, :]))
    if timed := [axes for axes in made.axes if not axes.get_xlabel()]:
        timed[-1].set_xlabel("time")
    for k, panel in enumerate(small):
        panel.fill(made.add_subplot(cells[len(series) + k // across, k % across]))
    return made


def _stretches(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each of a bounded number of stretches, and the time of its middle."""
    edges = np.linspace(0, len(time), min(len(time), MOST_POINTS) + 1).astype(int)
    return edges[:-1], time[(edges[:-1] + edges[1:] - 1) // 2]


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e300, values, np.nan)


def envelope(axes: Any, time: np.ndarray, low: Any, high: Any, **style: Any) -> None:
    starts, middles = _stretches(time)
    low, high = np.fmin.reduceat(_finite(low), starts), np.fmax.reduceat(_finite(high), starts)
    if len(time) == 1:
        axes.vlines(middles, low, high, lw=6, **style)
    else:
        axes.fill_between(middles, low, high, lw=0, **style)


def line(axes: Any, time: np.ndarray, values: Any, colour: str, name: str, **style: Any) -> None:
    """A long series keeps the lowest and highest value of each stretch, so no spike is lost."""
    values = _finite(values)
    if len(time) > 2 * MOST_POINTS:
        starts, middles = _stretches(time)
        ends = [pick.reduceat(values, starts) for pick in (np.fmin, np.fmax)]
        time, values = middles.repeat(2), np.column_stack(ends).ravel()
        style["lw"] = 0.8
    style = {"lw": 1.3, "marker": "o" if len(time) == 1 else ""} | style
    axes.plot(time, values, color=colour, gid=name or None, **style)
    if len(time) and np.isnan(values[0]):  # empty first rows keep their room, so panels line up
        axes.update_datalim([(axes.convert_xunits(time[:1])[0], 0)], updatey=False)


def dots(axes: Any, time: np.ndarray, values: np.ndarray, name: str) -> None:
    seen = np.isfinite(values)
    if seen.sum() > MOST_POINTS:
        style = {"color": _INK, "alpha": 0.2, "gid": f"{name or 'values'}: range", "zorder": 0.5}
        envelope(axes, time, values, values, **style)
    else:
        axes.plot(time[seen], values[seen], ".", color=_INK, ms=3.5, gid=name or None)


def band(axes: Any, time: np.ndarray, summary: Mapping[str, Any], colour: str, name: str) -> None:
    if "q05" in summary:
        envelope(axes, time, summary["q05"], summary["q95"], color=colour, alpha=0.25)
        key, word = ("mean", "mean") if "mean" in summary else ("q50", "median")
        line(axes, time, summary[key], colour, f"{name}: {word}, 90% band")
    if "path" in summary:
        line(axes, time, summary["path"], colour, f"{name}: best path", ls="--")


def curves(time: np.ndarray, label: str, named: Mapping[str, np.ndarray]) -> Panel:
    def draw(axes: Any) -> None:
        for colour, (name, values) in enumerate(named.items()):
            line(axes, time, values, f"C{colour}", name)

    return Panel(label, draw)
