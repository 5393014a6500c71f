"""The evidence from a sampler's points, by bridge sampling (Meng and Wong, 1996).

SMC's running evidence keeps every error that it made on the way, as when its moves fell behind a
posterior that was changing fast. Its islands share their proposals, so they share those errors too.
A bridge from the points to a distribution fitted to them owes nothing to how they got there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.inference.core.series import Floats
from driftline.inference.core.weights import log_mean_exp, shares
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.proposal import StudentTProposal

MOST_ITERATIONS, TOLERANCE = 100, 1e-4  # a few are enough, unless the two sides hardly overlap


class Bridge(NamedTuple):
    """Each island's log evidence, and the variance of their pool if all points were independent."""

    log_evidences: Floats
    variance: float


def bridge(target: Posterior, z: Floats, log_density: Floats, log_weights: Floats) -> Bridge:
    """For points `z` of the `target`, with its density there. The weights are (island, draw).

    A likelihood may be an unbiased estimate, if each point keeps the one that it was accepted with.
    """
    rng, count = target.rng, len(z)
    fresh, own, proposed = np.empty_like(z), np.empty(count), np.empty(count)
    # A proposal flatters the points that it was fitted to, so each half uses the other's.
    first, second = np.array_split(np.arange(count), 2)
    for half, other in ((first, second), (second, first)):
        proposal = StudentTProposal(z[other], target.prior.periods)
        fresh[half] = proposal.sample(len(half), rng)
        own[half] = log_density[half] - proposal.log_density(z[half])
        proposed[half] = -proposal.log_density(fresh[half])
    proposed += target.log_density(target.populate(fresh))
    shape = log_weights.shape
    islands = [
        _solve(*island)
        for island in zip(own.reshape(shape), log_weights, proposed.reshape(shape), strict=True)
    ]
    log_evidences, variances = np.transpose(islands)
    # Where the proposal never goes, there is only the sampler's word for the mass.
    unreached = shares(log_weights.ravel())[own > proposed.max()].sum()
    return Bridge(log_evidences, float(variances.mean() / len(islands) + unreached**2))


def _solve(own: Floats, log_weights: Floats, proposed: Floats) -> tuple[float, float]:
    """The log evidence and its variance (Frühwirth-Schnatter, 2004).

    `own` and `proposed` are the logs of the target over the proposal, at the points of each.
    """
    if log_weights.max() == -np.inf or proposed.max() == -np.inf:
        return -np.inf, np.inf
    weights = shares(log_weights)
    estimate = float(np.median(own[weights > 0]))
    for _ in range(MOST_ITERATIONS):
        # The logs of each point's chance of having come from the other side.
        from_target = -np.logaddexp(0, estimate - proposed)
        from_proposal = -np.logaddexp(0, own - estimate)
        overlap = log_mean_exp(from_proposal + log_weights) - log_mean_exp(log_weights)
        change = float(log_mean_exp(from_target) - overlap)
        estimate += change
        if abs(change) < TOLERANCE:
            of_fresh = (shares(from_target) - 1 / len(proposed)) ** 2
            of_own = (shares(from_proposal + log_weights) - weights) ** 2
            return estimate, float(of_fresh.sum() + of_own.sum())
    return estimate, np.inf
