"""A PyMC model of the params alone, whose likelihood is one of our filters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from driftline.compiler.ir.program import Block
from driftline.compiler.pymc.names import ModelNames
from driftline.inference.core.series import Floats
from driftline.inference.parameters.function import ParamFunction
from driftline.inference.parameters.nuts import fitting

_VECTOR = numba.float64[::1]


class LogLikelihood(Op):
    """From the params end to end, to the log-likelihood and its gradient."""

    __props__ = ("function",)

    def __init__(self, function: ParamFunction) -> None:
        self.function = function

    def __str__(self) -> str:
        return "DriftlineLogLikelihood"

    def make_node(self, *inputs: Any) -> Any:
        slopes = pt.tensor(dtype="float64", shape=(self.function.size,))
        return Apply(self, [pt.cast(inputs[0], "float64")], [pt.dscalar(), slopes])

    def at(self, point: Floats) -> tuple[float, Floats]:
        (value,), (slopes,) = self.function.gradients(point[None])
        return value, slopes if value > -np.inf else np.zeros(len(slopes))

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        value, slopes = self.at(inputs[0])
        output_storage[0][0], output_storage[1][0] = np.asarray(value), slopes

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> Any:
        if not isinstance(gradients[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "it has no second derivatives")]
        return [gradients[0] * outputs[1]]

    L_op = pullback  # its name before PyTensor 3


@register_funcify_and_cache_key(LogLikelihood)
def _for_numba(op: LogLikelihood, **_: Any) -> tuple[Any, None]:
    """With no key, since the code holds the data and must stay out of PyTensor's cache."""
    at = op.at

    @numba.njit
    def log_likelihood(point: Any) -> Any:
        with numba.objmode(value="float64", slopes=_VECTOR):
            value, slopes = at(point)
        return np.asarray(value), slopes

    return log_likelihood, None


def params_model(function: ParamFunction) -> Any:
    program, nothing = function.job.program, Block((), {}, {})
    priors = replace(program, states=(), outputs=(), observations=(), inputs=(), if_fully_read=None)
    priors = replace(priors, init=nothing, step=nothing, observe=nothing)
    names = ModelNames(priors)
    model = fitting.to_pymc(priors, function.job.series)
    with model:
        point = pt.concatenate([model[names.of[p.name]].ravel() for p in program.free_params])
        outputs: Any = LogLikelihood(function)(point)
        pm.Potential(names.internal("data", "likelihood"), outputs[0])
    return model
