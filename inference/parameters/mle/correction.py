"""How far an approximate likelihood is from the model's, and what that does to the estimates.

The mean of the importance weights is the ratio of the two (Durbin and Koopman, 1997). How its log
changes over one standard error of the params gives the step to the exact maximum.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.inference.core.likelihood import DifferentiableLikelihood
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.mle.surface import Surface

PATHS = (10, 80, 640)  # more, for as long as it is unclear whether the error matters
FEWEST_EFFECTIVE = 8  # paths
SHIFT_THAT_MATTERS = 0.5  # standard errors: a 95% interval then covers 92%
SHIFT_RESOLVED = 0.1  # so near the line, either side is a fair verdict: coverage differs by 1%
GAP_THAT_MATTERS = 1.0  # in log-likelihood: what AIC charges for a param
EVEN_WEIGHTS = 0.01  # a variance of the log weights that leaves no room for a shift


class Correction(NamedTuple):
    """What the model's log-likelihood has over the approximation at the estimate; how far its
    maximum lies from there, in standard errors; and the Monte Carlo errors of those."""

    log_likelihood: float
    log_likelihood_se: float
    shift_in_se: float
    shift_se: float
    paths: int
    ess: float

    @property
    def is_reliable(self) -> bool:
        return self.ess > FEWEST_EFFECTIVE


def find_correction(
    surface: Surface, likelihood: DifferentiableLikelihood, peak: Peak, seed: int
) -> Correction:
    return correction_at(surface.at(np.vstack([peak.z, peak.z + peak.axes]))[0], likelihood, seed)


def correction_at(thetas: Floats, likelihood: DifferentiableLikelihood, seed: int) -> Correction:
    """The first is the estimate, and the others lie a standard error away along its axes."""

    def weigh(members: Floats, paths: int) -> Iterator[tuple[float, Floats, float]]:
        """The gap; the weights over their part's mean; and the variance of all the parts' logs."""
        for logs in likelihood.log_weights(members, paths, np.random.default_rng([seed, paths])):
            gaps = log_mean_exp(logs.T)
            yield float(gaps.sum()), np.exp(logs - gaps), float(logs.var(axis=0).sum())

    for paths in PATHS:
        with np.errstate(all="ignore"):
            (gap, weights, unevenness), shift, variances = next(weigh(thetas[:1], paths)), 0.0, 0.0
            is_even = unevenness < EVEN_WEIGHTS or len(thetas) == 1
            for own, near, _ in () if is_even else weigh(thetas[1:], paths):
                shift += (own - gap) ** 2
                variances += (near - weights).var(axis=0, ddof=1).sum() / paths
        found = Correction(
            gap,
            float(np.sqrt(weights.var(axis=0, ddof=1).sum() / paths)),
            float(np.sqrt(max(shift - variances, 0.0))),  # noise alone would lengthen it
            float(np.sqrt(variances)),
            paths,
            float(paths / (weights**2).mean()) if np.isfinite(gap) else 0.0,
        )
        margin = max(abs(found.shift_in_se - SHIFT_THAT_MATTERS), SHIFT_RESOLVED)
        if found.is_reliable and margin > 2 * found.shift_se:
            break
    return found


def correction_concerns(found: Correction) -> list[Concern]:
    remedy = "For the model's own maximum, use --filter smc."
    if not found.is_reliable:
        message = (
            f"The approximation's error could not be measured: {found.paths:,} weighted paths "
            f"count as {found.ess:.1f}. The estimates may be biased."
        )
        return [Concern("approximation-off", message, remedy)]
    if found.shift_in_se > SHIFT_THAT_MATTERS:
        message = (
            f"The approximation moves the estimates by about {found.shift_in_se:.1f} standard "
            f"errors, and the log-likelihood by {-found.log_likelihood:+.2f}."
        )
        return [Concern("approximation-off", message, remedy, serious=True)]
    if abs(found.log_likelihood) > GAP_THAT_MATTERS + 2 * found.log_likelihood_se:
        message = (
            f"The approximation moves the log-likelihood by {-found.log_likelihood:+.2f}, which "
            "matters in comparing models by AIC. It moves the estimates little."
        )
        return [Concern("approximation-off", message, remedy)]
    return []
