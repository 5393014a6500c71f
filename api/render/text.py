"""Tables for the terminal."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from driftline.common.wording import inert

_MOST_ROWS = 40


def figure(value: Any, statistic: str = "") -> str:
    """A cell with as many digits as its statistic deserves."""
    if isinstance(value, str | int):
        return str(value)
    if math.isnan(value):
        return "-"
    digits = {
        "ess": ".0f",
        "r_hat": ".3f",
        "mcse": ".2g",
        "seconds": ".2f",
        "ess_per_second": ".1f",
    }.get(statistic)
    if digits is None or (statistic == "mcse" and abs(value) >= 100):
        digits = ".0f" if 1e4 <= abs(value) < 1e9 or digits else ".5g"
    return format(value, digits)


def grid(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Cells in aligned columns. The first `left` columns hold words, and the rest numbers."""
    rows = [[re.sub("[\t\n]", " ", inert(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if at < left else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def table(columns: Mapping[str, np.ndarray], left: int = 1) -> str:
    """Columns under their names, cut short if they would fill the screen."""
    cells = [
        [figure(x, name) for x in values[:_MOST_ROWS].tolist()] for name, values in columns.items()
    ]
    more = len(next(iter(columns.values()))) - _MOST_ROWS
    shown = grid([list(columns), *zip(*cells, strict=True)], left)
    return f"{shown}\n... and {more:,} more; save them all with -o" if more > 0 else shown


def with_error(value: float, error: float | None) -> str:
    known = error is not None and math.isfinite(error)
    return f"{value:.4f}" + (f" (Monte Carlo standard error {error:.2g})" if known else "")
