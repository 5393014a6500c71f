"""The maximum of a particle filter's likelihood: by iterated filtering, then fitted polynomials."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.inference.core import circles
from driftline.inference.core.engine import random_keys
from driftline.inference.core.results import QUANTILES, Summary
from driftline.inference.core.series import Floats
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.parameters.adaptation import PROBES
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.mle.guesses import Guess, guessed
from driftline.inference.parameters.mle.iterated import iterate_filter
from driftline.inference.parameters.mle.polynomials import NewtonState, climb
from driftline.inference.parameters.mle.states import widened
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.starts import find_candidates
from driftline.inference.parameters.tuning import Tuner
from driftline.inference.states.smoothing import summary_table

SWARM, SWARM_PARTICLES = 256, 64  # resampling the members makes up for their small filters
VARIANCE_THAT_BIASES = 1.5  # of the log-likelihood, which is too low by half of it
PATHS = 200  # of the states: this many at the estimate, and as many around it
FLAT = 0.15  # a curvature below this is within the error of its fit


class Maximum(NamedTuple):
    """Where a search ended, on the likelihood of this `posterior`, and its Monte Carlo `error` in
    standard errors. The peak has no height, which needs fresh filters."""

    posterior: Posterior
    peak: Peak
    error: float
    concerns: list[Concern]


def search(tuner: Tuner, guess: Guess) -> Maximum:
    posterior = tuner.posterior()
    hold = partial(guessed, posterior, guess=guess) if guess else None
    ranked, spread = find_candidates(posterior, hold=hold)
    small = replace(tuner.likelihood, particles=SWARM_PARTICLES)
    swarm = iterate_filter(posterior, small, ranked[np.arange(SWARM) % len(ranked)], spread)
    if tuner.needs_twist(swarm):
        # A filter that collapses leads the swarm astray, so the posterior is the better start.
        swarm = Tuner(tuner.program, tuner.likelihood, tuner.rng).sample(1, SWARM).population.z
    return maximise(tuner.refine, swarm, spread)


def maximise(
    refine: Callable[[Floats], tuple[Posterior, float]], swarm: Floats, spread: Floats
) -> Maximum:
    """Newton's method on polynomials fitted to many noisy values, from the middle of a swarm.

    Args:
        refine: gives the posterior to use near some points, and its log-likelihood's variance.
    """
    posterior, variance = refine(swarm)
    rng, dimension = posterior.rng, len(spread)
    widest, points = np.where(posterior.prior.bounded, 1.0, 1e3 * spread), 100 + 40 * dimension
    middle = np.median(circles.gathered(swarm, posterior.prior.likelihood_periods), axis=0)
    state = NewtonState(middle, np.diag(spread / 8), np.ones(dimension))
    state = climb(posterior.log_likelihood, state, widest, rng, 25, points, variance)
    lengths = np.sqrt(np.maximum(state.curvatures, 1.0))
    around = state.z + rng.standard_normal((PROBES, dimension)) / lengths @ state.frame
    posterior, variance = refine(around)
    state = climb(posterior.log_likelihood, state, widest, rng, 4, 6 * points, variance)
    at_rest = state.decrement <= 0.5 + 3 * state.error * math.sqrt(dimension)
    concerns = []
    if variance > VARIANCE_THAT_BIASES or state.error > 0.25:
        message = (
            f"With {posterior.likelihood.details['particles']:,} particles the log-likelihood has "
            f"an sd of {math.sqrt(variance):.1f}, which blurs its peak and shifts it."
        )
        concerns.append(Concern("noisy-likelihood", message, "Raise --particles.", serious=True))
    curved = state.curvatures >= FLAT
    axes = state.frame[curved] / np.sqrt(state.curvatures[curved, None])
    peak = Peak(state.z, math.nan, at_rest, axes, state.frame[~curved])
    return Maximum(posterior, peak, state.error, concerns)


def states_at(posterior: Posterior, likelihood: FilterLikelihood, peak: Peak) -> dict[str, Summary]:
    """From a path of each of many filters at the estimate. Paths at params drawn around it show how
    much wider the states are for their uncertainty."""
    rng, engine = posterior.rng, likelihood.engine
    around = peak.z + rng.standard_normal((PATHS, len(peak.axes))) @ peak.axes
    around = around[posterior.log_likelihood(around) > -np.inf]
    theta = posterior.at(np.vstack([np.tile(peak.z, (PATHS, 1)), around]))[1]
    paths = engine.draw_paths(theta, random_keys(rng, len(theta)), 2 * likelihood.particles)
    table = summary_table(paths[None, :PATHS], engine.periods)
    squares = circles.wrapped(paths[PATHS:] - table[..., 0], engine.periods) ** 2
    added = np.maximum(squares.sum(axis=0) / max(len(around), 1) - table[..., 1] ** 2, 0.0)
    is_whole = (paths % 1 == 0).all(axis=(0, 1))
    wide = widened(table, added)
    if len(around):  # a count's quantiles must be counts
        quantiles = np.quantile(paths[PATHS:, :, is_whole], QUANTILES, axis=0, method="nearest")
        wide[:, is_whole, 2:] = np.moveaxis(quantiles, 0, -1)
    return engine.summaries(wide)
