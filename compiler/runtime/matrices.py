"""The inverse and the exponential of one matrix.

`room` has space for three square matrices. The first is the argument, and becomes the result.
"""

import math

from driftline.compiler.matrices import LARGEST_NORM, SINGULAR, TAYLOR_TERMS
from driftline.compiler.runtime.intrinsics import Pointer, fabs, offset
from driftline.compiler.runtime.jit import routine


@routine
def invert(room: Pointer, order: int) -> None:
    """Gauss–Jordan, on scaled rows with partial pivoting. The third matrix holds the size of the
    terms that each element is the sum of."""
    whole = order * order
    inverse, sizes = offset(room, whole), offset(room, 2 * whole)
    for r in range(order):
        largest = 0.0
        for k in range(r * order, (r + 1) * order):
            largest = fabs(room[k]) if not fabs(room[k]) <= largest else largest
        for k in range(r * order, (r + 1) * order):
            room[k] /= largest
            inverse[k], sizes[k] = 0.0, fabs(room[k])
        inverse[r * order + r] = 1 / largest
    for c in range(order):
        top = c * order
        best = top
        for row in range(top + order, whole, order):
            best = row if fabs(room[row + c]) > fabs(room[best + c]) else best
        for part in range(0, 3 * whole, whole):
            for k in range(part, part + order):
                room[top + k], room[best + k] = room[best + k], room[top + k]
        pivot = room[top + c]
        scale = 1 / pivot if fabs(pivot) > SINGULAR * sizes[top + c] else math.nan
        for k in range(top, top + order):
            room[k] *= scale
            inverse[k] *= scale
        for row in range(0, whole, order):
            share = room[row + c]
            for k in range(order * (row != top)):
                sizes[row + k] += fabs(share * room[top + k])
                room[row + k] -= share * room[top + k]
                inverse[row + k] -= share * inverse[top + k]
    for k in range(whole):
        room[k] = inverse[k]


@routine
def _multiply(out: Pointer, a: Pointer, b: Pointer, order: int) -> None:
    for row in range(0, order * order, order):
        for k in range(order):
            out[row + k] = 0.0
        for j in range(order):
            share, source = a[row + j], j * order
            for k in range(order):
                out[row + k] += share * b[source + k]


@routine
def exponentiate(room: Pointer, order: int) -> None:
    """A Taylor series of the matrix, halved until it is small, and then as many squarings (Moler
    and Van Loan, 2003). The identity is added last, so that halving costs no digits of slow rates.
    """
    whole = order * order
    result, product = offset(room, whole), offset(room, 2 * whole)
    norm, scale, squarings = 0.0, 1.0, 0
    for k in range(whole):
        norm += fabs(room[k])
    if not norm < LARGEST_NORM:
        scale = math.nan
    while norm * scale > 0.5:
        scale, squarings = scale / 2, squarings + 1
    for k in range(whole):
        room[k] *= scale
        result[k] = room[k] / TAYLOR_TERMS
    for power in range(TAYLOR_TERMS - 1, 0, -1):
        _multiply(product, room, result, order)
        for k in range(whole):
            result[k] = (room[k] + product[k]) / power
    while squarings and _is_near_zero(result, order):
        _multiply(product, result, result, order)
        for k in range(whole):
            result[k] = 2 * result[k] + product[k]
        squarings -= 1
    for k in range(whole):
        room[k] = result[k] + (k % (order + 1) == 0)
    for _ in range(squarings):
        _multiply(product, room, room, order)
        for k in range(whole):
            room[k] = product[k]


@routine
def _is_near_zero(matrix: Pointer, order: int) -> bool:
    """Whether some element of the diagonal is. If none is, adding 1 loses nothing, while adding it
    later would lose an exponential that decays."""
    near = False
    for k in range(order):
        near |= fabs(matrix[k * (order + 1)]) < 0.01
    return near
