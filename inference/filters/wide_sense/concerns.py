"""What the user should know about a wide-sense run, from the events that it recorded."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.wording import listed
from driftline.compiler.runtime.losses import FIRST_ROW, TOTAL
from driftline.inference.core.series import Series
from driftline.inference.filters.wide_sense.loop import (
    BEYOND,
    CHECKED,
    FELL_BACK,
    LOST,
    OBSERVED,
    THIN,
    Filters,
)

SHARE_THAT_FAILS = 0.1  # of the observed rows
MISFIT_THAT_MATTERS, MISFIT_THAT_FAILS = 0.3, 0.6  # in sds of the state
_OTHER_METHOD = "Raise --order, or use --filter smc."


def run_concerns(filters: Filters, series: Series, labels: Sequence[str]) -> list[Concern]:
    """Among many filters, the median one speaks for all."""
    alive = filters.log_likelihood > -np.inf
    if not alive.any():
        return []
    events, samples = filters.events[alive], filters.samples.shape[2]
    counts = np.quantile(events[:, :, TOTAL], 0.5, axis=0, method="higher")

    def where(kind: int) -> str:
        own = events[events[:, kind, TOTAL] > 0, kind, FIRST_ROW]
        place = series.place(int(np.quantile(own, 0.5, method="lower")))
        return place if counts[kind] == 1 else f"{counts[kind]:,} rows, first at {place}"

    concerns = []
    # Each obs element, and their combination, falls outside its simulated range now and then.
    expected = counts[OBSERVED] * (2 * series.observations.shape[1] + 1) / samples
    if counts[LOST] or counts[BEYOND] > 3 * expected + 5 * math.sqrt(expected) + 3:
        message = (
            f"The filter may have lost the track at {where(LOST if counts[LOST] else BEYOND)}: "
            "the data lies outside all that its samples could produce."
        )
        remedy = (
            "The estimates from there on are extrapolated. Check for an outlier, allow the model "
            "more noise, or raise --particles."
        )
        concerns.append(Concern("track-lost", message, remedy, serious=True))
    if counts[FELL_BACK]:
        message = (
            f"The regression put a state's mean out of its range at {where(FELL_BACK)}, so the "
            "mean under the likelihood's weights was used there."
        )
        serious = counts[FELL_BACK] > SHARE_THAT_FAILS * counts[OBSERVED]
        concerns.append(Concern("regression-out-of-range", message, _OTHER_METHOD, bool(serious)))
    checked = np.maximum(events[:, CHECKED, TOTAL], 1)[:, None]
    misfit = np.sqrt(np.median(filters.misfit[alive] / checked, axis=0).clip(0))
    if (misfit > MISFIT_THAT_MATTERS).any():
        worst = [labels[k] for k in np.argsort(-misfit)[:3] if misfit[k] > MISFIT_THAT_MATTERS]
        message = (
            f"The polynomial fits {listed(worst)} poorly: its mean is typically "
            f"{misfit.max():.1f} sd from the one that the likelihood's weights give."
        )
        concerns.append(
            Concern(
                "regression-misfit", message, _OTHER_METHOD, bool(misfit.max() > MISFIT_THAT_FAILS)
            )
        )
    if counts[THIN]:
        message = f"The log-likelihood is rough: one or two samples carry it at {where(THIN)}."
        remedy = "The regression does not use it. Raise --particles if you need it."
        serious = counts[THIN] > SHARE_THAT_FAILS * counts[OBSERVED]
        concerns.append(Concern("rough-likelihood", message, remedy, bool(serious)))
    return concerns
