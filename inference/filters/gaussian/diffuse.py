"""The exact diffuse start: the augmented filter of de Jong (1991), in square-root form.

The random states are `mean + factor @ z + loading @ δ`, for a standard normal z and the flat
elements δ. The filter runs given δ, and each reading leaves an equation in δ, which joins a
triangular system by the rotations of Gentleman (1973). Those take an equation with no noise as they
do any other. Once δ is well determined it joins z, and the ordinary loop takes over.

Whether a number is 0 is judged against the terms that it was summed from, so units play no part.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from driftline.compiler.ir.operations import LOG_ROOT_2PI
from driftline.compiler.runtime import LANES, simd
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer, short_loops
from driftline.compiler.runtime.jit import entry, inlined, routine
from driftline.compiler.runtime.timeline import Rows, at_row, at_start, at_step
from driftline.inference.core.series import Floats
from driftline.inference.filters.gaussian.backward import draw_back, fill
from driftline.inference.filters.gaussian.loop import (
    SEEN,
    Filters,
    Plan,
    Scratch,
    Tape,
    call,
    die,
    record,
    take_rows,
)
from driftline.inference.filters.gaussian.vectors import multiply, triangularise
from driftline.inference.filters.pointers import copy

# Shares of the terms of a sum: what is only round-off in the states, and in an equation; and what
# is too little to count as information.
DUST, EQUATION_DUST, TOO_LITTLE = 1e-14, 1e-12, 1e-10
MOST_CANCELLING = 1e4  # in a prediction, for the ordinary loop to keep its digits
LEARNING = -1.0  # in place of the number of values seen, marks a belief that ends in flags


class FlatPlan(NamedTuple):
    """The kernels of `compiler.kernels.gaussian.flat`, and the widths of their noises."""

    start: int
    step: int
    observe: int
    slopes: int
    step_noises: int
    reading_noises: int
    linear: bool


class Room(NamedTuple):
    """A worker's memory. The fields from `mean` to `finished` are views of `packed`, which is a
    copy of one filter's row of `Filters.diffuse`.

    Equation j is `equations[j] @ [δ, 1] = sds[j] * noise`. It starts with a 1 in place j, or is
    empty, with an infinite sd. `terms` has the sum of the squares that each entry was made of.
    """

    packed: Floats
    mean: Floats
    factor: Floats
    loading: Floats
    equations: Floats
    sds: Floats
    terms: Floats
    unknown: Floats  # which elements of δ are undetermined
    finished: Floats
    estimate: Floats  # δ is this, plus `spread @ noise`, plus `free @ anything`
    spread: Floats
    free: Floats
    free_states: Floats  # `loading @ free`
    given: Floats  # a kernel's input, and its output
    out: Floats
    wide: Floats
    lower: Floats
    product: Floats
    sizes: Floats
    readings: Floats
    reading_sizes: Floats
    solving: Floats
    equation: Floats
    equation_terms: Floats
    factoring: Floats


class Trail(NamedTuple):
    """What the backward pass needs of these rows. It may be empty, with one empty link.

    After each step and each row there is a link [C | E | O], where the z before it is
    `C @ z + E @ noise + O @ [δ, 1]`. `last` is [C | E | o], which gives [z, δ] as
    `C @ z + E @ noise + o` from the z of the ordinary loop.
    """

    links: Floats
    beliefs: Floats  # each row's mean, factor and loading
    last: Floats


@inlined
def _product(
    left: Pointer,
    inner: int,
    rows: int,
    right: Pointer,
    stride: int,
    width: int,
    out: Floats,
    sizes: Floats,
    dust: float,
) -> None:
    into, apart, terms, terms_apart = pointer(out), out.shape[1], pointer(sizes), sizes.shape[1]
    multiply(left, inner, rows, inner, right, stride, width, into, apart, terms, terms_apart, dust)


@routine
def _times(
    left: Pointer, right: Floats, rows: int, out: Floats, sizes: Floats, dust: float
) -> None:
    """`out = left @ right`, as by `multiply`."""
    inner, columns = right.shape
    _product(left, inner, rows, pointer(right), columns, columns, out, sizes, dust)


@routine
def _reduce(room: Room, rows: int, width: int, tracked: int, may_square: bool) -> None:
    """Triangularise the top of `wide`, above rows of the identity for its first columns.

    Squaring leaves more than dust where there should be 0, so it is only for what is published.
    """
    wide, stride, lower = pointer(room.wide), room.wide.shape[1], room.lower
    for i in range(tracked):
        for j in range(width):
            wide[(rows + i) * stride + j] = 1.0 if i == j else 0.0
    spare = pointer(room.factoring)
    triangularise(
        wide, stride, rows + tracked, width, pointer(lower), lower.shape[1], spare, may_square
    )


@routine
def _solve(room: Room) -> bool:
    """Fill in `estimate`, `spread`, `free` and `unknown`. True if all of δ is determined."""
    q, spread, equations, whole = room.sds.size, room.spread, room.equations, True
    known, sizes = pointer(room.solving[0]), pointer(room.solving[1])
    for j in range(q):
        known[j] = room.sds[j] < math.inf and room.terms[j, j] * TOO_LITTLE**2 < 1
        whole &= known[j] != 0
    for i in range(q - 1, -1, -1):
        totals = pointer(spread[i])
        for j in range(q):
            totals[j], sizes[j] = 1.0 if i == j else 0.0, 0.0
        for k in range(i + 1, q):
            weight, size, later = equations[i, k], math.sqrt(room.terms[i, k]), pointer(spread[k])
            for j in range(k, q if weight != 0 or size != 0 else k):
                totals[j] -= weight * later[j]
                sizes[j] += size * abs(later[j])
        for j in range(q):
            dust = DUST if known[j] else TOO_LITTLE
            totals[j] = 0.0 if abs(totals[j]) < dust * sizes[j] else totals[j]
    for i in range(q):
        estimate = unknown = 0.0
        for j in range(q):
            room.free[i, j] = 0.0 if known[j] else spread[i, j]
            unknown += room.free[i, j] != 0.0
            estimate -= spread[i, j] * equations[j, q] if known[j] else 0.0
            spread[i, j] = spread[i, j] * room.sds[j] if known[j] else 0.0
        room.estimate[i], room.unknown[i] = estimate, unknown
    return whole


@routine
def _centre(plan: Plan, room: Room, estimated: bool) -> None:
    """Give the kernels the states where δ is 0, or else at its estimate, with which are free."""
    n, q = room.loading.shape
    means, given = room.mean.size, room.given
    for k in range(given.size):
        given[k] = room.mean[k] if k < means else 0.0 if k < means + n else math.inf
    if estimated:
        _solve(room)
        _times(pointer(room.loading), room.free, n, room.product, room.sizes, TOO_LITTLE)
        for i in range(n):
            for j in range(q):
                given[plan.random[i]] += room.loading[i, j] * room.estimate[j]
                given[means + i] += room.product[i, j] != 0.0


@routine
def _correct(plan: Plan, room: Room, slopes: Pointer) -> float:
    """What these slopes make of the way from where the kernel was taken, back to δ = 0."""
    total = 0.0
    for j in range(plan.random.size):
        total += slopes[j] * (room.mean[plan.random[j]] - room.given[plan.random[j]])
    return total


@routine
def _step(plan: Plan, noises: int, room: Room, link: Floats) -> None:
    """Take in the output of the kernel for a step."""
    (n, q), out, wide = room.loading.shape, room.out, room.wide
    slopes, fresh = offset(pointer(out), room.mean.size), room.mean.size + n * n
    for i in range(n):
        out[plan.random[i]] += _correct(plan, room, offset(slopes, i * n))
        # A half turn has sin(π), which is not quite 0, and must not seem to determine a state.
        for j in range(i):
            across, back = slopes[i * n + j], slopes[j * n + i]
            if across == -back and abs(across) < DUST * abs(slopes[i * n + i]):
                slopes[i * n + j] = slopes[j * n + i] = 0.0
    copy(pointer(room.mean), pointer(out), room.mean.size)
    _times(slopes, room.loading, n, room.product, room.sizes, DUST)
    _times(slopes, room.factor, n, wide, room.sizes, DUST)
    for i in range(n):
        copy(pointer(room.loading[i]), pointer(room.product[i]), q)
        copy(offset(pointer(wide[i]), n), offset(pointer(out), fresh + i * noises), noises)
    _reduce(room, n, n + noises, len(link), False)
    for i in range(n):
        copy(pointer(room.factor[i]), pointer(room.lower[i]), n)
    for i in range(len(link)):
        for j in range(link.shape[1]):
            link[i, j] = room.lower[n + i, j] if j < 2 * n else 0.0


@routine
def _absorb(room: Room, sd: float) -> tuple[float, float]:
    """Add `equation`, whose noise has this sd, to the system.

    Returns what it adds to the log of the integral over δ, and the sd of its prediction.
    """
    q, new, sizes = room.sds.size, room.equation, room.equation_terms
    equations, terms = room.equations, room.terms
    for j in range(q):
        pivot = new[j]
        if pivot * pivot <= EQUATION_DUST**2 * sizes[j]:
            continue
        if room.sds[j] == math.inf:
            for k in range(j, q + 1):
                equations[j, k], terms[j, k] = new[k] / pivot, sizes[k] / pivot**2
            room.sds[j] = sd / abs(pivot)
            return -math.log(abs(pivot)), math.inf
        wider = math.hypot(sd, pivot * room.sds[j])
        kept = sd / wider if wider > 0 else 1.0
        gain = pivot * (room.sds[j] / wider) ** 2 if wider > 0 else 0.0
        for k in range(j, q + 1):
            old, old_terms = equations[j, k], terms[j, k]
            equations[j, k] = kept**2 * old + gain * new[k]
            terms[j, k] = kept**4 * old_terms + gain**2 * sizes[k]
            new[k] -= pivot * old
            sizes[k] += pivot**2 * old_terms
        room.sds[j] *= kept
        sd = wider
    return -0.5 * (new[q] / sd) ** 2 - math.log(sd) - LOG_ROOT_2PI, sd


@routine
def _observe(plan: Plan, noises: int, room: Room, m: int, link: Floats) -> tuple[float, bool]:
    """Take in the output of the kernel for m readings, and leave their sds in `given`.

    Returns their log density, and whether they show that δ is well determined.
    """
    (n, q), out, wide, lower = room.loading.shape, room.out, room.wide, room.lower
    slopes, fresh, readings = offset(pointer(out), m), m + m * n, room.readings
    density, ready, seen = out[fresh + m * noises], True, 0
    for j in range(q):
        ready &= room.sds[j] < math.inf
    ready = ready and _solve(room)
    _times(slopes, room.loading, m, readings, room.reading_sizes, DUST)
    _times(slopes, room.factor, m, wide, room.sizes, DUST)
    for i in range(m):
        readings[i, q] = _correct(plan, room, offset(slopes, i * n)) - out[i]
        copy(offset(pointer(wide[i]), n), offset(pointer(out), fresh + i * noises), noises)
        for j in range(0 if out[i] == out[i] else n + noises):
            wide[i, j] = 0.0
    _reduce(room, m, n + noises, n, False)
    # Each row of `readings` becomes the new z that the reading fixes, as a function of [δ, 1].
    for i in range(m):
        present, sd, largest = out[i] == out[i], lower[i, i], 0.0
        for k in range(q + 1):
            size = room.reading_sizes[i, k] if k < q else 0.0
            room.equation[k] = -readings[i, k]
            for j in range(i):
                room.equation[k] -= lower[i, j] * readings[j, k]
                size += abs(lower[i, j] * readings[j, k])
            room.equation_terms[k] = size * size
            readings[i, k] = room.equation[k] / sd if present and sd > 0 else 0.0
            for j in range(q if ready and k < q else 0):
                largest = max(largest, size * abs(room.spread[k, j]))
        if present:
            share, sd = _absorb(room, sd)
            density, seen = density + share, seen + 1
            ready = ready and largest <= MOST_CANCELLING * sd
            room.given[room.mean.size + n + i] = sd
    shift = wide  # [C | O], which is free again
    for i in range(n):
        for k in range(n):
            shift[i, k] = lower[m + i, m + k]
        for k in range(q + 1):
            shift[i, n + k] = 0.0
            for j in range(m):
                shift[i, n + k] += lower[m + i, j] * readings[j, k]
    for i in range(len(link)):
        for k in range(link.shape[1]):
            link[i, k] = shift[i, k] if k < n else 0.0 if k < 2 * n else shift[i, k - n]
    old, width = pointer(room.factor), n + q + 1
    _product(old, n, n, pointer(shift), shift.shape[1], width, room.product, room.sizes, DUST)
    for i in range(n):
        copy(pointer(room.factor[i]), pointer(room.product[i]), n)
        room.mean[plan.random[i]] += room.product[i, n + q]
        for k in range(q):
            total = room.loading[i, k] + room.product[i, n + k]
            room.loading[i, k] = 0.0 if abs(total) < DUST * room.sizes[i, n + k] else total
    return density, ready and seen > 0


@routine
def _publish(
    plan: Plan, flat: FlatPlan, room: Room, own: Scratch, theta: Pointer, out: Floats, last: Floats
) -> None:
    """Write an ordinary belief, which ends in flags for all that is undetermined."""
    (n, q), means, watched = room.loading.shape, room.mean.size, plan.watched
    _centre(plan, room, True)
    free = room.free_states
    for i in range(n):
        copy(pointer(free[i]), pointer(room.product[i]), q)
    call(flat.slopes, pointer(room.given), pointer(room.out), theta, plan, own)
    for first in range(0, watched, len(room.product)):
        slopes, count = (
            offset(pointer(room.out), first * n),
            min(len(room.product), watched - first),
        )
        _times(slopes, free, count, room.product, room.sizes, TOO_LITTLE)
        for k in range(count):
            moved = 0
            for j in range(q):
                moved += room.product[k, j] != 0.0
            out[out.size - watched + first + k] = moved
    _times(pointer(room.loading), room.spread, n, room.product, room.sizes, DUST)
    for i in range(n):
        copy(pointer(room.wide[i]), pointer(room.factor[i]), n)
        copy(offset(pointer(room.wide[i]), n), pointer(room.product[i]), q)
    _reduce(room, n, n + q, len(last), True)
    copy(pointer(out), pointer(room.given), means)
    for i in range(n):
        copy(offset(pointer(out), means + i * n), pointer(room.lower[i]), n)
    out[plan.size + SEEN] = LEARNING
    for i in range(len(last)):
        last[i, 2 * n + q] = 0.0 if i < n else room.estimate[i - n]
        for k in range(2 * n + q):
            last[i, k] = room.lower[n + i, k] if i < n else 0.0
            for j in range(0 if i < n else q):
                last[i, k] += room.spread[i - n, j] * room.lower[2 * n + j, k]


@entry
def advance(
    plan: Plan,
    flat: FlatPlan,
    rows: Rows,
    filters: Filters,
    own: Scratch,
    room: Room,
    begin: int,
    end: int,
    tape: Tape,
    trail: Trail,
    low: int,
    high: int,
) -> int:
    """As `loop.advance`. Returns the row at which the last filter joined the ordinary loop.

    It is one function because each level of calls adds seconds to its compiling.
    """
    row = end
    for m in range(low, high):
        if not filters.log_likelihood[m] > -math.inf:
            continue
        theta, now = pointer(filters.theta[m]), pointer(own.now)
        given, out, (n, q) = pointer(room.given), pointer(room.out), room.loading.shape
        means, count, links, row = room.mean.size, rows.observations.shape[1], 0, begin
        linked = 1 if len(trail.last) else 0
        copy(pointer(room.packed), pointer(filters.diffuse[m]), room.packed.size)
        while row < end and not room.finished[0]:
            fault, density, ready = 0, 0.0, False
            if row == 0:
                if plan.prepare:
                    call(plan.prepare, given, offset(theta, plan.given), theta, plan, own)
                at_start(rows, now)
                fault = call(plan.init, given, pointer(room.mean), theta, plan, own)
                call(flat.start, given, pointer(room.loading), theta, plan, own)
                for j in range(q):
                    room.sds[j] = math.inf
            elif rows.resets[row - 1]:
                for k in plan.counters:
                    room.packed[k] = 0.0
                    for j in range(q if k >= means else 0):
                        room.loading[(k - means) // n, j] = 0.0
            for step in range(rows.steps[row]):
                if not fault:
                    at_step(rows, row, step, now)
                    _centre(plan, room, not flat.linear)
                    fault = call(flat.step, given, out, theta, plan, own)
                    _step(plan, flat.step_noises, room, trail.links[links])
                    links += linked
            if not fault:
                at_row(rows, row, now)
                _centre(plan, room, not flat.linear)
                fault = call(flat.observe, given, out, theta, plan, own)
            if not fault:
                density, ready = _observe(
                    plan, flat.reading_noises, room, count, trail.links[links]
                )
                fault, links = call(flat.observe, given, out, theta, plan, own), links + linked
            filters.log_likelihood[m] += density
            if fault or not filters.log_likelihood[m] > -math.inf:
                die(filters, m, row, fault)
                row = end
                break
            room.finished[0] = ready
            if linked:
                copy(pointer(trail.beliefs[row]), pointer(room.packed), trail.beliefs.shape[1])
            elif tape.rows.size:
                _publish(plan, flat, room, own, theta, tape.rows[row - begin], trail.last)
                tape.totals[row - begin] = filters.log_likelihood[m]
                if tape.table.size:
                    record(plan, own, pointer(tape.rows[row - begin]), theta, tape, begin, row)
            row += 1
        if row > begin and filters.log_likelihood[m] > -math.inf:
            _publish(plan, flat, room, own, theta, filters.belief[m], trail.last)
            copy(pointer(filters.diffuse[m]), pointer(room.packed), room.packed.size)
        if row < end:
            k = row - begin
            rest = Tape(tape.rows[k:], tape.steps, tape.totals[k:], tape.table[k:], tape.failed)
            take_rows(plan, rows, filters, m, own, row, end, rest)
    return row


@entry
def smooth(
    plan: Plan, rows: Rows, trail: Trail, latent: Floats, factoring: Floats, beliefs: Floats
) -> None:
    """The beliefs given all the rows, at those of the `trail`.

    `latent[0]` has a row for each of [z, δ, 1] after those rows: its mean, then a factor whose
    first q columns are all that δ needs, and then zeros. The rest is spare.
    """
    short_loops()
    n, links, stride = plan.random.size, len(trail.links), latent.shape[2]
    q, means = latent.shape[1] - n - 2, plan.size - n * n
    now, new, fixed = pointer(latent[0]), pointer(latent[1]), pointer(latent[0, n])
    parts, sizes, spare = pointer(latent[2]), pointer(latent[1, n + 1]), pointer(factoring)
    for row in range(len(trail.beliefs) - 1, -1, -1):
        belief, out = pointer(trail.beliefs[row]), pointer(beliefs[row])
        copy(out, belief, means)
        for turn in range(-1, rows.steps[row] + 1 if row else 0):  # the states, and then each link
            links -= turn >= 0
            if turn < 0:
                by_z, by_fixed, down = offset(belief, means), offset(belief, plan.size), n
            else:
                by_z, down = pointer(trail.links[links]), trail.links.shape[2]
                by_fixed = offset(by_z, 2 * n)
            fixed_down, count = q if turn < 0 else down, q + (turn >= 0)
            multiply(by_z, down, n, n, now, stride, 1 + q + n, new, stride, sizes, 0, 0.0)
            multiply(
                by_fixed, fixed_down, n, count, fixed, stride, 1 + q, parts, stride, sizes, 0, 0.0
            )
            for i in range(n):
                own, part = offset(new, i * stride), offset(parts, i * stride)
                for j in range(0, 1 + q, LANES):
                    simd.subtract_scaled(offset(own, j), offset(part, j), -1.0)
                if turn < 0:
                    out[plan.random[i]] += own[0]
                elif turn:
                    copy(offset(own, 1 + q + n), offset(by_z, i * down + n), n)
            if turn < 0:
                triangularise(offset(new, 1), stride, n, q + n, offset(out, means), n, spare, True)
                continue
            for i in range(n):
                copy(offset(now, i * stride), offset(new, i * stride), 1 + q + n)
            if turn:
                triangularise(
                    offset(new, 1 + q), stride, n, 2 * n, offset(now, 1 + q), stride, spare, True
                )


@routine
def _undo(link: Floats, latent: Floats, n: int, noise: Pointer, noises: int, spare: Floats) -> None:
    """Apply a link to `latent`, which is [z, δ, 1]."""
    width = link.shape[1]
    for i in range(len(link)):
        spare[i] = 0.0
        for k in range(n):
            spare[i] += link[i, k] * latent[k]
        for k in range(noises):
            spare[i] += link[i, n + k] * noise[k]
        for k in range(n + noises, width):
            spare[i] += link[i, k] * latent[latent.size - width + k]
    copy(pointer(latent), pointer(spare), len(link))


@entry
def draw_path(
    plan: Plan,
    rows: Rows,
    tape: Tape,
    trail: Trail,
    key: int,
    noise: Floats,
    latent: Floats,
    path: Floats,
) -> None:
    """Sample backwards through the ordinary rows of `tape`, and then the rows of the `trail`.

    `latent` has two rows, each with room for [z, δ, 1].
    """
    n, u, spare, links = plan.random.size, latent[0], latent[1], len(trail.links)
    q, means = u.size - n - 1, plan.size - n * n
    copy(pointer(u), draw_back(plan, rows, tape, key, noise, path), n)
    fill(pointer(noise), n * (links + 1) + q, key, 1)
    u[n + q] = 1.0
    _undo(trail.last, u, n, offset(pointer(noise), n * links), n + q, spare)
    for row in range(len(trail.beliefs) - 1, -1, -1):
        belief = trail.beliefs[row]
        copy(pointer(path[row]), pointer(belief), means)
        for i in range(n):
            for k in range(n + q):
                at = means + i * n + k if k < n else plan.size + i * q + k - n
                path[row, plan.random[i]] += belief[at] * u[k]
        for _ in range(rows.steps[row] + 1):
            links -= 1
            _undo(trail.links[links], u, n, offset(pointer(noise), n * links), n, spare)
