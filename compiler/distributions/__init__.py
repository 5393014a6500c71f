"""The language's distributions. Defining a subclass of `Distribution` in a file here adds it."""

from driftline.compiler.distributions import (
    circular,
    correlation,
    discrete,
    flat,
    gram_charlier,
    inflated,
    own,
    positive,
    real,
    stationary,
    truncated,
    urns,
    vector,
)
from driftline.compiler.distributions.base import DISTRIBUTIONS, Distribution, Noise, Support

__all__ = [
    "DISTRIBUTIONS",
    "Distribution",
    "Noise",
    "Support",
    "circular",
    "correlation",
    "discrete",
    "flat",
    "gram_charlier",
    "inflated",
    "own",
    "positive",
    "real",
    "stationary",
    "truncated",
    "urns",
    "vector",
]
