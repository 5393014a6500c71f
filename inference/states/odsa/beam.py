"""The nodes that survive a step: the best one in each gate, and the best of those."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from driftline.compiler.runtime import STRIDE
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    from_bits,
    offset,
    pointer,
    rint,
    scratch_row,
    to_bits,
)
from driftline.compiler.runtime.jit import entry, inlined, routine

# A node is a row of floats. ORIGIN is its ancestor's place at the last data row, and KEY its gate.
METRIC, ORIGIN, KEY, VALUES = range(4)
FEW = 64
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


class Beam(NamedTuple):
    """The fields after `width` are arrays, or their addresses once `opened`.

    `nodes` collects candidates, and is cut to the `most` best when its `room` is used up. `slots`
    is a hash table of their places plus 1, whose size is `mask` + 1.
    """

    most: int
    room: int
    mask: int
    width: int
    nodes: Any
    parents: Any
    spare: Any
    slots: Any
    order: Any


def new_beam(most: int, room: int, states: int) -> Beam:
    size, shape = 1 << (4 * room - 1).bit_length(), (room, VALUES + states)
    nodes, parents, spare = (np.zeros(shape) for _ in range(3))
    slots, order = np.zeros(size, np.int32), np.zeros(2 * room, np.int64)
    return Beam(most, room, size - 1, shape[1], nodes, parents, spare, slots, order)


@routine
def opened(b: Beam) -> Beam:
    """An address is one word to pass on, where an array is seven or more."""
    return Beam(
        b.most, b.room, b.mask, b.width,
        pointer(b.nodes), pointer(b.parents), pointer(b.spare), pointer(b.slots), pointer(b.order),
    )  # fmt: skip


@routine
def gate_keys(tile: Pointer, scales: Pointer, states: int, n: int, keys: Pointer) -> None:
    """62 bits for each column, kept as a float. Two gates share them with odds of 2e-19.

    An element counts by the whole number nearest to it times its scale, or exactly if that is 0.
    """
    assume_distinct()
    for i in range(n):
        keys[i] = 0.0
    for k in range(states):
        row, scale = offset(tile, k * STRIDE), scales[k]
        for i in range(n):
            bits = to_bits((rint(row[i] * scale) if scale else row[i]) + 0.0) + to_bits(keys[i])
            bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
            bits = (bits ^ (bits >> np.uint64(27))) * _SECOND + _FIRST
            keys[i] = from_bits(bits >> np.uint64(2))


@inlined
def home(key: float, mask: int) -> int:
    return np.int64(to_bits(key) >> np.uint64(32)) & mask  # type: ignore[return-value]


@inlined
def slot_for(beam: Beam, key: float) -> int:
    """The slot that holds this gate's node, or else the empty one that it would take."""
    slot = home(key, beam.mask)
    while beam.slots[slot]:
        if to_bits(beam.nodes[(beam.slots[slot] - 1) * beam.width + KEY]) == to_bits(key):
            break
        slot = (slot + 1) & beam.mask
    return slot


@routine
def index(beam: Beam, count: int) -> None:
    """Make the hash table list the first `count` nodes."""
    for slot in range(beam.mask + 1):
        beam.slots[slot] = 0
    for i in range(count):
        beam.slots[slot_for(beam, beam.nodes[i * beam.width + KEY])] = i + 1


@entry
def reindex(beam: Beam, count: int) -> None:
    index(opened(beam), count)


@routine
def _order_by_counting(beam: Beam, count: int) -> Pointer:
    """The nodes' offsets, best first. For a few, comparing all pairs in vectors is fastest."""
    metrics = scratch_row(float64)
    for i in range(FEW):
        metrics[i] = beam.nodes[i * beam.width + METRIC] if i < count else -math.inf
    for i in range(count):
        beam.order[_ahead_of(metrics, i)] = i * beam.width
    return beam.order


@routine
def _ahead_of(metrics: Pointer, i: int) -> int:
    assume_distinct()
    ahead, own = 0, metrics[i]
    for j in range(FEW):
        ahead += (metrics[j] > own) | ((metrics[j] == own) & (j < i))
    return ahead


@routine
def _order_by_merging(beam: Beam, count: int) -> Pointer:
    old, new, nodes = beam.order, offset(beam.order, beam.room), beam.nodes
    for i in range(count):
        old[i] = i * beam.width
    run = 1
    while run < count:
        for start in range(0, count, 2 * run):
            a, middle, end = start, min(start + run, count), min(start + 2 * run, count)
            b = middle
            for i in range(start, end):
                second = nodes[old[min(b, end - 1)] + METRIC] > nodes[old[min(a, end - 1)] + METRIC]
                second = (a == middle) | (second & (b < end))
                new[i] = old[b if second else a]
                a, b = a + 1 - second, b + second
        old, new, run = new, old, 2 * run
    return old


@routine
def rank(beam: Beam, count: int, target: Pointer) -> float:
    """Copy the best nodes to `target`, best first. Returns the metric that others must beat."""
    nodes, width = beam.nodes, beam.width
    old = _order_by_counting(beam, count) if count <= FEW else _order_by_merging(beam, count)
    for i in range(min(count, beam.most)):
        for k in range(width):
            target[i * width + k] = nodes[old[i] + k]
    return nodes[old[beam.most - 1] + METRIC] if count > beam.most else -math.inf


@routine
def prune(beam: Beam, count: int) -> float:
    floor = rank(beam, count, beam.spare)
    for i in range(beam.most * beam.width):
        beam.nodes[i] = beam.spare[i]
    index(beam, beam.most)
    return floor
