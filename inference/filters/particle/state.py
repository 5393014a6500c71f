"""The arrays that the particle loop works on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.inference.core.series import Floats, Integers

Indices = NDArray[np.uint32]

# The purposes that a row derives keys for. Step j of a row uses STEP + j.
INIT, OBSERVE, REPORT, RESAMPLE, MOVE, BACKWARD, STEP = range(7)
SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)


class Plan(NamedTuple):
    """A model's kernels by address (0 for none), the layout of its tiles, and the settings."""

    init: int
    step: int
    arrive: int  # the last step before a row that has data
    observe: int
    report: int
    constants: Floats
    carried: int
    counters: Integers
    summary_rows: Integers
    periods: Floats  # of each reported element, or 0
    origin: int  # where moves find each particle's parent, and then its last gain in log weight
    moves: int
    particles: int
    scheme: int
    threshold: float


class Cloud(NamedTuple):
    """Independent filters, along the first axis of every field.

    `x`, `log_weight`, `ancestors` and `resampled` have a second axis of generations, which the rows
    take in turn: as few as a filter needs, or one for every row when a smoother will look back.
    """

    theta: Floats
    key: NDArray[np.uint64]
    log_likelihood: Floats
    x: Floats  # (filter, generation, tile, row of the tile, particle)
    log_weight: Floats
    weight: Floats  # relative to the heaviest particle of the same tile
    ancestors: Indices
    resampled: NDArray[np.bool_]
    log_mean_weight: Floats
    ess: Floats
    tile_top: Floats  # the largest log weight
    tile_sum: Floats
    tile_squares: Floats
    tile_scale: Floats  # turns a tile's weights into shares of the filter's total
    tile_start: Floats  # where its offspring begin under systematic resampling
    tile_faults: Integers  # (filter, tile, fault) for this row; entry 0 counts them all
    families: Integers  # (filter, 2, family): where each one's particles end
    census: Floats  # the fields named in `families`
    mean_error: Floats  # (filter, reported element): the largest that the families have shown
    losses: Integers
    death: Integers


class Scratch(NamedTuple):
    """One worker's own memory. `bins`, `values` and `masses` have room for every particle."""

    tiles: Floats
    work: Floats
    now: Floats
    scales: Floats
    histogram: Floats
    bins: NDArray[np.uint16]
    spare: Integers  # room for a tile, or for a count of each fault
    values: Floats
    masses: Floats
    levels: Floats  # of the quantiles
    brackets: Floats  # one for each level
