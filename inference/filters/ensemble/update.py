"""Take a row's readings one at a time, by the square-root update of Whitaker and Hamill (2002).

The readings still to come are moved along with the states (Anderson, 2003), and for a smoother so
are the states of earlier rows (Evensen and van Leeuwen, 2000).

Each regression is tapered by the share of its ring's squared correlations that chance does not
explain (after Ménétrier and others, 2015). Chance explains 1 / (members - 1), so tapers tend to 1.
"""

from __future__ import annotations

import math

from driftline.compiler.ir.operations import LOG_ROOT_2PI
from driftline.compiler.runtime import LANES
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    offset,
    pointer,
    select,
    short_loops,
    sqrt,
)
from driftline.compiler.runtime.jit import inlined, reduction, routine
from driftline.compiler.runtime.losses import record_loss
from driftline.compiler.runtime.simd import products, subtract_scaled
from driftline.inference.core.series import Floats
from driftline.inference.filters.ensemble.neighbours import FAR, RINGS, Neighbours
from driftline.inference.filters.ensemble.state import (
    LOST,
    OBSERVED,
    PAIRS,
    SQUARES,
    Ensembles,
    Lines,
    Plan,
    Scratch,
)

MEMORY = 0.98  # of the rings' correlations, from one row with readings to the next
DOUBT = 2.0  # a ring must beat chance by this over the root of its number of pairs
CERTAIN = 12.0  # times chance: a pair that is so well correlated needs no support from its ring
FADED = 0.5  # a smoother looks no further back than a lag with no taper above this
# In `Plan.inflation_unit`s: where the inflation starts and drifts back to, its most, and its pace.
USUAL_INFLATION, MOST_INFLATION, LEARNING, RETURNING = 0.25, 2.0, 0.02, 0.005
GREATEST_SQUARE = 16.0  # of an innovation, in sds: so one outlier is not taken for a lost track
MISFIT_PACE, MISFIT_WHEN_LOST = 0.1, 5.0
NOTHING_LEFT = 1e-24  # of a variance, which is then round-off


@inlined
def _choose(near: Neighbours, scratch: Scratch, states: int, k: int) -> tuple[int, int]:
    """List the lines that reading k moves, with their rings. Returns how many are states, which
    come first, and how many there are in all."""
    chosen, rings, marks = pointer(scratch.chosen), pointer(scratch.rings), pointer(scratch.marks)
    lines, own_rings = pointer(near.lines), pointer(near.rings)
    at, end, count, moved = near.starts[k], near.starts[k + 1], 0, 0
    for low, high in ((0, states), (states + k + 1, scratch.marks.size)):
        moved = count
        while at < end and lines[at] < high:
            chosen[count], rings[count], marks[lines[at]] = lines[at], own_rings[at], k
            at, count = at + 1, count + 1
        for place in range(near.reach[k]):
            line, ring = near.shared[place], near.shared_rings[place]
            if low <= line < high and marks[line] != k:
                chosen[count], rings[count] = line, near.far[k] if ring == FAR else ring
                count += 1
    return moved, count


@inlined
def _taper(square: float, chance: float) -> float:
    return select(square > chance * (1 - square), 1 - chance * (1 - square) / square, 0.0)


@routine
def _ring_tapers(squares: Pointer, pairs: Pointer, chance: float, tapers: Pointer) -> None:
    assume_distinct()
    for ring in range(RINGS):
        bar = chance * (1 + DOUBT / sqrt(pairs[ring])) / (1 - chance)
        tapers[ring] = _taper(squares[ring] / pairs[ring], bar)


@routine
def _correlate(slopes: Pointer, squares: Pointer, total: float, count: int) -> None:
    """From each line's products with the reading and with itself."""
    assume_distinct()
    short_loops()
    for i in range(count):
        slope = slopes[i] * (1 / total)
        square = slope * slopes[i] / squares[i]
        slopes[i], squares[i] = slope, select(squares[i] > 0, select(square < 1, square, 1.0), -1.0)


@routine
def _localise(
    slopes: Pointer, squares: Pointer, tapers: Pointer, chance: float, shrink: float, count: int
) -> None:
    """Taper the slopes, and turn each square into the share of its variance that a line loses."""
    assume_distinct()
    short_loops()
    for i in range(count):
        own = _taper(squares[i], CERTAIN * chance)
        taper = select(squares[i] > 0, select(own > tapers[i], own, tapers[i]), 0.0)
        slopes[i] *= taper
        squares[i] *= taper * shrink * (2 - taper * shrink)


@routine
def _regress(
    scratch: Scratch,
    count: int,
    means: Pointer,
    anomalies: Floats,
    sums: Floats,
    reading: Pointer,
    total: float,
    shift: float,
    shrink: float,
    chance: float,
) -> None:
    """Move the first `count` chosen lines, as the reading's mean `shift`s and its anomalies, whose
    sum of squares is `total`, `shrink`."""
    short_loops()
    length, first = anomalies.shape[1], pointer(anomalies)
    chosen, rings = pointer(scratch.chosen), pointer(scratch.rings)
    slopes, squares = pointer(scratch.slopes), pointer(scratch.squares)
    by_ring, tapers = pointer(scratch.ring_tapers), pointer(scratch.tapers)
    ring_squares, pairs = pointer(sums[SQUARES]), pointer(sums[PAIRS])
    for i in range(count):
        slopes[i], squares[i] = products(offset(first, chosen[i] * length), reading, length)
    _correlate(slopes, squares, total, count)
    for i in range(count):
        if squares[i] >= 0:
            ring_squares[rings[i]] += squares[i]
            pairs[rings[i]] += 1.0
    _ring_tapers(ring_squares, pairs, chance, by_ring)
    for i in range(count):
        tapers[i] = by_ring[rings[i]]
    _localise(slopes, squares, tapers, chance, shrink, count)
    for i in range(count):
        slope = slopes[i]
        if slope != 0:
            line = offset(first, chosen[i] * length)
            means[chosen[i]] += slope * shift
            for j in range(0, length, LANES):
                subtract_scaled(offset(line, j), offset(reading, j), slope * shrink)


