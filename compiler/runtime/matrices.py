"""The inverse and the exponential of one matrix.

`room` has space for three square matrices. The first is the argument, and becomes the result.
"""

import math

from driftline.compiler.matrices import LARGEST_NORM, SINGULAR, TAYLOR_TERMS
from driftline.compiler.runtime.elementary import exp
from driftline.compiler.runtime.intrinsics import Pointer, assume_distinct, fabs, offset
from driftline.compiler.runtime.jit import inlined, routine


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


@inlined
def _product(out: Pointer, a: Pointer, b: Pointer, order: int) -> None:
    for row in range(order):
        for k in range(order):
            out[row * order + k] = 0.0
        for j in range(order):
            share = a[row * order + j]
            for k in range(order):
                out[row * order + k] += share * b[j * order + k]


@routine
def _multiply(out: Pointer, a: Pointer, b: Pointer, order: int) -> None:
    """The commonest orders have copies that unroll. A derivative's order is twice its matrix's."""
    assume_distinct()
    if order == 2:
        _product(out, a, b, 2)
    elif order == 3:
        _product(out, a, b, 3)
    elif order == 4:
        _product(out, a, b, 4)
    elif order == 6:
        _product(out, a, b, 6)
    else:
        _product(out, a, b, order)


@routine
def exponentiate(room: Pointer, order: int) -> None:
    """A Taylor series of the matrix, halved until it is small, and then as many squarings (Moler
    and Van Loan, 2003). Each element of the diagonal is kept both as it is and less 1, so that
    neither a slow rate nor an exponential that decays beside it loses digits.
    """
    if order == 1:
        room[0] = exp(room[0]) if fabs(room[0]) < LARGEST_NORM else math.nan
        return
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
        share = 1 / power
        for k in range(whole):
            result[k] = (room[k] + product[k]) * share
    diagonal, less_one = room, offset(room, order)  # and `result` keeps the rest
    for i in range(order):
        less_one[i], result[i * (order + 1)] = result[i * (order + 1)], 0.0
        diagonal[i] = 1 + less_one[i]
    for _ in range(squarings):
        _multiply(product, result, result, order)
        for i in range(order):
            for j in range(order):
                k = i * order + j
                result[k] = result[k] * (diagonal[i] + diagonal[j]) + product[k]
        for i in range(order):
            round_trips, result[i * (order + 1)] = product[i * (order + 1)], 0.0
            less_one[i] = less_one[i] * (diagonal[i] + 1) + round_trips
            squared = diagonal[i] * diagonal[i] + round_trips
            diagonal[i] = 1 + less_one[i] if fabs(less_one[i]) < 0.5 else squared
    for i in range(order):
        result[i * (order + 1)] = diagonal[i]
    for k in range(whole):
        room[k] = result[k]
