"""Write a block's draws as functions of independent scalar sources, each with a few levels."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from driftline.common.errors import ModelError
from driftline.compiler.distributions import Distribution, Noise
from driftline.compiler.distributions.base import ONE, ZERO, normalised
from driftline.compiler.distributions.circular import VonMises, WrappedNormal
from driftline.compiler.distributions.discrete import Bernoulli, Binomial, Categorical, Poisson
from driftline.compiler.distributions.own import Density
from driftline.compiler.distributions.positive import (
    Exponential,
    Folded,
    Gamma,
    InverseGamma,
    LogNormal,
    Weibull,
)
from driftline.compiler.distributions.real import (
    Beta,
    Normal,
    NormalMixture,
    StudentT,
    Symmetric,
    Uniform,
)
from driftline.compiler.distributions.truncated import Truncated
from driftline.compiler.distributions.vector import (
    Dirichlet,
    EulerMultinomial,
    Multinomial,
    MvNormal,
    MvStudentT,
)
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import absolute, clip, exp, floor, maximum, minimum, sqrt
from driftline.compiler.ir.functions import wrap_angle as wrapped
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    Value,
    apply,
    as_node,
    broadcast,
    concat,
    literal,
    symbol,
    where,
)
from driftline.compiler.ir.program import Draw, Program, Variable
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.structure.finite.branches import batch_shape

Kind = Literal["listed", "count", "continuous"]
Scores = tuple[tuple[float, ...], ...]
STANDARD = Normal(ZERO, ONE)
THREE_SCORES = (-1.0, 0.0, 1.0)
BULK = 2.5  # a count is listed if the values within this many sds fill two thirds of its slots


class Source(NamedTuple):
    """In each branch it has a `slot`, and that slot's `level` and `log_p` from a table.

    The table is that of `law`, whose arguments are known. A draw whose shape varies uses the
    standard normal's, and takes its own quantiles at the same probabilities. A "listed" source has
    a slot for each of its `size` values. `size` is 0 for the other kinds. If it is `scored`, the
    expressions are built around its levels, and so change with them.
    """

    draw: Draw
    label: str
    kind: Kind
    law: Distribution
    size: int
    scored: bool
    slot: Node
    level: Node
    log_p: Node


def _element(law: Distribution, batch: Shape, at: tuple[int, ...]) -> Distribution:
    """The distribution of one of a batch of independent draws."""

    def single(name: str, argument: Node | Distribution) -> Node | Distribution:
        if isinstance(argument, Distribution):
            return _element(argument, batch, at)
        if not isinstance(argument, Node):
            return argument
        own = argument.shape[argument.ndim - law.ranks.get(name, 0) :]
        return broadcast(argument, batch + own)[at]

    return type(law)(**{name: single(name, value) for name, value in law.arguments.items()})


def _standardised(law: Distribution) -> tuple[Distribution, Callable[[Node], Node]]:
    """The distribution without its location and scale, and the function that puts them back."""
    if isinstance(law, Symmetric):
        location, scale = law.location_and_scale()
        shape = [law.nu] if isinstance(law, StudentT) else []
        return type(law)(*shape, ZERO, ONE), lambda x: location + scale * x  # type: ignore[call-arg]
    if isinstance(law, Folded):
        return law.mapped(lambda _: ONE), lambda x: law.nodes[0] * x
    match law:
        case Uniform(lower, upper):
            return Uniform(), lambda x: lower + (upper - lower) * x
        case Exponential(lam):
            return Exponential(), lambda x: x / lam
        case Gamma(alpha, beta):
            return Gamma(alpha, ONE), lambda x: x / beta
        case InverseGamma(alpha, beta):
            return InverseGamma(alpha), lambda x: x * beta
        case Weibull(alpha, beta):
            return Weibull(alpha, ONE), lambda x: x * beta
        case LogNormal(mu, sigma):
            return LogNormal(ZERO, sigma), lambda x: x * exp(mu)
        case WrappedNormal(mu, sigma):
            return STANDARD, lambda x: wrapped(mu + sigma * x)
        case VonMises(mu, kappa):
            return VonMises(ZERO, kappa), lambda x: wrapped(mu + x)
    return law, lambda x: x


class _Scored(Noise):
    """Makes each random source a function of a normal score."""

    def __init__(self, score: Callable[[], Node]) -> None:
        self._score = score

    def __call__(self, kind: str, shape: Shape, *arguments: Value) -> Node:
        z = self._score()
        if kind == "gamma":
            return _at_score(Gamma(as_node(arguments[0]), ONE), z)
        if kind == "von_mises":  # it has no CDF, so the nearest wrapped normal stands in
            return z * minimum(sqrt(VonMises(ZERO, as_node(arguments[0])).moments()[1]), math.pi)
        return z if kind == "normal" else exp(apply("log_ndtr", z))


def _has_quantile(law: Distribution) -> bool:
    inner = law.dist if isinstance(law, Truncated) else law
    return type(inner).quantile is not Distribution.quantile


def _at_score(law: Distribution, z: Node) -> Node:
    """The quantile with as much probability below it as the standard normal has below `z`."""
    if isinstance(law, Truncated):
        return law.sample(_Scored(lambda: z), z.shape)
    if isinstance(law, Poisson | Binomial):  # Cornish and Fisher's; only wide ones come here
        (mean, variance), support = law.moments(), law.support()
        skew = 1 - 2 * law.p if isinstance(law, Binomial) else ONE
        near = apply("rint", mean + sqrt(variance) * z + skew * (z * z - 1) / 6)
        return clip(near, support.lower, support.upper)
    return law.quantile(apply("log_ndtr", -absolute(z)), z > 0)


class Levelled:
    """`values` defines each draw by the `sources`. A branch's probability is the product of their
    tables' probabilities, times exp(`correction`) for the discrete draws that bring their own.

    `scores[k]` are the levels of source k, if it is `scored`. By default there are three.
    """

    def __init__(self, program: Program, draws: Sequence[Draw], scores: Scores = ()) -> None:
        self._known, self._scores = program.known, scores
        self.sources: list[Source] = []
        self.correction = literal(0.0)
        self.values: dict[Node, Node] = {}
        for self._draw in draws:
            if isinstance(self._draw.distribution, Density):
                message = f"a later line reads '{self._draw.label}', whose density has no levels"
                raise ModelError(message, self._draw.span, "use --method smc")
            shape, batch = self._draw.value.shape, batch_shape(self._draw)
            self._labels = iter(Variable(self._draw.label, shape, self._draw.span).labels)
            laws = [_element(self._draw.distribution, batch, at) for at in np.ndindex(batch)]
            self.values[self._draw.value] = concat(map(self._one_draw, laws), shape)

    @property
    def rows(self) -> list[Node]:
        """The symbols that a combination of levels gives values to."""
        return [row for source in self.sources for row in (source.slot, source.level, source.log_p)]

    def _source(self, kind: Kind, law: Distribution = STANDARD, size: int = 0) -> Source:
        name = f"{self._draw.value.attr.name} {len(self.sources)}"
        rows = [symbol("draw", f"{row} {name}") for row in ("slot", "level", "log_p")]
        self.sources.append(Source(self._draw, self._label, kind, law, size, False, *rows))
        return self.sources[-1]

    def _one_draw(self, law: Distribution) -> Node:
        if isinstance(law, MvNormal):
            normals = [self._next(STANDARD) for _ in range(law.mu.size)]
            return law.mu + arrays.matmul(law.factor(), concat(normals))
        if isinstance(law, MvStudentT):  # each element is a t, given those before
            parts, squares = [], law.nu
            for k in range(law.mu.size):
                parts.append(self._next(StudentT(law.nu + k)) * sqrt(squares / (law.nu + k)))
                squares += parts[-1] ** 2
            return law.mu + arrays.matmul(law.normal.factor(), concat(parts))
        if isinstance(law, EulerMultinomial):
            parts, left, p = [], law.n, law.p
            for k in range(p.size):
                rest = arrays.total(p[k:]) + exp(-law.hazard)
                parts.append(self._next(Binomial(left, where(p[k] > 0, p[k] / rest, 0.0))))
                left = left - parts[-1]
            return concat(parts)
        if not isinstance(law, Dirichlet | Multinomial):
            return self._next(law)
        # Each element takes its share of what the earlier ones left.
        weights, left = (law.a, ONE) if isinstance(law, Dirichlet) else (normalised(law.p), law.n)
        parts = []
        for k in range(weights.size - 1):
            own, rest = weights[k], arrays.total(weights[k + 1 :])
            if isinstance(law, Dirichlet):
                parts.append(left * self._next(Beta(own, rest)))
            else:
                parts.append(self._next(Binomial(left, where(own > 0, own / (own + rest), 0.0))))
            left = left - parts[-1]
        next(self._labels)
        return concat([*parts, left])

    def _next(self, law: Distribution) -> Node:
        self._label = next(self._labels)
        return self._scalar(law)

    def _scalar(self, law: Distribution) -> Node:
        inner = law.dist if isinstance(law, Truncated) else law
        if isinstance(inner, Bernoulli | Categorical):
            source = self._source(
                "listed", size=2 if isinstance(inner, Bernoulli) else inner.p.size
            )
            self._weigh(source, law, source.slot, law.valid())
            return source.slot
        if inner.support().whole and _has_quantile(law):
            return self._count(law)
        standard, restored = _standardised(law)
        known = all(node in self._known for node in symbols_in(standard.nodes))
        if known and (isinstance(law, VonMises) or standard.log_tails(symbol("draw")) is not None):
            return restored(self._source("continuous", standard).level)
        if isinstance(law, NormalMixture):
            part = self._scalar(Categorical(law.w))
            return self._scalar(law.components.mapped(lambda each: arrays.pick(each, part)))
        if _has_quantile(standard):
            return restored(self._quantile(self._source("continuous"), standard))
        return restored(standard.sample(_Scored(lambda: self._source("continuous").level), ()))

    def _quantile(self, source: Source, law: Distribution) -> Node:
        """Quantiles are slow, so they are found once for each node where they can be."""
        if self._draw.observed or any(n.attr.role == "draw" for n in symbols_in(law.nodes)):
            return _at_score(law, source.level)
        return arrays.pick(_at_score(law, literal(self._latest_scores())), source.slot)

    def _latest_scores(self) -> tuple[float, ...]:
        self.sources[-1] = self.sources[-1]._replace(scored=True)
        return self._scores[len(self.sources) - 1] if self._scores else THREE_SCORES

    def _weigh(self, source: Source, law: Distribution, value: Node, applies: Node) -> None:
        self.correction += where(applies, law.log_density(value) - source.log_p, 0.0)

    def _count(self, law: Distribution) -> Node:
        """A run of whole numbers with their own probabilities, or levels if it is too wide."""
        source, support = self._source("count"), law.support()
        slots = len(self._latest_scores())
        if moments := law.moments():
            low, high = (moments[0] + side * sqrt(moments[1]) for side in (-BULK, BULK))
        else:
            low, high = (_at_score(law, literal(side)) for side in (-BULK, BULK))
        low, high = maximum(low, support.lower), minimum(high, support.upper)
        narrow = (support.upper - support.lower < slots) | (1.5 * (high - low) < slots - 1)
        first = floor(0.5 * (low + high - slots) + 1)
        listed = maximum(minimum(first, support.upper - slots + 1), support.lower) + source.slot
        self._weigh(source, law, listed, narrow & law.valid())
        return where(narrow, listed, self._quantile(source, law))
