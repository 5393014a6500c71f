"""Which methods there are, which apply to a model, and which to choose. This imports no numba."""

from __future__ import annotations

import functools
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from driftline.common.errors import DriftlineError, ModelError
from driftline.compiler.program import Program
from driftline.compiler.promotion import promote_while
from driftline.compiler.pymc.support import pymc_obstacle
from driftline.compiler.structure.conditional import keeps_uncertain
from driftline.compiler.structure.finite import finite_obstacle
from driftline.compiler.structure.gaussian import gaussian_obstacle
from driftline.compiler.structure.trellis import odsa_obstacle
from driftline.compiler.structure.wide_sense import wide_sense_obstacle

Obstacle = Callable[[Program], DriftlineError | None]


class Filter(NamedTuple):
    """All that the rest of Driftline knows of a filter until it is run.

    Its `family` names two modules: `inference/FAMILY/engine.py`, with `new_engine`, and
    `compiler/kernels/FAMILY.py`, with `listing`. It is `faithful` if it makes no approximation but
    Monte Carlo error. `options` are those that it reads.
    """

    family: str
    obstacle: Obstacle | None = None
    faithful: bool = True
    smooths: bool = True
    options: tuple[str, ...] = ()


_OF_PARTICLES = ("particles", "replicates", "resample", "ess_threshold", "moves")
FILTERS = {
    "kalman": Filter("gaussian", functools.partial(gaussian_obstacle, "kalman")),
    "ekf": Filter("gaussian", functools.partial(gaussian_obstacle, "ekf"), faithful=False),
    "ukf": Filter("gaussian", functools.partial(gaussian_obstacle, "ukf"), faithful=False),
    "hmm": Filter("hmm", finite_obstacle),
    "bootstrap": Filter("particle", options=_OF_PARTICLES),
    "smc": Filter("particle", options=_OF_PARTICLES),
    "wide-sense": Filter(
        "wide_sense",
        wide_sense_obstacle,
        faithful=False,
        smooths=False,
        options=("particles", "order"),
    ),
}
GAUSSIAN = tuple(name for name, entry in FILTERS.items() if entry.family == "gaussian")
METHODS = {
    "filter": tuple(FILTERS),
    "smooth": (*(name for name, entry in FILTERS.items() if entry.smooths), "odsa", "nuts"),
    "forecast": tuple(FILTERS),
    "fit": ("smc", "pmmh", "nuts", "mle"),
}


@functools.lru_cache(maxsize=64)
def obstacle(method: str, program: Program) -> DriftlineError | None:
    """Why a method cannot take the model, if it cannot."""
    find = FILTERS[method].obstacle if method in FILTERS else _OTHER_OBSTACLES.get(method)
    return find(program) if find else None


def kernel_source(program: Program, method: str) -> str:
    """The code that a filter or ODSA runs."""
    family = FILTERS[method].family if method in FILTERS else method
    return import_module(f"driftline.compiler.kernels.{family}").listing(method, program)


def _whole_param(program: Program) -> DriftlineError | None:
    for param, prior in zip(program.params, program.priors, strict=True):
        if param in program.free_params and prior.distribution.support().whole:
            message = f"mle needs continuous params, and '{param.name}' is a whole number"
            return ModelError(message, prior.span, "fix it with --set, or use --method smc")
    return None


_OTHER_OBSTACLES: dict[str, Obstacle] = {
    "odsa": odsa_obstacle,
    "nuts": pymc_obstacle,
    "mle": _whole_param,
}


def choose(task: str, program: Program) -> tuple[str, str]:
    """The method that `auto` stands for, and why."""
    if task == "fit":
        return "smc", "it applies to every model, and gives the evidence"
    given = ", given its params" if program.free_params else ""
    if obstacle("kalman", program) is None:
        return "kalman", f"the model is linear and Gaussian{given}, so this is exact"
    if obstacle("hmm", program) is None:
        return "hmm", "the states take finitely many values, so this is exact"
    return "smc", "no exact method applies"


def advice(method: str, program: Program) -> list[str]:
    """What to say before a run that a change to the model would make far quicker."""
    only_start_is_random = program.init.draws and not program.step.draws
    if not (program.free_params and only_start_is_random):
        return []
    if method not in ("auto", "smc", "pmmh", "mle") or choose("filter", program)[0] != "smc":
        return []
    return [
        "the start is random and the step has no noise, so a particle filter may be very slow; "
        "declare each starting value as a param, and set the state to it in init"
    ]


@functools.lru_cache(maxsize=32)
def integrate_out(method: str, program: Program) -> Program:
    """The program in which the params that this filter can learn analytically are states."""
    if method == "smc":
        return promote_while(program, keeps_uncertain)
    if method in GAUSSIAN:
        return promote_while(program, lambda trial, _: obstacle("kalman", trial) is None)
    return program
