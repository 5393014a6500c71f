"""Where searches for the highest peak of a likelihood begin, and when there have been enough.

Nothing here knows how a peak is climbed. Priors only suggest candidates: the likelihood itself
finds each param's scale, so a prior that is vague or far off does not change the answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress
from driftline.inference.core import circles
from driftline.inference.core.series import Floats
from driftline.inference.parameters.posterior import Posterior

CANDIDATES, STARTS = 1000, 6
FURTHER_STARTS, FINE_GRID = 12, 4000  # once the searches have ended on peaks of several heights
SWEEPS = 4  # of the coordinates, which is enough to find scales that depend on each other
CLEAR_GAP = 2.0  # in log-likelihood: about the edge of a 95% interval
SAME_HEIGHT = 1e-3

# Moves along one coordinate: in logs or logits; in units of its spread; and in any units at all.
_LOG_MOVES = np.array([1, 2, 3, 4.5, 6, 8, 11, 14, 18, 23, 30, 40, 55])
_NEAR_MOVES, _FAR_MOVES = 4.0 ** np.arange(-2, 3), 6.0 ** np.arange(-15, 21)


class Peak(NamedTuple):
    """Where a search ended, on the prior's coordinates `z`.

    `information` is the curvature there. It is a `strict` peak if the search came to rest, and the
    likelihood falls in every direction.
    """

    z: Floats
    log_likelihood: float
    information: Floats
    strict: bool


class Candidates(NamedTuple):
    """Possible points as (point, coordinate), the likeliest first, and each coordinate's scale."""

    ranked: Floats
    spread: Floats


Climb = Callable[[Floats, Floats], Peak]  # from a point, with each coordinate's scale


