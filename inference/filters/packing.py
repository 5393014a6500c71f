"""Carry a loop's records through a kernel's two arguments, `constants` and `work`.

The constants start with a slot for each field. A slot holds a number, or says where an array is.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from driftline.compiler.runtime import LANES
from driftline.inference.core.series import Floats

PLACE, IN_WORK, SHAPE, SLOT = 0, 1, 2, 5


def _fields(record: Any) -> Iterator[Any]:
    if isinstance(record, tuple):
        for part in record:
            yield from _fields(part)
    else:
        yield record


def packed(records: tuple[Any, ...], scratch: Sequence[Any]) -> tuple[Floats, int]:
    """The constants, and the size of `work`, in which the `scratch` arrays get room, not values."""
    fields, own = list(_fields(records)), {id(array) for array in _fields(tuple(scratch))}
    slots, parts = np.zeros((len(fields), SLOT)), []
    ends = [slots.size, 0]
    for slot, field in zip(slots, fields, strict=True):
        if not isinstance(field, np.ndarray):
            slot[PLACE] = field
            continue
        in_work, size = int(id(field) in own), -(-field.nbytes // (8 * LANES)) * LANES
        slot[: SHAPE + field.ndim] = ends[in_work], in_work, *field.shape
        ends[in_work] += size
        if not in_work:
            parts.append(np.frombuffer(field.tobytes().ljust(8 * size, b"\0")))
    return np.concatenate([slots.ravel(), *parts]), ends[1]


def unpacking(context: Any, builder: Any, kind: Any, constants: Any, work: Any) -> Any:
    """For an intrinsic: records of this numba type, whose arrays stay where they were packed."""
    slots = itertools.count(0, SLOT)

    def read(place: int, wanted: Any) -> Any:
        value = builder.load(builder.gep(constants, [cgutils.intp_t(place)]))
        return context.cast(builder, value, types.float64, wanted)

    def build(part: Any) -> Any:
        if isinstance(part, types.BaseTuple):
            return context.make_tuple(builder, part, [build(field) for field in part])
        slot = next(slots)
        if not isinstance(part, types.Array):
            return read(slot + PLACE, part)
        base = builder.select(read(slot + IN_WORK, types.boolean), work, constants)
        start, element = builder.gep(base, [read(slot + PLACE, types.intp)]), part.dtype
        shape = [read(slot + SHAPE + axis, types.intp) for axis in range(part.ndim)]
        strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(element)))]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(part)(context, builder)
        data = builder.bitcast(start, array.data.type)
        populate_array(array, data, shape, strides, strides[-1], meminfo=None)
        return array._getvalue()

    return build(kind)
