"""Take a row's readings one at a time, by the square-root update of Whitaker and Hamill (2002).

The readings still to come are moved along with the states (Anderson, 2003), and for a smoother so
are the states of earlier rows (Evensen and van Leeuwen, 2000).

Each regression is tapered by the share of its ring's squared correlations that chance does not
explain (after Ménétrier and others, 2015). Chance explains 1 / (members - 1), so tapers tend to 1.
"""

from __future__ import annotations

import math

from driftline.compiler.operations import LOG_ROOT_2PI
from driftline.compiler.runtime import LANES
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer, short_loops, sqrt
from driftline.compiler.runtime.jit import inlined, routine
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
# In `Plan.inflation_unit`s: where the inflation starts and drifts back to, its most, and its pace.
USUAL_INFLATION, MOST_INFLATION, LEARNING, RETURNING = 0.25, 2.0, 0.02, 0.005
GREATEST_SQUARE = 16.0  # of an innovation, in sds: so one outlier is not taken for a lost track
MISFIT_PACE, MISFIT_WHEN_LOST = 0.1, 5.0
NOTHING_LEFT = 1e-24  # of a variance, which is then round-off


@inlined
def _choose(near: Neighbours, scratch: Scratch, states: int, k: int) -> int:
    """List the lines that reading k moves, with their rings, and count them."""
    count = 0
    for at in range(near.starts[k], near.starts[k + 1]):
        scratch.chosen[count], scratch.rings[count] = near.lines[at], near.rings[at]
        scratch.marks[near.lines[at]] = k
        count += 1
    for at in range(near.reach[k]):
        line, ring = near.shared[at], near.shared_rings[at]
        if scratch.marks[line] != k and not states <= line <= states + k:
            scratch.chosen[count], scratch.rings[count] = line, near.far[k] if ring == FAR else ring
            count += 1
    return count


@inlined
def _ring_tapers(sums: Floats, chance: float, tapers: Pointer) -> float:
    """Find each ring's taper, and return the greatest."""
    greatest = 0.0
    for ring in range(RINGS):
        pairs, tapers[ring] = sums[ring, PAIRS], 0.0
        if sums[ring, SQUARES] > chance * pairs:
            mean, bar = sums[ring, SQUARES] / pairs, chance * (1 + DOUBT / sqrt(pairs))
            tapers[ring] = max(1 - bar * (1 - mean) / (mean * (1 - chance)), 0.0)
            greatest = max(greatest, tapers[ring])
    return greatest


@routine
def _regress(
    scratch: Scratch,
    count: int,
    end: int,
    means: Floats,
    anomalies: Floats,
    sums: Floats,
    reading: Pointer,
    total: float,
    shift: float,
    shrink: float,
    chance: float,
) -> float:
    """Move the chosen lines before `end`, as the reading's mean `shift`s and its anomalies, whose
    sum of squares is `total`, `shrink`. Each one's square becomes the share of its variance that it
    lost. Returns the greatest taper of a ring."""
    short_loops()
    length, first, tapers = anomalies.shape[1], pointer(anomalies), pointer(scratch.tapers)
    chosen, rings = pointer(scratch.chosen), pointer(scratch.rings)
    crosses, squares = pointer(scratch.products), pointer(scratch.squares)
    for i in range(count):
        squares[i] = 0.0
        if chosen[i] < end:
            cross, own = products(offset(first, chosen[i] * length), reading, length)
            if own > 0:
                crosses[i] = cross / total
                squares[i] = min(crosses[i] * cross / own, 1.0)
                sums[rings[i], SQUARES] += squares[i]
                sums[rings[i], PAIRS] += 1.0
    greatest = _ring_tapers(sums, chance, tapers)
    for i in range(count):
        taper, square = tapers[rings[i]], squares[i]
        if square > CERTAIN * chance * (1 - square):
            taper = max(taper, 1 - CERTAIN * chance * (1 - square) / square)
        squares[i] = square * taper * shrink * (2 - taper * shrink)
        if squares[i] > 0:
            line, slope = offset(first, chosen[i] * length), taper * crosses[i]
            means[chosen[i]] += slope * shift
            for j in range(0, length, LANES):
                subtract_scaled(offset(line, j), offset(reading, j), slope * shrink)
    return greatest


@routine
def sum_of_squares(line: Floats) -> float:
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
            lost = max(1 - sum_of_squares(now[k]) / scratch.prior[k], 0.0)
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
        scratch.prior[k], scratch.evidence[k] = sum_of_squares(now[k]), 0.0
    for k in range(data.size):
        scratch.prior[states + k] = sum_of_squares(now[states + k])
    for k in range(scratch.marks.size):
        scratch.marks[k] = -1
    for k in range(data.size):
        column, line = near.order[k], states + k
        if math.isnan(data[column]):
            continue
        noise, spread, innovation = 0.0, sum_of_squares(now[line]), -means[line]
        for i in range(n):
            noise += scratch.readings[data.size + column, i]
        noise /= n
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
        count, reading = _choose(near, scratch, states, k), pointer(now[line])
        for lag in range(min(len(sums), row + 1)):
            slot, end = (row - lag) % slots, states if lag else len(means)
            moved, rest = window.means[slot], window.anomalies[slot]
            greatest = _regress(
                scratch, count, end, moved, rest, sums[lag], reading, spread, shift, shrink, chance
            )
            for i in range(0 if lag else count):
                scratch.evidence[scratch.chosen[i]] += scratch.squares[i] * (
                    min(z * z, GREATEST_SQUARE) - 1
                )
            if lag and greatest < 0.5:
                break
    _tune_inflation(plan, filters, scratch, m, now)
    record_loss(filters.events[m, OBSERVED], row, 1)
    if lost:
        record_loss(filters.events[m, LOST], row, 1)
    return total
