"""Arithmetic on a stage's matrices, whose rows are `w` apart.

The commonest stage has rows of `NARROW` numbers. Any other's are whole vectors, and so is each
`count` once rounded up. What lands in the spare lanes means nothing, and must never be summed.
"""

from __future__ import annotations

from driftline.compiler.runtime import BLOCK, LANES, simd
from driftline.compiler.runtime.intrinsics import Pointer, offset, short_loops
from driftline.compiler.runtime.jit import inlined

NARROW = 2  # one unknown and one state


def row_width(first: int, later: int, states: int) -> int:
    """For stages with this many unknowns."""
    if later == states == 1 and first <= NARROW:
        return NARROW
    return -(-max(first, later + states) // LANES) * LANES


@inlined
def clear_rows(rows: Pointer, count: int, w: int) -> None:
    short_loops()
    if w == NARROW:
        for k in range(count * w):
            rows[k] = 0.0
    else:
        for k in range(0, count * w, LANES):
            simd.clear(offset(rows, k))


@inlined
def add(row: Pointer, source: Pointer, factor: float, count: int, w: int) -> None:
    short_loops()
    if w == NARROW:
        for k in range(count):
            row[k] += factor * source[k]
    else:
        k = 0
        while k < count:
            simd.subtract_scaled(offset(row, k), offset(source, k), -factor)
            k += LANES


@inlined
def combine(out: Pointer, weights: Pointer, rows: Pointer, terms: int, count: int, w: int) -> None:
    """The weighted sum of this many rows."""
    short_loops()
    if w == NARROW:
        for k in range(count):
            total = 0.0
            for term in range(terms):
                total += weights[term] * rows[term * w + k]
            out[k] = total
    else:
        k = 0
        while k < count:
            simd.combine(offset(out, k), weights, 1, offset(rows, k), w, terms, LANES)
            k += LANES


@inlined
def transpose(out: Pointer, source: Pointer, rows: int, columns: int, w: int) -> None:
    short_loops()
    if w == NARROW:
        for i in range(rows):
            for j in range(columns):
                out[j * w + i] = source[i * w + j]
    else:
        i = 0
        while i < rows:
            j = 0
            while j < columns:
                simd.transpose_block(offset(out, j * w + i), offset(source, i * w + j), w)
                j += BLOCK
            i += BLOCK
