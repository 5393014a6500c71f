"""A normal density reshaped by a Hermite series."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from driftline.compiler import hermite
from driftline.compiler.distributions.base import (
    ONE,
    ZERO,
    Distribution,
    Noise,
    is_finite,
    log_complement,
)
from driftline.compiler.distributions.real import Forms
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import absolute, exp, log, maximum, minimum
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    ShapeError,
    apply,
    broadcast,
    equal,
    literal,
    positions,
    where,
)
from driftline.compiler.ir.operations import LOG_ROOT_2PI

FIRST_ORDER, HIGHEST_ORDER = 3, 12


@dataclass(frozen=True, eq=False)
class GramCharlier(Distribution):
    """φ(z) (1 + Σ cₙ Heₙ(z) / √n!) / sigma, with z = (x - mu) / sigma and n from 3.

    Where the series is negative the density is 0, and the rest is scaled to integrate to 1. The
    CDF, the moments and the draws are all those of that density.
    """

    mu: Node
    sigma: Node
    coefficients: Node
    ranks: ClassVar[dict[str, int]] = {"coefficients": 1}
    rule = "sigma must be positive, and the coefficients finite"

    @classmethod
    def forms(cls) -> Forms:
        def listed(mu: Node, sigma: Node, coefficients: Node) -> Distribution:
            if coefficients.shape[-1:] == (0,):
                return cls(mu, sigma, arrays.zeros((1,)))
            return cls(mu, sigma, coefficients if coefficients.shape else coefficients[None])

        return (listed,)

    def shape(self) -> Shape:
        if self.coefficients.shape[-1] > (most := HIGHEST_ORDER - FIRST_ORDER + 1):
            raise ShapeError(f"GramCharlier takes at most {most} coefficients")
        return super().shape()

    def valid(self) -> Node:
        return (self.sigma >= 0) & arrays.every(is_finite(self.coefficients), -1)

    def _series(self, mirrored: bool = False) -> _Series:
        terms = [ONE, ZERO, ZERO]
        for n in range(FIRST_ORDER, FIRST_ORDER + self.coefficients.shape[-1]):
            sign = (-1) ** n if mirrored else 1
            terms.append(
                self.coefficients[..., n - FIRST_ORDER] * (sign / math.factorial(n) ** 0.5)
            )
        return _Series(terms)

    def negative_mass(self) -> Node:
        """The area that is cut off where the series is negative."""
        return self._series().moment(0) - 1

    def _standardised(self, x: Node) -> Node:
        return (x - self.mu) * (1 / self.sigma)

    def log_density_inside(self, x: Node) -> Node:
        z, series = self._standardised(x), self._series()
        height = log(maximum(hermite.series(series.terms, z), 0.0)) - 0.5 * z * z
        return height - (log(self.sigma * series.moment(0)) + LOG_ROOT_2PI)

    def moments(self) -> tuple[Node, Node]:
        total, first, second = map(self._series().moment, range(3))
        mean = first / total
        return self.mu + self.sigma * mean, self.sigma**2 * (second / total - mean * mean)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        z, series = self._standardised(x), self._series()
        near = minimum(series.log_outer_tail(z) - log(series.moment(0)), 0.0)
        near = where(is_finite(z) | ~equal(z, z), near, -math.inf)
        far = log_complement(near)
        return where(z > 0, far, near), where(z > 0, near, far)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return self.mu + self.sigma * self._series().quantile(noise("uniform", shape))

    def quantile(self, log_p: Node, upper: Node) -> Node:
        p = exp(log_p)
        z = where(upper, -self._series(mirrored=True).quantile(p), self._series().quantile(p))
        return self.mu + self.sigma * z


class _Series:
    """The positive part of φ times a Hermite series. Between two of `edges` it has one sign."""

    def __init__(self, terms: Sequence[Node]) -> None:
        self.terms = terms
        self._columns = [term[..., None] for term in terms]
        self.roots = apply("hermite_root", literal(np.arange(len(terms) - 1)), *self._columns)
        self.edges = _between(literal(-hermite.REACH), self.roots, literal(hermite.REACH))

    def _integrals(self, terms: Sequence[Node]) -> Node:
        """Of φ times a series, up to each edge."""
        z = self.edges
        density = exp(-0.5 * z * z - LOG_ROOT_2PI)
        return terms[0] * exp(apply("log_ndtr", z)) - density * hermite.series(terms[1:], z)

    def moment(self, power: int) -> Node:
        terms = self._columns
        for _ in range(power):
            terms = hermite.times_z(terms)
        kept = _steps(self._integrals(self._columns)) > 0
        return arrays.total(where(kept, _steps(self._integrals(terms)), 0.0), -1)

    def log_outer_tail(self, z: Node) -> Node:
        """Of the mass beyond z on the side away from 0. It is summed in units of φ(z)."""

        def signed_tail(terms: Sequence[Node], at: Node) -> Node:
            mills = exp(apply("log_ndtr", -absolute(at)) + 0.5 * at * at + LOG_ROOT_2PI)
            return where(at > 0, -mills, mills) - hermite.series(terms[1:], at)

        roots, upper, column = self.roots, z > 0, z[..., None]
        own = signed_tail(self.terms, z)
        farther = where(upper[..., None], roots > column, roots < column)
        decayed = signed_tail(self._columns, roots) * exp(0.5 * (column - roots) * (column + roots))
        inner = where(farther, decayed, own[..., None])
        integrals = _between(where(upper, own, 0.0), inner, where(upper, 0.0, own))
        mass = arrays.total(maximum(_steps(integrals), 0.0), -1)
        return log(mass) - 0.5 * z * z - LOG_ROOT_2PI

    def quantile(self, p: Node) -> Node:
        integrals = self._integrals(self._columns)
        masses = maximum(_steps(integrals), 0.0)
        count = masses.shape[-1]
        sums = arrays.total(masses[..., None, :] * np.tri(count), -1)
        wanted = p * sums[..., -1]
        index = arrays.total(sums[..., :-1] < wanted[..., None], -1)
        chosen = equal(index[..., None], positions((count,)))
        offset, low, high = (
            arrays.total(where(chosen, each, 0.0), -1)
            for each in (
                integrals[..., :-1] - (sums - masses),
                self.edges[..., :-1],
                self.edges[..., 1:],
            )
        )
        return apply("hermite_solve", wanted + offset, low, high, *self.terms)


def _between(first: Node, middle: Node, last: Node) -> Node:
    ends = [broadcast(end, middle.shape[:-1])[..., None] for end in (first, last)]
    return arrays.join([ends[0], middle, ends[1]], -1)


def _steps(values: Node) -> Node:
    return values[..., 1:] - values[..., :-1]
