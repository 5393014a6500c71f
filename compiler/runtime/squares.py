"""Vector instructions on squares of LANES rows and columns, which stay in registers meanwhile."""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from driftline.compiler.runtime import LANES
from driftline.compiler.runtime.intrinsics import Pointer, offset
from driftline.compiler.runtime.jit import inlined
from driftline.compiler.runtime.simd import times

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS = ir.Constant(_VECTOR, None)
_ONES = ir.Constant(_VECTOR, [1.0] * LANES)
_PLACES = ir.Constant(_VECTOR, [float(k) for k in range(LANES)])
_INT, _FLOAT = types.intp, types.float64


def _add(builder: Any, *terms: Any) -> Any:
    return functools.reduce(functools.partial(builder.fadd, flags=["contract"]), terms)


def _subtract(builder: Any, left: Any, right: Any) -> Any:
    return builder.fsub(left, right, flags=["contract"])


def _row(builder: Any, start: Any, stride: Any, index: Any) -> Any:
    index = cgutils.intp_t(index) if isinstance(index, int) else index
    return builder.gep(start, [builder.mul(index, stride)])


def _load(builder: Any, start: Any) -> Any:
    return builder.load(builder.bitcast(start, _VECTOR.as_pointer()), align=8)


def _store(builder: Any, vector: Any, start: Any) -> None:
    builder.store(vector, builder.bitcast(start, _VECTOR.as_pointer()), align=8)


def _load_square(builder: Any, start: Any, stride: Any) -> list[Any]:
    return [_load(builder, _row(builder, start, stride, r)) for r in range(LANES)]


def _store_square(builder: Any, rows: list[Any], start: Any, stride: Any) -> None:
    for r, vector in enumerate(rows):
        _store(builder, vector, _row(builder, start, stride, r))


def _lane(builder: Any, vector: Any, index: int) -> Any:
    return builder.extract_element(vector, cgutils.int32_t(index))


def _first(builder: Any, vector: Any, count: Any) -> Any:
    """Its first `count` lanes, and then zeros."""
    limit = times(builder, builder.sitofp(count, ir.DoubleType()), _ONES)
    return builder.select(builder.fcmp_ordered("<", _PLACES, limit), vector, _ZEROS)


def _nonzero(builder: Any, vector: Any) -> Any:
    return builder.fcmp_unordered("!=", vector, _ZEROS)


def _none_of(builder: Any, flags: list[Any]) -> Any:
    some = functools.reduce(builder.or_, flags)
    return cgutils.is_null(builder, builder.bitcast(some, ir.IntType(LANES)))


def _turned(builder: Any, rows: list[Any]) -> list[Any]:
    """Each round swaps one bit of the row's number with that bit of the lane's."""
    rows = list(rows)
    for bit in (1 << k for k in range(LANES.bit_length() - 1)):
        low = [k + (LANES - bit) * bool(k & bit) for k in range(LANES)]
        masks = [
            ir.Constant(ir.VectorType(ir.IntType(32), LANES), [k + up for k in low])
            for up in (0, bit)
        ]
        for r in (r for r in range(LANES) if not r & bit):
            pair = rows[r], rows[r + bit]
            rows[r], rows[r + bit] = (builder.shuffle_vector(*pair, m) for m in masks)
    return rows


