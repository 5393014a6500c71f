"""From one node to its children: follow every branch, merge those in one gate, and weigh them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.elementary import exp, log, log1p
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    call_kernel,
    fabs,
    offset,
    pointer,
    rint,
    select,
    to_bits,
)
from driftline.compiler.runtime.jit import inlined, routine
from driftline.inference.states.odsa.beam import gate_keys, home

TRACE = 1e-300  # so that a fault is seen however unlikely its branch is
# A tile's rows after the states. FIT is the metric but for the branch's own probability.
CHANCE, FIT, HASH, EXTRA_ROWS = range(4)
_MIXER = 1 / math.e + 0.5
# A float's bits, read as a whole number, are linear in its logarithm to within 0.06.
_LOG_SLOPE, _LOG_INTERCEPT = math.log(2) / 2**52, 0.06 - 1023 * math.log(2)


class Move(NamedTuple):
    """A kernel, and every combination of its levels. With no kernel, a node stays as it is."""

    kernel: int
    size: int
    stride: int  # from one tile of combinations to the next; for `observe`, from one combination
    levels: Any


class Workspace(NamedTuple):
    """The fields after `node` are arrays, or their addresses once `opened`.

    `theta` has the params, then from `node` on a node's values, then the levels of `observe`.
    `gates` has three rows: the gates to round to, zeros, and 1 over the free gates.
    `tally` has the probability that each fault took in this step, after the total.

    `children` has a tile for each tile of branches: the states, and then three more rows. `sums`
    and `slots` are hash tables over one node's branches.
    """

    states: int
    node: int
    theta: Any
    constants: Any
    now: Any  # for a move
    row: Any  # `now` for `observe`
    work: Any
    rows: Any  # two spare rows
    gates: Any
    children: Any
    slots: Any
    sums: Any
    tally: Any


@routine
def opened(m: Workspace) -> Workspace:
    return Workspace(
        m.states, m.node,
        pointer(m.theta), pointer(m.constants), pointer(m.now), pointer(m.row), pointer(m.work),
        pointer(m.rows), pointer(m.gates), pointer(m.children), pointer(m.slots), pointer(m.sums),
        pointer(m.tally),
    )  # fmt: skip


@inlined
def _run(
    kernel: int, m: Workspace, now: Pointer, x: Pointer, out: Pointer, log_weight: Pointer, n: int
) -> int:
    for i in range(n):
        log_weight[i] = 0.0
    return call_kernel(kernel, x, out, log_weight, m.work, m.theta, m.constants, now, n, 0, 0)


@inlined
def tile_of(m: Workspace, first: int) -> Pointer:
    """The tile of `children` that starts at this branch."""
    return offset(m.children, first // TILE * (m.states + EXTRA_ROWS) * STRIDE)


@inlined
def row_of(m: Workspace, tile: Pointer, row: int) -> Pointer:
    return offset(tile, (m.states + row) * STRIDE)


@routine
def follow(move: Move, m: Workspace, values: Pointer, first: int, weight: float) -> int:
    """Fill one tile of `children`. A branch that fails a check gets no probability."""
    n, tile = min(TILE, move.size - first), tile_of(m, first)
    chance = row_of(m, tile, CHANCE)
    if not move.kernel:
        for k in range(m.states):
            tile[k * STRIDE] = values[k]
        chance[0] = 1.0
        return n
    for k in range(m.states):
        m.theta[m.node + k] = values[k]
    if _run(
        move.kernel, m, m.now, offset(move.levels, first // TILE * move.stride), tile, m.rows, n
    ):
        for i in range(n):
            if m.work[i] != 0:
                m.tally[int(m.work[i])] += weight and max(weight * chance[i], TRACE)
                chance[i] = 0.0
    return n


@routine
def _add_logs(total: Pointer, term: Pointer, shift: float, n: int) -> None:
    assume_distinct()
    for i in range(n):
        top = max(total[i], term[i] + shift)
        mixed = top + log1p(exp(-fabs(total[i] - term[i] - shift)))
        total[i] = mixed if top > -math.inf else top


@routine
def _weigh(
    observe: Move, m: Workspace, tile: Pointer, n: int, weight: float, metric: float
) -> None:
    """Add the log density of the row's data, summed over the levels of the block's own draws."""
    total, term, chance = m.rows, offset(m.rows, STRIDE), row_of(m, tile, CHANCE)
    for c in range(observe.size):
        levels = offset(observe.levels, c * observe.stride)
        for k in range(observe.stride):
            m.theta[m.node + m.states + k] = levels[k]
        if _run(observe.kernel, m, m.row, tile, m.children, term if c else total, n):
            for i in range(n):
                if m.work[i] != 0 and chance[i] > 0:
                    m.tally[int(m.work[i])] += max(weight * chance[i] * levels[0], TRACE)
        if c:
            _add_logs(total, term, math.log(levels[0] / observe.levels[0]), n)
    fit, start = row_of(m, tile, FIT), metric + math.log(observe.levels[0])
    for i in range(n):
        fit[i] = start + total[i]


@routine
def _round_and_hash(row: Pointer, gate: float, n: int, hashes: Pointer) -> None:
    assume_distinct()
    for i in range(n if gate else 0):
        gates = row[i] / gate
        row[i] = select(fabs(gates) < 2.0**52, rint(gates) * gate, row[i]) + 0.0  # not -0.0
        hashes[i] = (hashes[i] + row[i]) * _MIXER
    for i in range(0 if gate else n):
        row[i] += 0.0
        hashes[i] = (hashes[i] + row[i]) * _MIXER


@inlined
def _bucket(mixed: float, mask: int) -> int:
    """A product's low bits are as good as random. A clash costs only time."""
    return np.int64(to_bits(mixed)) & mask  # type: ignore[return-value]


