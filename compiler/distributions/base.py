"""What every distribution provides. All of it is written as expressions, so that one definition
serves NumPy, the numba kernels and the analyses."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self

from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import absolute, exp, expm1, floor, log, log1p
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    ShapeError,
    Value,
    as_node,
    common_shape,
    equal,
    is_literal,
    literal,
    where,
)

ZERO, ONE, TRUE = literal(0.0), literal(1.0), literal(True)
BELOW_ALL, ABOVE_ALL = literal(-math.inf), literal(math.inf)
SMALLEST = 1e-300  # stands for positive numbers that would round to 0
SUM_TOLERANCE = 1e-5  # how far typed probabilities may be from adding up to 1

Measure = Literal["probability", "density", "mixed"]

DISTRIBUTIONS: dict[str, type[Distribution]] = {}


class Support(NamedTuple):
    """Where each element can lie. `total` is what the last axis adds up to, if that is fixed."""

    lower: Node = BELOW_ALL
    upper: Node = ABOVE_ALL
    open: bool = False  # the bounds themselves are excluded
    whole: bool = False
    circular: bool = False
    total: Node | None = None
    correlation: bool = False  # the last two axes are a correlation matrix

    def contains(self, x: Node) -> Node:
        inside = is_whole(x) if self.whole else TRUE
        if not is_literal(self.lower, -math.inf):
            inside &= x > self.lower if self.open else x >= self.lower
        if not is_literal(self.upper, math.inf):
            inside &= x < self.upper if self.open else x <= self.upper
        return inside


class Noise:
    """Hands out independent random sources, each on streams of its own."""

    def __init__(self) -> None:
        self._used = 0

    def __call__(self, kind: str, shape: Shape, *arguments: Value) -> Node:
        node = arrays.random(kind, self._used, shape, *arguments)
        self._used += node.size
        return node

    def log_gamma(self, shape: Shape, alpha: Node) -> Node:
        """The logarithm of a Gamma draw, which cannot underflow however small `alpha` is."""
        return log(self("gamma", shape, alpha + 1)) + log(self("uniform", shape)) / alpha


@dataclass(frozen=True, eq=False)
class Distribution:
    """A distribution with its arguments, which are the fields: PyMC's, in PyMC's order.

    `ranks` gives the axes that an argument needs for a single draw, where that is not none, and
    `event_rank` the axes of a single draw. `rule` says in words when the arguments are `valid`.
    """

    ranks: ClassVar[dict[str, int]] = {}
    event_rank: ClassVar[int] = 0
    counts: ClassVar[tuple[str, ...]] = ("n",)  # the arguments that must be whole, if it has them
    rule: ClassVar[str]
    proper: ClassVar[bool] = True  # if not, its density has no finite integral, and `sample` is NaN
    places: ClassVar[tuple[str, ...]] = ()  # "param", "init" or "obs", if it cannot be anywhere
    serves: ClassVar[str] = "a prior, or a start in init"  # those places, in words

    def __init_subclass__(cls, abstract: bool = False) -> None:
        if not abstract:
            DISTRIBUTIONS[cls.__name__] = cls

    @classmethod
    def forms(cls) -> tuple[Callable[..., Distribution], ...]:
        """The ways to call it. A call takes the first form whose signature it binds to."""
        return (cls,)

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def drawable(self) -> bool:
        """If not, `sample` is NaN: the model gave a density, and no way to draw from it."""
        return True

    @property
    def measure(self) -> Measure:
        """What `log_density` is the log of. Only likelihoods of the same measure can be compared.

        A censored value is "mixed": a probability at its limits, and a density between them.
        """
        return "probability" if self.support().whole else "density"

    @property
    def arguments(self) -> dict[str, Any]:
        """Nodes by name, except that `dist` is a distribution."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}

    @property
    def count_arguments(self) -> dict[str, Node]:
        return {name: node for name, node in self.arguments.items() if name in self.counts}

    @property
    def nodes(self) -> list[Node]:
        """Every expression among the arguments."""
        groups = ([a] if isinstance(a, Node) else a.nodes for a in self.arguments.values())
        return [node for group in groups for node in group]

    def mapped(self, change: Callable[[Node], Node]) -> Self:
        """The same distribution with `change` applied to each of `nodes`."""
        changed = {
            name: change(a) if isinstance(a, Node) else a.mapped(change)
            for name, a in self.arguments.items()
        }
        return dataclasses.replace(self, **changed)

    def shape(self) -> Shape:
        """The smallest shape that it can fill. Raises `ShapeError` if the arguments do not fit."""
        batches, lengths = [], set()
        for name, node in self.arguments.items():
            rank = self.ranks.get(name, 0)
            if node.ndim < rank:
                kind = "a vector" if rank == 1 else "a matrix"
                raise ShapeError(f"'{name}' of {self.name} must be {kind}")
            batches.append(node.shape[: node.ndim - rank])
            lengths.update(node.shape[node.ndim - rank :])
        if len(lengths) > 1 or 0 in lengths:
            listed = ", ".join(f"{k} {list(self.arguments[k].shape)}" for k in self.ranks)
            raise ShapeError(f"the arguments of {self.name} do not fit together: {listed}")
        return common_shape(*batches) + tuple(lengths)[: self.event_rank]

    def valid(self) -> Node:
        """Whether each draw's arguments are in range. A scale of 0 is: it can be drawn from."""
        raise NotImplementedError

    def support(self) -> Support:
        return Support()

    def sample(self, noise: Noise, shape: Shape) -> Node:
        raise NotImplementedError

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        """One term for each draw in `x`, with the elements that are not `present` integrated out.

        It is NaN where valid arguments give no density, as with a scale of 0.
        """
        inside = where(self.support().contains(x), self.log_density_inside(x), -math.inf)
        return where(present, inside, 0.0)

    def log_density_inside(self, x: Node) -> Node:
        raise NotImplementedError

    def moments(self) -> tuple[Node, Node] | None:
        """The mean and the variance (a vector's covariance). They are NaN for arguments that
        give none, and the result is None if no arguments do."""
        return None

    def log_tails(self, x: Node) -> tuple[Node, Node] | None:
        """log P(X ≤ x) and log P(X > x), for x in the support; None if there is no CDF."""
        return None

    def quantile(self, log_p: Node, upper: Node) -> Node:
        """The point whose lower tail, or upper tail if `upper`, has this log probability."""
        raise NotImplementedError

    def log_mass(self, above: Node, up_to: Node) -> Node:
        """log P(above < X ≤ up_to), taken from the tail in which it does not cancel."""
        below_start, beyond_start = self.log_tails_anywhere(above)
        below_end, beyond_end = self.log_tails_anywhere(up_to)
        if is_literal(above, -math.inf) or is_literal(up_to, math.inf):
            return below_end if is_literal(above, -math.inf) else beyond_start
        low = below_end < beyond_start
        outer, inner = where(low, below_end, beyond_start), where(low, below_start, beyond_end)
        return log_difference(outer, inner)

    def log_tails_anywhere(self, x: Node) -> tuple[Node, Node]:
        if is_literal(x, -math.inf) or is_literal(x, math.inf):
            return (BELOW_ALL, ZERO) if is_literal(x, -math.inf) else (ZERO, BELOW_ALL)
        support = self.support()
        x = floor(x) if support.whole else x
        tails = self.log_tails(x)
        assert tails is not None
        under = x < support.lower if support.whole else x <= support.lower
        over = x >= support.upper
        return (
            where(under, -math.inf, where(over, 0.0, tails[0])),
            where(under, 0.0, where(over, -math.inf, tails[1])),
        )

    def sample_between(self, noise: Noise, shape: Shape, above: Node, up_to: Node) -> Node:
        """A draw given above < X ≤ up_to, by inverting the nearer tail."""
        u, mass = noise("uniform", shape), self.log_mass(above, up_to)
        below = log_add(self.log_tails_anywhere(above)[0], log(u) + mass)
        beyond = log_add(self.log_tails_anywhere(up_to)[1], log1p(-u) + mass)
        upper = beyond < below
        return self.quantile(where(upper, beyond, below), upper)


