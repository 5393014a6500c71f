"""Whether the ensemble Kalman filter can take a model, and whether particles could not."""

from __future__ import annotations

import numpy as np

from driftline.common.errors import DriftlineError, ModelError
from driftline.compiler.distributions.derived import Derived
from driftline.compiler.ir.graph import Node, broadcast, concat
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.structure.angles import element_periods
from driftline.compiler.structure.gaussian.suitability import MOST_ELEMENTS
from driftline.compiler.structure.masks import Flags, split
from driftline.compiler.structure.noise import depends, noise_form, random_elements, state_symbols
from driftline.compiler.structure.state_ranges import state_ranges
from driftline.compiler.transforms.derivatives import AFFINE, degrees

# The particles that a filter needs grow exponentially with what one row tells (Snyder and others,
# 2008). From about these sizes, no number that can be afforded is enough.
MANY_STATES, MANY_READINGS = 30, 20
_OTHERS = "use --method smc or ukf"


def ensemble_obstacle(program: Program) -> DriftlineError | None:
    if not program.states:
        return ModelError("enkf needs a model with states", hint=_OTHERS)
    random, owners = random_elements(program), [s for s in program.states for _ in range(s.size)]
    unfit = {
        "a whole number": state_ranges(program).whole,
        "an angle": element_periods(program, program.states) > 0,
    }
    for what, flags in unfit.items():
        for state in (owners[k] for k in np.flatnonzero(flags & random)[:1]):
            message = f"enkf moves its members along a line, but '{state.name}' is {what}"
            return ModelError(message, state.span, _OTHERS)
    for draw in program.observe.draws:
        if draw.observed and (problem := _unreadable(program, draw, random)):
            return ModelError(f"enkf {problem}", draw.span, "use --method smc")
    return None


def _unreadable(program: Program, draw: Draw, random: Flags) -> str:
    law, label = draw.distribution, f"'{draw.label}'"
    if isinstance(law, Derived):
        return f"needs a reading's mean and variance, and {label} is rounded, censored or bent"
    if law.support().circular:
        return f"compares readings along a line, but {label} is an angle"
    if law.support().total is not None:
        return f"cannot take readings with a known total, as {label} has"
    if (moments := law.moments()) is None:
        return f"needs a reading's mean and variance, and {law.name} gives {label} none"
    varying = split(state_symbols(program), random)
    varying |= {d.value: np.ones(d.value.shape, bool) for d in program.observe.draws}
    in_mean, in_variance = (depends(program, node, varying).any() for node in moments)
    if in_variance and not in_mean:
        return f"learns from a reading's mean, and the states set only the spread of {label}"
    return ""


def reading_means(program: Program) -> Node:
    """Of the obs end to end, given the states and the draws of `observe`."""
    return by_column(
        program,
        {d: m[0] for d in program.observe.draws if d.observed and (m := d.distribution.moments())},
    )


def by_column(program: Program, values: dict[Draw, Node]) -> Node:
    """A value for each observed draw, as one vector in the order of the data's columns."""
    sizes = [obs.size for obs in program.observations]
    starts = dict(zip(program.observations, np.cumsum([0, *sizes]), strict=False))
    columns = [starts[d.observed[0]] + d.observed[1].ravel() for d in values if d.observed]
    joined = concat(broadcast(value, draw.value.shape) for draw, value in values.items())
    return joined[np.argsort(np.concatenate([np.zeros(0, int), *columns]))]


def defeats_particles(program: Program) -> bool:
    """Whether many readings tell of many states, which cannot be integrated out."""
    states = sum(state.size for state in program.states)
    if states < MANY_STATES or sum(obs.size for obs in program.observations) < MANY_READINGS:
        return False
    if program.series_column or ensemble_obstacle(program):
        return False
    random = random_elements(program)
    varying = split(state_symbols(program), random)
    if depends(program, reading_means(program), varying).sum() < MANY_READINGS:
        return False
    return bool(_bent(program, random).sum() >= MANY_STATES or random.sum() > MOST_ELEMENTS)


def bunches(program: Program) -> bool:
    """Whether members should be mixed: the step is not linear, and no state has a bound to pass."""
    random, bounds = random_elements(program), state_ranges(program)
    is_bounded = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
    return bool(_bent(program, random).any() and not (is_bounded & random).any())


def _bent(program: Program, random: Flags) -> Flags:
    """The elements whose step is not linear in the states."""
    varying, step = split(state_symbols(program), random), noise_form(program, program.step).value
    return degrees([step], varying, program.constants)[step] > AFFINE
