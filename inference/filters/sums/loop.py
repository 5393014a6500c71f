"""Take a `GradientKernel` through many series and a batch of params, on threads.

The series are cut into blocks that owe nothing to the number of threads. Each block is summed in
order, and then the blocks are.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from driftline.common.limits import check_in
from driftline.compiler.runtime.intrinsics import call_kernel, offset, pointer
from driftline.compiler.runtime.jit import entry
from driftline.inference.core.engine import SECONDS_IN_A_CALL
from driftline.inference.core.likelihood import VALUE_ONLY, GradientKernel
from driftline.inference.core.memory import NUMBER, aligned, require_memory
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.pointers import copy, row
from driftline.inference.filters.threads import next_task, run_workers

MOST_BLOCKS = 32
SECONDS_FOR_A_THREAD = 2e-3  # less does not repay starting it


class Starts(NamedTuple):
    """The kernel `start` of `effects_module`, or 0 for none. `shifts` is added to what it gives.
    The last two have a row for each series."""

    kernel: int
    work_size: int
    constants: Floats
    nows: Floats
    shifts: Floats


NO_STARTS = Starts(0, 0, np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))


class Found(NamedTuple):
    """By series and member: the values, the points at which any search ended, and its roots."""

    values: Floats
    points: Floats
    roots: Floats


@entry
def _take(
    kernel: GradientKernel,
    starts: Starts,
    series: Integers,
    blocks: Integers,
    points: Floats,
    low: int,
    high: int,
    wishes: int,
    totals: Floats,
    each: Floats,
    work: Floats,
    spare: Floats,
    sync: Integers,
) -> None:
    """Add to `totals` for the members from `low` to `high`, or else fill `each` if it has room."""
    width, room, count = points.shape[2], pointer(work), starts.shifts.shape[1]
    out, constants = pointer(spare), pointer(kernel.constants)
    point, root = offset(out, 1 + width), offset(out, 1 + 2 * width)
    own = offset(point, width - count)
    for _ in range(len(blocks)):
        block = next_task(sync)
        if block >= len(blocks) - 1:
            break
        for at in range(blocks[block], blocks[block + 1]):
            k = series[at]
            for m in range(low, high):
                copy(point, pointer(points[at if len(points) > 1 else 0, m]), width)
                if starts.kernel:
                    fixed, now = pointer(starts.constants), row(starts.nows, k)
                    call_kernel(starts.kernel, point, out, room, room, point, fixed, now, 1, 0, 0)
                    for i in range(count):
                        own[i] = out[i] + starts.shifts[k, i]
                call_kernel(
                    kernel.address, root, out, room, room, point, constants, room, 1, wishes, k
                )
                if not out[0] < math.inf:
                    out[0] = -math.inf
                if each.size:
                    each[at, m, 0] = out[0]
                    copy(offset(pointer(each[at, m]), 1), point, each.shape[2] - 1)
                    continue
                for i in range(totals.shape[2]):
                    totals[block, m, i] += out[i]


def blocks_of(series: Integers) -> Integers:
    count = min(len(series), MOST_BLOCKS)
    return np.arange(count + 1) * len(series) // max(count, 1)


def in_order(totals: Floats) -> Floats:
    """The sum of the blocks' totals."""
    with np.errstate(all="ignore"):
        return totals.cumsum(axis=0)[-1] if len(totals) else totals.sum(axis=0)


class Summer:
    """A kernel with room for each thread. `roots` is how many numbers it leaves in `x`."""

    def __init__(
        self, kernel: GradientKernel, workers: int, starts: Starts = NO_STARTS, roots: int = 0
    ) -> None:
        self.kernel, self.starts, self._roots, self._workers = kernel, starts, roots, workers
        self._rooms: list[Floats] = []
        self._pace = math.inf  # seconds for one series and member; it only shares out the work

    def unstarted(self) -> Summer:
        """The same, with searches that begin at the points that they are given."""
        return Summer(self.kernel, self._workers, roots=self._roots)

    def total(self, series: Integers, points: Floats, wishes: int) -> Floats:
        """For each of the `points`, the sum of the values and then of any gradients."""
        return in_order(self.by_block(series, blocks_of(series), points, wishes))

    def by_block(self, series: Integers, blocks: Integers, points: Floats, wishes: int) -> Floats:
        """The same, for the series between each two of these places."""
        columns = 1 if wishes & VALUE_ONLY else 1 + points.shape[1]
        totals = np.zeros((len(blocks) - 1, len(points), columns))
        self._run(series, blocks, points[None], wishes, totals, np.empty((0, 0, 0)))
        return totals

    def each(self, series: Integers, points: Floats, wishes: int = VALUE_ONLY) -> Found:
        """`points` is (series, member, column), or has one first axis for all the series."""
        _, members, width = points.shape
        shape = len(series), members, 1 + width + self._roots
        require_memory(NUMBER * math.prod(shape), "the number of series")
        each = np.empty(shape)
        self._run(series, blocks_of(series), points, wishes, np.empty((0, 0, 0)), each)
        return Found(each[..., 0], each[..., 1 : 1 + width], each[..., 1 + width :])

    def _run(
        self,
        series: Integers,
        blocks: Integers,
        points: Floats,
        wishes: int,
        totals: Floats,
        each: Floats,
    ) -> None:
        count, points = len(blocks) - 1, np.ascontiguousarray(points, float)
        _, members, width = points.shape
        size, low = max(self.kernel.work_size, self.starts.work_size), 0
        while count:  # even with no members, which compiles the loop
            check_in()
            one = self._pace * len(series)
            high = min(members, low + 1 + int(SECONDS_IN_A_CALL / one))
            useful = 1 + one * max(high - low, 0.1) / SECONDS_FOR_A_THREAD
            workers = int(min(self._workers, count, useful))
            while len(self._rooms) < workers:
                require_memory(
                    NUMBER * size * (len(self._rooms) + 1), "the number of rows or steps"
                )
                self._rooms.append(aligned((size,)))
            task = self.kernel, self.starts, series, blocks, points, low, high, wishes, totals, each
            take = functools.partial(_take, *task)

            def work(sync: Integers, worker: int, take: Callable[..., None] = take) -> None:
                take(self._rooms[worker], np.zeros(2 * width + self._roots + 16), sync)

            began = time.thread_time()  # on a busy machine, waiting would pass for work
            run_workers(work, workers)
            if high > low:
                seconds = (time.thread_time() - began + 1e-5) * workers
                self._pace = seconds / len(series) / (high - low)
            if (low := high) == members:
                break
