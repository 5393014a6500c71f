"""Means, sds and exact weighted quantiles of the particles of all filters together."""

from __future__ import annotations

import math

from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    pointer,
    rint,
    select,
)
from driftline.compiler.runtime.jit import inlined, reduction, routine
from driftline.compiler.runtime.trigonometry import atan2, cos, sin, wrapped
from driftline.inference.core.series import Floats
from driftline.inference.filters.particle.quantiles import find_quantiles, weighted_select
from driftline.inference.filters.particle.sample import Sample, sample_of, tile_of
from driftline.inference.filters.particle.state import Cloud, Plan, Scratch


@inlined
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
def _moments(sample: Sample) -> tuple[float, float]:
    """The mean and variance, about the heaviest particle so that the sums cannot cancel badly."""
    assume_distinct()
    scale, heaviest = sample.scales, 0
    for index in range(sample.all_tiles):
        heaviest = index if scale[index] > scale[heaviest] else heaviest
    values, weights, n = tile_of(sample, heaviest)
    at = n - 1
    for i in range(n):
        at = min(at, select(weights[i] < 1, n, i))
    centre, first, second = values[at], 0.0, 0.0
    for index in range(sample.all_tiles):
        if scale[index] > 0:
            values, weights, n = tile_of(sample, index)
            linear, square = _sums(values, weights, n, centre)
            first += scale[index] * linear
            second += scale[index] * square
    variance = second - first * first
    return centre + first, 0.0 if variance < 0 else variance


@routine
def _deviations(
    sample: Sample, centre: float, period: float, gaps: Pointer, masses: Pointer
) -> int:
    """List an angle's wrapped deviations and their masses, and count them."""
    scale, count = sample.scales, 0
    for index in range(sample.all_tiles):
        if scale[index] > 0:
            values, weights, n = tile_of(sample, index)
            for i in range(n):
                gaps[count] = wrapped(values[i] - centre, period)
                masses[count] = scale[index] * weights[i]
                count += masses[count] > 0
    return count


@routine
def _mean_direction(sample: Sample, period: float) -> float:
    """As `circles.mean_direction`, which compiled code cannot call."""
    scale, half = sample.scales, period / 2
    low, high, across, up = math.inf, -math.inf, 0.0, 0.0
    for index in range(sample.all_tiles):
        if scale[index] > 0:
            values, weights, n = tile_of(sample, index)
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
def _summarise_angle(sample: Sample, period: float, scratch: Scratch, summary: Floats) -> None:
    mean = _mean_direction(sample, period)
    gaps, masses = pointer(scratch.values), pointer(scratch.masses)
    first, second = _sums(gaps, masses, _deviations(sample, mean, period, gaps, masses), 0.0)
    summary[0], summary[1] = mean, math.sqrt(abs(second - first * first))
    for q in range(scratch.levels.size):
        summary[2 + q] = mean
        if summary[1] > 0:  # each selection spoils the list
            count = _deviations(sample, mean, period, gaps, masses)
            summary[2 + q] += weighted_select(gaps, masses, count, scratch.levels[q])


@inlined
def summarise(
    cloud: Cloud, plan: Plan, scratch: Scratch, row: int, element: int, summary: Floats
) -> None:
    """Write one element's mean, sd and quantiles. `scratch.scales` comes from `pool_filters`."""
    lines = plan.summary_rows[element]
    draws = sample_of(cloud, scratch.scales, row, lines[0])
    if plan.periods[element] > 0:
        _summarise_angle(draws, plan.periods[element], scratch, summary)
        return
    mean, variance = _moments(sample_of(cloud, scratch.scales, row, lines[1]))
    if lines[2] >= 0:
        variance += _moments(sample_of(cloud, scratch.scales, row, lines[2]))[0]
    summary[0], summary[1] = mean, math.sqrt(variance)
    if variance > 0 and math.isfinite(mean):
        find_quantiles(draws, scratch, pointer(summary))
    else:
        for q in range(scratch.levels.size):
            summary[2 + q] = mean if variance == 0 else math.nan
