"""Points from which to look for the peaks of a likelihood.

Priors only suggest candidates: the likelihood itself finds each param's scale, so a prior that is
vague or far off does not change the answer.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.inference.core import circles
from driftline.inference.core.series import Floats
from driftline.inference.parameters.posterior import Posterior

CANDIDATES = 1000
SWEEPS = 4  # of the coordinates, which is enough to find scales that depend on each other
CLEAR_GAP = 2.0  # in log-likelihood: about the edge of a 95% interval

# Moves along one coordinate: in units of its spread; in any units at all; and in logs or logits.
_NEAR_MOVES, _FAR_MOVES = 4.0 ** np.arange(-2, 3), 6.0 ** np.arange(-15, 21)
LOG_MOVES = np.array([1, 2, 3, 4.5, 6, 8, 11, 14, 18, 23, 30, 40, 55])


class Candidates(NamedTuple):
    """Possible points as (point, coordinate), the likeliest first, and each coordinate's scale."""

    ranked: Floats
    spread: Floats


def draw_candidates(posterior: Posterior, count: int) -> Candidates:
    """Unranked draws from the prior and from the whole support."""
    rng, bounded = posterior.rng, posterior.prior.bounded
    drawn, of_prior = posterior.prior.sample(count, rng), np.arange(count) % 4 < 3
    plain = rng.logistic(size=drawn.shape)  # uniform between two bounds, and otherwise of order 1
    z = np.where(np.isfinite(drawn) & of_prior[:, None], drawn, plain)
    low, _, high = np.sort(z[of_prior], axis=0)[of_prior.sum() * np.arange(1, 4) // 4]
    spread = np.where(bounded, np.clip(high - low, 0.1, 1.0), np.where(high > low, high - low, 1.0))
    return Candidates(z, spread)


def find_candidates(
    posterior: Posterior, count: int = CANDIDATES, sparing: bool = False
) -> Candidates:
    """Draws moved to where the data put the params. If `sparing`, it does not look past a fall."""
    rng, bounded = posterior.rng, posterior.prior.bounded
    z, spread = draw_candidates(posterior, count)
    batch = posterior.populate(z).batch
    if not np.isfinite(heights := np.array(batch.log_likelihood)).any():
        raise batch.failure()
    best = z[heights.argmax()]
    variance = posterior.log_likelihood_variance(np.tile(best, (16, 1)))
    anchor = _sweep(posterior, best, spread, CLEAR_GAP + 4 * math.sqrt(variance), sparing)
    if (anchor != best).any():
        spread = np.where(bounded, spread, np.maximum(spread, np.abs(anchor - best) / 2))
        near = np.vstack([anchor, anchor + spread * rng.standard_normal((len(z) // 4, len(best)))])
        z, heights = np.vstack([z, near]), np.append(heights, posterior.log_likelihood(near))
    return Candidates(z[np.argsort(-heights)[: np.isfinite(heights).sum()]], spread)


def _sweep(posterior: Posterior, z: Floats, spread: Floats, gain: float, sparing: bool) -> Floats:
    """Move one coordinate at a time, over many orders of magnitude, wherever that gains this much.

    Of the moves that are about as good as the best it takes the shortest, to stay off the plateau
    where a variance is as good as 0.
    """
    for _ in range(SWEEPS):
        before = z
        for at, bounded in enumerate(posterior.prior.bounded):
            moves = LOG_MOVES if bounded else np.union1d(spread[at] * _NEAR_MOVES, _FAR_MOVES)
            moves = circles.wrapped(moves.astype(float), posterior.prior.likelihood_periods[at])
            # A prior may have put the point hundreds of logs away, or on the far side of 0.
            values = np.append(z[at] + np.append(0.0, np.column_stack([moves, -moves])), 0.0)
            points = np.tile(z, (len(values), 1))
            points[:, at] = values
            heights = (
                _outwards(posterior, points, gain) if sparing else posterior.log_likelihood(points)
            )
            z = points[np.argmax(heights >= heights.max() - gain)]
        if (z == before).all():
            break
    return z


def _outwards(posterior: Posterior, points: Floats, gain: float) -> Floats:
    """The heights of a sweep's points, but -inf past a clear fall on each side."""
    heights = np.full(len(points), -np.inf)
    heights[[0, -1]] = posterior.log_likelihood(points[[0, -1]])
    ahead = np.array([1, 2])
    while len(ahead) and ahead[-1] < len(points) - 1:
        heights[ahead] = posterior.log_likelihood(points[ahead])
        before = heights[np.maximum(ahead - 2, 0)]
        ahead = ahead[heights[ahead] >= before - gain] + 2
    return heights
