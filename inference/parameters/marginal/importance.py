"""Importance sampling from a mixture that is adapted to the posterior (Cornuet and others, 2012).

Where the mixture fits, a nearly independent draw costs one or two likelihoods and no gradient.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from driftline.common.progress import progress
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import (
    effective_share,
    log_mean_exp,
    replicate_error,
    shares,
    systematic,
    tail_index,
)
from driftline.inference.parameters.marginal.batches import Batches
from driftline.inference.parameters.marginal.mixture import Mixture, fitted
from driftline.inference.parameters.marginal.target import Sample, Target
from driftline.inference.parameters.unfinished import FEWEST_DRAWS, SoFar

PILOT_POINTS, PILOT_POINTS_FOR_A_PARAM, POINTS_IN_A_BATCH, ATTEMPTS = 300, 50, 2000, 3
# For each pilot run, the effective share of its points below which NUTS is the better bet.
LEAST_SHARES = (0.0, 0.03, 0.1, 0.15, 0.2)
GOOD_SHARE = 0.85  # of an adapted mixture; another pilot run would cost more than it saves
EFFECTIVE_POINTS = 1.4  # for each draw, since a point costs less than the path of a draw
# Weights that have no variance, or one that is far above the rest, tell of mass that was not seen.
HEAVY_TAIL, HEAVIEST = 0.5, 0.3


class Points(NamedTuple):
    z: Floats
    log_density: Floats


def sample(
    target: Target, peaks: Mixture, shape: tuple[int, int], batches: Batches
) -> Sample | None:
    """Each chain is resampled from points of its own. None if the weights cannot be trusted."""
    propose = partial(_propose, target, peaks.means[0])
    proposals, pilots = [peaks.defended(peaks)], []
    count = PILOT_POINTS + PILOT_POINTS_FOR_A_PARAM * target.prior.dimension
    for number, least in enumerate(LEAST_SHARES):
        pilots.append(pilot := batches.run(Points, partial(propose, proposals[-1], count)))
        progress("fitting a proposal", number + 1, len(LEAST_SHARES))
        if pilot.log_density.max() == -np.inf:
            return None
        share = effective_share(pilot.log_density - proposals[-1].log_density(pilot.z))
        if share < least:
            return None
        proposals.append(_adapted(proposals, pilots, peaks, batches.new_rng()))
        if number and share > GOOD_SHARE:
            break

    chains, draws = shape
    for attempt in range(ATTEMPTS):
        each = math.ceil(max(draws, PILOT_POINTS) * EFFECTIVE_POINTS / share)
        total, parts = chains * each, []
        for done in range(0, total, POINTS_IN_A_BATCH):
            count = min(POINTS_IN_A_BATCH, total - done)
            parts.append(batches.run(Points, partial(propose, proposals[-1], count)))
            if share * (done + count) > PILOT_POINTS:
                batches.so_far = partial(_so_far, proposals[-1], list(parts), chains, draws)
            progress("importance sampling", done + count, total)
        z, log_density = points = Points(*map(np.concatenate, zip(*parts, strict=True)))
        log_weights = log_density - proposals[-1].log_density(z)
        share = effective_share(log_weights)
        heaviest = shares(log_weights).max() * math.sqrt(share * total)  # in errors of a mean
        if tail_index(log_weights) < HEAVY_TAIL and heaviest < HEAVIEST:
            break
        if attempt + 1 == ATTEMPTS or share < LEAST_SHARES[-1] / 2:
            return None
        # The points that weighed too much show where the mixture must reach.
        pilots.append(points)
        proposals.append(_adapted(proposals, pilots, peaks, batches.new_rng()))
        share = max(share, 0.5)

    rng, by_chain = batches.new_rng(), log_weights.reshape(chains, each)
    chosen = np.array([k * each + systematic(own, draws, rng) for k, own in enumerate(by_chain)])
    return Sample(
        z[chosen],
        {"lp": log_density[chosen]},
        float(log_mean_exp(log_weights)),
        replicate_error(log_mean_exp(by_chain), (1 / share - 1) / total),
        {"sampler": "importance", "moves": len(pilots), "effective_share": round(share, 3)},
        [],
    )


def _so_far(proposal: Mixture, parts: list[Points], chains: int, draws: int) -> SoFar:
    """No more draws than the points are worth, since shuffled copies would pass for new ones."""
    z, log_density = map(np.concatenate, zip(*parts, strict=True))
    log_weights, rng = log_density - proposal.log_density(z), np.random.default_rng(0)
    each = int(np.clip(effective_share(log_weights) * len(z) / chains, FEWEST_DRAWS, draws))
    chosen = systematic(log_weights, chains * each, rng).reshape(chains, each)
    return SoFar(z[chosen], f"the draws rest on {len(z):,} points, whose weights were not checked")


def _propose(
    target: Target, centre: Floats, proposal: Mixture, count: int, rng: np.random.Generator
) -> Points:
    z, periods = proposal.sample(count, rng), target.prior.periods
    # The density repeats along an angle, so only one turn counts.
    in_turn = ((periods == 0) | (np.abs(z - centre) < periods / 2)).all(axis=1)
    # A likelihood may begin its next searches from the last point, so that is a central one.
    log_density = target.log_density(np.vstack([z, centre]))[:-1]
    return Points(z, np.where(in_turn, log_density, -np.inf))


def _adapted(
    proposals: list[Mixture], pilots: list[Points], peaks: Mixture, rng: np.random.Generator
) -> Mixture:
    """Fitted to all the points so far, as if they came from a mixture of all the proposals."""
    z, log_density = map(np.concatenate, zip(*pilots, strict=True))
    z, log_density = z[log_density > -np.inf], log_density[log_density > -np.inf]
    parts = [q.log_density(z) + math.log(len(p.z)) for q, p in zip(proposals, pilots, strict=True)]
    weights = shares(log_density - np.logaddexp.reduce(parts))
    # No one point may decide the fit (Koblents and Míguez, 2015).
    weights = np.minimum(weights, np.sort(weights)[-min(len(z), 2 * z.shape[1] + 4)]) + 1e-300
    return fitted(z, weights / weights.sum(), peaks, rng)
