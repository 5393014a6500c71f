"""Newton's method on a panel's noisy likelihood. No series reads another's own params, so those
are solved for one series at a time, and the cost grows only as the number of series."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.common.progress import progress
from driftline.inference.core.engine import random_keys
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.panels.particles import effort as efforts
from driftline.inference.panels.particles.filters import Effort, Keys, SeriesFilters
from driftline.inference.panels.particles.hierarchy import Hierarchy
from driftline.inference.panels.particles.quadratics import fit_quadratics, pairs_for
from driftline.inference.parameters.mle import noisy
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.mle.polynomials import (
    LEAST_CURVATURE,
    NEAR_ENOUGH,
    NOISY_REACH,
)

ROUGH_ROUNDS, FINE_ROUNDS = 16, 4
ROUGH = 4  # times fewer particles, until the peak is near
VARIANCE = 0.4  # of the log-likelihood, over the root of the number of series
RADIUS = 0.6  # of the points, in standard errors
PRECISE = 0.1  # a Monte Carlo error: in standard errors, or as a share of a curvature
MOST_PAIRS = 2000
JUDGES = 6
TOO_DEAR = "it would take too many filters to measure the likelihood's curvature"


class Place(NamedTuple):
    """A point, and steps of about a standard error from it, as rows.

    Attributes:
        frame: steps of the shared coordinates.
        following: how each series' own best values move with those, as (series, step, coordinate).
        frames: steps of each one's own coordinates alone.
        curvatures, own_curvatures: along the steps of `frame` and of `frames`.
        decrement, error: the last step of Newton's and its Monte Carlo error, in standard errors.
        blur: the Monte Carlo error of a curvature.
    """

    z: Floats
    w: Floats
    frame: Floats
    following: Floats
    frames: Floats
    curvatures: Floats
    own_curvatures: Floats
    decrement: float = math.inf
    error: float = 0.0
    blur: float = 0.0

    def moved(self, u: Floats) -> tuple[Floats, Floats]:
        """By so many of each step, as (point, step)."""
        shared, own = u[:, : len(self.z)], u[:, len(self.z) :]
        w = self.w + (shared @ self.following + own @ self.frames).swapaxes(0, 1)
        return self.z + shared @ self.frame, w

    @property
    def at_rest(self) -> bool:
        return self.decrement <= NEAR_ENOUGH + 3 * self.error * math.sqrt(len(self.z) + 1)

    @property
    def is_scaled(self) -> bool:
        both = np.append(self.curvatures, self.own_curvatures)
        return bool(both.max() < 4)

    def peak(self, hierarchy: Hierarchy, series: int) -> Peak:
        """In the prior's coordinates, for one series."""
        shared = np.vstack([self.frame, np.zeros((self.w.shape[1], len(self.z)))])
        own = np.vstack([self.following[series], self.frames[series]])
        steps = hierarchy.joined(shared, own[:, None])[:, 0]
        z = hierarchy.joined(self.z[None], self.w[None, series, None])[0, 0]
        curvatures = np.append(self.curvatures, self.own_curvatures[series])
        curved = curvatures >= noisy.FLAT
        axes = steps[curved] / np.sqrt(curvatures[curved, None])
        return Peak(z, math.nan, self.at_rest, axes, steps[~curved])


def first_place(z: Floats, w: Floats, frame: Floats, sds: Floats) -> Place:
    following, frames = (
        np.zeros((len(w), len(frame), w.shape[1])),
        sds[..., None] * np.eye(w.shape[1]),
    )
    return Place(z, w, frame, following, frames, np.ones(len(frame)), np.ones(w.shape))


