"""The tests of residuals that Durbin and Koopman (2012) print beside every fit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.inference.core.series import Floats

FEWEST_ROWS = 8


class Tests(NamedTuple):
    """`normality` is the statistic of Jarque and Bera (1980). `variance_ratio` is the last third's
    sum of squares over the first third's, and its p-value is two-sided."""

    skew: float = math.nan
    kurtosis: float = math.nan
    normality: float = math.nan
    normality_p: float = math.nan
    variance_ratio: float = math.nan
    variance_ratio_p: float = math.nan


def tests(z: Floats) -> Tests:
    z = z[np.isfinite(z)]
    if len(z) < FEWEST_ROWS:
        return Tests()
    third = round(len(z) / 3)
    with np.errstate(all="ignore"):  # residuals that are all alike have no shape
        scaled = (z - z.mean()) / z.std()
        skew, kurtosis = float((scaled**3).mean()), float((scaled**4).mean())
        ratio = float((z[-third:] ** 2).sum() / (z[:third] ** 2).sum())
    normality = len(z) * (skew**2 / 6 + (kurtosis - 3) ** 2 / 24)
    return Tests(skew, kurtosis, normality, math.exp(-normality / 2), ratio, _tails(ratio, third))


def _tails(ratio: float, freedom: int) -> float:
    """Both tails of F with equal degrees of freedom, which is a transform of Student's t.

    Its finite series (Abramowitz and Stegun, 1964, 26.7.3) spares every fit the import of SciPy.
    """
    sine = abs(ratio - 1) / (ratio + 1)
    square, odd = 1 - sine**2, freedom % 2
    k = np.arange(1 + odd, freedom - 2, 2)
    inside = sine * (1 + float(np.cumprod(square * k / (k + 1)).sum()))
    if odd:
        inside = (math.asin(sine) + math.sqrt(square) * inside) * 2 / math.pi
    return float(np.maximum(1 - inside, 0.0))
