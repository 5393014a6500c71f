"""Move costly work on the params and consts alone out of the kernels that run at every row."""

from __future__ import annotations

from driftline.compiler.codegen.unroll import unroll
from driftline.compiler.ir.graph import Node, number, symbol, truth
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import walk
from driftline.compiler.kernels.module import Recipe

_VIEWS = {"symbol", "literal", "take", "concat"}
_CHEAP = {"add", "subtract", "multiply", "negative", "where", "less", "less_equal", "not", "and"}


class Hoister:
    """`parts` maps each expression that was moved out to the symbol that stands for it."""

    def __init__(self, program: Program, most_unrolled: int) -> None:
        self._program, self._most = program, most_unrolled
        self.parts: dict[Node, Node] = {}

    def hoist(self, recipe: Recipe) -> Recipe:
        roots = [*recipe.outputs, *(failed for failed, _ in recipe.faults)]
        small = unroll(roots, self._program.constants, self._most)
        count, roots = len(recipe.outputs), [small[root] for root in roots]
        faults = [
            (new, fault) for new, (_, fault) in zip(roots[count:], recipe.faults, strict=True)
        ]
        return Recipe(roots[:count], faults=faults).substituted(self._stand_ins(roots))

    def _stand_ins(self, roots: list[Node]) -> dict[Node, Node]:
        order, varying, costly = walk(roots), set[Node](), set[Node]()
        for node in order:
            changes = node.op == "symbol" and node.attr.role not in ("const", "param")
            if changes or varying.intersection(node.args):
                varying.add(node)
            elif costly.intersection(node.args) or (
                node.op not in _VIEWS and (node.op not in _CHEAP or node.shape)
            ):
                costly.add(node)
        needed, found = set(roots), {}
        for node in reversed(order):
            if node in needed and node in costly and node.op not in _VIEWS:
                fresh = symbol("param", f"<prepared {len(self.parts)}>", node.shape)
                stand_in = self.parts.setdefault(number(node), fresh)
                found[node] = truth(stand_in) if node.boolean else stand_in
            elif node in needed:
                needed.update(node.args)
        return found
