"""Roll like operations into one operation on arrays, so that they compile as one loop.

A model with a hundred named states says the same few things a hundred times, and LLVM's time grows
faster than the code. Nodes are alike if they apply one operation to arguments that are alike. None
of them can then depend on another, so they may all be computed at once.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.codegen.memory import Place
from driftline.compiler.codegen.unroll import per_particle
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import (
    Node,
    apply,
    broadcast,
    concat,
    make,
    positions,
    symbol,
    take,
)
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import rebuild, walk

LEAST_ALIKE = 4
LEAST_TERMS = 12  # in a chain such as a + b + c, for it to become a sum over an array
MOST_RUNS = 6  # pieces that are copied into their places, rather than found through a table
_TOTALS = {"add": arrays.total, "and": arrays.every, "or": arrays.some}

Index = NDArray[np.int64]
PlaceOf = Callable[[Node], Place | None]


def roll(
    groups: Sequence[Sequence[Node]], place_of: PlaceOf
) -> tuple[list[Node], dict[Node, Place]]:
    """Each group of nodes as one vector, and the places of the symbols that those now read.

    Symbols behind one pointer become one. Any that has no place is left as it is.
    """
    whole = _without_chains([make("concat", g, (sum(n.size for n in g),)) for g in groups])
    roller = _Roller(walk(whole), place_of)
    return [roller.node(vector) for vector in whole], roller.places


def _without_chains(roots: list[Node]) -> list[Node]:
    order = walk(roots)
    uses = Counter(arg for node in order for arg in node.args)
    terms: dict[Node, list[Node]] = {}
    for node in (node for node in order if node.op in _TOTALS):
        left, right = (
            terms.pop(arg) if (arg.op, arg.shape, uses[arg]) == (node.op, node.shape, 1) else [arg]
            for arg in node.args
        )
        left += right
        terms[node] = left
    done: dict[Node, Node] = {}
    for node in order:
        if len(terms.get(node, ())) >= LEAST_TERMS:
            parts = [broadcast(done[term], node.shape) for term in terms[node]]
            done[node] = _TOTALS[node.op](concat(parts, (len(parts), *node.shape)), 0)
        elif any(done[arg] is not arg for arg in node.args):
            args = [done[arg] for arg in node.args]
            done[node] = make(node.op, args, node.shape, node.attr, node.boolean)
        else:
            done[node] = node
    return [done[root] for root in roots]


class _Roller:
    """Every element of every new array has a number. An old node is the numbers of its elements,
    so that taking and joining cost nothing until an operation needs its arguments."""

    def __init__(self, order: Sequence[Node], place_of: PlaceOf) -> None:
        self.places: dict[Node, Place] = {}
        self._arrays: list[Node] = []
        self._starts = [0]
        self._elements: dict[Node, Index] = {}
        for alike in _kinds(order, place_of):
            first = alike[0]
            if first.op == "symbol":
                places = [*filter(None, map(place_of, alike))]
                self._keep(self._joined_symbols(places) if places else first, alike)
            elif first.op == "literal":
                self._keep(concat(alike), alike)
            elif first.op in ("take", "concat"):
                self._elements.update({node: self._viewed(node) for node in alike})
            elif len(alike) >= LEAST_ALIKE and first.op in (*OPERATIONS, "random", "reduce"):
                self._keep(self._together(alike), alike)
            else:
                for node in alike:
                    self._keep(self._alone(node), [node])

    def node(self, old: Node) -> Node:
        return self._gathered(self._elements[old])

    def _keep(self, array: Node, held: Sequence[Node]) -> None:
        start = self._starts[-1]
        for node in held:
            self._elements[node] = np.asarray(positions(node.shape) + start)
            start += node.size
        self._arrays.append(array)
        self._starts.append(start)

    def _joined_symbols(self, places: Sequence[Place]) -> Node:
        offsets = np.concatenate([at.offsets.ravel() for at in places])
        joined = symbol("state", f"<joined {len(self.places)}>", offsets.shape)
        self.places[joined] = places[0]._replace(offsets=offsets)
        return joined

    def _viewed(self, node: Node) -> Index:
        if node.op == "take":
            return np.asarray(self._elements[node.args[0]].ravel()[node.attr])
        parts = [self._elements[arg].ravel() for arg in node.args]
        return np.concatenate([np.zeros(0, np.int64), *parts]).reshape(node.shape)

    def _alone(self, node: Node) -> Node:
        args = [*map(self.node, node.args)]
        if node.op == "random":
            return make("random", [*map(per_particle, args)], node.shape, node.attr)
        return rebuild(node, args)

    def _together(self, alike: Sequence[Node]) -> Node:
        first = alike[0]
        shape, args = (len(alike), *first.shape), []
        for column in zip(*(node.args for node in alike), strict=True):
            index = np.array([self._elements[arg] for arg in column])
            if first.op not in OPERATIONS:
                args.append(self._gathered(index))
            elif (index == index[0]).all():
                args.append(self.node(column[0]))
            else:
                spread = (None,) * (first.ndim - column[0].ndim)
                args.append(self._gathered(index[:, *spread]))
        if first.op == "reduce":
            return arrays.reduce(first.attr, args[0], -1)
        if first.op == "random":
            slots = tuple(node.attr[1] + k for node in alike for k in range(node.size))
            return make("random", [*map(per_particle, args)], shape, (first.attr[0], slots))
        return broadcast(apply(first.op, *args), shape)

    def _gathered(self, index: Index) -> Node:
        """The elements with these numbers."""
        if not index.size:
            return arrays.zeros(index.shape)
        flat = index.ravel()
        runs = self._runs(flat)
        if len(runs) == 1:
            array, own = runs[0]
            if array.shape == index.shape and np.array_equal(own, np.arange(array.size)):
                return array
            return take(array, own.reshape(index.shape))
        if len(runs) <= MOST_RUNS:
            return concat((_piece(*run) for run in runs), index.shape)
        distinct, order = np.unique(flat, return_inverse=True)
        return take(
            concat(_piece(*run) for run in self._runs(distinct)), order.reshape(index.shape)
        )

    def _runs(self, flat: Index) -> list[tuple[Node, Index]]:
        """Each stretch of elements from one array, with their indices in it."""
        owners = np.searchsorted(self._starts, flat, side="right") - 1
        ends = [0, *(1 + np.flatnonzero(owners[1:] != owners[:-1])).tolist(), flat.size]
        return [
            (self._arrays[owners[first]], flat[first:end] - self._starts[owners[first]])
            for first, end in pairwise(ends)
        ]


def _piece(array: Node, index: Index) -> Node:
    """In the array's own shape if it is all of it, so that it can be computed in its place."""
    whole = index.size == array.size
    return take(
        array, index.reshape(array.shape) if whole else index[0 if index.size == 1 else ...]
    )


def _kinds(order: Sequence[Node], place_of: PlaceOf) -> list[list[Node]]:
    """The nodes in sets that are alike. Each set comes after those of its arguments."""
    numbers: dict[Hashable, int] = {}
    kind_of: dict[Node, int] = {}
    kinds: dict[int, list[Node]] = defaultdict(list)
    for node in order:
        key: Hashable
        if node.op == "symbol":
            key = (at.pointer, at.varying) if (at := place_of(node)) else node
        elif node.op == "literal":
            key = node.op
        else:
            detail = node.attr[0] if node.op == "random" else node.op == "reduce" and node.attr
            key = node.op, node.shape, detail, *((kind_of[arg], arg.shape) for arg in node.args)
        kind_of[node] = numbers.setdefault(key, len(numbers))
        kinds[kind_of[node]].append(node)
    return list(kinds.values())
