"""Triangular factors and solves on nodes. Small ones become plain arithmetic."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, apply, concat, literal, make, where

WRITTEN_OUT = 6  # the largest order that is expanded into scalar operations
# A pivot within this share of its diagonal entry is round-off, so that the test has no units.
PIVOT_TOLERANCE = 1e-13
RANK_TOLERANCE = 1e-14  # the same for a row's length, when the factor is found without squaring
LEFT_OVER = 1e-15  # and for a variance, when the largest pivot is taken first
# `stein` sums 2^48 terms at most, and stops at powers that are nothing in any units. Powers whose
# entries cancel by more than this, as they do close to a repeated unit root, have no digits left.
MOST_DOUBLINGS, VANISHED, MOST_CANCELLING = 48, 1e-80, 1e9
PIVOTED = "pivoted"  # marks the `cholesky` of a matrix that is semi-definite but for round-off


def cholesky(matrix: Node) -> Node:
    """The lower factor of a positive semi-definite matrix; it holds NaN for any other.

    A direction with no variance gets a column of zeros.
    """
    order = matrix.shape[0]
    if matrix.op == "literal":
        return literal(cholesky_values(matrix.attr))
    if matrix.op == "stein":
        return make("cholesky", (matrix,), matrix.shape, PIVOTED)
    if order > WRITTEN_OUT:
        return make("cholesky", (matrix,), matrix.shape)
    lower = [[literal(0.0)] * order for _ in range(order)]
    for j in range(order):
        rest = [matrix[i, j] for i in range(order)]
        for i in range(j, order):
            for k in range(j):
                rest[i] = rest[i] - lower[i][k] * lower[j][k]
        flat = apply("abs", rest[j]) <= PIVOT_TOLERANCE * matrix[j, j]
        lower[j][j] = where(flat, 0.0, apply("sqrt", rest[j]))
        for i in range(j + 1, order):
            stray = rest[i] * rest[i] > PIVOT_TOLERANCE * matrix[i, i] * matrix[j, j]
            lower[i][j] = where(flat, where(stray, np.nan, 0.0), rest[i] / lower[j][j])
    return concat([entry for row in lower for entry in row], matrix.shape)


def stein(left: Node, right: Node, constant: Node) -> Node:
    """The X with X = A X B + C, for square matrices: the sum of Aᵏ C Bᵏ, by doubling (Smith, 1968).

    It is NaN if the powers do not die away. With B = Aᵀ this is Lyapunov's equation.
    """
    return make("stein", (left, right, constant), constant.shape)


def solve_lower(lower: Node, vector: Node) -> Node:
    """The z with `lower @ z = vector`."""
    if vector.size > WRITTEN_OUT:
        return make("solve_lower", (lower, vector), vector.shape)
    solution: list[Node] = []
    for i in range(vector.size):
        rest = vector[i]
        for k in range(i):
            rest = rest - lower[i, k] * solution[k]
        solution.append(rest * (1 / lower[i, i]))
    return concat(solution)


def solve_transposed(lower: Node, vector: Node) -> Node:
    """The z with `transpose(lower) @ z = vector`."""
    return solve_lower(arrays.transpose(lower)[::-1, ::-1], vector[::-1])[::-1]


def triangularise(wide: Node) -> Node:
    """The square lower-triangular L with L Lᵀ = A Aᵀ, by modified Gram–Schmidt on the rows of A.

    A Aᵀ is never formed, so L keeps twice the digits that a Cholesky factor would. A row that
    depends on those above it gets a column of zeros.
    """
    order, width = wide.shape
    if not wide.size:
        return arrays.zeros((order, order))
    if wide.op == "literal":
        return literal(triangularise_values(wide.attr))
    if order > WRITTEN_OUT or width > 2 * WRITTEN_OUT:
        return make("triangularise", (wide,), (order, order))

    def dot(left: list[Node], right: list[Node]) -> Node:
        return sum((a * b for a, b in zip(left, right, strict=True)), literal(0.0))

    rows = [[wide[i, k] for k in range(width)] for i in range(order)]
    sizes = [dot(row, row) for row in rows]
    lower = [[literal(0.0)] * order for _ in range(order)]
    for j in range(order):
        square = dot(rows[j], rows[j])
        flat = square <= (0.0 if square is sizes[j] else RANK_TOLERANCE**2 * sizes[j])
        lower[j][j], inverse = where(flat, 0.0, apply("sqrt", square)), where(flat, 0.0, 1 / square)
        for i in range(j + 1, order):
            share = dot(rows[i], rows[j]) * inverse
            lower[i][j] = share * lower[j][j]
            rows[i] = [a - share * b for a, b in zip(rows[i], rows[j], strict=True)]
    return concat([entry for row in lower for entry in row], (order, order))


def triangularise_values(wide: NDArray[Any]) -> NDArray[Any]:
    rows, sizes = wide.astype(float), (wide * wide).sum(-1)
    lower = np.zeros((*wide.shape[:-1], wide.shape[-2]))
    with np.errstate(all="ignore"):
        for j in range(wide.shape[-2]):
            row = rows[..., j, None, :].copy()
            square = (row * row).sum(-1)
            flat = square <= RANK_TOLERANCE**2 * sizes[..., j, None]
            shares = np.where(flat, 0.0, (rows[..., j:, :] * row).sum(-1) / square)
            lower[..., j:, j] = shares * np.sqrt(square)
            rows[..., j:, :] -= shares[..., None] * row
    return lower


def cholesky_values(matrix: NDArray[Any]) -> NDArray[Any]:
    """`cholesky` on arrays, over any leading axes. LAPACK's refuses singular matrices."""
    lower = np.zeros(matrix.shape)
    scale = np.diagonal(matrix, axis1=-2, axis2=-1)
    with np.errstate(all="ignore"):
        for j in range(matrix.shape[-1]):
            rest = matrix[..., j:, j] - (lower[..., j:, :j] * lower[..., j, None, :j]).sum(-1)
            limit = PIVOT_TOLERANCE * scale[..., j, None]
            stray = np.where(rest * rest > limit * scale[..., j:], np.nan, 0.0)
            flat = np.abs(rest[..., :1]) <= limit
            lower[..., j:, j] = np.where(flat, stray, rest / np.sqrt(rest[..., :1]))
    return lower


