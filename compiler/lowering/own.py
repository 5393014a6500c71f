"""`Density` and `Mass`, whose `logp` reads the obs that they are for."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.distributions import DISTRIBUTIONS, Distribution, Noise
from driftline.compiler.distributions.own import Density
from driftline.compiler.ir.graph import Node, Shape, broadcast, number, positions, where
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.lowering import draws
from driftline.compiler.lowering.cells import Cells
from driftline.compiler.lowering.expressions import Expressions
from driftline.compiler.transforms.derivatives import degrees
from driftline.compiler.transforms.elementwise import dependents
from driftline.dsl import shapes, syntax


def is_own(lowering: Expressions, expression: syntax.Expression) -> bool:
    family = draws.family_called(lowering, expression)
    return family is not None and issubclass(family, Density)


class _Drawing(Expressions):
    """In `draw=`, each call of a distribution is a fresh draw for each element of the obs."""

    def __init__(self, outer: Expressions, shape: Shape) -> None:
        super().__init__(outer.context, outer.names, outer.hold)
        self._shape, self._noise = shape, Noise()

    def lower(self, expression: syntax.Expression) -> Node:
        if draws.family_called(self, expression) is None:
            return super().lower(expression)
        law, span = draws.lower_distribution(self, expression), expression.span
        draws.check_place(law, "draw", span)
        draws.check_literals(law, span)
        shape = draws.drawn_shape(law, "the obs", self._shape, span)
        valid = law.valid()[..., None] if law.event_rank else law.valid()
        return where(valid, law.sample(self._noise, shape), math.nan)


def lower_own(
    lowering: Expressions, call: syntax.Expression, value: Node, cells: Cells, index: np.ndarray
) -> Distribution:
    """`value` stands for these elements of the obs."""
    assert isinstance(call, syntax.Call)
    name, label = call.function.name, cells.written
    written, given = draws.bound_arguments(call)[1].arguments, {}
    if "draw" in written:
        given["draw"] = number(_Drawing(lowering, value.shape).lower(written["draw"]))
        shapes.check_fit(label, value.shape, "this draw", given["draw"].shape, call.span)
    cells.fill(index, value)
    logp = number(lowering.lower(written["logp"]))
    # An index that the obs gives cannot be checked beforehand. A bad one makes logp NaN.
    lowering.hazards[:] = [h for h in lowering.hazards if value not in symbols_in([h.fails])]
    _check_terms(lowering, logp, value, label, written["logp"].span)
    law = DISTRIBUTIONS[name].forms()[0](broadcast(logp, value.shape), **given)
    assert isinstance(law, Density)
    return law.closed(value)


def _check_terms(lowering: Expressions, logp: Node, value: Node, label: str, span: Span) -> None:
    """Each element has a term of its own, so that an empty cell can be left out."""
    varying = dependents(logp, [value])
    if not varying:
        hint = f"write it in terms of {label}, as in {label} ~ Density(-abs({label}) - log(2))"
        raise ModelError(f"this log density does not read '{label}'", span, hint)
    apart = logp.shape == value.shape
    if apart and not all(node is value or node.op in OPERATIONS for node in varying):
        places = positions(value.shape)
        lowering.context.spend(span, elements=value.size**2 * len(varying))
        for own in (places == k for k in range(value.size)):
            apart &= not degrees([logp], {value: own})[logp][~own].any()
    if not apart:
        message = f"this log density needs one term for each element of '{label}', read alone"
        hint = f"give a joint density line by line: that of {label}[1] may read {label}[0]"
        raise ModelError(message, span, hint)
