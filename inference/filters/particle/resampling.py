"""The four resampling schemes (see Douc, Cappé and Moulines, 2005).

numba checks no bounds, so each is written to choose only live particles whatever the round-off.
"""

from __future__ import annotations

from numba import uint32

from driftline.compiler.runtime import TILE
from driftline.compiler.runtime.elementary import log
from driftline.compiler.runtime.intrinsics import Pointer, assume_distinct, offset, pointer
from driftline.compiler.runtime.jit import routine
from driftline.compiler.runtime.philox import uniform
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.particle.lanes import running_maximum
from driftline.inference.filters.particle.state import RESIDUAL, STRATIFIED, Indices


@routine
def place_tiles(sums: Floats, scales: Floats, count: int, u: float, starts: Floats) -> None:
    """Systematic resampling, first part: where each tile's offspring start."""
    position, last_live = u, 0
    for tile in range(sums.size):
        starts[tile] = min(position, count)
        share = sums[tile] * scales[tile]
        position += share * count
        if share > 0:
            last_live = tile
    for tile in range(last_live + 1, sums.size + 1):
        starts[tile] = count


@routine
def spread_tile(
    weights: Floats, scales: Floats, starts: Floats, tile: int, ancestors: Indices, spare: Integers
) -> None:
    """Second part, with no search: mark where each parent's offspring start, then fill forward."""
    assume_distinct()
    begin, end, first = int(starts[tile]), int(starts[tile + 1]), tile * TILE
    if begin == end:
        return
    weight, parents = offset(pointer(weights), first), pointer(ancestors)
    live = min(TILE, ancestors.size - first)
    while weight[live - 1] == 0:
        live -= 1
    for k in range(begin, end):
        parents[k] = 0
    # Positions are in fixed point, because a chain of integer sums is the quicker.
    steps, scale = pointer(spare), scales[tile] * ancestors.size * 2.0**32
    position = last = int(starts[tile] * 2.0**32)
    for i in range(live):
        steps[i] = int(weight[i] * scale)
        last += steps[i]
    while (last - steps[live - 1]) >> 32 >= end:  # these would start in the next tile's range
        live -= 1
        last -= steps[live]
    for i in range(live):
        parents[position >> 32] = first + i
        position += steps[i]
    parent, whole = uint32(0), end - (end - begin) % 16
    for k in range(begin, whole, 16):
        parent = running_maximum(offset(parents, k), parent)
    for k in range(whole, end):
        parents[k] = parent = max(parent, parents[k])


@routine
def _sorted_uniforms(points: Pointer, count: int, span: float, key: int) -> None:
    """Order statistics on (0, span), from exponential spacings."""
    for k in range(count):
        points[k] = -log(uniform(key, k, 1))
    total = 0.0
    for k in range(count):
        total += points[k]
        points[k] = total
    scale = span / (total - log(uniform(key, count, 1)))
    for k in range(count):
        points[k] *= scale


@routine
def resample(
    scheme: int,
    weights: Floats,
    scales: Floats,
    key: int,
    ancestors: Indices,
    spare: Floats,
    more_spare: Floats,
) -> None:
    """Stratified, residual or multinomial resampling."""
    count, placed, span, last_live = ancestors.size, 0, 0.0, 0
    expected, points, parents = pointer(spare), pointer(more_spare), pointer(ancestors)
    for i in range(count):
        offspring = weights[i] * scales[i // TILE] * count
        if scheme == RESIDUAL:
            sure = min(int(offspring), count - placed)
            for k in range(sure):
                parents[placed + k] = i
            placed += sure
            offspring -= sure
        span += offspring
        expected[i] = span
        last_live = i if offspring > 0 else last_live
    if scheme == STRATIFIED:
        for k in range(count):
            points[k] = k + uniform(key, k, 1)
    else:
        _sorted_uniforms(points, count - placed, span, key)
    parent = 0
    for k in range(count - placed):
        while parent < last_live and expected[parent] <= points[k]:
            parent += 1
        parents[placed + k] = parent
