"""The start that a step would leave as it is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from driftline.compiler.distributions.base import TRUE, Distribution
from driftline.compiler.ir.graph import Node


@dataclass(frozen=True, eq=False)
class Stationary(Distribution):
    """The stationary distribution of the step.

    No `Program` holds one: `lowering.stationary` puts the distribution itself in its place.
    """

    proper: ClassVar[bool] = False
    places: ClassVar[tuple[str, ...]] = ("init",)
    serves: ClassVar[str] = "the start of a state in init"
    rule: ClassVar[str] = "It serves as the start of a state in init"

    def valid(self) -> Node:
        return TRUE
