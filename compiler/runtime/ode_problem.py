"""What a kernel hands to the solver of differential equations."""

from typing import NamedTuple

from driftline.compiler.runtime import STRIDE
from driftline.compiler.runtime.intrinsics import Pointer, call_kernel, offset
from driftline.compiler.runtime.jit import inlined

# Where the rows of `clock` and of `track` start, in the order that `ode/stepping.py` gives.
BEGIN, DURATION, FIRST, LAST = range(0, 4 * STRIDE, STRIDE)
ELAPSED, STEP, TRIES, STATE = range(0, 4 * STRIDE, STRIDE)


class Problem(NamedTuple):
    """`clock`, `track` and `spare` are tables with a column for each lane."""

    clock: Pointer  # and below it, the held values that differ between lanes
    track: Pointer  # the state's rows are followed by those of its largest sizes so far
    spare: Pointer
    dense: Pointer  # room for the stiff method
    shared: Pointer  # the other held values
    work: Pointer
    constants: Pointer
    attempt: int  # the addresses of the kernels
    linearise: int
    probe: int
    size: int
    modes: int
    reads_time: int
    most_steps: int
    tolerance: float  # of one step


@inlined
def lane_of(p: Problem, lane: int) -> Problem:
    """The problem whose first lane is this one."""
    return Problem(
        offset(p.clock, lane), offset(p.track, lane), offset(p.spare, lane), p.dense, p.shared,
        p.work, p.constants, p.attempt, p.linearise, p.probe, p.size, p.modes, p.reads_time,
        p.most_steps, p.tolerance,
    )  # fmt: skip


@inlined
def call(p: Problem, kernel: int, x: Pointer, out: Pointer, lanes: int) -> int:
    return call_kernel(kernel, x, out, p.dense, p.work, p.shared, p.constants, p.clock, lanes, 0, 0)
