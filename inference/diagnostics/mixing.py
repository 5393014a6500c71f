"""R-hat and effective sample sizes (Vehtari and others, 2021), of draws as (element, chain, draw).

They equal ArviZ's, whose import takes longer than most fits.
"""

from __future__ import annotations

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from driftline.inference.core.series import Floats


def effective_size(draws: Floats) -> Floats:
    """For a mean, from split chains, by Geyer's (1992) initial monotone sequence."""
    draws = _split(draws)
    _, chains, length = draws.shape
    means = draws.mean(axis=2)
    spectra = np.abs(np.fft.rfft(draws - means[..., None], 2 * length)) ** 2
    covariances = np.fft.irfft(spectra.mean(axis=1))[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    total = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / total
    correlations[:, 0] = 1.0
    count = max((length - 1) // 2, 1)
    even = correlations[:, : 2 * count : 2]
    pairs = even + correlations[:, 1 : 2 * count : 2]
    pairs[:, -1] = 0.0
    ends = (pairs <= 0).argmax(axis=1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < ends[:, None])
    time = 2 * kept.sum(axis=1) - 1 + np.maximum(even[np.arange(len(ends)), ends], 0)
    size = chains * length
    return np.where(total[:, 0] == 0, size, size / np.maximum(time, 1 / math.log10(size)))


def bulk_size(draws: Floats) -> Floats:
    return effective_size(_normal_scores(draws))


def tail_size(draws: Floats) -> Floats:
    limits = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.minimum(*(effective_size(1.0 * (draws <= limit)) for limit in limits))


def r_hat(draws: Floats) -> Floats:
    """The larger of those for the location and the scale."""

    def plain(scores: Floats) -> Floats:
        between = scores.mean(axis=2).var(axis=1, ddof=1)
        return np.sqrt(between / scores.var(axis=2, ddof=1).mean(axis=1) + 1 - 1 / scores.shape[2])

    draws = _split(draws)
    # The two middle draws tie for distance from the median, and rounding must not decide that.
    low, high = (
        np.quantile(draws, 0.5, axis=(1, 2), keepdims=True, method=side)
        for side in ("lower", "higher")
    )
    folded = np.maximum(low - draws, draws - high)
    return np.fmax(plain(_normal_scores(draws)), plain(_normal_scores(folded)))


def _split(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Floats) -> Floats:
    """Of the ranks among all chains. Ties share their mean rank."""
    scores, table = np.empty(draws.shape), _scores_of_ranks(draws[0].size)
    for values, own in zip(draws, scores, strict=True):
        _, places, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
        own.flat = table[2 * counts.cumsum() - counts - 1][places]
    return scores


@lru_cache(maxsize=4)
def _scores_of_ranks(count: int) -> Floats:
    """At the ranks 1, 1.5, 2 and so on. SciPy would take longer to import than this takes."""
    shares = (np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)
    return np.fromiter(map(NormalDist().inv_cdf, shares.tolist()), float)
