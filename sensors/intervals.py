"""Cut a series of times into intervals of one length."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.errors import UsageError

MAX_INTERVALS = 2_000_000


def intervals(times: ArrayLike, every: float) -> tuple[np.ndarray, np.ndarray]:
    """The start of each interval, and the interval that each time falls in.

    Intervals start at multiples of `every` and include their start. Empty ones are kept.
    """
    if not 0 < every < np.inf:
        raise UsageError("an interval must be longer than zero", hint="write it as 5min or 1s")
    ratios = np.asarray(times, float) / every
    # 0.3 / 0.1 falls just short of 3.
    numbers = np.floor(ratios + 4 * np.spacing(np.abs(ratios)))
    count = numbers.max() - numbers.min() + 1
    if not count <= MAX_INTERVALS:
        raise UsageError(
            f"that makes {count:,.0f} intervals, and the limit is {MAX_INTERVALS:,}",
            hint="give a longer --every, or look for a stray time in the data",
        )
    starts = (numbers.min() + np.arange(int(count))) * every
    return np.round(starts, 9), (numbers - numbers.min()).astype(int)


def interval_means(
    interval: np.ndarray, column: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """A table of the mean value in each interval and column. NaN is left out, and marks a gap."""
    known = ~np.isnan(values)
    cells = np.ravel_multi_index((interval[known], column[known]), shape)
    counts = np.bincount(cells, minlength=shape[0] * shape[1])
    totals = np.bincount(cells, values[known], len(counts))
    return (totals / np.where(counts, counts, np.nan)).reshape(shape)
