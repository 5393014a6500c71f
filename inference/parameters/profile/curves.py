"""Where a profile needs its next points. That depends only on the points so far, so a round of them
can be found in any order or place, and a run can resume after any round."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from driftline.inference.core.series import Floats
from driftline.inference.parameters.profile.quantities import Quantity

CUTOFF = 1.920729410347062  # half the 95% point of chi-squared with one degree of freedom
DEPTH = 3.5  # below the top, at which a side is deep enough
ROUND, LONGEST_STEP = 8, 4.0  # points; and in a log or logit
FURTHEST_LOG, FURTHEST_LOGIT = 80.0, 30.0
RECHECKS = 3


class Point(NamedTuple):
    """The best found at a position. Its height is NaN if the params cannot give that position.

    Attributes:
        spread: what a search from here should know of the coordinates' scales.
        origin: the position of the neighbour from which it was last sought.
        is_end: root finding put an end of the interval here.
    """

    position: float
    height: float
    error: float
    z: Floats
    spread: Floats
    at_rest: bool = True
    origin: float = math.nan
    searches: int = 1
    is_end: bool = False


class Task(NamedTuple):
    """Maximise at a position, from a point `near` it or from the line through that and `other`.
    Given a `level`, find instead where the profile has that height, between those two."""

    label: str
    position: float
    near: Point
    other: Point | None = None
    level: float | None = None

    def starts(self) -> Floats:
        near, other = self.near, self.other
        if other is None or not math.isfinite(other.height) or other.position == near.position:
            return near.z[None]
        share = (self.position - near.position) / (other.position - near.position)
        return np.array([near.z + share * (other.z - near.z), near.z])


class Pace(NamedTuple):
    """How a kind of likelihood is explored.

    Attributes:
        points: wanted above `DEPTH`.
        stride: of a step outwards, in standard errors.
        growth: of that step from one to the next, at most.
        reach: in a log or logit, after which a side that has levelled off is open. On the whole
            line it is the log of the distance, in first steps.
        level: the change in height over a step, below which it has levelled off.
        finest: gap between points, as a share of the first step.
    """

    exact: bool
    points: int
    stride: float
    growth: float
    reach: float
    level: float
    finest: float


@dataclass
class Curve:
    """`points` are in order of position. Those `shown` were asked for by `values` or `count`.

    A maximum on an edge of the support has the way back from there as `inwards`, 1 or -1.
    """

    label: str
    quantity: Quantity
    pace: Pace
    peak: Point
    standard_error: float
    inwards: int = 0
    values: Floats | None = None
    count: int | None = None
    points: list[Point] = field(default_factory=list)
    shown: list[Point] = field(default_factory=list)

    @property
    def is_exact(self) -> bool:
        return self.pace.exact

    @property
    def top(self) -> float:
        if self.is_exact:
            return self.peak.height
        return max((p.height - min(1.0, p.error) for p in self.reached()), default=self.peak.height)

    def reached(self) -> list[Point]:
        return [point for point in self.points if not math.isnan(point.height)]

    def next_tasks(self) -> list[Task]:
        if not self.points:
            return [Task(self.label, self.peak.position, self.peak)]
        stages = self._outwards, self._between, self._rechecks, self._ends, self._asked_for
        return next(filter(None, (stage() for stage in stages)), [])

    def add(self, tasks: list[Task], found: list[Point]) -> None:
        """The answers to `next_tasks`."""
        if tasks[0].level is None and self._is_settled():
            self.shown += found
            return
        for task, point in zip(tasks, found, strict=True):
            point = point._replace(origin=task.near.position)
            kept = {p.position: p for p in self.points}
            if task.level is not None and not point.is_end:
                # It lies on a higher branch, which those further out have missed.
                side = np.sign(task.position - task.near.position)
                kept = {at: p for at, p in kept.items() if side * (at - point.position) < 0}
            if old := kept.get(point.position):
                best = old if old.height > point.height or math.isnan(point.height) else point
                point = best._replace(
                    origin=point.origin, searches=old.searches + 1, is_end=point.is_end
                )
            self.points = [p for _, p in sorted((kept | {point.position: point}).items())]

    def _is_settled(self) -> bool:
        stages = self._outwards, self._between, self._rechecks, self._ends
        return bool(self.points) and not any(stage() for stage in stages)

    def _drop(self, point: Point) -> float:
        return self.top - point.height

    def _is_deep(self, point: Point) -> bool:
        return self._drop(point) > DEPTH + 2 * min(1.0, point.error)

    def _root(self, point: Point) -> float:
        """Near a peak, this is the distance from it in standard errors."""
        return math.sqrt(2 * min(max(self._drop(point), 0.0), 4 * DEPTH))

    def _fall(self, a: Point, b: Point) -> float:
        """From one to the other, in standard errors, unless it may be only Monte Carlo error."""
        if abs(a.height - b.height) < 3 * min(1.0, math.hypot(a.error, b.error)):
            return 0.0
        return abs(self._root(a) - self._root(b))

    def _side(self, side: int) -> list[Point]:
        """All the points, with the outermost on this side last."""
        return self.points[::side]

    def _outwards(self) -> list[Task]:
        tasks, pace = [], self.pace
        longest = LONGEST_STEP if self.quantity.is_bounded else math.inf
        first = min(pace.stride * self.standard_error, longest / 4)
        for side in (-1, 1):
            *inner, last = [p for p in self._side(side) if not math.isnan(p.height)] or [self.peak]
            before, step = inner[-1] if inner else None, first
            if self._is_deep(last) or self._is_open(side, last, before):
                continue
            if before and last.position != self.peak.position:
                fall = max(self._root(last) - self._root(before), 1e-9)
                step = abs(last.position - before.position)
                step = min(step * np.clip(pace.stride / fall, 0.5, pace.growth), longest)
            for wall in [p for p in self._side(side) if side * (p.position - last.position) > 0][
                :1
            ]:
                step = abs(wall.position - last.position) / 2
            if step > pace.finest * first and last.position + side * step != last.position:
                tasks.append(Task(self.label, last.position + side * float(step), last, before))
        return tasks

    def _is_open(self, side: int, last: Point, before: Point | None) -> bool:
        """Whether it has gone far enough this way to show that the profile will not fall."""
        distance, quantity = abs(last.position - self.peak.position), self.quantity
        if quantity.period:
            return distance > quantity.period / 2
        if side == -self.inwards:
            return True
        if not quantity.is_bounded:
            distance = math.log1p(distance / self.standard_error)
        elif np.isfinite(quantity.bounds).all():
            if side * last.position > FURTHEST_LOGIT:
                return True
            distance = min(2 * distance, side * last.position) + self.pace.reach / 4
        is_level = before is not None and before.height - last.height < self.pace.level
        far = FURTHEST_LOG if side == self.inwards or not is_level else self.pace.reach
        return distance > far

    def _between(self) -> list[Task]:
        """Halve the longest stretches of the curve, until it has enough points and no cliff."""
        points = self.reached()
        pairs = [(a, b) for a, b in pairwise(points) if not (self._is_deep(a) and self._is_deep(b))]
        finest = self.pace.finest * min(
            self.standard_error, 1.0 if self.quantity.is_bounded else np.inf
        )
        width = sum(b.position - a.position for a, b in pairs)
        pairs = [(a, b) for a, b in pairs if b.position - a.position > finest]
        falls = np.array([self._fall(a, b) for a, b in pairs])
        lengths = np.hypot(falls / 5, [(b.position - a.position) / width for a, b in pairs])
        lacking = self.pace.points - sum(not self._is_deep(point) for point in points)
        longest = np.argsort(-lengths, kind="stable")[: min(max(lacking, 0), ROUND)]
        chosen = {k for k in longest if lengths[k] > lengths.max() / 2}
        tasks = []
        for k in sorted(chosen | set(np.flatnonzero(falls > 2))):
            low, high = sorted(pairs[k], key=lambda point: point.height)
            tasks.append(Task(self.label, (low.position + high.position) / 2, high, low))
        return tasks if len(points) < 4 * self.pace.points + 40 else []

    def _crossing(self, side: int) -> tuple[Point, Point] | None:
        """The outermost point above the cutoff, and the next."""
        points = [point for point in self._side(side) if not math.isnan(point.height)]
        inside = [k for k, p in enumerate(points) if p.is_end or self._drop(p) <= CUTOFF]
        if not inside or inside[-1] == len(points) - 1:
            return None
        return points[inside[-1]], points[inside[-1] + 1]

    def _rechecks(self) -> list[Task]:
        """A search that fails makes the profile look lower than it is. So seek again, from a higher
        neighbour, those that close the interval and any that lie in a dip."""
        points = self.reached()
        pairs = [pair for side in (-1, 1) if (pair := self._crossing(side)) and not pair[0].is_end]
        for before, point, after in zip(points, points[1:], points[2:], strict=False):
            if min(before.height, after.height) - point.height > 0.01 + 3 * min(0.3, point.error):
                pairs.append((max(before, after, key=lambda p: p.height), point))
        tasks = {
            point.position: Task(self.label, point.position, near, point)
            for near, point in pairs
            if point.searches == 1 or (point.origin != near.position and point.searches < RECHECKS)
        }
        return list(tasks.values())

    def _ends(self) -> list[Task]:
        pairs = [self._crossing(side) for side in (-1, 1) if self.is_exact]
        return [
            Task(self.label, outer.position, inner, outer, self.top - CUTOFF)
            for inner, outer in filter(None, pairs)
            if not inner.is_end
        ]

    def _asked_for(self) -> list[Task]:
        points = [point for point in self.points if math.isfinite(point.height)]
        if self.values is not None:
            wanted = self.quantity.position(self.values)
            wanted = np.nan_to_num(wanted, posinf=FURTHEST_LOGIT, neginf=-FURTHEST_LOGIT)
        elif self.count and self.is_exact:
            own = [point.position for point in points]
            wanted = np.interp(np.linspace(0, len(own) - 1, self.count), range(len(own)), own)
        else:
            return []
        done = {point.position for point in self.shown}
        known = points + [point for point in self.shown if math.isfinite(point.height)]
        tasks = []
        for position in dict.fromkeys(wanted.tolist()):
            if position not in done and known:
                near = sorted(known, key=lambda point: abs(point.position - position))[:2]
                tasks.append(Task(self.label, position, near[0], near[-1]))
        return sorted(tasks, key=lambda task: abs(task.position - task.near.position))[:ROUND]

    def exact_interval(self) -> list[float]:
        """As positions, with NaN for an end that is open, or has not been found."""
        ends = []
        for side in (-1, 1):
            pair = self._crossing(side)
            ends.append(pair[0].position if pair and pair[0].is_end else math.nan)
        return ends

    def work(self) -> tuple[int, int]:
        """The searches made, and about how many there will be."""
        done = sum(point.searches for point in self.points) + len(self.shown)
        asked = len(self.values) if self.values is not None else self.is_exact * (self.count or 0)
        return done, max(self.pace.points + 6 + asked, done + len(self.next_tasks()))
