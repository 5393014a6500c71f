"""Products and triangular factors of large matrices, for code that has one lane.

Both look for the zeros at each call, so they serve a matrix that is sparse for any reason.
"""

from numba import types

from driftline.compiler.linalg import RANK_TOLERANCE
from driftline.compiler.runtime import LANES, simd, squares
from driftline.compiler.runtime.external import external
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    copysign,
    offset,
    scratch_row,
    short_loops,
    sqrt,
)
from driftline.compiler.runtime.jit import inlined

# The least share of a row's squared length that the rows above it must leave unexplained.
# Squaring then costs its diagonal entry at most four digits.
LEAST_SHARE = 1e-4
UNDERFLOWS = 1e-300  # a smaller square has too few digits to make a rotation of
ROTATION_SETUP, SQUARING_SETUP = 48, 240  # for each rotation and each row, in entries rotated
SQUARED_AT_ONCE = 6  # products that take as long as one entry's rotation
BY_ROTATIONS, BY_SQUARING = range(2)
_PANEL = 256 * LANES  # columns of a product whose spans fit a `scratch_row`
_ROW, _INT = types.CPointer(types.float64), types.intp


@external(_INT(_ROW, _INT, _ROW, _INT, _ROW, _INT, _INT, _INT, _INT))
def multiply(
    out: Pointer,
    apart: int,
    a: Pointer,
    down: int,
    b: Pointer,
    stride: int,
    rows: int,
    depth: int,
    columns: int,
) -> int:
    """`out = a @ b`, with at least LANES on every side. The last squares overlap those before."""
    short_loops()
    begins, ends = scratch_row(types.intp), scratch_row(types.intp)
    for left in range(0, columns, _PANEL):
        count = (min(_PANEL, columns - left) + LANES - 1) // LANES
        for k in range(count):
            j = min(left + k * LANES, columns - LANES)
            begins[k], ends[k] = squares.span(offset(b, j), stride, depth)
        for top in range(0, rows, LANES):
            i = min(top, rows - LANES)
            own, low, high = offset(a, i * down), 0, depth
            while high - low >= LANES and squares.is_blank(offset(own, low), down, LANES):
                low += LANES
            while high - low >= LANES and squares.is_blank(offset(own, high - LANES), down, LANES):
                high -= LANES
            for k in range(count):
                j, begin = min(left + k * LANES, columns - LANES), max(low, begins[k])
                target, source = offset(out, i * apart + j), offset(b, begin * stride + j)
                terms = min(high, ends[k]) - begin
                squares.product(
                    target, apart, offset(own, begin), down, 1, source, stride, terms, 0
                )
    return 0


@inlined
def _sparsest_first(
    counts: Pointer, order: int, width: int, size: int, places: Pointer, starts: Pointer
) -> int:
    """Where each column with any entry starts, and how many there are. Ties go from the right."""
    for count in range(order + 2):
        places[count] = 0
    for k in range(width):
        places[int(counts[k]) + 1] += counts[k] > 0
    total = 0
    for count in range(order + 1):
        total += places[count]
        places[count] = total
    live = 0
    for k in range(width - 1, -1, -1):
        count = int(counts[k])
        if count:
            starts[places[count]] = k * size
            places[count] += 1
            live += 1
    return live


@inlined
def _rotate(
    upper: Pointer,
    columns: Pointer,
    size: int,
    order: int,
    lengths: Pointer,
    starts: Pointer,
    firsts: Pointer,
    ranks: Pointer,
    live: int,
) -> None:
    """Gather each row into one column by rotations (Givens, 1958), the sparsest column first.

    What is left of a column has entries only where it or a sparser one had. So a row never reaches
    columns before its first, and a matrix that is triangular but for r rows or columns costs r n².
    The gathered column is normalised last (Carlson, 1973), so that it waits for no square root.
    """
    for k in range(live):
        ranks[k] = k
    for i in range(order):
        row, left, begin, square = offset(upper, i * size), i & -LANES, live, 0.0
        k, last = live, -1
        while k and ranks[k - 1] >= firsts[i]:
            k -= 1
            entry = columns[starts[k] + i]
            if not entry * entry < UNDERFLOWS:
                begin, last, square = k, max(last, k), square + entry * entry
        if square <= RANK_TOLERANCE**2 * lengths[i] or begin == live:
            for j in range(left, size, LANES):
                simd.clear(offset(row, j))
            continue
        column = offset(columns, starts[begin])
        length, square = abs(column[i]), column[i] * column[i]
        weight = copysign(1.0, column[i]) if begin == last else column[i]
        for j in range(left, size, LANES):
            squares.set_scaled(offset(row, j), offset(column, j), weight)
        for k in range(begin + 1, live):
            starts[k - 1], ranks[k - 1] = starts[k], ranks[k]
            column = offset(columns, starts[k])
            entry = column[i]
            if not entry * entry < UNDERFLOWS:
                longer = sqrt(square + entry * entry)
                inverse = 1 / (length * longer)
                cosine, share = square * inverse, entry * inverse
                length, square = longer, square + entry * entry
                for j in range(left, size, LANES):
                    squares.rotate(offset(row, j), offset(column, j), entry, cosine, share)
        for j in range(left, size if begin < last else 0, LANES):
            squares.set_scaled(offset(row, j), offset(row, j), 1 / length)
        live -= 1


