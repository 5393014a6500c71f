"""Means, sds and exact weighted quantiles of the particles of all filters together."""

from __future__ import annotations

import math

from numba import int32
from numba.cpython.unsafe.numbers import trailing_zeros

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    offset,
    pointer,
    rint,
    select,
)
from driftline.compiler.runtime.jit import inlined, reduction, routine
from driftline.compiler.runtime.trigonometry import atan2, cos, sin, wrapped
from driftline.inference.core.series import Floats
from driftline.inference.filters.particle.lanes import matches
from driftline.inference.filters.particle.state import Cloud, Plan, Scratch

MOST_BINS = 2048
REACH = 4.5  # in sds: by Cantelli's inequality, the 5% and 95% points lie within 4.36


@routine
def pool_filters(cloud: Cloud, log_prior: Floats, scales: Floats) -> tuple[float, float]:
    """Weigh each filter by its prior and its likelihood, to give each tile its scale.

    Returns the log of the total weight and the filters' mean ESS.
    """
    top, total, ess = -math.inf, 0.0, 0.0
    for m in range(log_prior.size):
        top = max(top, log_prior[m] + cloud.log_likelihood[m])
    if top == -math.inf:
        return top, ess
    for m in range(log_prior.size):
        scales[m, 0] = math.exp(log_prior[m] + cloud.log_likelihood[m] - top)
        total += scales[m, 0]
    for m in range(log_prior.size):
        share = scales[m, 0] / total
        ess += share * cloud.ess[m]
        for tile in range(scales.shape[1]):
            scales[m, tile] = share * cloud.tile_scale[m, tile] if share > 0 else 0.0
    return top + math.log(total), ess


@inlined
def _tile(
    cloud: Cloud, plan: Plan, index: int, row: int, line: int
) -> tuple[Pointer, Pointer, int]:
    """A line of values, the weights and the count for a tile, numbered through all filters."""
    _, generations, tiles, lines, _ = cloud.x.shape
    m, tile = index // tiles, index % tiles
    start = ((m * generations + row % generations) * tiles + tile) * lines + line
    weights = offset(pointer(cloud.weight), m * plan.particles + tile * TILE)
    return (
        offset(pointer(cloud.x), start * STRIDE),
        weights,
        min(TILE, plan.particles - tile * TILE),
    )


@reduction
def _sums(values: Pointer, weights: Pointer, n: int, centre: float) -> tuple[float, float]:
    assume_distinct()
    first = second = 0.0
    for i in range(n):
        gap = select((weights[i] > 0) & (values[i] != centre), values[i] - centre, 0.0)
        first += weights[i] * gap
        second += weights[i] * gap * gap
    return first, second


@routine
def _moments(cloud: Cloud, plan: Plan, scales: Floats, row: int, line: int) -> tuple[float, float]:
    """The mean and variance, about the heaviest particle so that the sums cannot cancel badly."""
    scale, heaviest = pointer(scales), 0
    for index in range(scales.size):
        heaviest = index if scale[index] > scale[heaviest] else heaviest
    values, weights, n = _tile(cloud, plan, heaviest, row, line)
    i = 0
    while i < n - 1 and weights[i] < 1:
        i += 1
    centre, first, second = values[i], 0.0, 0.0
    for index in range(scales.size):
        if scale[index] > 0:
            values, weights, n = _tile(cloud, plan, index, row, line)
            linear, square = _sums(values, weights, n, centre)
            first += scale[index] * linear
            second += scale[index] * square
    variance = second - first * first
    return centre + first, 0.0 if variance < 0 else variance


@routine
def _number_bins(
    values: Pointer, n: int, low: float, density: float, count: int, bins: Pointer
) -> None:
    assume_distinct()
    for i in range(n):
        position = (values[i] - low) * density
        bins[i] = int32(select(position > 0, select(position < count - 1, position, count - 1), 0))


