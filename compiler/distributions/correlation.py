"""A prior for correlation matrices (Lewandowski, Kurowicka and Joe, 2009).

Its coordinates are the log odds of (1 + r) / 2, for each partial correlation r of a row with an
earlier one, given the rows before that one. Any values of them give a correlation matrix.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from driftline.compiler import linalg
from driftline.compiler.distributions.base import (
    ONE,
    SUM_TOLERANCE,
    TRUE,
    ZERO,
    Distribution,
    Noise,
    Support,
    is_finite,
)
from driftline.compiler.distributions.real import Forms
from driftline.compiler.distributions.vector import each_draw
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import absolute, exp, lgamma, log, log1p, sqrt
from driftline.compiler.ir.graph import Node, Shape, ShapeError, apply, concat, literal, where

LARGEST_ORDER = 30


def _log_room(z: Node) -> Node:
    """log(1 - r²)."""
    return math.log(4) - apply("softplus", z) - apply("softplus", -z)


def from_coordinates(z: Node, order: int) -> Node:
    """The last axis of `z` runs along the rows of the lower triangle."""

    def one(z: Node) -> Node:
        entries, partial, shrink = [], apply("tanh", z / 2), exp(_log_room(z) / 2)
        for row in range(order):
            left, start = ONE, row * (row - 1) // 2
            for k in range(start, start + row):
                entries.append(partial[k] * left)
                left = left * shrink[k]
            entries += [left, *[ZERO] * (order - row - 1)]
        lower = concat(entries, (order, order))
        product = arrays.matmul(lower, arrays.transpose(lower))
        return concat([ONE if i == j else product[max(i, j), min(i, j)] for i, j in cells], square)

    square = order, order
    cells = list(np.ndindex(square))
    return each_draw(one, (z, 1))


def log_jacobian(z: Node, order: int) -> Node:
    """Of the elements below the diagonal, as a term for each coordinate."""
    return (order - np.tril_indices(order, -1)[1]) / 2 * _log_room(z) - math.log(2)


def to_coordinates(matrix: Node) -> Node:
    def one(matrix: Node) -> Node:
        lower, (rows, columns) = linalg.cholesky(matrix), np.tril_indices(matrix.shape[0], -1)
        left = sqrt(arrays.matmul(lower * lower, np.tri(matrix.shape[0])))
        partial = (lower / left)[rows, columns]
        return log1p(partial) - log1p(-partial)

    return each_draw(one, (matrix, 2))


def is_correlation(matrix: Node) -> Node:
    """A singular matrix is on the edge, and counts."""

    def one(matrix: Node) -> Node:
        symmetric = arrays.every(absolute(matrix - arrays.transpose(matrix)) <= 1e-8)
        unit = arrays.every(absolute(arrays.diagonal(matrix) - 1) <= SUM_TOLERANCE)
        return symmetric & unit & is_finite(arrays.total(linalg.cholesky(matrix)))

    return each_draw(one, (matrix, 2)) > 0


@dataclass(frozen=True, eq=False)
class LKJCorr(Distribution):
    """The whole n by n matrix, with a density in proportion to its determinant to the power
    eta - 1, over the elements below the diagonal."""

    n: Node
    eta: Node
    event_rank = 2
    places: ClassVar[tuple[str, ...]] = ("param",)
    serves = "a param's prior"
    rule = "eta must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def of_order(n: int, eta: Node) -> Distribution:
            if not 2 <= n <= LARGEST_ORDER:
                raise ShapeError(f"n of LKJCorr must be from 2 to {LARGEST_ORDER}, but is {n}")
            return cls(literal(n), eta)

        return (of_order,)

    @property
    def order(self) -> int:
        return int(self.n.attr)

    @property
    def _shapes(self) -> Node:
        """Both shapes of the Beta that each partial correlation has, on -1 to 1."""
        return self.eta[..., None] + (self.order - 2 - np.tril_indices(self.order, -1)[1]) / 2

    def shape(self) -> Shape:
        return (*self.eta.shape, self.order, self.order)

    def valid(self) -> Node:
        return (self.eta > 0) & is_finite(self.eta)

    def support(self) -> Support:
        return Support(-ONE, ONE, correlation=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        own = (*shape[:-2], self._shapes.shape[-1])
        z = noise.log_gamma(own, self._shapes) - noise.log_gamma(own, self._shapes)
        return from_coordinates(z, self.order)

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        b = self._shapes
        area = arrays.total((2 * b - 1) * math.log(2) + 2 * lgamma(b) - lgamma(2 * b), -1)
        pivots = each_draw(lambda matrix: arrays.diagonal(linalg.cholesky(matrix)), (x, 2))
        density = 2 * (self.eta - 1) * arrays.total(log(pivots), -1) - area
        return where(is_correlation(x) & arrays.every(pivots > 0, -1), density, -math.inf)
