"""What names mean during lowering, and what calls and indices ask of the expression around them."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from driftline.compiler.ir.graph import Node
from driftline.compiler.lowering.cells import Cells
from driftline.compiler.lowering.context import Context
from driftline.compiler.lowering.guards import Hazard
from driftline.dsl import syntax


@dataclass(frozen=True)
class Named:
    """A local, output or derived param, with the hazards of computing it."""

    value: Node
    hazards: tuple[Hazard, ...]
    local: bool = False


@dataclass(frozen=True)
class Closure:
    """A `fn`, with what its body's names meant where it was defined."""

    function: syntax.Function
    names: dict[str, Meaning]


Meaning = Node | Named | Closure | Cells
Names = ChainMap[str, Meaning]


class Lowering(Protocol):
    """The part of `Expressions` through which a call or an index lowers its own operands."""

    context: Context
    names: Names
    hold: Callable[[Node], Node]
    hazards: list[Hazard]

    def lower(self, expression: syntax.Expression) -> Node: ...

    def lower_with(self, names: Names, expression: syntax.Expression) -> Node: ...

    def whole(self, expression: syntax.Expression, what: str) -> int: ...

    def comprehension_items(self, comprehension: syntax.Comprehension) -> list[Node]: ...
