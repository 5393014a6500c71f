"""The distributions of observations that are set with `=`. The language cannot name them.

Lowering removes the local draw, and gives the obs an ordinary observed `Draw` whose distribution is

    Censored(Rounded(Transformed(base)))

always in that order, with any layer left out that the expression does not need. Each layer holds
the next as `dist`. An affine function of a `Normal` or `MvNormal` is folded into it, so `y = x + v`
is a plain `Normal`. Every layer is a `Derived`, and answers for itself and those inside it:

| To get | Ask `law` for |
|---|---|
| the distribution of the local draw v | `base` |
| the value before rounding and censoring, as a function of v | `transform.forward(v)` |
| v, from that value | `transform.inverse(y)`, with `transform.log_slope(y)` = log abs(dv/dy) |
| whether that value rises with v, which may be known only at run time | `transform.rising()` |
| the rounding | `rounding`: None, or a `Rounded` with `width` and `origin` |
| the censoring | `censoring`: None, or a `Censored` with `lower`, `upper` and `is_censored(y)` |
| the values before rounding and censoring that are read as y | `cell(y)`: two ends |
| the v that are read as y | `transform.preimage(cell(y))`: intervals, nearly always one |

`transform` is never None: with no transform, it is a chain of no links. So the likelihood of a
rounded or censored y is the probability that `base` gives to `transform.preimage(cell(y))`, and
that of any other is `base`'s density at `inverse(y)` times the slope. All of these are nodes, which
broadcast to the draw's shape. `moments()` is None.

Where the expression is undefined, as for the log of a negative sum, a draw is NaN and no value
gets that probability, unless the reading is censored on that side: then the limit gets it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from driftline.compiler.distributions.base import (
    ABOVE_ALL,
    BELOW_ALL,
    ONE,
    TRUE,
    ZERO,
    Distribution,
    Measure,
    Noise,
    Support,
    is_finite,
    log_add,
)
from driftline.compiler.distributions.links import EVERYTHING, Interval, Link, is_infinite
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import absolute, floor
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    apply,
    broadcast,
    common_shape,
    equal,
    truth,
    where,
)

GRID_TOLERANCE = 1e-3  # of a step, so that thirds may be typed to a few decimals
LIMIT_TOLERANCE = 1e-9  # relative, so that a computed limit matches a typed one


class Derived(Distribution, abstract=True):
    dist: Distribution

    @property
    def base(self) -> Distribution:
        return self.dist.base if isinstance(self.dist, Derived) else self.dist

    @property
    def transform(self) -> Transformed:
        return self.dist.transform if isinstance(self.dist, Derived) else Transformed(self.dist)

    @property
    def rounding(self) -> Rounded | None:
        return self.dist.rounding if isinstance(self.dist, Derived) else None

    @property
    def censoring(self) -> Censored | None:
        return None

    @property
    def name(self) -> str:
        return f"the {type(self).__name__.lower()} {self.base.name}"

    def cell(self, y: Node) -> Interval:
        """The values, before rounding and censoring, that are read as y."""
        return y, y

    def shape(self) -> Shape:
        own = self.nodes[len(self.dist.nodes) :]
        return common_shape(self.dist.shape(), *(node.shape for node in own))

    def log_tails(self, x: Node) -> tuple[Node, Node] | None:
        return None if self.base.log_tails(x) is None else self.log_tails_anywhere(x)


@dataclass(frozen=True, eq=False)
class Transformed(Derived, abstract=True):
    """A draw passed through `links`, first to last. `monotone` is 0 for arguments with which
    the draw could pass a turning point, such as the 0 of a square."""

    dist: Distribution
    links: tuple[Link, ...] = ()
    monotone: Node = ONE

    @property
    def event_rank(self) -> int:  # type: ignore[override]
        return self.dist.event_rank

    @property
    def rule(self) -> str:  # type: ignore[override]
        return f"{self.dist.rule}; and the expression must rise or fall wherever the draw can lie"

    @property
    def transform(self) -> Transformed:
        return self

    @property
    def arguments(self) -> dict[str, Any]:
        operands = (node for link in self.links for node in link.nodes)
        named = {f"operand_{k}": node for k, node in enumerate(operands)}
        return {"dist": self.dist, "monotone": self.monotone, **named}

    def mapped(self, change: Callable[[Node], Node]) -> Self:
        links = tuple(link.mapped(change) for link in self.links)
        return type(self)(self.dist.mapped(change), links, change(self.monotone))

    def forward(self, v: Node) -> Node:
        return functools.reduce(lambda u, link: link.forward(u), self.links, v)

    def extended(self, v: Node) -> Node:
        """`forward`, but past its range on that side where it is undefined."""
        return functools.reduce(lambda u, link: link.extended(u), self.links, v)

    def _undone(self, y: Node) -> list[Node]:
        """y, and its value before each link from the last to the first."""
        stages = [y]
        for link in reversed(self.links):
            stages.append(link.inverse(stages[-1]))
        return stages

    def inverse(self, y: Node) -> Node:
        """It means nothing unless the transform `reaches` y."""
        return self._undone(y)[-1]

    def reaches(self, y: Node) -> Node:
        inside = TRUE
        for link, stage in zip(reversed(self.links), self._undone(y), strict=False):
            inside &= Support(*link.image(), open=True).contains(stage)
        return inside

    def log_slope(self, y: Node) -> Node:
        stages = zip(reversed(self.links), self._undone(y), strict=False)
        return sum((link.log_slope(stage) for link, stage in stages), ZERO)

    def rising(self) -> Node:
        return functools.reduce(lambda up, link: equal(up, link.rising()), self.links, TRUE)

    def preimage(self, interval: Interval) -> list[Interval]:
        """The intervals of the draw, each with its lower end first, that land in this one."""
        pieces = [interval]
        # Only a tail takes in the draws for which the expression is undefined.
        extends = equal(interval[0], -math.inf) | equal(interval[1], math.inf)
        for link in reversed(self.links):
            pieces = [part for piece in pieces for part in link.pull(piece, extends)]
        return pieces

    def valid(self) -> Node:
        own = truth(self.monotone)
        for node in (node for link in self.links for node in link.nodes):
            own &= is_finite(node)
        return self.dist.valid() & (arrays.every(own, -1) if self.event_rank and own.shape else own)

    def support(self) -> Support:
        inner = self.dist.support()
        ends = inner.lower, inner.upper
        for link in self.links:
            ends = link.push(ends)
        return Support(*ends, open=inner.open or (inner.lower, inner.upper) == EVERYTHING)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return self.forward(self.dist.sample(noise, shape))

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        v = self.inverse(x)
        slope, reached = where(present, self.log_slope(x), 0.0), ~present | self.reaches(x)
        if self.event_rank:
            slope = arrays.total(broadcast(slope, x.shape), -1)
            reached = arrays.every(broadcast(reached, x.shape), -1)
        return where(reached, self.dist.log_density(v, present) + slope, -math.inf)

    def log_mass(self, above: Node, up_to: Node) -> Node:
        masses = (self.dist.log_mass(*piece) for piece in self.preimage((above, up_to)))
        return functools.reduce(log_add, masses)

    def log_tails_anywhere(self, x: Node) -> tuple[Node, Node]:
        return self.log_mass(BELOW_ALL, x), self.log_mass(x, ABOVE_ALL)


@dataclass(frozen=True, eq=False)
class Rounded(Derived, abstract=True):
    """The nearest of the values `origin` + k · `width`."""

    dist: Distribution
    width: Node
    origin: Node = ZERO

    @property
    def rule(self) -> str:  # type: ignore[override]
        return f"{self.dist.rule}; and the width of the rounding must not be 0"

    @property
    def rounding(self) -> Rounded:
        return self

    @property
    def measure(self) -> Measure:
        return "probability"

    def steps(self, x: Node) -> Node:
        return (x - self.origin) / self.width

    def at(self, steps: Node) -> Node:
        return steps * self.width + self.origin

    def nearest(self, x: Node) -> Node:
        return x if is_infinite(x) else self.at(apply("rint", self.steps(x)))

    def on_grid(self, x: Node) -> Node:
        return absolute(self.steps(x) - apply("rint", self.steps(x))) <= GRID_TOLERANCE

    def edge_above(self, x: Node) -> Node:
        """The largest value that rounds to x or less."""
        return self.at(floor(self.steps(x) + GRID_TOLERANCE) + 0.5)

    def edge_below(self, x: Node) -> Node:
        return self.at(apply("ceil", self.steps(x) - GRID_TOLERANCE) - 0.5)

    def cell(self, y: Node) -> Interval:
        return self.edge_below(y), self.edge_above(y)

    def valid(self) -> Node:
        return self.dist.valid() & (self.width > 0) & is_finite(self.width)

    def support(self) -> Support:
        inner = self.dist.support()
        return Support(self.nearest(inner.lower), self.nearest(inner.upper))

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return self.nearest(self.dist.sample(noise, shape))

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        mass = where(self.on_grid(x), self.dist.log_mass(*self.cell(x)), -math.inf)
        return where(present, mass, 0.0)

    def log_tails_anywhere(self, x: Node) -> tuple[Node, Node]:
        return self.dist.log_tails_anywhere(self.edge_above(x))


@dataclass(frozen=True, eq=False)
class Censored(Derived, abstract=True):
    """Values past a limit are read as that limit. A limit that is absent is a literal infinity."""

    dist: Distribution
    lower: Node = BELOW_ALL
    upper: Node = ABOVE_ALL

    @property
    def rule(self) -> str:  # type: ignore[override]
        return f"{self.dist.rule}; and the lower limit must not be above the upper"

    @property
    def censoring(self) -> Censored:
        return self

    @property
    def measure(self) -> Measure:
        return "probability" if self.rounding else "mixed"

    def at_limits(self, y: Node) -> tuple[Node, Node]:
        """Whether y is at the lower limit, and whether it is at the upper."""
        low, high = (
            ~TRUE if is_infinite(limit) else absolute(y - limit) <= LIMIT_TOLERANCE * absolute(y)
            for limit in (self.lower, self.upper)
        )
        return low, high

    def is_censored(self, y: Node) -> Node:
        low, high = self.at_limits(y)
        return low | high

    def within(self, y: Node) -> Node:
        return self.is_censored(y) | Support(self.lower, self.upper).contains(y)

    def cell(self, y: Node) -> Interval:
        low, high = self.at_limits(y)
        start, end = self.rounding.cell(y) if self.rounding else (y, y)
        return where(low, -math.inf, start), where(high, math.inf, end)

    def valid(self) -> Node:
        return self.dist.valid() & (self.lower <= self.upper)

    def support(self) -> Support:
        inner = self.dist.support()
        return Support(
            inner.lower if is_infinite(self.lower) else self.lower,
            inner.upper if is_infinite(self.upper) else self.upper,
        )

    def sample(self, noise: Noise, shape: Shape) -> Node:
        v = self.base.sample(noise, shape)
        plain, extended = self.transform.forward(v), self.transform.extended(v)
        if self.rounding:
            plain, extended = self.rounding.nearest(plain), self.rounding.nearest(extended)
        return where(
            extended < self.lower, self.lower, where(extended > self.upper, self.upper, plain)
        )

    def log_density(self, x: Node, present: Node = TRUE) -> Node:
        censored, mass = self.is_censored(x), self.transform.log_mass(*self.cell(x))
        if self.rounding:
            value = where(censored | self.rounding.on_grid(x), mass, -math.inf)
        else:
            value = where(censored, mass, self.dist.log_density(x))
        return where(present, where(self.within(x), value, -math.inf), 0.0)

    def log_tails_anywhere(self, x: Node) -> tuple[Node, Node]:
        below, beyond = self.dist.log_tails_anywhere(x)
        under, over = x < self.lower, x >= self.upper
        return (
            where(under, -math.inf, where(over, 0.0, below)),
            where(under, 0.0, where(over, -math.inf, beyond)),
        )
