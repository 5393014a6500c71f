"""Choose the filter inside a method: plain or twisted, and with how many particles."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from driftline.inference.core.engine import Engine
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.twist import learning
from driftline.inference.filters.twist.learning import LearntTwist


@dataclass(frozen=True)
class Policy:
    """What a method needs of its filter, and may spend on it. The defaults are those of SMC².

    Variances are those of the estimated log-likelihood.
    """

    # Pseudo-marginal moves cost least near a variance of 1 (Doucet and others, 2015). The gap
    # between these two keeps a run from starting again whenever a few more rows add to it.
    target_variance: float = 0.7
    tolerated_variance: float = 1.6
    first_particles: int = 128  # cheap, yet enough to measure how many more are needed
    twist_above: int = 320  # plain particles; with fewer, learning a twist costs more than it saves
    # A twisted filter needs a few particles to resample, and is not worth its cost with many.
    twisted_particles: tuple[int, int] = (32, 256)
    least_growth: float = 1.5  # less does not repay starting again
    most_growth: float = 4.0  # a collapsed filter's variance overstates the particles it lacks
    # The particle-steps and bytes of a batch of `filters`, so that a hopeless model ends in a
    # warning within minutes. A smaller batch gets no more, as it is often a trial of a full one.
    most_work: float = 1e9
    most_bytes: int = 2**30
    filters: int = 2000
    # Whether to twist a step of counts. Learning that takes seconds, which only a sampler repays.
    tilts: bool = False


SAMPLING = Policy(tilts=True)
# Few draws lie in a tail, so it only has to be quiet enough for the sampler to enter.
TAILS = Policy(target_variance=2.0, tolerated_variance=4.0)
# PMMH has only a few filters at once, and nothing to start again.
CHAINS = Policy(tolerated_variance=1.05, most_growth=3.0, filters=4)
# A log-likelihood is too low by half its variance, which shifts a peak where the variance varies.
MAXIMISING = Policy(
    target_variance=0.25, tolerated_variance=0.375, twist_above=512, most_growth=8.0, filters=500
)
# Before anything is measured, a twist is all that can be chosen.
UNMEASURED = Policy(most_growth=1.0)
# A smoother's particles are its paths, and it makes up for too few with replicates.
SMOOTHING = Policy(twisted_particles=(4000, 4000), most_growth=1.0)


def first_particles(engine: Engine) -> int:
    return 1 if engine.exact else engine.options.particles or SAMPLING.first_particles


def choose_filter(
    current: FilterLikelihood,
    variance: float,
    policy: Policy,
    rng: np.random.Generator,
    *,
    rows: int | None = None,
    learn: Callable[[], LearntTwist] | None = None,
    measure: Callable[[FilterLikelihood], float] | None = None,
) -> FilterLikelihood:
    """A better filter, or `current` itself if it will do or none can be afforded.

    In order, it tries a twist, a return to the plain filter, and more particles. A count that the
    user gave is never changed.

    Args:
        variance: that of the current log-likelihood, after this many `rows` (by default, all).
        learn: learns a twist for the params that matter. Without it, none is tried.
        measure: gives another filter's variance. Without it, a twist is never given up.
    """
    if current.exact or variance <= policy.tolerated_variance:
        return current
    plain, rows = current.plain, rows or current.rows
    needed = current.particles * variance / policy.target_variance

    worth_twisting = current.twisted or needed * current.rows / rows > policy.twist_above
    if learn and worth_twisting and learning.may_twist(plain, policy.tilts):
        twist = learn()
        is_better, concerns = learning.assess_twist(plain, twist, rng)
        if is_better:
            return replace(with_twist(current, twist, policy), twist_concerns=tuple(concerns))

    if measure and current.twisted:  # far from the params that taught it, it can be worse than none
        first = first_particles(plain)
        untwisted = replace(current, particles=first, twisted=None, twist_concerns=())
        enough = first * measure(untwisted) / policy.target_variance
        if enough <= first:
            return untwisted
        if enough <= policy.twist_above and not plain.options.particles:
            return replace(untwisted, particles=_rounded(enough))

    if plain.options.particles or current.twist_concerns:  # particles cannot mend a wrong twist
        return current
    by_time = policy.most_work / (rows + int(current.engine.series.steps[:rows].sum()))
    by_memory = policy.most_bytes / current.engine.bytes_for(1024) * 1024
    affordable = min(by_time, by_memory) / policy.filters
    particles = min(needed, policy.most_growth * current.particles, affordable)
    if particles < policy.least_growth * current.particles:
        return current
    return replace(current, particles=_rounded(particles))


def with_twist(current: FilterLikelihood, twist: LearntTwist, policy: Policy) -> FilterLikelihood:
    needed = np.clip(twist.variance_of_one / policy.target_variance, *policy.twisted_particles)
    particles = current.plain.options.particles or 16 * math.ceil(needed / 16)
    return replace(current, particles=particles, twisted=twist.engine, twist_concerns=())


def _rounded(particles: float) -> int:
    """To fill whole vectors."""
    return 32 * round(particles / 32)
