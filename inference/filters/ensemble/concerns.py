"""What the user should know about an ensemble's run, from its standardised innovations."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.concerns import Concern
from driftline.compiler.runtime.losses import FIRST_ROW, TOTAL
from driftline.inference.core.series import Series
from driftline.inference.filters.ensemble.state import LOST, OBSERVED, Ensembles

SHARE_THAT_FAILS = 0.05  # of the observed rows
ERRORS = 5.0  # standard errors, by which a moment must pass its limit
MOST_EXCESS, MOST_SKEWNESS, MOST_KURTOSIS = 0.3, 0.5, 1.0
_REMEDY = (
    "Its intervals are too narrow. Raise --particles, check the start and the readings' "
    "noise, or give the step noise for what it leaves out."
)


def run_concerns(filters: Ensembles, series: Series) -> list[Concern]:
    """Among many filters, the one with the median misfit speaks for all."""
    alive = np.flatnonzero((filters.log_likelihood > -np.inf) & (filters.powers[:, 0] > 0))
    if not alive.size:
        return []
    m = alive[np.argsort(filters.powers[alive, 2])[len(alive) // 2]]
    events, count = filters.events[m], filters.powers[m, 0]
    _, mean, square, cube, fourth = filters.powers[m] / count
    if lost := events[LOST, TOTAL]:
        place = series.place(events[LOST, FIRST_ROW])
        where = place if lost == 1 else f"{lost:,} rows, first at {place}"
        message = (
            f"The ensemble may have lost the track at {where}: readings kept falling far outside "
            "its spread."
        )
        serious = lost > SHARE_THAT_FAILS * events[OBSERVED, TOTAL]
        return [Concern("track-lost", message, _REMEDY, bool(serious))]
    concerns, variance = [], max(square - mean**2, 1e-300)
    score, information = filters.excess[m]
    if score > MOST_EXCESS * information + ERRORS * math.sqrt(2 * information):
        message = (
            "The readings lie too far from the ensemble: if their noise is right, its errors are "
            f"about {math.sqrt(1 + score / information):.1f} times its spread."
        )
        concerns.append(Concern("ensemble-too-narrow", message, _REMEDY, serious=True))
    skewness = (cube - 3 * mean * square + 2 * mean**3) / variance / math.sqrt(variance)
    kurtosis = (fourth - 4 * mean * cube + 6 * mean**2 * square - 3 * mean**4) / variance / variance
    error = ERRORS * math.sqrt(6 / count)
    if abs(skewness) > MOST_SKEWNESS + error / 2 or kurtosis - 3 > MOST_KURTOSIS + error:
        message = (
            "The readings are far from normal about the ensemble's predictions (skewness "
            f"{skewness:.1f}, excess kurtosis {kurtosis - 3:.1f}), but its update and its "
            "likelihood take them as normal."
        )
        remedy = "Check for outliers, transform the readings, or use --filter smc."
        concerns.append(Concern("readings-not-normal", message, remedy, True))
    return concerns
