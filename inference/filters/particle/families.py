"""The Monte Carlo error of a filter's means, from its particles' families (Chan and Lai, 2013).

Where a state changes slowly, particles with one ancestor stay close together, and a healthy ESS
hides that there are few ancestors. The differences between families show it.

Systematic and stratified resampling keep the particles in order, so a family is a range of them,
and its weight gives its next range. When few families are left, the particles are grouped afresh.
That forgets the error so far, so what is measured is a lower bound.
"""

from __future__ import annotations

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.intrinsics import Pointer, assume_distinct, offset, pointer, select
from driftline.compiler.runtime.jit import reduction, routine
from driftline.compiler.runtime.trigonometry import wrapped
from driftline.inference.core.series import Floats
from driftline.inference.filters.particle.state import STRATIFIED, Cloud, Plan
from driftline.inference.filters.pointers import sum_of

MOST_FAMILIES, FEWEST_FAMILIES, LEAST_SIZE = 64, 16, 32
REGROUP_BELOW = 6.0  # effective families
FALL = 0.6  # the error is measured each time that their number has fallen by this factor
BEYOND_THE_ESS = 10  # times the variance that the weights alone imply, which the user sees already
NEXT, MEASURED = 0, 1  # the rows of `Cloud.families`
LEVEL, DUE = 0, 1  # the fields of `Cloud.census`


def family_count(particles: int, scheme: int) -> int:
    count = min(MOST_FAMILIES, particles // LEAST_SIZE)
    return count if count >= FEWEST_FAMILIES and scheme <= STRATIFIED else 0


@reduction
def _pull(values: Pointer, weights: Pointer, n: int, centre: float, period: float) -> float:
    assume_distinct()
    total = 0.0
    for i in range(n):
        total += select(weights[i] > 0, weights[i] * wrapped(values[i] - centre, period), 0.0)
    return total


@routine
def follow_families(plan: Plan, cloud: Cloud, m: int) -> None:
    """Before a filter resamples, find where each family's offspring will end."""
    count, census = cloud.families.shape[2], pointer(cloud.census[m])
    ends, before = pointer(cloud.families[m, NEXT]), pointer(cloud.families[m, MEASURED])
    weights, scales = pointer(cloud.weight[m]), pointer(cloud.tile_scale[m])
    sums, fresh = pointer(cloud.tile_sum[m]), census[LEVEL] == 0
    at, passed, squares = 0, 0.0, 0.0
    for family in range(count):
        end = plan.particles * (family + 1) // count if fresh else ends[family]
        share = 0.0
        while at < end:
            tile = at // TILE
            n = min(end, (tile + 1) * TILE) - at
            share += scales[tile] * (sums[tile] if n == TILE else sum_of(offset(weights, at), n))
            at += n
        passed, squares = passed + share, squares + share * share
        before[family], ends[family] = end, min(int(passed * plan.particles + 0.5), plan.particles)
    effective = 1 / squares
    if fresh:
        census[LEVEL] = FALL * count
    if effective < census[LEVEL]:
        census[DUE], census[LEVEL] = effective, FALL * effective
    if effective < REGROUP_BELOW:
        census[LEVEL] = 0.0


@routine
def measure_error(cloud: Cloud, plan: Plan, row: int, element: int, summary: Floats) -> None:
    """Keep the largest variance so far of this element's mean, as a share of its own variance."""
    line, period = plan.summary_rows[element, 1], plan.periods[element]
    for m in range(cloud.census.shape[0]):
        effective = cloud.census[m, DUE]
        if effective == 0 or not summary[1] > 0:
            continue
        x, weights = cloud.x[m, row % cloud.x.shape[1]], pointer(cloud.weight[m])
        at, squares = 0, 0.0
        for family in range(cloud.families.shape[2]):
            end, pull = cloud.families[m, MEASURED, family], 0.0
            while at < end:
                tile = at // TILE
                n = min(end, (tile + 1) * TILE) - at
                values = offset(pointer(x), (tile * x.shape[1] + line) * STRIDE + at % TILE)
                pull += cloud.tile_scale[m, tile] * _pull(
                    values, offset(weights, at), n, summary[0], period
                )
                at += n
            squares += (pull / summary[1]) ** 2
        # The mean leans towards the large families, which hides some of their differences.
        share = squares * effective / max(effective - 1, 0.5)
        if share > cloud.mean_error[m, element] and share * cloud.ess[m] > BEYOND_THE_ESS:
            cloud.mean_error[m, element] = share
