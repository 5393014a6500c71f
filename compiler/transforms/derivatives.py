"""Symbolic derivatives, and how expressions depend on chosen symbols."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftline.compiler import linalg, matrices
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    apply,
    broadcast,
    concat,
    is_literal,
    literal,
    number,
    take,
    where,
)
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import walk
from driftline.compiler.ode.sensitivity import solution_tangent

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
    operation, result = OPERATIONS.get(node.op), literal(0.0)
    if operation is not None and node.op != "where":
        if operation.stepwise:
            return result
        if operation.partials is None:
            raise NoDerivative(node)
        for arg, partial in zip(
            node.args, operation.partials(apply, node, *node.args), strict=True
        ):
            if arg in tangents:
                if partial is None:
                    raise NoDerivative(node)
                slope = number(partial)
                result = result + (slope[..., None] if slope.shape else slope) * tangents[arg]
        return result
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
    raise NoDerivative(node)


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
    order = walk(roots)
    constant = {node: _filled(CONSTANT, node.shape) for node in order}
    return constant | dict(varying_degrees(order, variables, constants))


def varying_degrees(
    order: Sequence[Node],
    variables: Mapping[Node, ArrayLike],
    constants: Mapping[Node, ArrayLike] | None = None,
) -> Iterator[tuple[Node, Degrees]]:
    """The `degrees` of the nodes that are not all CONSTANT, one by one in the order of a `walk`."""
    found: dict[Node, Degrees] = {}
    varying, nonzero = found.keys(), _Nonzero(constants or {})
    for node in order:
        if node in variables:
            degree = variables[node]
        elif varying.isdisjoint(node.args):
            continue
        else:
            args = [found[a] if a in found else _filled(CONSTANT, a.shape) for a in node.args]
            degree = (_solution_degree if node.op == "solve" else _degree)(node, args, nonzero)
        if np.count_nonzero(degree):
            capped = np.minimum(degree, NONLINEAR).astype(np.int8)
            if not capped.ndim:
                capped = _filled(int(capped), node.shape)
            found[node] = (
                capped if capped.shape == node.shape else np.broadcast_to(capped, node.shape)
            )
            yield node, found[node]


@functools.lru_cache(maxsize=1024)
def _filled(degree: int, shape: Shape) -> Degrees:
    return np.broadcast_to(np.int8(degree), shape)


class _Nonzero(dict[Node, NDArray[np.bool_]]):
    """The elements of each node that may differ from 0, found when they are asked for."""

    def __init__(self, constants: Mapping[Node, ArrayLike]) -> None:
        self._constants = constants

    def __missing__(self, wanted: Node) -> NDArray[np.bool_]:
        pending = [wanted]
        while pending:
            node = pending[-1]
            parts = node.args if node.op in ("take", "concat") else ()
            if unknown := [part for part in parts if part not in self]:
                pending += unknown
            else:
                self[node] = self._of(pending.pop())
        return self[wanted]

    def _of(self, node: Node) -> NDArray[np.bool_]:
        if node.op == "literal":
            return np.asarray(node.attr != 0)
        if node.shape and node in self._constants:
            return np.asarray(self._constants[node]) != 0
        if node.op == "take":
            return np.asarray(self[node.args[0]].ravel()[node.attr])
        if node.op == "concat":
            return np.concatenate([self[part].ravel() for part in node.args]).reshape(node.shape)
        return np.ones(node.shape, bool)


def _solution_degree(
    node: Node, args: list[Degrees], nonzero: Mapping[Node, NDArray[np.bool_]]
) -> ArrayLike:
    """Each element takes on the degree of its rate, until none changes."""
    system, (degree, begin, duration, *held) = node.attr, args
    if begin or duration:
        return NONLINEAR
    given = dict(zip(system.held, held, strict=True))
    pairs = zip(system.held, node.args[3:], strict=True)
    patterns = {name: nonzero[arg] for name, arg in pairs}
    while True:
        of_rates = degrees([system.rates], given | {system.state: degree}, patterns)[system.rates]
        if (of_rates <= degree).all():
            return degree
        degree = np.maximum(degree, of_rates)


def _degree(
    node: Node, args: list[Degrees], nonzero: Mapping[Node, NDArray[np.bool_]]
) -> ArrayLike:
    live = [nonzero[arg] for arg in node.args] if node.op in ("multiply", "matmul") else []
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
    return NONLINEAR * functools.reduce(np.maximum, args)
