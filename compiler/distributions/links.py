"""The elementary one-to-one maps that a derived observation is a chain of."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from driftline.compiler.distributions.base import (
    ABOVE_ALL,
    BELOW_ALL,
    ONE,
    TRUE,
    ZERO,
    log_complement,
)
from driftline.compiler.ir.functions import absolute, exp, expm1, log, log1p, logit
from driftline.compiler.ir.graph import Node, apply, equal, is_literal, literal, where

Interval = tuple[Node, Node]
EVERYTHING = (BELOW_ALL, ABOVE_ALL)
POSITIVE = (ZERO, ABOVE_ALL)
_UNIT, _SIGNED_UNIT = (ZERO, ONE), (-ONE, ONE)
_ABOVE_MINUS_ONE = (-ONE, ABOVE_ALL)
QUARTER_TURNS = (literal(-math.pi / 2), literal(math.pi / 2))
HALF_TURN = (ZERO, literal(math.pi))


def is_infinite(bound: Node) -> bool:
    return is_literal(bound, math.inf) or is_literal(bound, -math.inf)


def clamped(x: Node, bounds: Interval) -> Node:
    """`clip`, in which an infinity that is known stays known."""
    for op, bound, absent in zip(("maximum", "minimum"), bounds, EVERYTHING, strict=True):
        if x is absent:
            x = bound
        elif bound is not absent and not is_infinite(x):
            x = apply(op, x, bound)
    return x


def ordered(rising: Node, first: Node, second: Node) -> Interval:
    """The ends of an interval, swapped unless `rising`."""
    return where(rising, first, second), where(rising, second, first)


class Link:
    """y = forward(u), which takes `domain` onto `image`. Its fields that are nodes may vary."""

    def forward(self, u: Node) -> Node:
        raise NotImplementedError

    def inverse(self, y: Node) -> Node:
        raise NotImplementedError

    def log_slope(self, y: Node) -> Node:
        """log |du/dy|."""
        raise NotImplementedError

    def rising(self) -> Node:
        return TRUE

    def domain(self) -> Interval:
        return EVERYTHING

    def image(self) -> Interval:
        return EVERYTHING

    @property
    def nodes(self) -> list[Node]:
        return [value for value in vars(self).values() if isinstance(value, Node)]

    def mapped(self, change: Callable[[Node], Node]) -> Link:
        fields = vars(self).items()
        return type(self)(**{k: change(v) if isinstance(v, Node) else v for k, v in fields})

    def extended(self, u: Node) -> Node:
        """`forward`, but infinite, and so still monotone, where that is undefined."""
        y = self.forward(u)
        (low, high), (first, last) = self.domain(), ordered(self.rising(), *EVERYTHING)
        y = y if low is BELOW_ALL else where(u < low, first, y)
        return y if high is ABOVE_ALL else where(u > high, last, y)

    def push(self, interval: Interval) -> Interval:
        """Where the values from an interval can lie."""
        limits = ordered(self.rising(), *self.image())
        ends = [
            limit if end is edge else self.forward(end)
            for end, edge, limit in zip(
                clamped_ends(interval, self.domain()), self.domain(), limits, strict=True
            )
        ]
        return ordered(self.rising(), *ends)

    def pull(self, interval: Interval, extends: Node) -> list[Interval]:
        """The u for which `forward`, or `extended` if it `extends`, lies in an interval."""
        ends, limits = [], ordered(self.rising(), *self.domain())
        outermost = ordered(self.rising(), *EVERYTHING)
        for k, end in enumerate(interval):
            if end is EVERYTHING[k]:
                ends.append(
                    outermost[k]
                    if self.domain() == EVERYTHING
                    else where(extends, outermost[k], limits[k])
                )
                continue
            u = self.inverse(end)
            if self.image()[0] is not BELOW_ALL:
                u = where(end <= self.image()[0], limits[0], u)
            if self.image()[1] is not ABOVE_ALL:
                u = where(end >= self.image()[1], limits[1], u)
            if self.domain() != EVERYTHING:
                for infinity, beyond in zip(EVERYTHING, outermost, strict=True):
                    u = where(extends & equal(end, infinity), beyond, u)
            ends.append(u)
        return [ordered(self.rising(), *ends)]


def clamped_ends(interval: Interval, bounds: Interval) -> Interval:
    return clamped(interval[0], bounds), clamped(interval[1], bounds)


@dataclass(frozen=True, eq=False)
class Shift(Link):
    offset: Node

    def forward(self, u: Node) -> Node:
        return u + self.offset

    def inverse(self, y: Node) -> Node:
        return y - self.offset

    def log_slope(self, y: Node) -> Node:
        return ZERO


@dataclass(frozen=True, eq=False)
class Scale(Link):
    factor: Node

    def forward(self, u: Node) -> Node:
        return u * self.factor

    def inverse(self, y: Node) -> Node:
        return y * (1 / self.factor)

    def log_slope(self, y: Node) -> Node:
        return -log(absolute(self.factor))

    def rising(self) -> Node:
        return self.factor >= 0

    def pull(self, interval: Interval, extends: Node) -> list[Interval]:
        """A factor of 0 sends everything to 0, as when a population has died out."""
        ((low, high),) = super().pull(interval, extends)
        flat, holds_zero = equal(self.factor, 0), (interval[0] <= 0) & (interval[1] >= 0)
        start = where(holds_zero, -math.inf, math.inf)
        return [(where(flat, start, low), where(flat, math.inf, high))]


@dataclass(frozen=True, eq=False)
class Power(Link):
    """Defined from 0 up, and below 0 too if the exponent is odd and positive."""

    exponent: Node

    def _odd(self) -> Node:
        return (self.exponent > 0) & equal(apply("modulo", self.exponent, 2), 1)

    def forward(self, u: Node) -> Node:
        return where(self._odd() | (u >= 0), u**self.exponent, math.nan)

    def inverse(self, y: Node) -> Node:
        root = absolute(y) ** (1 / self.exponent)
        return where(self._odd() & (y < 0), -root, root)

    def log_slope(self, y: Node) -> Node:
        return (1 / self.exponent - 1) * log(absolute(y)) - log(absolute(self.exponent))

    def rising(self) -> Node:
        return self.exponent > 0

    def domain(self) -> Interval:
        return where(self._odd(), -math.inf, 0.0), ABOVE_ALL

    def image(self) -> Interval:
        return self.domain()


@dataclass(frozen=True, eq=False)
class Reciprocal(Link):
    """1/u for a u of either sign. It falls on each side of 0, so a preimage has two parts."""

    def forward(self, u: Node) -> Node:
        return 1 / u

    def inverse(self, y: Node) -> Node:
        return 1 / y

    def log_slope(self, y: Node) -> Node:
        return -2 * log(absolute(y))

    def rising(self) -> Node:
        return ~TRUE

    def push(self, interval: Interval) -> Interval:
        return EVERYTHING

    def pull(self, interval: Interval, extends: Node) -> list[Interval]:
        low, high = interval
        return [
            (where(high < 0, 1 / high, -math.inf), where(low < 0, 1 / low, -math.inf)),
            (where(high > 0, 1 / high, math.inf), where(low > 0, 1 / low, math.inf)),
        ]


@dataclass(frozen=True)
class _Curve:
    inverse: Callable[[Node], Node]
    log_slope: Callable[[Node], Node]
    domain: Interval = EVERYTHING
    image: Interval = EVERYTHING
    rising: bool = True


def _op(name: str) -> Callable[[Node], Node]:
    return lambda y: apply(name, y)


def _log_one_minus_square(y: Node) -> Node:
    return log1p(y) + log1p(-y)


_LN10 = math.log(10)
_ARCSINE = _Curve(_op("asin"), lambda y: -0.5 * _log_one_minus_square(y), image=_SIGNED_UNIT)
CURVES = {
    "exp": _Curve(log, lambda y: -log(y), image=POSITIVE),
    "expm1": _Curve(log1p, lambda y: -log1p(y), image=_ABOVE_MINUS_ONE),
    "log": _Curve(exp, lambda y: y, POSITIVE),
    "log1p": _Curve(expm1, lambda y: y, _ABOVE_MINUS_ONE),
    "log10": _Curve(lambda y: exp(y * _LN10), lambda y: y * _LN10 + math.log(_LN10), POSITIVE),
    "sqrt": _Curve(lambda y: y * y, lambda y: log(2 * y), POSITIVE, POSITIVE),
    "sigmoid": _Curve(logit, lambda y: -log(y) - log1p(-y), image=_UNIT),
    "logit": _Curve(_op("sigmoid"), lambda y: -y - 2 * apply("softplus", -y), _UNIT),
    "softplus": _Curve(
        lambda y: y + log_complement(-y), lambda y: -log_complement(-y), image=POSITIVE
    ),
    "tanh": _Curve(
        lambda y: 0.5 * (log1p(y) - log1p(-y)),
        lambda y: -_log_one_minus_square(y),
        image=_SIGNED_UNIT,
    ),
    "atan": _Curve(_op("tan"), lambda y: -2 * log(apply("cos", y)), image=QUARTER_TURNS),
    "asin": _Curve(_op("sin"), lambda y: log(apply("cos", y)), _SIGNED_UNIT, QUARTER_TURNS),
    "acos": _Curve(_op("cos"), lambda y: log(apply("sin", y)), _SIGNED_UNIT, HALF_TURN, False),
    # These three are one-to-one only on the domain given, so the draw must keep to it.
    "tan": _Curve(_op("atan"), lambda y: -log1p(y * y), QUARTER_TURNS),
    "sin": replace(_ARCSINE, domain=QUARTER_TURNS),
    "cos": replace(_ARCSINE, inverse=_op("acos"), domain=HALF_TURN, rising=False),
}


@dataclass(frozen=True, eq=False)
class Curve(Link):
    """One of the language's functions of a single argument, by its name in `CURVES`."""

    name: str

    def forward(self, u: Node) -> Node:
        return logit(u) if self.name == "logit" else apply(self.name, u)

    def inverse(self, y: Node) -> Node:
        return CURVES[self.name].inverse(y)

    def log_slope(self, y: Node) -> Node:
        return CURVES[self.name].log_slope(y)

    def rising(self) -> Node:
        return literal(CURVES[self.name].rising)

    def domain(self) -> Interval:
        return CURVES[self.name].domain

    def image(self) -> Interval:
        return CURVES[self.name].image
