"""The covariance that a linear step settles to, and a factor of it. Matrices are n by n."""

import math

from driftline.compiler.linalg import (
    LEFT_OVER,
    MOST_CANCELLING,
    MOST_DOUBLINGS,
    RANK_TOLERANCE,
    VANISHED,
)
from driftline.compiler.runtime.intrinsics import Pointer, offset, sqrt
from driftline.compiler.runtime.jit import routine


@routine
def _product(left: Pointer, right: Pointer, out: Pointer, n: int) -> None:
    for i in range(n):
        for j in range(n):
            out[i * n + j] = 0.0
        for k in range(n):
            weight = left[i * n + k]
            for j in range(n if weight != 0.0 else 0):
                out[i * n + j] += weight * right[k * n + j]


@routine
def _square(matrix: Pointer, spare: Pointer, n: int) -> float:
    """Square it in place. Returns the size of the result, or NaN if its digits are lost."""
    _product(matrix, matrix, spare, n)
    loops = size = 0.0
    for i in range(n):
        for j in range(n):
            loops += abs(matrix[i * n + j] * matrix[j * n + i])
    for k in range(n * n):
        matrix[k] = spare[k]
        size += abs(spare[k])
    return size if loops < MOST_CANCELLING else math.nan


@routine
def stein(room: Pointer, n: int) -> None:
    """`room` holds C, A, B and two spare matrices. C becomes `linalg.stein(A, B, C)`."""
    size = n * n
    left, right = offset(room, size), offset(room, 2 * size)
    half, whole = offset(room, 3 * size), offset(room, 4 * size)
    for _ in range(MOST_DOUBLINGS):
        _product(left, room, half, n)
        _product(half, right, whole, n)
        for k in range(size):
            room[k] += whole[k]
        if _square(left, half, n) * _square(right, half, n) < VANISHED:
            return
    for k in range(size):
        room[k] = math.nan


@routine
def cholesky(room: Pointer, n: int) -> None:
    """`room` holds a covariance and two spare matrices. The first becomes its lower factor.

    The rows are taken in the order of the share of their variance that is left, which is stable
    however singular the matrix is (Higham, 1990). Gram–Schmidt then makes the factor triangular.
    """
    root, scale = offset(room, n * n), offset(room, 2 * n * n)
    for i in range(n):
        scale[i] = room[i * n + i]
    for c in range(n):
        best, most = 0, LEFT_OVER
        for i in range(n):
            if room[i * n + i] > most * scale[i] > 0.0:
                best, most = i, room[i * n + i] / scale[i]
        inverse = 1 / sqrt(room[best * n + best]) if most > LEFT_OVER else 0.0
        for i in range(n):
            root[i * n + c] = room[i * n + best] * inverse
        for i in range(n):
            for j in range(n):
                room[i * n + j] -= root[i * n + c] * root[j * n + c]
    for c in range(n):
        square = 0.0
        for k in range(n):
            square += root[c * n + k] ** 2
        square = 0.0 if square <= RANK_TOLERANCE**2 * abs(scale[c]) else square
        room[c * n + c] = sqrt(square)
        for r in range(c + 1, n):
            share = 0.0
            for k in range(n):
                share += root[r * n + k] * root[c * n + k]
            share = share / square if square else 0.0
            room[r * n + c], room[c * n + r] = share * room[c * n + c], 0.0
            for k in range(n):
                root[r * n + k] -= share * root[c * n + k]
