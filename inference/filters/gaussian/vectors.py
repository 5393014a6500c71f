"""Products and factors of matrices, by whole vectors.

A row that is written needs room up to the end of its last vector, and one that is read may be read
that far.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from driftline.compiler.linalg import RANK_TOLERANCE
from driftline.compiler.runtime import LANES, LARGE, STRIDE, factoring_size, simd, squares
from driftline.compiler.runtime.external import address, call_at
from driftline.compiler.runtime.intrinsics import Pointer, offset, scratch_row, short_loops
from driftline.compiler.runtime.jit import routine
from driftline.inference.core.series import Floats

TRIANGULARISE, MULTIPLY, SPARE = range(3)  # a `factoring_room` starts with two addresses


def roomy(*shape: int) -> Floats:
    """Zeros, with a spare vector after them."""
    return np.zeros(math.prod(shape) + LANES)[:-LANES].reshape(shape)


def factoring_room(states: int, order: int, width: int) -> Floats:
    """With few states the addresses are 0, so that a small model does not wait for `dense`."""
    room = np.zeros(SPARE + factoring_size(order, width))
    if states >= LARGE:
        from driftline.compiler.runtime import dense

        room[TRIANGULARISE], room[MULTIPLY] = address(dense.triangularise), address(dense.multiply)
    return room


@intrinsic
def _sum_rows(
    _: Any, out: Any, sizes: Any, weights: Any, rows: Any, stride: Any, count: Any, dust: Any
) -> Any:
    """One vector of a row of `multiply`."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        zeros, kind = ir.Constant(vector, None), ir.FunctionType(vector, [vector])
        fabs = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f64")
        total, size = (cgutils.alloca_once_value(builder, zeros) for _ in range(2))
        with cgutils.for_range(builder, args[5]) as turn:
            weight = builder.load(builder.gep(args[2], [turn.index]))
            with builder.if_then(builder.fcmp_unordered("!=", weight, weight.type(0))):
                start = builder.gep(args[3], [builder.mul(turn.index, args[4])])
                row = builder.load(builder.bitcast(start, vector.as_pointer()), align=8)
                counts = builder.fcmp_unordered("!=", row, zeros)
                term = builder.select(counts, simd.times(builder, weight, row), zeros)
                builder.store(builder.fadd(builder.load(total), term), total)
                builder.store(builder.fadd(builder.load(size), builder.call(fabs, [term])), size)
        total, size = builder.load(total), builder.load(size)
        least = simd.times(builder, args[6], size)
        cancels = builder.fcmp_ordered("<", builder.call(fabs, [total]), least)
        for value, place in (builder.select(cancels, zeros, total), args[0]), (size, args[1]):
            builder.store(value, builder.bitcast(place, vector.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(out, sizes, weights, rows, types.intp, types.intp, types.float64), build


@routine
def multiply(
    left: Pointer,
    down: int,
    rows: int,
    count: int,
    right: Pointer,
    stride: int,
    width: int,
    out: Pointer,
    apart: int,
    sizes: Pointer,
    sizes_apart: int,
    dust: float,
) -> None:
    """`out = left @ right`, with what cancels to `dust` made 0. `sizes` sums the terms' sizes.

    Anything times 0 is 0, so the zeros at the ends of a row or a column are passed over.
    """
    short_loops()
    begins, ends = scratch_row(types.intp), scratch_row(types.intp)
    for first in range(0, width, STRIDE * LANES):
        vectors = min(STRIDE, (width - first + LANES - 1) // LANES)
        for v in range(vectors):
            begins[v], ends[v] = squares.span(offset(right, first + v * LANES), stride, count)
        for i in range(rows):
            weights, low, high = offset(left, i * down), 0, count
            while low < high and weights[low] == 0:
                low += 1
            while low < high and weights[high - 1] == 0:
                high -= 1
            for v in range(vectors):
                j, begin = first + v * LANES, max(low, begins[v])
                total, size = offset(out, i * apart + j), offset(sizes, i * sizes_apart + j)
                source, terms = offset(right, begin * stride + j), min(high, ends[v]) - begin
                _sum_rows(total, size, offset(weights, begin), source, stride, terms, dust)


@routine
def triangularise(
    wide: Pointer,
    stride: int,
    order: int,
    width: int,
    lower: Pointer,
    apart: int,
    room: Pointer,
    may_square: bool,
) -> None:
    """`linalg.triangularise` of rows that are `stride` apart, into rows that are `apart`.

    It works on their transpose, in a `factoring_room`, so that a vector holds several rows.
    """
    short_loops()
    large, room = int(room[TRIANGULARISE]), offset(room, SPARE)
    if large:
        call_at(large, (lower, apart, wide, stride, order, width, room, may_square))
        return
    size, kept = (order + LANES - 1) & -LANES, 0
    shares, lengths, columns = room, offset(room, size), offset(room, 2 * size)
    for r in range(size):
        lengths[r] = 0.0
    for k in range(width):
        column, used = offset(columns, kept * size), False
        simd.clear(offset(column, size - LANES if size else 0))
        for r in range(order):
            column[r] = entry = wide[r * stride + k]
            lengths[r] += entry * entry
            used |= entry != 0.0
        kept += used
    for c in range(order):
        first, pivot = c & -LANES, offset(columns, c)
        for j in range(first, size, LANES):
            simd.combine(offset(shares, j), pivot, size, offset(columns, j), size, kept, LANES)
        square = 0.0 if shares[c] <= RANK_TOLERANCE**2 * lengths[c] else shares[c]
        lower[c * apart + c] = length = math.sqrt(square)
        inverse = 1 / square if square > 0.0 else 0.0
        for r in range(c + 1, order):
            share = shares[r] * inverse if square > 0.0 else 0.0
            lower[r * apart + c], lower[c * apart + r] = share * length, 0.0
        for k in range(kept if square > 0.0 else 0):
            column, weight = offset(columns, k * size), pivot[k * size] * inverse
            j = (c + 1) & -LANES if weight != 0.0 else size
            while j < size:
                simd.subtract_scaled(offset(column, j), offset(shares, j), weight)
                j += LANES
