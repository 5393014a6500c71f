"""A panel's answer in the shape of one series', for what judges answers element by element."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from driftline.common.wording import quoted
from driftline.compiler.structure.angles import Periods
from driftline.inference.core.panel import Panel
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats


def as_one(run: Run) -> Run:
    """The series' paths lie end to end, and each one's own params are called `NAME[LABEL]`."""
    parts = list(run.series.values())

    def with_own(field: str) -> dict[str, Any]:
        return getattr(run, field) | {
            f"{name}[{label}]": value
            for label, part in run.series.items()
            for name, value in getattr(part, field).items()
        }

    def end_to_end(name: str) -> Floats:
        """Smoothers may have drawn more for some series than for others."""
        chains, draws = np.min([part.paths[name].shape[:2] for part in parts], axis=0)
        return np.concatenate([part.paths[name][:chains, :draws] for part in parts], axis=2)

    def in_all(field: str) -> list[str]:
        names = getattr(parts[0], field) if parts else ()
        return [name for name in names if all(name in getattr(part, field) for part in parts)]

    best = {n: np.concatenate([part.best_path[n] for part in parts]) for n in in_all("best_path")}
    return replace(
        run,
        draws=with_own("draws"),
        estimates=with_own("estimates"),
        paths={name: end_to_end(name) for name in in_all("paths")},
        best_path=best,
        series={},
    )


def own_periods(periods: Mapping[str, Any], panel: Panel) -> Periods:
    """With the names that `as_one` gives."""
    own = {f"{name}[{label}]": p for name, p in periods.items() for label in panel.labels}
    return {**periods, **own}


def place(panel: Panel, column: str, row: int) -> str:
    """A row of the joined paths in the user's terms."""
    label, own = panel.whose(row)
    return f"{panel.series[panel.labels.index(label)].place(own)} of {column} {quoted(label)}"
