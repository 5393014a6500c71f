"""A distribution cut down to an interval."""

from __future__ import annotations

import math
from dataclasses import dataclass

from driftline.compiler.distributions.base import (
    ABOVE_ALL,
    BELOW_ALL,
    ONE,
    ZERO,
    Distribution,
    Noise,
    Support,
    is_finite,
)
from driftline.compiler.distributions.discrete import Binomial, NegativeBinomial, Poisson
from driftline.compiler.distributions.positive import Exponential, Gamma, HalfNormal, LogNormal
from driftline.compiler.distributions.real import Beta, Forms, Normal, Uniform
from driftline.compiler.ir.functions import clip, exp, floor, maximum, minimum
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    ShapeError,
    apply,
    common_shape,
    is_literal,
    symbol,
    where,
)


def _tighter(op: str, first: Node, second: Node) -> Node:
    absent = -math.inf if op == "maximum" else math.inf
    if is_literal(first, absent) or is_literal(second, absent):
        return second if is_literal(first, absent) else first
    return apply(op, first, second)


@dataclass(frozen=True, eq=False)
class Truncated(Distribution):
    """Both bounds are included. `dist` is the one argument in the language that is not a node."""

    dist: Distribution
    lower: Node = BELOW_ALL
    upper: Node = ABOVE_ALL
    rule = "the inner distribution must be valid, and have some probability between the bounds"

    @classmethod
    def forms(cls) -> Forms:
        def merged(
            dist: Distribution, lower: Node = BELOW_ALL, upper: Node = ABOVE_ALL
        ) -> Distribution:
            if isinstance(dist, Truncated):
                return cls(dist.dist, maximum(dist.lower, lower), minimum(dist.upper, upper))
            return cls(dist, lower, upper)

        return (merged,)

    def shape(self) -> Shape:
        shape = common_shape(self.dist.shape(), self.lower.shape, self.upper.shape)
        if self.dist.log_tails(symbol("draw")) is None:
            raise ShapeError(f"{self.dist.name} cannot be truncated, as it has no CDF")
        return shape

    @property
    def _above(self) -> Node:
        """The largest value that is cut off at the lower end."""
        return apply("ceil", self.lower) - 1 if self.dist.support().whole else self.lower

    def log_kept(self) -> Node:
        return self.dist.log_mass(self._above, self.upper)

    def valid(self) -> Node:
        return self.dist.valid() & (self.log_kept() > -math.inf)

    def support(self) -> Support:
        inner, lower, upper = self.dist.support(), self.lower, self.upper
        if inner.whole:
            lower, upper = apply("ceil", lower), floor(upper)
        lower, upper = (
            _tighter("maximum", inner.lower, lower),
            _tighter("minimum", inner.upper, upper),
        )
        return Support(lower, upper, whole=inner.whole)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        support = self.support()
        draw = self.dist.sample_between(noise, shape, self._above, self.upper)
        return clip(draw, support.lower, support.upper)  # the inverse CDF can round past a bound

    def log_density_inside(self, x: Node) -> Node:
        return self.dist.log_density(x) - self.log_kept()

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        kept = self.log_kept()
        return self.dist.log_mass(self._above, x) - kept, self.dist.log_mass(x, self.upper) - kept

    def moments(self) -> tuple[Node, Node] | None:
        """In closed form, for the families that have one."""
        law, support = self.dist, self.support()
        if isinstance(law, Uniform):
            return Uniform(support.lower, support.upper).moments()
        if isinstance(law, Normal | HalfNormal):
            normal = law if isinstance(law, Normal) else Normal(ZERO, law.sigma)
            return _normal_between(normal, support.lower, support.upper)
        if (once := _size_biased(law)) is None or (twice := _size_biased(once[1])) is None:
            return None
        drop, kept = float(support.whole), self.log_kept()

        def share(biased: Distribution, times: int) -> Node:
            return exp(
                biased.log_mass(self._above - times * drop, self.upper - times * drop) - kept
            )

        mean = where(once[0] > 0, once[0] * share(once[1], 1), 0.0)
        second = where(once[0] * twice[0] > 0, once[0] * twice[0] * share(twice[1], 2), 0.0)
        return mean, second + drop * mean - mean**2


def _normal_between(law: Normal, lower: Node, upper: Node) -> tuple[Node, Node]:
    kept, shift, spread = law.log_mass(lower, upper), ZERO, ONE
    for sign, bound in ((1.0, lower), (-1.0, upper)):
        if not is_literal(bound, -sign * math.inf):
            z = where(is_finite(bound), law.standardised(bound), 0.0)
            height = where(is_finite(bound), exp(law.standard_log_density(z) - kept), 0.0)
            shift, spread = shift + sign * height, spread + sign * z * height
    return law.mu + law.sigma * shift, law.sigma**2 * (spread - shift**2)


def _size_biased(law: Distribution) -> tuple[Node, Distribution] | None:
    """The mean m, and the law whose density is x p(x) / m; for counts, that of x - 1."""
    match law:
        case Exponential():
            return _size_biased(Gamma(ONE, law.lam))
        case Gamma():
            return law.moments()[0], Gamma(law.alpha + 1, law.beta)
        case LogNormal():
            return law.moments()[0], LogNormal(law.mu + law.sigma**2, law.sigma)
        case Beta():
            return law.moments()[0], Beta(law.alpha + 1, law.beta)
        case Poisson():
            return law.mu, law
        case Binomial():
            return law.moments()[0], Binomial(law.n - 1, law.p)
        case NegativeBinomial():
            return law.mu, NegativeBinomial(law.mu * (1 + 1 / law.alpha), law.alpha + 1)
    return None
