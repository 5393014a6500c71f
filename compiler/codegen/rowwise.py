"""The loops for array operations that are done once, which vectorise along the rows instead."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from driftline.compiler.codegen.loops import Lines, loop, over
from driftline.compiler.codegen.memory import Place, Pool, last_stride
from driftline.compiler.ir.graph import Node, Shape
from driftline.compiler.linalg import RANK_TOLERANCE
from driftline.compiler.runtime import LANES, LARGE, factoring_size

COLUMNS_AT_ONCE = 48  # of a product, so that their sums stay in registers
MOST_PIECES = 6


def _start(pool: Pool, at: Place, indices: Sequence[str], shift: str = "") -> str:
    """A pointer to the row with these leading indices."""
    first = at._replace(offsets=np.asarray(at.offsets[..., 0]))
    return f"offset({at.pointer}, {pool.address(first, indices)}{shift})"


def _in_a_row(at: Place) -> bool:
    return last_stride(at.offsets) == 1


def _matrix(pool: Pool, at: Place) -> str:
    """Its start and the distance between its rows, as `dense` takes them, if they say it all."""
    stride = last_stride(at.offsets.T)
    if stride is None or last_stride(at.offsets) != 1:
        return ""
    return f"offset({at.pointer}, {at.offsets[0, 0]}), {stride}"


def _transposed(at: Place) -> Place:
    return at._replace(offsets=at.offsets.T)


def along_rows(shape: Shape, body: Callable[[list[str]], Lines]) -> Lines:
    """As `over`. Told a long row's length, LLVM would unroll it and vectorise across the rows."""
    if len(shape) < 2 or shape[-1] < LARGE or math.prod(shape) < LARGE**2:
        return over(shape, body)
    last, length = f"k{len(shape) - 1}", f"simd.hidden({shape[-1]})"
    return over(shape[:-1], lambda at: loop(last, length, body([*at, last])))


def squared_lengths(
    pool: Pool, result: Place, blocks: Sequence[tuple[slice, slice, Place]]
) -> Lines | None:
    """Of the rows of a matrix that lies in these blocks."""
    lines = []
    for rows, columns, block in sorted(blocks, key=lambda block: block[1].start):
        if not (_in_a_row(block) or block.offsets.shape[1] == 1):
            return None
        total = pool.element(result._replace(offsets=result.offsets[rows]), ["r"])
        row, (count, width) = _start(pool, block, ["r"]), block.offsets.shape
        sign = "+=" if columns.start else "="
        lines += loop("r", count, [f"{total} {sign} simd.dot({row}, {row}, {width})"])
    return lines


def copy_rows(pool: Pool, target: Place, source: Place) -> Lines | None:
    """Copy a matrix whose rows lie in a few unbroken pieces, as joined matrices do."""
    rows, width = source.offsets.shape
    breaks = 1 + np.flatnonzero((np.diff(source.offsets) != 1).any(axis=0))
    if breaks.size >= MOST_PIECES or not _in_a_row(target):
        return None

    def piece(first: int, end: int) -> str:
        ends = (at._replace(offsets=at.offsets[:, first:]) for at in (target, source))
        return f"simd.copy({', '.join(_start(pool, at, ['r']) for at in ends)}, {end - first})"

    return loop("r", rows, [piece(*pair) for pair in pairwise([0, *breaks.tolist(), width])])


def copy_matrix(pool: Pool, target: Place, source: Place) -> Lines:
    if target.pointer == source.pointer and np.array_equal(target.offsets, source.offsets):
        return []
    return copy_rows(pool, target, source) or along_rows(
        source.offsets.shape,
        lambda at: [f"{pool.element(target, at)} = {pool.element(source, at)}"],
    )


