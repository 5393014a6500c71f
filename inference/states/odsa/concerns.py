"""The signs that a path should not be trusted."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.wording import counted, quoted
from driftline.compiler.ir.program import Program
from driftline.inference.core.engine import LOSS_THAT_MATTERS
from driftline.inference.core.series import Floats, Series
from driftline.inference.states.odsa.pilot import Pilot, total_noise
from driftline.inference.states.odsa.search import Path, Search
from driftline.inference.states.odsa.settings import Settings, state_labels

REPLICAS, ROWS_AT_ONCE = 6, 4096
NORMAL_SPREAD = math.sqrt(0.5)  # the sd of a normal draw's log density
CROWDED_ROWS = 0.05  # the share of rows at which the path may be in the worst quarter of the beam
COARSE_GATE = 2.5  # in sds of a step's noise


def lag_concerns(
    pilot: Pilot, series: Series, settings: Settings, path: Path
) -> tuple[float, list[Concern]]:
    """Page's CUSUM test of the data's log density on the path, against data simulated from it.

    If it fails, the number is the test's highest value. Otherwise it is 0.
    """
    scores = np.empty((len(series), 1 + REPLICAS))
    for first in range(0, len(series), ROWS_AT_ONCE):
        rows = np.arange(first, min(first + ROWS_AT_ONCE, len(series))).repeat(1 + REPLICAS)
        states, data = path.values[rows], series.observations[rows]
        drawn = pilot.predicted(pilot.at_rows(states, rows), len(rows))
        simulated = ~np.isnan(data) & (np.arange(len(rows)) % (1 + REPLICAS) > 0)[:, None]
        data = np.where(simulated, drawn, data)
        found = pilot.log_density(settings, pilot.at_rows(states, rows, data), len(rows))
        scores[first : first + ROWS_AT_ONCE] = found.reshape(-1, 1 + REPLICAS)
    rows = np.flatnonzero(
        np.isfinite(scores).all(axis=1) & ~np.isnan(series.observations).all(axis=1)
    )
    if not rows.size:
        return 0.0, []
    spread = max(math.sqrt(scores[rows, 1:].var(axis=1, ddof=1).mean()), NORMAL_SPREAD)
    deficits = scores[rows, 1:].mean(axis=1) - scores[rows, 0]
    total = np.cumsum(deficits - spread)
    excess = total - np.minimum.accumulate(np.minimum(total, 0))
    if excess.max() <= (9 + math.log(rows.size)) * math.sqrt(spread / NORMAL_SPREAD):
        return 0.0, []
    end = int(excess.argmax()) + 1
    start = int(np.flatnonzero(excess[:end] == 0).max(initial=0))
    worst = int(rows[start + deficits[start:end].argmax()])
    message = (
        f"The path cannot keep up with the data, most of all at {series.place(worst)}: "
        "the observations are much farther from it than their noise allows."
    )
    remedy = "Check that row for an outlier, raise --levels or --max-states, or lower --gate."
    return excess.max(), [Concern("track-lost", message, remedy, serious=True)]


def crowding_concerns(settings: Settings, path: Path, series: Series) -> list[Concern]:
    """A path that was often nearly pruned suggests that a better one was."""
    near = np.flatnonzero(path.ranks >= 0.75 * settings.states)
    if near.size <= CROWDED_ROWS * len(series) + 2:
        return []
    message = (
        f"The path was among the worst of the {settings.states:,} nodes kept at "
        f"{counted(near.size, 'row')}, first at {series.place(int(near[0]))}, "
        "so a better one was probably pruned."
    )
    return [
        Concern(
            "path-nearly-pruned",
            message,
            "Raise --max-states, or --gate if it is far below the noise.",
        )
    ]


def gate_concerns(program: Program, settings: Settings, effects: Floats) -> list[Concern]:
    """Rounding swallows the steps that are much smaller than a gate."""
    noises = np.median(total_noise(effects), axis=0)
    return [
        Concern(
            "coarse-gate",
            f"The gate of {quoted(label)} is {gate:g}, and a step's noise only about {noise:.2g}, "
            "so the path may stick in one gate.",
            "Lower --gate.",
        )
        for label, gate, noise in zip(state_labels(program), settings.gates, noises, strict=True)
        if 0 < COARSE_GATE * noise < gate
    ]


def output_concerns(paths: Mapping[str, Floats], series: Series) -> list[Concern]:
    return [
        Concern(
            "output-undefined",
            f"'{name}' is not a finite number on the path, first at {series.place(row)}.",
            "Guard its expression with if or max().",
        )
        for name, path in paths.items()
        for row, *_ in np.argwhere(~np.isfinite(path))[:1]
    ]


def loss_concerns(search: Search, series: Series) -> list[Concern]:
    return [
        Concern(
            "out-of-range",
            f"{share:.0%} of the branches' probability was dropped at {series.place(int(row))}, "
            f"because on line {fault.span.line} {fault.problem}: {fault.hint}.",
            "Keep the values in range, with max(), a log scale or shorter steps.",
        )
        for fault, (share, row, _) in zip(search.faults, search.losses, strict=True)
        if fault.kind == "invalid" and share >= LOSS_THAT_MATTERS
    ]
