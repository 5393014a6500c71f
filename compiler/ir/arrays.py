"""Array operations on nodes, with NumPy's meaning."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftline.compiler.ir.graph import (
    Node,
    Shape,
    ShapeError,
    Value,
    apply,
    as_node,
    broadcast,
    common_shape,
    concat,
    equal,
    is_literal,
    literal,
    make,
    number,
    positions,
    take,
    truth,
)
from driftline.compiler.ir.operations import OPERATIONS

ROLL_FROM = 8  # shorter lists gain nothing from becoming one vector operation
ROLL_DEPTH = 40


def zeros(shape: Shape) -> Node:
    return literal(np.zeros(shape))


def reshape(node: Node, shape: Shape) -> Node:
    return take(node, positions(node.shape).reshape(shape))


def move_axis(node: Node, source: int, destination: int) -> Node:
    return take(node, np.moveaxis(positions(node.shape), source, destination))


def transpose(node: Node) -> Node:
    return take(node, positions(node.shape).T)


def diagonal(matrix: Node) -> Node:
    return take(matrix, np.diagonal(positions(matrix.shape)))


def diagonal_matrix(vector: Node) -> Node:
    return take(concat([0.0, vector]), np.diag(positions(vector.shape) + 1))


def join(nodes: Sequence[Node], axis: int = 0) -> Node:
    """NumPy's `concatenate`."""
    starts = np.cumsum([0] + [node.size for node in nodes])
    index = [positions(node.shape) + start for node, start in zip(nodes, starts, strict=False)]
    try:
        return take(concat(nodes), np.concatenate(index, axis))
    except ValueError:
        listed = " and ".join(str(list(node.shape)) for node in nodes)
        raise ShapeError(f"shapes {listed} cannot be joined") from None


def stack(values: Sequence[Value]) -> Node:
    """A list's items along a new first axis."""
    items = tuple(map(number, values))
    shapes = list(dict.fromkeys(item.shape for item in items))
    if len(shapes) > 1:
        raise ShapeError(f"a list's items have shapes {list(shapes[0])} and {list(shapes[1])}")
    if len(items) >= ROLL_FROM and shapes == [()]:
        return number(broadcast(_roll(items, {}, ROLL_DEPTH), (len(items),)))
    return concat(items, (len(items), *(shapes[0] if shapes else ())))


def _roll(items: tuple[Node, ...], seen: dict[tuple[Node, ...], Node], depth: int) -> Node:
    """Turn a comprehension's like items back into vector operations, which compile as loops."""
    first = items[0]
    if items not in seen:
        if all(item is first for item in items):
            seen[items] = first
        elif depth and first.op in OPERATIONS and all(item.op == first.op for item in items):
            columns = zip(*(item.args for item in items), strict=True)
            seen[items] = apply(first.op, *(_roll(column, seen, depth - 1) for column in columns))
        else:
            seen[items] = concat(items)
    return seen[items]


def matmul(left: Value, right: Value) -> Node:
    """The `@` of vectors and matrices."""
    a, b = number(left), number(right)
    if a.ndim not in (1, 2) or b.ndim not in (1, 2):
        raise ShapeError("'@' needs a vector or a matrix on each side")
    if a.shape[-1] != b.shape[0]:
        raise ShapeError(f"'@' cannot multiply shapes {list(a.shape)} and {list(b.shape)}")
    shape = a.shape[:-1] + b.shape[1:]
    if is_literal(a, 0) or is_literal(b, 0):
        return zeros(shape)
    a, b = a if a.ndim == 2 else a[None, :], b if b.ndim == 2 else b[:, None]
    if a.op == b.op == "literal":
        product = literal(a.attr @ b.attr)
    elif _is_identity(a) or _is_identity(b):
        product = b if _is_identity(a) else a
    else:
        product = make("matmul", (a, b), (a.shape[0], b.shape[1]))
    return reshape(product, shape)


def _is_identity(node: Node) -> bool:
    square = node.op == "literal" and node.shape[0] == node.shape[1]
    return square and np.array_equal(node.attr, np.eye(node.shape[0]))


def reduce(op: str, value: Value, axis: int | None = None) -> Node:
    """Combine one axis, or all the elements, by `add`, `minimum` or `maximum`."""
    node = number(value)
    if axis is not None and not -node.ndim <= axis < node.ndim:
        raise ShapeError(f"shape {list(node.shape)} has no axis {axis}")
    node = reshape(node, (node.size,)) if axis is None else move_axis(node, axis, -1)
    if node.shape[-1] == 0 and op != "add":
        raise ShapeError(f"an empty array has no {op}")
    if node.shape[-1] == 1:
        return node[..., 0]
    if node.op == "literal":
        return literal(getattr(np, op).reduce(node.attr, axis=-1))
    return make("reduce", (node,), node.shape[:-1], op)


def total(value: Value, axis: int | None = None) -> Node:
    return reduce("add", value, axis)


def every(condition: Value, axis: int | None = None) -> Node:
    node = truth(condition)
    if not node.shape:
        return node
    if node.size == 1:
        return truth(total(node, axis))
    return equal(total(~node, axis), 0)


def some(condition: Value, axis: int | None = None) -> Node:
    return ~every(~as_node(condition), axis)


def pick(array: Node, index: Node) -> Node:
    """`array[index]` for a scalar index known at run time; NaN unless it is one of 0…n-1."""
    return make("pick", (number(array), number(index)), array.shape[1:])


def random(kind: str, slot: int, shape: Shape, *arguments: Value) -> Node:
    """Independent draws, whose elements use the generator's streams from `slot` on.

    The kinds are `normal`, `uniform`, `gamma(shape)`, `poisson(mean)`, `binomial(n, p)` and
    `von_mises(kappa)`.
    """
    args = [number(argument) for argument in arguments]
    shape = common_shape(shape, *(arg.shape for arg in args))
    return make("random", [broadcast(arg, shape) for arg in args], shape, (kind, slot))
