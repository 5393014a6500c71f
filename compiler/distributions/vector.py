"""Distributions of vectors, which fill the last axis of their target."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from driftline.compiler import linalg, matrices
from driftline.compiler.distributions.base import (
    ONE,
    SUM_TOLERANCE,
    TRUE,
    ZERO,
    Distribution,
    Noise,
    Support,
    is_count,
    is_finite,
    is_simplex,
    log_add,
    log_sum,
    normalised,
    times_log,
)
from driftline.compiler.distributions.real import Forms
from driftline.compiler.distributions.urns import log_rising
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import absolute, exp, expm1, lgamma, log, log1p, minimum, sqrt
from driftline.compiler.ir.graph import Node, Shape, broadcast, common_shape, concat, equal, where
from driftline.compiler.ir.operations import LOG_ROOT_2PI

ASYMMETRY_TOLERANCE = 1e-8  # as a correlation


def each_draw(function: Callable[..., Node], *arguments: tuple[Node, int]) -> Node:
    """Apply a function of single vectors and matrices over any leading axes, given their ranks."""
    batch = common_shape(*(node.shape[: node.ndim - rank] for node, rank in arguments))
    full = [broadcast(node, batch + node.shape[node.ndim - rank :]) for node, rank in arguments]
    results = [function(*(node[at] for node in full)) for at in np.ndindex(batch)]
    return concat(results, batch + results[0].shape)


def _spread_of_shares(p: Node) -> Node:
    return p[..., None] * (np.eye(p.shape[-1]) - p[..., None, :])


@dataclass(frozen=True, eq=False)
class MvNormal(Distribution):
    mu: Node
    cov: Node
    ranks: ClassVar[dict[str, int]] = {"mu": 1, "cov": 2}
    event_rank = 1
    rule = "cov must be symmetric and positive definite"

    @classmethod
    def forms(cls) -> Forms:
        def by_covariance(mu: Node = ZERO, cov: Node = ZERO) -> Distribution:
            return cls(mu if mu.shape else broadcast(mu, cov.shape[-1:]), cov)

        def by_factor(mu: Node = ZERO, *, chol: Node) -> Distribution:
            return by_covariance(mu, arrays.matmul(chol, arrays.transpose(chol)))

        def by_precision(mu: Node = ZERO, *, tau: Node) -> Distribution:
            return by_covariance(mu, matrices.inv(tau))

        return by_covariance, by_factor, by_precision

    def factor(self) -> Node:
        return each_draw(linalg.cholesky, (self.cov, 2))

    def valid(self) -> Node:
        def is_covariance(cov: Node) -> Node:
            scale, skew = arrays.diagonal(cov), cov - arrays.transpose(cov)
            symmetric = skew * skew <= ASYMMETRY_TOLERANCE**2 * scale[:, None] * scale
            pivots = arrays.diagonal(linalg.cholesky(cov))
            return arrays.every(symmetric) & is_finite(arrays.total(pivots))

        return each_draw(is_covariance, (self.cov, 2)) > 0

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return self.mu + each_draw(arrays.matmul, (self.factor(), 2), (noise("normal", shape), 1))

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        return self.by_distance(x, present, lambda square, count: -0.5 * square)

    def by_distance(
        self, x: Node, present: Node, fall: Callable[..., Node], *scalars: Node
    ) -> Node:
        """The log density at the mean, plus `fall` of the squared Mahalanobis distance, the number
        of elements present, and each draw's own `scalars`."""

        def one(residual: Node, cov: Node, seen: Node, *own: Node) -> Node:
            # A missing element becomes an independent standard normal at its mode.
            lower = linalg.cholesky(where(seen[:, None] & seen, cov, np.eye(seen.size)))
            z = linalg.solve_lower(lower, where(seen, residual, 0.0))
            constant = arrays.total(log(arrays.diagonal(lower)) + LOG_ROOT_2PI * seen)
            return fall(arrays.total(z * z), arrays.total(seen), *own) - constant

        given = (x - self.mu, 1), (self.cov, 2), (broadcast(present, x.shape), 1)
        return each_draw(one, *given, *((node, 0) for node in scalars))

    def moments(self) -> tuple[Node, Node]:
        return self.mu, self.cov


