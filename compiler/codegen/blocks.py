"""Find the blocks that a matrix was joined from, so that it need not be put together in memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir.graph import Node, positions

MOST_BLOCKS = 16


class Block(NamedTuple):
    """These rows and columns of the matrix are the elements of `source` at `places`."""

    rows: slice
    columns: slice
    source: Node
    places: NDArray[np.int64]


def blocks_of(matrix: Node) -> list[Block]:
    rows, columns = matrix.shape
    return _split(Block(slice(0, rows), slice(0, columns), matrix, positions(matrix.shape)))


def _split(block: Block) -> list[Block]:
    source, index = block.source, block.places
    if source.op == "take":
        return _split(block._replace(source=source.args[0], places=source.attr.ravel()[index]))
    if source.op != "concat" or len(source.args) > MOST_BLOCKS:
        return [block]
    found, start = [], 0
    for part in source.args:
        own = (index >= start) & (index < start + part.size)
        if own.any():
            rows, columns = (_extent(np.asarray(own.any(axis=axis))) for axis in (1, 0))
            if not (part.shape and own[rows, columns].all()):
                return [block]
            within = _within(block.rows, rows), _within(block.columns, columns)
            found += _split(Block(*within, part, index[rows, columns] - start))
        start += part.size
    return found


def _extent(flags: NDArray[np.bool_]) -> slice:
    places = np.flatnonzero(flags)
    return slice(int(places[0]), int(places[-1]) + 1)


def _within(outer: slice, inner: slice) -> slice:
    return slice(outer.start + inner.start, outer.start + inner.stop)
