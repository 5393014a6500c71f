"""The points of a profile, for a particle filter's likelihood: by iterated filtering.

A search begins at its neighbour's answer, with the perturbations that were learnt there, so it
needs far fewer passes than one from the priors. To hold a derived param, the perturbations lie in
the plane that touches its contour, and the swarm is put back on the contour before each pass.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from driftline.common.limits import check_in
from driftline.compiler.priors import prior_of
from driftline.compiler.runtime import TILE
from driftline.inference.core.job import Job
from driftline.inference.core.likelihood import NoisyLikelihood
from driftline.inference.core.series import Floats
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.particle.walking import Walks
from driftline.inference.parameters.mle.iterated import Race, walker_of
from driftline.inference.parameters.mle.swarms import Search, Space, after_a_pass
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.profile.curves import Pace, Point, Task
from driftline.inference.parameters.profile.quantities import Quantity

PACE = Pace(False, points=18, stride=0.8, growth=2.0, reach=7.0, level=0.5, finest=0.03)
JUDGES = 8  # fresh filters at each point
SEARCHING_VARIANCE, JUDGING_VARIANCE = 0.3, 0.05  # of one filter's log-likelihood
MOST_WORK = 5e7  # particle-steps of a point's search, and of its judges: about a second each
FEWEST = 4 * TILE  # particles: a smaller swarm drifts
THICKNESS = 1e-3  # of the perturbations across a contour, so that they have a Cholesky factor

Parts = Callable[[Job], tuple[Walks, NoisyLikelihood]]


def of_one_series(job: Job) -> tuple[Walks, NoisyLikelihood]:
    return walker_of(job), FilterLikelihood(job.inner_engine(), 1)


def judges(job: Job) -> int:
    return max(job.options.replicates or JUDGES, 2)


def generator(job: Job, task: Task) -> np.random.Generator:
    """The same wherever and whenever the task is done."""
    again = task.other.searches if task.other else 0
    name = repr((task.label, float(task.position), float(task.near.position), again))
    return np.random.default_rng([job.options.seed, 3, zlib.crc32(name.encode())])


class Effort(NamedTuple):
    """Of each point: the `passes` of a search, its `particles`, and those of each fresh filter."""

    passes: int
    particles: int
    judging: int

    @classmethod
    def after(cls, race: Race, job: Job) -> Effort:
        passes = job.options.passes or 12 + 4 * len(race.space.free)

        def enough(variance: float, filters: int) -> int:
            affordable = max(race.particles, MOST_WORK / (race.steps * filters))
            needed = min(race.particles * race.variance / variance, affordable)
            return job.options.particles or max(FEWEST, TILE * math.ceil(needed / TILE))

        return cls(passes, enough(SEARCHING_VARIANCE, passes), enough(JUDGING_VARIANCE, JUDGES))


class NoisySeeker:
    """A point's `spread` is the covariance of the perturbations of all the coordinates."""

    def __init__(self, job: Job, space: Space, effort: Effort, parts: Parts) -> None:
        self._job, self._space, self._effort = job, space, effort
        self._walker, likelihood = parts(job)
        self._likelihood = likelihood.with_particles(effort.judging)

    def __call__(self, quantity: Quantity, task: Task) -> Point:
        program, rng, steps = self._walker.program, generator(self._job, task), task.near.spread
        posterior = Posterior(program, prior_of(program), self._likelihood, rng)
        starts = quantity.onto(task.starts(), task.position, steps.diagonal())
        starts = starts[~np.isnan(starts).any(axis=1)]
        if not len(starts):
            return Point(task.position, math.nan, math.nan, task.near.z, steps)
        z = starts[posterior.log_likelihood(starts).argmax() if len(starts) > 1 else 0]
        if len(z) > 1:
            z, steps = self._search(quantity, task.position, z, steps, rng)
        _, theta, inside = posterior.at(np.tile(z, (judges(self._job), 1)))
        found = self._likelihood.replicated(theta, rng) if inside[0] else (-math.inf, math.inf)
        return Point(task.position, *found, z, steps)

    def _search(
        self,
        quantity: Quantity,
        position: float,
        z: Floats,
        steps: Floats,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """The steps adapt for half the passes. The answer is the mean of the rest, which cool."""
        free = np.array([at != quantity.coordinate for at in range(len(z))])
        passes, particles, _ = self._effort
        space, own, late = self._space._replace(free=free), np.ix_(free, free), passes // 2
        weights, across = steps.diagonal(), np.zeros(steps.shape)

        def held(points: Floats) -> Floats:
            placed = quantity.onto(points, position, weights)
            return np.where(np.isnan(placed.sum(axis=1, keepdims=True)), z, placed)

        search = Search.at(z[None], np.ones(free.sum()))._replace(steps=steps[own])
        for number in range(passes):
            check_in()
            if quantity.coordinate is None:
                swarm = held(search.swarm)
                normal = np.median(quantity.locate(swarm[:TILE])[1], axis=0)
                along, across = _along(search.steps, normal, weights)
                search = search._replace(swarm=swarm, steps=along)
            cooling = (number + 1 - (passes - late)) / late
            cooled = self._job.options.cooling**cooling if cooling > 0 else None
            seed = [int(rng.integers(2**63))]
            search = after_a_pass(self._walker, space, search, particles, cooled, seed)
        learnt = np.diag(weights)
        learnt[own] = search.steps
        learnt += across / 2  # since the next contour may lie another way
        return held(search.centres[-late:].mean(axis=0)[None])[0], learnt


def _along(steps: Floats, normal: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A covariance, projected as `Quantity.onto` moves points; and that of a step across."""
    way = weights * normal
    if not 0 < (length := normal @ way) < math.inf:
        return steps, np.zeros(steps.shape)
    onto = np.eye(len(way)) - np.outer(way, normal) / length
    return onto @ steps @ onto.T + THICKNESS**2 * np.diag(weights), np.outer(way, way) / length
