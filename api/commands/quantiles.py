"""`--quantiles`: put a run's further quantiles into the summaries of its record."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline.inference.core import circles
from driftline.inference.core.results import QUANTILES, Detailed, Run, Summary
from driftline.render.tables import picked
from driftline.results.record import Summaries

_USUAL = dict(zip(QUANTILES, Summary._fields[2:], strict=True))


def add_quantiles(
    shares: Mapping[str, float],
    run: Run,
    periods: Mapping[str, Any],
    by_row: Summaries,
    parameters: Summaries,
) -> None:
    """They are the filter's own, or else those of the draws. A point estimate has none."""

    def add(summary: dict[str, Any], found: Any) -> None:
        summary["quantiles"] = {
            text: summary[_USUAL[level]] if level in _USUAL else values
            for (text, level), values in zip(shares.items(), found, strict=True)
        }

    def of_draws(name: str, draws: np.ndarray, method: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            near = circles.gathered(draws, periods.get(name, 0.0), (0, 1))
            return np.quantile(near, list(shares.values()), axis=(0, 1), method=method)

    for name, summary in by_row.items():
        if isinstance(own := (run.states | run.learnt).get(name), Detailed):
            add(summary, own.further)
        elif name in run.paths:
            add(summary, of_draws(name, run.paths[name], "inverted_cdf"))
    for name, summary in parameters.items():
        if name in run.diagnoses:
            add(summary, of_draws(name, run.draws[name], "linear"))
        elif name in run.learnt and "quantiles" in by_row[name]:
            summary["quantiles"] = picked(by_row[name]["quantiles"], -1)
