"""Reverse mode: the derivatives of one weighted sum of values by many variables at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler import linalg, matrices
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import (
    Node,
    Value,
    apply,
    as_node,
    broadcast,
    concat,
    equal,
    is_literal,
    literal,
    make,
    positions,
    symbol,
    take,
    truth,
    where,
)
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import substitute, walk
from driftline.compiler.transforms.derivatives import NoDerivative, jacobian

Index = NDArray[np.int64]
_ROUTINES = ("solve", "stein", "solve_lower", "cholesky", "triangularise", "inverse", "expm")


class Share(NamedTuple):
    """What one use of a node adds to its cotangent.

    Attributes:
        used: where the result depends on it at all. Elsewhere `weight` is 0, and stays 0 through
            an infinite slope, as on the untaken side of an `if`. A weight that merely happens to be
            0 does not, since the product is then unknown.
        elements: the node's flat elements that these are for. By default it is broadcast to them.
    """

    node: Node
    weight: Node
    used: Node
    elements: Index | None = None


def gradient(value: Node, variables: Sequence[Node]) -> list[Node]:
    """The derivatives of the sum of the value's elements, each in its variable's shape."""
    return vjp({value: 1.0}, variables)


def vjp(cotangents: Mapping[Node, Value], variables: Sequence[Node]) -> list[Node]:
    """The derivatives of Σ cotangent · value, with the cotangents held, in the variables' shapes.

    A variable may be any node, and nothing is carried on through it. Stepwise operations count as
    flat. The cost is a few times that of the values, except that an ODE is solved once for each
    element of its arguments that varies.
    """
    order, ends = walk(cotangents), set(variables)
    varying = set(ends)
    for node in order:
        if not _is_flat(node) and any(arg in varying for arg in node.args):
            varying.add(node)
    shares: dict[Node, list[Share]] = defaultdict(list)
    for value, cotangent in cotangents.items():
        weight = broadcast(cotangent, value.shape)
        used = truth(weight) if weight.op == "literal" else literal(True)
        shares[value].append(Share(value, weight, used))
    for node in reversed(order):
        if node in varying and node not in ends and shares[node]:
            weight, used = _collect(node, shares.pop(node))
            if not is_literal(weight, 0):
                for share in _hand_back(node, weight, used, varying):
                    shares[share.node].append(share)
    return [_collect(variable, shares[variable])[0] for variable in variables]


def _is_flat(node: Node) -> bool:
    return node.boolean or (node.op in OPERATIONS and OPERATIONS[node.op].stepwise)


def _collect(node: Node, shares: Sequence[Share]) -> tuple[Node, Node]:
    """The node's cotangent, and where it is used."""
    weight, used, scattered = arrays.zeros(node.shape), literal(False), []
    for share in shares:
        shape = share.weight.shape
        if share.elements is None and shape == node.shape:
            weight, used = weight + share.weight, used | share.used
        else:
            index = positions(node.shape) if share.elements is None else share.elements
            scattered.append(
                (np.broadcast_to(index, shape), share.weight, broadcast(share.used, shape))
            )
    if scattered:
        indices, weights, uses = zip(*scattered, strict=True)
        index = np.concatenate([part.ravel() for part in indices])
        weight += _scatter(concat(weights), index, node)
        used |= truth(_scatter(concat(uses), index, node))
    return weight, literal(True) if is_literal(used, 1) else used


def _scatter(values: Node, index: Index, like: Node) -> Node:
    """The sum of the values that fall on each flat element, in the shape of `like`."""
    counts = np.bincount(index, minlength=like.size)
    by_element, starts = np.argsort(index, kind="stable"), np.cumsum(counts) - counts
    sums = []
    for count in np.unique(counts):
        members = by_element[starts[counts == count, None] + np.arange(count)]
        sums.append(arrays.total(take(values, members), -1))
    places = np.argsort(np.argsort(counts, kind="stable"))
    return take(concat(sums), places.reshape(like.shape))


def _hand_back(node: Node, weight: Node, used: Node, varying: set[Node]) -> Iterator[Share]:
    """The shares of a node's arguments."""
    first = node.args[0]
    match node.op:
        case "where":
            yield _chosen(node.args[1], first, weight, used)
            yield _chosen(node.args[2], ~first, weight, used)
        case "take":
            yield Share(first, weight, used, node.attr)
        case "concat":
            start, used = 0, broadcast(used, node.shape)
            for part in node.args:
                at = start + positions(part.shape)
                yield Share(part, take(weight, at), truth(take(used, at)))
                start += part.size
        case "pick":
            slices = np.arange(first.shape[0], dtype=float).reshape(-1, *[1] * node.ndim)
            yield _chosen(first, equal(slices, node.args[1]), weight, used)
        case "reduce":
            weight, used = weight[..., None], truth(broadcast(used, node.shape)[..., None])
            if node.attr == "add":
                yield Share(first, broadcast(weight, first.shape), used)
            else:
                extreme = equal(first, node[..., None])
                yield _chosen(first, extreme, weight / arrays.total(extreme, -1)[..., None], used)
        case "matmul":
            yield from _of_product(node, weight, broadcast(used, node.shape))
        case op if op in _ROUTINES:
            at_all = arrays.some(used)
            for arg, slope in _of_routine(node, weight, varying):
                yield _chosen(arg, at_all, slope, at_all)
        case _:
            yield from _of_elementwise(node, weight, used, varying)


