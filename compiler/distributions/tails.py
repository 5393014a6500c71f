"""Logarithms of the incomplete gamma and beta functions, where the functions themselves underflow.

That far out, a few terms of their continued fractions give every digit that matters (Abramowitz
and Stegun, 1964, 6.5.31 and 26.5.8).
"""

from __future__ import annotations

from driftline.compiler.distributions.base import ZERO, log_complement
from driftline.compiler.ir.functions import lgamma, log, log1p
from driftline.compiler.ir.graph import Node, apply, where

UNDERFLOWING = 1e-250
DEPTH = 3


def gamma_log_tails(a: Node, x: Node) -> tuple[Node, Node]:
    """Both tails of a Gamma with rate 1."""
    low = x < a
    needs_upper = ~low | (a < 1)  # with a small shape, the lower tail is near 1 even below the mean
    # SciPy returns at once for an x of 0, so the tail that is not needed costs nothing.
    p = apply("gammainc", a, where(low, x, 0.0))
    q = apply("gammaincc", a, where(needs_upper, x, 0.0))
    lower = upper = ZERO
    for m in range(DEPTH, 0, -1):
        lower = m * x / (a + 2 * m - (a + m) * x / (a + 2 * m + 1 + lower))
        upper = m * (m - a) / (x - a + 2 * m + 1 - upper)
    fraction = where(low, a - a * x / (a + 1 + lower), x - a + 1 - upper)
    small = where(low, p, q)
    near = where(small < UNDERFLOWING, a * log(x) - x - lgamma(a) - log(fraction), log(small))
    far = log_complement(near)
    return where(low, near, far), where(low, where(needs_upper, log(q), far), near)


def log_beta_cdf(a: Node, b: Node, x: Node, cdf: Node | None = None) -> Node:
    """The lower tail of a Beta. `cdf` is its plain value, if there is a better way to that."""
    cdf = apply("betainc", a, b, x) if cdf is None else cdf
    rest = ZERO
    for m in range(DEPTH, -1, -1):
        rest = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1) * (1 + rest))
        if m:
            rest = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m) * (1 + rest))
    front = a * log(x) + b * log1p(-x) + (lgamma(a + b) - lgamma(a + 1) - lgamma(b))
    return where(cdf < UNDERFLOWING, front - log1p(rest), log(cdf))
