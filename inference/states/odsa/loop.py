"""The search through the trellis. It can stop after any node, and go on from there."""

from __future__ import annotations

import math
from typing import NamedTuple

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer
from driftline.compiler.runtime.jit import entry, inlined, routine
from driftline.compiler.runtime.timeline import Rows, at_row, at_start, at_step
from driftline.inference.core.series import Floats, Integers
from driftline.inference.states.odsa import beam as beams
from driftline.inference.states.odsa import branches
from driftline.inference.states.odsa.beam import KEY, METRIC, ORIGIN, VALUES, Beam
from driftline.inference.states.odsa.branches import (
    CHANCE,
    FIT,
    HASH,
    Move,
    Workspace,
    follow,
    row_of,
    tile_of,
)

# Where the search is. Step -1 is `init`, or staying put before a row that has no steps.
ROW, STEP, PARENT, PARENTS, CANDIDATES, RECORDED, PRUNED = range(7)
# FLOOR is the metric that a candidate must beat. A free gate is FACTOR times its noise scale.
FLOOR, FACTOR, WANTED_MARGIN, LARGEST_FACTOR = range(4)
PAUSED, FINISHED, BEAM_FULL, HISTORY_FULL, NO_SURVIVOR = range(5)
# What is kept of each fault: its largest share of a step, the row of that, and its first row.
WORST_SHARE, WORST_ROW, FIRST_ROW = range(3)

# The factor for `init` starts low, since a prior may be far wider than anything that follows.
FACTOR_AT_INIT, FIRST_FACTOR, LEAST_FACTOR = 1e-5, 0.2, 0.05
PROBES = 3  # nodes whose branches give the noise scales


class Cursor(NamedTuple):
    """`free` marks the state elements whose gates follow the noise, and `scales` is that noise.

    `history` gets each row's nodes, from `starts[row]` on. `counts` has how many there were.
    """

    place: Integers
    numbers: Floats
    free: Floats
    counters: Floats
    scales: Floats
    losses: Floats
    history: Floats
    starts: Integers
    counts: Integers


