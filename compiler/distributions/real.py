"""Distributions on the real line and on intervals of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from driftline.compiler.distributions.base import (
    ONE,
    SMALLEST,
    ZERO,
    Distribution,
    Noise,
    Support,
    is_finite,
    is_simplex,
    log_difference,
    log_sum,
    normalised,
    signed_square,
)
from driftline.compiler.distributions.discrete import choose
from driftline.compiler.distributions.tails import log_beta_cdf
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import (
    absolute,
    clip,
    exp,
    expm1,
    lgamma,
    log,
    log1p,
    minimum,
    sqrt,
)
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    apply,
    broadcast,
    equal,
    is_literal,
    positions,
    where,
)
from driftline.compiler.ir.operations import LOG_ROOT_2PI

LOG_2 = math.log(2)
Forms = tuple[Callable[..., Distribution], ...]


class Symmetric(Distribution, abstract=True):
    """A shifted and scaled copy of a standard form that is symmetric about 0."""

    def location_and_scale(self) -> tuple[Node, Node]:
        raise NotImplementedError

    def standard_sample(self, noise: Noise, shape: Shape) -> Node:
        raise NotImplementedError

    def standard_log_density(self, z: Node) -> Node:
        raise NotImplementedError

    def standard_log_cdf(self, z: Node) -> Node:
        raise NotImplementedError

    def standard_quantile(self, log_p: Node) -> Node:
        raise NotImplementedError

    def standardised(self, x: Node) -> Node:
        location, scale = self.location_and_scale()
        return (x - location) * (1 / scale)  # the division leaves the loop when the scale can

    def valid(self) -> Node:
        return self.location_and_scale()[1] >= 0

    def sample(self, noise: Noise, shape: Shape) -> Node:
        location, scale = self.location_and_scale()
        return location + scale * self.standard_sample(noise, shape)

    def log_density_inside(self, x: Node) -> Node:
        scale = self.location_and_scale()[1]
        # Volatility models write the scale as an exponential, whose logarithm is at hand.
        log_scale = scale.args[0] if scale.op == "exp" else log(scale)
        return self.standard_log_density(self.standardised(x)) - log_scale

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        z = self.standardised(x)
        return self.standard_log_cdf(z), self.standard_log_cdf(-z)

    def log_mass(self, above: Node, up_to: Node) -> Node:
        if is_literal(above, -math.inf) or is_literal(up_to, math.inf):
            return super().log_mass(above, up_to)
        start, end = self.standardised(above), self.standardised(up_to)
        mirrored = start > -end  # then the upper tail serves better
        outer, inner = where(mirrored, -start, end), where(mirrored, -end, start)
        return log_difference(self.standard_log_cdf(outer), self.standard_log_cdf(inner))

    def quantile(self, log_p: Node, upper: Node) -> Node:
        location, scale = self.location_and_scale()
        return location + where(upper, -scale, scale) * self.standard_quantile(log_p)


@dataclass(frozen=True, eq=False)
class Normal(Symmetric):
    mu: Node = ZERO
    sigma: Node = ONE
    rule = "the sd must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def by_variance(mu: Node = ZERO, *, var: Node) -> Distribution:
            return cls(mu, sqrt(var))

        def by_precision(mu: Node = ZERO, *, tau: Node) -> Distribution:
            return cls(mu, 1 / sqrt(tau))

        return cls, by_variance, by_precision

    def location_and_scale(self) -> tuple[Node, Node]:
        return self.mu, self.sigma

    def standard_sample(self, noise: Noise, shape: Shape) -> Node:
        return noise("normal", shape)

    def standard_log_density(self, z: Node) -> Node:
        return -0.5 * z * z - LOG_ROOT_2PI

    def standard_log_cdf(self, z: Node) -> Node:
        return apply("log_ndtr", z)

    def standard_quantile(self, log_p: Node) -> Node:
        return apply("ndtri_exp", log_p)

    def moments(self) -> tuple[Node, Node]:
        return self.mu, self.sigma**2


@dataclass(frozen=True, eq=False)
class StudentT(Symmetric):
    nu: Node
    mu: Node = ZERO
    sigma: Node = ONE
    rule = "nu and sigma must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def by_precision(nu: Node, mu: Node = ZERO, *, lam: Node) -> Distribution:
            return cls(nu, mu, 1 / sqrt(lam))

        return cls, by_precision

    def location_and_scale(self) -> tuple[Node, Node]:
        return self.mu, self.sigma

    def valid(self) -> Node:
        return (self.nu > 0) & (self.sigma >= 0)

    def standard_sample(self, noise: Noise, shape: Shape) -> Node:
        half = 0.5 * self.nu
        return noise("normal", shape) * sqrt(half / noise("gamma", shape, half))

    def standard_log_density(self, z: Node) -> Node:
        half = 0.5 * self.nu
        exact = lgamma(half + 0.5) - lgamma(half) - 0.5 * log(half)
        ratio = where(half > 1e4, -0.125 / half, exact)  # the difference cancels for large nu
        return ratio - LOG_ROOT_2PI - (half + 0.5) * log1p(z * z * (1 / self.nu))

    def standard_log_cdf(self, z: Node) -> Node:
        twice = 2 * apply("stdtr", self.nu, z)
        return log_beta_cdf(0.5 * self.nu, 0.5 * ONE, self.nu / (self.nu + z * z), twice) - LOG_2

    def standard_quantile(self, log_p: Node) -> Node:
        return apply("stdtrit", self.nu, exp(log_p))

    def moments(self) -> tuple[Node, Node]:
        return self.mu, where(self.nu > 2, self.sigma**2 * self.nu / (self.nu - 2), math.nan)


@dataclass(frozen=True, eq=False)
class Cauchy(Symmetric):
    alpha: Node
    beta: Node
    rule = "beta must be positive"

    def location_and_scale(self) -> tuple[Node, Node]:
        return self.alpha, self.beta

    def standard_sample(self, noise: Noise, shape: Shape) -> Node:
        return apply("tan", math.pi * (noise("uniform", shape) - 0.5))

    def standard_log_density(self, z: Node) -> Node:
        return -log1p(z * z) - math.log(math.pi)

    def standard_log_cdf(self, z: Node) -> Node:
        return log(apply("atan2", 1.0, -z) / math.pi)

    def standard_quantile(self, log_p: Node) -> Node:
        return -1 / apply("tan", math.pi * exp(log_p))


@dataclass(frozen=True, eq=False)
class Laplace(Symmetric):
    mu: Node
    b: Node
    rule = "b must be positive"

    def location_and_scale(self) -> tuple[Node, Node]:
        return self.mu, self.b

    def standard_sample(self, noise: Noise, shape: Shape) -> Node:
        centred = noise("uniform", shape) - 0.5
        return apply("sign", centred) * log1p(-2 * absolute(centred))

    def standard_log_density(self, z: Node) -> Node:
        return -absolute(z) - LOG_2

    def standard_log_cdf(self, z: Node) -> Node:
        return where(z < 0, z - LOG_2, log1p(-0.5 * exp(-z)))

    def standard_quantile(self, log_p: Node) -> Node:
        return where(log_p < -LOG_2, log_p + LOG_2, -log(-2 * expm1(log_p)))

    def moments(self) -> tuple[Node, Node]:
        return self.mu, 2 * self.b**2


@dataclass(frozen=True, eq=False)
class Uniform(Distribution):
    lower: Node = ZERO
    upper: Node = ONE
    rule = "lower must be below upper, and both finite"

    def valid(self) -> Node:
        return (self.lower <= self.upper) & is_finite(self.upper - self.lower)

    def support(self) -> Support:
        return Support(self.lower, self.upper)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return self.lower + (self.upper - self.lower) * noise("uniform", shape)

    def log_density_inside(self, x: Node) -> Node:
        return broadcast(-log(self.upper - self.lower), x.shape)

    def moments(self) -> tuple[Node, Node]:
        return (self.lower + self.upper) / 2, (self.upper - self.lower) ** 2 / 12

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        width = self.upper - self.lower
        return log((x - self.lower) / width), log((self.upper - x) / width)

    def quantile(self, log_p: Node, upper: Node) -> Node:
        reach = (self.upper - self.lower) * exp(log_p)
        return where(upper, self.upper - reach, self.lower + reach)


@dataclass(frozen=True, eq=False)
class Beta(Distribution):
    alpha: Node
    beta: Node
    rule = "alpha and beta must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def by_size(*, mu: Node, nu: Node) -> Distribution:
            return cls(mu * nu, (1 - mu) * nu)

        def by_moments(*, mu: Node, sigma: Node) -> Distribution:
            return by_size(mu=mu, nu=mu * (1 - mu) / signed_square(sigma) - 1)

        return cls, by_moments, by_size

    def valid(self) -> Node:
        return (self.alpha > 0) & (self.beta > 0)

    def support(self) -> Support:
        return Support(ZERO, ONE, open=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        odds = noise.log_gamma(shape, self.alpha) - noise.log_gamma(shape, self.beta)
        return clip(apply("sigmoid", odds), SMALLEST, 1 - 2.0**-53)  # rounding can reach a bound

    def log_density_inside(self, x: Node) -> Node:
        a, b = self.alpha, self.beta
        return (a - 1) * log(x) + (b - 1) * log1p(-x) + (lgamma(a + b) - lgamma(a) - lgamma(b))

    def moments(self) -> tuple[Node, Node]:
        mean = self.alpha / (self.alpha + self.beta)
        return mean, mean * (1 - mean) / (self.alpha + self.beta + 1)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        a, b = self.alpha, self.beta
        return log_beta_cdf(a, b, x), log_beta_cdf(b, a, 1 - x)

    def quantile(self, log_p: Node, upper: Node) -> Node:
        a, b = where(upper, self.beta, self.alpha), where(upper, self.alpha, self.beta)
        point = apply("betaincinv", a, b, exp(log_p))
        return where(upper, 1 - point, point)


@dataclass(frozen=True, eq=False)
class NormalMixture(Distribution):
    w: Node
    mu: Node
    sigma: Node = ONE
    ranks: ClassVar[dict[str, int]] = {"w": 1, "mu": 1, "sigma": 1}
    rule = "w must be probabilities that add up to 1, and sigma must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def spread(w: Node, mu: Node, sigma: Node = ONE) -> Distribution:
            """A single mean or sd serves every component."""
            mu, sigma = (a if a.shape else broadcast(a, w.shape[-1:]) for a in (mu, sigma))
            return cls(w, mu, sigma)

        def by_precision(w: Node, mu: Node, *, tau: Node) -> Distribution:
            return spread(w, mu, 1 / sqrt(tau))

        return spread, by_precision

    @property
    def components(self) -> Normal:
        return Normal(self.mu, self.sigma)

    def valid(self) -> Node:
        return is_simplex(self.w) & arrays.every(self.sigma >= 0, -1)

    def _chosen(self, weights: Node, noise: Noise, shape: Shape) -> Normal:
        mask = equal(choose(weights, noise, shape)[..., None], positions(weights.shape[-1:]))
        return self.components.mapped(lambda a: arrays.total(where(mask, a, 0.0), -1))

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return self._chosen(self.w, noise, shape).sample(noise, shape)

    def _mixed(self, log_terms: Node) -> Node:
        return log_sum(log(normalised(self.w)) + log_terms)

    def log_density_inside(self, x: Node) -> Node:
        return self._mixed(self.components.log_density(x[..., None]))

    def moments(self) -> tuple[Node, Node]:
        w = normalised(self.w)
        mean = arrays.total(w * self.mu, -1)
        return mean, arrays.total(w * (self.sigma**2 + (self.mu - mean[..., None]) ** 2), -1)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        below, beyond = self.components.log_tails(x[..., None])
        return minimum(self._mixed(below), 0.0), minimum(self._mixed(beyond), 0.0)

    def log_mass(self, above: Node, up_to: Node) -> Node:
        """Between two components, neither tail of the whole would keep its digits."""
        return self._mixed(self.components.log_mass(above[..., None], up_to[..., None]))

    def sample_between(self, noise: Noise, shape: Shape, above: Node, up_to: Node) -> Node:
        masses = log(self.w) + self.components.log_mass(above[..., None], up_to[..., None])
        weights = exp(masses - log_sum(masses)[..., None])
        return self._chosen(weights, noise, shape).sample_between(noise, shape, above, up_to)
