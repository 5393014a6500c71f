"""Indices and slices, with NumPy's meaning. An index that is known only at run time is checked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.common.wording import counted
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    apply,
    broadcast,
    concat,
    equal,
    number,
    take,
    truth,
)
from driftline.compiler.lowering.cells import Cells
from driftline.compiler.lowering.guards import Hazard
from driftline.compiler.lowering.names import Lowering
from driftline.dsl import shapes, syntax

NEW_AXIS = "None"
_LARGEST_WHOLE = 2**53

Part = slice | np.ndarray | Node | None
"""One subscript: a slice, static indices, run-time indices, or a new axis."""


def as_whole(value: float, span: Span, what: str) -> int:
    if not value.is_integer():
        message = f"{what} must be a whole number, but this is {value}"
        raise ModelError(message, span, "use floor, ceil or round")
    if abs(value) > _LARGEST_WHOLE:
        raise ModelError(f"{what} of {value:g} is too large", span, "check the expression")
    return int(value)


def rows(array: Node) -> list[Node]:
    """The items along the first axis."""
    index = np.arange(array.size).reshape(array.shape)
    return [take(array, row) for row in index]


def lower_index(lowering: Lowering, index: syntax.Index) -> Node:
    if isinstance(index.array, syntax.Name):
        cells = lowering.names.get(index.array.written)
        if isinstance(cells, Cells):
            # A variable that is only partly set can still be read where it is set.
            shape = cells.variable.shape
            key = lower_key(lowering, index.subscripts, shape, index.array)
            if not any(isinstance(part, Node) for part in key):
                return lowering.hold(cells.read(index.span, flat_indices(shape, key)))
            return _select(lowering, lowering.lower(index.array), key, index)
    array = lowering.lower(index.array)
    key = lower_key(lowering, index.subscripts, array.shape, index.array)
    if any(isinstance(part, Node) for part in key):
        return _select(lowering, array, key, index)
    if len(array.args) != array.size:  # a list of scalars gives up an item with no search
        lowering.context.visit(index.span, len(array.args))
    taken = take(array, flat_indices(array.shape, key))
    is_mask = array.boolean or array in lowering.context.masks
    return truth(taken) if is_mask and taken.shape else taken


def lower_key(
    lowering: Lowering,
    subscripts: Sequence[syntax.Subscript],
    shape: Shape,
    array: syntax.Expression,
) -> list[Part]:
    """The subscripts of `array`, with the static ones checked against its shape."""
    what = array.written if isinstance(array, syntax.Name) else "this array"
    lengths = iter(shape)
    key: list[Part] = []
    for subscript in subscripts:
        if subscript == syntax.Name(subscript.span, NEW_AXIS) and NEW_AXIS not in lowering.names:
            key.append(None)
        elif (length := next(lengths, None)) is None:
            most = f"at most {counted(len(shape), 'index', 'indices')}" if shape else "no index"
            subject = what if isinstance(array, syntax.Name) else "this"
            message = f"{subject} is {shapes.describe(shape)}, and takes {most}"
            raise ModelError(message, subscript.span, "remove this index")
        elif isinstance(subscript, syntax.Slice):
            key.append(_slice(lowering, subscript))
        else:
            key.append(_indices(lowering, subscript, length, what))
    lowering.context.spend(array.span, elements=sum(shape) // 10)
    if key:
        _check_result(shape, key, array.span)
    return key


def flat_indices(shape: Shape, key: Sequence[Any]) -> np.ndarray:
    """The flat index of each element that a static key picks, at a cost set by their number."""
    flat = np.zeros((), np.int64)
    for axis, length in enumerate(shape):
        positions = np.arange(length).reshape(-1, *[1] * (len(shape) - axis - 1))
        flat = flat * length + np.broadcast_to(positions, shape)[tuple(key)]
    return np.asarray(flat if shape else flat[tuple(key)])


def _slice(lowering: Lowering, part: syntax.Slice) -> slice:
    start, stop, step = (
        None if bound is None else lowering.whole(bound, "a slice's bound")
        for bound in (part.start, part.stop, part.step)
    )
    if step == 0:
        raise ModelError("a slice's step cannot be 0", part.span, "leave it out for a step of 1")
    return slice(start, stop, step)


def _indices(lowering: Lowering, subscript: syntax.Expression, length: int, what: str) -> Part:
    node, span = lowering.lower(subscript), subscript.span
    if node.shape and (node.boolean or node in lowering.context.masks):
        hint = "choose element by element instead: v if mask else 0"
        raise ModelError("an array of conditions cannot be an index", span, hint)
    if length == 0:
        raise ModelError(f"{what} is empty", span, "it has no element to pick")
    value = lowering.context.static(number(node), span)
    if value is None:
        return number(node)
    for wrong in value[(value != np.floor(value)) | (value < -length) | (value >= length)]:
        message = f"index {as_whole(float(wrong), span, 'an index')} is out of range for {what}"
        raise ModelError(message, span, f"indices here run from 0 to {length - 1}")
    return value.astype(np.int64)


def _check_result(shape: Shape, key: list[Part], span: Span) -> None:
    picked = [part.shape for part in key if isinstance(part, Node | np.ndarray)]
    together = shapes.elementwise("[ ]", picked, span)
    on_axes = [part for part in key if part is not None]
    sliced = [
        len(range(length)[part])
        for length, part in zip(shape, on_axes, strict=False)
        if isinstance(part, slice)
    ]
    added = [1] * (len(key) - len(on_axes))
    shapes.limited((*together, *sliced, *added, *shape[len(on_axes) :]), span)


def _select(lowering: Lowering, array: Node, key: list[Part], index: syntax.Index) -> Node:
    """Index by a key in which some parts are known only at run time."""
    axes = [axis for axis, part in enumerate(key) if isinstance(part, Node | np.ndarray)]
    static = [slice(None) if axis in axes else part for axis, part in enumerate(key)]
    grid = flat_indices(array.shape, static)
    lengths = grid.shape
    grid = np.moveaxis(grid, axes, range(len(axes)))
    parts: list[Any] = [key[axis] for axis in axes]
    together = np.broadcast_shapes(*(part.shape for part in parts))
    count, rest = math.prod(together), grid.shape[len(axes) :]
    lowering.context.spend(index.span, count * len(axes), count * array.size)
    spread = [
        broadcast(part, together) if isinstance(part, Node) else np.broadcast_to(part, together)
        for part in parts
    ]
    items = []
    for flat, at in enumerate(np.ndindex(together)):
        chosen = [take(part, flat) if isinstance(part, Node) else part[at] for part in spread]
        item = take(array, grid[tuple(slice(None) if isinstance(k, Node) else k for k in chosen)])
        for k in chosen:
            item = arrays.pick(item, k) if isinstance(k, Node) else item
        items.append(item)
    # NumPy leaves the picked axes in place when they are neighbours, and otherwise puts them first.
    before = axes[0] if axes == list(range(axes[0], axes[-1] + 1)) else 0
    own = range(len(together))
    layout = np.arange(count * math.prod(rest)).reshape(together + rest)
    layout = np.moveaxis(layout, own, [before + axis for axis in own])
    result = take(concat(items) if together else items[0], layout)

    of = f" of {index.array.written}" if isinstance(index.array, syntax.Name) else ""
    for axis, k in zip(axes, spread, strict=True):
        if isinstance(k, Node):
            fails = ~((k >= 0) & (k < lengths[axis]) & equal(k, apply("floor", k)))
            if together:
                fails = fails[(..., *[None] * (len(rest) - before))] if rest else fails
            message = f"an index{of} is not a whole number from 0 to {lengths[axis] - 1}"
            lowering.hazards.append(Hazard(fails, result, message, index.subscripts[axis].span))
    return result
