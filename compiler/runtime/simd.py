"""Arithmetic on whole rows, for kernels that have one lane and so cannot vectorise over particles.

Generated code calls these with literal lengths. They are written as vector instructions, because
LLVM may not reorder a sum by itself. It splits the vectors to suit the processor.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from driftline.compiler.runtime import BLOCK, LANES

WRITTEN_OUT = 96  # the longest row that has no loop
STRETCH = 4 * LANES  # of a longer one, in each turn of its loop


def _pieces(builder: Any, start: Any, length: int) -> list[Any]:
    """The addresses of the vectors that make up a row. The last may be short."""
    return [
        builder.bitcast(
            builder.gep(start, [cgutils.intp_t(at)]),
            ir.VectorType(ir.DoubleType(), min(LANES, length - at)).as_pointer(),
        )
        for at in range(0, length, LANES)
    ]


def _load(builder: Any, start: Any, length: int) -> list[Any]:
    return [builder.load(piece, align=8) for piece in _pieces(builder, start, length)]


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """These lanes of the vector, where one past the last stands for 0."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


def times(builder: Any, scalar: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector.type, None), scalar, cgutils.int32_t(0))
    spread = _shuffle(builder, first, [0] * vector.type.count)
    return builder.fmul(spread, vector, flags=["contract"])


def _padded(builder: Any, vector: Any) -> Any:
    return _shuffle(builder, vector, [min(k, vector.type.count) for k in range(LANES)])


def _total(builder: Any, vectors: list[Any]) -> Any:
    add = functools.partial(builder.fadd, flags=["contract"])
    full = [_padded(builder, vector) for vector in vectors]
    total = functools.reduce(add, [functools.reduce(add, full[k::2]) for k in range(len(full))[:2]])
    while half := total.type.count // 2:
        lanes = list(range(2 * half))
        total = add(_shuffle(builder, total, lanes[:half]), _shuffle(builder, total, lanes[half:]))
    return builder.extract_element(total, cgutils.int32_t(0))


def _along(builder: Any, rows: Any, length: int, visit: Callable[..., None]) -> None:
    """Call `visit` with the addresses of each row's vectors, for one stretch after another."""
    turns = length // STRETCH if length > WRITTEN_OUT else 0

    def stretch(start: Any, count: int) -> None:
        visit(*(_pieces(builder, builder.gep(row, [start]), count) for row in rows))

    if turns:
        with cgutils.for_range(builder, cgutils.intp_t(turns)) as turn:
            stretch(builder.mul(turn.index, cgutils.intp_t(STRETCH)), STRETCH)
    if rest := length - turns * STRETCH:
        stretch(cgutils.intp_t(turns * STRETCH), rest)


