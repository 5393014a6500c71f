"""Interval arithmetic: the bounds and the sign of an expression, from those of its symbols."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import walk

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_MONOTONE_FROM = {  # rising functions, with the least argument that each takes
    **dict.fromkeys(("add", "maximum", "minimum", "floor", "ceil", "rint", "sign"), -np.inf),
    **dict.fromkeys(("exp", "expm1", "tanh", "sigmoid", "softplus", "atan"), -np.inf),
    **dict.fromkeys(("sqrt", "log", "log10"), 0.0),
    "log1p": -1.0,
}
_KEEP_WHOLE = ("add", "subtract", "multiply", "negative", "maximum", "minimum", "abs", "modulo")


class Range(NamedTuple):
    """For each element: its bounds, whether it is always a whole number, and whether it is always
    above 0, as exp(x) is though its bound is 0."""

    lower: Floats
    upper: Floats
    whole: Flags
    positive: Flags

    def at(self, key: Any) -> Range:
        return Range(*(part[key] for part in self))


def range_of(root: Node, known: Mapping[Node, Range], in_domain: bool = True) -> Range:
    """What cannot be proved is left open, as is any symbol that is not `known`.

    If `in_domain`, the argument of a root or a logarithm is assumed to be one that it takes.
    """
    found: dict[Node, Range] = {}
    with np.errstate(all="ignore"):
        for node in walk([root]):
            args, least = [found[arg] for arg in node.args], _MONOTONE_FROM.get(node.op)
            if not in_domain and least is not None and (args[0].lower < least).any():
                result: tuple[Any, ...] = (-np.inf, np.inf)
            else:
                result = _combined(node, args)
            found[node] = between(node.shape, *known.get(node, result))
    return found[root]


def between(
    shape: tuple[int, ...], lower: Any, upper: Any, whole: Any = False, positive: Any = False
) -> Range:
    lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)  # NaN says nothing
    parts = np.where(positive, np.maximum(lower, 0.0), lower), upper, whole, positive | (lower > 0)
    return Range(*(np.broadcast_to(part, shape) for part in parts))


def exactly(value: Floats) -> Range:
    value = np.asarray(value, float)
    return between(value.shape, value, value, value == np.floor(value))


def union(a: Range, b: Range) -> Range:
    lower, upper = np.minimum(a.lower, b.lower), np.maximum(a.upper, b.upper)
    return Range(lower, upper, a.whole & b.whole, a.positive & b.positive)


def _product(a: Range, b: Range) -> Range:
    pairs = itertools.product(a[:2], b[:2])
    corners = [np.where((x == 0) | (y == 0), 0.0, x * y) for x, y in pairs]
    lower, upper = np.min(corners, axis=0), np.max(corners, axis=0)
    return Range(lower, upper, a.whole & b.whole, a.positive & b.positive)


def _reduced(name: str, terms: Range, axis: int) -> Range:
    """Their sum, maximum or minimum."""
    combine = getattr(np, name).reduce
    lower, upper = combine(terms.lower, axis), combine(terms.upper, axis)
    positive = terms.positive.any(axis)
    if name == "add":
        positive &= (terms.lower >= 0).all(axis)
    elif name == "minimum":
        positive = terms.positive.all(axis)
    return between(np.shape(lower), lower, upper, terms.whole.all(axis), positive)


def _combined(node: Node, args: list[Range]) -> tuple[Any, ...]:
    if node.op == "literal":
        return exactly(node.attr)
    if node.boolean:
        return 0.0, 1.0, True
    match node.op:
        case "take":
            return tuple(part.ravel()[node.attr] for part in args[0])
        case "concat":
            parts = zip(*args, strict=True)
            return tuple(np.concatenate([*map(np.ravel, p)]).reshape(node.shape) for p in parts)
        case "pick":
            lower, upper, whole, positive = args[0]
            return lower.min(0), upper.max(0), whole.all(0), positive.all(0)
        case "reduce":
            return _reduced(node.attr, args[0], -1)
        case "matmul":
            a, b = args
            rows = (_product(a.at(np.s_[k, :, None]), b) for k in range(len(a.whole)))
            return tuple(map(np.array, zip(*(_reduced("add", r, 0) for r in rows), strict=True)))
        case "where":
            return union(args[1], args[2])
    if node.op not in OPERATIONS:
        return -np.inf, np.inf, False
    whole = np.all(np.broadcast_arrays(*(arg.whole for arg in args)), axis=0)
    whole = whole & (node.op in _KEEP_WHOLE) | OPERATIONS[node.op].stepwise
    return *_bounds(node, args), whole, _stays_positive(node.op, args[0], args[-1])


def _stays_positive(op: str, a: Range, b: Range) -> Flags | bool:
    """What the bounds cannot tell, where the lower one is 0."""
    match op:
        case "exp" | "sigmoid" | "softplus":
            return True
        case "sqrt" | "power":
            return a.positive
        case "multiply" | "divide" | "minimum":
            return a.positive & b.positive
        case "maximum":
            return a.positive | b.positive
        case "add":
            return (a.positive | b.positive) & (a.lower >= 0) & (b.lower >= 0)
    return False


def _bounds(node: Node, args: list[Range]) -> tuple[object, object]:
    a, b = args[0], args[-1]
    if node.op in _MONOTONE_FROM:
        function, least = OPERATIONS[node.op].numpy, _MONOTONE_FROM[node.op]
        lows = (np.maximum(arg.lower, least) for arg in args)
        return function(*lows), function(*(arg.upper for arg in args))
    match node.op:
        case "negative":
            return -a.upper, -a.lower
        case "subtract":
            return a.lower - b.upper, a.upper - b.lower
        case "multiply":
            lower, upper = _product(a, b)[:2]
            return np.maximum(lower, 0.0) if node.args[0] is node.args[1] else lower, upper
        case "divide":
            signed = (b.lower >= 0) | (b.upper < 0)
            lower = np.where(signed, 1 / b.upper, -np.inf)
            upper = np.where(signed, 1 / (b.lower + 0.0), np.inf)
            return _product(a, b._replace(lower=lower, upper=upper))[:2]
        case "abs" | "hypot":
            return 0.0, np.inf
        case "power":
            return np.where(a.lower >= 0, 0.0, -np.inf), np.inf
        case "modulo":
            return np.minimum(b.lower, 0.0), np.maximum(b.upper, 0.0)
        case "sin" | "cos":
            return -1.0, 1.0
    return -np.inf, np.inf
