"""What follows iterated filtering: fitted polynomials for the peak's shape, and the states."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.inference.core import circles
from driftline.inference.core.engine import random_keys
from driftline.inference.core.results import Summary
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import jackknife_error, log_mean_exp
from driftline.inference.filters.choice import MAXIMISING
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.twist.learning import may_twist
from driftline.inference.parameters.adaptation import PROBES
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.mle.edges import highest_edge
from driftline.inference.parameters.mle.iterated import Race
from driftline.inference.parameters.mle.polynomials import ascend, most_values
from driftline.inference.parameters.mle.states import widened
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.tuning import Tuner
from driftline.inference.states.smoothing import summary_table

MOST_WORK = 4e9  # particle-steps that the polynomials may take: a minute or two
PILOT_DRAWS = 256
VARIANCE_THAT_BIASES = 1.5  # of the log-likelihood, which is too low by half of it
PATHS = 200  # of the states: this many at the estimate, and as many around it
MOST_PATH_PARTICLES = 1024
FLAT = 0.15  # a curvature below this is within the error of its fit
JUDGES = 48  # fresh filters at each point that tests the polynomials
FALLS = (0.8, 5.0)  # of the log-likelihood two standard errors out, where a quadratic falls by 2


class Maximum(NamedTuple):
    """A peak of the likelihood of this `posterior`, and its Monte Carlo `error` in standard errors.
    The peak has no height, which needs fresh filters."""

    posterior: Posterior
    peak: Peak
    error: float
    concerns: list[Concern]
    notices: tuple[str, ...] = ()


def polished(tuner: Tuner, race: Race) -> Maximum | str:
    """The peak near the race's leader, or why its shape could not be measured."""
    leader = race.leader()
    z, frame = race.ends[leader].z, 2 * np.linalg.cholesky(race.searches[leader].steps).T
    needed = race.particles * race.variance / MAXIMISING.target_variance
    filters = most_values(len(z))
    is_dear = filters * (tuner.options.particles or needed) * race.steps > MOST_WORK
    if is_dear and not may_twist(tuner.likelihood.plain):
        return "it would take too many filters to measure the likelihood's curvature"
    start = z
    if race.variance > MAXIMISING.target_variance and tuner.needs_twist(np.tile(z, (PROBES, 1))):
        # A filter that collapses leads the swarm astray, so the posterior is the better start.
        draws = (
            Tuner(tuner.program, tuner.likelihood, tuner.rng).sample(1, PILOT_DRAWS).population.z
        )
        draws = circles.gathered(draws, tuner.prior.likelihood_periods)
        start, frame = (
            np.median(draws, axis=0),
            np.diag(draws.std(axis=0) + 1e-3 * frame.diagonal()),
        )
    found = polish(tuner.refine, start, frame)
    if not _bears_out(found, z if start is z else found.peak.z):
        return "the likelihood is too far from a quadratic near its peak"
    return found


def _bears_out(found: Maximum, start: Floats) -> bool:
    """Whether fresh filters agree with the fitted quadratic: along each axis, and at the start."""
    z, axes = found.peak.z, found.peak.axes
    points = np.vstack([z, start, z + 2 * axes, z - 2 * axes])
    logs = found.posterior.log_likelihood(np.repeat(points, JUDGES, axis=0)).reshape(-1, JUDGES)
    if logs[0].max() == -np.inf:
        return False
    falls = log_mean_exp(logs[0]) - log_mean_exp(logs[1:])
    error = 3.5 * math.hypot(jackknife_error(logs[0]), min(jackknife_error(logs[1]), 1.0))
    if not found.peak.at_rest:  # worth keeping, with its warning, only if it has climbed
        return bool(falls[0] > 1 + error)
    steps = np.linalg.solve(np.vstack([axes, found.peak.level]).T, start - z)[: len(axes)]
    # A peak that is only skewed falls too fast on one side, and too slowly on the other.
    both = np.sqrt(np.prod(falls[1:].reshape(2, -1).clip(0.01), axis=0))
    is_round = ((both > FALLS[0] - error) & (both < FALLS[1] + error)).all()
    return bool(is_round and falls[0] > min(float(steps @ steps) / 8, 1.0) - error)


