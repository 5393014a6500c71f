"""The table of methods: one record for each."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

from driftline.common.errors import DriftlineError, ModelError
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.conditional import keeps_uncertain
from driftline.compiler.transforms.promotion import promote_while
from driftline.inference.core.job import Lazy, Method

TASKS = ("filter", "smooth", "forecast", "fit")

_STATE_TASKS = ("filter", "smooth", "forecast")
_PARTICLE_OPTIONS = ("particles", "replicates", "resample", "ess_threshold", "moves")
SAMPLER_OPTIONS = ("draws", "chains", "replicates")
ESTIMATE = Lazy("driftline.inference.estimation:estimate")
_ISLANDS = Lazy("driftline.inference.parameters.smc:chains_and_draws")
_ADJOINT = "driftline.inference.filters.adjoint.likelihood"
_SUMMED = Lazy("driftline.inference.filters.sums.likelihood:PanelLikelihood")
_NO_GRADIENT = "driftline.compiler.kernels.adjoint.obstacles"


@functools.lru_cache(maxsize=32)
def _linear_params(_task: str, program: Program) -> Program:
    return promote_while(program, lambda trial, _: KALMAN.obstacle(trial) is None, flat=True)


@functools.lru_cache(maxsize=32)
def _conditionally_linear_params(task: str, program: Program) -> Program:
    # A particle smoother needs a value of everything on each path, so it integrates nothing out.
    return program if task == "smooth" else promote_while(program, keeps_uncertain)


def _whole_param(program: Program) -> ModelError | None:
    for param, prior in zip(program.params, program.priors, strict=True):
        if param in program.free_params and prior.distribution.support().whole:
            message = f"mle needs continuous params, and '{param.name}' is a whole number"
            return ModelError(message, prior.span, "fix it with --set, or use --method smc")
    return None


@dataclass(frozen=True)
class _FirstOf:
    """Unlike a closure, it can be sent to another process."""

    finders: tuple[Lazy, ...]

    def __call__(self, program: Program) -> DriftlineError | None:
        return next(filter(None, (find(program) for find in self.finders)), None)


def _weighing(name: str, *others: Lazy) -> Callable[[Program], DriftlineError | None]:
    """The obstacles to a method that weighs by the density of the readings."""
    finders = (*others, Lazy("driftline.compiler.structure.noiseless:noiseless_obstacle", (name,)))
    return _FirstOf(finders)


def _gaussian(name: str, faithful: bool = False, auto: str = "") -> Method:
    return Method(
        name,
        _STATE_TASKS,
        ESTIMATE,
        Lazy("driftline.compiler.structure.gaussian:gaussian_obstacle", (name,)),
        options=() if faithful else ("self_check",),
        auto=auto,
        faithful=faithful,
        exact_if_linear=True,
        flat_starts=True,
        deterministic=True,
        source=Lazy("driftline.compiler.kernels.gaussian:listing", (name,)),
        engine=Lazy("driftline.inference.filters.gaussian.engine:new_engine", (name, faithful)),
        likelihood=Lazy(f"{_ADJOINT}:gaussian_likelihood", (name, faithful)),
        summed=_SUMMED,
        find_gradient_obstacle=Lazy(f"{_NO_GRADIENT}:gradient_obstacle", (name,)),
        promote=_linear_params,
        population=_ISLANDS,
    )


KALMAN = _gaussian(
    "kalman", faithful=True, auto="the model is linear and Gaussian{given}, so this is exact"
)
HMM = Method(
    "hmm",
    _STATE_TASKS,
    ESTIMATE,
    _weighing("hmm", Lazy("driftline.compiler.structure.finite:finite_obstacle")),
    deterministic=True,
    auto="the states take finitely many values, so this is exact",
    source=Lazy("driftline.compiler.kernels.hmm:listing"),
    engine=Lazy("driftline.inference.filters.hmm.engine:HmmEngine"),
    likelihood=Lazy("driftline.inference.filters.hmm.gradient:new_likelihood"),
    summed=_SUMMED,
    find_gradient_obstacle=Lazy(f"{_NO_GRADIENT}:chain_obstacle"),
    population=_ISLANDS,
)
BOOTSTRAP = Method(
    "bootstrap",
    _STATE_TASKS,
    ESTIMATE,
    _weighing("bootstrap"),
    options=_PARTICLE_OPTIONS,
    source=Lazy("driftline.compiler.kernels.particle:listing", (False,)),
    engine=Lazy("driftline.inference.filters.particle.engine:new_engine", (False,)),
    likelihood=Lazy(f"{_ADJOINT}:deterministic_likelihood"),
    summed=_SUMMED,
    find_gradient_obstacle=Lazy(f"{_NO_GRADIENT}:deterministic_obstacle"),
    population=_ISLANDS,
)
# Users know two methods as `smc`: this particle filter, and SMC² over the params.
ADAPTED = Method(
    "smc",
    _STATE_TASKS,
    ESTIMATE,
    Lazy("driftline.compiler.structure.noiseless:adapted_obstacle"),
    options=_PARTICLE_OPTIONS,
    auto="no exact method applies",
    source=Lazy("driftline.compiler.kernels.particle:listing", (True,)),
    engine=Lazy("driftline.inference.filters.particle.engine:new_engine", (True,)),
    likelihood=Lazy(f"{_ADJOINT}:deterministic_likelihood"),
    summed=_SUMMED,
    find_gradient_obstacle=Lazy(f"{_NO_GRADIENT}:deterministic_obstacle"),
    promote=_conditionally_linear_params,
    population=_ISLANDS,
)
LAPLACE = Method(
    "laplace",
    ("smooth",),
    Lazy("driftline.inference.states.laplace:run_laplace"),
    _weighing("laplace", Lazy("driftline.compiler.kernels.laplace:laplace_obstacle")),
    options=("particles", "draws", "chains"),
    auto="the states are continuous, so weights can correct a Gaussian fitted to the whole path",
    worth_trying=Lazy("driftline.compiler.kernels.laplace:worth_trying"),
    flat_priors=True,
    flat_starts=True,
    resumes=False,
    source=Lazy("driftline.compiler.kernels.laplace:listing"),
    likelihood=Lazy("driftline.inference.filters.laplace.likelihood:LaplaceLikelihood"),
    summed=_SUMMED,
    without_noise=BOOTSTRAP,
    find_gradient_obstacle=Lazy("driftline.compiler.kernels.laplace:gradient_obstacle"),
)
SMC_SQUARED = Method(
    "smc",
    ("fit",),
    Lazy("driftline.inference.parameters.smc:fit"),
    options=("filter", *SAMPLER_OPTIONS),
    auto="it applies to every model, and gives the evidence",
    takes_panels=True,
    flat_starts=True,
    population=_ISLANDS,
)
PMMH = Method(
    "pmmh",
    ("fit",),
    Lazy("driftline.inference.parameters.pmmh:fit"),
    options=("filter", "draws", "chains"),
    ignores=("replicates",),
    auto="there is no gradient, and {lack}",
    flat_priors=True,
    flat_starts=True,
    solve_particle_panel=Lazy("driftline.inference.panels.particles.pmmh:fit"),
    population=Lazy("driftline.inference.parameters.pmmh:chains_and_draws"),
)
METHODS = (
    KALMAN,
    _gaussian("ekf"),
    _gaussian("ukf", auto="no exact method applies, and particles need noise on every reading"),
    HMM,
    BOOTSTRAP,
    LAPLACE,
    ADAPTED,
    Method(
        "enkf",
        _STATE_TASKS,
        ESTIMATE,
        Lazy("driftline.compiler.structure.ensemble:ensemble_obstacle"),
        options=("particles", "coordinates", "self_check"),
        auto="each row reads so many states that particles would collapse",
        needed=Lazy("driftline.compiler.structure.ensemble:defeats_particles"),
        faithful=False,
        source=Lazy("driftline.compiler.kernels.ensemble:listing"),
        engine=Lazy("driftline.inference.filters.ensemble.engine:EnsembleEngine"),
        population=_ISLANDS,
    ),
    Method(
        "wide-sense",
        ("filter", "forecast"),
        ESTIMATE,
        _weighing(
            "wide-sense", Lazy("driftline.compiler.structure.wide_sense:wide_sense_obstacle")
        ),
        options=("particles", "order", "self_check"),
        faithful=False,
        source=Lazy("driftline.compiler.kernels.wide_sense:listing"),
        engine=Lazy("driftline.inference.filters.wide_sense.engine:WideSenseEngine"),
    ),
    Method(
        "odsa",
        ("smooth",),
        Lazy("driftline.inference.states.odsa.smoother:run_odsa"),
        _weighing("odsa", Lazy("driftline.compiler.structure.trellis:odsa_obstacle")),
        options=("max_states", "gate", "levels"),
        faithful=False,
        resumes=False,
        source=Lazy("driftline.compiler.kernels.odsa:listing"),
    ),
    Method(
        "marginal",
        ("fit",),
        Lazy("driftline.inference.parameters.marginal.fitting:fit"),
        Lazy("driftline.compiler.kernels.prior:prior_gradient_obstacle"),
        options=("filter", "draws", "chains"),
        auto="the likelihood has a gradient, so the params can be sampled alone",
        flat_priors=True,
        flat_starts=True,
        needs_gradient=True,
        takes_panels=True,
        population=Lazy("driftline.inference.parameters.marginal.fitting:chains_and_draws"),
    ),
    SMC_SQUARED,
    PMMH,
    Method(
        "nuts",
        ("smooth", "fit"),
        Lazy("driftline.inference.parameters.nuts.fitting:run_nuts"),
        Lazy("driftline.compiler.pymc.support:pymc_obstacle"),
        options=("draws", "chains"),
        flat_priors=True,
        flat_starts=True,
        resumes=False,
        target="pymc",
        source=Lazy("driftline.compiler.pymc.script:pymc_script"),
        takes_panels=True,
    ),
    Method(
        "mle",
        ("fit",),
        Lazy("driftline.inference.parameters.mle.fitting:fit"),
        _whole_param,
        options=("filter", "guess", "starts", "passes", "cooling", "self_check"),
        likes_gradient=True,
        solve_particle_panel=Lazy("driftline.inference.panels.particles.mle:fit"),
        maximises=True,
        takes_panels=True,
        faithful=False,
        flat_priors=True,
        flat_starts=True,
    ),
)


def methods_for(task: str) -> dict[str, Method]:
    return {method.name: method for method in METHODS if task in method.tasks}


def named(name: str) -> list[Method]:
    """The methods with this name, whatever their tasks."""
    return [method for method in METHODS if method.name == name]


def most_general(task: str) -> Method:
    return SMC_SQUARED if task == "fit" else ADAPTED
