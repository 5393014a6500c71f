"""`leave_one_out` for each series of a panel, given the shared params."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from driftline.compiler.ir.program import Program
from driftline.compiler.transforms.each import given_effects, one_series
from driftline.inference.core.memory import NUMBER
from driftline.inference.core.panel import Panel
from driftline.inference.core.results import Run
from driftline.inference.diagnostics.leave_one_out import Pointwise, exact_filter, pointwise

MOST_BYTES = 2**28


def by_series(program: Program, panel: Panel, runs: Mapping[str, Run]) -> dict[str, Pointwise]:
    """Of each series that has a reading; or of none, if one has no way. Each run has the draws of
    the shared params too. Random effects are integrated out where an exact filter can do so."""
    alone = one_series(program)
    if not exact_filter(alone):
        alone = given_effects(program, ()) or alone
    pairs = zip(panel.labels, panel.as_read_by(program).series, strict=True)
    read = {label: series for label, series in pairs if not np.isnan(series.observations).all()}
    found, rows = {}, sum(map(len, read.values()))
    for label, series in read.items():
        own = pointwise(alone, series, runs[label], len(series) / rows)
        if own is None or NUMBER * own.values[..., 0].size * rows > MOST_BYTES:
            return {}
        found[label] = own
    return found
