"""The forward and backward passes (Rabiner, 1989), and backward sampling (Chib, 1996)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer
from driftline.compiler.runtime.jit import entry, inlined, routine
from driftline.compiler.runtime.losses import record_loss
from driftline.compiler.runtime.philox import uniform
from driftline.compiler.runtime.timeline import Rows, at_row, at_start, at_step
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.hmm.stages import (
    FAULTY,
    FRESH,
    Machine,
    Stage,
    multiply,
    normalise,
    opened,
    refresh,
    weigh,
)

CERTAIN = 10**9  # the losses count probability in these parts


class Filters(NamedTuple):
    """The state of a bank. The probabilities are of each joint state, given the rows so far."""

    theta: Floats
    key: NDArray[np.uint64]
    log_likelihood: Floats
    log_probabilities: Floats
    probabilities: Floats  # kept too, so that where a run pauses cannot change its last digits
    losses: Integers
    death: Integers


class Chain(NamedTuple):
    """A model, with the room that one thread needs. `reset` has no edges without counters."""

    init: Stage
    step: Stage
    observe: Stage
    reset: Stage
    constants: Floats
    now: Floats
    work: Floats
    out: Floats
    vectors: Floats  # four, as long as there are states
    shares: Floats  # the probability that each fault took at this row
    tape: Floats  # if it has room, the forward pass leaves here what a gradient needs


@inlined
def machine_of(chain: Chain, theta: Floats) -> Machine:
    shared = pointer(chain.constants), pointer(chain.now), pointer(chain.work), pointer(chain.out)
    return Machine(pointer(theta), *shared)


@routine
def _tally(faults: Pointer, count: int, log_p: Pointer, shares: Pointer) -> int:
    """Add up what each fault takes from states that have any probability. Returns the worst."""
    worst = 0
    for k in range(count):
        log_share, code = log_p[int(faults[3 * k])] + faults[3 * k + 2], int(faults[3 * k + 1])
        if log_share > -math.inf:
            shares[code] += math.exp(max(log_share, -600.0))
            if shares[code] > shares[worst]:
                worst = code
    return worst


@routine
def _record(shares: Pointer, row: int, losses: Integers) -> None:
    for code in range(1, len(losses)):
        if shares[code] > 0:
            record_loss(losses[code], row, math.ceil(min(shares[code], 1.0) * CERTAIN))
            shares[code] = 0.0


@routine
def _push(stage: Stage, log_p: Pointer, p: Pointer, spare: Pointer, n: int) -> None:
    multiply(stage.starts, stage.origins, stage.log_weight, stage.weight, log_p, p, spare, n)


@inlined
def _take(stage: Stage, log_p: Pointer, shares: Pointer, worst: int) -> int:
    if stage.status[FAULTY]:
        return _tally(stage.faults, stage.status[FAULTY], log_p, shares) or worst
    return worst


@inlined
def _keep(first: Pointer, second: Pointer, tape: Pointer, n: int) -> Pointer:
    for i in range(n):
        tape[i] = first[i]
    for i in range(n):
        tape[n + i] = second[i]
    return offset(tape, 2 * n)


@entry
def forward(
    chain: Chain,
    rows: Rows,
    filters: Filters,
    begin: int,
    end: int,
    history: Floats,
    low: int,
    high: int,
) -> None:
    """Take the filters from `low` to `high` through these rows.

    If `history` has room, it gets each row's log probabilities and then the log-likelihood.
    The tape gets two vectors for each step: the log probabilities before it, and the probabilities.
    It gets two for each row too: the log probabilities before it and the log densities of its data,
    both less the logarithm of its likelihood.
    """
    init, step = opened(chain.init), opened(chain.step)
    observe, reset = opened(chain.observe), opened(chain.reset)
    n, shares, now = filters.log_probabilities.shape[1], pointer(chain.shares), pointer(chain.now)
    log_p = pointer(chain.vectors)
    p, spare = offset(log_p, n), offset(log_p, 2 * n)
    for m in range(low, high):
        total = filters.log_likelihood[m]
        if total == -math.inf:
            continue
        machine, tape = machine_of(chain, filters.theta[m]), pointer(chain.tape)
        init.status[FRESH] = step.status[FRESH] = 0
        for i in range(n):
            log_p[i], p[i] = filters.log_probabilities[m, i], filters.probabilities[m, i]
        for row in range(begin, end):
            worst = 0
            if row == 0:
                at_start(rows, now)
                refresh(init, machine)
                worst = _take(init, log_p, shares, worst)
                _push(init, log_p, p, spare, n)
            elif reset.edges and rows.resets[row - 1]:
                _push(reset, log_p, p, spare, n)
            for k in range(rows.steps[row]):
                if step.read_count:
                    at_step(rows, row, k, now)
                refresh(step, machine)
                worst = _take(step, log_p, shares, worst)
                if chain.tape.size:
                    tape = _keep(log_p, p, tape, n)
                _push(step, log_p, p, spare, n)
            at_row(rows, row, now)
            weigh(observe, machine)
            worst = _take(observe, log_p, shares, worst)
            if worst:
                _record(shares, row, filters.losses[m])
            if chain.tape.size:
                tape = _keep(log_p, observe.log_weight, tape, n)
            for i in range(n):
                log_p[i] += observe.log_weight[i]
            increment = normalise(log_p, p, n)
            total += increment
            if chain.tape.size:
                for i in range(2 * n):
                    offset(tape, -2 * n)[i] -= increment
            if total == -math.inf:
                filters.death[m, 0], filters.death[m, 1] = row, worst
                break
            if history.size:
                for i in range(n):
                    history[m, row - begin, i] = log_p[i]
                history[m, row - begin, n] = total
        filters.log_likelihood[m] = total
        for i in range(n):
            filters.log_probabilities[m, i], filters.probabilities[m, i] = log_p[i], p[i]


@routine
def pull(
    stage: Stage, log_weight: Pointer, weight: Pointer, log_p: Pointer, spare: Pointer, n: int
) -> None:
    starts, origins = stage.back_starts, stage.back_origins
    multiply(starts, origins, log_weight, weight, log_p, offset(log_p, n), spare, n)


@routine
def _choose(p: Pointer, n: int, point: float) -> int:
    """The last state with any probability, if round-off leaves the total short of the point."""
    chosen = 0
    for i in range(n):
        if p[i] > 0:
            chosen, point = i, point - p[i]
            if point < 0:
                break
    return chosen


@entry
def backward(
    chain: Chain,
    rows: Rows,
    filters: Filters,
    histories: Floats,
    laters: Floats,
    turned: Floats,
    begin: int,
    end: int,
    paths: Integers,
) -> None:
    """Turn each filter's history into the smoothed one, from row `end - 1` down to `begin`.

    `laters` are the log-likelihoods of the later rows from each state, less a constant. If `paths`
    has room, it gets a draw of the state at each row, which the earlier rows are then given.
    `turned` is room for two numbers for each edge of a step.
    """
    step, observe, reset = opened(chain.step), opened(chain.observe), opened(chain.reset)
    n, log_p = laters.shape[1], pointer(chain.vectors)
    p, spare, now = offset(log_p, n), offset(log_p, 2 * n), pointer(chain.now)
    for m in range(len(histories)):
        machine, history, later = machine_of(chain, filters.theta[m]), histories[m], laters[m]
        step.status[FRESH] = 0
        for row in range(end - 1, begin - 1, -1):
            for i in range(n):
                history[row, i] += later[i]
            normalise(pointer(history[row]), p, n)
            if paths.size:
                paths[m, row] = _choose(p, n, uniform(filters.key[m], row, 0))
                for i in range(n):
                    log_p[i] = 0.0 if i == paths[m, row] else -math.inf
            else:
                at_row(rows, row, now)
                weigh(observe, machine)
                for i in range(n):
                    log_p[i] = later[i] + observe.log_weight[i]
            if row == 0:
                break
            normalise(log_p, p, n)
            for k in range(rows.steps[row] - 1, -1, -1):
                at_step(rows, row, k, now)
                if refresh(step, machine):
                    for e in range(step.edges):
                        turned[0, e] = step.log_weight[step.back_edge[e]]
                        turned[1, e] = step.weight[step.back_edge[e]]
                pull(step, pointer(turned[0]), pointer(turned[1]), log_p, spare, n)
            if reset.edges and rows.resets[row - 1]:
                pull(reset, reset.log_weight, reset.weight, log_p, spare, n)
            for i in range(n):
                later[i] = log_p[i]
