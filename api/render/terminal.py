"""What only a terminal gets: sparklines and a little colour. A pipe gets plain text."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping
from typing import Any, TextIO

import numpy as np

from driftline.render import text

_BARS = "▁▂▃▄▅▆▇█"
_MOST_LINES, _WIDEST, _NARROWEST = 8, 60, 10


def sparkline(values: np.ndarray, width: int) -> str:
    """The mean of each stretch as a bar, or a space where it has no number."""
    parts = [part[np.isfinite(part)] for part in np.array_split(values, min(width, len(values)))]
    means = np.array([part.mean() if len(part) else np.nan for part in parts])
    low, high = np.fmin.reduce(means), np.fmax.reduce(means)
    levels = (means - low) / (high - low) if high > low else means * 0 + 0.5
    return "".join(" " if np.isnan(x) else _BARS[round(x * (len(_BARS) - 1))] for x in levels)


def sparklines(series: Mapping[str, np.ndarray], columns: int) -> str:
    """A line for each of the first few series, with its range."""
    shown = {k: v for k, v in list(series.items())[:_MOST_LINES] if np.isfinite(v).any()}
    ranges = [f"{np.nanmin(v):.4g} to {np.nanmax(v):.4g}" for v in shown.values()]
    taken = max(map(len, shown), default=0) + max(map(len, ranges), default=0) + 5
    width = max(min(columns - taken, _WIDEST), _NARROWEST)
    lines = [[k, sparkline(v, width), r] for (k, v), r in zip(shown.items(), ranges, strict=True)]
    return text.grid(lines, left=3)


def coloured(words: str, code: str, stream: TextIO) -> str:
    wanted = stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    return f"\x1b[{code}m{words}\x1b[0m" if wanted else words


def shown(result: Any, stream: TextIO) -> str:
    if not stream.isatty():
        return f"{result}\n"
    utf8 = (stream.encoding or "").lower().replace("-", "") == "utf8"
    lines = sparklines(result.traces(), shutil.get_terminal_size().columns) if utf8 else ""
    return f"{result}\n" + (f"\n{coloured(lines, '36', stream)}\n" if lines else "")
