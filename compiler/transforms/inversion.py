"""The distribution of an expression that is monotone in one draw."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.base import ABOVE_ALL, BELOW_ALL, ONE, TRUE, ZERO, is_whole
from driftline.compiler.distributions.derived import Censored, Rounded, Transformed
from driftline.compiler.distributions.links import (
    CURVES,
    EVERYTHING,
    Curve,
    Interval,
    Link,
    Power,
    Reciprocal,
    Scale,
    Shift,
    clamped_ends,
    is_infinite,
    ordered,
)
from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir.functions import absolute, log, logit
from driftline.compiler.ir.graph import (
    Node,
    apply,
    equal,
    is_literal,
    literal,
    number,
    positions,
    where,
)
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.transforms.elementwise import Index, Spend, dependents
from driftline.compiler.transforms.unwinding import (
    NotInvertible,
    Polynomial,
    Stage,
    as_ratio,
    stages,
)

Static = Callable[[Node], np.ndarray | None]  # a node's value, if it is known before the run
MOST_LINKS = 64
_TO_NEAREST = {"rint": 0.0, "floor": -0.5, "ceil": 0.5}
_DIRECT = "or give the obs a distribution with '~'"
_TURNS = f"keep the draw to one side of the turn, as with Truncated, {_DIRECT}"


def source(expression: Node, draw: Node) -> tuple[Node, Index]:
    """Where an elementwise expression reads a draw, and the flat index that each element reads."""
    leaves = [draw] if expression is draw else []
    for node in dependents(expression, {draw})[1:]:
        if node.op == "take" and node.args[0] is draw:
            leaves.append(node)
        elif node.op not in OPERATIONS:
            hint = "each element of the obs needs one element of the draw; for a sum, draw the sum"
            raise NotInvertible("it combines or chooses among the elements of {v}", hint, node)
        elif draw in node.args:
            leaves.append(draw)
    if len(set(leaves)) > 1:
        hint = "use one element for the noise, and draw the others on a line of their own"
        raise NotInvertible("it reads more than one element of {v}", hint)
    index = positions(draw.shape) if leaves[0] is draw else leaves[0].attr
    return leaves[0], np.broadcast_to(index, expression.shape)


def distribution_of(
    expression: Node,
    leaf: Node,
    base: Distribution,
    static: Static,
    spend: Spend = lambda nodes: None,
) -> Distribution:
    """That of an elementwise expression, in which `leaf` follows `base` and all else is given."""
    chain = _Chain(base, static)
    for stage in stages(expression, leaf):
        spend(len(stage.nodes) + len(chain.links))
        chain.add(stage)
    return chain.distribution()


class _Chain:
    """What the stages so far amount to: links, then rounding, then limits, whatever their order."""

    def __init__(self, base: Distribution, static: Static) -> None:
        self.base, self.static = base, static
        self.links: list[Link] = []
        self.monotone = TRUE
        self.grid: tuple[Node, Node] | None = None  # width and origin
        self.limits: Interval = EVERYTHING
        self.at: Node | None = None

    def distribution(self) -> Distribution:
        law = self._folded() or Transformed(self.base, tuple(self.links), number(self.monotone))
        if (self.grid or self.limits != EVERYTHING) and self.base.event_rank:
            reason = "rounding or censoring needs a CDF, and the elements of {v} are correlated"
            raise NotInvertible(reason, "draw the shared part apart, and add independent noise")
        if self.grid:
            law = Rounded(law, *self.grid)
        return law if self.limits == EVERYTHING else Censored(law, *self.limits)

    def _folded(self) -> Distribution | None:
        """The base itself, moved and scaled, if it is normal and the links do no more."""
        base = self.base
        if not self.links and self.monotone is TRUE:
            return base
        affine = all(isinstance(link, Shift | Scale) for link in self.links)
        if not affine or self.monotone is not TRUE or not isinstance(base, Normal | MvNormal):
            return None
        mean = Transformed(base, tuple(self.links)).forward(base.mu)
        factor = math.prod((k.factor for k in self.links if isinstance(k, Scale)), start=ONE)
        if isinstance(base, Normal):
            return Normal(mean, absolute(factor) * base.sigma)
        outer = factor[..., None] * factor[..., None, :] if factor.shape else factor * factor
        return MvNormal(mean, outer * base.cov)

    def add(self, stage: Stage) -> None:
        node, u = stage.result, stage.argument
        self.at = node
        other = node.args[0] if node.args[-1] is u else node.args[-1]
        alone = len(stage.nodes) == 1 and node.args.count(u) == 1
        if node is logit(u):
            self._link(Curve("logit"))
        elif ratio := as_ratio(stage):
            self._ratio(*ratio)
        elif not alone:
            raise self._repeated(stage)
        elif node.op in _TO_NEAREST:
            self._round(node.op)
        elif node.op in ("maximum", "minimum"):
            bounds = (other, ABOVE_ALL) if node.op == "maximum" else (BELOW_ALL, other)
            self.limits = clamped_ends(self.limits, bounds)
        elif node.op in CURVES:
            if node.op in ("sin", "cos", "tan"):
                (low, high), (first, last) = self._range(), CURVES[node.op].domain
                self._require((low >= first) & (high <= last), f"{node.op} is not monotone")
            self._link(Curve(node.op))
        elif node.op == "power" and node.args[0] is u:
            self._power(other)
        elif node.op == "power":
            self._link(Scale(log(other)), Curve("exp"))
        elif node.op == "abs":
            self._magnitude("abs is not monotone")
        elif node.op == "hypot":
            self._magnitude("hypot is not monotone")
            self._link(Power(literal(2.0)), Shift(other * other), Curve("sqrt"))
        elif node.op == "atan2":
            hint = "add the noise to the angle itself: y ~ WrappedNormal(atan2(…), sd)"
            raise NotInvertible("atan2 jumps by a whole turn, so it is not monotone", hint, node)
        elif node.op == "modulo":
            raise NotInvertible("a remainder is not monotone in {v}", _DIRECT[3:], node)
        else:
            hint = "for a yes or no, write y ~ Bernoulli(p); for a limit, use max or min"
            raise NotInvertible("it keeps only which side of a point {v} is on", hint, node)

    def _repeated(self, stage: Stage) -> NotInvertible:
        if any(node.op == "where" for node in stage.nodes):
            hint = "use max or min for a limit, or move the 'if' into a factor or an offset"
            return NotInvertible("an 'if' chooses between functions of {v}", hint, stage.result)
        return self._tangled()

    def _tangled(self) -> NotInvertible:
        reason = "{v} appears more than once, in a way that has no known inverse"
        return NotInvertible(
            reason, f"rewrite it so that the draw appears once, {_DIRECT}", self.at
        )

    def _ratio(self, top: Polynomial, bottom: Polynomial) -> None:
        powers = [degree for degree in top if degree]
        if len(bottom) == 1 and not powers:
            raise NotInvertible("{v} cancels out", "the obs needs noise that reaches it", self.at)
        if len(bottom) == 1 and len(powers) == 1:
            self._power(literal(powers[0]))
            self._link(Scale(top[powers[0]]), Shift(top.get(0, ZERO)))
        elif {*top, *bottom} <= {0, 1}:
            a, b, c, d = top.get(0, ZERO), top.get(1, ZERO), bottom[0], bottom[1]
            self._link(Scale(d), Shift(c))
            self._power(-ONE)
            self._link(Scale(a - b * c / d), Shift(b / d))
        else:
            raise self._tangled()

    def _power(self, exponent: Node) -> None:
        known = self.static(exponent)
        if is_literal(exponent, 1):
            return
        if known is not None and (known == 0).any():
            raise NotInvertible("{v} cancels out", "a power of 0 is always 1", self.at)
        if self._surely(self._range()[0] >= 0):
            self._link(Power(exponent))
        elif known is not None and (known % 2 == 0).all():
            self._magnitude("an even power is not monotone")
            self._link(Power(exponent))
        elif known is not None and ((known % 2 == 1) & (known < 0)).all():
            if self.limits != EVERYTHING:
                hint = "move max or min outside the division"
                raise NotInvertible("it divides by a censored value of either sign", hint, self.at)
            self._link(Reciprocal())
            self._power(-exponent)
        else:
            link = Power(exponent)
            defined_below = is_whole(exponent) & equal(link.domain()[0], 0)
            self._require(~defined_below | (self._range()[0] >= 0), "this power is not monotone")
            self._link(link)

    def _magnitude(self, problem: str) -> None:
        low, high = self._range()
        self._require((low >= 0) | (high <= 0), problem)
        self._link(Scale(where(high <= 0, -1.0, 1.0)))

    def _range(self) -> Interval:
        support = Transformed(self.base, tuple(self.links)).support()
        return clamped_ends((support.lower, support.upper), self.limits)

    def _surely(self, condition: Node) -> bool:
        known = self.static(condition)
        return known is not None and bool(known.all())

    def _require(self, condition: Node, problem: str) -> None:
        """Refuse now if it is known to fail, and otherwise leave it to the run."""
        known = self.static(condition)
        if known is None:
            self.monotone &= condition
        elif not known.all():
            raise NotInvertible(f"{problem} over the values that {{v}} can take", _TURNS, self.at)

    def _round(self, op: str) -> None:
        if self.grid:
            raise NotInvertible("it is rounded twice", "keep the coarser rounding", self.at)
        low, high = (end if is_infinite(end) else apply(op, end) for end in self.limits)
        self.limits = EVERYTHING
        self._link(Shift(literal(_TO_NEAREST[op])))
        self.grid, self.limits = (ONE, ZERO), (low, high)

    def _link(self, *links: Link) -> None:
        for link in links:
            if _does_nothing(link):
                continue
            if self.grid and not isinstance(link, Shift | Scale):
                hint = "put round outermost, or undo this step in the data"
                raise NotInvertible("its rounding is inside a nonlinear step", hint, self.at)
            if self.grid:
                width, origin = self.grid
                stretch = absolute(link.factor) if isinstance(link, Scale) else ONE
                self.grid = width * stretch, link.forward(origin)
            self.limits = _moved(self.limits, link)
            if self.links and _undoes(link, self.links[-1]):  # as round(x, to=w) is written out
                self.links.pop()
            else:
                self.links.append(link)
        if len(self.links) > MOST_LINKS or sum(isinstance(k, Reciprocal) for k in self.links) > 3:
            reason = "{v} passes through too many steps"
            raise NotInvertible(reason, "gather the terms that do not hold the draw first", self.at)


def _moved(limits: Interval, link: Link) -> Interval:
    if limits == EVERYTHING:
        return limits
    outermost = ordered(link.rising(), *EVERYTHING)
    ends = (
        beyond
        if is_infinite(limit)
        else where(absolute(limit) < math.inf, link.extended(limit), beyond)
        for limit, beyond in zip(limits, outermost, strict=True)
    )
    return ordered(link.rising(), *ends)


def _does_nothing(link: Link) -> bool:
    if isinstance(link, Shift):
        return is_literal(link.offset, 0)
    return isinstance(link, Scale) and is_literal(link.factor, 1)


def _undoes(link: Link, last: Link) -> bool:
    return isinstance(link, Scale) and isinstance(last, Scale) and last.factor is 1 / link.factor