@inlined
def _mask_for(count: int) -> int:
    mask = 3
    while mask < 2 * count:
        mask += mask + 1
    return mask


@routine
def branch(
    move: Move, observe: Move, m: Workspace, values: Pointer, metric: float, weight: float
) -> None:
    """Fill `children`, and add up their probabilities by hash. `observe` may have no kernel."""
    mask = _mask_for(move.size)
    for bucket in range(mask + 1):
        m.sums[bucket] = 0.0
    for first in range(0, move.size, TILE):
        n, tile = follow(move, m, values, first, weight), tile_of(m, first)
        chance, fit, hashes = row_of(m, tile, CHANCE), row_of(m, tile, FIT), row_of(m, tile, HASH)
        for i in range(n):
            hashes[i], fit[i], chance[i] = 0.0, metric, select(chance[i] > 0, chance[i], 0.0)
        for k in range(m.states):
            _round_and_hash(offset(tile, k * STRIDE), m.gates[k], n, hashes)
        for i in range(n):
            m.sums[_bucket(hashes[i], mask)] += chance[i]
        if observe.kernel:
            _weigh(observe, m, tile, n, weight, metric)


@routine
def shortlist(m: Workspace, size: int, floor: float) -> int:
    """Move the branches that could beat `floor` to the front, and count them.

    A gate cannot gather more probability than its hash has, so most branches never need merging.
    """
    mask, count = _mask_for(size), 0
    for first in range(0, size, TILE):
        tile = tile_of(m, first)
        chance, fit, hashes = row_of(m, tile, CHANCE), row_of(m, tile, FIT), row_of(m, tile, HASH)
        for i in range(min(TILE, size - first)):
            most = _LOG_SLOPE * np.int64(to_bits(m.sums[_bucket(hashes[i], mask)])) + _LOG_INTERCEPT
            if fit[i] + most > floor and chance[i] > 0:
                target = offset(tile_of(m, count), count & (TILE - 1))
                for k in range(m.states + HASH):
                    target[k * STRIDE] = tile[k * STRIDE + i]
                count += 1
    return count


@routine
def merge(m: Workspace, count: int) -> None:
    """Give the first branch into each gate the probability of them all, and the others none."""
    mask, step = _mask_for(count), (m.states + EXTRA_ROWS) * STRIDE
    chance, keys = row_of(m, m.children, CHANCE), row_of(m, m.children, HASH)
    for slot in range(mask + 1):
        m.slots[slot] = -1
    for first in range(0, count, TILE):
        n, tile, start = min(TILE, count - first), tile_of(m, first), first // TILE * step
        gate_keys(tile, offset(m.gates, m.states), m.states, n, row_of(m, tile, HASH))
        for at in range(start, start + n):
            slot = home(keys[at], mask)
            while m.slots[slot] >= 0 and to_bits(keys[m.slots[slot]]) != to_bits(keys[at]):
                slot = (slot + 1) & mask
            if m.slots[slot] < 0:
                m.slots[slot] = at
            else:
                chance[m.slots[slot]] += chance[at]
                chance[at] = 0.0


@routine
def add_log(fit: Pointer, chance: Pointer, n: int) -> None:
    assume_distinct()
    for i in range(n):
        fit[i] += log(chance[i])
