"""Vector operations that LLVM does not find by itself. It fits them to any processor."""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir
from numba import int64, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from driftline.compiler.runtime import LANES
from driftline.compiler.runtime.intrinsics import from_bits, to_bits
from driftline.compiler.runtime.jit import inlined

_WORD = ir.IntType(32)


def _load(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_WORD, len(lanes))(lanes))


def _splat(builder: Any, value: Any, vector: Any) -> Any:
    return _shuffle(
        builder, builder.insert_element(vector(None), value, _WORD(0)), [0] * vector.count
    )


@intrinsic
def matches(_: Any, numbers: Any, wanted: Any) -> Any:
    """A bit for each of the next 64 uint16s, set where it is the wanted one."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(16), 64)
        same = builder.icmp_unsigned(
            "==", _load(builder, args[0], vector), _splat(builder, args[1], vector)
        )
        return builder.bitcast(same, ir.IntType(64))

    return types.int64(numbers, types.uint16), build


@intrinsic
def running_maximum(_: Any, numbers: Any, before: Any) -> Any:
    """Raise each of the next 16 uint32s to the largest so far, and return the last."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_unsigned(">", a, b), a, b)

        vector = ir.VectorType(_WORD, 16)
        lanes = _load(builder, args[0], vector)
        for reach in (1, 2, 4, 8):
            lanes = larger(lanes, _shuffle(builder, lanes, [max(k - reach, 0) for k in range(16)]))
        raised = larger(lanes, _splat(builder, args[1], vector))
        builder.store(raised, builder.bitcast(args[0], vector.as_pointer()), align=1)
        return larger(builder.extract_element(lanes, _WORD(15)), args[1])

    return types.uint32(numbers, types.uint32), build


@intrinsic
def split(_: Any, values: Any, weights: Any, vectors: Any, pivot: Any) -> Any:
    """Over so many vectors: the weight of the values up to the pivot, the largest of those, and
    the least of the rest. A NaN is on neither side."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", a, b), a, b)

        def smaller(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered("<", a, b), a, b)

        vector, joins = ir.VectorType(ir.DoubleType(), LANES), (builder.fadd, larger, smaller)
        held = [cgutils.alloca_once_value(builder, vector(v)) for v in (0.0, -math.inf, math.inf)]
        pivots = _splat(builder, args[3], vector)
        with cgutils.for_range(builder, args[2]) as turn:
            at = builder.mul(turn.index, cgutils.intp_t(LANES))
            value, weight = (_load(builder, builder.gep(row, [at]), vector) for row in args[:2])
            left = builder.fcmp_ordered("<=", value, pivots)
            parts = (
                builder.select(left, weight, vector(0.0)),
                builder.select(left, value, vector(-math.inf)),
                builder.select(left, vector(math.inf), value),
            )
            for join, room, part in zip(joins, held, parts, strict=True):
                builder.store(join(part, builder.load(room)), room)
        results = []
        for join, room in zip(joins, held, strict=True):
            lanes = builder.load(room)
            while half := lanes.type.count // 2:
                ends = (list(range(start, start + half)) for start in (0, half))
                lanes = join(*(_shuffle(builder, lanes, end) for end in ends))
            results.append(builder.extract_element(lanes, _WORD(0)))
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(types.float64, 3)(values, weights, types.intp, types.float64), build


@inlined
def _ordered(bits: int) -> int:
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@inlined
def rank(value: float) -> int:
    """A float's place among all floats. Maxima of these vectorise, as those of floats do not."""
    return _ordered(int64(to_bits(value)))


@inlined
def from_rank(place: int) -> float:
    return from_bits(uint64(_ordered(place)))
