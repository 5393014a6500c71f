"""Bases for smooth functions."""

from __future__ import annotations

import math

import numpy as np

from driftline.compiler.graph import Node, ShapeError, apply, literal, number, where

HIGHEST_DEGREE, MOST_FUNCTIONS = 10, 1000
_ONE = literal(1.0)


def periodic_bspline_basis(x: Node, nbasis: int, degree: int = 3, period: Node = _ONE) -> Node:
    """B-splines on evenly spaced knots round a circle, along a new last axis. They add up to 1.

    As in pomp, function k peaks at k / nbasis of the period if the degree is odd, and half a knot
    earlier if it is even.
    """
    if not 1 <= degree <= HIGHEST_DEGREE:
        raise ShapeError(f"the degree must be from 1 to {HIGHEST_DEGREE}, but is {degree}")
    if not degree <= nbasis <= MOST_FUNCTIONS:
        raise ShapeError(f"nbasis must be from the degree to {MOST_FUNCTIONS:,}, but is {nbasis}")
    reach = (degree + 1) / 2
    peaks = np.arange(nbasis) - (reach % 1)
    knots = number(x) * where(period > 0, nbasis / period, math.nan)
    gap = apply("abs", apply("modulo", knots[..., None] - peaks + nbasis / 2, nbasis) - nbasis / 2)

    def height(distance: Node) -> Node:
        """As truncated powers, taken from the nearer end so that little cancels."""
        total = literal(0.0)
        for j in range(math.ceil(reach)):
            weight = (-1) ** j * math.comb(degree + 1, j) / math.factorial(degree)
            total += weight * apply("maximum", reach - j - distance, 0.0) ** degree
        return total

    return height(gap) + height(nbasis - gap) if 2 * reach > nbasis else height(gap)
