"""The exact gradient of the approximation (Kristensen and others, 2016).

Half the log-determinant changes with the terms of each stage by weights that come from the path's
covariance. The mode moves with the params too, which one more solve with the Hessian allows for.
That solve also gives the leading term of the gap from the mode to the mean.
"""

from __future__ import annotations

from driftline.compiler.kernels.laplace import STEADY
from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.intrinsics import offset, pointer, short_loops
from driftline.compiler.runtime.jit import routine
from driftline.inference.filters.laplace.layout import (
    INIT,
    PULL,
    STEP,
    Plan,
    Room,
    call,
    load_stages,
    stages_of,
    sweep,
    terms_at,
)
from driftline.inference.filters.laplace.matrices import add, clear_rows, combine, transpose
from driftline.inference.filters.laplace.newton import back_substitute, eliminate
from driftline.inference.filters.pointers import clear, row


@routine
def _pull(plan: Plan, room: Room, kind: int, first: int, lanes: int, d: int) -> None:
    """With the weights in the tile: add to `by_theta`, and set these stages' `adjoint`."""
    out = pointer(room.out)
    load_stages(plan, room, first, lanes, d)
    call(plan, room, PULL, kind, first, out, lanes)
    for i in range(d):
        for lane in range(lanes):
            row(room.adjoint, first + lane)[i] = out[i * STRIDE + lane]
    for p in range(plan.free.size):
        total = 0.0
        for lane in range(lanes):
            total += out[(d + p) * STRIDE + lane]
        pointer(room.by_theta)[pointer(plan.free)[p]] -= total


@sweep
def _of_determinant(
    plan: Plan, room: Room, kind: int, _: float, m: int, d: int, m1: int, d1: int, w: int
) -> float:
    """Fill `covariance`, and `drift` with what a step's curvature adds to its mean."""
    short_loops()
    index, ends, n = row(plan.places, kind), row(plan.ends, kind), d1 - m1
    costs, slopes, count = ends[1], ends[2], ends[3]
    # The covariance of the next states with the point, and its transpose.
    turned, cross = row(room.spare, 0), row(room.spare, 1)
    begin, end = stages_of(plan, kind)
    for k in range(begin, end):
        lane = (k - begin) % TILE
        weights = offset(pointer(room.tile), (d + plan.read.size) * STRIDE + lane)
        terms, factor, drift = terms_at(room.terms, k), row(room.factor, k), row(room.drift, k)
        ahead = offset(row(room.factor, k + 1), m1 * w + m1)
        costate = offset(row(room.slope, k + 1), m1)
        own, following = row(room.covariance, k), offset(row(room.covariance, k + 1), m1 * w + m1)
        for i in range(m - 1, -1, -1):
            gains, total = offset(factor, i * w), factor[i * w + i]
            combine(turned, offset(gains, i + 1), offset(own, (i + 1) * w), d - i - 1, d, w)
            for j in range(i + 1, d):
                own[i * w + j] = own[j * w + i] = -turned[j]
                total += gains[j] * turned[j]
            own[i * w + i] = total
        clear_rows(turned, n, w)
        for c in range(n):
            drift[c] = 0.0
        for e in range(costs):
            weights[e * STRIDE] = 0.0
        for e in range(costs, slopes):
            c, i, term = index[3 * e], index[3 * e + 1], terms[e * STRIDE]
            if term:
                add(offset(turned, c * w), offset(own, i * w), term, d, w)
        transpose(cross, turned, n, d, w)
        clear_rows(turned, n, w)
        for e in range(costs, slopes):
            c, i, term, total = index[3 * e], index[3 * e + 1], terms[e * STRIDE], 0.0
            if term:
                add(offset(turned, c * w), offset(cross, i * w), term, n, w)
            for j in range(0 if index[3 * e + 2] == STEADY else n):
                total += ahead[c * w + j] * cross[i * w + j]
            weights[e * STRIDE] = total
        for c in range(n):  # from one triangle, since an unstable step would amplify any asymmetry
            for j in range(c + 1):
                following[c * w + j] = following[j * w + c] = turned[c * w + j]
        for e in range(slopes, count):
            c, i, j = index[3 * e], index[3 * e + 1], index[3 * e + 2]
            share = own[i * w + j] * (0.5 if i == j else 1.0)
            if c < n:
                drift[c] += share * terms[e * STRIDE]
                share *= costate[c]
            weights[e * STRIDE] = share
        if lane == TILE - 1 or k == end - 1:
            _pull(plan, room, kind, k - lane, lane + 1, d)
    return 0.0