def find_candidates(posterior: Posterior, count: int = CANDIDATES) -> Candidates:
    """Draws from the prior and from the whole support, moved to where the data put the params."""
    rng, bounded = posterior.rng, posterior.prior.bounded
    drawn = posterior.prior.sample(count, rng)
    plain = rng.logistic(size=drawn.shape)  # uniform between two bounds, and otherwise of order 1
    z = np.where(np.isfinite(drawn) & (np.arange(count) % 4 < 3)[:, None], drawn, plain)
    batch = posterior.populate(z).batch
    if not np.isfinite(heights := np.array(batch.log_likelihood)).any():
        raise batch.failure()
    low, high = np.quantile(z[np.arange(count) % 4 < 3], [0.25, 0.75], axis=0)
    spread = np.where(bounded, np.clip(high - low, 0.1, 1.0), np.where(high > low, high - low, 1.0))
    best = z[heights.argmax()]
    variance = posterior.log_likelihood_variance(np.tile(best, (16, 1)))
    anchor = _sweep(posterior, best, spread, CLEAR_GAP + 4 * math.sqrt(variance))
    if (anchor != best).any():
        spread = np.where(bounded, spread, np.maximum(spread, np.abs(anchor - best) / 2))
        near = np.vstack([anchor, anchor + spread * rng.standard_normal((count // 4, len(best)))])
        z, heights = np.vstack([z, near]), np.append(heights, posterior.log_likelihood(near))
    return Candidates(z[np.argsort(-heights)[: np.isfinite(heights).sum()]], spread)


def find_peaks(posterior: Posterior, candidates: Candidates, climb: Climb) -> list[Peak]:
    """Where each search of an exact likelihood ended, the highest first."""
    ranked, spread = candidates
    peaks: list[Peak] = []

    def search(starts: Floats) -> None:
        for number, start in enumerate(starts, 1):
            peaks.append(climb(start, spread))
            progress("mle", number, len(starts))
        peaks.sort(key=lambda peak: -peak.log_likelihood)

    # Spread over the best tenth, so that other peaks are found.
    search(ranked[np.unique(np.geomspace(1, max(len(ranked) / 10, 1), STARTS).astype(int)) - 1])
    # A search can stall where a log or logit has gone so far that the likelihood is level.
    if ((moved := _sweep(posterior, peaks[0].z, spread, SAME_HEIGHT)) != peaks[0].z).any():
        search(moved[None])
    if len(_heights(peaks)) > 1:
        search(_other_peaks(posterior, peaks[0].z, ranked))
    return peaks


def peak_concerns(peaks: list[Peak], periods: Floats) -> list[Concern]:
    """Whether another peak rivals the first, or so many were met that a higher may be unseen."""
    best, *others = peaks
    apart = [circles.wrapped(other.z - best.z, periods) for other in others]
    gaps = [
        best.log_likelihood - other.log_likelihood
        for other, step in zip(others, apart, strict=True)
        if other.strict and step @ best.information @ step > 1
    ]
    if gaps and min(gaps) < CLEAR_GAP:
        message = (
            f"The likelihood has another peak, whose log is within {min(gaps):.2f} of this one's. "
            "The standard errors ignore it."
        )
        return [Concern("several-peaks", message, "Use --method smc to see both.")]
    # Peaks that were reached only once estimate the chance of an unseen one (Good, 1953).
    if (counts := _heights(peaks)).count(1) > 1:
        message = (
            f"The likelihood has many peaks: {len(peaks)} searches ended on {len(counts)}. "
            "This is the highest of those, but there may be a higher one."
        )
        return [Concern("several-peaks", message, "Narrow the supports, or use --method smc.")]
    return []


def _heights(peaks: list[Peak]) -> list[int]:
    """How many searches ended at each height. Mirror images, as of swapped labels, count as one."""
    heights = np.sort([peak.log_likelihood for peak in peaks if peak.strict])
    if not len(heights):
        return []
    return np.bincount(np.cumsum(np.diff(heights, prepend=heights[0]) > SAME_HEIGHT)).tolist()


def _line(
    posterior: Posterior, z: Floats, coordinate: int, values: Floats
) -> tuple[Floats, Floats]:
    """The points that differ from `z` in one coordinate, and their log-likelihoods."""
    points = np.tile(z, (len(values), 1))
    points[:, coordinate] = values
    return points, posterior.log_likelihood(points)


def _sweep(posterior: Posterior, z: Floats, spread: Floats, gain: float) -> Floats:
    """Move one coordinate at a time, over many orders of magnitude, wherever that gains this much.

    Of the moves that are about as good as the best it takes the shortest, to stay off the plateau
    where a variance is as good as 0.
    """
    for _ in range(SWEEPS):
        before = z
        for at, bounded in enumerate(posterior.prior.bounded):
            moves = _LOG_MOVES if bounded else np.union1d(spread[at] * _NEAR_MOVES, _FAR_MOVES)
            moves = circles.wrapped(moves.astype(float), posterior.prior.likelihood_periods[at])
            values = z[at] + np.append(0.0, np.column_stack([moves, -moves]))
            # A prior may have put the point hundreds of logs away, or on the far side of 0.
            points, heights = _line(posterior, z, at, np.append(values, 0.0))
            z = points[np.argmax(heights >= heights.max() - gain)]
        if (z == before).all():
            break
    return z


def _other_peaks(posterior: Posterior, z: Floats, ranked: Floats) -> Floats:
    """Starts on the highest peaks of fine grids through `z`, and at more of the candidates."""
    tops, heights = [], []
    for at in range(len(z)):
        values = np.quantile(ranked[:, at], np.linspace(0, 1, FINE_GRID // len(z) + 3))
        points, line = _line(posterior, z, at, values)
        is_top = (line[1:-1] > line[:-2]) & (line[1:-1] > line[2:])
        is_top &= (values[:-2] > z[at]) | (values[2:] < z[at])
        tops.append(points[1:-1][is_top])
        heights.append(line[1:-1][is_top])
    on_grids = np.vstack(tops)[np.argsort(-np.concatenate(heights))][: FURTHER_STARTS // 2]
    among = ranked[: max(len(ranked) // 4, 1)]
    return np.vstack([on_grids, posterior.rng.choice(among, FURTHER_STARTS - len(on_grids))])
