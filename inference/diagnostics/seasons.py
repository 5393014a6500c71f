"""Correlation of residuals at lags beyond the first, and the period of a season behind it."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from driftline.inference.core.series import Floats, Integers

LONGEST_LAG = 400  # a year of days, and some more to see the peak
FEWEST_PAIRS = 8
# In rows: a year of quarters, months, weeks or days; a week of working days, days or hours; and a
# day of hours, or of 30, 15, 10 or 5 minutes.
USUAL_PERIODS = (4, 5, 7, 12, 24, 48, 52, 96, 144, 168, 288, 365)
NEAR = 0.08  # relative: a smooth season's peak is about this broad
NEARLY_AS_HIGH = 0.6  # of two peaks' correlations


class Echo(NamedTuple):
    """A correlation at a lag in rows. It is `seasonal` if it returns there, after dying away."""

    lag: int
    correlation: float
    seasonal: bool


def places(time: Floats) -> Integers:
    """Each row's number, had no row been left out of the table. Very long gaps are shortened."""
    gaps = np.diff(time)
    usual = np.quantile(gaps[gaps > 0], 0.25, method="lower") if (gaps > 0).any() else 1.0
    rows = np.clip(np.rint(gaps / usual), 1, LONGEST_LAG + 1)
    return np.concatenate([[0], np.cumsum(rows)]).astype(np.int64)


def echo(z: Floats, place: Integers, level: float, least: float) -> Echo | None:
    """The lag that matters most, if any correlation is over `least` and significant at `level`.

    Half of the level is shared among the usual periods, and half among all the lags.
    """
    correlation, pairs = _correlations(z, place)
    lags = np.arange(len(pairs))
    tested = (lags > 1) & (pairs >= FEWEST_PAIRS)
    usual = tested & np.isin(lags, USUAL_PERIODS)
    if not tested.any():
        return None
    limit = np.where(usual, _limit(level / 2, usual.sum()), _limit(level / 2, tested.sum()))
    score = correlation * np.sqrt(pairs)
    significant = tested & (np.abs(score) > limit) & (np.abs(correlation) > least)
    if not significant.any():
        return None
    returned = np.logical_or.accumulate((correlation <= 0) & (pairs >= FEWEST_PAIRS))
    peaks = tested & returned & (correlation > NEARLY_AS_HIGH * abs(correlation[1]))
    peaks &= correlation > NEARLY_AS_HIGH * np.abs(correlation[significant]).min()
    # That something is amiss is settled, so naming the period needs no allowance for many lags.
    peaks &= score > _limit(level, 1)
    if peaks.any():
        lag = _period(int(np.where(peaks, score, 0).argmax()), correlation, peaks)
    else:
        lag = int(np.where(significant, np.abs(score), 0).argmax())
    return Echo(lag, float(correlation[lag]), bool(peaks.any()))


def _correlations(z: Floats, place: Integers) -> tuple[Floats, Floats]:
    """At each lag from 0, over the pairs of readings that are that far apart; and their number."""
    seen = np.isfinite(z)
    values, present = np.zeros((2, place[-1] + 1))
    values[place[seen]] = (z[seen] - z[seen].mean()) / (z[seen].std() or 1.0)
    present[place[seen]] = 1
    count = min(LONGEST_LAG, len(values) // 2) + 1
    sums, pairs = (np.correlate(np.pad(x, (0, count - 1)), x) for x in (values, present))
    return sums / np.maximum(pairs, 1), pairs


def _limit(level: float, tests: int) -> float:
    return -NormalDist().inv_cdf(level / (2 * max(tests, 1)))


def _period(peak: int, correlation: Floats, peaks: np.ndarray) -> int:
    """The highest peak may be a multiple of the period, or lie just beside a usual one."""
    high = np.flatnonzero(peaks & (correlation >= NEARLY_AS_HIGH * correlation[peak]))
    cycles = np.rint(peak / high).clip(1)
    first = high[np.abs(cycles * high - peak) <= NEAR * peak].min()
    around = high[(high >= first) & (high <= 1.5 * first)]
    # A smooth season's peak is flat, so its top is found from the correlations at every lag.
    waves = np.cos(2 * np.pi * np.arange(len(correlation)) / around[:, None])
    best = int(around[(waves @ correlation).argmax()])
    usual = min(USUAL_PERIODS, key=lambda period: abs(period - best))
    return usual if usual in high and abs(usual - best) <= NEAR / 2 * usual else best
