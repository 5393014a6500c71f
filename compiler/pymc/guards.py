"""Keep NaN out of the gradient where a value is not used.

Reverse-mode differentiation multiplies an unused value's derivative by 0, and 0 · NaN is NaN. So
an operation that can fail gets a harmless argument wherever its result is not needed.
"""

from __future__ import annotations

from collections.abc import Container, Sequence

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, common_shape, literal, truth, where
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import rebuild, rewrite, symbols_in, walk
from driftline.compiler.pymc.facts import is_steady

ALWAYS = literal(True)
HARMLESS = 0.5
CAN_FAIL = frozenset(
    {"divide", "power", "modulo", "hypot", "atan2", "sqrt", "exp", "expm1", "log", "log1p"}
    | {"log10", "asin", "acos", "lgamma"}
)


def _narrowed(need: Node, node: Node) -> Node:
    """A condition on the elements of a result, as one on an argument that was broadcast to it."""
    while need.ndim > node.ndim:
        need = arrays.some(need, 0)
    for axis in range(-need.ndim, 0):
        if need.shape[axis] > node.shape[axis]:
            need = truth(arrays.move_axis(arrays.some(need, axis)[None], 0, axis))
    assert common_shape(need.shape, node.shape) == node.shape
    return need


def _needs(roots: Sequence[Node], used: Sequence[Node], ready: Container[Node]) -> dict[Node, Node]:
    needs: dict[Node, Node] = {}

    def add(node: Node, need: Node) -> None:
        if need.op == "literal" and need.attr.all():
            needs[node] = ALWAYS
        elif needs.get(node) is not ALWAYS:
            need = _narrowed(need, node)
            needs[node] = needs[node] | need if node in needs else need

    for root, need in zip(roots, used, strict=True):
        add(root, need)
    for node in reversed(walk(roots)):
        if node not in needs or node in ready or node.boolean:
            continue
        need = needs[node]
        if node.op == "where":
            add(node.args[1], need & node.args[0])
            add(node.args[2], need & ~node.args[0])
        else:
            for arg in node.args:
                add(arg, need if node.op in OPERATIONS else arrays.some(need))
    return needs


def _serves_every_row(node: Node, need: Node) -> bool:
    """Whether this is one number for all rows, which any row with data needs."""
    by_data = all(leaf.attr.role == "data" for leaf in symbols_in([need]))
    return by_data and not node.shape and is_steady(node)


def guarded(
    roots: Sequence[Node], used: Sequence[Node], ready: Container[Node]
) -> dict[Node, Node]:
    """Map each node to its guarded form. `used` says where each root is needed, and the nodes in
    `ready` are already computed."""
    needs = _needs(roots, used, ready)

    def guard(node: Node, args: list[Node]) -> Node:
        if node in ready or node.boolean:
            return node
        need = needs.get(node, ALWAYS)
        if need is not ALWAYS and node.op in CAN_FAIL and not _serves_every_row(node, need):
            args = [
                arg if arg.op == "literal" and arg.attr.all() else where(need, arg, HARMLESS)
                for arg in args
            ]
        elif need is not ALWAYS and node.op == "pick":
            args = [args[0], where(arrays.some(need), args[1], 0.0)]
        return rebuild(node, args)

    return rewrite(roots, guard)
