"""The Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017).

Local quadratics smooth the points. The cutoff then grows with the share of the estimate's variance
that is due to Monte Carlo error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.inference.core.series import Floats
from driftline.inference.parameters.profile.curves import CUTOFF

FEWEST = 7  # points in a local fit
SPANS = (1.0, 0.75, 0.55, 0.4, 0.25)  # the shares of the points among which cross-validation picks
SKEWS = (0, 5, -5, 50, -50)
CLEARLY_BETTER = 1.4  # in squared error; by chance alone, a narrow span often seems a little better
GRID = 401


class Adjusted(NamedTuple):
    """In positions. An end of the `interval` is NaN if the smoothed curve never falls that far.

    `error` is the Monte Carlo error of the `top`, and `scatter` the sd of one point.
    """

    positions: Floats
    smoothed: Floats
    estimate: float
    top: float
    error: float
    scatter: float
    cutoff: float
    interval: list[float]


def _local(x: Floats, at: float, count: int) -> Floats:
    """Three rows that give, from the heights, a quadratic's coefficients in `x - at`."""
    radius = np.sort(np.abs(x - at))[min(count, len(x)) - 1] * 1.1
    u = (x - at) / radius
    roots = np.maximum(1 - np.abs(u) ** 3, 0) ** 1.5
    fit = np.linalg.pinv(np.vander(u, 3, increasing=True) * roots[:, None]) * roots
    return fit / radius ** np.arange(3)[:, None]


def _smoother(x: Floats, at: Floats, count: int) -> Floats:
    return np.array([_local(x, each, count)[0] for each in at])


def _stretched(share: Floats, skew: float) -> Floats:
    """Shares of a range, on a scale that is `1 + |skew|` times as fine at its lower end, or for a
    negative skew its upper end."""
    if skew < 0:
        return -np.log1p(-skew * (1 - share))
    return np.log1p(skew * share) if skew else share


def _left_out(x: Floats, y: Floats, count: int) -> float:
    """The squared error in predicting each point from the others."""
    hat = _smoother(x, x, count)
    missed = (y - hat @ y) / np.maximum(1 - hat.diagonal(), 1e-6)
    return float((missed[1:-1] ** 2).sum())  # the outermost can only be extrapolated


def adjusted(positions: Floats, heights: Floats) -> Adjusted:
    """For at least `FEWEST` points, in order.

    Quadratics overshoot where a cliff meets a plateau. A likelihood's interval is the same on any
    scale, so cross-validation chooses the scale too.
    """
    base, total = heights.max(), len(positions)
    y, grid = heights - base, np.interp(np.linspace(0, total - 1, GRID), range(total), positions)
    shares, fine = ((each - positions[0]) / np.ptp(positions) for each in (positions, grid))
    counts = dict.fromkeys(max(FEWEST, round(span * total)) for span in SPANS)
    scores = {(n, k): _left_out(_stretched(shares, k), y, n) for n in counts for k in SKEWS}
    good = CLEARLY_BETTER * min(scores.values())
    count, skew = next(choice for choice, score in scores.items() if score <= good)
    x, at = _stretched(shares, skew), _stretched(fine, skew)
    rest = np.eye(len(x)) - _smoother(x, x, count)
    scatter = math.sqrt(((rest @ y) ** 2).sum() / (rest**2).sum())
    weights = _smoother(x, at, count)
    smoothed = weights @ y
    best = int(smoothed.argmax())
    drops = smoothed[best] - smoothed

    # A level top has no curvature to judge by. The error of the drops themselves bounds the cutoff.
    inside = np.flatnonzero(drops <= CUTOFF)[[0, -1]]
    cutoff = CUTOFF + 2 * scatter * np.linalg.norm(weights[inside] - weights[best], axis=1).max()
    _, slope, bend = _local(x, at[best], count)
    if (a := -bend @ y) > 0:
        shift = slope @ y / (2 * a)
        variance = (scatter * np.linalg.norm(slope + 2 * shift * bend) / (2 * a)) ** 2
        cutoff = min(cutoff, CUTOFF * (1 + 2 * a * variance))

    low, high = np.flatnonzero(drops <= cutoff)[[0, -1]]
    interval = [
        float(np.interp(cutoff, drops[[k, out]], grid[[k, out]])) if 0 <= out < GRID else math.nan
        for k, out in ((low, low - 1), (high, high + 1))
    ]
    error = scatter * float(np.linalg.norm(weights[best]))
    top = float(base + smoothed[best])
    return Adjusted(grid, base + smoothed, grid[best], top, error, scatter, cutoff, interval)
