"""Each link's path-loss exponent, from its power and range (Hernández Pérez, 2010, §4.3.3).

`power` is in dB above the level at one metre. The links' noises are taken to be independent.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.errors import UsageError
from driftline.sensors.localisers import centroid, distances
from driftline.sensors.propagation import log_distance_range

BOUNDS = (1.0, 5.0)
_NEAREST = 1.05  # at one metre, every exponent gives the same power

Estimator = Callable[[ArrayLike, ArrayLike, ArrayLike], np.ndarray]


def _slopes(ranges: ArrayLike) -> np.ndarray:
    return -10 * np.log10(np.maximum(ranges, _NEAREST))


def closed_form(power: ArrayLike, ranges: ArrayLike, start: ArrayLike = 2.0) -> np.ndarray:
    """The exponent that explains each power exactly. It has no use for `start`."""
    return np.asarray(power, float) / _slopes(ranges)


def steepest_descent(
    power: ArrayLike,
    ranges: ArrayLike,
    start: ArrayLike = 2.0,
    rate: float | None = None,
    steps: int = 10,
) -> np.ndarray:
    """Gradient steps on the squared error. The default rate is 0.0025, or less if it must be."""
    slopes = _slopes(ranges)
    steepest = np.square(np.atleast_1d(slopes)).max(-1, keepdims=True)
    if rate is not None and (rate * steepest > 1.001).any():
        raise UsageError(
            f"steepest descent diverges at a rate of {rate:g}",
            hint=f"at these ranges it must be under {1 / steepest.max():.3g}",
        )
    size = np.minimum(0.0025, 0.9 / steepest) if rate is None else rate
    exponents = np.asarray(start, float)
    for _ in range(steps):
        exponents = exponents + 2 * size * slopes * (power - slopes * exponents)
    return exponents


def newton(power: ArrayLike, ranges: ArrayLike, start: ArrayLike = 2.0) -> np.ndarray:
    """One Newton step. The error is quadratic, so it lands on the closed form."""
    slopes = _slopes(ranges)
    gradient = -2 * slopes * (power - slopes * np.asarray(start))
    return start - gradient / (2 * slopes**2)


def constrained_newton(power: ArrayLike, ranges: ArrayLike, start: ArrayLike = 2.0) -> np.ndarray:
    return np.clip(newton(power, ranges, start), *BOUNDS)


ESTIMATORS: dict[str, Estimator] = {
    "closed": closed_form,
    "descent": steepest_descent,
    "newton": newton,
    "constrained": constrained_newton,
}


def locate_with_exponents(
    anchors: ArrayLike,
    power: ArrayLike,
    start: ArrayLike = 2.0,
    height_gaps: ArrayLike = 0.0,
    passes: int = 1,
    estimator: Estimator = constrained_newton,
    localiser: Callable[[ArrayLike, np.ndarray], np.ndarray] = centroid,
) -> tuple[np.ndarray, np.ndarray]:
    """Alternate a fix with new exponents (BAR+Alfa), and return the last of each.

    Any position fits N powers with N free exponents, so each pass compounds the fix's own bias.
    """
    exponents = np.broadcast_to(np.asarray(start, float), np.shape(power))
    position = localiser(anchors, log_distance_range(power, exponents))
    for _ in range(passes):
        slant = np.hypot(distances(anchors, position), height_gaps)
        exponents = estimator(power, slant, exponents)
        # A free estimator can reach zero, where a power implies no range.
        usable = np.where(exponents > 0.1, exponents, np.nan)
        position = localiser(anchors, log_distance_range(power, usable))
    return position, exponents
