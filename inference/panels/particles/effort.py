"""Split the particles between the series by where the noise is."""

from __future__ import annotations

import numpy as np

from driftline.common.options import Options
from driftline.inference.core.engine import random_keys
from driftline.inference.core.series import Floats, Integers
from driftline.inference.panels.particles.filters import Effort, SeriesFilters

PILOTS = 8
FEWEST = 16
LOST = 10.0  # stands for the variance of a filter that dies or collapses
POOLED = 0.2  # the weight of the mean variance, since a few pilots can agree by chance
MOST_GROWTH = 16
SMOOTH = 2.0  # the ratio of variances that is a fair price for never resampling


def variances(found: Floats) -> Floats:
    """Of each series' log-likelihood, from replicates along the first axis."""
    with np.errstate(invalid="ignore"):
        return np.fmin(found.var(axis=0, ddof=1), LOST)


def pilot(
    filters: SeriesFilters, theta: Floats, effort: Effort, rng: np.random.Generator
) -> Floats:
    """The `variances` at one member's `theta`."""
    keys = filters.keys(random_keys(rng, PILOTS))
    thetas = np.repeat(theta, PILOTS, axis=0)
    return variances(filters.run(thetas, keys, effort, np.array(True)).log_likelihood)


def smoothest(
    filters: SeriesFilters, theta: Floats, effort: Effort, rng: np.random.Generator
) -> tuple[Effort, Floats]:
    """With its variances. Short series do without resampling: given the random numbers, their
    likelihood is then smooth in the params, and most of the noise cancels from a difference."""
    usual = effort._replace(threshold=float(filters.options.ess_threshold))
    found = pilot(filters, theta, usual, rng)
    if usual.threshold == Options(seed=0).ess_threshold:
        never = effort._replace(threshold=0.0)
        other = pilot(filters, theta, never, rng)
        if other.sum() <= SMOOTH * found.sum() and other.mean() < 1:
            return never, other
    return usual, found


def wanted_particles(filters: SeriesFilters, effort: Effort, found: Floats, total: float) -> Floats:
    """For variances that add up to `total` at the least cost (Neyman, 1934), from those `found`."""
    of_one = found * effort.particles
    per_step = of_one.sum() / filters.costs.sum()
    of_one = (1 - POOLED) * of_one + POOLED * per_step * filters.costs
    return np.sqrt(of_one / filters.costs) * np.sqrt(of_one * filters.costs).sum() / total


def afforded(filters: SeriesFilters, effort: Effort, wanted: Floats, most_work: float) -> Effort:
    """As near to those as this many particle-steps allow. A user's count is never changed."""
    if filters.options.particles or filters.engine.exact:
        return effort
    wanted = wanted * min(1.0, most_work / max(float(filters.costs @ wanted), 1.0))
    wanted = np.minimum(wanted, MOST_GROWTH * effort.particles)
    return effort._replace(particles=_rounded(wanted))


def precise(
    filters: SeriesFilters,
    theta: Floats,
    effort: Effort,
    replicates: int,
    error: float,
    most_work: float,
    rng: np.random.Generator,
) -> Effort:
    """For this `error` of the log-likelihood from so many filters, if it can be afforded."""
    wanted = wanted_particles(filters, effort, pilot(filters, theta, effort, rng), error**2)
    wanted = np.maximum(wanted / replicates, effort.particles / 2)
    return afforded(filters, effort, wanted, max(most_work / replicates, filters.work(effort)))


def _rounded(particles: Floats) -> Integers:
    """To a few sizes, which fill whole vectors."""
    rungs = np.rint(2 * np.log2(np.maximum(particles / FEWEST, 1)))
    return FEWEST * np.rint(2 ** (rungs / 2)).astype(np.int64)
