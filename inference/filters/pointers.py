"""Small operations on the pointers that compiled loops work through."""

from __future__ import annotations

from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer
from driftline.compiler.runtime.jit import inlined, reduction
from driftline.inference.core.series import Floats, Integers


@inlined
def row(table: Floats | Integers, k: int) -> Pointer:
    return offset(pointer(table), k * table.shape[1])


@inlined
def clear(values: Pointer, count: int) -> None:
    for i in range(count):
        values[i] = 0.0


@inlined
def copy(target: Pointer, source: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@reduction
def sum_of(values: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total
