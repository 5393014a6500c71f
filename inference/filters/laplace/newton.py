"""Newton's method for the most probable path, as differential dynamic programming (Mayne, 1966).

A Riccati recursion eliminates each stage's unknowns in turn, from the last. Its pivots are those of
the whole path's Hessian. Trial paths follow the model itself, steered by the recursion's gains.
"""

from __future__ import annotations

import math

from driftline.compiler.ir.operations import LOG_ROOT_2PI
from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.elementary import log
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer, short_loops
from driftline.compiler.runtime.jit import inlined, routine
from driftline.inference.filters.laplace.layout import (
    EXPAND,
    INIT,
    STEP,
    TAKE,
    Plan,
    Room,
    Start,
    call,
    load_stages,
    stages_of,
    sweep,
    terms_at,
)
from driftline.inference.filters.laplace.matrices import add, clear_rows, transpose
from driftline.inference.filters.pointers import clear, copy, row

FOUND, NO_START, NO_PEAK, UNFINISHED = range(4)
MOST_ITERATIONS = 300
# These bound the Newton decrement, which is the squared distance to the mode in posterior sds.
CONVERGED = 1e-18
ROUNDED = 1e-8  # below this, a decrement that has stopped falling is rounding or a solver's error
CLOSE = 1e-2  # below this, a step's gain may be smaller than the cost's own error
LEAST_PIVOT = 1e-12  # as a share of its diagonal entry; less is rounding
LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e10
SHORTEST_STEP = 1e-10


@inlined
def eliminate(factor: Pointer, slope: Pointer, m: int, d: int, w: int) -> float:
    """Do to a gradient what was done to the Hessian, and give its share of the decrement."""
    short_loops()
    decrement = 0.0
    for i in range(m):
        own = slope[i]
        for j in range(i + 1, d):
            slope[j] -= factor[i * w + j] * own
        slope[i] = own * factor[i * w + i]
        decrement += own * slope[i]
    return decrement


@inlined
def back_substitute(
    factor: Pointer, slope: Pointer, length: float, change: Pointer, m: int, d: int, w: int
) -> None:
    """Fill in the change of a stage's unknowns, from that of its given states."""
    short_loops()
    for i in range(m - 1, -1, -1):
        own = -length * slope[i]
        for j in range(i + 1, d):
            own -= factor[i * w + j] * change[j]
        change[i] = own


@sweep
def _factorise(
    plan: Plan, room: Room, kind: int, damping: float, m: int, d: int, m1: int, d1: int, w: int
) -> float:
    """Give the decrement, or NaN if the Hessian, with any damping, is not positive definite."""
    short_loops()
    index, ends, n = row(plan.places, kind), row(plan.ends, kind), d1 - m1
    values, costs, slopes, count = ends[0], ends[1], ends[2], ends[3]
    product, turned, decrement = row(room.spare, 0), row(room.spare, 1), 0.0
    begin, end = stages_of(plan, kind)
    for k in range(end - 1, begin - 1, -1):
        terms, factor, slope = terms_at(room.terms, k), row(room.factor, k), row(room.slope, k)
        ahead = offset(row(room.factor, k + 1), m1 * w + m1)
        costate = offset(row(room.slope, k + 1), m1)
        clear_rows(factor, d, w)
        clear_rows(product, d, w)
        for i in range(d):
            slope[i] = 0.0
        for e in range(values, costs):
            slope[index[3 * e + 1]] = terms[e * STRIDE]
        for e in range(slopes, count):
            c, i, j = index[3 * e], index[3 * e + 1], index[3 * e + 2]
            bend = factor[i * w + j] + terms[e * STRIDE] * (costate[c] if c < n else 1.0)
            factor[i * w + j] = factor[j * w + i] = bend
        for i in range(d if damping else 0):
            factor[i * w + i] = abs(factor[i * w + i]) * (1 + damping)
        for e in range(costs, slopes):
            c, i, term = index[3 * e], index[3 * e + 1], terms[e * STRIDE]
            if term:
                slope[i] += term * costate[c]
                add(offset(product, i * w), offset(ahead, c * w), term, n, w)
        transpose(turned, product, d, n, w)
        for e in range(costs, slopes):
            c, i, term = index[3 * e], index[3 * e + 1], terms[e * STRIDE]
            if term:
                add(offset(factor, i * w), offset(turned, c * w), term, d, w)
        for i in range(m):
            product[i] = LEAST_PIVOT * abs(factor[i * w + i])
        for i in range(m):
            own = offset(factor, i * w)
            if not product[i] < own[i] < math.inf:
                pointer(room.report)[0] = k
                return math.nan
            inverse = 1 / own[i]
            # By the column, not the row: any asymmetry from rounding then dies away.
            for j in range(i + 1, d):
                add(offset(factor, j * w), own, -factor[j * w + i] * inverse, d, w)
            for j in range(i + 1, d):
                own[j] *= inverse
            own[i] = inverse
        decrement += eliminate(factor, slope, m, d, w)
    return decrement


