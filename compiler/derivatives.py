"""Symbolic derivatives, and how expressions depend on chosen symbols."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftline.compiler import arrays, linalg, matrices
from driftline.compiler.graph import (
    Node,
    apply,
    as_node,
    broadcast,
    concat,
    is_literal,
    literal,
    take,
    where,
)
from driftline.compiler.ode.sensitivity import solution_tangent
from driftline.compiler.operations import OPERATIONS
from driftline.compiler.traversal import walk

CONSTANT, AFFINE, NONLINEAR = 0, 1, 2
Degrees = NDArray[np.int8]


class NoDerivative(Exception):
    def __init__(self, node: Node) -> None:
        super().__init__(f"no derivative of {node.op}")
        self.node = node


def jacobian(value: Node, variables: Sequence[Node]) -> Node:
    """The matrix of derivatives of the flattened value by the flattened variables, end to end.

    Stepwise operations count as flat. Zeros stay literal, so small cases unroll without them.
    """
    width = sum(variable.size for variable in variables)
    seeds = np.split(np.eye(width), np.cumsum([variable.size for variable in variables]))
    directions = {
        variable: literal(seed.reshape(*variable.shape, width))
        for variable, seed in zip(variables, seeds, strict=False)
    }
    return jvp(value, directions, width)


def jvp(value: Node, directions: Mapping[Node, Node], width: int) -> Node:
    """The Jacobian times a matrix with `width` columns, without forming the Jacobian.

    `directions` holds each variable's rows of that matrix, as (*its shape, width).
    """
    tangents = dict(directions)
    for node in walk([value]):
        if node not in tangents and not node.boolean and any(a in tangents for a in node.args):
            tangents[node] = broadcast(_tangent(node, tangents, width), (*node.shape, width))
    result = tangents[value] if value in tangents else arrays.zeros((*value.shape, width))
    return arrays.reshape(result, (value.size, width))


def _tangent(node: Node, tangents: Mapping[Node, Node], width: int) -> Node:
    d = [tangents[a] if a in tangents else arrays.zeros((*a.shape, width)) for a in node.args]
    match node.op:
        case "where":
            return where(node.args[0][..., None], d[1], d[2])
        case "take":
            return take(d[0], node.attr[..., None] * width + np.arange(width))
        case "concat":
            return concat(d, (*node.shape, width))
        case "solve":
            return solution_tangent(node, tangents, width, jvp)
        case "stein":
            return _stein_tangent(node, d, width)
        case "pick":
            return arrays.pick(d[0], node.args[1])
        case "reduce" if node.attr == "add":
            return arrays.total(d[0], -2)
        case "reduce":
            at_extreme = apply("equal", node.args[0], node[..., None])
            chosen = arrays.total(where(at_extreme[..., None], d[0], 0.0), -2)
            return chosen / arrays.total(at_extreme, -1)[..., None]
        case "matmul":
            (a, b), (rows, columns) = node.args, node.shape
            right = arrays.matmul(a, arrays.reshape(d[1], (-1, columns * width)))
            by_width = arrays.reshape(arrays.move_axis(d[0], 2, 1), (rows * width, -1))
            left = arrays.reshape(arrays.matmul(by_width, b), (rows, width, columns))
            return arrays.reshape(right, (rows, columns, width)) + arrays.move_axis(left, 1, 2)
        case "inverse":
            return -_between(node, d[0], node)
        case "cholesky":  # L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and half the diagonal
            order, inverse = node.shape[0], matrices.inv(node)
            lower = np.tri(order, dtype=bool)[..., None]
            symmetric = where(lower, d[0], arrays.move_axis(d[0], 0, 1))
            inner = _between(inverse, symmetric, arrays.transpose(inverse))
            halved = inner * (np.tri(order) - np.eye(order) / 2)[..., None]
            return _between(node, halved, literal(np.eye(order)))
        case "expm":
            return _exponential_tangent(node.args[0], d[0])
    operation, result = OPERATIONS.get(node.op), literal(0.0)
    if operation is not None and operation.stepwise:
        return result
    if operation is None or operation.partials is None:
        raise NoDerivative(node)
    partials = operation.partials(apply, node, *node.args)
    for arg, partial, tangent in zip(node.args, partials, d, strict=True):
        if arg in tangents:
            if partial is None:
                raise NoDerivative(node)
            result = result + as_node(partial)[..., None] * tangent
    return result


def _stein_tangent(node: Node, tangents: list[Node], width: int) -> Node:
    (left, right, _), columns = node.args, []
    for k in range(width):
        by_left, by_right, change = (tangent[..., k] for tangent in tangents)
        change += arrays.matmul(by_left, arrays.matmul(node, right))
        change += arrays.matmul(arrays.matmul(left, node), by_right)
        columns.append(change if is_literal(change, 0) else linalg.stein(left, right, change))
    return arrays.move_axis(concat(columns, (width, *node.shape)), 0, 2)


def _between(left: Node, tangent: Node, right: Node) -> Node:
    """`left @ tangent[..., k] @ right` for every k, in two products."""
    order, _, width = tangent.shape
    half = arrays.matmul(left, arrays.reshape(tangent, (order, order * width)))
    rows = arrays.move_axis(arrays.reshape(half, tangent.shape), 2, 1)
    whole = arrays.matmul(arrays.reshape(rows, (order * width, order)), right)
    return arrays.move_axis(arrays.reshape(whole, (order, width, order)), 1, 2)


def _exponential_tangent(matrix: Node, tangent: Node) -> Node:
    slopes = [matrices.exponential_slope(matrix, tangent[..., k]) for k in range(tangent.shape[-1])]
    return arrays.move_axis(concat(slopes, (len(slopes), *matrix.shape)), 0, 2)


def degrees(
    roots: Sequence[Node],
    variables: Mapping[Node, ArrayLike],
    constants: Mapping[Node, ArrayLike] | None = None,
) -> dict[Node, Degrees]:
    """For each element of each node under the roots: CONSTANT, AFFINE or NONLINEAR.

    `variables` says which elements of which symbols vary, as a mask or just True. Zeros in
    literal matrices, and in the matrices among `constants`, count as no dependence.
    """
    found: dict[Node, Degrees] = {}
    nonzero: dict[Node, NDArray[np.bool_]] = {}
    for node in walk(roots):
        if node.op == "literal":
            nonzero[node] = np.asarray(node.attr != 0)
        elif constants and node.shape and node in constants:
            nonzero[node] = np.asarray(constants[node]) != 0
        elif node.op == "take" and node.args[0] in nonzero:
            nonzero[node] = np.asarray(nonzero[node.args[0]].ravel()[node.attr])
        elif node.op == "concat":
            nonzero[node] = np.concatenate([_live(a, nonzero).ravel() for a in node.args]).reshape(
                node.shape
            )
        args = [found[arg] for arg in node.args]
        degree: ArrayLike
        if node in variables:
            degree = variables[node]
        elif not any(arg.any() for arg in args):
            degree = CONSTANT
        elif node.op == "solve":
            degree = _solution_degree(node, args, nonzero)
        else:
            degree = _degree(node, args, [_live(arg, nonzero) for arg in node.args])
        found[node] = np.broadcast_to(np.minimum(degree, NONLINEAR).astype(np.int8), node.shape)
    return found


def _solution_degree(
    node: Node, args: list[Degrees], nonzero: Mapping[Node, NDArray[np.bool_]]
) -> ArrayLike:
    """Each element takes on the degree of its rate, until none changes."""
    system, (degree, begin, duration, *held) = node.attr, args
    if begin or duration:
        return NONLINEAR
    given = dict(zip(system.held, held, strict=True))
    pairs = zip(system.held, node.args[3:], strict=True)
    patterns = {name: nonzero[arg] for name, arg in pairs if arg in nonzero}
    while True:
        of_rates = degrees([system.rates], given | {system.state: degree}, patterns)[system.rates]
        if (of_rates <= degree).all():
            return degree
        degree = np.maximum(degree, of_rates)


def _live(node: Node, nonzero: Mapping[Node, NDArray[np.bool_]]) -> NDArray[np.bool_]:
    return nonzero[node] if node in nonzero else np.ones(node.shape, bool)


def _degree(node: Node, args: list[Degrees], live: list[NDArray[np.bool_]]) -> ArrayLike:
    match node.op:
        case "add" | "subtract" | "negative":
            return np.maximum(args[0], args[-1])
        case "multiply":
            return (args[0] + args[1]) * (live[0] & live[1])
        case "divide":
            return args[0] + NONLINEAR * args[1]
        case "where":
            return np.maximum(NONLINEAR * args[0], np.maximum(args[1], args[2]))
        case "take":
            return args[0].ravel()[node.attr]
        case "concat":
            return np.concatenate([arg.ravel() for arg in args]).reshape(node.shape)
        case "pick":
            return np.maximum(args[0].max(axis=0), NONLINEAR * args[1])
        case "reduce":
            return args[0].max(axis=-1) * (AFFINE if node.attr == "add" else NONLINEAR)
        case "matmul":
            left, right = args[0] * live[0], args[1] * live[1]

            def meet(a: NDArray[np.bool_], b: NDArray[np.bool_]) -> NDArray[np.bool_]:
                return a.astype(float) @ b.astype(float) > 0

            varies = meet(left > 0, live[1]) | meet(live[0], right > 0)
            bends = meet(left > 1, live[1]) | meet(live[0], right > 1) | meet(left > 0, right > 0)
            return varies.astype(np.int8) + bends
        case "stein" | "cholesky" | "solve_lower" | "triangularise" | "inverse" | "expm":
            return NONLINEAR
    return NONLINEAR * np.max(np.broadcast_arrays(*args), axis=0)