@inlined
def _square(
    upper: Pointer, columns: Pointer, size: int, width: int, lengths: Pointer, pivots: Pointer
) -> bool:
    """The Cholesky factor of A Aᵀ, unless that would lose digits."""
    inverses = offset(pivots, LANES)
    spans = squares.as_integers(offset(pivots, 2 * LANES))  # of the columns that some rows reach
    for j in range(0, size, LANES):
        spans[j], spans[j + 1] = squares.span(offset(columns, j), size, width)
    for top in range(0, size, LANES):
        rows, corner = offset(upper, top * size), offset(upper, top * size + top)
        for j in range(top, size, LANES):
            begin, end = max(spans[top], spans[j]), min(spans[top + 1], spans[j + 1])
            source = offset(columns, begin * size)
            own, a, b = offset(rows, j), offset(source, top), offset(source, j)
            squares.product(own, size, a, 1, size, b, size, end - begin, 0)
            squares.product(own, size, offset(upper, top), 1, size, offset(upper, j), size, top, -1)
            if j == top:
                squares.factor(corner, size, pivots, inverses)
            else:
                squares.solve(own, size, corner, inverses)
        for i in range(LANES):
            if not (pivots[i] > LEAST_SHARE * lengths[top + i] or lengths[top + i] == 0):
                return False
    return True


@external(_INT(_ROW, _INT, _ROW, _INT, _INT, _INT, _ROW, _INT))
def triangularise(
    lower: Pointer,
    apart: int,
    wide: Pointer,
    stride: int,
    order: int,
    width: int,
    room: Pointer,
    may_square: int,
) -> int:
    """`linalg.triangularise` of at least LANES rows, in `factoring_size` numbers of `room`.

    They may be read to the end of their last vector. Returns the way that it took: squaring is
    tried where rotations would take longer.
    """
    short_loops()
    size, padded = (order + LANES - 1) & -LANES, (width + LANES - 1) & -LANES
    lengths = squares.on_a_line(room)
    counts, columns = offset(lengths, size), offset(lengths, size + padded)
    upper = offset(columns, padded * size)
    starts = squares.as_integers(offset(upper, size * size))
    firsts, ranks = offset(starts, padded), offset(starts, padded + size)
    for j in range(0, size + padded, LANES):
        simd.clear(offset(lengths, j))
    for i in range(0, size, LANES):
        for k in range(0, padded, LANES):
            target, source = offset(columns, k * size + i), offset(wide, i * stride + k)
            sums = offset(counts, k), offset(lengths, i)
            squares.turn_in(target, size, source, stride, order - i, width - k, sums[0], sums[1])
    live = _sparsest_first(counts, order, width, size, squares.as_integers(upper), starts)
    for i in range(0, size, LANES):
        squares.first_nonzeros(offset(firsts, i), offset(columns, i), starts, live)
    rotating = 0
    for i in range(order):
        rotating += max(live - firsts[i] - i, 1) * (order - i + ROTATION_SETUP)
    squaring = order * (order * (live + order // 3) // SQUARED_AT_ONCE + SQUARING_SETUP)
    way, pivots = BY_SQUARING, offset(upper, size * size + padded + size)
    if not (
        may_square and squaring < rotating and _square(upper, columns, size, width, lengths, pivots)
    ):
        _rotate(upper, columns, size, order, lengths, starts, firsts, ranks, live)
        way = BY_ROTATIONS
    for top in range(0, order, LANES):
        i = min(top, order - LANES)
        for left in range(size - LANES, -1, -LANES):  # zeros first, since the last square overlaps
            k = min(left, order - LANES)
            target = offset(lower, i * apart + k)
            if left > top:
                for r in range(LANES):
                    simd.clear(offset(target, r * apart))
            else:
                squares.turn_out(target, apart, offset(upper, k * size + i), size, i - k)
    return way
