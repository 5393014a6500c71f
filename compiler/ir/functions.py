"""The language's functions and constants, as expressions of the intermediate form.

Each function's Python signature is its signature in the language. An argument annotated `int`
must be a whole number known at compile time; the rest are nodes. Bad shapes raise `ShapeError`.
`load`, `range` and `cdf` are not here, since they belong to lowering.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from driftline.compiler import matrices
from driftline.compiler.ir import arrays, splines
from driftline.compiler.ir.graph import Node, ShapeError, Value, apply, literal, number

CONSTANTS = {"pi": math.pi, "inf": math.inf}


def _unary(op: str) -> Callable[[Value], Node]:
    def function(x: Value) -> Node:
        return apply(op, x)

    return function


def _extreme(op: str) -> Callable[..., Node]:
    def function(x: Value, *others: Value, axis: int | None = None) -> Node:
        if not others:
            return arrays.reduce(op, x, axis)
        if axis is not None:
            raise ShapeError("'axis' goes with a single array")
        result = number(x)
        for other in others:
            result = apply(op, result, other)
        return result

    return function


exp, expm1, log, log1p = map(_unary, ("exp", "expm1", "log", "log1p"))
sqrt, absolute, floor, lgamma = map(_unary, ("sqrt", "abs", "floor", "lgamma"))
minimum, maximum = _extreme("minimum"), _extreme("maximum")


def clip(x: Value, lower: Value, upper: Value) -> Node:
    return minimum(maximum(x, lower), upper)


def logit(p: Node) -> Node:
    return log(p) - log1p(-p)


def wrap_angle(x: Node) -> Node:
    """The same direction, between -π and π."""
    return x - 2 * math.pi * apply("rint", x * (0.5 / math.pi))


def _round(x: Node, *, to: Node | None = None) -> Node:
    return apply("rint", x) if to is None else apply("rint", x / to) * to


def _atan2(y: Node, x: Node) -> Node:
    return apply("atan2", y, x)


def _hypot(x: Node, y: Node) -> Node:
    return apply("hypot", x, y)


def _db(x: Node) -> Node:
    return 10 * apply("log10", x)


def _undb(x: Node) -> Node:
    return exp(x * (math.log(10) / 10))


def _sum(x: Node, axis: int | None = None) -> Node:
    return arrays.total(x, axis)


def _last(x: Node, axis: int | None) -> Node:
    """With that axis moved to the end; or flattened, as NumPy does with no axis."""
    if axis is not None and not -x.ndim <= axis < x.ndim:
        raise ShapeError(f"shape {list(x.shape)} has no axis {axis}")
    return arrays.reshape(x, (x.size,)) if axis is None else arrays.move_axis(x, axis, -1)


def _cumsum(x: Node, axis: int | None = None) -> Node:
    """Each pass doubles the number of terms in each sum, so a long vector needs few."""
    sums, reach = _last(x, axis), 1
    while reach < sums.shape[-1]:
        sums = arrays.join([sums[..., :reach], sums[..., reach:] + sums[..., :-reach]], -1)
        reach *= 2
    return sums if axis is None else arrays.move_axis(sums, -1, axis)


def _prod(x: Node, axis: int | None = None) -> Node:
    factors = _last(x, axis)
    while (half := factors.shape[-1] // 2) > 0:
        pairs = factors[..., :half] * factors[..., half : 2 * half]
        factors = arrays.join([pairs, factors[..., 2 * half :]], -1)
    return factors[..., 0] if factors.shape[-1] else literal(np.ones(factors.shape[:-1]))


def softmax(x: Node, axis: int = -1) -> Node:
    scores = _last(x, axis)
    weights = exp(scores - arrays.reduce("maximum", scores, -1)[..., None])
    return arrays.move_axis(weights / arrays.total(weights, -1)[..., None], -1, axis)


def _mean(x: Node, axis: int | None = None) -> Node:
    return arrays.total(x, axis) / (x.size if axis is None else x.shape[axis])


def _norm(x: Node, *, axis: int | None = None) -> Node:
    return sqrt(arrays.total(x * x, axis))


def _concat(first: Node, *others: Node) -> Node:
    if not others and first.ndim > 1:  # NumPy's spelling: concat([a, b])
        return arrays.reshape(first, (first.shape[0] * first.shape[1], *first.shape[2:]))
    return arrays.join([part if part.shape else part[None] for part in (first, *others)])


def _zeros(length: int, *more: int) -> Node:
    return arrays.zeros((length, *more))


def _ones(length: int, *more: int) -> Node:
    return literal(np.ones((length, *more)))


def _eye(order: int) -> Node:
    return literal(np.eye(order))


def _diag(x: Node) -> Node:
    if x.ndim not in (1, 2):
        raise ShapeError("'diag' needs a vector or a matrix")
    return arrays.diagonal_matrix(x) if x.ndim == 1 else arrays.diagonal(x)


def _transpose(x: Node) -> Node:
    return arrays.transpose(x)


_ELEMENTWISE = (
    "exp log log10 log1p expm1 sqrt abs sign floor ceil "
    "sin cos tan asin acos atan tanh sigmoid softplus lgamma"
)

FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{name: _unary(name) for name in _ELEMENTWISE.split()},
    "round": _round,
    "min": minimum,
    "max": maximum,
    "clip": clip,
    "atan2": _atan2,
    "hypot": _hypot,
    "logit": logit,
    "db": _db,
    "undb": _undb,
    "sum": _sum,
    "cumsum": _cumsum,
    "prod": _prod,
    "softmax": softmax,
    "mean": _mean,
    "norm": _norm,
    "concat": _concat,
    "zeros": _zeros,
    "ones": _ones,
    "eye": _eye,
    "diag": _diag,
    "transpose": _transpose,
    "outer": matrices.outer,
    "kron": matrices.kron,
    "block_diag": matrices.block_diag,
    "solve": matrices.solve,
    "inv": matrices.inv,
    "cholesky": matrices.cholesky,
    "expm": matrices.expm,
    "fourier_basis": splines.fourier_basis,
    "periodic_bspline_basis": splines.periodic_bspline_basis,
}
