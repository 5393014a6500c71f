"""A log-likelihood over coordinates that have no bounds, with its scales and its curvature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.limits import check_in
from driftline.inference.core.likelihood import DifferentiableLikelihood, Evaluation
from driftline.inference.core.series import Flags, Floats
from driftline.inference.execution.errands import Errands
from driftline.inference.parameters.coordinates import Coordinates
from driftline.inference.parameters.posterior import Posterior

STEP = 1e-3  # between the gradients that give a curvature, in standard errors
SCALED = 30.0  # a curvature this near to 1, either way, shows that a scale will do
MOST_GROWTH, RESCALINGS = 1e3, 12  # of a scale at one try, and the tries


class Surface:
    """Its slopes are central differences, for a likelihood that has no exact gradient.

    Points `z` are (point, coordinate). A coordinate's scale is about its standard error, were the
    others known. That of a log, a logit or an angle is at most 1.
    """

    step = 10 * STEP

    def __init__(self, posterior: Posterior, readings: ArrayLike = ()) -> None:
        """Any `readings` of the data suggest where params with flat priors may lie."""
        self.posterior, self.prior = posterior, posterior.prior
        self.readings = np.extract(np.isfinite(readings), readings)
        self._spare = np.random.default_rng(0)  # so that the starts owe nothing to the searches
        self.highest: tuple[float, Floats] | None = None  # met so far: its height, and its place
        self.errands: Errands | None = None  # to workers that each have a surface like this one
        self.widest = np.where(self.prior.bounded | (self.prior.likelihood_periods > 0), 1, np.inf)

    def note(self, z: Floats, height: float) -> None:
        if height > (self.highest[0] if self.highest else -np.inf):
            self.highest = float(height), z

    def at(self, z: Floats) -> tuple[Floats, Flags]:
        """The `theta` and `inside` that the likelihood takes."""
        return self.posterior.at(z)[1:]

    def evaluate(self, z: Floats) -> Evaluation:
        return self.posterior.likelihood.evaluate(*self.at(z), self._spare)

    def heights(self, z: Floats) -> Floats:
        found = self.evaluate(z).log_likelihood
        return np.where(found < np.inf, found, -np.inf)

    def slopes(self, z: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The heights and their gradients, which are NaN where there is none."""
        steps = STEP * np.diag(scales)
        around = z[:, None] + np.vstack([steps, -steps, np.zeros(len(scales))])
        found = self.heights(around.reshape(-1, len(scales))).reshape(len(z), -1)
        ahead, behind = np.split(found[:, :-1], 2, axis=1)
        gradients = (ahead - behind) / (2 * STEP * scales)
        return found[:, -1], np.where(np.isfinite(gradients), gradients, np.nan)


class ExactSurface(Surface):
    """Its slopes are the likelihood's own gradient."""

    step = STEP

    def __init__(
        self, posterior: Posterior, likelihood: DifferentiableLikelihood, readings: ArrayLike = ()
    ) -> None:
        super().__init__(posterior, readings)
        self._likelihood = likelihood
        self._coordinates = Coordinates(posterior.program, with_prior=False)
        self.slopes(np.empty((0, self.prior.dimension)), self.widest)  # to compile it now

    def at(self, z: Floats) -> tuple[Floats, Flags]:
        log_prior, theta = self._coordinates.at(z)
        return theta, log_prior > -np.inf

    def heights(self, z: Floats) -> Floats:
        if not self.posterior.program.flat_starts or self._likelihood.approximate:
            return super().heights(z)
        # The adjoint learns a flat start faster than the square-root filter, slopes and all.
        return self.slopes(z, self.widest)[0]

    def slopes(self, z: Floats, scales: Floats) -> tuple[Floats, Floats]:
        heights, slopes = self._likelihood.gradient(*self.at(z))
        gradients = self._coordinates.pull_back(z, slopes)
        if not np.isfinite(heights.sum() + gradients.sum()):
            heights = np.where(heights < np.inf, heights, -np.inf)
            gradients[~(np.isfinite(gradients) & (heights > -np.inf)[:, None])] = np.nan
        return heights, gradients