@sweep
def _follow(
    plan: Plan, room: Room, kind: int, length: float, m: int, d: int, m1: int, d1: int, w: int
) -> float:
    """Fill `trial` with a step of this length, and give its cost."""
    short_loops()
    tile, out, change = pointer(room.tile), pointer(room.out), row(room.spare, 0)
    log_weight, cost = pointer(room.log_weight), 0.0
    begin, end = stages_of(plan, kind)
    for k in range(begin, end):
        old, new = row(room.path, k), row(room.trial, k)
        for j in range(m, d):
            tile[j * STRIDE] = new[j] = out[(j - m) * STRIDE]
            change[j] = new[j] - old[j]
        back_substitute(row(room.factor, k), row(room.slope, k), length, change, m, d, w)
        for i in range(m):
            tile[i * STRIDE] = new[i] = old[i] + change[i]
        log_weight[0] = 0.0
        call(plan, room, TAKE, kind, k, out, 1)
        cost -= log_weight[0]
        if not abs(cost) < math.inf:
            report = pointer(room.report)
            report[0], report[1] = k, int(pointer(room.work)[0])
            return math.inf
    return cost


@routine
def _try_step(plan: Plan, room: Room, length: float) -> float:
    cost = _follow(plan, room, INIT, length)
    return cost + _follow(plan, room, STEP, length) if cost < math.inf else cost


@routine
def _accept(plan: Plan, room: Room) -> None:
    """Move to the trial path, and expand every stage about it."""
    copy(pointer(room.path), pointer(room.trial), room.path.size)
    for kind in range(2):
        begin, end = stages_of(plan, kind)
        for first in range(begin, end, TILE):
            lanes = min(TILE, end - first)
            load_stages(plan, room, first, lanes, plan.later + plan.states if kind else plan.first)
            call(plan, room, EXPAND, kind, first, terms_at(room.terms, first), lanes)


@routine
def _decrement(plan: Plan, room: Room, damping: float) -> float:
    later = _factorise(plan, room, STEP, damping)
    return later + _factorise(plan, room, INIT, damping) if later >= 0 else later


@inlined
def _descend(plan: Plan, room: Room) -> tuple[int, float]:
    """Search from `path`, with the gains in `factor`. Give how it ended, and the cost there."""
    clear(pointer(room.slope), room.slope.size)
    cost, before, damping = _try_step(plan, room, 0.0), math.inf, LEAST_DAMPING
    if cost == math.inf:
        return NO_START, cost
    pointer(room.report)[2] = 0
    for _ in range(MOST_ITERATIONS):
        _accept(plan, room)
        decrement = _decrement(plan, room, 0.0)
        if decrement < CONVERGED or before / 4 < decrement < ROUNDED:
            return FOUND, cost
        before, damping = decrement, max(damping / 16, LEAST_DAMPING)
        damped = not decrement < math.inf
        pointer(room.report)[2] += damped
        while not decrement < math.inf and damping < MOST_DAMPING:
            decrement = _decrement(plan, room, damping)
            damping *= 4
        if damped and not CONVERGED < decrement < math.inf:
            return NO_PEAK, cost
        length, slack = 1.0, (CLOSE / 10 if decrement < CLOSE and not damped else 0.0)
        while True:
            new = _try_step(plan, room, length)
            if new <= cost - 0.1 * length * decrement + slack + 1e-13 * abs(cost):
                break
            length /= 2
            if length * max(decrement, 1.0) < SHORTEST_STEP:
                return NO_PEAK if damped else UNFINISHED, cost
        cost = new
    return UNFINISHED if before < math.inf else NO_PEAK, cost


@routine
def find_mode(plan: Plan, room: Room, start: Start) -> tuple[int, float]:
    """Search from `start`, and failing that from the path with no noise."""
    short_loops()
    stages, ending, cost = plan.now.shape[0], FOUND, math.inf
    for attempt in range(2):
        if attempt:
            clear(pointer(room.path), room.path.size)
        else:
            copy(pointer(room.path), pointer(start.path), room.path.size)
        gains = pointer(start.gains)
        for k in range(stages):
            count = (plan.later if k else plan.first) * plan.width
            for i in range(count):
                row(room.factor, k)[i] = 0.0 if attempt else gains[i]
            gains = offset(gains, count)
        ending, cost = _descend(plan, room)
        if ending == FOUND:
            break
    return ending, cost


@routine
def log_volume(plan: Plan, room: Room) -> float:
    """The log of the Gaussian integral about the mode, over the density there."""
    total, product = 0.0, 1.0
    for k in range(plan.now.shape[0]):
        for i in range(plan.later if k else plan.first):
            product *= row(room.factor, k)[i * plan.width + i]
            if not 1e-50 < product < 1e50:
                total, product = total + log(product), 1.0
    unknowns = plan.first + plan.later * (plan.now.shape[0] - 1)
    return 0.5 * (total + log(product)) + unknowns * LOG_ROOT_2PI
