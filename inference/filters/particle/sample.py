"""What a summary is made from: one line of the tiles of all filters, and the weights."""

from __future__ import annotations

from typing import NamedTuple

from numba import int64, uint32

from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer
from driftline.compiler.runtime.jit import inlined
from driftline.inference.core.series import Floats
from driftline.inference.filters.particle.state import Cloud


class Sample(NamedTuple):
    """Routines take this and not a `Cloud`, whose every field would be copied at each call."""

    values: Pointer
    weights: Pointer
    scales: Pointer  # turn each tile's weights into shares of the whole
    all_tiles: int
    tiles: int  # of one filter, as are the particles
    particles: int
    filter_stride: int
    tile_stride: int


@inlined
def sample_of(cloud: Cloud, scales: Floats, row: int, line: int) -> Sample:
    _, generations, tiles, lines, _ = cloud.x.shape
    return Sample(
        offset(pointer(cloud.x), (row % generations * tiles * lines + line) * STRIDE),
        pointer(cloud.weight),
        pointer(scales),
        scales.size,
        tiles,
        cloud.weight.shape[1],
        generations * tiles * lines * STRIDE,
        lines * STRIDE,
    )


@inlined
def tile_of(sample: Sample, index: int) -> tuple[Pointer, Pointer, int]:
    """The values, the weights and the count for a tile, numbered through all filters."""
    m = 0 if index < sample.tiles else int64(uint32(index) // uint32(sample.tiles))
    tile = index - m * sample.tiles
    return (
        offset(sample.values, m * sample.filter_stride + tile * sample.tile_stride),
        offset(sample.weights, m * sample.particles + tile * TILE),
        min(TILE, sample.particles - tile * TILE),
    )