def _matmul(pool: Pool, node: Node, result: Place, a: Place, b: Place) -> Lines | None:
    (rows, columns), depth = node.shape, node.args[0].shape[1]
    if min(rows, depth, columns) >= LARGE and all(
        matrices := [_matrix(pool, at) for at in (result, a, b)]
    ):
        return [f"dense.multiply({', '.join(matrices)}, {rows}, {depth}, {columns})"]
    if _in_a_row(a) and _in_a_row(_transposed(b)):
        return over(
            node.shape,
            lambda at: [
                f"{pool.element(result, at)} = simd.dot({_start(pool, a, at[:1])}, "
                f"{_start(pool, _transposed(b), at[1:])}, {depth})"
            ],
        )
    gap, stride = last_stride(a.offsets), last_stride(b.offsets.T)
    if gap is None or stride is None or not _in_a_row(b):
        return None

    def part(first: int, count: int, shift: str = "") -> str:
        target, source = (at._replace(offsets=at.offsets[:, first:]) for at in (result, b))
        return (
            f"simd.combine({_start(pool, target, ['r'], shift)}, {_start(pool, a, ['r'])}, {gap}, "
            f"{_start(pool, source, ['0'], shift)}, {stride}, {depth}, {count})"
        )

    whole, rest = columns - columns % COLUMNS_AT_ONCE, columns % COLUMNS_AT_ONCE
    lines = loop("c", f"0, {whole}, {COLUMNS_AT_ONCE}", [part(0, COLUMNS_AT_ONCE, " + c")])
    return loop("r", rows, lines * (whole > 0) + ([part(whole, rest)] if rest else []))


def _reduce(pool: Pool, node: Node, result: Place, array: Place) -> Lines | None:
    if node.attr != "add" or not _in_a_row(array):
        return None
    length = array.offsets.shape[-1]
    return over(
        node.shape,
        lambda at: [
            f"{pool.element(result, at)} = simd.total({_start(pool, array, at)}, {length})"
        ],
    )


def spare_rows(node: Node) -> Shape:
    """The room for a triangularisation: a copy of each row on cache lines of its own, and then
    what `dense` needs."""
    order, width = node.args[0].shape
    stride = -(-(width + 2) // LANES) * LANES
    return order + (order >= LARGE) * -(-factoring_size(order, width) // stride), stride


def triangularise(pool: Pool, node: Node, result: Place, wide: Place, spare: Place) -> Lines:
    """As in `loops`, with the same use of `spare`, in which `wide` may already lie."""
    order, width = node.args[0].shape
    copies = copy_matrix(pool, spare._replace(offsets=spare.offsets[:order, :width]), wide)
    if order >= LARGE:
        matrices = f"{_matrix(pool, result)}, {_matrix(pool, spare)}, {order}, {width}"
        return [*copies, f"dense.triangularise({matrices}, {_start(pool, spare, [str(order)])}, 1)"]
    size, inverse = (pool.element(spare, ["c", str(width + k)]) for k in range(2))
    row, pivots = _start(pool, spare, ["r"]), _start(pool, spare, ["c"])
    entry, pivot = pool.element(result, ["r", "c"]), pool.element(result, ["c", "c"])
    square, flat = (
        f"simd.dot({pivots}, {pivots}, {width})",
        f"{pivot} <= {RANK_TOLERANCE**2} * {size}",
    )
    share = f"simd.project_out({row}, {pivots}, {inverse}, {width})"
    column = [
        f"{pivot} = {square}",
        f"{inverse} = select({flat}, 0.0, 1.0 / {pivot})",
        f"{pivot} = select({flat}, 0.0, fast.sqrt({pivot}))",
        *loop("r", f"c + 1, {order}", [f"{entry} = {share} * {pivot}"]),
        *loop("r", f"c + 1, {order}", [f"{pool.element(result, ['c', 'r'])} = 0.0"]),
    ]
    return [*copies, *loop("c", order, [f"{size} = {square}"]), *loop("c", order, column)]


# Called like `ARRAY_LOOPS`. They give None if the elements do not lie in rows.
ROW_LOOPS: dict[str, Callable[..., Lines | None]] = {
    "matmul": _matmul,
    "reduce": _reduce,
    "triangularise": triangularise,
}
