"""Maximum likelihood. Priors give only the support and the starting points."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.wording import listed
from driftline.compiler.structure.angles import find_periods
from driftline.inference.core import circles
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import PointEstimate, Run
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import jackknife_error, log_mean_exp
from driftline.inference.parameters.adaptation import PROBES
from driftline.inference.parameters.iterated import iterate_filter
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.starts import (
    Candidates,
    Peak,
    find_candidates,
    find_peaks,
    peak_concerns,
)
from driftline.inference.parameters.surface import NewtonState, climb
from driftline.inference.parameters.tuning import Tuner, fit_with

SWARM, SWARM_PARTICLES = 256, 64  # resampling the members makes up for their small filters
REPLICATES = 32  # filters at the estimate, for the log-likelihood's standard error
VARIANCE_THAT_BIASES = 1.5  # of the log-likelihood, which is too low by half of it
EXACT_FLAT, NOISY_FLAT = 1e-3, 0.15  # a curvature below this is within the error of its fit
AT_REST = 0.05  # standard errors: a step that would change no conclusion
LARGEST_RESOLVED = 1e12  # past this log-likelihood, rounding hides such a step

_UNFINISHED = Concern(
    "search-unfinished",
    "The search had not come to rest, so these values may not be the maximum.",
    "Centre the priors nearer to it, or use --method smc.",
    serious=True,
)


class Maximum(NamedTuple):
    """Where a search ended, on the likelihood of this `posterior`."""

    posterior: Posterior
    state: NewtonState
    concerns: list[Concern]


def fit(job: Job, services: Services) -> Run:
    return fit_with(_fit, job, services)


def _fit(tuner: Tuner) -> Run:
    posterior = tuner.posterior()
    ranked, spread = candidates = find_candidates(posterior)
    if posterior.likelihood.exact:
        return result_of(maximise_exact(posterior, candidates), replicates=1)
    small = replace(tuner.likelihood, particles=SWARM_PARTICLES)
    swarm = iterate_filter(posterior, small, ranked[np.arange(SWARM) % len(ranked)], spread)
    if tuner.needs_twist(swarm):
        # A filter that collapses leads the swarm astray, so the posterior is the better start.
        swarm = Tuner(tuner.program, tuner.likelihood, tuner.rng).sample(1, SWARM).population.z
    maximum = maximise_noisy(tuner.refine, swarm, spread)
    return result_of(maximum, max(tuner.options.replicates or REPLICATES, 2))


def maximise_exact(posterior: Posterior, candidates: Candidates) -> Maximum:
    """Newton's method from each start."""
    ends: dict[bytes, NewtonState] = {}

    def newton(z: Floats, spread: Floats) -> Peak:
        widest = np.where(posterior.prior.bounded, 3.0, 1e3 * spread)
        start = NewtonState(z, np.diag(spread / 4), np.ones(len(spread)))
        end = climb(posterior.log_likelihood, start, widest, posterior.rng, rounds=150)
        ends[end.z.tobytes()], axes = end, np.linalg.pinv(end.frame, rcond=0)
        information = axes * np.maximum(end.curvatures, 0) @ axes.T
        strict = end.decrement < AT_REST and end.curvatures.min() > EXACT_FLAT
        return Peak(end.z, end.log_likelihood, information, strict)

    peaks = find_peaks(posterior, candidates, newton)
    best = ends[peaks[0].z.tobytes()]
    concerns = [_UNFINISHED] if best.decrement > AT_REST else []
    return Maximum(
        posterior, best, concerns + peak_concerns(peaks, posterior.prior.likelihood_periods)
    )


def maximise_noisy(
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
    unfinished = state.decrement > 0.5 + 3 * state.error * math.sqrt(dimension)
    concerns = [_UNFINISHED] if unfinished else []
    if variance > VARIANCE_THAT_BIASES or state.error > 0.25:
        message = (
            f"With {posterior.likelihood.details['particles']:,} particles the log-likelihood has "
            f"an sd of {math.sqrt(variance):.1f}, which blurs its peak and shifts it."
        )
        concerns.append(Concern("noisy-likelihood", message, "Raise --particles.", serious=True))
    return Maximum(posterior, state, concerns)


def result_of(maximum: Maximum, replicates: int) -> Run:
    """The `estimates` with their standard errors, and the log-likelihood from fresh replicates."""
    posterior, state, concerns = maximum
    likelihood = posterior.likelihood
    batch = posterior.populate(np.tile(state.z, (replicates, 1))).batch
    if batch.log_likelihood.max() == -np.inf:
        raise batch.failure()
    run = Run(
        "mle",
        estimates=_estimates(posterior, state),
        log_likelihood=float(log_mean_exp(batch.log_likelihood)),
        concerns=[*batch.concerns(), *concerns],
        details=dict(likelihood.details),
    )
    if batch.log_likelihood.max() > LARGEST_RESOLVED and _UNFINISHED not in concerns:
        run.concerns.append(_UNFINISHED)
    if vague := [name for name, found in run.estimates.items() if np.isnan(found.se).any()]:
        message = (
            f"The likelihood has no clear peak in {listed(vague)}, so there is no standard error: "
            "it is highest at the edge of the support, or the data cannot tell the values apart."
        )
        remedy = "Fix it with --set, or use --method smc."
        run.concerns.append(Concern("no-clear-peak", message, remedy, serious=True))
    if not likelihood.exact:
        run.log_likelihood_se = jackknife_error(batch.log_likelihood)
        run.details["monte_carlo_error_in_se"] = round(state.error, 3)
    return run


def _estimates(posterior: Posterior, state: NewtonState) -> dict[str, PointEstimate]:
    """Standard errors come from the curvature, by the delta method."""
    flat = state.curvatures < (EXACT_FLAT if posterior.likelihood.exact else NOISY_FLAT)
    nudge, estimates = 1e-4, {}
    ahead, behind = (posterior.named(state.z + sign * nudge * state.frame) for sign in (1, -1))
    for name, value in posterior.named(state.z).items():
        period = find_periods(posterior.program).get(name, 0.0)
        squares = (
            np.moveaxis(circles.wrapped(ahead[name] - behind[name], period) / (2 * nudge), 0, -1)
            ** 2
        )
        variance = (squares[..., ~flat] / state.curvatures[~flat]).sum(axis=-1)
        vague = squares[..., flat].sum(axis=-1) > 0.05 * variance
        estimates[name] = PointEstimate(value, np.where(vague, np.nan, np.sqrt(variance)))
    return estimates
