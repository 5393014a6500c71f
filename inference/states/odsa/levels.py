"""Replace a continuous distribution by a few levels with their probabilities."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from driftline.compiler.distributions import Distribution
from driftline.compiler.ir.evaluate import evaluate, evaluate_batch
from driftline.compiler.ir.graph import Node, literal, symbol
from driftline.compiler.structure.trellis.sources import STANDARD
from driftline.inference.core.evaluation import bisect_floats
from driftline.inference.core.series import Floats

FARTHEST = 7.5  # the normal score of the ends of a tabulated CDF
KNOTS, BETWEEN_KNOTS = 241, 128
_POINT = symbol("draw", "<point>")


class Levels(NamedTuple):
    values: Floats
    probabilities: Floats
    scores: Floats = np.empty(0)  # if they are evenly spaced


class Cdf:
    """A CDF on a fine grid, linear between its points."""

    def __init__(self, x: Floats, p: Floats) -> None:
        self.x, self.p = x, p
        self._slopes = np.diff(p) / np.diff(x)
        self._areas = np.append(0.0, np.cumsum(np.diff(x) * (p[1:] + p[:-1]) / 2))

    def quantile(self, p: Floats) -> Floats:
        return np.interp(p, self.p, self.x)

    def at(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """The density, the CDF, and the integral of the CDF."""
        k = np.clip(np.searchsorted(self.x, y) - 1, 0, len(self.x) - 2)
        below = self.p[k] + self._slopes[k] * (y - self.x[k])
        return self._slopes[k], below, self._areas[k] + (y - self.x[k]) * (self.p[k] + below) / 2


_tabulated: dict[tuple[Any, ...], Cdf] = {}


def with_values(law: Distribution, known: Mapping[Node, Any]) -> Distribution:
    return law.mapped(lambda node: literal(evaluate(node, known)))


def _tabulate(law: Distribution) -> Cdf:
    def at(node: Node, x: Floats) -> Floats:
        return np.exp(evaluate_batch([node], {_POINT: x}, len(x))[0])

    if law.support().circular:
        moments = law.moments()
        assert moments is not None
        reach = min(math.pi, FARTHEST * math.sqrt(evaluate(moments[1], {})))
        x = np.linspace(-reach, reach, KNOTS * BETWEEN_KNOTS + 1)
        p = np.append(0.0, np.cumsum(at(law.log_density(_POINT), (x[1:] + x[:-1]) / 2)))
        return Cdf(x, p / p[-1])
    log_below, knots = law.log_tails_anywhere(_POINT)[0], np.linspace(-FARTHEST, FARTHEST, KNOTS)
    if law.name != "Normal":
        wanted = special.ndtr(knots)
        knots = bisect_floats(lambda x: at(log_below, x) < wanted, KNOTS)
    knots = knots.clip(-1e300, 1e300)
    x = np.unique(np.linspace(knots[:-1], knots[1:], BETWEEN_KNOTS, endpoint=False))
    return Cdf(x, np.maximum.accumulate(at(log_below, x)))


def cdf_of(law: Distribution) -> Cdf:
    """For a distribution whose arguments are literals."""
    key = (law.name, getattr(law, "dist", law).name, *law.nodes)
    if key not in _tabulated:
        if len(_tabulated) >= 32:
            _tabulated.clear()
        _tabulated[key] = _tabulate(law)
    return _tabulated[key]


@functools.lru_cache(maxsize=32)
def optimal_levels(cdf: Cdf, count: int) -> Levels:
    """The step function nearest to the CDF in squared distance (Ulukaya, 2006, eq. 4.7).

    Each level lies where the CDF is halfway up its step, and each step's height is the CDF's mean
    between two levels. Alternating those always descends; Newton's step is taken when it does too.
    """

    def heights(y: Floats) -> tuple[Floats, float]:
        """The cumulative probabilities, and the squared distance less a constant."""
        area = cdf.at(y)[2]
        p = np.diff(area) / np.diff(y)
        return p, 2 * area[-1] - y[-1] - p * p @ np.diff(y)

    weights = np.append(0.0, np.cumsum(np.cbrt(np.diff(cdf.p) ** 2 * np.diff(cdf.x))))
    y = np.interp((np.arange(count) + 0.5) / count, weights / weights[-1], cdf.x)
    for _ in range(300):
        (p, distance), (density, below, _) = heights(y), cdf.at(y)
        halfway = (np.append(0.0, p) + np.append(p, 1.0)) / 2
        if abs(below - halfway).max() < 1e-10:
            break
        left, right = (p - below[:-1]) / np.diff(y) / 2, (below[1:] - p) / np.diff(y) / 2
        diagonal = density - np.append(left, 0.0) - np.append(0.0, right)
        bands = np.array([np.append(0.0, -right), diagonal, np.append(-left, 0.0)])
        step = linalg.solve_banded((1, 1), bands, halfway - below)
        trials = (y + step / 2**k for k in range(6))
        better = (
            trial
            for trial in trials
            if (np.diff([cdf.x[0], *trial, cdf.x[-1]]) > 0).all() and heights(trial)[1] <= distance
        )
        y = next(better, cdf.quantile(halfway))
    return Levels(y, np.diff([0.0, *heights(y)[0], 1.0]))


def listed_levels(count: int) -> Levels:
    """Slots for a discrete draw, whose kernel supplies the true probabilities."""
    return Levels(np.arange(count, dtype=float), np.full(count, 1 / count))


def even_scores(count: int, reach: float) -> Floats:
    """Evenly spaced normal scores, out to `reach` if there are enough of them."""
    spacing = min(2 * reach, 1.7 * math.sqrt(count)) / max(count - 1, 1)
    return (np.arange(count) - (count - 1) / 2) * spacing


def at_scores(law: Distribution, z: Floats) -> Levels:
    """The quantiles at evenly spaced normal scores, each with the probability around it."""
    density = np.exp(-z * z / 2)
    values = z if law.name == STANDARD.name else cdf_of(law).quantile(special.ndtr(z))
    return Levels(values, density / density.sum(), z)