def _chosen(node: Node, condition: Node, weight: Node, used: Node) -> Share:
    return Share(node, where(condition, weight, 0.0), used & condition)


def _of_elementwise(node: Node, weight: Node, used: Node, varying: set[Node]) -> Iterator[Share]:
    operation = OPERATIONS.get(node.op)
    if operation is None or operation.partials is None:
        raise NoDerivative(node)
    for arg, partial in zip(node.args, operation.partials(apply, node, *node.args), strict=True):
        if arg not in varying:
            continue
        if partial is None:
            raise NoDerivative(node)
        slope = as_node(partial)
        if slope.boolean:
            yield _chosen(arg, slope, weight, used)
        elif slope.op == "literal":
            yield Share(arg, weight * slope, used & truth(slope))
        else:
            yield Share(arg, where(used, weight * slope, 0.0), used)


def _of_product(node: Node, weight: Node, used: Node) -> Iterator[Share]:
    left, right = node.args
    rows, columns = truth(arrays.some(used, 1)[:, None]), arrays.some(used, 0)
    by_left = arrays.matmul(weight, arrays.transpose(where(columns, right, 0.0)))
    by_right = arrays.matmul(arrays.transpose(where(rows, left, 0.0)), weight)
    yield _chosen(left, rows, by_left, rows)
    yield _chosen(right, columns, by_right, columns)


def _of_routine(node: Node, weight: Node, varying: set[Node]) -> Iterator[tuple[Node, Node]]:
    """Each argument of a solver or a factorisation, with its cotangent."""
    first = node.args[0]
    if node.op == "solve":
        yield from _of_solution(node, weight, varying)
    elif node.op == "stein":
        left, right = map(arrays.transpose, node.args[:2])
        by_constant, across = linalg.stein(left, right, weight), arrays.transpose(node)
        yield first, arrays.matmul(by_constant, arrays.matmul(right, across))
        yield node.args[1], arrays.matmul(arrays.matmul(across, left), by_constant)
        yield node.args[2], by_constant
    elif node.op == "solve_lower":
        by_vector = linalg.solve_transposed(first, weight)
        yield first, where(np.tri(node.size), -by_vector[:, None] * node, 0.0)
        yield node.args[1], by_vector
    elif node.op == "inverse":
        turned = arrays.transpose(node)
        yield first, -arrays.matmul(arrays.matmul(turned, weight), turned)
    elif node.op == "expm":
        yield first, matrices.exponential_slope(arrays.transpose(first), weight)
    elif node.op == "cholesky":  # which reads only the lower triangle
        yield first, _half_lower(_by_square(node, weight))
    else:
        yield first, arrays.matmul(_by_square(node, weight), first)


def _half_lower(matrix: Node) -> Node:
    order = matrix.shape[0]
    return where(np.tri(order), matrix * (1 - np.eye(order) / 2), 0.0)


def _by_square(lower: Node, weight: Node) -> Node:
    """Twice the symmetric cotangent of L Lᵀ, from that of L (Murray, 2016).

    A column of zeros is taken to stay so. The others are as they would be with 1 on its diagonal.
    """
    order, flat = lower.shape[0], equal(arrays.diagonal(lower), 0)
    lower, weight = where(flat & np.eye(order, dtype=bool), 1.0, lower), where(flat, 0.0, weight)
    if order > linalg.WRITTEN_OUT:  # one routine compiles faster than a loop for each column
        inverse = arrays.transpose(matrices.inv(where(np.tri(order), lower, 0.0)))
    else:
        inverse = arrays.stack([linalg.solve_lower(lower, literal(row)) for row in np.eye(order)])
    inner = _half_lower(arrays.matmul(arrays.transpose(lower), where(np.tri(order), weight, 0.0)))
    half = arrays.matmul(arrays.matmul(inverse, inner), arrays.transpose(inverse))
    return half + arrays.transpose(half)


def _of_solution(node: Node, weight: Node, varying: set[Node]) -> Iterator[tuple[Node, Node]]:
    # One argument may be made of another, so each has a symbol of its own while it is varied.
    names = {
        k: symbol("bound", f"argument {k}", arg.shape)
        for k, arg in enumerate(node.args)
        if arg in varying
    }
    args = [names.get(k, arg) for k, arg in enumerate(node.args)]
    slopes = jacobian(make("solve", args, node.shape, node.attr), list(names.values()))
    (slopes,) = substitute([slopes], {name: node.args[k] for k, name in names.items()})
    flat, start = arrays.matmul(weight, slopes), 0
    for k, name in names.items():
        yield node.args[k], take(flat, start + positions(name.shape))
        start += name.size
