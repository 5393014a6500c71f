"""Climb the noisy likelihood of many series by their scores (Berndt, Hall, Hall and Hausman, 1974).

The noise in a second difference of the sum grows with the number of series. The spread of their
slopes estimates the same curvature, gets better with their number, and needs no further filter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.common.progress import progress
from driftline.inference.core.engine import random_keys
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.panels.particles import effort as efforts
from driftline.inference.panels.particles.filters import Effort
from driftline.inference.panels.particles.hierarchy import Hierarchy
from driftline.inference.panels.particles.peaks import (
    FINE_ROUNDS,
    PRECISE,
    ROUGH_ROUNDS,
    TOO_DEAR,
    VARIANCE,
    Climber,
    Place,
    growth_between,
    rescaled,
)
from driftline.inference.panels.particles.quadratics import PORTION
from driftline.inference.parameters.mle import noisy
from driftline.inference.parameters.mle.polynomials import LEAST_CURVATURE

SERIES_FOR_EACH = 20  # shared coordinate; the scores of fewer say too little of the curvature
RADIUS, REACH = 1.5, 8.0  # of the points and of the first step, in standard errors
STRIDES = (2.0, 4.0, 8.0, 16.0)  # over a plateau, in the units of a log or a logit
FAR_TOO_WIDE = 16.0  # a curvature, in the units of the points
MOST_GROWTH = 16  # of the work, from round to round


def has_scores(hierarchy: Hierarchy) -> bool:
    return not hierarchy.own.any() and len(hierarchy.panel) >= SERIES_FOR_EACH * len(hierarchy.own)


class Measured(NamedTuple):
    """Something linear in the log-likelihoods, by two independent sets of filters.

    Attributes:
        halves: as (set, ..., series).
        both: from their mean likelihoods. The log of an estimate is too low by an amount that
            varies with the params and adds up over the series, so the jackknife takes it out.
    """

    halves: Floats
    both: Floats

    def combined(self, weights: Floats) -> Measured:
        return Measured(weights @ self.halves, weights @ self.both)

    @property
    def total(self) -> Floats:
        return self.both.sum(axis=-1)

    @property
    def error(self) -> Floats:
        return np.sqrt(((self.halves[0] - self.halves[1]) ** 2).sum(axis=-1)) / 2

    def spread(self) -> Floats:
        """The outer product over the series. Between the two sets, it holds no noise of theirs."""
        first, second = self.halves - self.halves.mean(axis=-1, keepdims=True)
        return (first @ second.T + second @ first.T) / 2


class Scorer(Climber):
    """For a panel that `has_scores`.

    Attributes:
        rough: the effort with which `climb` made its `approach`.
    """

    filters_in_a_set = 1
    rough: Effort

    def climb(self, start: Place) -> Place | str:
        filters, d = self.filters, len(start.z)
        theta = self.hierarchy.theta(start.z[None], start.w[None])
        self.effort, found = efforts.smoothest(filters, theta, self.effort, self.rng)
        self._allot(found, VARIANCE * math.sqrt(len(filters.panel)))
        points = 2 * (d * d + d + 1)
        if points * filters.work(self.effort) > noisy.MOST_WORK:
            return TOO_DEAR
        self.rough = self.effort
        place, rounds = self.approach(start), ROUGH_ROUNDS + FINE_ROUNDS * d
        lack = (place.error / PRECISE) ** 2 * 2 / (d + 1)  # as there will be more points
        for done in range(FINE_ROUNDS):
            progress("measuring the peak", ROUGH_ROUNDS + done * d, rounds)
            work = points * self.filters_in_a_set * filters.work(self.effort)
            growth = min(1.2 * lack, noisy.MOST_WORK / 2 / work, MOST_GROWTH)
            if done and place.at_rest and growth < 2:
                break
            if growth > 1.2:
                self._refine(place, growth)
            place = self.reached = self._newton(place, start, REACH / 2, crossed=True)
            lack = (place.error / PRECISE) ** 2
        return place

    def _allot(self, found: Floats, variance: float) -> None:
        wanted = efforts.wanted_particles(self.filters, self.effort, found, variance)
        effort = efforts.afforded(self.filters, self.effort, wanted, math.inf)
        self.variance = float((found * self.effort.particles / effort.particles).sum())
        self.variance /= 2 * self.filters_in_a_set
        self.effort = effort

    def _refine(self, place: Place, growth: float) -> None:
        """More particles, where the noise is now. If the user chose their number, more filters."""
        filters, work = self.filters, self.filters.work(self.effort)
        theta = self.hierarchy.theta(place.z[None], place.w[None])
        found = efforts.pilot(filters, theta, self.effort, self.rng)
        if filters.options.particles:
            self.filters_in_a_set = math.ceil(growth * self.filters_in_a_set)
        for_one = filters.costs @ efforts.wanted_particles(filters, self.effort, found, 1.0)
        self._allot(found, max(float(for_one) / (growth * work), 1e-12))

    def highest(self, z: Floats, w: Floats) -> Floats:
        """Of these points, by the same random numbers."""
        keys = np.repeat(random_keys(self.rng, 1), len(z))
        return z[self.heights(z, np.tile(w, (len(z), 1, 1)), keys).sum(axis=1).argmax()]

    @staticmethod
    def is_near(place: Place) -> bool:
        return place.decrement < 1 + place.error * math.sqrt(len(place.frame))

    def approach(self, start: Place) -> Place:
        """Along the steps of its frame. They are halved whenever one leads down."""
        place, reach, rounds = start, REACH, ROUGH_ROUNDS + FINE_ROUNDS * len(start.z)
        for done in range(ROUGH_ROUNDS):
            progress("measuring the peak", done, rounds)
            after = self._newton(place, start, reach, crossed=False)
            gain = self._gains(place, after.z[None])
            if gain is None or gain.total[0] < -0.5 - 2 * gain.error[0]:
                after, reach = after._replace(z=place.z, decrement=math.inf), reach / 2
            elif self.is_near(after):
                if (beyond := self._over_a_plateau(after)) is None:
                    return after
                after = after._replace(z=beyond, decrement=math.inf)
            place = self.reached = after
        return place

    def _over_a_plateau(self, place: Place) -> Floats | None:
        """A higher point, far along a coordinate in which the likelihood seems level. Towards a
        bound every likelihood does, and a swarm can drift there."""
        level = place.frame[place.curvatures < 0.5]
        best, gain = None, 0.5
        for at in np.flatnonzero(self.hierarchy.bounded & (np.abs(level) > 0.5).any(axis=0)):
            for direction in np.outer([1, -1], np.eye(len(place.z))[at]):
                for z in place.z + np.outer(STRIDES, direction):
                    found = self._gains(place, z[None])
                    if found is None or found.total[0] < -0.5 - 3 * found.error[0]:
                        break
                    if (sure := found.total[0] - 3 * found.error[0]) > gain:
                        best, gain = z, sure
        return best

    def _gains(self, place: Place, z: Floats) -> Measured | None:
        """The log-likelihood at these points, less that at the place, with the same random numbers.
        None if a series has no likelihood at one of them."""
        z, each = np.vstack([place.z, z]), self.filters_in_a_set
        keys = np.repeat(random_keys(self.rng, 2 * each), len(z))
        z, portion = np.tile(z, (2 * each, 1)), max(1, PORTION // len(place.w))
        w = np.broadcast_to(place.w, (len(z), *place.w.shape))
        parts = (slice(k, k + portion) for k in range(0, len(z), portion))
        found = np.vstack([self.heights(z[part], w[part], keys[part]) for part in parts])
        halves = log_mean_exp(np.moveaxis(found.reshape(2, each, -1, len(place.w)), 1, -1))
        if not np.isfinite(halves).all():
            return None
        both = 2 * log_mean_exp(np.moveaxis(halves, 0, -1)) - halves.mean(axis=0)
        return Measured(halves[:, 1:] - halves[:, :1], both[1:] - both[:1])

    def _newton(self, place: Place, start: Place, reach: float, crossed: bool) -> Place:
        """One step, from points on both sides along each axis and, if `crossed`, between them.

        The scores give the curvature only if the model is right. So the second differences take
        over, as far as they differ from it by more than their noise (James and Stein, 1961).
        The decrement is infinite unless the points lay about as far out as they should.
        """
        d, widest = len(place.frame), self.widest(start)
        place = rescaled(place, *widest)
        i, j = np.tril_indices(d) if crossed else np.diag_indices(d)
        u = np.eye(d)[i] + np.eye(d)[j]
        u *= RADIUS / np.linalg.norm(u, axis=1, keepdims=True)
        gains = self._gains(place, place.z + np.vstack([u, -u]) @ place.frame)
        if gains is None:  # so the steps must shrink
            return place._replace(curvatures=np.full(d, 16.0), decrement=math.inf)
        odd = np.linalg.pinv(u) / 2
        even = -np.linalg.inv(u[:, i] * u[:, j] * np.where(i == j, 1, 2))
        slopes, bends = gains.combined(np.hstack([odd, -odd])), gains.combined(np.tile(even, 2))
        curvature = slopes.spread()
        gaps, noise = bends.total - curvature[i, j], bends.error**2
        kept = np.clip(1 - 4 * noise / np.maximum(gaps**2, 1e-300), 0, 1)
        if crossed:
            kept[:] = max(0.0, 1 - 2 * noise.sum() / max(gaps @ gaps, 1e-300))
        else:  # far from the peak, the larger of the two is the safer
            kept *= gaps > 0
        curvature[i, j] = curvature[j, i] = curvature[i, j] + kept * gaps
        curvatures, axes = np.linalg.eigh(curvature)
        slopes, frame = slopes.combined(axes.T), axes.T @ place.frame
        bend = np.maximum(np.abs(curvatures), LEAST_CURVATURE)
        step = slopes.total / bend
        decrement = math.sqrt(slopes.total @ step)
        step /= max(1.0, decrement / reach)
        step = np.where(curvatures < 0.5, step.clip(-reach / 4, reach / 4), step)
        step *= curvatures.max() < FAR_TOO_WIDE  # or the slopes are those of distant points
        after = place._replace(
            z=place.z + step @ frame,
            frame=frame,
            curvatures=curvatures,
            decrement=decrement,
            error=float(np.sqrt((slopes.error**2 / np.maximum(bend, 1)).mean())),
            blur=float((kept * bends.error).max()),
        )
        is_scaled = after.is_scaled and growth_between(place, rescaled(after, *widest)) < 2
        return after if is_scaled else after._replace(decrement=math.inf)
