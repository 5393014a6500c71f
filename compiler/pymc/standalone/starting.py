"""A starting path near the data.

`target` maps a flat vector of unconstrained values to the log density and its gradient, and
`blocks` are the slices of that vector that belong to each variable.
"""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.optimize
from pytensor.graph import ancestors
from pytensor.scan.op import Scan


def is_usable(target: Any, point: Any) -> bool:
    return all(np.isfinite(part).all() for part in target(point))


def usable_point(target: Any, point: Any, blocks: list[slice], rng: Any, tries: int) -> Any:
    """The point, or one found by shifting whole variables, with a finite density; or None."""
    trial = point
    for _ in range(tries):
        if is_usable(target, trial):
            return trial
        trial = point.copy()
        for block in blocks:
            reach = 10 ** rng.uniform(-3, 2) * rng.choice([0, 1, 1 + np.abs(point[block]).max()])
            trial[block] += reach * (rng.normal() + 0.01 * rng.normal(size=trial[block].shape))
    return None


def local_scales(target: Any, point: Any, blocks: list[slice], rng: Any) -> Any:
    """For each variable, about how far its elements can move while the rest stay still."""
    scales, gradient = np.ones_like(point), target(point)[1]
    for block in blocks:
        direction, scale = np.zeros_like(point), 1.0
        direction[block] = rng.choice([-1, 1], direction[block].shape)
        for _ in range(30):
            value, moved = target(point + scale * direction)
            bend = abs((moved - gradient) @ direction) * scale / np.abs(direction).sum()
            bend = bend if np.isfinite(bend + value) else np.inf
            if 0.3 < bend < 3:
                break
            scale /= np.sqrt(np.clip(bend, 0.01, 30))
        scales[block] = scale
    return scales


def climb(target: Any, point: Any, blocks: list[slice], rng: Any, evaluations: int) -> Any:
    """Raise the density by moving only these variables."""
    moving, best = np.r_[tuple(blocks)], point.copy()

    def cost(shift: Any, origin: Any, scales: Any, worst: float) -> tuple[float, Any]:
        trial = origin.copy()
        trial[moving] += scales * shift
        value, gradient = target(trial)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return -value, -gradient[moving] * scales
        return worst, np.zeros_like(shift)

    for _ in range(3):  # the scales change as the path nears the data
        scales, height = local_scales(target, best, blocks, rng)[moving], target(best)[0]
        found = scipy.optimize.minimize(
            cost,
            np.zeros(len(moving)),
            args=(best, scales, 1 - height),
            jac=True,
            method="L-BFGS-B",
            options={"maxfun": evaluations // 3, "ftol": 1e-7},
        )
        trial = best.copy()
        trial[moving] += scales * found.x
        if is_usable(target, trial) and target(trial)[0] > height:
            best = trial
    return best


def layout(model: Any) -> tuple[Any, dict[Any, slice], list[slice]]:
    """The flat initial point, each value variable's slice, and the slices of all but params."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        initial = model.initial_point(random_seed=0)
    parts = [np.ravel(initial[value.name]) for value in model.value_vars]
    ends = np.cumsum([len(part) for part in parts])
    blocks = {
        value: slice(end - len(part), end)
        for value, part, end in zip(model.value_vars, parts, ends, strict=True)
    }
    # A param keeps the name that the model gave it, which cannot hold a space.
    hidden = [block for value, block in blocks.items() if " " in value.name]
    return np.concatenate(parts), blocks, hidden


def unpacker(model: Any, blocks: dict[Any, slice]) -> Any:
    """A function from a flat vector to the model's own form of a point."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        shapes = {name: np.shape(value) for name, value in model.initial_point(0).items()}
    return lambda flat: {v.name: flat[at].reshape(shapes[v.name]) for v, at in blocks.items()}


def course_target(model: Any, blocks: dict[Any, slice]) -> Any:
    """A target that has the prior, and a pull towards the course of each series of angles in place
    of the data. It is None if no path is seen through angles."""
    if not hasattr(model, "off_course"):
        return None
    (off_course,) = model.replace_rvs_by_values([model.off_course])
    # As if each point of a course had an sd of 0.1, which is far less than a turn.
    height = model.logp(model.free_RVs + model.potentials) - 0.5 * off_course / 0.1**2
    slopes = pytensor.grad(height, model.value_vars, disconnected_inputs="ignore")
    loops = any(node.owner and isinstance(node.owner.op, Scan) for node in ancestors([off_course]))
    function = model.compile_fn(
        [height, pt.concatenate([slope.ravel() for slope in slopes])],
        inputs=model.value_vars,
        on_unused_input="ignore",
        mode="NUMBA" if loops else "FAST_COMPILE",  # only a loop repays the compiling
    )
    unpack = unpacker(model, blocks)
    return lambda flat: function(unpack(flat))


def start_near_data(model: Any) -> None:
    """Set the initial path to the likeliest one, with the params at typical values."""
    point, blocks, hidden = layout(model)
    rng, unpack = np.random.default_rng(0), unpacker(model, blocks)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
        function = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)

        def target(flat: Any) -> Any:
            return function(unpack(flat))

        point = usable_point(target, point, hidden, rng, tries=50)
        if point is None:
            return
        if on_course := course_target(model, blocks):
            point = climb(on_course, point, hidden, rng, evaluations=300)
        best = unpack(climb(target, point, hidden, rng, evaluations=300))
    for variable in model.free_RVs:
        if " " in variable.name and variable.name in best:
            model.set_initval(variable, best[variable.name])