class Point(NamedTuple):
    z: Floats
    height: float
    slope: Floats


def point_at(surface: Surface, z: Floats, scales: Floats) -> Point:
    check_in()
    heights, slopes = surface.slopes(z[None], scales)
    surface.note(z, heights[0])
    return Point(z, float(heights[0]), slopes[0])


def find_scales(surface: Surface, point: Point, scales: Floats) -> Floats:
    """Steps along each coordinate over which the slope changes by about 1 for each step."""
    first, scales = scales, np.minimum(scales, surface.widest)
    pending, was_long = np.arange(len(scales)), np.zeros(len(scales), bool)
    for _ in range(RESCALINGS):
        steps, own = np.diag(scales)[pending], (np.arange(len(pending)), pending)
        heights, slopes = surface.slopes(point.z + steps, scales)
        bend = np.abs(slopes[own] - point.slope[pending]) * scales[pending]
        bend[np.isnan(bend)] = 100.0  # a step out of the support is too long
        # Where the likelihood ignores a coordinate, long enough steps bend it by rounding alone.
        inert = (np.abs(heights - point.height) < 1e-5) & (bend > 1 / SCALED)
        inert &= np.abs(point.slope * scales)[pending] < 1e-3
        factor = np.clip(bend, MOST_GROWTH**-2, MOST_GROWTH**2) ** -0.5
        was_long[pending] |= bend > SCALED
        # Far from a quadratic, a step that was too long says little of the right one.
        factor = np.where(was_long[pending], np.clip(factor, 0.03, 2.0), factor)
        grown = np.minimum(scales[pending] * factor, surface.widest[pending])
        done = inert | (np.abs(np.log(bend)) < np.log(SCALED)) | (grown == scales[pending])
        scales[pending] = np.where(inert, first[pending], grown)
        pending, bend = pending[~done], bend[~done]
        if not len(pending):
            return scales
    ignored = pending[bend < 1e-12]
    scales[ignored] = first[ignored]
    return scales


def between_kinks(surface: Surface, point: Point, scales: Floats, straight: Flags) -> Flags:
    """Of the coordinates with no curvature here, those that fall away on both sides, as the
    likelihood of a median does."""
    found, steps = np.zeros(len(scales), bool), np.diag(scales)[straight]
    if len(steps):
        _, slopes = surface.slopes(np.vstack([point.z + steps, point.z - steps]), scales)
        ahead, behind = (slopes.reshape(2, *steps.shape) * steps).sum(axis=2)
        found[straight] = (ahead < -1 / SCALED) & (behind > 1 / SCALED)
    return found


def averaged_curvature(surface: Surface, point: Point, scales: Floats) -> tuple[Floats, Floats]:
    """The curvature over many kinks, and its scales. Its steps are brought to a standard error
    each, so that it owes nothing to the search."""
    for _ in range(RESCALINGS):
        own = curvature(surface, point, scales, 1.0)[0].diagonal()
        factor = np.where(own > SCALED**-2, own, 1.0) ** -0.4
        before, scales = scales, np.minimum(scales * factor, surface.widest)
        if np.allclose(scales, before, rtol=0.01, atol=0):
            break
    return curvature(surface, point, scales, 1.0)[0], scales


def curvature(surface: Surface, point: Point, scales: Floats, step: float) -> tuple[Floats, Flags]:
    """Minus the Hessian in units of the scales, and the coordinates in which it is rough: those
    where it differs on the two sides of the point, as at a kink, or one side has no likelihood."""
    steps = step * np.diag(scales)
    ahead, behind = point.z + steps, point.z - steps
    taken = (ahead - behind).diagonal() / scales / 2  # after rounding
    _, slopes = surface.slopes(np.vstack([ahead, behind]), scales)
    forward, backward = (slopes - point.slope).reshape(2, len(scales), -1) * scales / taken[:, None]
    both = (backward - forward) / 2
    smooth = np.abs(forward + backward).diagonal() < 0.2 * np.abs(both.diagonal()) + 1e-4
    return np.nan_to_num((both + both.T) / 2, nan=0.0, posinf=0.0, neginf=0.0), ~smooth
