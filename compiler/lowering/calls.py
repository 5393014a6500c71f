"""Calls: of the language's functions, and of the model's own, which are written out in place."""

from __future__ import annotations

from collections import ChainMap
from dataclasses import replace
from functools import cache
from inspect import Parameter, Signature, signature
from typing import Any

import numpy as np

from driftline.common.errors import ModelError
from driftline.compiler.ir.functions import FUNCTIONS, exp
from driftline.compiler.ir.graph import Node, literal, number, where
from driftline.compiler.lowering import draws
from driftline.compiler.lowering.context import placed
from driftline.compiler.lowering.interpolation import lower_interpolate
from driftline.compiler.lowering.loading import load
from driftline.compiler.lowering.names import Closure, Lowering
from driftline.compiler.lowering.signatures import bind, usage
from driftline.dsl import shapes, syntax
from driftline.dsl.limits import MAX_RANGE

FUNCTION_NAMES = (*FUNCTIONS, "load", "range", "cdf", "interpolate")
_TAKE_LENGTHS = ("zeros", "ones", "eye")
_TAKE_A_LIST = ("zeros", "ones", "concat")
_FAILS_IF = {
    **dict.fromkeys(("inv", "solve"), "singular"),
    "cholesky": "not symmetric and positive semi-definite",
}


def lower_call(lowering: Lowering, call: syntax.Call) -> Node:
    name = call.function.name
    if name in lowering.names:
        closure: Any = lowering.names[name]  # the name check lets only a fn be called
        return _inline(lowering, call, closure)
    if name == "load":
        array = load(call)
        shapes.limited(array.shape, call.span)
        return literal(array)
    if name == "range":
        return _range(lowering, call)
    if name == "interpolate":
        return lower_interpolate(lowering, call)
    if name == "cdf":
        return _cdf(lowering, call)
    if name not in FUNCTIONS:
        hint = f"draw it on a line of its own, z ~ {name}(...), and use z here"
        raise ModelError(f"{name} is a distribution, not a value", call.function.span, hint)
    return _builtin(lowering, call)


def _inline(lowering: Lowering, call: syntax.Call, closure: Closure) -> Node:
    names = [parameter.name for parameter in closure.function.parameters]
    _, bound = bind(call, [Signature([_AnyName(name) for name in names])])
    arguments: dict[str, Any] = {k: lowering.lower(v) for k, v in bound.arguments.items()}
    try:
        return lowering.lower_with(ChainMap(arguments, closure.names), closure.function.body)
    except ModelError as error:
        # The fault shows in the fn's body, but may lie with the arguments of the outermost call.
        message = error.message.partition(", in the call of ")[0]
        where = f"in the call of {call.function.name} on line {call.span.line}"
        raise ModelError(f"{message}, {where}", error.span, error.hint) from None


class _AnyName(Parameter):
    """A parameter whose name may be one that Python reserves, such as `lambda`."""

    def __init__(self, name: str) -> None:
        super().__init__("_", Parameter.POSITIONAL_OR_KEYWORD)
        self._written = name

    @property
    def name(self) -> str:
        return self._written


def _range(lowering: Lowering, call: syntax.Call) -> Node:
    if call.keywords or not 1 <= len(call.arguments) <= 3:
        hint = "write range(n), range(start, stop) or range(start, stop, step)"
        raise ModelError("range takes one to three numbers", call.span, hint)
    bounds = [lowering.whole(argument, "a range's bound") for argument in call.arguments]
    if bounds[2:] == [0]:
        hint = "leave it out for a step of 1"
        raise ModelError("a range's step cannot be 0", call.arguments[2].span, hint)
    values = range(*bounds)
    if len(values) > MAX_RANGE:
        hint = f"the limit is {MAX_RANGE:,}"
        raise ModelError(f"this range has {len(values):,} values", call.span, hint)
    return literal(np.array(values, float))


def _cdf(lowering: Lowering, call: syntax.Call) -> Node:
    if call.keywords or len(call.arguments) != 2:
        hint = "as in: cdf(Normal(0, 1), x)"
        raise ModelError("cdf takes a distribution and a value", call.span, hint)
    given = call.arguments[0]
    law, x = draws.lower_distribution(lowering, given), number(lowering.lower(call.arguments[1]))
    shapes.elementwise("cdf", [law.shape(), x.shape], call.span)
    if law.event_rank or law.log_tails(x) is None:
        hint = "use a distribution of one number on a line, such as Normal or Poisson"
        raise ModelError(f"{law.name} has no cdf", given.span, hint)
    draws.check_literals(law, given.span)
    return where(law.valid(), exp(law.log_tails_anywhere(x)[0]), np.nan)


