"""Move indexing and lists inwards, until an expression acts on its draws element by element."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir.graph import Node, apply, broadcast, positions, take
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import walk

Index = NDArray[np.int64]
Spend = Callable[[int], None]  # told how many nodes were visited, so that it can set a limit


def dependents(root: Node, leaves: Collection[Node]) -> list[Node]:
    """The nodes under the root that read any of the leaves, each after its arguments."""
    found: dict[Node, None] = {}
    for node in walk([root]):
        if node in leaves or any(arg in found for arg in node.args):
            found[node] = None
    return list(found)


def elementwise_parts(
    value: Node, draws: Collection[Node], spend: Spend = lambda nodes: None
) -> list[tuple[Index, Node]]:
    """Groups of the value's elements, by flat index, each with an expression in its own shape."""
    varying = set(dependents(value, draws))
    parts, pending = [], [positions(value.shape)]
    while pending:
        at = pending.pop()
        result = _gather(value, at, varying, spend)
        if isinstance(result, Node):
            parts.append((at, result))
        else:
            groups = [at[result == kind] for kind in np.unique(result)[::-1]]
            pending += [group.reshape(()) if group.size == 1 else group for group in groups]
    return parts


def _gather(root: Node, at: Index, varying: set[Node], spend: Spend) -> Node | Index:
    """These elements of the root; or, if they lie in different items of a list, which items."""
    done: dict[tuple[Node, bytes], Node] = {}
    pending = [(root, at)]
    while pending:
        node, index = pending[-1]
        spend(1 + index.size // 20)
        if node not in varying or node.op not in (*OPERATIONS, "take", "concat"):
            whole = not node.shape and node not in varying
            done[node, index.tobytes()] = node if whole and node is not root else take(node, index)
            pending.pop()
            continue
        if node.op == "concat":
            starts = np.cumsum([0] + [part.size for part in node.args])
            item = np.asarray(np.searchsorted(starts, index, side="right") - 1)
            if item.min() < item.max():
                return item
            needs = [(node.args[item.min()], np.asarray(index - starts[item.min()]))]
        elif node.op == "take":
            needs = [(node.args[0], np.asarray(node.attr.ravel()[index]))]
        else:
            spread = (np.broadcast_to(positions(arg.shape), node.shape) for arg in node.args)
            needs = [
                (a, np.asarray(k.ravel()[index])) for a, k in zip(node.args, spread, strict=True)
            ]
        if missing := [(arg, k) for arg, k in needs if (arg, k.tobytes()) not in done]:
            pending += missing
            continue
        args = [done[arg, k.tobytes()] for arg, k in needs]
        done[node, index.tobytes()] = apply(node.op, *args) if node.op in OPERATIONS else args[0]
        pending.pop()
    return broadcast(done[root, at.tobytes()], at.shape)
