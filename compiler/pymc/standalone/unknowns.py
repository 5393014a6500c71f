"""Free variables that are flat over a support. Their densities are added separately."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.replace import graph_replace

from driftline.compiler.pymc.standalone.angles import unwound
from driftline.compiler.pymc.standalone.families import wrap
from driftline.compiler.pymc.standalone.loops import decayed_sums
from driftline.compiler.pymc.standalone.tensors import prepend


def typical(value: Any) -> Any:
    """The value with each variable at the centre of its prior."""
    for variable in reversed(pm.modelcontext(None).free_RVs):
        value = graph_replace(value, {variable: support_point(variable)}, strict=False)
    with np.errstate(all="ignore"):
        return value.eval(mode="FAST_COMPILE")


def free_real(name: str, shape: tuple[int, ...], near: Any = None) -> Any:
    start = 0.0 if near is None else np.nan_to_num(typical(near), posinf=0, neginf=0)
    return pm.Flat(name, shape=shape, initval=np.broadcast_to(start, shape).copy())


def free_angle(name: str, shape: tuple[int, ...], near: Any = None) -> Any:
    return wrap(free_real(name, shape, near))


def free_from(name: str, shape: tuple[int, ...], first: Any, near: Any) -> Any:
    """Any real values, as distances from a first state that jumps by a turn at its cut."""
    return first + free_real(name, shape, near - first)


def free_bounded(
    name: str, shape: tuple[int, ...], near: Any = None, lower: Any = None, upper: Any = None
) -> Any:
    if lower is None or upper is None:
        bound, side = (upper, -1) if lower is None else (lower, 1)
        free = free_real(name, shape, None if near is None else pt.log(side * (near - bound)))
        pm.Potential(f"{name} jacobian", free.sum())
        return bound + side * pt.exp(free)
    free = free_real(name, shape, None if near is None else pt.log((near - lower) / (upper - near)))
    pm.Potential(f"{name} jacobian", pt.log(upper - lower) - pt.softplus(free) - pt.softplus(-free))
    return lower + (upper - lower) * pt.sigmoid(free)


def free_simplex(name: str, shape: tuple[int, ...], near: Any = None) -> Any:
    start = None if near is None else pt.log(near[..., :-1] / near[..., -1:])
    odds = free_real(name, (*shape[:-1], shape[-1] - 1), start)
    logs = pt.special.log_softmax(pt.concatenate([odds, pt.zeros((*shape[:-1], 1))], -1), axis=-1)
    pm.Potential(f"{name} jacobian", logs.sum())
    return pt.exp(logs)


def free_proportional(name: str, shape: tuple[int, ...], first: Any, near: Any) -> Any:
    """Any real values, on a scale that is logarithmic except close to 0."""
    size = np.abs(typical(first))
    unit = 1e-3 * np.where(size > 0, size, 1.0)
    free = free_real(name, shape, pt.arcsinh(pt.switch(pt.lt(near * first, 0), first, near) / unit))
    pm.Potential(f"{name} jacobian", pt.log(unit * pt.cosh(free)))
    return unit * pt.sinh(free)


def filled(values: Any, point: Any) -> tuple[Any, Any]:
    """The data interpolated to the end of every step, and the values seen for each step."""
    steps, columns = np.arange(1, point[-1] + 1), values.reshape(len(values), -1).T
    seen = ~np.isnan(columns)
    guesses = [
        np.interp(steps, point[kept], column[kept]) if kept.any() else 0.0 * steps
        for column, kept in zip(columns, seen, strict=True)
    ]
    shape = values.shape[1:]
    return np.transpose(guesses).reshape(-1, *shape), seen.sum(axis=1).reshape(shape) / len(steps)


def through_data(first: Any, values: Any, point: Any) -> Any:
    """Straight lines from the first state through the data. Far from the data, a likelihood with
    heavy tails can hold a path in a false mode."""
    return pt.constant(filled(np.concatenate([typical(first)[None], values]), np.r_[0, point])[0])


def through_angles(first: Any, values: Any, point: Any) -> Any:
    return through_data(first, unwound(values, point, typical(first)), point)


def free_guided(name: str, first: Any, values: Any, point: Any, **guide: Any) -> Any:
    """Any real values, in coordinates that are close to independent standard normals if
    x' ~ Normal(rate * x + drift, scale) and values ~ Normal(gain * x + offset, error).

    They are the innovations of a steady-state smoother. Where the guess is poor, sampling is
    slower but no less right.
    """
    guess, share = filled(values, point)
    decay, change = guided_steps(name, guess, share, len(guess), None, **guide)
    return decayed_sums(decay, prepend(first, change), (len(guess) + 1, *guess.shape[1:]))[1:]


def guided_steps(
    name: str,
    guess: Any,
    share: Any,
    n_steps: Any,
    linked: Any,
    *,
    rate: Any,
    drift: Any,
    scale: Any,
    gain: Any,
    offset: Any,
    error: Any,
) -> tuple[Any, Any]:
    """The `decay` and `change` in x' = decay * x + change. If the steps are those of many series,
    `linked` is 1 between two steps of the same one, and otherwise 0."""
    shape, guess = guess.shape, (guess - offset) / gain
    variance, usual_rate = (
        value.mean(axis=0) if value.ndim == len(shape) and linked is None else value
        for value in (scale**2, rate)
    )
    # What one step's data, and then all later data, say about a state, against the step's noise.
    own = variance * (share + 1e-12) * (gain / error) ** 2
    own = own**2 / (own + n_steps**-2.0)  # a short series never reaches the steady state
    half = (1 - usual_rate**2 - own) / 2
    later = pt.sqrt(half**2 + own) - half
    kept = 1 / (1 + later)
    decay, drift = kept * rate + np.zeros(shape), drift + np.zeros(shape)
    last, onward = later * guess, decay[1:]
    coming = (own * guess)[:-1] - (later * decay * drift)[1:]
    if linked is not None:
        coming, onward = pt.switch(linked, coming, last[:-1]), linked * onward
    pull = decayed_sums(onward, pt.concatenate([coming, last[-1:]]), shape, True)
    spread = pt.abs(scale) * pt.sqrt(kept)
    free = pm.Flat(name, shape=shape)
    pm.Potential(f"{name} jacobian", pt.log(spread) + np.zeros(shape))
    return decay, kept * (drift + pull) + spread * free