@intrinsic(prefer_literal=True)
def is_blank(_: Any, start: Any, stride: Any, count: Any) -> Any:
    """Whether one vector in each of `count` rows is all 0."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        rows = (
            _load(builder, _row(builder, args[0], args[1], r)) for r in range(count.literal_value)
        )
        return _none_of(builder, [_nonzero(builder, row) for row in rows])

    return types.boolean(start, _INT, count), build


@inlined
def span(start: Pointer, stride: int, count: int) -> tuple[int, int]:
    """The first of these vectors that is not all 0, and one past the last."""
    begin, end = 0, count
    while begin < end and is_blank(offset(start, begin * stride), 0, 1):
        begin += 1
    while begin < end and is_blank(offset(start, (end - 1) * stride), 0, 1):
        end -= 1
    return begin, end


@intrinsic
def turn_in(
    _: Any,
    out: Any,
    apart: Any,
    source: Any,
    stride: Any,
    rows: Any,
    columns: Any,
    counts: Any,
    lengths: Any,
) -> Any:
    """Transpose a square, of which so many rows and columns count and the rest becomes 0.

    Adds the number of each column's nonzeros to `counts`, and each row's squares to `lengths`.
    """

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def turn(square: list[Any]) -> None:
            flags = [_nonzero(builder, row) for row in square]
            with builder.if_else(_none_of(builder, flags)) as (blank, filled):
                with blank:
                    _store_square(builder, [_ZEROS] * LANES, args[0], args[1])
                with filled:
                    columns = _turned(builder, square)
                    _store_square(builder, columns, args[0], args[1])
                    ones = [builder.select(flag, _ONES, _ZEROS) for flag in flags]
                    squares = [builder.fmul(v, v, flags=["contract"]) for v in columns]
                    for terms, total in (ones, args[6]), (squares, args[7]):
                        _store(builder, _add(builder, *terms, _load(builder, total)), total)

        full = [builder.icmp_signed(">=", count, count.type(LANES)) for count in args[4:6]]
        with builder.if_else(builder.and_(*full)) as (whole, cut):
            with whole:
                turn(_load_square(builder, args[2], args[3]))
            with cut:
                square = []
                for r in map(cgutils.intp_t, range(LANES)):
                    inside = builder.icmp_signed("<", r, args[4])
                    start = _row(builder, args[2], args[3], builder.select(inside, r, r.type(0)))
                    row = _first(builder, _load(builder, start), args[5])
                    square.append(builder.select(inside, row, _ZEROS))
                turn(square)
        return context.get_dummy_value()

    return types.none(out, _INT, source, _INT, _INT, _INT, counts, lengths), build


@intrinsic
def turn_out(_: Any, out: Any, apart: Any, source: Any, stride: Any, below: Any) -> Any:
    """Transpose a square of a triangular matrix, so many rows `below` the diagonal."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        is_whole = builder.icmp_signed(">=", args[4], args[4].type(LANES))
        rows = _turned(builder, _load_square(builder, args[2], args[3]))
        with builder.if_else(is_whole) as (whole, cut):
            with whole:
                _store_square(builder, rows, args[0], args[1])
            with cut:
                kept = (builder.add(args[4], cgutils.intp_t(r + 1)) for r in range(LANES))
                _store_square(
                    builder,
                    [_first(builder, *pair) for pair in zip(rows, kept, strict=True)],
                    args[0],
                    args[1],
                )
        return context.get_dummy_value()

    return types.none(out, _INT, source, _INT, _INT), build


@intrinsic
def first_nonzeros(_: Any, out: Any, rows: Any, starts: Any, count: Any) -> Any:
    """For each lane, the least k for which it is not 0 in the vector at `rows[starts[k]]`, or else
    `count`. `out` and `starts` hold integers."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = ir.VectorType(cgutils.intp_t, LANES)
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)

        def spread(k: Any) -> Any:
            one = builder.insert_element(ir.Constant(kind, None), k, cgutils.int32_t(0))
            return builder.shuffle_vector(one, one, lanes)

        least, place = (cgutils.alloca_once_value(builder, spread(args[3])) for _ in range(2))
        with cgutils.for_range(builder, args[3]) as turn:
            k = builder.sub(builder.sub(args[3], turn.index), cgutils.intp_t(1))
            row = _load(builder, builder.gep(args[1], [builder.load(builder.gep(args[2], [k]))]))
            builder.store(builder.sub(builder.load(place), spread(cgutils.intp_t(1))), place)
            found = builder.select(_nonzero(builder, row), builder.load(place), builder.load(least))
            builder.store(found, least)
        builder.store(builder.load(least), builder.bitcast(args[0], kind.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(out, rows, starts, _INT), build


@intrinsic
def set_scaled(_: Any, out: Any, row: Any, factor: Any) -> Any:
    """One vector, as a multiple of another."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        _store(builder, times(builder, args[2], _load(builder, args[1])), args[0])
        return context.get_dummy_value()

    return types.none(out, row, _FLOAT), build