def is_whole(x: Node) -> Node:
    return equal(x, floor(x))


def is_count(x: Node) -> Node:
    return (x >= 0) & is_whole(x)


def is_finite(x: Node) -> Node:
    return absolute(x) < math.inf


def is_simplex(p: Node) -> Node:
    return arrays.every(p >= 0, -1) & (absolute(arrays.total(p, -1) - 1) <= SUM_TOLERANCE)


def normalised(p: Node) -> Node:
    return p * (1 / arrays.total(p, -1))[..., None]


def signed_square(sigma: Node) -> Node:
    """A variance that stays out of range when its sd is."""
    return sigma * absolute(sigma)


def times_log(count: Node, logarithm: Node) -> Node:
    """A product in which 0 · log 0 is 0."""
    return where(equal(count, 0), 0.0, count * logarithm)


def log_complement(log_p: Node) -> Node:
    """log(1 - p)."""
    return where(log_p > -math.log(2), log(-expm1(log_p)), log1p(-exp(log_p)))


def log_difference(larger: Node, smaller: Node) -> Node:
    """log(exp(larger) - exp(smaller)), or the log of 0 if they are the other way round."""
    return where(larger <= smaller, -math.inf, larger + log(-expm1(smaller - larger)))


def log_add(a: Value, b: Value) -> Node:
    first, second = as_node(a), as_node(b)
    if is_literal(first, -math.inf):
        return second
    larger = where(first > second, first, second)
    return where(equal(larger, -math.inf), larger, larger + log1p(exp(-absolute(first - second))))


def log_sum(terms: Node) -> Node:
    """log Σ exp over the last axis."""
    top = arrays.reduce("maximum", terms, -1)
    return where(
        equal(top, -math.inf), top, top + log(arrays.total(exp(terms - top[..., None]), -1))
    )
