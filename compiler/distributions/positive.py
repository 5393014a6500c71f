"""Continuous distributions on the positive half-line."""

from __future__ import annotations

import math
from dataclasses import dataclass

from driftline.compiler.distributions.base import (
    ONE,
    SMALLEST,
    TRUE,
    ZERO,
    Distribution,
    Noise,
    Support,
    log_complement,
    signed_square,
)
from driftline.compiler.distributions.real import Cauchy, Forms, Normal, Symmetric
from driftline.compiler.distributions.tails import gamma_log_tails
from driftline.compiler.ir.functions import absolute, exp, expm1, lgamma, log, maximum, sqrt
from driftline.compiler.ir.graph import Node, Shape, apply, where

_RARE = -40.0  # below this logarithm, a cumulative hazard and its probability are the same float


class Folded(Distribution, abstract=True):
    """The absolute value of a draw that is symmetric about 0."""

    def unfolded(self) -> Symmetric:
        raise NotImplementedError

    def valid(self) -> Node:
        return self.unfolded().valid()

    def support(self) -> Support:
        return Support(ZERO)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return absolute(self.unfolded().sample(noise, shape))

    def log_density_inside(self, x: Node) -> Node:
        return self.unfolded().log_density(x) + math.log(2)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        beyond = self.unfolded().log_tails(x)[1] + math.log(2)
        flat = log(x) + self.log_density_inside(ZERO)  # near 0, the complement would cancel
        return where(beyond > -1e-6, flat, log_complement(beyond)), beyond

    def quantile(self, log_p: Node, upper: Node) -> Node:
        beyond = where(upper, log_p, log_complement(log_p))
        return self.unfolded().quantile(beyond - math.log(2), TRUE)


@dataclass(frozen=True, eq=False)
class HalfNormal(Folded):
    sigma: Node = ONE
    rule = "sigma must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def by_precision(*, tau: Node) -> Distribution:
            return cls(1 / sqrt(tau))

        return cls, by_precision

    def unfolded(self) -> Symmetric:
        return Normal(ZERO, self.sigma)

    def moments(self) -> tuple[Node, Node]:
        return self.sigma * math.sqrt(2 / math.pi), self.sigma**2 * (1 - 2 / math.pi)


@dataclass(frozen=True, eq=False)
class HalfCauchy(Folded):
    beta: Node
    rule = "beta must be positive"

    def unfolded(self) -> Symmetric:
        return Cauchy(ZERO, self.beta)


