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
CLEARLY_BETTER = 1.4  # in squared error; by chance alone, a narrow span often seems a little better
GRID = 400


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


def adjusted(x: Floats, heights: Floats) -> Adjusted:
    """For at least `FEWEST` points, in order of their positions `x`."""
    base = heights.max()
    y = heights - base

    def left_out(count: int) -> float:
        hat = _smoother(x, x, count)
        missed = (y - hat @ y) / np.maximum(1 - hat.diagonal(), 1e-6)
        return float((missed[1:-1] ** 2).sum())  # the outermost can only be extrapolated

    scores = {n: left_out(n) for n in (max(FEWEST, round(span * len(x))) for span in SPANS)}
    count = max(n for n, score in scores.items() if score <= CLEARLY_BETTER * min(scores.values()))
    rest = np.eye(len(x)) - _smoother(x, x, count)
    scatter = math.sqrt(((rest @ y) ** 2).sum() / (rest**2).sum())
    grid = np.interp(np.linspace(0, len(x) - 1, GRID), range(len(x)), x)
    weights = _smoother(x, grid, count)
    smoothed = weights @ y
    best = int(smoothed.argmax())
    drops = smoothed[best] - smoothed

    # A level top has no curvature to judge by. The error of the drops themselves bounds the cutoff.
    inside = np.flatnonzero(drops <= CUTOFF)[[0, -1]]
    cutoff = CUTOFF + 2 * scatter * np.linalg.norm(weights[inside] - weights[best], axis=1).max()
    _, slope, bend = _local(x, grid[best], count)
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