@intrinsic
def rotate(_: Any, one: Any, other: Any, weight: Any, cosine: Any, share: Any) -> Any:
    """Turn two vectors in their plane, leaving the first unnormalised: it gains `weight` times the
    second, which becomes `cosine` times itself less a `share` of the first."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        a, b = _load(builder, args[0]), _load(builder, args[1])
        _store(builder, _add(builder, a, times(builder, args[2], b)), args[0])
        _store(
            builder,
            _subtract(builder, times(builder, args[3], b), times(builder, args[4], a)),
            args[1],
        )
        return context.get_dummy_value()

    return types.none(one, other, _FLOAT, _FLOAT, _FLOAT), build


@intrinsic(prefer_literal=True)
def product(
    _: Any,
    out: Any,
    apart: Any,
    a: Any,
    down: Any,
    across: Any,
    b: Any,
    stride: Any,
    count: Any,
    sign: Any,
) -> Any:
    """A square of A B, from `count` columns of A, whose entry (r, k) is `a[r down + k across]`.

    A `sign` of 0 puts it in `out`, and -1 takes it from `out`.
    """

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        # Only AVX-512 has the registers for a whole square. The digits are the same either way.
        at_once = LANES if "+avx512f" in context.codegen().magic_tuple()[2] else LANES // 2
        for top in range(0, LANES, at_once):
            sums = {
                r: cgutils.alloca_once_value(builder, _ZEROS) for r in range(top, top + at_once)
            }
            with cgutils.for_range(builder, args[7]) as turn:
                part = _load(builder, _row(builder, args[5], args[6], turn.index))
                for r, held in sums.items():
                    weight = builder.load(
                        _row(builder, _row(builder, args[2], args[4], turn.index), args[3], r)
                    )
                    builder.store(
                        _add(builder, builder.load(held), times(builder, weight, part)), held
                    )
            for r, held in sums.items():
                place, total = _row(builder, args[0], args[1], r), builder.load(held)
                _store(
                    builder,
                    _subtract(builder, _load(builder, place), total)
                    if sign.literal_value
                    else total,
                    place,
                )
        return context.get_dummy_value()

    return types.none(out, _INT, a, _INT, _INT, b, _INT, _INT, sign), build


@intrinsic
def factor(_: Any, square: Any, stride: Any, pivots: Any, inverses: Any) -> Any:
    """Replace a symmetric square by its upper Cholesky factor, with anything below the diagonal.

    Gives the diagonal's squares and its inverses. A pivot of 0 gets a row of zeros.
    """

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        zero, one = ir.DoubleType()(0), ir.DoubleType()(1)
        rows = _load_square(builder, args[0], args[1])
        root = builder.module.declare_intrinsic("llvm.sqrt", [ir.DoubleType()])
        for r in range(LANES):
            pivot = _lane(builder, rows[r], r)
            is_zero = builder.fcmp_ordered("==", pivot, zero)
            inverse = builder.select(is_zero, zero, builder.fdiv(one, pivot))
            for k in range(r + 1, LANES):
                share = builder.fmul(_lane(builder, rows[r], k), inverse)
                rows[k] = _subtract(builder, rows[k], times(builder, share, rows[r]))
            inverse = builder.call(root, [inverse])
            rows[r] = times(builder, inverse, rows[r])
            for value, start in (pivot, args[2]), (inverse, args[3]):
                builder.store(value, builder.gep(start, [cgutils.intp_t(r)]))
        _store_square(builder, rows, args[0], args[1])
        return context.get_dummy_value()

    return types.none(square, _INT, pivots, inverses), build


@intrinsic
def solve(_: Any, square: Any, stride: Any, upper: Any, inverses: Any) -> Any:
    """Multiply a square by the inverse of the transpose of `upper`, which `factor` gave."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def entry(start: Any, k: int) -> Any:
            return builder.load(builder.gep(start, [cgutils.intp_t(k)]))

        rows = _load_square(builder, args[0], args[1])
        for r in range(LANES):
            rows[r] = times(builder, entry(args[3], r), rows[r])
            for k in range(r + 1, LANES):
                share = entry(_row(builder, args[2], args[1], r), k)
                rows[k] = _subtract(builder, rows[k], times(builder, share, rows[r]))
        _store_square(builder, rows, args[0], args[1])
        return context.get_dummy_value()

    return types.none(square, _INT, upper, inverses), build


@intrinsic
def as_integers(_: Any, start: Any) -> Any:
    """The same memory, to hold integers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(_INT)(start), build


@intrinsic
def on_a_line(_: Any, start: Any) -> Any:
    """The first address from this one on at which a vector lies in one cache line."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        place = builder.lshr(builder.ptrtoint(args[0], cgutils.intp_t), cgutils.intp_t(3))
        return builder.gep(args[0], [builder.and_(builder.neg(place), cgutils.intp_t(LANES - 1))])

    return start(start), build
