"""Is the likelihood still precise in the tails of the posterior?

Where a log-likelihood is very noisy it is nearly always far too low. A sampler then stays out of
that region, and gives a posterior with a tail missing that looks healthy everywhere else.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.compiler.ir.columns import element_label
from driftline.compiler.structure.angles import element_periods
from driftline.inference.core import circles
from driftline.inference.core.likelihood import Likelihood
from driftline.inference.core.series import Floats
from driftline.inference.filters.choice import TAILS
from driftline.inference.parameters.posterior import Posterior

OUTER_SHARE = 0.005  # of the draws lie beyond each that is tried, so one stray draw cannot alarm
REPEATS, MOST_ELEMENTS = 48, 16  # together they keep a param's check near the cost of one move
_QUARTILES_OF_A_NORMAL = 1.349


class Tail(NamedTuple):
    log_likelihood_variance: float = 0.0
    place: str = ""

    def concerns(self, likelihood: Likelihood) -> list[Concern]:
        if self.log_likelihood_variance <= TAILS.tolerated_variance:
            return []
        message = (
            f"With {likelihood.details['particles']:,} particles, the inner filter is too noisy "
            f"at {self.place}, so the posterior's tail there may be cut short."
        )
        return [Concern("noisy-tail", message, "Raise --particles, or cross-check with compare.")]


def noisiest_tail(posterior: Posterior, z: Floats) -> Tail:
    """Among the draws `z` that lie far out on each side of each param."""
    if posterior.likelihood.exact:
        return Tail()
    named, rank, places = posterior.named(z), int(OUTER_SHARE * len(z)), {}
    for param in posterior.program.free_params:
        periods = element_periods(posterior.program, [param])
        columns = circles.gathered(named[param.name].reshape(len(z), -1), periods).T
        for flat, values in enumerate(columns[:MOST_ELEMENTS]):
            order, label = np.argsort(values), element_label(param.name, param.shape, flat)
            for side, at in (("low", order[rank]), ("high", order[-1 - rank])):
                places[at] = f"{side} values of {label} (such as {values[at]:.3g})"
    estimates = posterior.log_likelihood(z[list(places)].repeat(REPEATS, axis=0))
    return max(map(Tail, map(_robust_variance, estimates.reshape(-1, REPEATS)), places.values()))


def _robust_variance(estimates: Floats) -> float:
    """A variance that one stray estimate cannot sway, plus that due to filters that died."""
    alive = estimates[estimates > -np.inf]
    if not alive.size:
        return math.inf
    low, high = np.quantile(alive, [0.25, 0.75])
    return float(((high - low) / _QUARTILES_OF_A_NORMAL) ** 2) + estimates.size / alive.size - 1
