"""The loops for array operations that are done once, which vectorise along the rows instead."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from driftline.compiler.codegen.loops import Lines, indented, loop, over
from driftline.compiler.codegen.memory import Place, Pool, last_stride
from driftline.compiler.graph import Node, Shape
from driftline.compiler.linalg import RANK_TOLERANCE
from driftline.compiler.runtime import BLOCK, LANES

COLUMNS_AT_ONCE = 48  # of a product, so that their sums stay in registers
MOST_PIECES = 6
LEAST_SQUARED = 16  # the order from which it pays to try `dense.factor_by_squaring` first


def _start(pool: Pool, at: Place, indices: Sequence[str], shift: str = "") -> str:
    """A pointer to the row with these leading indices."""
    first = at._replace(offsets=np.asarray(at.offsets[..., 0]))
    return f"offset({at.pointer}, {pool.address(first, indices)}{shift})"


def _in_a_row(at: Place) -> bool:
    return last_stride(at.offsets) == 1


def _transposed(at: Place) -> Place:
    return at._replace(offsets=at.offsets.T)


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


def _matmul(pool: Pool, node: Node, result: Place, a: Place, b: Place) -> Lines | None:
    (rows, columns), depth = node.shape, node.args[0].shape[1]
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
    what squaring needs."""
    order, width = node.args[0].shape
    stride, size = (-(-count // LANES) * LANES for count in (width + 2, order))
    return order + (order >= LEAST_SQUARED) * -(-(width + order + BLOCK) * size // stride), stride


def _triangularise(pool: Pool, node: Node, result: Place, wide: Place, spare: Place) -> Lines:
    """As in `loops`, with the same use of `spare`."""
    order, width = node.args[0].shape
    size, inverse = (pool.element(spare, ["c", str(width + k)]) for k in range(2))
    row, pivots = _start(pool, spare, ["r"]), _start(pool, spare, ["c"])
    entry, pivot = pool.element(result, ["r", "c"]), pool.element(result, ["c", "c"])
    square, flat = (
        f"simd.dot({pivots}, {pivots}, {width})",
        f"{pivot} <= {RANK_TOLERANCE**2} * {size}",
    )
    copy = f"{pool.element(spare, ['c', 'j'])} = {pool.element(wide, ['c', 'j'])}"
    share = f"simd.project_out({row}, {pivots}, {inverse}, {width})"
    column = [
        f"{pivot} = {square}",
        f"{inverse} = select({flat}, 0.0, 1.0 / {pivot})",
        f"{pivot} = select({flat}, 0.0, fast.sqrt({pivot}))",
        *loop("r", f"c + 1, {order}", [f"{entry} = {share} * {pivot}"]),
        *loop("r", f"c + 1, {order}", [f"{pool.element(result, ['c', 'r'])} = 0.0"]),
    ]
    lines = [*loop("c", order, [f"{size} = {square}"]), *loop("c", order, column)]
    if order >= LEAST_SQUARED:
        target, source, room = (
            _start(pool, at, [str(r)]) for at, r in ((result, 0), (spare, 0), (spare, order))
        )
        sizes = f"{spare.offsets.shape[1]}, {order}, {width}"
        test = f"if not dense.factor_by_squaring({target}, {source}, {sizes}, {room}):"
        lines = [test, *indented(lines)]
    return (copy_rows(pool, spare, wide) or loop("c", order, loop("j", width, [copy]))) + lines


# Called like `ARRAY_LOOPS`. They give None if the elements do not lie in rows.
ROW_LOOPS: dict[str, Callable[..., Lines | None]] = {
    "matmul": _matmul,
    "reduce": _reduce,
    "triangularise": _triangularise,
}
