"""Linear equations whose coefficients are constant within a step, solved by a matrix exponential.

For one small system that is several times as fast as stepping, and its gradient is faster still.
The solver remains the better way for a tile of particles, whose lanes step together.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, apply, concat, is_literal, literal, where
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import substitute, symbols_in, walk
from driftline.compiler.matrices import expm
from driftline.compiler.ode.system import TIME, System
from driftline.compiler.transforms.derivatives import AFFINE, degrees, jvp
from driftline.compiler.transforms.promotion import Renaming

MOST_EQUATIONS = 8  # the exponential's cost grows as the cube


def closed_form(node: Node) -> Node | None:
    """Of a `solve` node whose rates are A y + b, where A and b read no time, state or draw."""
    system: System = node.attr
    (start, begin, duration, *held), size = node.args, node.size
    if size > MOST_EQUATIONS or TIME in walk([system.rates]):
        return None
    if any(leaf.attr.role in ("state", "draw") for leaf in symbols_in(held)):
        return None
    if degrees([system.rates], {system.state: True})[system.rates].max() > AFFINE:
        return None
    zero = arrays.zeros((size,))
    slopes = jvp(system.rates, {system.state: literal(np.eye(size))}, size)
    given = {system.state: zero, **dict(zip(system.held, held, strict=True))}
    matrix = substitute([slopes], given)[0] * duration
    if _is_homogeneous(system):
        return arrays.matmul(expm(matrix), start)
    # The inflow comes from one more state, which stays at the inflow's size so that units cancel.
    inflow = system.rates_at(begin, zero, held) * duration
    length = arrays.total(apply("abs", inflow))
    length = where(length > 0, length, 1.0)
    top = arrays.join([matrix, (inflow / length)[:, None]], 1)
    whole = expm(arrays.join([top, arrays.zeros((1, size + 1))]))
    return arrays.matmul(whole[:size], concat([start, length]))


def _is_homogeneous(system: System) -> bool:
    (at_rest,) = substitute([system.rates], {system.state: arrays.zeros(system.state.shape)})
    return is_literal(at_rest, 0)


@functools.lru_cache(maxsize=32)
def with_closed_forms(program: Program) -> Program:
    """The same model, with each solution that has a `closed_form` written as that."""
    step = program.step
    roots = [*step.values.values(), *(n for draw in step.draws for n in draw.distribution.nodes)]
    solutions = (node for node in walk(roots) if node.op == "solve")
    forms = {node: form for node in solutions if (form := closed_form(node)) is not None}
    return dataclasses.replace(program, step=Renaming(forms).block(step)) if forms else program
