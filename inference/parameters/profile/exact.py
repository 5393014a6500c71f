"""The points of a profile, for a likelihood with no Monte Carlo error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import optimize

from driftline.common.limits import check_in
from driftline.inference.core.series import Floats
from driftline.inference.parameters.mle.climbing import SAME_HEIGHT, Peak, climb
from driftline.inference.parameters.mle.surface import Surface
from driftline.inference.parameters.profile.curves import CUTOFF, Pace, Point, Task
from driftline.inference.parameters.profile.quantities import Quantity

PACE = Pace(True, points=17, stride=0.6, growth=3.0, reach=13.0, level=1e-3, finest=1e-3)
PIVOTS = 3
DEEPEST = 50.0  # below the cutoff; root finding needs finite heights


class Slice(Surface):
    """Where a quantity has one position. Its coordinates are all but the `pivot`, which follows."""

    def __init__(self, whole: Surface, quantity: Quantity, at: Point, pivot: int) -> None:
        self._whole, self._quantity, self._at, self._pivot = whole, quantity, at, pivot
        self.kept = kept = np.arange(len(at.z)) != pivot
        prior, self.step, self.widest = whole.prior, whole.step, whole.widest[kept]
        ways = prior.edges[0][:, kept]
        narrowed: Any = SimpleNamespace(
            bounded=prior.bounded[kept],
            likelihood_periods=prior.likelihood_periods[kept],
            edges=(ways[ways.any(axis=1)], []),
        )
        self.prior, self.highest = narrowed, None

    def lifted(self, z: Floats) -> Floats:
        whole = np.insert(z, self._pivot, self._at.z[self._pivot], axis=1)
        return self._quantity.onto(whole, self._at.position, 1.0 * ~self.kept)

    def heights(self, z: Floats) -> Floats:
        return _heights(self._whole, self.lifted(z))

    def slopes(self, z: Floats, scales: Floats) -> tuple[Floats, Floats]:
        check_in()
        whole = self.lifted(z)
        lost = np.isnan(whole).any(axis=1)
        whole[lost] = self._at.z
        scales = np.insert(scales, self._pivot, self._at.spread[self._pivot])
        heights, slopes = self._whole.slopes(whole, scales)
        if self._quantity.coordinate is None:
            normals = self._quantity.locate(whole)[1]
            slopes = slopes - normals * (slopes / normals)[:, [self._pivot]]
        slopes[lost | ~np.isfinite(slopes[:, self.kept]).all(axis=1)] = np.nan
        return np.where(lost, -np.inf, heights), slopes[:, self.kept]


def _heights(surface: Surface, z: Floats) -> Floats:
    lost = np.isnan(z).any(axis=1)
    return np.where(lost, -np.inf, surface.heights(np.nan_to_num(z)))


def scales_at(surface: Surface, peak: Peak) -> Floats:
    if peak.scales is not None:
        return peak.scales
    return np.where(surface.prior.bounded | (peak.z == 0), 1.0, np.abs(peak.z))


class ExactSeeker:
    """Each end of an interval is also sought from the `rivals`: other peaks of the surface."""

    def __init__(self, surface: Surface, rivals: Sequence[Floats]) -> None:
        self._surface, self._rivals = surface, rivals

    def __call__(self, quantity: Quantity, task: Task) -> Point:
        if task.level is None:
            return self._highest(quantity, task.position, task.starts(), task.near.spread)
        end = self._crossing(quantity, task, task.level)
        others = [self._highest(quantity, end.position, z[None], end.spread) for z in self._rivals]
        higher = [p for p in others if p.height > max(end.height, task.level) + SAME_HEIGHT]
        return max(higher, key=lambda point: point.height, default=end._replace(is_end=True))

    def _crossing(self, quantity: Quantity, task: Task, level: float) -> Point:
        assert task.other
        inner, outer = task.near, task.other
        if inner.height <= level:
            return inner

        def excess(position: float) -> float:
            """In standard errors, so that it is nearly a straight line."""
            nonlocal inner, outer
            point = next((p for p in (inner, outer) if p.position == position), None)
            if point is None:
                starts = Task(task.label, position, inner, outer).starts()
                point = self._highest(quantity, position, starts, inner.spread)
                inner, outer = (point, outer) if point.height >= level else (inner, point)
            below = level - point.height if point.height > level - DEEPEST else DEEPEST
            gap = math.sqrt(max(CUTOFF + below, 0.0)) - math.sqrt(CUTOFF)
            return gap if abs(gap) > 1e-6 else 0.0

        width = abs(outer.position - inner.position)
        optimize.brentq(excess, inner.position, outer.position, xtol=1e-7 * width, disp=False)
        return outer if level - outer.height < 1e-5 else inner

    def _highest(
        self, quantity: Quantity, position: float, starts: Floats, scales: Floats
    ) -> Point:
        surface = self._surface
        placed = quantity.onto(starts, position, scales**2)
        if np.isnan(placed).all():
            return Point(position, math.nan, 0.0, starts[-1], scales)
        placed = placed[~np.isnan(placed).any(axis=1)]
        heights = surface.heights(placed)
        point = Point(position, float(heights.max()), 0.0, placed[heights.argmax()], scales)
        if len(scales) == 1 or point.height == -math.inf:
            return point
        pivots: list[int] = []
        # A pivot that nears an edge of its support can follow no further, but another can.
        for _ in range(PIVOTS):
            pull = np.abs(quantity.locate(point.z[None])[1][0]) * point.spread
            if (pivot := int(np.nan_to_num(pull).argmax())) in pivots[-1:]:
                break
            pivots.append(pivot)
            part, scales = Slice(surface, quantity, point, pivot), point.spread.copy()
            peak = climb(part, point.z[part.kept], scales[part.kept])
            if peak.scales is not None:
                scales[part.kept] = peak.scales
            z = part.lifted(peak.z[None])[0]
            point = Point(position, peak.log_likelihood, 0.0, z, scales, peak.at_rest)
            if peak.at_rest:
                break
        return point
