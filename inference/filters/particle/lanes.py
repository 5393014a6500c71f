"""Two vector operations that LLVM does not find by itself. It fits them to any processor."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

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
    """A bit for each of the next 32 uint16s, set where it is the wanted one."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(16), 32)
        same = builder.icmp_unsigned(
            "==", _load(builder, args[0], vector), _splat(builder, args[1], vector)
        )
        return builder.zext(builder.bitcast(same, _WORD), ir.IntType(64))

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
