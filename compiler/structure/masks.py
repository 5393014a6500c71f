"""Work with some of the elements of several symbols as if they were one vector."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir.graph import Node, concat, positions, symbol, take
from driftline.compiler.ir.traversal import substitute
from driftline.compiler.transforms.derivatives import jacobian

Flags = NDArray[np.bool_]
Masks = Mapping[Node, Flags]


def split(symbols: Iterable[Node], flags: Flags) -> dict[Node, Flags]:
    """Flags for the symbols' elements end to end, as a mask for each symbol that has any."""
    masks, start = {}, 0
    for node in symbols:
        mask = flags[start : start + node.size]
        start += node.size
        if np.count_nonzero(mask):
            masks[node] = mask.reshape(node.shape)
    return masks


def count(masks: Masks) -> int:
    return sum(int(mask.sum()) for mask in masks.values())


def gather(masks: Masks) -> Node:
    return concat(take(node, np.flatnonzero(mask)) for node, mask in masks.items())


def scatter(
    masks: Masks, vector: Node, rest: Mapping[Node, Node] | None = None
) -> dict[Node, Node]:
    """Each symbol with its masked elements from `vector`, and the others its own or `rest`'s."""
    result, start = {}, 0
    for node, mask in masks.items():
        own = vector[start : start + int(mask.sum())]
        start += own.size
        index = np.where(
            mask, node.size + np.cumsum(mask).reshape(mask.shape) - 1, positions(node.shape)
        )
        result[node] = take(concat([rest[node] if rest else node, own]), index)
    return result


def slopes(value: Node, masks: Masks) -> Node:
    """The Jacobian by the masked elements. The other elements need no derivative."""
    variable = symbol("draw", "<differentiated>", (count(masks),))
    (exposed,) = substitute([value], scatter(masks, variable))
    return substitute([jacobian(exposed, [variable])], {variable: gather(masks)})[0]
