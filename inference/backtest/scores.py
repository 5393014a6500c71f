"""A forecast of one row beside its readings (Gneiting and Raftery, 2007).

Each function gives the `FIELDS`, as (element, field). What needs a reading is NaN without one.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from driftline.inference.core import circles
from driftline.inference.core.results import QUANTILES, Summary
from driftline.inference.core.series import Floats
from driftline.inference.filters.gaussian import mixture
from driftline.inference.filters.pooling import describe

FIELDS = (*Summary._fields, "crps", "pit")
PAIRS = 16  # for each component or draw, where a sum over all pairs would take too long


def _distance(gap: Floats, sd: Floats) -> Floats:
    """E|X| for a normal X whose mean is `gap`."""
    with np.errstate(all="ignore"):
        z = gap / sd
        smooth = gap * (2 * ndtr(z) - 1) + sd * math.sqrt(2 / math.pi) * np.exp(-0.5 * z**2)
    return np.where(sd == 0, np.abs(gap), smooth)


def normal_crps(mean: Floats, sd: Floats, readings: Floats) -> Floats:
    return _distance(readings - mean, sd) - sd / math.sqrt(math.pi)


def of_normals(
    tables: Floats, weights: Floats, readings: Floats, rng: np.random.Generator
) -> Floats:
    """For a mixture, with `tables` as (component, element, field of `Summary`).

    Its CRPS is E|X - y| - E|X - X'| / 2. The second term takes a sample of the pairs of
    components, so it is exact for one normal.
    """
    summary = np.empty(tables.shape[1:])
    mixture.pool(tables, weights, np.array(QUANTILES), summary)
    means, sds = tables[..., 0], tables[..., 1]
    other = rng.choice(len(weights), (PAIRS, len(weights)), p=weights)
    apart = _distance(means - means[other], np.hypot(sds, sds[other])).mean(axis=0)
    crps = weights @ (_distance(readings - means, sds) - apart / 2)
    with np.errstate(all="ignore"):
        pit = weights @ ndtr((readings - means) / sds)
    return np.column_stack([summary, crps, pit])


def of_draws(draws: Floats, period: float, reading: float, rng: np.random.Generator) -> Floats:
    """For one element, so as (field,). Angles are apart by the short way round (Grimit and
    others, 2006). A tie is broken at random, so the PIT of a count is uniform too."""
    if not (count := len(draws := draws[np.isfinite(draws)])):
        return np.full(len(FIELDS), np.nan)
    summary = describe(draws[None], np.full((1, count), 1 / count), period)[0]
    if period:
        draws = circles.nearest_turn(draws, summary[0], period)
        reading = float(circles.nearest_turn(reading, summary[0], period))
        others = draws[rng.integers(count, size=(PAIRS, count))]
        apart = np.abs(circles.wrapped(draws - others, period)).mean()
    else:
        apart = 2 * np.sort(draws - summary[3]) @ np.arange(1 - count, count, 2) / count**2
    crps = np.abs(circles.wrapped(draws - reading, period)).mean() - apart / 2
    pit = (draws < reading).mean() + rng.random() * (draws == reading).mean()
    return np.array([*summary, crps, np.nan if math.isnan(reading) else pit])


def naive(readings: Floats, periods: Floats, first: int, steps: int) -> tuple[Floats, Floats]:
    """A random walk from the last reading, with the mean square of the changes so far as its
    variance for a row. Returns the mean and sd as (origin, horizon, element)."""
    origins = np.arange(first, len(readings))
    mean, sd = np.full((2, len(origins), steps, readings.shape[1]), np.nan)
    for element, column in enumerate(readings.T):
        if not (rows := np.flatnonzero(~np.isnan(column))).size:
            continue
        squares = circles.wrapped(np.diff(column[rows]), periods[element]) ** 2 / np.diff(rows)
        variances = np.append(0.0, squares.cumsum() / np.arange(1, len(rows)))
        last = np.searchsorted(rows, origins) - 1
        begun, last = last >= 0, last[last >= 0]
        ahead = (origins[begun] - rows[last])[:, None] + np.arange(steps)
        mean[begun, :, element] = column[rows[last], None]
        sd[begun, :, element] = np.sqrt(variances[last, None] * ahead)
    return mean, sd


def averaged(
    forecasts: dict[str, Floats], observed: Floats, periods: Floats
) -> dict[str, np.ndarray]:
    """Each score over the origins, which are the first axis, at which it can be found."""
    mean = forecasts["mean"]
    near = circles.nearest_turn(observed, mean, periods)
    scored = ~np.isnan(near - mean)
    count = scored.sum(axis=0)

    def over_origins(values: np.ndarray) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.where(scored, values, 0.0).sum(axis=0) / count

    return {
        **{key: over_origins(forecasts[key]) for key in ("crps", "log_score") if key in forecasts},
        "rmse": np.sqrt(over_origins((near - mean) ** 2)),
        "coverage": over_origins((forecasts["q05"] <= near) & (near <= forecasts["q95"])),
        "count": count,
    }
