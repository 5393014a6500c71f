"""Which lines of an ensemble each reading may move, and how far from it they lie.

The lines are the states' elements, and after them the readings in the order that they are taken.
Distances only sort lines into rings. The update measures how much each ring is to be trusted.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from driftline.common.errors import UsageError
from driftline.common.wording import choices, quoted
from driftline.compiler.ir.graph import concat
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.ensemble import by_column, reading_means
from driftline.compiler.structure.sparsity import Pattern, most_local, reads_of
from driftline.inference.core.series import Flags, Floats, Integers

NEAR_FOR_A_MEMBER = 2  # states that a reading may move
RINGS_IN_A_DOUBLING = 2  # of the number of states that lie nearer
# After the rings by distance: what lies beyond them, the same for a reading that has no one place,
# the readings of states that have none, and those states.
FAR, FAR_FROM_WIDE, OF_HUBS, HUBS, RINGS = 28, 29, 30, 31, 40
DISTANCES_AT_ONCE = 2**18

Distances = Callable[[Integers, float], Floats]  # from some states to all, or inf past a limit


class Neighbours(NamedTuple):
    """Reading k is of column `order[k]`. It moves `lines[starts[k] : starts[k + 1]]`, which lie in
    `rings`, and the first `reach[k]` of the `shared` lines. A shared ring of FAR is its `far`."""

    order: Integers
    starts: Integers
    lines: NDArray[np.int32]
    rings: NDArray[np.int8]
    reach: Integers
    far: Integers
    shared: Integers
    shared_rings: Integers


@functools.lru_cache(maxsize=4)
def find_neighbours(
    program: Program, members: int, coordinates: tuple[tuple[str, str], ...] = ()
) -> Neighbours:
    """`coordinates` pairs each state that has a place with the const that gives it."""
    read, wide = _readings(program)
    size, most = read.shape[1], NEAR_FOR_A_MEMBER * members
    if coordinates:
        distances, hubs = _by_coordinates(program, dict(coordinates))
    else:
        distances, hubs = _by_structure(program, read)
    order = np.argsort(~wide, kind="stable")  # first, since the others would hardly move them
    read, wide = read[order], wide[order]
    of_hubs, read = read @ hubs, read @ sparse.diags_array(~hubs, dtype=bool, format="csr")
    read.eliminate_zeros()
    counts, lines, rings = _nearest(read, distances, most)
    ring = np.concatenate([np.full(size, FAR), np.where(of_hubs, OF_HUBS, FAR)])
    ring[np.flatnonzero(hubs)] = np.minimum(HUBS + np.arange(hubs.sum()), RINGS - 1)
    shared = np.argsort(ring == FAR, kind="stable")
    reach = np.where(wide | (size <= most), len(shared), (ring != FAR).sum())
    far = np.where(wide, FAR_FROM_WIDE, FAR)
    return Neighbours(
        order, np.cumsum([0, *counts]), lines, rings, reach, far, shared, ring[shared]
    )


def _readings(program: Program) -> tuple[Pattern, Flags]:
    """The states that each column reads, and whether it also tells of many others."""
    draws = [draw for draw in program.observe.draws if draw.observed]
    found = reads_of(program, program.observe, reading_means(program))
    joint = by_column(program, {d: concat([d.distribution.event_rank], ()) for d in draws})
    shares_noise = found.draws @ (found.draws.sum(axis=0) > 1)
    return found.states, found.wide | shares_noise | (joint.attr > 0)


def _by_structure(program: Program, read: Pattern) -> tuple[Distances, Flags]:
    """States are linked if one's step reads the other, or they share a draw or a reading.

    A link's length is the number of links that its ends do not have in common. So a step that reads
    far, as one of several stages does, still gives the distances along its grid.
    """
    step, init = (
        reads_of(program, block, concat(block.values[state.name] for state in program.states))
        for block in (program.step, program.init)
    )
    most = most_local(program)
    links = step.states + read.T @ read
    for draws in (step.draws, init.draws):
        local = draws[:, draws.sum(axis=0) <= most]
        links += local @ local.T
    hubs = (step.states.sum(axis=0) > most) | (read.sum(axis=0) > most)
    links = links + links.T + sparse.eye_array(len(hubs), dtype=bool)
    alone = step.wide & (links.sum(axis=1) == 1)
    hubs |= alone & (alone.sum() <= most)
    kept = sparse.diags_array(~hubs, dtype=float, format="csr")
    links = kept @ links @ kept
    links.eliminate_zeros()
    (rows, columns), degree = links.nonzero(), links.sum(axis=1)
    common = (links @ links)[rows, columns] if len(rows) else 0
    lengths = np.maximum(degree[rows] + degree[columns] - 2 * common, 1)
    graph = sparse.csr_array((lengths, (rows, columns)), links.shape)
    return lambda sources, limit: dijkstra(graph, indices=sources, limit=limit), hubs


def _by_coordinates(program: Program, names: Mapping[str, str]) -> tuple[Distances, Flags]:
    from scipy.spatial.distance import cdist

    consts = {node.attr.name: value for node, value in program.constants.items()}
    states, given = {state.name: state for state in program.states}, {}
    for name, const in names.items():
        for kind, wanted, known in (("state", name, states), ("const", const, consts)):
            if wanted not in known:
                message = f"--coordinates names {quoted(wanted)}, which is no {kind}"
                raise UsageError(message, hint=choices(wanted, known))
        state, value = states[name], np.asarray(consts[const], float)
        if state.shape not in (value.shape, value.shape[:-1]) or not np.isfinite(value).all():
            message = f"'{const}' does not give a place for each element of '{name}'"
            hint = f"give finite numbers in the shape {list(state.shape)}, or with one more axis"
            raise UsageError(message, hint=hint)
        given[name] = value.reshape(state.size, -1)
    axes, *others = {value.shape[1] for value in given.values()}
    if others:
        raise UsageError("the --coordinates differ in their number of axes", hint="make them alike")
    places = np.vstack([given.get(n, np.full((s.size, axes), np.nan)) for n, s in states.items()])

    def distances(sources: Integers, _limit: float) -> Floats:
        # In single precision, so that round-off cannot break a tie.
        found = cdist(places[sources], places).astype(np.float32)
        return np.where(np.isnan(found), np.inf, found)

    return distances, np.isnan(places[:, 0])


def _nearest(
    read: Pattern, distances: Distances, most: int
) -> tuple[Integers, NDArray[np.int32], NDArray[np.int8]]:
    """How many lines each reading has near it, and those lines with their rings, end to end."""
    readings, size = read.shape
    counts, lines, rings = np.zeros(readings, int), [np.zeros(0, np.int32)], [np.zeros(0, np.int8)]
    placed = np.flatnonzero(np.diff(read.indptr))
    if not placed.size:
        return counts, lines[0], rings[0]
    last = min(most, size - 1)
    trial = distances(read.indices[:: -(-read.nnz // 16)], np.inf)
    limit = 2 * float(np.partition(trial, last)[:, last].max())
    pieces = -(-read.nnz * max(size, read.nnz) // DISTANCES_AT_ONCE)
    for some in np.array_split(placed, min(pieces, len(placed))):
        own = read[some]
        gaps = np.minimum.reduceat(distances(own.indices, limit), own.indptr[:-1])
        gaps[gaps > np.partition(gaps, last)[:, last, None]] = np.inf
        ring = np.full(gaps.shape, FAR, np.int8)
        for gap, found in zip(gaps, ring, strict=True):
            near = np.flatnonzero(gap < np.inf)
            nearer = np.searchsorted(np.sort(gap[near]), gap[near])
            found[near] = np.minimum(RINGS_IN_A_DOUBLING * np.log2(1 + nearer), FAR - 1)
        of_readings = np.full((len(some), readings), FAR, np.int8)
        of_readings[:, placed] = np.minimum.reduceat(ring[:, read.indices], read.indptr[placed], 1)
        of_readings[np.arange(readings) <= some[:, None]] = FAR  # those have been taken
        ring = np.hstack([ring, of_readings])
        kept = ring < FAR
        counts[some] = kept.sum(axis=1)
        lines.append(kept.nonzero()[1].astype(np.int32))
        rings.append(ring[kept])
    return counts, np.concatenate(lines), np.concatenate(rings)
