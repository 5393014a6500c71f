"""Log densities element by element, where an impossible element must not spoil the others."""

from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from driftline.compiler.pymc.standalone.loops import Loop


@numba.njit
def run_copy(values: Any) -> Any:
    return values.copy()


def finite_adjoint(inputs: Any, outputs: Any, gradient: Any) -> list[Any]:
    return [pt.switch(pt.lt(pt.abs(gradient), np.inf), gradient, 0.0)]


def finite_gradient(value: Any) -> Any:
    """The same value. An element with no weight gives it 0 · ∞, which is taken as 0."""
    if not value.ndim:
        return value
    loop: Any = Loop(run_copy, value.type.shape, adjoint=finite_adjoint)
    return loop(value.astype("float64"))


def per_draw(like: Any, vectors: tuple[str, ...], given: dict[str, Any]) -> dict[str, Any]:
    """Arguments with an entry, and so a gradient, for each draw in `like`."""
    zeros = np.zeros(like.shape) if isinstance(like, np.ndarray) else pt.zeros_like(like)
    return {
        key: value
        if isinstance(value, pt.TensorConstant)
        else finite_gradient(value if key in vectors else value + zeros)
        for key, value in given.items()
    }


def log_density(family: Any, value: Any, **given: Any) -> Any:
    """PyMC's, less its check of the arguments, which rejects every element if one fails."""
    blanks = {key: argument.type() for key, argument in given.items()}
    draws, point = family.dist(**blanks), value.type()
    logs = pm.logp(draws, point.astype(draws.dtype))
    while checks := [
        part
        for part in ancestors([logs])
        if part.owner and isinstance(part.owner.op, CheckParameterValue)
    ]:
        unchecked = checks[0].owner.inputs[0]
        logs = unchecked if checks[0] is logs else graph_replace(logs, {checks[0]: unchecked})
    filled = {point: value} | {blanks[key]: given[key] for key in given}
    return graph_replace(logs, filled, strict=False)


def log_densities(
    family: Any, value: Any, like: Any, vectors: tuple[str, ...] = (), **given: Any
) -> Any:
    """Of independent elements, in the shape of `like`."""
    return log_density(family, **per_draw(like, vectors, {"value": value, **given}))


def log_sum(terms: Any) -> Any:
    """log Σ exp over the last axis. PyTensor's own underflows unless the graph is optimised."""
    top = pytensor.gradient.disconnected_grad(terms.max(axis=-1))
    top = pt.switch(pt.isinf(top), 0.0, top)
    return top + pt.log(pt.exp(terms - top[..., None]).sum(axis=-1))


def finite_or_impossible(logs: Any) -> Any:
    return pt.switch(pt.isnan(logs), -np.inf, logs)