@dataclass(frozen=True, eq=False)
class MvStudentT(Distribution):
    nu: Node
    mu: Node
    scale: Node
    ranks: ClassVar[dict[str, int]] = {"mu": 1, "scale": 2}
    event_rank = 1
    rule = "nu must be positive, and scale must be symmetric and positive definite"

    @classmethod
    def forms(cls) -> Forms:
        def like(normal: Callable[..., Distribution], nu: Node, **given: Node) -> Distribution:
            return cls(nu, *normal(**given).nodes)

        plain, factored, inverted = MvNormal.forms()

        def by_scale(nu: Node, mu: Node = ZERO, scale: Node = ZERO) -> Distribution:
            return like(plain, nu, mu=mu, cov=scale)

        def by_sigma(nu: Node, mu: Node = ZERO, *, Sigma: Node) -> Distribution:
            return by_scale(nu, mu, Sigma)

        def by_factor(nu: Node, mu: Node = ZERO, *, chol: Node) -> Distribution:
            return like(factored, nu, mu=mu, chol=chol)

        def by_precision(nu: Node, mu: Node = ZERO, *, tau: Node) -> Distribution:
            return like(inverted, nu, mu=mu, tau=tau)

        return by_scale, by_sigma, by_factor, by_precision

    @property
    def normal(self) -> MvNormal:
        """Its limit as `nu` grows."""
        return MvNormal(self.mu, self.scale)

    def valid(self) -> Node:
        return (self.nu > 0) & is_finite(self.nu) & self.normal.valid()

    def sample(self, noise: Noise, shape: Shape) -> Node:
        half, centred = 0.5 * self.nu, MvNormal(arrays.zeros(shape), self.scale)
        stretch = sqrt(half / noise("gamma", shape[:-1], half))
        return self.mu + stretch[..., None] * centred.sample(noise, shape)

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        def fall(square: Node, count: Node, nu: Node) -> Node:
            height = log_rising(0.5 * nu, 0.5 * count) - 0.5 * count * log(0.5 * nu)
            return height - 0.5 * (nu + count) * log1p(square / nu)

        return self.normal.by_distance(x, present, fall, self.nu)

    def moments(self) -> tuple[Node, Node]:
        widening = where(self.nu > 2, self.nu / (self.nu - 2), math.nan)
        return self.mu, widening[..., None, None] * self.scale


@dataclass(frozen=True, eq=False)
class Dirichlet(Distribution):
    a: Node
    ranks: ClassVar[dict[str, int]] = {"a": 1}
    event_rank = 1
    rule = "every element of a must be positive"

    def valid(self) -> Node:
        return arrays.every(self.a > 0, -1)

    def support(self) -> Support:
        return Support(ZERO, ONE, open=True, total=ONE)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        logs = noise.log_gamma(shape, self.a)
        return exp(logs - log_sum(logs)[..., None])

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        """The missing shares merge into one, which is Dirichlet with the rest."""
        present = broadcast(present, x.shape)
        terms = arrays.total(where(present, (self.a - 1) * log(x) - lgamma(self.a), 0.0), -1)
        rest = 1 - arrays.total(where(present, x, 0.0), -1)
        rest_a = arrays.total(where(present, 0.0, self.a), -1)
        merged = where(rest > 0, (rest_a - 1) * log(rest) - lgamma(rest_a), -math.inf)
        closed = where(absolute(rest) <= SUM_TOLERANCE, 0.0, -math.inf)
        density = lgamma(arrays.total(self.a, -1)) + terms + where(rest_a > 0, merged, closed)
        return where(arrays.every(~present | (x > 0), -1), density, -math.inf)

    def moments(self) -> tuple[Node, Node]:
        count, p = arrays.total(self.a, -1), normalised(self.a)
        return p, _spread_of_shares(p) / (count[..., None, None] + 1)