@routine
def _measure(move: Move, m: Workspace, beam: Beam, parents: int, scales: Pointer) -> None:
    """The mean absolute deviation of each element's change, over the branches of a few nodes."""
    means, total = offset(scales, m.states), 0.0
    for k in range(2 * m.states):
        scales[k] = 0.0
    for probe in range(1 + min(PROBES, parents)):  # the first pass finds the means
        values = offset(beam.parents, max(probe - 1, 0) * parents // PROBES * beam.width + VALUES)
        for first in range(0, move.size, TILE):
            tile = tile_of(m, first)
            chance = row_of(m, tile, CHANCE)
            for i in range(follow(move, m, values, first, 0.0)):
                if chance[i] > 0:
                    total += chance[i]
                    for k in range(m.states):
                        change = tile[k * STRIDE + i] - values[k] - means[k]
                        scales[k] += chance[i] * (abs(change) if probe else change)
        for k in range(m.states * (probe == 0)):
            means[k], scales[k] = scales[k] / total, 0.0
        total *= probe > 0
    for k in range(m.states):
        scales[k] /= total


@routine
def _offer(
    beam: Beam, m: Workspace, tile: Pointer, n: int, origin: float, place: Pointer, numbers: Pointer
) -> bool:
    """Enter a tile of merged children. False if the beam needs more room."""
    metrics, gates = row_of(m, tile, FIT), row_of(m, tile, HASH)
    branches.add_log(metrics, row_of(m, tile, CHANCE), n)
    beams.gate_keys(tile, offset(m.gates, 2 * m.states), m.states, n, gates)
    count, floor = place[CANDIDATES], numbers[FLOOR]
    for i in range(n):
        metric = metrics[i]
        if not metric > floor:
            continue
        slot = beams.slot_for(beam, gates[i])
        if not beam.slots[slot]:
            count += 1
            beam.slots[slot] = count
            beam.nodes[(count - 1) * beam.width + METRIC] = -math.inf
        node = offset(beam.nodes, (beam.slots[slot] - 1) * beam.width)
        if metric > node[METRIC]:
            node[METRIC], node[ORIGIN], node[KEY] = metric, origin, gates[i]
            for k in range(m.states):
                node[VALUES + k] = tile[k * STRIDE + i]
        if count == beam.room:
            if count <= beam.most:
                break
            floor, count = beams.prune(beam, count), beam.most
    place[CANDIDATES], numbers[FLOOR] = count, floor
    return count < beam.room


@inlined
def _at(move: Move) -> Move:
    return Move(move.kernel, move.size, move.stride, pointer(move.levels))


@entry
def advance(
    moves: tuple[Move, ...],
    workspace: Workspace,
    room: Beam,
    cursor: Cursor,
    rows: Rows,
    quota: int,
) -> int:
    """Follow about `quota` branches, and say why it stopped. `moves` ends in staying put."""
    m, beam = branches.opened(workspace), beams.opened(room)
    place, numbers, scales = pointer(cursor.place), pointer(cursor.numbers), pointer(cursor.scales)
    adaptive = False
    for k in range(m.states):
        adaptive |= cursor.free[k] > 0
    while place[ROW] < len(rows.time):
        row, step, parents = place[ROW], place[STEP], place[PARENTS]
        move = _at(moves[1 if step >= 0 else 3 if row else 0])
        arriving = step == rows.steps[row] - 1
        observe = _at(moves[2 if arriving else 3])
        if step >= 0:
            at_step(rows, row, step, m.now)
        else:
            at_start(rows, m.now)
        at_row(rows, row, m.row)
        while place[PARENT] < parents:
            if quota <= 0:
                return PAUSED
            if adaptive and move.kernel and place[PARENT] == 0:
                _measure(move, m, beam, parents, scales)
                for k in range(m.states):
                    width = numbers[FACTOR] * scales[k] * cursor.free[k]
                    m.gates[2 * m.states + k] = 1 / width if 1e-290 < width < math.inf else 0.0
            parent = offset(beam.parents, place[PARENT] * beam.width)
            weight = max(math.exp(parent[METRIC] - beam.parents[METRIC]), branches.TRACE)
            branches.branch(move, observe, m, offset(parent, VALUES), parent[METRIC], weight)
            count = branches.shortlist(m, move.size, numbers[FLOOR])
            branches.merge(m, count)
            for first in range(0, count, TILE):
                n, tile = min(TILE, count - first), tile_of(m, first)
                if not _offer(beam, m, tile, n, parent[ORIGIN], place, numbers):
                    return BEAM_FULL  # entering this node's children again will do no harm
            m.tally[0] += weight
            place[PARENT] += 1
            quota -= 20 + move.size * (1 + arriving * observe.size)
        kept = min(place[CANDIDATES], beam.most)
        if arriving and place[RECORDED] + kept > len(cursor.history):
            return HISTORY_FULL
        for code in range(1, len(cursor.losses)):
            share, record = m.tally[code] / m.tally[0], offset(pointer(cursor.losses), 3 * code)
            if m.tally[code] and record[FIRST_ROW] < 0:
                record[FIRST_ROW] = row
            if share > record[WORST_SHARE]:
                record[WORST_SHARE], record[WORST_ROW] = share, row
        if kept == 0:
            return NO_SURVIVOR
        for code in range(len(cursor.losses)):
            m.tally[code] = 0.0
        floor = max(numbers[FLOOR], beams.rank(beam, place[CANDIDATES], beam.spare))
        place[PARENT], place[CANDIDATES], numbers[FLOOR] = 0, 0, -math.inf
        beams.index(beam, 0)
        if adaptive and move.kernel and _retune(numbers, beam.spare[METRIC] - floor):
            continue
        for i in range(kept * beam.width):
            beam.parents[i] = beam.spare[i]
        place[PARENTS], place[STEP] = kept, step + 1
        place[PRUNED] += floor > -math.inf
        if row == 0 and step < 0:
            numbers[FACTOR] = FIRST_FACTOR
        if arriving:
            history = offset(pointer(cursor.history), place[RECORDED] * beam.width)
            _record(beam, kept, history, pointer(cursor.counters), rows.resets[row])
            cursor.starts[row], cursor.counts[row] = place[RECORDED], kept
            place[ROW], place[RECORDED] = row + 1, place[RECORDED] + kept
            place[STEP] = -1 if row + 1 < len(rows.time) and rows.steps[row + 1] == 0 else 0
    return FINISHED


@routine
def _retune(numbers: Pointer, margin: float) -> bool:
    """Size the free gates so that the beam reaches down to nodes the wanted margin below the best.

    True if it fell so far short that the step must be taken again.
    """
    shortfall, old = numbers[WANTED_MARGIN] / (margin + 1e-9), numbers[FACTOR]
    factor = old * min(max(math.sqrt(shortfall), 0.9), 2.0)
    numbers[FACTOR] = min(max(factor, min(old, LEAST_FACTOR)), numbers[LARGEST_FACTOR])
    return shortfall > 2 and numbers[FACTOR] > old


@routine
def _record(beam: Beam, count: int, history: Pointer, counters: Pointer, resets: bool) -> None:
    for i in range(count * beam.width):
        history[i] = beam.parents[i]
    for i in range(count):
        node = offset(beam.parents, i * beam.width)
        node[ORIGIN] = i
        for k in range((beam.width - VALUES) * resets):
            if counters[k]:
                node[VALUES + k] = 0.0
