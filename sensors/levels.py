"""Indicators of a series of sound levels (Martín Fernández, 2012, chapter 3)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.errors import DataError

_NEPERS = math.log(10) / 10  # in one decibel of energy


class Indicators(NamedTuple):
    """`Ln` is the level exceeded n% of the time, `TSLV` the temporal sound level variance in dB²,
    and `CF` the crest factor: the loudest reading's energy over the mean energy."""

    Leq: float
    L10: float
    L50: float
    L90: float
    TSLV: float
    CF: float
    readings: int


def running_leq(levels: ArrayLike) -> np.ndarray:
    """The equivalent level from the first reading up to each one."""
    total = np.logaddexp.accumulate(np.asarray(levels, float) * _NEPERS)
    return (total - np.log(np.arange(1, len(total) + 1))) / _NEPERS


def indicators(levels: ArrayLike) -> Indicators:
    """Of readings in dB that are in time order and of equal duration. NaN is left out."""
    readings = np.asarray(levels, float)
    if readings.ndim != 1 or np.isinf(readings).any():
        raise DataError("levels must be one series of finite numbers", hint="write NaN for a gap")
    readings = readings[~np.isnan(readings)]
    if not len(readings):
        return Indicators._make([math.nan] * 6 + [0])
    so_far = running_leq(readings)
    l10, l50, l90 = np.percentile(readings, [90, 50, 10]).tolist()
    variance = readings.std(ddof=1) * so_far.std(ddof=1) if len(readings) > 1 else math.nan
    crest = math.exp((readings.max() - so_far[-1]) * _NEPERS)
    return Indicators(float(so_far[-1]), l10, l50, l90, float(variance), crest, len(readings))
