"""A small particle filter that the approximation twists: the ψ-APF of Vihola, Helske and Franks
(2020), with the antithetic pairs of Durbin and Koopman (1997).

Each stage's unknowns are drawn from their Gaussian given the particle's states, and the particles
are resampled by their weight times the quadratic that stands for all later stages.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from driftline.compiler.runtime import STRIDE, TILE, simd
from driftline.compiler.runtime.elementary import exp_of_nonpositive, log
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    offset,
    pointer,
    select,
    short_loops,
    sqrt,
)
from driftline.compiler.runtime.jit import inlined, routine
from driftline.compiler.runtime.noise import fill_normal
from driftline.compiler.runtime.philox import uniform
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.laplace.layout import TAKE, Plan, Room, call
from driftline.inference.filters.pointers import clear, row

GROUP = 8  # particles come in whole groups, so that each loop over one is a vector operation
BAND = 4 * GROUP  # and in whole bands, whose sums the processor's registers can hold
CHECK_EVERY = 4  # stages; the weights drift slowly, and a check costs more than a stage


class Swarm(NamedTuple):
    """`history` is (stage, state × particle), and `parents` is (stage, particle), with -1 first
    where there was no resampling. `lines` holds noise, the lookahead and weights."""

    history: Floats
    parents: Integers
    lines: Floats


@inlined
def _combine(target: Pointer, weights: Pointer, lines: Pointer, terms: int, count: int) -> None:
    short_loops()
    for p in range(0, count, BAND):
        simd.combine(offset(target, p), weights, 1, offset(lines, p), STRIDE, terms, BAND)


@routine
def _scatter(
    target: Pointer, log_weight: Pointer, noise: Pointer, centre: float, sd: float, half: int
) -> None:
    """About the `centre`, less what the target holds."""
    assume_distinct()
    for side in range(2):
        for group in range(half // GROUP):
            at = side * half + group * GROUP
            for p in range(GROUP):
                z = noise[group * GROUP + p]
                target[at + p] = centre - target[at + p] + (1 - 2 * side) * sd * z
                log_weight[at + p] += 0.5 * z * z


@routine
def _gap(target: Pointer, source: Pointer, centre: float, count: int) -> None:
    assume_distinct()
    for p in range(count):
        target[p] = source[p] - centre


@routine
def _add_cost(cost: Pointer, gap: Pointer, bent: Pointer, slope: float, count: int) -> None:
    assume_distinct()
    for p in range(count):
        cost[p] += gap[p] * (slope + 0.5 * bent[p])


@routine
def _weigh(log_weight: Pointer, cost: Pointer, weights: Pointer, count: int) -> tuple[float, float]:
    """Set weights that have a mean of 1, and give the log of their former mean, and the ESS."""
    assume_distinct()
    top, total, squares = -math.inf, 0.0, 0.0
    for p in range(count):
        twisted = log_weight[p] - cost[p]
        weights[p] = select(abs(twisted) < math.inf, twisted, -math.inf)
        top = max(top, weights[p])
    if top == -math.inf:
        return top, 0.0
    for p in range(count):
        weights[p] = exp_of_nonpositive(weights[p] - top)
    for p in range(count):
        total += weights[p]
        squares += weights[p] * weights[p]
    for p in range(count):
        weights[p] *= count / total
    return top + log(total / count), total * total / squares


@routine
def _choose(weights: Pointer, count: int, u: float, parents: Pointer) -> None:
    """Systematic resampling, which takes only live particles whatever the rounding."""
    last = count - 1
    while weights[last] == 0:
        last -= 1
    parent, reach = 0, weights[0]
    for p in range(count):
        while parent < last and reach <= p + u:
            parent += 1
            reach += weights[parent]
        parents[p] = parent


@routine
def draw_path(plan: Plan, room: Room, swarm: Swarm, key: int, path: Pointer) -> float:
    """At the mode: write one path's states, and give the log of an unbiased estimate of the
    likelihood over the Gaussian's volume."""
    short_loops()
    count, stages, n, m1 = swarm.parents.shape[1], plan.now.shape[0], plan.states, plan.later
    tile, out, log_weight = pointer(room.tile), pointer(room.out), pointer(room.log_weight)
    noise, cost, weights = row(swarm.lines, 0), row(swarm.lines, 1), row(swarm.lines, 2)
    total, used, slot, half, d1, w = 0.0, TILE, 0, count // 2, m1 + n, plan.width
    clear(log_weight, count)
    for k in range(stages):
        m, d = (m1, d1) if k else (plan.first, plan.first)
        mode, factor = row(room.path, k), row(room.factor, k)
        for i in range(m - 1, -1, -1):
            if used + half > TILE:
                fill_normal(noise, TILE, key, 0, slot)
                used, slot = 0, slot + 1
            own, gains, centre = offset(tile, i * STRIDE), offset(factor, i * w), mode[i]
            for j in range(i + 1, d):
                centre += gains[j] * mode[j]
            _combine(own, offset(gains, i + 1), offset(own, STRIDE), d - i - 1, count)
            _scatter(own, log_weight, offset(noise, used), centre, sqrt(gains[i]), half)
            used += half
        call(plan, room, TAKE, min(k, 1), k, out, count)
        parents, last = row(swarm.parents, k), k == stages - 1
        parents[0] = -1
        if last or k % CHECK_EVERY == CHECK_EVERY - 1:
            mode = offset(row(room.path, k + 1), m1)
            ahead, gaps = offset(row(room.factor, k + 1), m1 * w + m1), offset(tile, m1 * STRIDE)
            clear(cost, count)
            for c in range(0 if last else n):
                _gap(offset(gaps, c * STRIDE), offset(out, c * STRIDE), mode[c], count)
            for c in range(0 if last else n):
                _combine(weights, offset(ahead, c * w), gaps, n, count)
                slope = row(room.slope, k + 1)[m1 + c]
                _add_cost(cost, offset(gaps, c * STRIDE), weights, slope, count)
            mean, ess = _weigh(log_weight, cost, weights, count)
            if ess == 0:
                return -math.inf
            if last or ess < half:
                total += mean
                _choose(weights, count, uniform(key, k, 0), parents)
                for p in range(count):
                    log_weight[p] = cost[parents[p]]
        for c in range(n):
            source, target = offset(out, c * STRIDE), offset(tile, (m1 + c) * STRIDE)
            kept = offset(row(swarm.history, k), c * count)
            if parents[0] < 0:
                for p in range(0, count, BAND):
                    simd.copy(offset(kept, p), offset(source, p), BAND)
                    simd.copy(offset(target, p), offset(source, p), BAND)
            else:
                for p in range(count):
                    kept[p] = target[p] = source[parents[p]]
    chosen, r = min(int(uniform(key, stages, 0) * count), count - 1), plan.given.size - 1
    for k in range(stages - 1, -1, -1):
        if r >= 0 and pointer(plan.given)[r] == k + 1:
            for c in range(n):
                path[r * n + c] = row(swarm.history, k)[c * count + chosen]
            r -= 1
        if row(swarm.parents, k)[0] >= 0:
            chosen = row(swarm.parents, k)[chosen]
    return total