def _sum_of_products(builder: Any, rows: Any, length: int) -> Any:
    """Of the elements of one row, or of the products of those of two."""
    times = functools.partial(builder.fmul, flags=["contract"])

    def terms(*pieces: list[Any]) -> list[Any]:
        vectors = ([builder.load(piece, align=8) for piece in row] for row in pieces)
        return [functools.reduce(times, factors) for factors in zip(*vectors, strict=True)]

    if length <= WRITTEN_OUT:
        return _total(builder, terms(*(_pieces(builder, row, length) for row in rows)))
    kind = ir.VectorType(ir.DoubleType(), LANES)
    sums = [cgutils.alloca_once(builder, kind, zfill=True) for _ in range(STRETCH // LANES)]

    def add(*pieces: list[Any]) -> None:
        for held, term in zip(sums, terms(*pieces), strict=False):
            more = builder.fadd(builder.load(held), _padded(builder, term), flags=["contract"])
            builder.store(more, held)

    _along(builder, rows, length, add)
    return _total(builder, [builder.load(held) for held in sums])


@intrinsic(prefer_literal=True)
def copy(_: Any, out: Any, row: Any, length: Any) -> Any:
    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def move(places: list[Any], sources: list[Any]) -> None:
            for place, source in zip(places, sources, strict=True):
                builder.store(builder.load(source, align=8), place, align=8)

        _along(builder, args[:2], length.literal_value, move)
        return context.get_dummy_value()

    return types.none(out, row, length), build


@intrinsic(prefer_literal=True)
def total(_: Any, row: Any, length: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _sum_of_products(builder, args[:1], length.literal_value)

    return types.float64(row, length), build


@intrinsic(prefer_literal=True)
def dot(_: Any, left: Any, right: Any, length: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _sum_of_products(builder, args[:2], length.literal_value)

    return types.float64(left, right, length), build


@intrinsic
def products(_: Any, row: Any, other: Any, length: Any) -> Any:
    """A row's dot product with another and with itself. Its length is a multiple of LANES."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        sums = [cgutils.alloca_once(builder, vector, zfill=True) for _ in range(2)]
        steps = cgutils.intp_t(0), args[2], cgutils.intp_t(LANES)
        with cgutils.for_range_slice(builder, *steps) as (at, _):
            (a,), (b,) = (_load(builder, builder.gep(start, [at]), LANES) for start in args[:2])
            for held, factor in zip(sums, (b, a), strict=True):
                term = builder.fmul(a, factor, flags=["contract"])
                builder.store(builder.fadd(builder.load(held), term, flags=["contract"]), held)
        totals = [_total(builder, [builder.load(held)]) for held in sums]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(types.float64, 2)(row, other, types.intp), build


@intrinsic(prefer_literal=True)
def project_out(_: Any, row: Any, pivot: Any, inverse: Any, length: Any) -> Any:
    """Take from `row` its share of `pivot`, whose squared length is 1 / `inverse`. Returns it."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        share = builder.fmul(_sum_of_products(builder, args[:2], length.literal_value), args[2])

        def subtract(places: list[Any], others: list[Any]) -> None:
            own, other = ([builder.load(at, align=8) for at in row] for row in (places, others))
            for place, a, b in zip(places, own, other, strict=True):
                rest = builder.fsub(a, times(builder, share, b), flags=["contract"])
                builder.store(rest, place, align=8)

        _along(builder, args[:2], length.literal_value, subtract)
        return share

    return types.float64(row, pivot, types.float64, length), build


@intrinsic(prefer_literal=True)
def combine(
    _: Any, out: Any, weights: Any, gap: Any, rows: Any, stride: Any, count: Any, length: Any
) -> Any:
    """out = Σ weights[k · gap] · rows[k · stride :], over k below `count`."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        places = _pieces(builder, args[0], length.literal_value)
        sums = [cgutils.alloca_once(builder, at.type.pointee, zfill=True) for at in places]
        with cgutils.for_range(builder, args[5]) as turn:
            weight = builder.load(builder.gep(args[1], [builder.mul(turn.index, args[2])]))
            row = builder.gep(args[3], [builder.mul(turn.index, args[4])])
            for held, part in zip(sums, _load(builder, row, length.literal_value), strict=True):
                term = times(builder, weight, part)
                builder.store(builder.fadd(builder.load(held), term, flags=["contract"]), held)
        for place, held in zip(places, sums, strict=True):
            builder.store(builder.load(held), place, align=8)
        return _context.get_dummy_value()

    return types.none(out, weights, types.intp, rows, types.intp, types.intp, length), build


@intrinsic
def clear(_: Any, row: Any) -> Any:
    """Set one vector to 0."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        (place,) = _pieces(builder, args[0], LANES)
        builder.store(ir.Constant(place.type.pointee, None), place, align=8)
        return context.get_dummy_value()

    return types.none(row), build


@intrinsic
def hidden(_: Any, count: Any) -> Any:
    """The same number, which LLVM no longer takes for a constant."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.asm(ir.FunctionType(args[0].type, [args[0].type]), "", "=r,0", args, False)

    return types.intp(types.intp), build


@intrinsic
def subtract_scaled(_: Any, row: Any, other: Any, factor: Any) -> Any:
    """Take from one vector a multiple of another."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        (place,), (part,) = _pieces(builder, args[0], LANES), _load(builder, args[1], LANES)
        term = times(builder, args[2], part)
        rest = builder.fsub(builder.load(place, align=8), term, flags=["contract"])
        builder.store(rest, place, align=8)
        return context.get_dummy_value()

    return types.none(row, other, types.float64), build


@intrinsic
def transpose_block(_: Any, out: Any, source: Any, stride: Any) -> Any:
    """Copy a square of BLOCK rows, turned over. All rows are `stride` apart."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def row(start: Any, k: int) -> Any:
            at = builder.gep(start, [builder.mul(cgutils.intp_t(k), args[2])])
            return _pieces(builder, at, BLOCK)[0]

        def zipped(a: Any, b: Any, lanes: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), BLOCK), lanes)
            return builder.shuffle_vector(a, b, mask)

        a, b, c, d = (builder.load(row(args[1], k), align=8) for k in range(BLOCK))
        for k, lanes in enumerate(([0, 4, 2, 6], [1, 5, 3, 7])):
            upper, lower = zipped(a, b, lanes), zipped(c, d, lanes)
            builder.store(zipped(upper, lower, [0, 1, 4, 5]), row(args[0], k), align=8)
            builder.store(zipped(upper, lower, [2, 3, 6, 7]), row(args[0], k + 2), align=8)
        return context.get_dummy_value()

    return types.none(out, source, types.intp), build
