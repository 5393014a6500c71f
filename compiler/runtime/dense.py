"""The triangular factor of a large matrix, for kernels that have one lane."""

from numba import types

from driftline.compiler.runtime import BLOCK, LANES
from driftline.compiler.runtime.external import external
from driftline.compiler.runtime.intrinsics import Pointer, offset, sqrt
from driftline.compiler.runtime.jit import inlined
from driftline.compiler.runtime.simd import add_block, scale, subtract_scaled

# The least share of a row's squared length that the rows above it must leave unexplained.
# Squaring then costs its diagonal entry at most four digits.
LEAST_SHARE = 1e-4
_ROW = types.CPointer(types.float64)


@inlined
def _transpose(wide: Pointer, stride: int, order: int, width: int, out: Pointer, size: int) -> None:
    """Into rows of `size`, which end in zeros."""
    whole = order - order % BLOCK
    for r in range(0, whole, BLOCK):
        for k in range(width):
            for i in range(BLOCK):
                out[k * size + r + i] = wide[(r + i) * stride + k]
    for r in range(whole, size):
        for k in range(width):
            out[k * size + r] = wide[r * stride + k] if r < order else 0.0


@inlined
def _blank(block: Pointer) -> bool:
    blank = True
    for i in range(BLOCK):
        blank &= block[i] == 0
    return blank


@external(types.boolean(_ROW, _ROW, types.intp, types.intp, types.intp, _ROW))
def factor_by_squaring(
    lower: Pointer, wide: Pointer, stride: int, order: int, width: int, room: Pointer
) -> bool:
    """The Cholesky factor of A Aᵀ, which is several times quicker than orthogonalising A's rows.

    False if that would lose digits. A's rows are `stride` apart. `room` needs `width + order +
    BLOCK` rows, each of `order` numbers rounded up to whole vectors.
    """
    size = -(-order // LANES) * LANES
    upper, lengths = offset(room, width * size), offset(lower, order * order - BLOCK)
    _transpose(wide, stride, order, width, room, size)
    for top in range(0, order, BLOCK):
        rows, left, begin, end = offset(upper, top * size), top - top % LANES, 0, width
        while begin < end and _blank(offset(room, begin * size + top)):
            begin += 1
        while begin < end and _blank(offset(room, (end - 1) * size + top)):
            end -= 1
        source = offset(room, begin * size)
        for j in range(left, size, LANES):
            add_block(offset(rows, j), offset(source, top), offset(source, j), size, end - begin, 0)
        for i in range(BLOCK):
            lengths[i] = rows[i * size + top + i]
        for j in range(left, size, LANES):
            add_block(offset(rows, j), offset(upper, top), offset(upper, j), size, top, -1)
        for i in range(min(BLOCK, order - top)):
            row = offset(rows, i * size)
            square = row[top + i]
            if not (square > LEAST_SHARE * lengths[i] or lengths[i] == 0):
                return False
            inverse = 1 / sqrt(square) if square else 0.0
            for j in range(left, size, LANES):
                scale(offset(row, j), inverse)
            for below in range(i + 1, BLOCK):
                share = row[top + below]
                for j in range(left, size, LANES):
                    subtract_scaled(offset(rows, below * size + j), offset(row, j), share)
    for r in range(order):
        for c in range(r + 1):
            lower[r * order + c] = upper[c * size + r]
        for c in range(r + 1, order):
            lower[r * order + c] = 0.0
    return True
