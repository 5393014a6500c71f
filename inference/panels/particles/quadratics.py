"""Fit a quadratic to each series' noisy log-likelihood, in the shared params and its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from driftline.inference.core.engine import random_keys
from driftline.inference.core.series import Flags, Floats
from driftline.inference.panels.particles.filters import Keys

PORTION = 2**18  # filters in one call
CHEAP = 5e7  # particle-steps
MOST_LUCK = 2.0  # in log-likelihood, so that no one pair decides a slope


class Quadratics(NamedTuple):
    """At offsets u, series k lies `slope[k] @ u - u @ curvature[k] @ u / 2` above the centre.

    Attributes:
        errors: each pair's part in the error of the slopes, as (pair, series, coordinate).
        blur: the error of a curvature of their sum.
        sound: the series whose filters lived at nearly every point.
    """

    slope: Floats
    curvature: Floats
    errors: Floats
    blur: float
    sound: Flags


def pairs_for(dimension: int, work: float) -> int:
    """Twice as many as a curvature has terms, if each point's particle-steps are few."""
    least = dimension * (dimension + 1) // 2 + 8
    return int(np.clip(CHEAP / (3 * work), least, 2 * least))


def fit_quadratics(
    heights: Callable[[Floats, Keys], Floats],
    shape: tuple[int, int],
    radius: float,
    pairs: int,
    rng: np.random.Generator,
    maximised: int = 0,
) -> Quadratics:
    """From pairs of opposite points and the centre, each three with the same random numbers.

    The slopes are freed of two biases that are slight in one series, but add up over many.

    Args:
        heights: as (point, series), for offsets as (point, coordinate) and each point's key.
        shape: the numbers of series and of coordinates.
        maximised: how many of the last coordinates are own params to be maximised over.
    """
    count, size = shape
    u, keys = radius * rng.standard_normal((pairs, size)), np.tile(random_keys(rng, pairs), 3)
    points, portion = np.vstack([u, -u, 0 * u]), max(1, PORTION // count)
    found = [
        heights(points[k:][:portion], keys[k:][:portion]) for k in range(0, len(keys), portion)
    ]
    ahead, behind, centre = np.split(np.vstack(found), 3)
    alive = np.isfinite(ahead + behind + centre)
    ahead, behind, centre = (np.where(alive, own, 0.0) for own in (ahead, behind, centre))
    odd, even = (ahead - behind) / 2, (ahead + behind) / 2 - centre
    # A point over a cliff would otherwise decide the whole fit.
    weights = alive / (1 + (even / (2 * size + 8)) ** 2)
    i, j = np.tril_indices(size)
    half = np.zeros((count, size, size))
    # Without a constant, a quartic term in one coordinate would flatten all the others.
    squares = np.column_stack([u[:, i] * u[:, j], np.ones(pairs)])
    terms = _regressed(squares, even, weights)[0]
    half[:, i, j], misfits = terms[:, :-1], weights * (even - squares @ terms.T)
    blur = np.sqrt(2 * (misfits.sum(axis=1) ** 2).mean() / (pairs - len(i) - 1)) / radius**2
    x = u
    if maximised:
        # Away from its own best values a series wants more noise, which tilts the shared slopes.
        shared, own = np.hsplit(u, [size - maximised])
        x = np.hstack([u, shared * (own**2).sum(axis=1, keepdims=True)])
    # The log of an estimate is lowest where it is noisiest. The slope of the log of its mean is
    # the mean slope of its log, with each filter weighted by its estimate.
    luck = (ahead + behind) / 2 - squares @ terms.T
    weights = weights * np.exp((luck - np.median(luck, axis=0)).clip(-MOST_LUCK, MOST_LUCK))
    slope, inverse = _regressed(x, odd, weights)
    residuals = weights * (odd - x @ slope.T) * np.sqrt(pairs / (pairs - x.shape[1]))
    errors = np.einsum("sij,pj,ps->psi", inverse[:, :size], x, residuals)
    sound = alive.mean(axis=0) >= 0.8
    return Quadratics(slope[:, :size], -half - half.swapaxes(1, 2), errors, blur, sound)


def _regressed(x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each series' coefficients by weighted least squares, and the inverse of its normal matrix."""
    inverse = np.linalg.pinv([x.T * own @ x for own in weights.T], hermitian=True)
    return (inverse @ ((weights * y).T @ x)[..., None])[..., 0], inverse
