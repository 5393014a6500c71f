"""Bases for smooth functions."""

from __future__ import annotations

import math

import numpy as np

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, ShapeError, apply, literal, number, where

HIGHEST_DEGREE, MOST_FUNCTIONS = 10, 1000
_ONE = literal(1.0)


def fourier_basis(x: Node, nbasis: int, period: Node = _ONE) -> Node:
    """The cosine and sine of the first harmonic, then of the second and so on, along a new axis.

    An odd `nbasis` ends on a cosine, as a full seasonal of even period does.
    """
    if not 1 <= nbasis <= MOST_FUNCTIONS:
        raise ShapeError(f"nbasis must be from 1 to {MOST_FUNCTIONS:,}, but is {nbasis}")
    turns = number(x) / where(period > 0, period, math.nan)
    angles = turns[..., None] * (2 * math.pi * np.arange(1, (nbasis + 3) // 2))
    waves = arrays.join([apply("cos", angles), apply("sin", angles)], -1)
    order = np.arange(nbasis)
    return waves[..., order // 2 + order % 2 * angles.shape[-1]]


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
