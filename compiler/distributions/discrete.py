"""Distributions of single whole numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from driftline.compiler.distributions.base import (
    ONE,
    ZERO,
    Distribution,
    Noise,
    Support,
    is_count,
    is_finite,
    is_simplex,
    is_whole,
    log_complement,
    normalised,
    times_log,
)
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import clip, exp, lgamma, log, log1p, maximum, softmax
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    apply,
    broadcast,
    equal,
    literal,
    number,
    positions,
    where,
)

POISSON_LIMIT = 1e10  # past this alpha, the negative binomial's terms cancel to round-off


def choose(weights: Node, noise: Noise, shape: Shape) -> Node:
    """An index into the last axis of `weights`, with chances in proportion to them."""
    count = weights.shape[-1]
    sums = arrays.matmul(arrays.reshape(weights, (-1, count)), np.triu(np.ones((count, count))))
    sums = arrays.reshape(sums, weights.shape)
    point = noise("uniform", shape) * sums[..., -1]
    return arrays.total(sums[..., :-1] < point[..., None], -1)


class Trials(Distribution, abstract=True):
    """Counts of successes that each have chance `p`."""

    p: Node

    @property
    def q(self) -> Node:
        return 1 - self.p

    @property
    def log_chances(self) -> tuple[Node, Node]:
        """Of a failure, and of a success."""
        return log1p(-self.p), log(self.p)


class ByLogOdds(Trials, abstract=True):
    """Keeps the log odds, since `p` rounds to 1 once they pass 37."""

    logit_p: Node

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", apply("sigmoid", self.logit_p))

    @property
    def name(self) -> str:
        return type(self).__name__.removeprefix("Logit")

    @property
    def q(self) -> Node:
        return apply("sigmoid", -self.logit_p)

    @property
    def log_chances(self) -> tuple[Node, Node]:
        return -apply("softplus", self.logit_p), -apply("softplus", -self.logit_p)


@dataclass(frozen=True, eq=False)
class Bernoulli(Trials):
    p: Node
    rule = "p must be between 0 and 1"

    @classmethod
    def forms(cls) -> tuple[Callable[..., Distribution], ...]:
        def by_log_odds(*, logit_p: Node) -> Distribution:
            return LogitBernoulli(logit_p)

        return cls, by_log_odds

    def valid(self) -> Node:
        return (self.p >= 0) & (self.p <= 1)

    def support(self) -> Support:
        return Support(ZERO, ONE, whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return number(noise("uniform", shape) < self.p)

    def log_density_inside(self, x: Node) -> Node:
        return where(x, self.log_chances[1], self.log_chances[0])

    def moments(self) -> tuple[Node, Node]:
        return self.p, self.p * self.q

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        return self.log_chances

    def quantile(self, log_p: Node, upper: Node) -> Node:
        return where(upper, log_p < self.log_chances[1], log_p > self.log_chances[0])


@dataclass(frozen=True, eq=False)
class LogitBernoulli(ByLogOdds, Bernoulli, abstract=True):
    p: Node = field(init=False)
    logit_p: Node


@dataclass(frozen=True, eq=False)
class Categorical(Distribution):
    p: Node
    ranks: ClassVar[dict[str, int]] = {"p": 1}
    rule = "p must be probabilities that add up to 1"

    @classmethod
    def forms(cls) -> tuple[Callable[..., Distribution], ...]:
        def by_log_odds(*, logit_p: Node) -> Distribution:
            return cls(softmax(logit_p))

        return cls, by_log_odds

    @property
    def values(self) -> Node:
        return literal(positions(self.p.shape[-1:]))

    def _chance(self, included: Node) -> Node:
        return arrays.total(where(included, normalised(self.p), 0.0), -1)

    def valid(self) -> Node:
        return is_simplex(self.p)

    def support(self) -> Support:
        return Support(ZERO, literal(self.p.shape[-1] - 1), whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return choose(self.p, noise, shape)

    def log_density_inside(self, x: Node) -> Node:
        return log(self._chance(equal(self.values, x[..., None])))

    def moments(self) -> tuple[Node, Node]:
        p = normalised(self.p)
        mean = arrays.total(p * self.values, -1)
        return mean, arrays.total(p * (self.values - mean[..., None]) ** 2, -1)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        below = self.values <= x[..., None]
        return log(self._chance(below)), log(self._chance(~below))

    def sample_between(self, noise: Noise, shape: Shape, above: Node, up_to: Node) -> Node:
        allowed = (self.values > above[..., None]) & (self.values <= up_to[..., None])
        return choose(where(allowed, self.p, 0.0), noise, shape)


@dataclass(frozen=True, eq=False)
class Binomial(Trials):
    n: Node
    p: Node
    rule = "n must be a whole number from 0 up, and p must be between 0 and 1"

    @classmethod
    def forms(cls) -> tuple[Callable[..., Distribution], ...]:
        def by_log_odds(n: Node, *, logit_p: Node) -> Distribution:
            return LogitBinomial(n, logit_p)

        return cls, by_log_odds

    def valid(self) -> Node:
        return is_count(self.n) & (self.p >= 0) & (self.p <= 1)

    def support(self) -> Support:
        return Support(ZERO, self.n, whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return noise("binomial", shape, self.n, self.p)

    def log_density_inside(self, x: Node) -> Node:
        ways = lgamma(self.n + 1) - lgamma(self.n - x + 1) - lgamma(x + 1)
        failure, success = self.log_chances
        return ways + times_log(x, success) + times_log(self.n - x, failure)

    def moments(self) -> tuple[Node, Node]:
        return self.n * self.p, self.n * self.p * self.q

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        below = apply("betainc", self.n - x, x + 1, self.q)
        return log(below), log(apply("betainc", x + 1, self.n - x, self.p))

    def quantile(self, log_p: Node, upper: Node) -> Node:
        return apply("binomial_quantile", exp(log_p), upper, self.n, self.p)


@dataclass(frozen=True, eq=False)
class LogitBinomial(ByLogOdds, Binomial, abstract=True):
    p: Node = field(init=False)
    logit_p: Node

    def quantile(self, log_p: Node, upper: Node) -> Node:
        failures = Binomial(self.n, self.q).quantile(log_p, ~upper)
        successes = Binomial(self.n, self.p).quantile(log_p, upper)
        return where(self.logit_p > 0, self.n - failures, successes)


@dataclass(frozen=True, eq=False)
class Poisson(Distribution):
    mu: Node
    rule = "the mean must be finite and not negative"

    def valid(self) -> Node:
        return (self.mu >= 0) & is_finite(self.mu)

    def support(self) -> Support:
        return Support(ZERO, whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return noise("poisson", shape, self.mu)

    def log_density_inside(self, x: Node) -> Node:
        return times_log(x, log(self.mu)) - self.mu - lgamma(x + 1)

    def moments(self) -> tuple[Node, Node]:
        return self.mu, self.mu

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        return log(apply("gammaincc", x + 1, self.mu)), log(apply("gammainc", x + 1, self.mu))

    def quantile(self, log_p: Node, upper: Node) -> Node:
        return apply("poisson_quantile", exp(log_p), upper, self.mu)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Distribution):
    mu: Node
    alpha: Node
    rule = "the mean must not be negative, and alpha must be positive"

    @classmethod
    def forms(cls) -> tuple[Callable[..., Distribution], ...]:
        def by_trials(*, p: Node, n: Node) -> Distribution:
            return cls(n * (1 - p) / p, n)

        return cls, by_trials

    @property
    def success(self) -> Node:
        return self.alpha / (self.alpha + self.mu)

    def valid(self) -> Node:
        return Poisson(self.mu).valid() & (self.alpha > 0)

    def support(self) -> Support:
        return Support(ZERO, whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return noise("poisson", shape, noise("gamma", shape, self.alpha) * (self.mu / self.alpha))

    def log_density_inside(self, x: Node) -> Node:
        a = self.alpha
        log_ratio = log(self.mu) - log(a)
        ways = lgamma(x + a) - lgamma(a)
        exact = ways + times_log(x, log_ratio) - (x + a) * log1p(self.mu * (1 / a))
        limit = times_log(x, log(self.mu)) - self.mu
        return where(a > POISSON_LIMIT, limit, exact) - lgamma(x + 1)

    def moments(self) -> tuple[Node, Node]:
        return self.mu, self.mu + self.mu**2 / self.alpha

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        beyond = apply("betainc", x + 1, self.alpha, self.mu / (self.alpha + self.mu))
        return log(apply("betainc", self.alpha, x + 1, self.success)), log(beyond)

    def quantile(self, log_p: Node, upper: Node) -> Node:
        return apply("negative_binomial_quantile", exp(log_p), upper, self.alpha, self.success)


@dataclass(frozen=True, eq=False)
class Geometric(Distribution):
    """The trials up to and including the first success, so it starts at 1."""

    p: Node
    rule = "p must be above 0, and at most 1"

    def valid(self) -> Node:
        return (self.p > 0) & (self.p <= 1)

    def support(self) -> Support:
        return Support(ONE, whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return self.quantile(log(noise("uniform", shape)), literal(True))

    def log_density_inside(self, x: Node) -> Node:
        return log(self.p) + times_log(x - 1, log1p(-self.p))

    def moments(self) -> tuple[Node, Node]:
        return 1 / self.p, (1 - self.p) / self.p**2

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        beyond = x * log1p(-self.p)
        return log_complement(beyond), beyond

    def quantile(self, log_p: Node, upper: Node) -> Node:
        beyond = where(upper, log_p, log_complement(log_p))
        return maximum(apply("ceil", beyond / log1p(-self.p)), 1.0)


@dataclass(frozen=True, eq=False)
class DiscreteUniform(Distribution):
    lower: Node
    upper: Node
    counts: ClassVar[tuple[str, ...]] = ("lower", "upper")
    rule = "lower and upper must be whole numbers, and lower must not be above upper"

    @property
    def width(self) -> Node:
        return self.upper - self.lower + 1

    def valid(self) -> Node:
        whole = is_whole(self.lower) & is_whole(self.upper)
        return whole & (self.lower <= self.upper) & is_finite(self.width)

    def support(self) -> Support:
        return Support(self.lower, self.upper, whole=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return self.lower + self._place(noise("uniform", shape))

    def _place(self, share: Node) -> Node:
        return clip(apply("ceil", share * self.width), 1.0, self.width) - 1

    def log_density_inside(self, x: Node) -> Node:
        return broadcast(-log(self.width), x.shape)

    def moments(self) -> tuple[Node, Node]:
        return (self.lower + self.upper) / 2, (self.width**2 - 1) / 12

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        return log((x - self.lower + 1) / self.width), log((self.upper - x) / self.width)

    def quantile(self, log_p: Node, upper: Node) -> Node:
        place = self._place(exp(log_p))
        return where(upper, self.upper - place, self.lower + place)
