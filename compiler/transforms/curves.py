"""`interpolate`: straight lines through an input's rows, as expressions that any engine can run.

The lines of every series are in three consts, in which each curve has the same room. A further
input says which curve is this series' own, and which times it covers. The shape of those consts
depends on the data, so a model that interpolates is lowered again once they have been read.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir.arrays import pick
from driftline.compiler.ir.graph import Node, symbol, take, where
from driftline.compiler.ir.program import Variable
from driftline.compiler.ir.traversal import walk

Floats = NDArray[np.float64]

NUMBER, EARLIEST, LATEST = range(3)  # the last axis of the further input
PARTS = ("curve times", "curve values", "curve slopes")
NO_CURVES = np.array([[[0.0, 1.0]], [[1.0, 2.0]], [[1.0, 1.0]]])  # for lowering without data
SAVED = "interpolated curves"  # their name among a result's constants
_NEVER = 1e100  # the time of the room that a curve leaves over
_SUFFIX = " curve"


class Curve(NamedTuple):
    times: Floats
    values: Floats


def packed(curves: Sequence[Curve]) -> Floats:
    """As (part, curve, row). The rows are a power of two, so that few sizes are ever compiled."""
    room = 1 << max(max(len(curve.times) for curve in curves) - 1, 1).bit_length()
    table = np.zeros((len(PARTS), len(curves), room))
    table[0] = _NEVER
    for k, (times, values) in enumerate(curves):
        gaps = np.diff(times)
        slopes = np.divide(np.diff(values), gaps, out=np.zeros(len(gaps)), where=gaps > 0)
        last = slopes[-1] if len(slopes) else 0.0
        table[:, k, : len(times)] = times, values, np.append(slopes, last)
    return table


def constants(table: Floats) -> dict[Node, Floats]:
    parts = zip(PARTS, table, strict=True)
    return {symbol("const", name, (part.size,)): part.ravel() for name, part in parts}


def is_table(node: Node) -> bool:
    return node.op == "symbol" and node.attr.role == "const" and node.attr.name in PARTS


def curve_input(of: Variable) -> Variable:
    return Variable(of.name + _SUFFIX, (of.size, 3), of.span, curve_of=of.name)


def line(table: Floats, own: Node, element: int, when: Node) -> tuple[Node, Node]:
    """One element's value at a time, by bisection; and whether that is outside its rows."""
    times, values, slopes = constants(table)
    number, earliest, latest = (take(own, 3 * element + k) for k in (NUMBER, EARLIEST, LATEST))
    stride = table.shape[2]
    row = number * stride
    while stride := stride // 2:
        row = where(pick(times, row + stride) <= when, row + stride, row)
    value = pick(values, row) + pick(slopes, row) * (when - pick(times, row))
    return value, (when < earliest) | (latest < when)


def times_asked(condition: Node) -> Iterator[tuple[str, int, Node]]:
    """The input, the element and the time of each `line` whose range a condition tests."""
    for node in walk([condition]):
        if node.op == "less" and (bound := node.args[1]).op == "take":
            own = bound.args[0]
            if own.op == "symbol" and own.attr.name.endswith(_SUFFIX):
                yield own.attr.name.removesuffix(_SUFFIX), int(bound.attr) // 3, node.args[0]
