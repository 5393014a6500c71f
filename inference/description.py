"""What the compiler found in a model, in plain sentences. This imports no numba."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftline.common.wording import listed
from driftline.compiler.ir.program import Program, Variable
from driftline.compiler.kernels.density import step_density
from driftline.compiler.kernels.particle import adapters, transition
from driftline.compiler.structure.masks import Flags
from driftline.compiler.structure.noise import drawn_on, random_elements
from driftline.compiler.transforms.each import one_series
from driftline.inference.registry import ADAPTED, HMM, KALMAN, automatic, methods_for


def describe(program: Program) -> list[str]:
    if program.series_column is None:
        return _of_one(program, learns=True)
    found = [f"Each value of '{program.series_column}' is a series with states of its own."]
    alone = one_series(program)
    if effects := [p.name for p in program.free_params if p not in alone.params]:
        found.append(
            f"As a random effect, each series carries among its states: {listed(effects)}."
        )
    return found + _of_one(alone, learns=False)


def _of_one(program: Program, learns: bool) -> list[str]:
    """If it `learns`, a filter may take params into the state."""
    method = automatic("filter", program)
    given = ", given the params" if program.free_params else ""
    if not program.states:
        found = ["There are no states."]
    elif method is KALMAN:
        found = [f"The model is linear-Gaussian{given}."]
    elif method is HMM:
        found = ["The model is finite-state."]
    else:
        smooth = methods_for("filter")["ekf"].obstacle(program) is None
        found = [f"The model is not linear-Gaussian{', but it is differentiable' * smooth}."]
    found += _determinism(program)
    promoted = method.promoted("filter", program) if method and learns else program
    if learnt := [p.name for p in program.free_params if p not in promoted.params]:
        found.append(f"When filtering, {listed(learnt)} can be integrated out analytically.")
    return found + (_adaptations(promoted, program) if method is ADAPTED else [])


def _determinism(program: Program) -> list[str]:
    random, found = random_elements(program), []
    if not random.all():
        found.append(f"Deterministic, given the params: {_names(program.states, ~random)}.")
    if (quiet := random & ~drawn_on(program, program.step)).any():
        found.append(f"Deterministic, given the old states: {_names(program.states, quiet)}.")
    return found


def _adaptations(promoted: Program, program: Program) -> list[str]:
    marginal, _, unsampled = adapters(promoted, marginalise=True)
    found = []
    if marginal.order:
        names = _names(promoted.states, marginal.flags)
        found.append(f"Conditionally linear-Gaussian, so Rao-Blackwellised by smc: {names}.")
    if guide := transition(marginal, promoted.step, unsampled, guided=True)[1]:
        kind = "the optimal proposal" if guide.optimal else "a linearised proposal"
        found.append(f"smc guides its particles by {kind}.")
    if random_elements(program).any() and step_density(program) is None:
        found.append(
            "The step has no density, so particle smoothing follows the particles' ancestry."
        )
    return found


def _names(variables: Sequence[Variable], flags: Flags) -> str:
    names = []
    for variable, own in zip(
        variables, np.split(flags, np.cumsum([v.size for v in variables])), strict=False
    ):
        names += [variable.name] if own.all() else [variable.labels[k] for k in np.flatnonzero(own)]
    return ", ".join(names)
