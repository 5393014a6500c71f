"""Pool the normal distributions of many filters."""

from __future__ import annotations

import math

from driftline.compiler.runtime.jit import entry, routine
from driftline.inference.core.series import Floats

TOLERANCE = 1e-7  # of a quantile, as a share of the mixture's sd
MOST_STEPS = 100
FAR = 9.0  # sds beyond which a tail is lost in round-off


@routine
def _quantile(
    tables: Floats, weights: Floats, element: int, level: float, point: float, spread: float
) -> float:
    """Newton's method from `point`, which falls back on bisection."""
    reach = spread * max(FAR, 2 + 1 / math.sqrt(min(level, 1 - level)))  # Chebyshev's inequality
    low, high = point - reach, point + reach
    for _ in range(MOST_STEPS):
        below, density = 0.0, 0.0
        for m in range(weights.size):
            gap, sd = point - tables[m, element, 0], tables[m, element, 1]
            if abs(gap) < FAR * sd:
                below += weights[m] * 0.5 * math.erfc(-gap / sd * math.sqrt(0.5))
                density += weights[m] * math.exp(-0.5 * (gap / sd) ** 2) / sd
            elif gap >= 0:
                below += weights[m]
        low, high = (point, high) if below < level else (low, point)
        following = point + (level - below) * math.sqrt(2 * math.pi) / density
        if not low <= following <= high:
            following = 0.5 * (low + high)
        if not abs(following - point) > TOLERANCE * spread:
            return following
        point = following
    return point


@entry
def pool(tables: Floats, weights: Floats, levels: Floats, summaries: Floats) -> None:
    """Summarise a mixture of the normals in `tables`, which is (filter, element, summary)."""
    for element in range(len(summaries)):
        origin, shift, variance = tables[0, element, 0], 0.0, 0.0
        for m in range(weights.size):
            shift += weights[m] * (tables[m, element, 0] - origin)
        mean = origin + shift
        for m in range(weights.size):
            variance += weights[m] * (
                tables[m, element, 1] ** 2 + (tables[m, element, 0] - mean) ** 2
            )
        spread = math.sqrt(variance)
        summaries[element, 0], summaries[element, 1] = mean, spread
        for k in range(levels.size):
            guess = mean + spread * 1.6 * (levels[k] - 0.5) / 0.45
            summaries[element, 2 + k] = _quantile(
                tables, weights, element, levels[k], guess, spread
            )
