"""A block as a sparse matrix, and its product with probabilities that are kept as logarithms."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.elementary import exp, log
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    call_kernel,
    offset,
    pointer,
)
from driftline.compiler.runtime.jit import inlined, reduction, routine
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.pointers import sum_of

# Terms that underflowed cannot matter to a sum above this. A smaller one is redone in logarithms.
SAFE_SUM = 1e-280
NEGLIGIBLE = -700.0  # a logarithm whose exp is nearly subnormal, which is slow to compute with
FAULTY, FRESH = 0, 1


class Stage(NamedTuple):
    """The fields are arrays, or their addresses once `opened`.

    Branches between the same two states make one edge. The edges into state j are those from
    `starts[j]` to `starts[j + 1]`, and come from `origins`. The `back_` fields list them by origin.
    The fields from `log_weight` on are one thread's own.
    """

    kernel: int
    branches: int
    edges: int
    tile_size: int
    read_count: int
    tiles: Any
    reads: Any
    source: Any
    edge: Any
    starts: Any
    origins: Any
    back_starts: Any
    back_origins: Any
    back_edge: Any
    log_weight: Any
    weight: Any
    held: Any  # what the kernel read of `now` when the weights were computed
    faults: Any  # the state, code and log probability of each branch that failed a check
    status: Any


class Machine(NamedTuple):
    """The addresses of what the kernels share."""

    theta: Any
    constants: Any
    now: Any
    work: Any
    out: Any


def new_stage(
    kernel: int, tiles: Floats, reads: Integers, source: Integers, target: Integers, states: int
) -> Stage:
    pairs, inverse = np.unique((target * states + source)[target >= 0], return_inverse=True)
    edge = np.full(len(source), -1)
    edge[target >= 0] = inverse
    ends, origins = np.divmod(pairs, states)
    back, bounds = np.argsort(origins, kind="stable"), np.arange(states + 1)
    return Stage(
        *(kernel, len(source), len(pairs), tiles[0].size, len(reads)),
        *(tiles, reads, np.ascontiguousarray(source), edge),
        *(np.searchsorted(ends, bounds), origins),
        *(np.searchsorted(origins[back], bounds), ends[back], back),
        *(None,) * 5,
    )


def with_room(stage: Stage) -> Stage:
    """A copy for one thread. The padding keeps two threads' arrays off the same cache line."""
    return stage._replace(
        log_weight=np.zeros(stage.edges + 8),
        weight=np.ones(stage.edges + 8),
        held=np.zeros(stage.read_count + 8),
        faults=np.empty(3 * stage.branches + 8),
        status=np.zeros(16, np.int64),
    )


@routine
def opened(s: Stage) -> Stage:
    """Addresses cost nothing to pass on, where arrays have their references counted."""
    return Stage(
        s.kernel, s.branches, s.edges, s.tile_size, s.read_count,
        pointer(s.tiles), pointer(s.reads), pointer(s.source), pointer(s.edge),
        pointer(s.starts), pointer(s.origins),
        pointer(s.back_starts), pointer(s.back_origins), pointer(s.back_edge),
        pointer(s.log_weight), pointer(s.weight), pointer(s.held), pointer(s.faults),
        pointer(s.status),
    )  # fmt: skip


@inlined
def exponentiate(logs: Pointer, values: Pointer, n: int) -> None:
    for i in range(n):
        values[i] = exp(max(logs[i], NEGLIGIBLE)) * (logs[i] > NEGLIGIBLE)


@inlined
def largest(values: Pointer, n: int) -> float:
    """Four at a time, so that a comparison need not wait for the one before."""
    a = b = c = d = -math.inf
    for i in range(0, n - 3, 4):
        a, b = max(a, values[i]), max(b, values[i + 1])
        c, d = max(c, values[i + 2]), max(d, values[i + 3])
    for i in range(n - n % 4, n):
        a = max(a, values[i])
    return max(max(a, b), max(c, d))


