"""The traces of iterated filtering: the log-likelihood and each param, pass by pass."""

from __future__ import annotations

from typing import Any

import numpy as np

from driftline.render import charts
from driftline.render.charts import GREY, Panel
from driftline.render.report.contents import Section
from driftline.render.tables import elements
from driftline.results.kinds import EstimateRecord


def section(record: EstimateRecord) -> Section:
    words = (
        "Each line is a search by iterated filtering, and those that fell behind stop early. The "
        "rest should level off together. Params that still differ where the log-likelihoods agree "
        "lie on a ridge."
    )
    return Section("Searches", words, traces(record))


def traces(record: EstimateRecord) -> list[Panel]:
    """Nothing, for a result of any other method."""
    found = [start["trace"] for start in record.details.get("starts", ()) if "trace" in start]
    found = [trace for trace in found if len(trace["log_likelihood"])]
    if not found:
        return []
    heights = [np.array(trace["log_likelihood"], float) for trace in found]
    panels = [Panel("log-likelihood", _draw, (heights, True))]
    for name in found[0]["parameters"]:
        values = [np.array(trace["parameters"][name], float) for trace in found]
        for label, at in elements(name, values[0].shape[1:]):
            panels.append(Panel(label, _draw, ([own[:, *at] for own in values], False)))
    return panels


def _draw(axes: Any, lines: list[np.ndarray], near_the_top: bool) -> None:
    longest = max(map(len, lines))
    for k, values in enumerate(sorted(lines, key=len, reverse=True)):
        colour = f"C{k}" if len(values) == longest else GREY
        charts.line(axes, np.arange(1, len(values) + 1), values, colour, "")
    axes.set_xlabel("pass")
    known = np.concatenate(lines)
    known = known[np.isfinite(known)]
    if near_the_top and len(known):  # the first passes would squeeze the rest to a line
        reach = 3 * (known.max() - np.median(known)) + 1
        axes.set_ylim(max(known.min() - 0.1, known.max() - reach), known.max() + reach / 20)
