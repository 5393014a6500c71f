"""`profile` on a panel under particle filters.

Over many short series a swarm drifts, and a search that stops short makes the profile look lower
than it is. So where there are scores they find each point, and otherwise the race is checked.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import null_space

from driftline.common.concerns import Concern
from driftline.common.progress import reporting_to
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.panels.particles import effort as efforts
from driftline.inference.panels.particles import mle
from driftline.inference.panels.particles.filters import Effort, Keys, SeriesFilters
from driftline.inference.panels.particles.hierarchy import Hierarchy
from driftline.inference.panels.particles.likelihood import NoisyPanelLikelihood
from driftline.inference.panels.particles.peaks import Place, first_place
from driftline.inference.panels.particles.scoring import Scorer
from driftline.inference.parameters.mle.iterated import Ended, Race
from driftline.inference.parameters.profile import noisy, profiling
from driftline.inference.parameters.profile.curves import Point, Task
from driftline.inference.parameters.profile.quantities import Quantity
from driftline.inference.parameters.profile.summits import Base, Swarms

ERROR, MOST_WORK = 0.1, 2e8  # of each point's log-likelihood; work is particle-steps
SHORT = 1.0  # of the peak, in log-likelihood

_DRIFTED = Concern(
    "search-unfinished",
    "Iterated filtering cannot be trusted to reach the top over these series, so the profile may "
    "be too low and its interval wrong.",
    "Raise --particles and --passes, or cross-check it with fit.",
    serious=True,
)


def profile(wanted: profiling.Wanted, job: Job, services: Services) -> Run:
    swarms = Swarms(mle.resumed_race, mle.walker_and_likelihood, _finished)
    return profiling.profile(wanted, job, services, swarms)


def _finished(job: Job, race: Race, base: Base) -> Base:
    climber, start = mle.climber_after(job, race)
    found, filters, rng = climber.climb(start), climber.filters, climber.rng
    if not isinstance(climber, Scorer):
        is_short = isinstance(found, Place) and _fall(found, start.z) > SHORT
        return base._replace(concerns=base.concerns + [_DRIFTED] * is_short)
    if not isinstance(found, Place):
        return base._replace(concerns=[*base.concerns, _DRIFTED])
    theta, count = climber.hierarchy.theta(found.z[None], found.w[None]), noisy.judges(job)
    judging = efforts.precise(filters, theta, climber.rough, count, ERROR, MOST_WORK, rng)
    height = NoisyPanelLikelihood(filters, judging).replicated(
        np.repeat(theta[:, 0], count, 0), rng
    )
    steps = found.frame / np.sqrt(np.maximum(found.curvatures, 1.0))[:, None] / 2
    return Base(
        Ended(found.z, *height),
        steps.T @ steps,
        partial(ScoringSeeker, climbing=climber.rough, judging=judging),
        judging.details,
        [_DRIFTED] * (not found.at_rest),
    )


def _fall(peak: Place, z: Floats) -> float:
    """Of the fitted quadratic, from the peak to these shared coordinates."""
    steps = np.linalg.solve(peak.frame.T, z - peak.z)
    return float(peak.curvatures.clip(0) @ steps**2) / 2


class _HeldScorer(Scorer):
    """Its steps lie in the plane that touches a contour, and each point is put `onto` that."""

    onto: Callable[[Floats], Floats]

    def heights(self, z: Floats, w: Floats, keys: Keys) -> Floats:
        return super().heights(self.onto(z), w, keys)


class ScoringSeeker:
    """A point's `spread` is the covariance of steps of half a standard error at the summit."""

    def __init__(self, job: Job, climbing: Effort, judging: Effort) -> None:
        self._job, self._climbing, self._filters = job, climbing, SeriesFilters(True, job)
        self._hierarchy = Hierarchy(self._filters.program, self._filters.panel)
        self._likelihood = NoisyPanelLikelihood(self._filters, judging)

    def __call__(self, quantity: Quantity, task: Task) -> Point:
        rng, spread, at_rest = noisy.generator(self._job, task), task.near.spread, True
        onto = partial(quantity.onto, position=task.position, weights=spread.diagonal())
        z, w = onto(task.starts()), np.zeros((len(self._filters.panel), 0))
        if not len(z := z[~np.isnan(z).any(axis=1)]):
            return Point(task.position, math.nan, math.nan, task.near.z, spread)
        scorer = _HeldScorer(self._filters, self._hierarchy, self._climbing, rng)
        scorer.onto = onto
        z = scorer.highest(z, w)
        if len(z) > 1:
            root = 2 * np.linalg.cholesky(spread)
            frame = null_space(quantity.locate(z[None])[1] @ root).T @ root.T
            with reporting_to(None):
                place = scorer.approach(first_place(z, w, frame, w))
            z, at_rest = onto(place.z[None])[0], scorer.is_near(place)
        theta = np.repeat(self._hierarchy.theta(z[None], w[None])[:, 0], noisy.judges(self._job), 0)
        inside = self._hierarchy.log_priors(z[None], w[None])[0][0] > -math.inf
        found = self._likelihood.replicated(theta, rng) if inside else (-math.inf, math.inf)
        return Point(task.position, *found, z, spread, at_rest)