@dataclass(frozen=True, eq=False)
class LogNormal(Distribution):
    mu: Node = ZERO
    sigma: Node = ONE
    rule = "sigma must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def by_precision(mu: Node = ZERO, *, tau: Node) -> Distribution:
            return cls(mu, 1 / sqrt(tau))

        return cls, by_precision

    @property
    def logarithm(self) -> Normal:
        return Normal(self.mu, self.sigma)

    def valid(self) -> Node:
        return self.sigma >= 0

    def support(self) -> Support:
        return Support(ZERO, open=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return exp(self.logarithm.sample(noise, shape))

    def log_density_inside(self, x: Node) -> Node:
        return self.logarithm.log_density(log(x)) - log(x)

    def moments(self) -> tuple[Node, Node]:
        mean = exp(self.mu + self.sigma**2 / 2)
        return mean, mean**2 * expm1(self.sigma**2)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        return self.logarithm.log_tails(log(x))

    def log_mass(self, above: Node, up_to: Node) -> Node:
        return self.logarithm.log_mass(*(log(maximum(end, 0.0)) for end in (above, up_to)))

    def quantile(self, log_p: Node, upper: Node) -> Node:
        return exp(self.logarithm.quantile(log_p, upper))


@dataclass(frozen=True, eq=False)
class Exponential(Distribution):
    lam: Node = ONE
    rule = "lam must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def by_scale(*, scale: Node) -> Distribution:
            return cls(1 / scale)

        return cls, by_scale

    def valid(self) -> Node:
        return self.lam > 0

    def support(self) -> Support:
        return Support(ZERO)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return log(noise("uniform", shape)) * (-1 / self.lam)

    def log_density_inside(self, x: Node) -> Node:
        return log(self.lam) - self.lam * x

    def moments(self) -> tuple[Node, Node]:
        return 1 / self.lam, 1 / self.lam**2

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        return log_complement(-self.lam * x), -self.lam * x

    def quantile(self, log_p: Node, upper: Node) -> Node:
        return -where(upper, log_p, log_complement(log_p)) / self.lam


@dataclass(frozen=True, eq=False)
class Gamma(Distribution):
    alpha: Node
    beta: Node
    rule = "alpha and beta, or the mean and the spread, must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def by_variance(*, mu: Node, var: Node) -> Distribution:
            rate = mu * (1 / var)
            return cls(mu * rate, rate)

        def by_sd(*, mu: Node, sigma: Node) -> Distribution:
            return by_variance(mu=mu, var=signed_square(sigma))

        return cls, by_sd, by_variance

    def valid(self) -> Node:
        return (self.alpha > 0) & (self.beta > 0)

    def support(self) -> Support:
        return Support(ZERO, open=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        # A small shape gives draws below the smallest float, and 0 is outside the support.
        return apply("maximum", noise("gamma", shape, self.alpha) * (1 / self.beta), SMALLEST)

    def log_density_inside(self, x: Node) -> Node:
        a, b = self.alpha, self.beta
        return a * (log(b) + log(x)) - b * x - lgamma(a) - log(x)

    def moments(self) -> tuple[Node, Node]:
        return self.alpha / self.beta, self.alpha / self.beta**2

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        return gamma_log_tails(self.alpha, self.beta * x)

    def quantile(self, log_p: Node, upper: Node) -> Node:
        a, p = self.alpha, exp(log_p)
        return where(upper, apply("gammainccinv", a, p), apply("gammaincinv", a, p)) / self.beta


@dataclass(frozen=True, eq=False)
class InverseGamma(Distribution):
    alpha: Node
    beta: Node = ONE
    rule = "alpha and beta must be positive"

    @classmethod
    def forms(cls) -> Forms:
        def by_moments(*, mu: Node, sigma: Node) -> Distribution:
            alpha = 2 + (mu / sqrt(signed_square(sigma))) ** 2
            return cls(alpha, mu * (alpha - 1))

        return cls, by_moments

    @property
    def reciprocal(self) -> Gamma:
        return Gamma(self.alpha, self.beta)

    def valid(self) -> Node:
        return self.reciprocal.valid()

    def support(self) -> Support:
        return Support(ZERO, open=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return 1 / self.reciprocal.sample(noise, shape)

    def log_density_inside(self, x: Node) -> Node:
        return self.reciprocal.log_density_inside(1 / x) - 2 * log(x)

    def moments(self) -> tuple[Node, Node]:
        mean = where(self.alpha > 1, self.beta / (self.alpha - 1), math.nan)
        return mean, where(self.alpha > 2, mean**2 / (self.alpha - 2), math.nan)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        below, beyond = self.reciprocal.log_tails(1 / x)
        return beyond, below

    def quantile(self, log_p: Node, upper: Node) -> Node:
        return 1 / self.reciprocal.quantile(log_p, ~upper)


@dataclass(frozen=True, eq=False)
class Weibull(Distribution):
    """`alpha` is the shape, and `beta` the scale."""

    alpha: Node
    beta: Node
    rule = "alpha and beta must be positive"

    def _log_hazard(self, x: Node) -> Node:
        """Of the cumulative hazard."""
        return self.alpha * (log(x) - log(self.beta))

    def valid(self) -> Node:
        return (self.alpha > 0) & (self.beta > 0)

    def support(self) -> Support:
        return Support(ZERO, open=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return self.quantile(log(noise("uniform", shape)), TRUE)

    def log_density_inside(self, x: Node) -> Node:
        return log(self.alpha) - log(x) + self._log_hazard(x) - exp(self._log_hazard(x))

    def moments(self) -> tuple[Node, Node]:
        first, second = lgamma(1 + 1 / self.alpha), lgamma(1 + 2 / self.alpha)
        mean = self.beta * exp(first)
        return mean, mean**2 * expm1(second - 2 * first)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        hazard = self._log_hazard(x)
        return where(hazard < _RARE, hazard, log_complement(-exp(hazard))), -exp(hazard)

    def quantile(self, log_p: Node, upper: Node) -> Node:
        below = where(log_p < _RARE, log_p, log(-log_complement(log_p)))
        hazard = where(upper, log(-log_p), below)
        return maximum(self.beta * exp(hazard / self.alpha), SMALLEST)
