"""Arithmetic on log weights, along the last axis."""

from __future__ import annotations

import math

import numpy as np

from driftline.inference.core.series import Floats, Integers

MEDIAN_OF_CHI_SQUARE = 0.4549


def log_mean_exp(values: Floats) -> Floats:
    top = np.max(values, axis=-1, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.mean(np.exp(values - top), axis=-1)) + top[..., 0]


def jackknife_error(values: Floats) -> float:
    """The standard error of `log_mean_exp` over independent runs."""
    count = len(values)
    before = np.concatenate([[-np.inf], np.logaddexp.accumulate(values)[:-1]])
    after = np.concatenate([np.logaddexp.accumulate(values[::-1])[-2::-1], [-np.inf]])
    without = np.logaddexp(before, after)
    return float(np.sqrt((count - 1) * without.var())) if np.isfinite(without).all() else np.inf


def replicate_error(values: Floats, least_variance: float = 0.0) -> float:
    """The standard error to report for `log_mean_exp` over a few independent runs.

    They can agree by chance, so the variance is at least what is known from within them. What their
    scatter adds to that is widened, so that three errors cover about 99% of Student's t.
    """
    if len(values) == 1:
        return math.sqrt(least_variance)
    excess = max(jackknife_error(values) ** 2 - least_variance, 0.0)
    return math.sqrt(least_variance + excess * (1 + 2 / (len(values) - 1)) ** 2)


def variance_of_pairs(first: Floats, second: Floats) -> float:
    """The typical variance of log-likelihoods that were each estimated twice."""
    alive = (first > -np.inf) & (second > -np.inf)
    squares = np.square(np.subtract(first, second, out=np.full(len(first), np.inf), where=alive))
    return float(np.median(squares)) / (2 * MEDIAN_OF_CHI_SQUARE)


def shares(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_share(log_weights: Floats) -> float:
    """The ESS as a share of the count."""
    return float(1 / (shares(log_weights) ** 2).sum() / log_weights.size)


def systematic(log_weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Indices in rising order, so that copies stay side by side."""
    weights = shares(log_weights)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count, "right")
    return np.minimum(chosen, np.flatnonzero(weights)[-1])


def tail_index(log_weights: Floats) -> float:
    """Hill's (1975) estimate, from the largest weights. Above 1/2 they have no variance."""
    count = min(int(3 * math.sqrt(len(log_weights))), len(log_weights) // 5) + 1
    edge, *largest = np.sort(log_weights)[-count - 1 :]
    return float(np.mean(largest) - edge) if edge > -np.inf else math.inf
