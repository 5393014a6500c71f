"""Run a PyTensor graph on NumPy, unoptimised, so that it takes no time to compile."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.elemwise import Elemwise

_MODE = Mode(linker="py", optimizer=None)
# PyTensor would do these one element at a time, in Python.
_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Cast": np.array,
    "Identity": np.array,
    "Second": lambda like, value: np.broadcast_arrays(like, value)[1].copy(),
    "Clip": np.clip,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


class _OnArrays(Op):
    def __init__(self, function: Callable[..., Any], result: Any) -> None:
        self.function, self.result = function, result

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [self.result()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = np.asarray(self.function(*inputs), self.result.dtype)


@node_rewriter([Elemwise])
def _on_arrays(_graph: Any, node: Any) -> Any:
    function = _ON_ARRAYS.get(type(node.op.scalar_op).__name__)
    return function and [_OnArrays(function, node.outputs[0].type)(*node.inputs)]


def on_numpy(inputs: list[Any], output: Any, seed: int | None = None) -> Any:
    """A function of arrays. The `seed` is that of its random variables."""
    output = rewrite_graph(output, include=(), custom_rewrite=in2out(_on_arrays))
    return pm.compile(inputs, output, random_seed=seed, mode=_MODE, on_unused_input="ignore")
