"""Maximum likelihood. Priors give only the support and the starting points."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress
from driftline.common.wording import listed
from driftline.compiler.priors import Prior
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import PointEstimate, Run
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import jackknife_error, log_mean_exp
from driftline.inference.filters.twist.learning import learn_twist, may_twist, vouch
from driftline.inference.parameters.banks import inner_engine
from driftline.inference.parameters.iterated import iterate_filter
from driftline.inference.parameters.population import Target
from driftline.inference.parameters.sampler import PROBES
from driftline.inference.parameters.surface import Peak, climb
from driftline.inference.parameters.tuning import NOISE_THAT_BLINDS, Tuner, first_particles

CANDIDATES, STARTS, SWARM = 1000, 6, 256
NOISE_AIM, NOISE_THAT_BIASES = 0.25, 1.5  # variances of the estimated log-likelihood
MOST_STEPS = 1e6  # particle-steps in one automatic filter
EXACT_FLAT, NOISY_FLAT = 1e-3, 0.15  # a curvature below this leaves a direction undetermined


def fit(job: Job, services: Services) -> Run:
    engine, program = inner_engine(job, services), job.program
    rng, prior = np.random.default_rng(engine.options.seed), Prior(program)
    target = Target(program, prior, engine, first_particles(engine), rng, end=len(engine.series))
    drawn = target.populate(prior.sample(CANDIDATES, rng))
    alive = int(np.isfinite(drawn.gain).sum())
    if not alive:
        raise drawn.bank.failure()
    ranked = drawn.z[np.argsort(-drawn.gain)[:alive]]
    low, high = np.nanquantile(drawn.z, [0.25, 0.75], axis=0)
    spread = np.where(prior.bounded, np.minimum(high - low, 1.0), high - low)
    search = _search_directly if engine.exact else _search_through_noise
    peak, concerns = search(target, ranked, spread)
    replicates = 1 if engine.exact else max(engine.options.replicates or 32, 2)
    bank = target.populate(np.tile(peak.z, (replicates, 1))).bank
    if bank.log_likelihood.max() == -np.inf:
        raise bank.failure()
    estimates = _estimates(target, peak, EXACT_FLAT if engine.exact else NOISY_FLAT)
    if vague := [name for name, found in estimates.items() if np.isnan(found.se).any()]:
        message = (
            f"The likelihood has no clear peak in {listed(vague)}, so there is no standard error: "
            "it is highest at the edge of the support, or the data cannot tell the values apart."
        )
        concerns.append(
            Concern(
                "no-clear-peak", message, "Fix it with --set, or use --method smc.", serious=True
            )
        )
    run = Run(
        "mle",
        estimates=estimates,
        log_likelihood=float(log_mean_exp(bank.log_likelihood)),
        concerns=[*bank.concerns(), *target.engine.doubts, *concerns],
        details=target.details,
        compile_seconds=target.engine.plain.compile_seconds,
    )
    if not engine.exact:
        run.log_likelihood_se = jackknife_error(bank.log_likelihood)
        run.details["monte_carlo_error_in_se"] = round(peak.error, 3)
    return run


def _search_directly(target: Target, ranked: Floats, spread: Floats) -> tuple[Peak, list[Concern]]:
    widest, peaks = np.where(target.prior.bounded, 3.0, 1e3 * spread), []
    for number, rank in enumerate(
        np.unique(np.geomspace(1, max(len(ranked) / 10, 1), STARTS).astype(int))
    ):
        start = Peak(ranked[rank - 1], np.diag(spread / 4), np.ones(len(spread)))
        peaks.append(climb(target.log_likelihood, start, widest, target.rng, rounds=150))
        progress("mle", number + 1, STARTS)
    progress("mle", STARTS, STARTS)
    best, concerns = max(peaks, key=lambda peak: peak.height), []
    if best.left > 0.05:
        concerns.append(_unfinished())
    for other in peaks:
        away = np.linalg.solve(best.frame.T, other.z - best.z) ** 2 @ np.maximum(best.curvatures, 0)
        if (
            other.left < 0.05
            and other.curvatures.min() > EXACT_FLAT
            and away > 1
            and other.height > best.height - 2
        ):
            message = (
                "The likelihood has another peak, whose log is within "
                f"{best.height - other.height:.2f} of this one's. The standard errors ignore it."
            )
            return best, [
                *concerns,
                Concern("several-peaks", message, "Use --method smc to see both."),
            ]
    return best, concerns


def _search_through_noise(
    target: Target, ranked: Floats, spread: Floats
) -> tuple[Peak, list[Concern]]:
    """Iterated filtering finds the peak, and polynomials fitted around it refine and measure it."""
    swarm = iterate_filter(target, ranked[np.arange(SWARM) % len(ranked)], spread)
    if target.noise(swarm[:PROBES]) > NOISE_THAT_BLINDS and may_twist(target.engine):
        # A filter that collapses leads the swarm astray, so the posterior is the better start.
        swarm = Tuner(target.engine, target.program, target.rng).sample(1, SWARM).population.z
    noise = _quieten(target, swarm)
    widest = np.where(target.prior.bounded, 1.0, 1e3 * spread)
    peak = Peak(np.median(swarm, axis=0), np.diag(spread / 8), np.ones(len(spread)))
    points = 100 + 40 * len(spread)
    peak = climb(target.log_likelihood, peak, widest, target.rng, 25, points, noise)
    lengths = np.sqrt(np.maximum(peak.curvatures, 1.0))
    noise = _quieten(
        target, peak.z + target.rng.standard_normal((PROBES, len(spread))) / lengths @ peak.frame
    )
    peak = climb(target.log_likelihood, peak, widest, target.rng, 4, 6 * points, noise)
    concerns = [_unfinished()] if peak.left > 0.5 + 3 * peak.error * math.sqrt(len(spread)) else []
    if noise > NOISE_THAT_BIASES or peak.error > 0.25:
        message = (
            f"With {target.particles:,} particles the log-likelihood has an sd of "
            f"{math.sqrt(noise):.1f}, which blurs its peak and shifts it."
        )
        concerns.append(Concern("noisy-likelihood", message, "Raise --particles.", serious=True))
    return peak, concerns


def _quieten(target: Target, z: Floats) -> float:
    """Give the target a filter whose noise near these points is small, and return that noise."""
    z = z[np.isfinite(target.prior.at(z)[0])][:PROBES]
    plain = target.engine.plain
    noise = target.noise(z)
    if target.engine.looks_ahead or (noise > 4 * NOISE_AIM and may_twist(plain)):
        twisted = learn_twist(plain, target.theta(z)[1], target.rng)
        if vouch(plain, twisted, target.rng):
            target.engine, target.particles = twisted.engine, plain.options.particles or 32
            target.end = len(twisted.engine.series)
            noise = target.noise(z)
    most = MOST_STEPS / np.maximum(plain.series.steps, 1).sum()
    while noise > 1.5 * NOISE_AIM and not plain.options.particles and 1.5 * target.particles < most:
        target.particles = math.ceil(min(target.particles * min(noise / NOISE_AIM, 8), most))
        noise = target.noise(z)
    return noise


def _unfinished() -> Concern:
    message = "The search had not come to rest, so these values may not be the maximum."
    return Concern(
        "search-unfinished",
        message,
        "Centre the priors nearer to it, or use --method smc.",
        serious=True,
    )


def _estimates(target: Target, peak: Peak, flat_below: float) -> dict[str, PointEstimate]:
    """Standard errors come from the curvature, by the delta method."""
    flat, nudge = peak.curvatures < flat_below, 1e-4
    ahead, behind = (target.named(peak.z + sign * nudge * peak.frame) for sign in (1, -1))
    estimates = {}
    for name, value in target.named(peak.z).items():
        squares = np.moveaxis((ahead[name] - behind[name]) / (2 * nudge), 0, -1) ** 2
        variance = (squares[..., ~flat] / peak.curvatures[~flat]).sum(axis=-1)
        vague = squares[..., flat].sum(axis=-1) > 0.05 * variance
        estimates[name] = PointEstimate(value, np.where(vague, np.nan, np.sqrt(variance)))
    return estimates
