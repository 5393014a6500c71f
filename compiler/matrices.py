"""The language's functions of matrices. Each gives NaN for a matrix that has no answer."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.compiler import linalg
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import (
    Node,
    ShapeError,
    apply,
    concat,
    is_literal,
    literal,
    make,
    number,
    positions,
    take,
    where,
)

# A pivot within this share of the terms that it was summed from is round-off, whatever the units.
SINGULAR = 1e-14
SYMMETRY_TOLERANCE = 1e-8
TAYLOR_TERMS = 14  # enough for every digit once the norm is at most a half
LARGEST_NORM = 1e18  # beyond it, the rounding of the matrix alone leaves no digit of expm


def _square(name: str, matrix: Node) -> Node:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ShapeError(f"'{name}' needs a square matrix, but this has shape {list(matrix.shape)}")
    return number(matrix)


def inv(matrix: Node) -> Node:
    matrix = _square("inv", matrix)
    if matrix.op == "literal":
        return literal(inverse_values(matrix.attr))
    return make("inverse", (matrix,), matrix.shape)


def solve(matrix: Node, b: Node) -> Node:
    """The x with `matrix @ x = b`. It is seen to be linear in b, and b's rows share the work."""
    matrix = _square("solve", matrix)
    if b.ndim not in (1, 2) or b.shape[0] != matrix.shape[0]:
        raise ShapeError(f"'solve' cannot take shapes {list(matrix.shape)} and {list(b.shape)}")
    return arrays.matmul(inv(matrix), b)


def cholesky(matrix: Node) -> Node:
    """The lower factor of a symmetric positive semi-definite matrix."""
    matrix = _square("cholesky", matrix)
    gap, variances = matrix - arrays.transpose(matrix), apply("abs", arrays.diagonal(matrix))
    symmetric = arrays.every(gap * gap <= SYMMETRY_TOLERANCE**2 * outer(variances, variances))
    return where(symmetric, linalg.cholesky(matrix), np.nan)


def expm(matrix: Node) -> Node:
    matrix = _square("expm", matrix)
    if matrix.op == "literal":
        return literal(exponential_values(matrix.attr))
    return make("expm", (matrix,), matrix.shape)


def outer(a: Node, b: Node) -> Node:
    if a.ndim != 1 or b.ndim != 1:
        raise ShapeError("'outer' needs two vectors")
    return number(a)[:, None] * number(b)[None, :]


def kron(a: Node, b: Node) -> Node:
    if a.ndim > 2 or b.ndim > 2:
        raise ShapeError("'kron' needs vectors or matrices")
    left = np.kron(positions(a.shape), np.ones(b.shape, int))
    right = np.kron(np.ones(a.shape, int), positions(b.shape))
    return take(a, left) * take(b, right)


def block_diag(first: Node, *others: Node) -> Node:
    """As in SciPy, a scalar is a block of one element, and a vector a block of one row."""
    if any(block.ndim > 2 for block in (first, *others)):
        raise ShapeError("'block_diag' needs scalars, vectors or matrices")
    blocks = [np.atleast_2d(positions(block.shape)) for block in (first, *others)]
    index = np.zeros(np.sum([block.shape for block in blocks], axis=0), int)
    row, column, start = 0, 0, 1
    for block in blocks:
        index[row : row + block.shape[0], column : column + block.shape[1]] = start + block
        row, column, start = row + block.shape[0], column + block.shape[1], start + block.size
    return take(concat([0.0, first, *others]), index)


def exponential_slope(matrix: Node, direction: Node) -> Node:
    """The derivative of `expm` along a direction: a corner of a larger one (Mathias, 1996)."""
    order = matrix.shape[0]
    if is_literal(direction, 0):
        return direction
    # A long direction would force squarings that the matrix does not need, and so lose digits.
    length = arrays.total(apply("abs", direction))
    length = where(length > 0, length, 1.0)
    top = arrays.join([matrix, direction / length], 1)
    bottom = arrays.join([arrays.zeros(matrix.shape), matrix], 1)
    return length * expm(arrays.join([top, bottom]))[:order, order:]


def inverse_values(matrix: NDArray[Any]) -> NDArray[Any]:
    """`inv` on arrays, over any leading axes, by the steps of `runtime.matrices.invert`."""
    order = matrix.shape[-1]
    stack = np.array(matrix, float).reshape(-1, order, order)
    each, sizes = np.arange(len(stack)), np.abs(stack)
    scales = sizes.max(-1, keepdims=True)
    with np.errstate(all="ignore"):
        rows = np.concatenate([stack, np.broadcast_to(np.eye(order), stack.shape), sizes], -1)
        rows /= scales
        for c in range(order):
            best = c + np.abs(rows[:, c:, c]).argmax(-1)
            row = rows[each, best]
            rows[each, best] = rows[:, c]
            pivot = np.where(
                np.abs(row[:, c]) > SINGULAR * row[:, 2 * order + c], row[:, c], np.nan
            )
            row /= pivot[:, None]
            shares = rows[:, :, c, None].copy()
            rows[..., : 2 * order] -= shares * row[:, None, : 2 * order]
            rows[..., 2 * order :] += np.abs(shares * row[:, None, :order])
            rows[:, c] = row
    return rows[..., order : 2 * order].reshape(matrix.shape)


def exponential_values(matrix: NDArray[Any]) -> NDArray[Any]:
    from scipy.linalg import expm as of_stack  # SciPy is slow to load

    sound = (np.abs(matrix).sum((-2, -1)) < LARGEST_NORM)[..., None, None]
    with np.errstate(all="ignore"):
        return np.where(sound, of_stack(np.where(sound, matrix, 0.0)), np.nan)
