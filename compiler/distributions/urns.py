"""Counts in a sample from an urn, whose CDFs are sums with no closed form."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from driftline.compiler.distributions.base import (
    ONE,
    ZERO,
    Distribution,
    Noise,
    Support,
    is_count,
    is_finite,
)
from driftline.compiler.ir.functions import (
    absolute,
    clip,
    exp,
    expm1,
    floor,
    lgamma,
    log,
    log1p,
    maximum,
    minimum,
)
from driftline.compiler.ir.graph import Node, Shape, apply, where

STIRLING_FROM = 1e4


def log_rising(a: Node, count: Node) -> Node:
    """log Γ(a + count) - log Γ(a), by Stirling's series where the difference would cancel."""
    end = a + count
    series = (a - 0.5) * log1p(count / a) + count * (log(end) - 1) - count / a / (12 * end)
    return where(a > STIRLING_FROM, series, lgamma(end) - lgamma(a))


def log_ways(n: Node, k: Node) -> Node:
    fewer = minimum(k, n - k)
    return log_rising(n - fewer + 1, fewer) - lgamma(fewer + 1)


class Urn(Distribution, abstract=True):
    def urn(self) -> tuple[Node, Node, Node]:
        """`a`, `b` and `n`, as `compiler.urn.walk` takes them."""
        raise NotImplementedError

    def moments(self) -> tuple[Node, Node]:
        a, b, n = self.urn()
        share = where(n > 0, a / (a + b), 0.0)
        return n * share, n * share * (1 - share) * where(n > 1, (a + b + n) / (a + b + 1), 1.0)

    def _sums(self, above: Node, up_to: Node) -> tuple[Node, Node, Node, Node, Node]:
        """The least and the greatest count in the range, the one nearest the mean, and the
        probabilities on each side of that one over its own."""
        support = self.support()
        low = clip(floor(above) + 1, support.lower, support.upper)
        high = clip(floor(up_to), low, support.upper)
        start = clip(apply("rint", self.moments()[0]), low, high)
        down, up = (apply("urn_sum", start, end, *self.urn()) for end in (low, high))
        return low, high, start, down, up

    def log_mass(self, above: Node, up_to: Node) -> Node:
        low, _, start, down, up = self._sums(above, up_to)
        mass = minimum(self.log_density_inside(start) + log1p(down + up), 0.0)
        return where((low <= above) | (low > up_to), -math.inf, mass)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        support = self.support()
        return self.log_mass(support.lower - 1, x), self.log_mass(x, support.upper)

    def _inverted(self, u: Node, above: Node, up_to: Node) -> Node:
        low, high, start, down, up = self._sums(above, up_to)
        past = u * (down + 1 + up) - down
        end, enough = where(past < 0, low, high), where(past < 0, -past, past - 1)
        count = apply("urn_reach", start, end, *self.urn(), enough)
        return where(is_finite(past), count, math.nan)

    def quantile(self, log_p: Node, upper: Node) -> Node:
        u = where(upper, -expm1(log_p), exp(log_p))
        return self._inverted(u, -ONE, self.support().upper)

    def sample_between(self, noise: Noise, shape: Shape, above: Node, up_to: Node) -> Node:
        return self._inverted(noise("uniform", shape), above, up_to)


@dataclass(frozen=True, eq=False)
class BetaBinomial(Urn):
    alpha: Node
    beta: Node
    n: Node
    rule = "alpha and beta must be positive, and n must be a whole number from 0 up"

    def urn(self) -> tuple[Node, Node, Node]:
        return self.alpha, self.beta, self.n

    def valid(self) -> Node:
        positive = (self.alpha > 0) & (self.beta > 0)
        return positive & is_finite(self.alpha + self.beta) & is_count(self.n)

    def support(self) -> Support:
        return Support(ZERO, self.n, whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        odds = noise.log_gamma(shape, self.alpha) - noise.log_gamma(shape, self.beta)
        return noise("binomial", shape, self.n, apply("sigmoid", odds))

    def log_density_inside(self, x: Node) -> Node:
        a, b, n = self.urn()
        return log_ways(n, x) + log_rising(a, x) + log_rising(b, n - x) - log_rising(a + b, n)


@dataclass(frozen=True, eq=False)
class HyperGeometric(Urn):
    """How many of `n`, taken without replacement from `N`, are among the `k` marked ones."""

    N: Node
    k: Node
    n: Node
    counts: ClassVar[tuple[str, ...]] = ("N", "k", "n")
    rule = "N, k and n must be whole numbers from 0 up, and neither k nor n may exceed N"

    def urn(self) -> tuple[Node, Node, Node]:
        return -self.k, self.k - self.N, self.n

    def valid(self) -> Node:
        whole = is_count(self.N) & is_count(self.k) & is_count(self.n)
        return whole & (self.k <= self.N) & (self.n <= self.N) & is_finite(self.N)

    def support(self) -> Support:
        return Support(maximum(self.n + self.k - self.N, 0.0), minimum(self.k, self.n), whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        """To take each with the same chance gives a fair sample of about the right size. What is
        then taken or put back is a sample again, of about the root of that size. After two such
        rounds, the search is short however large the urn."""
        marked, others, wanted, found, sign = self.k, self.N - self.k, self.n, ZERO, ONE
        for _ in range(2):
            chance = wanted / maximum(marked + others, 1.0)
            hits, misses = (noise("binomial", shape, kind, chance) for kind in (marked, others))
            found, over = found + sign * hits, hits + misses > wanted
            marked, others = where(over, hits, marked - hits), where(over, misses, others - misses)
            wanted, sign = absolute(hits + misses - wanted), where(over, -sign, sign)
        rest = HyperGeometric(marked + others, marked, wanted)
        return found + sign * rest.sample_between(noise, shape, -ONE, wanted)

    def log_density_inside(self, x: Node) -> Node:
        fewer, more = minimum(self.k, self.n), maximum(self.k, self.n)  # they are interchangeable
        return log_ways(more, x) + log_ways(self.N - more, fewer - x) - log_ways(self.N, fewer)
