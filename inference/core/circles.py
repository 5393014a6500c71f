"""Arithmetic on circles. A period of 0 stands for an ordinary number, which is left as it is.

Periods broadcast against the values, so the elements of one array may differ in kind.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from driftline.inference.core.results import QUANTILES, Levels
from driftline.inference.core.series import Floats

Axes = int | tuple[int, ...]
Numbers = Floats | float

# A normal with an sd under this share of the period has 2e-9 of its mass past the far side. For
# a wider one, this many Fourier terms leave out less than 1e-15.
NARROW, TERMS = 1 / 12, 16


def _in_turns(values: Numbers, period: Numbers) -> Floats:
    return np.divide(values, np.where(period, period, np.inf))


def nearest_turn(angles: Numbers, centre: Numbers, period: Numbers) -> Floats:
    """The same directions, within half a period of the centre wherever that is known."""
    with np.errstate(invalid="ignore"):
        turns = np.rint(_in_turns(np.subtract(angles, centre), period))
    return angles - period * np.where(np.isfinite(turns), turns, 0.0)


def wrapped(gaps: Numbers, period: Numbers) -> Floats:
    """Differences, taken the short way round."""
    return nearest_turn(gaps, 0.0, period)


def middle_of_turn(low: Numbers, high: Numbers, period: Numbers) -> Floats:
    """The middle of the turn that angles in this range use: 0 for -180 to 180, 180 for 0 to 360."""
    return np.rint(_in_turns(np.add(low, high), period)) * period / 2


def mean_direction(
    angles: Floats, period: Numbers, axis: Axes = 0, weights: Numbers = 1.0
) -> Floats:
    """The circular mean of the finite angles, on the turn that they use. The axis is kept."""
    counted = np.isfinite(angles) & np.greater(weights, 0)
    known = np.where(counted, angles, np.nan)
    low, high = (
        end.reduce(known, axis, keepdims=True, initial=np.nan) for end in (np.fmin, np.fmax)
    )
    phases = math.tau * _in_turns(np.where(counted, known - low, 0.0), period)
    pull = np.sum(counted * np.multiply(weights, np.exp(1j * phases)), axis, keepdims=True)
    direction = low + np.angle(pull) / math.tau * period
    return nearest_turn(direction, middle_of_turn(low, high, period), period)


def gathered(angles: Floats, period: Numbers, axis: Axes = 0) -> Floats:
    """Each angle on the turn nearest to their circular mean, where ordinary statistics serve."""
    if not np.any(period):
        return angles
    return nearest_turn(angles, mean_direction(angles, period, axis), period)


def mean(values: Floats, period: Numbers, axis: Axes = 0) -> Floats:
    """The circular mean of angles, and the ordinary mean of anything else."""
    ordinary = values.mean(axis)
    if not np.any(period):
        return ordinary
    circular = mean_direction(values, period, axis).squeeze(axis)
    return np.where(np.not_equal(period, 0) & np.isfinite(ordinary), circular, ordinary)


def influence(deviations: Floats, period: Floats, axis: Axes) -> Floats:
    """Values whose ordinary mean has the error of the circular mean, by the delta method."""
    phases = math.tau * deviations / period
    return np.sin(phases) / np.cos(phases).mean(axis) * period / math.tau


def summarised(
    summarise: Callable[[Floats], Floats],
    values: Floats,
    period: Numbers,
    weights: Numbers = 1.0,
) -> Floats:
    """Apply an ordinary summary to angles. It turns the last axis into the fields of `Summary`.

    `period` broadcasts against the other axes.
    """
    if not np.any(period):
        return summarise(values)
    period = np.expand_dims(period, -1)
    centre = mean_direction(values, period, -1, weights)
    summary = summarise(nearest_turn(values, centre, period))
    np.copyto(summary[..., :1], centre, where=(period != 0) & np.isfinite(summary[..., :1]))
    return summary


def unwound(angles: Floats, period: float) -> Floats:
    """A series that carries on past the cut, and so never jumps by over half a period."""
    line, known = np.array(angles, float), np.isfinite(angles)
    if period:
        line[known] = np.unwrap(line[known], period=period)
    return line


def wrap_normals(summaries: Floats, period: float, levels: Levels = QUANTILES) -> None:
    """Turn summaries of normals, as (row, field), into those of the same wound round a circle."""
    wide = summaries[:, 1] > NARROW * period
    if not wide.any():
        return
    k = np.arange(1, TERMS + 1)
    waves = np.exp(-0.5 * (math.tau * k * summaries[wide, 1:2] / period) ** 2) / (math.pi * k)
    summaries[wide, 1] = period * np.sqrt(1 / 12 + waves @ ((-1.0) ** k / (math.pi * k)))
    for column, level in enumerate(levels, 2):
        reach = np.zeros(len(waves))  # from the mean to the quantile, in turns, by bisection
        for step in 0.5 ** np.arange(2, 42) if level != 0.5 else ():
            trial = reach + step
            below = 0.5 + trial + (waves * np.sin(math.tau * k * trial[:, None])).sum(axis=1)
            reach = np.where(below < max(level, 1 - level), trial, reach)
        summaries[wide, column] = summaries[wide, 0] + math.copysign(period, level - 0.5) * reach
