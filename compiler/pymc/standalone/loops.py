"""Loops over time as single PyTensor operations, which compile and run faster than a scan."""

import hashlib
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key


def digest(function: Any) -> str:
    """A key for PyTensor's cache, from the code of a numba function and of all that it uses."""
    code, known = function.__code__, function.py_func.__globals__
    used = [known[name] for name in code.co_names if hasattr(known.get(name), "py_func")]
    used += [cell.cell_contents for cell in function.py_func.__closure__ or ()]
    keys = [digest(one) if hasattr(one, "py_func") else np.asarray(one).tolist() for one in used]
    # Loading from the cache imports the module, so a script must not share Driftline's entries.
    parts = (function.py_func.__module__, code.co_code, code.co_consts, code.co_names, keys)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class Loop(Op):
    """A numba function that returns real arrays of these shapes.

    `adjoint(inputs, outputs, gradient)` takes the gradient in the first output to those in the
    leading inputs. The other inputs are constants.
    """

    __props__ = ("function", "shapes", "adjoint")

    def __init__(self, function: Any, *shapes: Any, adjoint: Any = None) -> None:
        self.function, self.shapes, self.adjoint = function, shapes, adjoint
        register_funcify_and_cache_key(type(self))(
            lambda op, **_: (op.function, digest(op.function))
        )

    def make_node(self, *inputs: Any) -> Any:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes]
        return Apply(self, list(map(pt.as_tensor, inputs)), outputs)

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        results = self.function(*(np.array(value, order="C") for value in inputs))
        results = results if len(self.shapes) > 1 else [results]
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> Any:
        found = self.adjoint(inputs, outputs, gradients[0])
        return [*found, *(pt.zeros_like(rest, dtype="float64") for rest in inputs[len(found) :])]

    L_op = pullback  # its name before PyTensor 3


@numba.njit
def run_recursion(rates: Any, terms: Any, backwards: Any) -> Any:
    sums = terms.copy()
    for step in range(len(rates)):
        k = len(rates) - 1 - step if backwards.item() else step
        source, target = (k + 1, k) if backwards.item() else (k, k + 1)
        for j in range(sums.shape[1]):
            sums[target, j] += rates[k, j] * sums[source, j]
    return sums


def recursion_adjoint(inputs: Any, outputs: Any, gradient: Any) -> list[Any]:
    rates, sums, backwards = inputs[0], outputs[0], bool(inputs[2].data)
    pull = decayed_sums(rates, gradient, sums.type.shape, not backwards)
    return [pull[:-1] * sums[1:] if backwards else pull[1:] * sums[:-1], pull]


def decayed_sums(rate: Any, terms: Any, shape: tuple[int, ...], backwards: bool = False) -> Any:
    """y[k + 1] = rate[k] * y[k] + terms[k + 1], in this shape; or the same from the end."""
    length, width = shape[0], int(np.prod(shape[1:]))
    rates = (rate + np.zeros((length - 1, *shape[1:]))).reshape((length - 1, width))
    loop: Any = Loop(run_recursion, (length, width), adjoint=recursion_adjoint)
    return loop(rates, terms.reshape((length, width)), int(backwards)).reshape(shape)