@cache
def _signature(name: str) -> Signature:
    return signature(FUNCTIONS[name])


def _builtin(lowering: Lowering, call: syntax.Call) -> Node:
    name = call.function.name
    if name == "round" and len(call.arguments) == 2:
        hint = "name the multiple to round to: round(x, to=0.01) keeps two decimals"
        raise ModelError("round takes no count of decimals", call.arguments[1].span, hint)
    if name in _TAKE_A_LIST and len(call.arguments) == 1:
        call = _spread(call, call.arguments[0])
    if name == "concat" and _is_one_comprehension(call):
        return _concat_each(lowering, call)
    _, bound = bind(call, [_signature(name)])
    for key, given in bound.arguments.items():
        annotation = _signature(name).parameters[key].annotation
        what = {"axis": "an axis", "degree": "a degree"}.get(key, "a length")
        values = [
            lowering.whole(item, what) if annotation.startswith("int") else lowering.lower(item)
            for item in (given if isinstance(given, tuple) else [given])
        ]
        bound.arguments[key] = tuple(values) if isinstance(given, tuple) else values[0]
    _check_size(lowering, call, [*bound.args, *bound.kwargs.values()])
    with placed(call.span, usage(name, [_signature(name)])):
        result = FUNCTIONS[name](*bound.args, **bound.kwargs)
    known = lowering.context.static(result, call.span) if name in _FAILS_IF else None
    if known is not None and np.isnan(known).any():
        message = f"{name} has no answer, as this matrix is {_FAILS_IF[name]}"
        raise ModelError(message, call.span, "check its elements")
    return result


def _spread(call: syntax.Call, only: syntax.Expression) -> syntax.Call:
    """Read NumPy's `zeros((2, 3))` and `concat([a, b])` as calls with several arguments."""
    if not isinstance(only, syntax.Array | syntax.Tuple):
        return call
    is_one_array = call.function.name == "concat" and len(only.items) == 1
    return call if is_one_array else replace(call, arguments=only.items)


def _is_one_comprehension(call: syntax.Call) -> bool:
    return not call.keywords and [type(a) for a in call.arguments] == [syntax.Comprehension]


def _concat_each(lowering: Lowering, call: syntax.Call) -> Node:
    """`concat` of a comprehension, whose items may differ in length."""
    comprehension: Any = call.arguments[0]
    items = lowering.comprehension_items(comprehension)
    _check_size(lowering, call, items)
    if len(items) < 2:
        return (items[0] if items[0].shape else items[0][None]) if items else literal([])
    with placed(call.span, "they must agree in every axis but the first"):
        return FUNCTIONS["concat"](*items)


def _check_size(lowering: Lowering, call: syntax.Call, values: list[Any]) -> None:
    """Refuse a result that is too large before anything is allocated for it."""
    name, span = call.function.name, call.span
    nodes = [value for value in values if isinstance(value, Node)]
    lowering.context.spend(span, elements=sum(node.size for node in nodes))
    if name in _TAKE_LENGTHS:
        if min(values) < 0:
            message = f"a length cannot be negative, but {name} is given {min(values)}"
            raise ModelError(message, span, "check the expression")
        shapes.limited(tuple(values * 2 if name == "eye" else values), span)
    elif name == "concat":
        shapes.limited((sum(node.size for node in nodes),), span)
    elif name == "diag" and nodes[0].ndim == 1:
        shapes.limited(nodes[0].shape * 2, span)
    elif name in ("outer", "kron"):
        shapes.limited((nodes[0].size * nodes[1].size,), span)
    elif name in ("fourier_basis", "periodic_bspline_basis"):
        shapes.limited((*nodes[0].shape, max(values[1], 1)), span)
    elif name == "block_diag":
        sides = [(1, 1, *node.shape)[-2:] for node in nodes]
        shapes.limited(tuple(map(sum, zip(*sides, strict=True))), span)
    elif name in (*_FAILS_IF, "expm"):
        lowering.context.spend(span, elements=round(nodes[0].size ** 1.5))
    elif name == "mean" and nodes[0].size == 0:
        raise ModelError("an empty array has no mean", span, "check the slice or the range")
    else:
        shapes.elementwise(name, [node.shape for node in nodes], span)
