"""The rules for shapes, with their messages. Shapes depend on consts, so lowering applies them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import zip_longest

from driftline.common.errors import ModelError, Span
from driftline.common.wording import listed
from driftline.dsl.limits import MAX_AXES, MAX_ELEMENTS

Shape = tuple[int, ...]


def describe(shape: Shape) -> str:
    if len(shape) > 2:
        return f"an array of shape {list(shape)}"
    if len(shape) == 2:
        return f"a {shape[0]} by {shape[1]} matrix"
    return f"a vector of {shape[0]}" if shape else "a scalar"


def limited(shape: Shape, span: Span) -> Shape:
    """The shape, if an array may have it."""
    if len(shape) > MAX_AXES:
        raise ModelError(f"this array has {len(shape)} axes", span, f"the limit is {MAX_AXES}")
    if math.prod(max(length, 1) for length in shape) > MAX_ELEMENTS:
        hint = f"the limit is {MAX_ELEMENTS:,} elements"
        raise ModelError(f"{describe(shape)} is too large", span, hint)
    return shape


def common(shapes: Sequence[Shape]) -> Shape | None:
    """The shape that NumPy broadcasts these to, if there is one."""
    result = []
    for lengths in zip_longest(*(reversed(shape) for shape in shapes), fillvalue=1):
        stretched = set(lengths) - {1}
        if len(stretched) > 1:
            return None
        result.append(stretched.pop() if stretched else 1)
    return tuple(reversed(result))


def elementwise(operation: str, shapes: Sequence[Shape], span: Span) -> Shape:
    shape = common(shapes)
    if shape is None:
        operands = listed(describe(shape) for shape in shapes if shape)
        hint = "counted from the last axis, lengths must be equal or 1"
        if operation == "*" and len(shapes[0]) <= 2 and shapes[0][-1] == shapes[1][0]:
            hint = "* goes element by element; the matrix product is @"
        raise ModelError(f"'{operation}' cannot combine {operands}", span, hint)
    return limited(shape, span)


def product(left: Shape, right: Shape, span: Span) -> Shape:
    """The shape of `left @ right`."""
    message = f"'@' cannot multiply {describe(left)} by {describe(right)}"
    if not left or not right:
        raise ModelError(message, span, "multiply by a scalar with *")
    if len(left) > 2 or len(right) > 2:
        raise ModelError(message, span, "it takes vectors and matrices")
    if left[-1] != right[0]:
        hint = f"the inner lengths, {left[-1]} and {right[0]}, must be equal"
        raise ModelError(message, span, hint)
    return limited(left[:-1] + right[1:], span)


def stacked(shapes: Sequence[Shape], spans: Sequence[Span], whole: Span) -> Shape:
    """The shape of a list whose items have these shapes."""
    for shape, span in zip(shapes, spans, strict=True):
        if shape != shapes[0]:
            message = f"this item is {describe(shape)}, but the first is {describe(shapes[0])}"
            raise ModelError(message, span, "a list's items share one shape; concat joins others")
    return limited((len(shapes), *(shapes[0] if shapes else ())), whole)


def check_fit(label: str, target: Shape, what: str, value: Shape, span: Span) -> None:
    """Require that a value broadcast to its target's shape."""
    if common([target, value]) != target:
        hint = "make the two shapes agree"
        if not target:
            hint = "pick an element with [ ], or declare the name with a shape"
        message = f"{label} is {describe(target)}, but {what} is {describe(value)}"
        raise ModelError(message, span, hint)