def _shared_out(n: Node, x: Node, present: Node, p: Node, log_rest: Node) -> Node:
    """The log chance of the counts that are present, if each of the rest of `n` has `log_rest`."""
    terms = arrays.total(where(present, times_log(x, log(p)) - lgamma(x + 1), 0.0), -1)
    rest = n - arrays.total(where(present, x, 0.0), -1)
    merged = times_log(rest, log_rest) - lgamma(rest + 1)
    inside = arrays.every(~present | is_count(x), -1) & (rest >= 0)
    density = where(inside, lgamma(n + 1) + terms + merged, -math.inf)
    return where(equal(arrays.total(present, -1), 0), 0.0, density)


@dataclass(frozen=True, eq=False)
class Multinomial(Distribution):
    n: Node
    p: Node
    ranks: ClassVar[dict[str, int]] = {"p": 1}
    event_rank = 1
    rule = "n must be a whole number from 0 up, and p must be probabilities that add up to 1"

    def valid(self) -> Node:
        return is_count(self.n) & is_simplex(self.p)

    def support(self) -> Support:
        return Support(ZERO, self.n[..., None], whole=True, total=self.n)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        left, counts = broadcast(self.n, shape[:-1]), []
        for k in range(shape[-1] - 1):
            later = arrays.total(self.p[..., k:], -1)
            share = where(later > 0, minimum(self.p[..., k] / later, 1.0), 0.0)
            counts.append(noise("binomial", shape[:-1], left, share))
            left = left - counts[-1]
        return arrays.join([count[..., None] for count in [*counts, left]], -1)

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        """The missing counts merge into one."""
        present, p = broadcast(present, x.shape), normalised(self.p)
        return _shared_out(self.n, x, present, p, log(arrays.total(where(present, 0.0, p), -1)))

    def moments(self) -> tuple[Node, Node]:
        p = normalised(self.p)
        return self.n[..., None] * p, self.n[..., None, None] * _spread_of_shares(p)


@dataclass(frozen=True, eq=False)
class EulerMultinomial(Distribution):
    """How many of `n` leave within `dt` by each of several competing `rates` (Bretó, He, Ionides
    and King, 2009). Those who stay are not among the elements."""

    n: Node
    rates: Node
    dt: Node
    ranks: ClassVar[dict[str, int]] = {"rates": 1}
    event_rank = 1
    rule = "n must be a whole number from 0 up, and the rates and dt finite and not negative"

    @property
    def hazard(self) -> Node:
        return arrays.total(self.rates, -1) * self.dt

    @property
    def p(self) -> Node:
        """The chance of each exit. Its slopes hold where every rate is 0."""
        hazard, total = self.hazard, arrays.total(self.rates, -1)
        series = self.dt * (1 - hazard / 2 * (1 - hazard / 3))
        return self.rates * where(hazard < 1e-5, series, -expm1(-hazard) / total)[..., None]

    def valid(self) -> Node:
        rates = arrays.every(self.rates >= 0, -1) & is_finite(arrays.total(self.rates, -1))
        return is_count(self.n) & rates & (self.dt >= 0) & is_finite(self.dt)

    def support(self) -> Support:
        return Support(ZERO, self.n[..., None], whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        leaving = noise("binomial", shape[:-1], self.n, -expm1(-self.hazard))
        return Multinomial(leaving, self.rates).sample(noise, shape)

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        """The missing counts merge with those who stay."""
        present = broadcast(present, x.shape)
        unseen = arrays.total(where(present, 0.0, self.p), -1)
        log_rest = where(unseen > 0, log_add(-self.hazard, log(unseen)), -self.hazard)
        return _shared_out(self.n, x, present, self.p, log_rest)

    def moments(self) -> tuple[Node, Node]:
        return self.n[..., None] * self.p, self.n[..., None, None] * _spread_of_shares(self.p)
