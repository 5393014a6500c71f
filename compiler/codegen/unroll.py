"""Write small array operations out as scalars, and leave large ones to become loops."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import (
    Node,
    apply,
    concat,
    equal,
    literal,
    make,
    positions,
    take,
    truth,
    where,
)
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import rebuild, rewrite, walk

MOST_ELEMENTS = 16
MOST_PRODUCTS = 128
MOST_CHOICES = 8
# Marks a `concat` whose one part must be copied out for each particle, as samplers need.
PER_PARTICLE = "per particle"
# A product with a joined vector is split if this many of its elements are the same for all.
SPLIT_FROM, SPLIT_UP_TO = 4, 256
_SHARED_ROLES = ("const", "param", "input", "next_input", "time", "next_time", "dt", "data")


def unroll(
    roots: Iterable[Node], constants: Mapping[Node, NDArray[Any]], most: int = MOST_ELEMENTS
) -> dict[Node, Node]:
    """Map each node to an equal one in which no operation on arrays has `most` elements or fewer.

    Zeros in constant matrices drop out, and large work on constants alone is done now.
    """
    fixed: set[Node] = set()

    def rule(node: Node, args: list[Node]) -> Node:
        if node in constants or (
            node.op not in ("symbol", "random") and fixed.issuperset(node.args)
        ):
            fixed.add(node)
        if node.op in ("symbol", "literal", "take", "concat"):
            return _without_zeros(rebuild(node, args), constants)
        if _is_small(node, most):
            flat = concat(_scalars(node, args, constants), node.shape)
            return truth(flat) if node.boolean and not node.shape else flat
        if node in fixed:
            return literal(evaluate(node, constants))
        if node.op == "random":
            return make("random", [per_particle(arg) for arg in args], node.shape, node.attr)
        if node.op == "pick" and args[0].shape[0] <= MOST_CHOICES:
            return _choose([args[0][k] for k in range(args[0].shape[0])], args[1])
        if node.op == "matmul" and (split := _split_product(*args)) is not None:
            return split
        return rebuild(node, args)

    return rewrite(roots, rule)


def _is_shared(node: Node) -> bool:
    return not any(
        each.op == "random" or (each.op == "symbol" and each.attr.role not in _SHARED_ROLES)
        for each in walk([node])
    )


def _split_product(matrix: Node, vector: Node) -> Node | None:
    """`W @ concat(inputs, states)` as two products, so that the first is done once for a tile."""
    joined = vector.args[0] if vector.op == "take" else vector
    if joined.op != "concat" or vector.shape[1] > 1 or vector.size > SPLIT_UP_TO:
        return None
    shared = np.repeat([_is_shared(part) for part in joined.args], [p.size for p in joined.args])
    shared = shared[vector.attr.ravel()] if vector.op == "take" else shared
    if shared.sum() < SPLIT_FROM or shared.all() or not _is_shared(matrix):
        return None

    def product(chosen: NDArray[np.int64]) -> Node:
        columns = take(matrix, positions(matrix.shape)[:, chosen])
        elements = concat([take(vector, k) for k in chosen], (chosen.size, 1))
        return make("matmul", (columns, elements), (matrix.shape[0], 1))

    return product(np.flatnonzero(~shared)) + product(np.flatnonzero(shared))


def _without_zeros(node: Node, constants: Mapping[Node, NDArray[Any]]) -> Node:
    if node.op == "take" and not node.shape and node.args[0].ndim > 1 and node.args[0] in constants:
        return literal(0.0) if constants[node.args[0]].flat[node.attr] == 0 else node
    return node


def _is_small(node: Node, most: int) -> bool:
    if node.op == "matmul":
        products = node.size * node.args[0].shape[1]
        return node.size <= most and products <= MOST_PRODUCTS * most // MOST_ELEMENTS
    if node.op == "reduce":
        return node.args[0].size <= most
    if node.op == "pick":
        return node.args[0].shape[0] <= MOST_CHOICES and node.size <= most
    return (node.op in OPERATIONS or node.op == "random") and node.size <= most


def _scalars(node: Node, args: list[Node], constants: Mapping[Node, NDArray[Any]]) -> list[Node]:
    def elements(array: Node, index: NDArray[np.int64]) -> list[Node]:
        return [_without_zeros(take(array, k), constants) for k in index.ravel()]

    if node.op == "matmul":
        (a, b), (rows, columns) = args, node.shape
        lefts = [elements(a, positions(a.shape)[r]) for r in range(rows)]
        rights = [elements(b, positions(b.shape)[:, c]) for c in range(columns)]
        return [
            _fold("add", [p * q for p, q in zip(left, right, strict=True)])
            for left in lefts
            for right in rights
        ]
    if node.op == "reduce":
        lines = positions(args[0].shape).reshape(node.size, -1)
        return [_fold(node.attr, elements(args[0], line)) for line in lines]
    if node.op == "pick":
        lines = positions(args[0].shape).reshape(-1, node.size).T
        return [_choose(elements(args[0], line), args[1]) for line in lines]
    columns_ = [elements(a, np.broadcast_to(positions(a.shape), node.shape)) for a in args]
    if node.op == "random":
        kind, slot = node.attr
        return [
            make("random", [per_particle(column[k]) for column in columns_], (), (kind, slot + k))
            for k in range(node.size)
        ]
    return [apply(node.op, *row) for row in zip(*columns_, strict=True)]


def _fold(op: str, terms: list[Node]) -> Node:
    return functools.reduce(functools.partial(apply, op), terms) if terms else arrays.zeros(())


def _choose(choices: list[Node], index: Node) -> Node:
    result = literal(np.nan)
    for k, choice in enumerate(choices):
        result = where(equal(index, k), choice, result)
    return result


def per_particle(node: Node) -> Node:
    return make("concat", (node,), node.shape, PER_PARTICLE)
