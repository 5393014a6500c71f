"""Solve differential equations for the lanes of a tile, each with steps of its own.

Time is cut into pieces at the switches. In a piece, bursts of explicit steps run on many lanes at
once. After each burst, a lane that is not through tries the stiff method, and keeps to it while
its steps are much the longer. The model's part is three kernels, from `ode/stepping.py`.
"""

import math

from driftline.compiler.runtime import GROUP, LANES, STRIDE
from driftline.compiler.runtime.accuracy import ROUNDING
from driftline.compiler.runtime.intrinsics import fabs, offset
from driftline.compiler.runtime.jit import inlined, routine
from driftline.compiler.runtime.ode_problem import (
    BEGIN,
    DURATION,
    ELAPSED,
    FIRST,
    LAST,
    STATE,
    STEP,
    TRIES,
    Problem,
    call,
    lane_of,
)
from driftline.compiler.runtime.rosenbrock import stiff_steps

FIRST_BURST, LONGEST_BURST = 32, 256  # even, so that a burst ends in the table where it began
# A first step of this share of the piece cannot fall in time with a periodic rate.
GOLDEN = (math.sqrt(5) - 1) / 2


@routine
def solve(problem: Problem, lanes: int) -> None:
    """From the start in the state's rows of `track`, to the solution or NaN in the same place."""
    for first in range(0, max(lanes - LANES, 1), GROUP):
        group = lane_of(problem, first)
        count = GROUP if lanes - first > GROUP + LANES else lanes - first
        clock, track, size = group.clock, group.track, group.size
        for i in range(count):
            clock[LAST + i] = track[TRIES + i] = 0.0
            for k in range(size):
                track[STATE + (size + k) * STRIDE + i] = fabs(track[STATE + k * STRIDE + i])
        while _start_pieces(group, count):
            _solve_pieces(group, count)
        for i in range(count):
            if not (track[TRIES + i] < group.most_steps and clock[DURATION + i] >= 0):
                for k in range(size):
                    track[STATE + k * STRIDE + i] = math.nan


@inlined
def _start_pieces(group: Problem, count: int) -> bool:
    """Move each lane on to its next piece, and say whether any has one."""
    clock, track, any_left = group.clock, group.track, False
    for i in range(count):
        clock[FIRST + i] = clock[LAST + i]
        if clock[FIRST + i] < clock[DURATION + i] and track[TRIES + i] < group.most_steps:
            any_left = True
            clock[LAST + i] = (
                _next_switch(lane_of(group, i)) if group.modes else clock[DURATION + i]
            )
        length = clock[LAST + i] - clock[FIRST + i]
        track[ELAPSED + i] = 0.0
        track[STEP + i] = GOLDEN * length if group.reads_time else length
    return any_left


@inlined
def _solve_pieces(group: Problem, count: int) -> None:
    track, spare, burst = group.track, group.spare, FIRST_BURST + 2 * group.size
    while True:
        for _ in range(0, burst, 2):
            if not call(group, group.attempt, track, spare, count):
                for row in range(0, STATE + 2 * group.size * STRIDE, STRIDE):
                    for i in range(count):
                        track[row + i] = spare[row + i]
                return
            if not call(group, group.attempt, spare, track, count):
                return
        for i in range(count):
            stiff_steps(lane_of(group, i))
        burst = max(burst, min(2 * burst, LONGEST_BURST))


@routine
def _next_switch(lane: Problem) -> float:
    """The first instant past the next switch, or else the end, counted from the beginning."""
    begin, end = lane.clock[BEGIN], lane.clock[DURATION]
    instant = 4 * ROUNDING * (fabs(begin) + end)
    before = offset(lane.spare, STRIDE)  # the reach, and then the modes
    after = offset(before, (1 + lane.modes) * STRIDE)
    low = min(lane.clock[FIRST] + instant, end)
    lane.spare[0] = begin + low
    call(lane, lane.probe, lane.spare, before, 1)
    high = min(low + before[0] + instant, end)
    while not _has_switched(lane, high):
        lane.track[TRIES] += 1
        if high == end or lane.track[TRIES] >= lane.most_steps:
            return high
        low, high = high, min(high + after[0] + instant, end)
    middle = high - 2 * instant  # a straight line's switch is just there, and needs no search
    while high - low > 3 * instant:
        if _has_switched(lane, middle):
            high = middle
        else:
            low = middle
        middle = (low + high) / 2
    return high


@routine
def _has_switched(lane: Problem, elapsed: float) -> bool:
    before = offset(lane.spare, STRIDE)
    after = offset(before, (1 + lane.modes) * STRIDE)
    lane.spare[0] = lane.clock[BEGIN] + elapsed
    call(lane, lane.probe, lane.spare, after, 1)
    switched = False
    for row in range(STRIDE, (1 + lane.modes) * STRIDE, STRIDE):
        switched |= fabs(after[row] - before[row]) > 0
    return switched
