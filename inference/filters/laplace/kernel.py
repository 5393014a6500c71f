"""The search and its gradient as a `GradientKernel`, which is compiled only if it is asked for."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import typeof
from numba.extending import intrinsic

from driftline.compiler.cache import load_kernels
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer
from driftline.inference.core.likelihood import GradientKernel
from driftline.inference.filters.laplace.gradient import differentiate
from driftline.inference.filters.laplace.layout import Plan, Room, Start, clear, copy, row
from driftline.inference.filters.laplace.newton import FOUND, find_mode, log_volume
from driftline.inference.filters.packing import packed, unpacking

_LOOP = "from driftline.inference.filters.laplace.kernel import laplace_gradient\n"


def _kinds() -> Any:
    """The numba type of what `new_kernel` packs."""
    line, table = np.empty(0), np.empty((0, 0))
    index, indices = line.astype(np.int64), table.astype(np.int64)
    plan = Plan(indices, line, line, table, index, indices, indices, index, index, 0, 0, 0, 0)
    room = Room._make([*[table] * 8, *[line] * 6, table, index])
    return typeof((plan, room, Start(table, table)))


@intrinsic
def _unpacked(_: Any, constants: Any, work: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return unpacking(context, builder, signature.return_type, *args)

    return _kinds()(constants, work), build


def new_kernel(plan: Plan, room: Room, start: Start) -> GradientKernel:
    """It keeps a copy of `start`, and only the shapes of `room`."""
    assert typeof((plan, room, start)) == _kinds()
    (address,) = load_kernels(_LOOP, ["laplace_gradient"]).values()
    return GradientKernel(address, *packed((plan, room, start), [room]))


def laplace_gradient(
    x: Pointer,
    out: Pointer,
    log_weight: Pointer,
    work: Pointer,
    theta: Pointer,
    constants: Pointer,
    now: Pointer,
    n: int,
    key: int,
    first: int,
) -> int:
    """A search that fails leaves no likelihood."""
    plan, room, start = _unpacked(constants, work)
    stages, columns = plan.now.shape[0], room.theta.size
    clear(row(room.factor, stages), room.factor.shape[1])
    clear(row(room.adjoint, stages), room.adjoint.shape[1])
    copy(pointer(room.theta), theta, columns)
    ending, cost = find_mode(plan, room, start)
    if ending == FOUND:
        out[0] = log_volume(plan, room) - cost
        differentiate(plan, room)
        copy(offset(out, 1), pointer(room.by_theta), columns)
    else:
        out[0] = -math.inf
        clear(offset(out, 1), columns)
    return 0