class Climber:
    def __init__(
        self, filters: SeriesFilters, hierarchy: Hierarchy, effort: Effort, rng: np.random.Generator
    ) -> None:
        self.filters, self.hierarchy, self.effort, self.rng = filters, hierarchy, effort, rng
        self.variance = math.inf  # of the log-likelihood, with this `effort`
        self.reached: Place | None = None

    def heights(self, z: Floats, w: Floats, keys: Keys) -> Floats:
        inside = self.hierarchy.log_priors(z, w)[0] > -np.inf
        theta, own = self.hierarchy.theta(z, w), self.filters.keys(keys)
        return self.filters.run(theta, own, self.effort, inside[:, None]).log_likelihood

    def widest(self, start: Place) -> tuple[Floats, Floats]:
        """The longest that a step may be in each shared coordinate, and in each own one."""
        lengths = np.linalg.norm(start.frame, axis=0), start.frames.max(axis=(0, 1), initial=0)
        widest = 1e3 * self.hierarchy.joined(lengths[0][None], lengths[1][None, None])[0, 0]
        widest = np.where(self.hierarchy.bounded | (widest == 0), 1.0, widest)  # 0 if it is held
        return widest[~self.hierarchy.own], widest[self.hierarchy.own]

    def climb(self, start: Place) -> Place | str:
        """The peak, or why its shape could not be measured."""
        filters = self.filters
        theta = self.hierarchy.theta(start.z[None], start.w[None])
        # The pilot takes no more particles than the rounds could afford.
        most = noisy.MOST_WORK / (3 * FINE_ROUNDS * pairs_for(len(self.hierarchy.own), math.inf))
        if filters.work(self.effort) > most:
            self.effort = efforts.afforded(
                filters, self.effort, self.effort.particles.astype(float), most
            )
        effort, found = efforts.smoothest(filters, theta, self.effort, self.rng)
        # The sum of the logs' biases must stay small beside a slope that grows as a square root.
        total = VARIANCE * math.sqrt(len(filters.panel))
        wanted = efforts.wanted_particles(filters, effort, found, total)
        wanted = np.maximum(wanted, ROUGH * efforts.FEWEST)
        fine = efforts.afforded(filters, effort, wanted, math.inf)
        pairs = pairs_for(len(self.hierarchy.own), filters.work(fine))
        if 3 * pairs * FINE_ROUNDS * filters.work(fine) > noisy.MOST_WORK:
            return TOO_DEAR
        widest, place = self.widest(start), start
        self.effort = efforts.afforded(filters, effort, wanted / ROUGH, math.inf)
        for done in range(ROUGH_ROUNDS):
            progress("measuring the peak", done, ROUGH_ROUNDS + ROUGH * FINE_ROUNDS)
            before = rescaled(place, *widest)
            place = self.reached = self._round(before, pairs)
            again = rescaled(place, *widest)
            if place.at_rest and place.is_scaled and growth_between(before, again) < 2:
                break
        self.effort = fine
        self.variance = float((found * effort.particles / fine.particles).sum())
        for done in range(FINE_ROUNDS):
            rounds = ROUGH_ROUNDS + ROUGH * np.array([done, FINE_ROUNDS])
            progress("measuring the peak", *rounds)
            place = self.reached = self._round(rescaled(place, *widest), pairs)
            lack = (max(place.error, place.blur) / PRECISE) ** 2
            most = min(noisy.MOST_WORK / 12 / filters.work(fine), MOST_PAIRS)
            # Steps that were too short measured a small curvature, which the same error blurs more.
            is_precise = lack <= 1 and place.blur <= PRECISE * place.curvatures.min(initial=1.0)
            if place.at_rest and (is_precise or 1.5 * pairs > most):
                break
            pairs = max(pairs, int(min(1.5 * lack * pairs, most)))
        if not self._bears_out(start, place):
            return "the likelihood is too far from a quadratic near its peak"
        return place

    def _round(self, place: Place, pairs: int) -> Place:
        (count, maximised), d = place.w.shape, len(place.z)

        def heights(u: Floats, keys: Keys) -> Floats:
            return self.heights(*place.moved(u), keys)

        fit = fit_quadratics(heights, (count, d + maximised), RADIUS, pairs, self.rng, maximised)
        if not fit.sound.all():
            scales = np.full(d, 16.0), np.full(place.w.shape, 16.0)  # so that the steps shrink
            return place._replace(
                curvatures=scales[0], own_curvatures=scales[1], decrement=math.inf
            )
        own_curvatures, own_axes = np.linalg.eigh(fit.curvature[:, d:, d:])
        bends = np.maximum(np.abs(own_curvatures), LEAST_CURVATURE)
        inverse = own_axes / bends[:, None] @ own_axes.swapaxes(1, 2)
        follow = -fit.curvature[:, :d, d:] @ inverse
        whole = (fit.curvature[:, :d, :d] + follow @ fit.curvature[:, d:, :d]).sum(axis=0)
        curvatures, axes = np.linalg.eigh(whole)

        def profiled(slopes: Floats) -> Floats:
            own = np.einsum("sij,...sj->...i", follow, slopes[..., d:])
            return (slopes[..., :d].sum(axis=-2) + own) @ axes

        slope, bend = profiled(fit.slope), np.maximum(np.abs(curvatures), LEAST_CURVATURE)
        step, own_steps = slope / bend, (inverse @ fit.slope[:, d:, None])[..., 0]
        own_decrement = (own_steps * fit.slope[:, d:]).sum(axis=1).max()
        variances = np.append(
            (profiled(fit.errors) ** 2).sum(axis=0), (fit.errors[..., d:] ** 2).sum(axis=0)
        )
        frame = axes.T @ place.frame
        following = axes.T @ (place.following + follow @ place.frames)
        step, own_steps = _within_reach(step), _within_reach(own_steps)
        return Place(
            place.z + step @ frame,
            place.w + step @ following + (own_steps[:, None] @ place.frames)[:, 0],
            frame,
            following,
            own_axes.swapaxes(1, 2) @ place.frames,
            curvatures,
            own_curvatures,
            math.sqrt(max(slope @ (slope / bend), own_decrement)),
            math.sqrt(variances.max()),
            fit.blur,
        )

    def _bears_out(self, start: Place, place: Place) -> bool:
        """Whether fresh filters agree: at the start, and two standard errors along each axis."""
        curved = np.flatnonzero(place.curvatures >= noisy.FLAT)
        u = 2 * np.eye(len(self.hierarchy.own))[curved] / np.sqrt(place.curvatures[curved, None])
        z, w = place.moved(np.vstack([np.zeros(u.shape[1]), u, -u]))
        z, w = np.vstack([z, start.z]), np.concatenate([w, start.w[None]])
        keys = np.repeat(random_keys(self.rng, JUDGES), len(z))
        found = self.heights(np.tile(z, (JUDGES, 1)), np.tile(w, (JUDGES, 1, 1)), keys)
        found = found.reshape(JUDGES, len(z), -1)
        tops, sums = log_mean_exp(np.moveaxis(found, 0, -1)).sum(axis=1), found.sum(axis=2)
        if tops[0] == -np.inf:
            return False
        falls = tops[0] - tops[1:]
        with np.errstate(invalid="ignore"):
            error = 3.5 * math.sqrt(
                np.median(efforts.variances(sums[:, :1] - sums[:, 1:])) / JUDGES
            )
        if not place.at_rest:  # worth keeping, with its warning, only if it has climbed
            return bool(falls[-1] > 1 + error)
        both = np.sqrt(np.prod(falls[:-1].reshape(2, -1).clip(0.01), axis=0))
        is_round = (both > noisy.FALLS[0] - error) & (both < noisy.FALLS[1] + error)
        return bool(is_round.all() and falls[-1] > -NEAR_ENOUGH - error)


def _within_reach(steps: Floats) -> Floats:
    return steps / np.maximum(1.0, np.linalg.norm(steps, axis=-1, keepdims=True) / NOISY_REACH)


def rescaled(place: Place, widest: Floats, own_widest: Floats) -> Place:
    """With steps towards a curvature of 1, none of them beyond the widest in any coordinate."""

    def factors(frame: Floats, curvatures: Floats, most: Floats) -> Floats:
        wanted = np.maximum(np.abs(curvatures), LEAST_CURVATURE) ** -0.5
        return np.minimum(wanted, 1 / np.linalg.norm(frame / most, axis=-1))[..., None]

    shared = factors(place.frame, place.curvatures, widest)
    return place._replace(
        frame=shared * place.frame,
        following=shared * place.following,
        frames=factors(place.frames, place.own_curvatures, own_widest) * place.frames,
    )


def growth_between(before: Place, after: Place) -> float:
    """The most that a shared step has grown."""
    return float(
        np.linalg.svd(after.frame @ np.linalg.pinv(before.frame, rcond=0.0))[1].max(initial=1.0)
    )
