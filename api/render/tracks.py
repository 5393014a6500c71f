"""Keep plotted lines in view: an angle on one unbroken turn, a flat start once it has settled."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from driftline.inference.core import circles
from driftline.render.tables import Index, by_column
from driftline.results.record import Arrays, Record

_CENTRES = ("mean", "q50", "path")
_WILD = 3  # times all that the later bands cover


def period_of(record: Record, name: str, at: Index) -> float:
    return float(np.asarray(record.periods[name])[at]) if name in record.periods else 0.0


def column_periods(record: Record) -> dict[str, float]:
    """By each element's label."""
    rows = by_column({name: np.asarray(period)[None] for name, period in record.periods.items()})
    return {label: float(row[0]) for label, row in rows.items()}


def unwound(record: Record, columns: Arrays) -> Arrays:
    periods = column_periods(record)
    return {k: circles.unwound(v, periods[k]) if k in periods else v for k, v in columns.items()}


def once_settled(summary: Mapping[str, np.ndarray]) -> Arrays:
    """Empty also at the rows after a flat start's empty ones whose bands would dwarf the rest."""
    if "q05" not in summary or not np.isnan(summary["q05"][:1]).any():
        return dict(summary)
    low, high = summary["q05"], summary["q95"]
    known = np.flatnonzero(np.isfinite(high - low))
    if not (later := known[len(known) // 2 :]).size:
        return dict(summary)
    tame = high - low <= _WILD * (high[later].max() - low[later].min())
    wild = np.arange(len(low)) < tame.argmax()
    return {key: np.where(wild, np.nan, values) for key, values in summary.items()}


class Track:
    """The line that one panel's marks keep close to. With a period of 0, nothing is moved."""

    def __init__(self, period: float) -> None:
        self.period = period
        self._line = np.empty(0)

    def follow(self, summary: Mapping[str, np.ndarray]) -> Arrays:
        """A summary at each row. The first sets the line, and later ones start beside it."""
        moved = self._from(summary, self._line)
        if not self._line.size:
            self._line = _centre(moved)
        return moved

    def carry_on(self, summary: Mapping[str, np.ndarray]) -> Arrays:
        """A summary at the rows after the line's end, which then becomes the line."""
        moved = self._from(summary, self._line[::-1])
        self._line = _centre(moved)
        return moved

    def beside(self, values: np.ndarray) -> np.ndarray:
        """Values at the line's own rows."""
        return circles.nearest_turn(values, self._line, self.period) if self.period else values

    def _from(self, summary: Mapping[str, np.ndarray], anchors: np.ndarray) -> Arrays:
        if not self.period:
            return dict(summary)
        centre, start = _centre(summary), anchors[np.isfinite(anchors)][:1]
        line = circles.unwound(np.append(start, centre), self.period)[len(start) :]
        return {k: v if k == "sd" else v + (line - centre) for k, v in summary.items()}


def _centre(summary: Mapping[str, np.ndarray]) -> np.ndarray:
    return next(summary[key] for key in _CENTRES if key in summary)
