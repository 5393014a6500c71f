"""Exact weighted quantiles: the least value at which the cumulative weight reaches each level."""

from __future__ import annotations

import math

from numba import int32
from numba.cpython.unsafe.numbers import trailing_zeros

from driftline.compiler.runtime import LANES, TILE
from driftline.compiler.runtime.intrinsics import (
    Pointer,
    assume_distinct,
    offset,
    pointer,
    select,
    short_loops,
    sqrt,
)
from driftline.compiler.runtime.jit import inlined, routine
from driftline.inference.filters.particle.lanes import from_rank, matches, rank, split
from driftline.inference.filters.particle.sample import Sample, tile_of
from driftline.inference.filters.particle.state import Scratch

MOST_BINS = 2048
REACH = 4.5  # in sds: by Cantelli's inequality, the 5% and 95% points lie within 4.36
MOST_TO_BRACKET = 768  # particles; for more, a histogram repays its fixed cost
GUESSES = 10  # after these, every other pass halves a bracket, which bounds their number
# A bracket: its ends, the weight below the low one and up to the high one, and the next pivot.
LOW, HIGH, BELOW, UP_TO, PIVOT, BRACKET = range(6)


@inlined
def find_quantiles(sample: Sample, scratch: Scratch, summary: Pointer) -> None:
    """`summary` holds the mean and the sd, and gets the quantiles after them."""
    few = sample.all_tiles * min(TILE, sample.particles) <= MOST_TO_BRACKET
    if few or _is_lumpy(sample):
        levels = scratch.levels
        _by_brackets(sample, pointer(levels), levels.size, pointer(scratch.brackets), summary)
    else:
        _by_histogram(sample, scratch, summary)


@routine
def _is_lumpy(sample: Sample) -> bool:
    """Whether a few values seem to hold most particles, which would all fall in the same bins."""
    alike = seen = 0
    for index in range(0, sample.all_tiles, 1 + sample.all_tiles // 4):
        if sample.scales[index] > 0:
            values, _, n = tile_of(sample, index)
            seen += n // 2
            for i in range(n // 2):
                alike += values[i] == values[n // 2 + i]
    return 8 * alike > seen


@inlined
def _split_sample(sample: Sample, pivot: float) -> tuple[float, float, float]:
    """The weight up to the pivot, the largest value up to it, and the least above it."""
    mass, under, over = 0.0, -math.inf, math.inf
    for index in range(sample.all_tiles):
        if sample.scales[index] > 0:
            values, weights, n = tile_of(sample, index)
            weight, left, right = split(values, weights, n // LANES, pivot)
            for i in range(n - n % LANES, n):
                weight += select(values[i] <= pivot, weights[i], 0.0)
                left = select((values[i] <= pivot) & (values[i] > left), values[i], left)
                right = select((values[i] > pivot) & (values[i] < right), values[i], right)
            mass += sample.scales[index] * weight
            under, over = select(left > under, left, under), select(right < over, right, over)
    return mass, under, over


@inlined
def _narrow(sample: Sample, bracket: Pointer, level: float, stride: float, halve: bool) -> None:
    """Move one end past the pivot, to the next particle, and choose another pivot."""
    low, high = bracket[LOW], bracket[HIGH]
    first, last = rank(low), rank(select(high == 0, -0.0, high)) - 1
    wanted = select(halve, (first >> 1) + (last >> 1), rank(bracket[PIVOT]))
    mass, under, over = _split_sample(sample, from_rank(max(first, min(wanted, last))))
    reached = mass >= level
    low, high = select(reached, low, over), select(reached, under, high)
    below, up_to = select(reached, bracket[BELOW], mass), select(reached, mass, bracket[UP_TO])
    closed = high - low < math.inf
    slope = select(closed, high - low, stride) / select(closed, up_to - below, level * (1 - level))
    bracket[LOW], bracket[HIGH], bracket[BELOW], bracket[UP_TO] = low, high, below, up_to
    bracket[PIVOT] = select(reached, high, low) + (level - mass) * slope


@routine
def _by_brackets(
    sample: Sample, levels: Pointer, count: int, brackets: Pointer, summary: Pointer
) -> None:
    """False position on the cumulative weight. A pass has no branches, and moves no particle.

    The first pivots suit a bell curve, but the answers do not depend on them. The levels take
    turns, so that the processor can overlap their passes.
    """
    assume_distinct()
    short_loops()
    for q in range(count):
        bracket, level = offset(brackets, q * BRACKET), levels[q]
        bracket[LOW], bracket[HIGH], bracket[BELOW], bracket[UP_TO] = -math.inf, math.inf, 0.0, 1.0
        bracket[PIVOT] = summary[0] + 2.19 * summary[1] * (sqrt(level) - sqrt(1 - level))
    passes, stride, unsettled = 0, 0.4 * summary[1], True
    while unsettled:
        unsettled = False
        for q in range(count):
            bracket = offset(brackets, q * BRACKET)
            if bracket[LOW] < bracket[HIGH]:
                _narrow(sample, bracket, levels[q], stride, passes >= GUESSES and passes % 2 == 0)
                unsettled = True
        passes, stride = passes + 1, 1.5 * stride
    for q in range(count):
        summary[2 + q] = brackets[q * BRACKET + HIGH]


@routine
def _number_bins(
    values: Pointer, n: int, low: float, density: float, count: int, bins: Pointer
) -> None:
    assume_distinct()
    for i in range(n):
        position = (values[i] - low) * density
        bins[i] = int32(select(position > 0, select(position < count - 1, position, count - 1), 0))


@routine
def weighted_select(values: Pointer, masses: Pointer, count: int, target: float) -> float:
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
def _by_histogram(sample: Sample, scratch: Scratch, summary: Pointer) -> None:
    """A histogram finds each quantile's bin, so only the few particles in it need ordering."""
    scale, histogram = sample.scales, pointer(scratch.histogram)
    bins = pointer(scratch.bins)
    count = min(MOST_BINS, 8 + sample.all_tiles // sample.tiles * sample.particles // 8)
    low, density = summary[0] - REACH * summary[1], count / (2 * REACH * summary[1])
    for k in range(count):
        histogram[k] = 0.0
    for index in range(sample.all_tiles):
        values, weights, n = tile_of(sample, index)
        numbers, factor = offset(bins, index * TILE), scale[index]
        n = n if factor > 0 else 0
        _number_bins(values, n, low, density, count, numbers)
        for i in range(n):
            histogram[numbers[i]] += factor * weights[i]
        for i in range(n, TILE):
            numbers[i] = MOST_BINS  # in none
    k, passed = 0, 0.0
    for q in range(scratch.levels.size):
        level = scratch.levels[q]
        if passed >= level:  # the levels come in any order
            k, passed = 0, 0.0
        while k < count - 1 and passed + histogram[k] < level:
            passed += histogram[k]
            k += 1
        candidates, masses = pointer(scratch.values), pointer(scratch.masses)
        found = _list_bin(sample, bins, k, candidates, masses)
        summary[2 + q] = weighted_select(candidates, masses, found, level - passed)


@inlined
def _list_bin(sample: Sample, bins: Pointer, k: int, members: Pointer, masses: Pointer) -> int:
    """List a bin's live particles and count them, skipping a vector at a time where it has none."""
    found = 0
    for start in range(0, sample.all_tiles * TILE, 64):
        mask = matches(offset(bins, start), k)
        while mask:
            index, i = divmod(start + trailing_zeros(mask), TILE)
            values, weights, _ = tile_of(sample, index)
            members[found], masses[found] = values[i], sample.scales[index] * weights[i]
            found += masses[found] > 0
            mask &= mask - 1
    return found
