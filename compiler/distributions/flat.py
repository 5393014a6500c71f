"""Improper distributions, for priors and starts that assume nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from driftline.compiler.distributions.base import TRUE, ZERO, Distribution, Noise, Support
from driftline.compiler.ir.graph import Node, Shape, broadcast, literal


@dataclass(frozen=True, eq=False)
class Flat(Distribution):
    """Density 1 on the whole real line."""

    proper: ClassVar[bool] = False
    places: ClassVar[tuple[str, ...]] = ("param", "init")
    rule: ClassVar[str] = "It serves as a prior, or as a start in init"

    def valid(self) -> Node:
        return TRUE

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return broadcast(literal(math.nan), shape)

    def log_density_inside(self, x: Node) -> Node:
        return broadcast(ZERO, x.shape)


@dataclass(frozen=True, eq=False)
class HalfFlat(Flat):
    """Density 1 above 0."""

    def support(self) -> Support:
        return Support(ZERO, open=True)
