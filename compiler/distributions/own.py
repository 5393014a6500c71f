"""A distribution for an obs that the model states itself, as an expression."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from driftline.compiler.distributions.base import TRUE, Distribution, Noise, Support
from driftline.compiler.distributions.real import Forms
from driftline.compiler.ir.graph import Node, Shape, broadcast, literal, number, symbol, truth
from driftline.compiler.ir.traversal import rebuild, rewrite, substitute, walk

NO_DRAW = literal(math.nan)


def _slot(place: int, like: Node) -> Node:
    return symbol("draw", f"<given {place}>", like.shape)


def _point(shape: Shape) -> Node:
    return symbol("draw", "<own value>", shape)


@dataclass(frozen=True, eq=False)
class Density(Distribution):
    """`logp` and `draw` are closed: they read only the value, random sources and a slot for each
    of `given`. So, as with any distribution, `nodes` are all that it takes from the model."""

    logp: Node
    draw: Node
    given: tuple[Node, ...]
    places: ClassVar[tuple[str, ...]] = ("obs",)
    serves = "the distribution of an obs, on a line of its own in observe"
    rule = "logp is the log density of the obs, which it reads; it must be a number or -inf"

    @classmethod
    def forms(cls) -> Forms:
        def written(logp: Node, *, draw: Node = NO_DRAW) -> Distribution:
            return cls(logp, draw, ())

        return (written,)

    def closed(self, value: Node) -> Self:
        """From the expressions as written, in which `value` is the obs."""
        own = {value}
        given: dict[Node, Node] = {}
        for node in walk([self.logp, self.draw]):
            if node.op == "random" or not own.isdisjoint(node.args):
                own.add(node)

        def outside(node: Node) -> Node:
            if node.op == "literal":
                return node
            slot = given.setdefault(number(node), _slot(len(given), node))
            return truth(slot) if node.boolean else slot

        def close(node: Node, args: list[Node]) -> Node:
            if node is value or node not in own:
                return _point(value.shape) if node is value else node
            pairs = zip(node.args, args, strict=True)
            return rebuild(node, [new if old in own else outside(old) for old, new in pairs])

        done = rewrite([self.logp, self.draw], close)
        logp, draw = (done[n] if n in own else outside(n) for n in (self.logp, self.draw))
        return type(self)(logp, draw, tuple(given))

    @property
    def drawable(self) -> bool:
        return self.draw is not NO_DRAW

    @property
    def arguments(self) -> dict[str, Any]:
        return {f"given {place}": node for place, node in enumerate(self.given)}

    def mapped(self, change: Callable[[Node], Node]) -> Self:
        return dataclasses.replace(self, given=tuple(map(change, self.given)))

    def shape(self) -> Shape:
        return self.logp.shape

    def valid(self) -> Node:
        return TRUE

    @property
    def _slots(self) -> dict[Node, Node]:
        return {_slot(place, node): node for place, node in enumerate(self.given)}

    def sample(self, noise: Noise, shape: Shape) -> Node:
        slots = self._slots

        def fresh(node: Node, args: list[Node]) -> Node:
            if node.op == "random":
                return noise(node.attr[0], node.shape, *args)
            return slots[node] if node in slots else rebuild(node, args)

        return broadcast(rewrite([self.draw], fresh)[self.draw], shape)

    def log_density_inside(self, x: Node) -> Node:
        point = {_point(self.shape()): broadcast(x, self.shape())}
        return substitute([self.logp], self._slots | point)[0]


@dataclass(frozen=True, eq=False)
class Mass(Density):
    """The same for whole numbers, so `logp` is a log probability."""

    rule = "logp is the log probability of the obs, which it reads; it must be a number or -inf"

    def support(self) -> Support:
        return Support(whole=True)
