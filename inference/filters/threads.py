"""Threads that work through one compiled loop together.

numba's own parallel loops are slow to compile and unsafe around `fork`, which PyMC uses. Here plain
Python threads run the same function without the GIL, and meet at barriers.
"""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import intrinsic

from driftline.compiler.runtime.intrinsics import offset, pointer
from driftline.compiler.runtime.jit import routine
from driftline.inference.core.series import Integers

# The counters in `sync`, which all workers share, each on a cache line of its own.
ARRIVED, RELEASED, CLAIMED, CANCELLED = 0, 16, 32, 48
SPINS = 2000  # before giving the core away, in case the awaited thread needs it

if sys.platform == "win32":
    _switch = ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p)
else:
    _switch = ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p)
llvmlite.binding.add_symbol("driftline_yield", _switch.value)
_give_way = types.ExternalFunction("driftline_yield", types.int32())


@intrinsic
def _fetch_add(_: Any, counter: Any, amount: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], args[1], "seq_cst")

    return types.int64(counter, types.int64), build


@intrinsic
def _read(_: Any, counter: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load_atomic(args[0], "acquire", 8)

    return types.int64(counter), build


@routine
def next_task(sync: Integers) -> int:
    """The number of the next task that nobody has taken."""
    return _fetch_add(offset(pointer(sync), CLAIMED), 1)


@routine
def barrier(sync: Integers, workers: int) -> bool:
    """Wait for every worker, and start the tasks' numbers again. False if the run is cancelled."""
    counters = pointer(sync)
    if workers == 1:
        counters[CLAIMED] = 0
        return True
    released = _read(offset(counters, RELEASED))
    if _fetch_add(offset(counters, ARRIVED), 1) == workers - 1:
        counters[ARRIVED] = counters[CLAIMED] = 0
        _fetch_add(offset(counters, RELEASED), 1)
    spins = 0
    while _read(offset(counters, RELEASED)) == released:
        if _read(offset(counters, CANCELLED)):
            return False
        spins += 1
        if spins > SPINS:
            _give_way()
    return True


def run_workers(work: Callable[[Integers, int], None], workers: int) -> None:
    """Call `work(sync, worker)` on each of this many threads, and wait for them all."""
    sync = np.zeros(64, np.int64)
    if workers == 1:
        work(sync, 0)
        return
    errors: list[BaseException] = []

    def guarded(worker: int) -> None:
        try:
            work(sync, worker)
        except BaseException as error:
            sync[CANCELLED] = 1
            errors.append(error)

    others = [threading.Thread(target=guarded, args=(k,), daemon=True) for k in range(1, workers)]
    try:
        for thread in others:
            thread.start()
        guarded(0)
        for thread in others:
            thread.join()
    finally:
        sync[CANCELLED] = 1
    if errors:
        raise errors[0]


def share_filters(work: Callable[[int, int, int], None], filters: int, most_workers: int) -> None:
    """Call `work(worker, low, high)` on threads that have a range of the filters each."""
    workers = min(filters, most_workers)
    if workers <= 1:
        work(0, 0, filters)
        return

    def own_range(_sync: Integers, worker: int) -> None:
        work(worker, filters * worker // workers, filters * (worker + 1) // workers)

    run_workers(own_range, workers)