@routine
def _weighted_select(values: Pointer, masses: Pointer, count: int, target: float) -> float:
    """The least value at which the cumulative mass reaches the target (Hoare's selection)."""
    begin, end = 0, count
    while True:
        pivot, below, level, smaller, larger = values[(begin + end) // 2], 0.0, 0.0, 0, 0
        for i in range(begin, end):
            below += select(values[i] < pivot, masses[i], 0.0)
            level += select(values[i] <= pivot, masses[i], 0.0)
            smaller += values[i] < pivot
            larger += values[i] > pivot
        left = smaller > 0 and below >= target
        if not left and (level >= target or larger == 0):
            return pivot
        target -= 0.0 if left else level
        kept = begin
        for i in range(begin, end):
            value = values[i]
            values[kept], masses[kept] = value, masses[i]
            kept += select(left, value < pivot, value > pivot)
        end = kept


@routine
def _quantiles(
    cloud: Cloud, plan: Plan, scratch: Scratch, row: int, line: int, summary: Pointer
) -> None:
    """A histogram finds each quantile's bin, so only the few particles in it need ordering."""
    scale, histogram = pointer(scratch.scales), pointer(scratch.histogram)
    bins, hits = pointer(scratch.bins), pointer(scratch.spare)
    count = min(MOST_BINS, 8 + cloud.weight.size // 8)
    low, density = summary[0] - REACH * summary[1], count / (2 * REACH * summary[1])
    for k in range(count):
        histogram[k] = 0.0
    for index in range(scratch.scales.size):
        if scale[index] > 0:
            values, weights, n = _tile(cloud, plan, index, row, line)
            numbers, factor = offset(bins, index * TILE), scale[index]
            _number_bins(values, n, low, density, count, numbers)
            for i in range(n):
                histogram[numbers[i]] += factor * weights[i]
    k, passed = 0, 0.0
    for q in range(scratch.levels.size):
        level = scratch.levels[q]
        if passed >= level:  # the levels come in any order
            k, passed = 0, 0.0
        while k < count - 1 and passed + histogram[k] < level:
            passed += histogram[k]
            k += 1
        found, candidates, masses = 0, pointer(scratch.values), pointer(scratch.masses)
        for index in range(scratch.scales.size):
            if scale[index] > 0:
                values, weights, n = _tile(cloud, plan, index, row, line)
                for j in range(_find(offset(bins, index * TILE), n, k, hits)):
                    candidates[found] = values[hits[j]]
                    masses[found] = scale[index] * weights[hits[j]]
                    found += masses[found] > 0
        summary[2 + q] = _weighted_select(candidates, masses, found, level - passed)


@inlined
def _find(numbers: Pointer, n: int, wanted: int, hits: Pointer) -> int:
    """List where `numbers` has the wanted value, skipping a vector at a time where it has not."""
    found = 0
    for start in range(0, n, 32):
        mask = matches(offset(numbers, start), wanted) & ((1 << min(32, n - start)) - 1)
        while mask:
            hits[found] = start + trailing_zeros(mask)
            found += 1
            mask &= mask - 1
    return found


@routine
def _deviations(
    cloud: Cloud, plan: Plan, scratch: Scratch, row: int, element: int, centre: float
) -> int:
    """List an angle's wrapped deviations and their masses in `scratch`, and count them."""
    scale, gaps, masses = pointer(scratch.scales), pointer(scratch.values), pointer(scratch.masses)
    count, period = 0, plan.periods[element]
    for index in range(scratch.scales.size):
        if scale[index] > 0:
            values, weights, n = _tile(cloud, plan, index, row, plan.summary_rows[element, 0])
            for i in range(n):
                gaps[count] = wrapped(values[i] - centre, period)
                masses[count] = scale[index] * weights[i]
                count += masses[count] > 0
    return count


@routine
def _mean_direction(cloud: Cloud, plan: Plan, scales: Floats, row: int, element: int) -> float:
    """As `circles.mean_direction`, which compiled code cannot call."""
    scale, half = pointer(scales), plan.periods[element] / 2
    low, high, across, up = math.inf, -math.inf, 0.0, 0.0
    for index in range(scales.size):
        if scale[index] > 0:
            values, weights, n = _tile(cloud, plan, index, row, plan.summary_rows[element, 0])
            for i in range(n):
                if weights[i] > 0:
                    low, high = min(low, values[i]), max(high, values[i])
                    across += scale[index] * weights[i] * cos(values[i] * (math.pi / half))
                    up += scale[index] * weights[i] * sin(values[i] * (math.pi / half))
    if low == high and math.isfinite(up):
        return low
    middle = half * rint((low + high) / (2 * half))
    return middle + wrapped(atan2(up, across) / math.pi * half - middle, 2 * half)


@routine
def _summarise_angle(
    cloud: Cloud, plan: Plan, scratch: Scratch, row: int, element: int, summary: Floats
) -> None:
    mean = _mean_direction(cloud, plan, scratch.scales, row, element)
    gaps, masses = pointer(scratch.values), pointer(scratch.masses)
    first, second = _sums(gaps, masses, _deviations(cloud, plan, scratch, row, element, mean), 0.0)
    summary[0], summary[1] = mean, math.sqrt(abs(second - first * first))
    for q in range(scratch.levels.size):
        summary[2 + q] = mean
        if summary[1] > 0:  # each selection spoils the list
            count = _deviations(cloud, plan, scratch, row, element, mean)
            summary[2 + q] += _weighted_select(gaps, masses, count, scratch.levels[q])


@routine
def summarise(
    cloud: Cloud, plan: Plan, scratch: Scratch, row: int, element: int, summary: Floats
) -> None:
    """Write one element's mean, sd and quantiles. `scratch.scales` comes from `pool_filters`."""
    if plan.periods[element] > 0:
        _summarise_angle(cloud, plan, scratch, row, element, summary)
        return
    lines = plan.summary_rows[element]
    line = lines[0]
    mean, variance = _moments(cloud, plan, scratch.scales, row, lines[1])
    if lines[2] >= 0:
        variance += _moments(cloud, plan, scratch.scales, row, lines[2])[0]
    summary[0], summary[1] = mean, math.sqrt(variance)
    if variance > 0 and math.isfinite(mean):
        _quantiles(cloud, plan, scratch, row, line, pointer(summary))
    else:
        for q in range(scratch.levels.size):
            summary[2 + q] = mean if variance == 0 else math.nan
