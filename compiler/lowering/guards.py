"""Run-time checks in the making. They stay elementwise until every enclosing `if` is known."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from driftline.common.errors import Span
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.program import Check
from driftline.compiler.ir.traversal import walk


@dataclass(frozen=True)
class Hazard:
    """`fails` is true where `subject` cannot be computed. A `timed` one may begin mid-step."""

    fails: Node
    subject: Node
    message: str
    span: Span
    timed: bool = False


def guarded(hazards: list[Hazard], result: Node, taken: Node) -> list[Hazard]:
    """The hazards of `result`, which counts only where `taken` is true."""
    in_place = _in_place(result) if hazards and taken.shape else set()
    return [
        replace(hazard, fails=hazard.fails & taken)
        if not taken.shape or (hazard.subject in in_place and _lines_up(hazard, result))
        else replace(hazard, fails=arrays.some(hazard.fails) & arrays.some(taken))
        for hazard in hazards
    ]


def as_checks(hazards: Iterable[Hazard]) -> tuple[Check, ...]:
    """One check for each distinct hazard, at the first place where it arose."""
    checks: dict[tuple[Node, Node], Check] = {}
    for hazard in hazards:
        holds = arrays.every(~hazard.fails)
        if holds.op != "literal" or not holds.attr:
            check = Check(holds, hazard.subject, hazard.message, hazard.span)
            checks.setdefault((holds, hazard.subject), check)
    return tuple(checks.values())


def _lines_up(hazard: Hazard, result: Node) -> bool:
    """Whether a hazard's elements broadcast to the result's."""
    pairs = zip(reversed(hazard.fails.shape), reversed(result.shape), strict=False)
    return hazard.fails.ndim <= result.ndim and all(own in (1, other) for own, other in pairs)


def _in_place(root: Node) -> set[Node]:
    """The expressions that reach `root` through elementwise operations alone."""
    nodes = walk([root])
    moved = walk(arg for node in nodes if node.op not in OPERATIONS for arg in node.args)
    return set(nodes) - set(moved)
