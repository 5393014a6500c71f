"""The search and its gradient as a `GradientKernel`, which is compiled only if it is asked for."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import typeof
from numba.extending import intrinsic

from driftline.compiler.cache import load_kernels
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer
from driftline.compiler.runtime.jit import inlined
from driftline.inference.core.likelihood import REMEMBER, VALUE_ONLY, GradientKernel
from driftline.inference.core.series import Integers
from driftline.inference.filters.laplace.gradient import differentiate
from driftline.inference.filters.laplace.layout import Plan, Room, Start
from driftline.inference.filters.laplace.newton import FOUND, find_mode, log_volume
from driftline.inference.filters.packing import packed, unpacking
from driftline.inference.filters.pointers import clear, copy, row

_LOOP = "from driftline.inference.filters.laplace.kernel import laplace_gradient\n"


def _kinds() -> Any:
    """The numba type of what `new_kernel` packs."""
    line, table = np.empty(0), np.empty((0, 0))
    index, indices = line.astype(np.int64), table.astype(np.int64)
    plan = Plan(indices, line, line, table, index, indices, indices, index, index, 0, 0, 0, 0)
    room = Room._make([*[table] * 8, *[line] * 6, table, index])
    return typeof((plan, room, Start(table, table), indices))


@intrinsic
def _unpacked(_: Any, constants: Any, work: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return unpacking(context, builder, signature.return_type, *args)

    return _kinds()(constants, work), build


def new_kernel(plan: Plan, room: Room, start: Start, stages: Integers) -> GradientKernel:
    """It keeps a copy of `start`, and only the shapes of `room`, which suits the longest series.

    `plan.now` and `start` hold series with these numbers of `stages`, end to end.
    """
    sizes = np.column_stack([stages, stages + 2, plan.first + plan.later * (stages - 1)])
    records = plan, room, start, np.vstack([np.zeros((1, 3), np.int64), sizes.cumsum(axis=0)])
    assert typeof(records) == _kinds()
    (address,) = load_kernels(_LOOP, ["laplace_gradient"]).values()
    return GradientKernel(address, *packed(records, [room]))


@inlined
def _of_series(
    p: Plan, r: Room, start: Start, bounds: Integers, k: int
) -> tuple[Plan, Room, Start]:
    now, path = p.now[bounds[k, 0] : bounds[k + 1, 0]], start.path[bounds[k, 1] : bounds[k + 1, 1]]
    plan = Plan(
        p.kernels, p.constants, p.pull_constants, now, p.read, p.places, p.ends, p.given, p.free,
        p.states, p.first, p.later, p.width,
    )  # fmt: skip
    n = len(path)
    room = Room(
        r.path[:n], r.trial[:n], r.factor[:n], r.slope[:n], r.adjoint[:n], r.drift, r.covariance,
        r.terms, r.theta, r.by_theta, r.tile, r.out, r.log_weight, r.work, r.spare, r.report,
    )  # fmt: skip
    return plan, room, Start(path, start.gains[bounds[k, 2] : bounds[k + 1, 2]])


@inlined
def _remember(plan: Plan, room: Room, start: Start) -> None:
    copy(pointer(start.path), pointer(room.path), room.path.size)
    gains = pointer(start.gains)
    for k in range(plan.now.shape[0]):
        count = (plan.later if k else plan.first) * plan.width
        copy(gains, row(room.factor, k), count)
        gains = offset(gains, count)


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
    whole, longest, starts, bounds = _unpacked(constants, work)
    plan, room, start = _of_series(whole, longest, starts, bounds, first)
    stages, columns = plan.now.shape[0], room.theta.size
    clear(row(room.factor, stages), room.factor.shape[1])
    clear(row(room.adjoint, stages), room.adjoint.shape[1])
    copy(pointer(room.theta), theta, columns)
    ending, cost = find_mode(plan, room, start)
    if ending == FOUND:
        out[0] = log_volume(plan, room) - cost
        if int(key) & REMEMBER:
            _remember(plan, room, start)
        if not int(key) & VALUE_ONLY:
            differentiate(plan, room)
            copy(offset(out, 1), pointer(room.by_theta), columns)
    else:
        out[0] = -math.inf
        clear(offset(out, 1), columns)
    return 0