def pivoted_cholesky_values(matrix: NDArray[Any]) -> NDArray[Any]:
    finite = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    matrix = np.where(finite, matrix, 0.0)
    sds = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1).clip(0))[..., None]
    units = np.where(sds > 0, sds, 1.0)
    sizes, axes = np.linalg.eigh(matrix / units / np.swapaxes(units, -2, -1))
    root = sds * axes * np.sqrt(np.where(sizes > LEFT_OVER, sizes, 0.0))[..., None, :]
    return np.where(finite, triangularise_values(root), np.nan)


def stein_values(left: NDArray[Any], right: NDArray[Any], total: NDArray[Any]) -> NDArray[Any]:
    def summed(matrix: NDArray[Any]) -> NDArray[Any]:
        return np.abs(matrix).sum(axis=(-2, -1), keepdims=True)

    def squared(matrix: NDArray[Any]) -> NDArray[Any]:
        sound = summed(matrix * np.swapaxes(matrix, -2, -1)) < MOST_CANCELLING
        return np.where(sound, matrix @ matrix, np.nan)

    for _ in range(MOST_DOUBLINGS):
        total = total + left @ total @ right
        left, right = squared(left), squared(right)
        rest = summed(left) * summed(right)
        if not (rest >= VANISHED).any():
            break
    return np.where(rest < VANISHED, total, np.nan)


def solve_lower_values(lower: NDArray[Any], vector: NDArray[Any]) -> NDArray[Any]:
    solution = np.zeros(np.broadcast_shapes(lower.shape[:-1], vector.shape))
    for i in range(vector.shape[-1]):
        known = (lower[..., i, :i] * solution[..., :i]).sum(-1)
        solution[..., i] = (vector[..., i] - known) / lower[..., i, i]
    return solution