def polish(
    refine: Callable[[Floats], tuple[Posterior, float]], z: Floats, frame: Floats
) -> Maximum:
    """Newton's method on polynomials fitted to many noisy values.

    Args:
        refine: gives the posterior to use near some points, and its log-likelihood's variance.
        frame: as rows, steps of roughly one standard error.
    """
    posterior, variance = refine(z + np.resize(np.vstack([frame, -frame]) / 4, (PROBES, len(z))))
    bounded = posterior.prior.bounded
    state = ascend(posterior.log_likelihood, z, frame, bounded, posterior.rng, variance)
    curved = state.curvatures >= FLAT
    axes = state.frame[curved] / np.sqrt(state.curvatures[curved, None])
    peak = Peak(state.z, math.nan, state.at_rest, axes, state.frame[~curved])
    blurred = variance > VARIANCE_THAT_BIASES or state.error > 0.25
    particles = posterior.likelihood.details["particles"]
    return Maximum(posterior, peak, state.error, [too_noisy(particles, variance)] * blurred)


def unpolished(tuner: Tuner, race: Race) -> Maximum:
    """The race's leader, or any edge that is higher. Its axes and errors are not numbers."""
    z = race.ends[race.leader()].z
    tuner.likelihood = replace(tuner.likelihood, particles=race.particles, twisted=None)
    peak = Peak(z, math.nan, True, np.full((1, len(z)), np.nan), np.empty((0, len(z))))
    peak, doubts, notices = highest_edge(tuner, race, peak)
    blurred = race.variance > 2 * VARIANCE_THAT_BIASES  # a mean of many passes bears more noise
    concerns = [*race.climbing(), *[too_noisy(race.particles, race.variance)] * blurred]
    return Maximum(tuner.posterior(), peak, math.nan, concerns + doubts, tuple(notices))


def too_noisy(particles: int, variance: float) -> Concern:
    what = f"has an sd of {math.sqrt(variance):.1f}" if variance < math.inf else "is often -inf"
    message = (
        f"With {particles:,} particles the log-likelihood {what}, which blurs its peak and "
        "shifts it."
    )
    return Concern("noisy-likelihood", message, "Raise --particles.", serious=True)


def states_at(posterior: Posterior, likelihood: FilterLikelihood, peak: Peak) -> dict[str, Summary]:
    """From a path of each of many filters at the estimate. Paths at params drawn around it show how
    much wider the states are for their uncertainty."""
    rng, engine = posterior.rng, likelihood.engine
    around = peak.z + rng.standard_normal((PATHS, len(peak.axes))) @ peak.axes
    around = (
        around[:0] if np.isnan(around).any() else around[posterior.log_likelihood(around) > -np.inf]
    )
    particles = engine.options.particles or min(likelihood.particles, MOST_PATH_PARTICLES)
    theta = posterior.at(np.vstack([np.tile(peak.z, (PATHS, 1)), around]))[1]
    paths = engine.draw_paths(theta, random_keys(rng, len(theta)), particles)
    table = summary_table(paths[None, :PATHS], engine.periods, engine.levels)
    squares = circles.wrapped(paths[PATHS:] - table[..., 0], engine.periods) ** 2
    added = np.maximum(squares.sum(axis=0) / max(len(around), 1) - table[..., 1] ** 2, 0.0)
    is_whole = (paths % 1 == 0).all(axis=(0, 1))
    wide = widened(table, added, engine.levels)
    if len(around):  # a count's quantiles must be counts
        quantiles = np.quantile(paths[PATHS:, :, is_whole], engine.levels, axis=0, method="nearest")
        wide[:, is_whole, 2:] = np.moveaxis(quantiles, 0, -1)
    return engine.summaries(wide)