@inlined
def _has_faded(tapers: Floats) -> bool:
    faded = True
    for ring in range(RINGS):
        faded &= tapers[ring] < FADED
    return faded


@reduction
def _mean(values: Pointer, n: int) -> float:
    short_loops()
    total = 0.0
    for i in range(n):
        total += values[i]
    return total / n


@routine
def _sum_of_squares(line: Floats) -> float:
    return products(pointer(line), pointer(line), line.size)[1]


@inlined
def _judge(filters: Ensembles, m: int, column: int, z: float) -> bool:
    """Record a standardised innovation, and say whether its column has lost the track."""
    power = 1.0
    for k in range(filters.powers.shape[1]):
        filters.powers[m, k] += power
        power *= z
    misfit = filters.misfit[m]
    misfit[column] += MISFIT_PACE * (min(z * z, GREATEST_SQUARE) - misfit[column])
    return misfit[column] > MISFIT_WHEN_LOST


@inlined
def _tune_inflation(plan: Plan, filters: Ensembles, scratch: Scratch, m: int, now: Floats) -> None:
    """A state is given back part of the variance that the row took, so one that nothing reads is
    left alone. The part grows while the innovations that move it are too large (Anderson, 2009)."""
    unit = plan.inflation_unit
    for k in range(filters.inflation.shape[1]):
        if scratch.prior[k] > 0:
            lost = max(1 - _sum_of_squares(now[k]) / scratch.prior[k], 0.0)
            share = filters.inflation[m, k]
            share += LEARNING * unit * scratch.evidence[k]
            share += RETURNING * lost * (USUAL_INFLATION * unit - share)
            filters.inflation[m, k] = share = min(max(share, 0.0), MOST_INFLATION * unit)
            filters.widening[m, k] = sqrt(1 + share * lost)


@routine
def assimilate(
    plan: Plan,
    near: Neighbours,
    filters: Ensembles,
    scratch: Scratch,
    window: Lines,
    data: Floats,
    m: int,
    row: int,
) -> float:
    """Update the row's slot of the window, and those before it. Returns the log-likelihood of the
    row's data, as if each reading were normal given those before."""
    states, slots, n = filters.inflation.shape[1], len(window.means), plan.members
    means, now = window.means[row % slots], window.anomalies[row % slots]
    sums, chance, total, lost = filters.correlations[m], 1 / (n - 1), 0.0, False
    fading = pointer(sums)
    for k in range(sums.size):
        fading[k] *= MEMORY
    for k in range(states):
        scratch.prior[k], scratch.evidence[k] = _sum_of_squares(now[k]), 0.0
    for k in range(data.size):
        scratch.prior[states + k] = _sum_of_squares(now[states + k])
    for k in range(scratch.marks.size):
        scratch.marks[k] = -1
    for k in range(data.size):
        column, line = near.order[k], states + k
        if math.isnan(data[column]):
            continue
        spread, innovation = _sum_of_squares(now[line]), -means[line]
        noise = _mean(pointer(scratch.readings[data.size + column]), n)
        variance = spread * chance + noise
        if not variance > NOTHING_LEFT * scratch.prior[line] * chance:
            if abs(innovation) > 1e-9 * abs(data[column]):
                return -math.inf
            continue  # it was certain
        z = innovation / sqrt(variance)
        total -= 0.5 * (z * z + math.log(variance)) + LOG_ROOT_2PI
        lost |= _judge(filters, m, column, z)
        if spread == 0:
            continue
        gain = spread * chance / variance
        shift, shrink = gain * innovation, gain / (1 + sqrt(noise / variance))
        excess = min(z * z, GREATEST_SQUARE) - 1
        filters.excess[m, 0] += gain * excess
        filters.excess[m, 1] += gain * gain
        (moved, count), reading = _choose(near, scratch, states, k), pointer(now[line])
        for lag in range(min(len(sums), row + 1)):
            slot, some = (row - lag) % slots, moved if lag else count
            centres, rest = pointer(window.means[slot]), window.anomalies[slot]
            _regress(
                scratch, some, centres, rest, sums[lag], reading, spread, shift, shrink, chance
            )
            if lag == 0:
                evidence = pointer(scratch.evidence)
                chosen, losses = pointer(scratch.chosen), pointer(scratch.squares)
                for i in range(moved):
                    evidence[chosen[i]] += losses[i] * excess
            elif _has_faded(scratch.ring_tapers):
                break
    _tune_inflation(plan, filters, scratch, m, now)
    record_loss(filters.events[m, OBSERVED], row, 1)
    if lost:
        record_loss(filters.events[m, LOST], row, 1)
    return total
