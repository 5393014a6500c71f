"""Sums of the probabilities of Pólya's urn, which are those of the beta-binomial, and with negative
`a` and `b` those of the hypergeometric. NumPy and the kernels run the same loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

MOST_TERMS = 10_000_000
NEGLIGIBLE = 1e-17


def walk(
    start: float, end: float, a: float, b: float, n: float, enough: float
) -> tuple[float, float]:
    """Add up P(k) / P(start), for k beyond `start` and as far as `end`, until there is `enough`.

    Gives the sum and the last k; or NaN, if that would take more than `MOST_TERMS`.
    """
    total, term, k = 0.0, 1.0, start
    if not (abs(end - start) < math.inf and abs(a) + abs(b) < math.inf):
        return math.nan, math.nan
    one_peak = not (0.0 < a < 1.0 and 0.0 < b < 1.0)
    for _ in range(MOST_TERMS):
        if not (abs(end - k) >= 1.0 and total < enough):
            return total, k
        j = k if end > k else k - 1.0
        above, below = (n - j) * (j + a), (j + 1.0) * (n - j - 1.0 + b)
        if not above * below > 0.0:
            break
        ratio = above / below if end > k else below / above
        term, k = term * ratio, k + 1.0 if end > k else j
        total += term
        if one_peak and ratio < 1.0 and term * abs(end - k) < NEGLIGIBLE * (1.0 + total):
            return total, k
    return math.nan, math.nan


def _over_arrays(part: int, *more: float) -> Callable[..., Any]:
    return np.vectorize(lambda *given: walk(*map(float, given + more))[part], otypes=[float])


sum_values, reach_values = _over_arrays(0, math.inf), _over_arrays(1)