@sweep
def _eliminate_adjoint(
    plan: Plan, room: Room, kind: int, _: float, m: int, d: int, m1: int, d1: int, w: int
) -> float:
    short_loops()
    index, ends, n = row(plan.places, kind), row(plan.ends, kind), d1 - m1
    begin, end = stages_of(plan, kind)
    costate = row(room.spare, 0)
    for k in range(end - 1, begin - 1, -1):
        terms, adjoint, drift = terms_at(room.terms, k), row(room.adjoint, k), row(room.drift, k)
        ahead = offset(row(room.factor, k + 1), m1 * w + m1)
        combine(costate, drift, ahead, n, n, w)
        for c in range(n):
            costate[c] += row(room.adjoint, k + 1)[m1 + c]
        for e in range(ends[1], ends[2]):
            adjoint[index[3 * e + 1]] += terms[e * STRIDE] * costate[index[3 * e]]
        eliminate(row(room.factor, k), adjoint, m, d, w)
    return 0.0


@sweep
def _of_mode(
    plan: Plan, room: Room, kind: int, _: float, m: int, d: int, m1: int, d1: int, w: int
) -> float:
    """Fill `trial` with the solve's answer, and add the rest of the gradient."""
    short_loops()
    index, ends, n = row(plan.places, kind), row(plan.ends, kind), d1 - m1
    values, costs, slopes, count = ends[0], ends[1], ends[2], ends[3]
    pulled = row(room.spare, 0)
    begin, end = stages_of(plan, kind)
    for k in range(begin, end):
        lane = (k - begin) % TILE
        weights = offset(pointer(room.tile), (d + plan.read.size) * STRIDE + lane)
        terms, shift = terms_at(room.terms, k), row(room.trial, k)
        ahead = offset(row(room.factor, k + 1), m1 * w + m1)
        costate, following = offset(row(room.slope, k + 1), m1), offset(row(room.trial, k + 1), m1)
        back_substitute(row(room.factor, k), row(room.adjoint, k), 1.0, shift, m, d, w)
        for c in range(n):
            following[c] = row(room.drift, k)[c]
        for e in range(values, costs):
            weights[e * STRIDE] = shift[index[3 * e + 1]]
        for e in range(costs, slopes):
            c, i = index[3 * e], index[3 * e + 1]
            following[c] += terms[e * STRIDE] * shift[i]
            weights[e * STRIDE] = costate[c] * shift[i]
        combine(pulled, following, ahead, n, n, w)
        for c in range(n):
            weights[c * STRIDE] = costate[c] + row(room.adjoint, k + 1)[m1 + c] + pulled[c]
        weights[n * STRIDE] = 1.0
        for e in range(slopes, count):
            weights[e * STRIDE] = 0.0
        if lane == TILE - 1 or k == end - 1:
            _pull(plan, room, kind, k - lane, lane + 1, d)
    return 0.0


@routine
def differentiate(plan: Plan, room: Room) -> None:
    """At the mode: fill `by_theta`, `covariance`, and `trial` with the shift to the mean."""
    clear(pointer(room.by_theta), room.by_theta.size)
    _of_determinant(plan, room, INIT, 0.0)
    _of_determinant(plan, room, STEP, 0.0)
    _eliminate_adjoint(plan, room, STEP, 0.0)
    _eliminate_adjoint(plan, room, INIT, 0.0)
    _of_mode(plan, room, INIT, 0.0)
    _of_mode(plan, room, STEP, 0.0)