@inlined
def weigh(stage: Stage, machine: Machine) -> None:
    """Run the kernel on every branch, and add the branches up into the edges' log weights."""
    out, work, log_weight = machine.out, machine.work, stage.log_weight
    alive, faulty = offset(out, 2 * STRIDE), 0
    for e in range(stage.edges):
        log_weight[e] = -math.inf
    for first in range(0, stage.branches, TILE):
        n, x = (
            min(TILE, stage.branches - first),
            offset(stage.tiles, first // TILE * stage.tile_size),
        )
        lost = call_kernel(
            stage.kernel,
            x,
            out,
            alive,
            work,
            machine.theta,
            machine.constants,
            machine.now,
            n,
            0,
            0,
        )
        if stage.edges == stage.branches and not lost:  # there is nothing to add up
            for i in range(n):
                term = out[i] + out[STRIDE + i]
                log_weight[stage.edge[first + i]] = term if term > -math.inf else -math.inf
            continue
        for i in range(n):
            e, term = stage.edge[first + i], out[i] + out[STRIDE + i]
            if lost and work[i] != 0:
                alive[i] = 0.0
                if out[i] > -math.inf:
                    record = offset(stage.faults, 3 * faulty)
                    record[0], record[1], record[2] = stage.source[first + i], work[i], out[i]
                    faulty += 1
            elif e >= 0 and term > -math.inf:
                if log_weight[e] > -math.inf:
                    gap = abs(term - log_weight[e])
                    term = max(term, log_weight[e]) + math.log1p(math.exp(-gap))
                log_weight[e] = term
    stage.status[FAULTY] = faulty


@routine
def _reweigh(stage: Stage, machine: Machine) -> None:
    weigh(stage, machine)
    exponentiate(stage.log_weight, stage.weight, stage.edges)


@inlined
def is_stale(stage: Stage, now: Pointer) -> bool:
    stale = stage.status[FRESH] == 0
    for k in range(stage.read_count):
        stale |= now[stage.reads[k]] != stage.held[k]
    return stale


@inlined
def refresh(stage: Stage, machine: Machine) -> bool:
    """Compute the weights, unless nothing that they depend on has changed. True if it had."""
    stale = is_stale(stage, machine.now)
    if stale:
        for k in range(stage.read_count):
            stage.held[k] = machine.now[stage.reads[k]]
        _reweigh(stage, machine)
        stage.status[FRESH] = 1
    return stale


@reduction
def _dot(a: Pointer, b: Pointer, n: int) -> float:
    assume_distinct()
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@routine
def _log_dot(log_weight: Pointer, origins: Pointer, n: int, log_p: Pointer) -> float:
    top, total = -math.inf, 0.0
    for e in range(n):
        top = max(top, log_weight[e] + log_p[origins[e]])
    if top == -math.inf:
        return top
    for e in range(n):
        total += math.exp(log_weight[e] + log_p[origins[e]] - top)
    return top + math.log(total)


@inlined
def multiply(
    starts: Pointer,
    origins: Pointer,
    log_weight: Pointer,
    weight: Pointer,
    log_p: Pointer,
    p: Pointer,
    spare: Pointer,
    n: int,
) -> None:
    """Replace `p` and its logarithms by their product with a matrix. No `p` may be far above 1."""
    sums, logs = spare, offset(spare, n)
    for j in range(n):
        start, count = starts[j], starts[j + 1] - starts[j]
        if count >= 8 and origins[start + count - 1] - origins[start] == count - 1:
            sums[j] = _dot(offset(weight, start), offset(p, origins[start]), count)
        elif count == 2:  # as in a chain of two regimes, where a loop would cost more than its work
            first, second = p[origins[start]], p[origins[start + 1]]
            sums[j] = weight[start] * first + weight[start + 1] * second
        else:
            total = 0.0
            for e in range(start, start + count):
                total += weight[e] * p[origins[e]]
            sums[j] = total
    unsafe = 0
    for j in range(n):
        logs[j] = log(sums[j])
        unsafe += sums[j] < SAFE_SUM
    for j in range(n if unsafe else 0):
        if sums[j] < SAFE_SUM:
            start, count = starts[j], starts[j + 1] - starts[j]
            logs[j] = _log_dot(offset(log_weight, start), offset(origins, start), count, log_p)
    for j in range(n):
        log_p[j], p[j] = logs[j], sums[j]


@inlined
def normalise(log_p: Pointer, p: Pointer, n: int) -> float:
    """Scale to a total of 1, fill in `p`, and return the logarithm of the old total."""
    top = largest(log_p, n)
    if top == -math.inf:
        return top
    for i in range(n):
        log_p[i] -= top
    exponentiate(log_p, p, n)
    total = sum_of(p, n)
    log_total, scale = log(total), 1 / total
    for i in range(n):
        log_p[i] -= log_total
        p[i] *= scale
    return top + log_total
