"""How far an approximate likelihood is from the model's, and what that does to the estimates.

The mean of the importance weights is the ratio of the two (Durbin and Koopman, 1997). How its log
changes over one standard error of the params gives the step to the exact maximum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.inference.core.likelihood import DifferentiableLikelihood
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import effective_share, log_mean_exp
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.mle.surface import Surface

PATHS = (10, 80, 640)  # more, for as long as it is unclear whether the error matters
FEWEST_EFFECTIVE = 8  # paths
SHIFT_THAT_MATTERS = 0.5  # standard errors: a 95% interval then covers 92%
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
    thetas, _ = surface.at(np.vstack([peak.z, peak.z + peak.axes]))

    def log_weights(theta: Floats, paths: int) -> Floats:
        rng = np.random.default_rng([seed, paths])
        return likelihood.draw_paths(np.tile(theta, (paths, 1)), rng)[1]

    for paths in PATHS:
        logs = log_weights(thetas[0], paths)
        with np.errstate(all="ignore"):
            gap = float(log_mean_exp(logs))
            weights, shift, variances = np.exp(logs - gap), 0.0, 0.0
            for theta in [] if logs.var() < EVEN_WEIGHTS else thetas[1:]:
                near = log_weights(theta, paths)
                own = float(log_mean_exp(near))
                shift += (own - gap) ** 2
                variances += (np.exp(near - own) - weights).var(ddof=1) / paths
        found = Correction(
            gap,
            float(weights.std(ddof=1) / paths**0.5),
            float(np.sqrt(max(shift - variances, 0.0))),  # noise alone would lengthen it
            float(np.sqrt(variances)),
            paths,
            float(paths * effective_share(logs)) if np.isfinite(gap) else 0.0,
        )
        if found.is_reliable and abs(found.shift_in_se - SHIFT_THAT_MATTERS) > 2 * found.shift_se:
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
