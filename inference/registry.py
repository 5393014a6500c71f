"""Every method, and the choice among them. This imports no numba.

The command line, `check`, `auto`, `compile` and `compare` know a method only by its record here.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from driftline.common.concerns import Concern
from driftline.common.errors import DriftlineError, ModelError, UsageError
from driftline.common.options import Options
from driftline.common.wording import choices, listed, quoted
from driftline.compiler.each import own_values, shared_params, with_effects_as_states
from driftline.compiler.lowering.settings import split_label
from driftline.compiler.program import Program
from driftline.compiler.promotion import promote_while
from driftline.compiler.structure.conditional import keeps_uncertain
from driftline.compiler.structure.noise import reads, state_symbols
from driftline.inference.core import offers
from driftline.inference.core.job import Job, Lazy, Method
from driftline.inference.core.panel import Panel
from driftline.inference.core.series import Floats, Series

TASKS = ("filter", "smooth", "forecast", "fit")

_OF_STATES = ("filter", "smooth", "forecast")
_OF_PARTICLES = ("particles", "replicates", "resample", "ess_threshold", "moves")
_OF_SAMPLERS = ("draws", "chains", "replicates")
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
        _OF_STATES,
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
    _OF_STATES,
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
    _OF_STATES,
    ESTIMATE,
    _weighing("bootstrap"),
    options=_OF_PARTICLES,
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
    _OF_STATES,
    ESTIMATE,
    Lazy("driftline.compiler.structure.noiseless:adapted_obstacle"),
    options=_OF_PARTICLES,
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
        _OF_STATES,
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
    Method(
        "smc",
        ("fit",),
        Lazy("driftline.inference.parameters.smc:fit"),
        options=("filter", *_OF_SAMPLERS),
        auto="it applies to every model, and gives the evidence",
        takes_panels=True,
        flat_starts=True,
        population=_ISLANDS,
    ),
    Method(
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
    ),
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


class Choice(NamedTuple):
    """A method for a task, the `filter` inside it if any, and the `reason` if `auto` took it.

    `Job` explains the `fallback` and the `sampler`.
    """

    task: str
    method: Method
    filter: Method | None
    program: Program
    reason: str
    fallback: Choice | None = None
    sampler: Choice | None = None
    draws: dict[str, Floats] | None = None
    params_only: bool = False

    def job(self, rows: Series | Panel, options: Options) -> Job:
        fallback, sampler = (c and c.job(rows, options) for c in (self.fallback, self.sampler))
        program, panel = self.program, None
        if isinstance(rows, Panel):
            panel, options = _with_guesses(program, rows.as_read_by(program), options)
            rows = panel.longest
        elif program.series_column:
            raise ModelError("this command cannot take a model with series")
        parts = self.task, self.method, self.filter, program, rows, options
        return Job(*parts, fallback, sampler, panel, self.draws, self.params_only)

    @property
    def needs_seed(self) -> bool:
        method = self.method
        return not method.deterministic or bool(
            self.draws or method.promoted(self.task, self.program).free_params
        )

    def advised(self, text: str) -> str:
        """A hint or remedy from this run, offering only what else can take the model."""

        def arguments(flag: str, names: list[str]) -> str:
            if flag == "--filter" and self.filter:
                return _offer(flag, names, "filter", self.program, self.filter)
            return _offer("--method", names, self.task, self.program, self.method)

        return offers.restated(text, arguments)

    def advised_concerns(self, concerns: Iterable[Concern]) -> list[Concern]:
        return [concern._replace(remedy=self.advised(concern.remedy)) for concern in concerns]

    def options_read(self) -> set[str]:
        method = self.method
        read = {"threads", *method.options}
        if self.filter:
            read |= set(self.filter.options) - set(method.ignores)
        elif self.draws:
            read -= {"replicates"}
        elif method.engine and method.promoted(self.task, self.program).free_params:
            read |= set(_OF_SAMPLERS)
        elif method.resamples and self.task == "smooth":
            read.add("chains")
        return read

    def advice(self) -> list[str]:
        """What to say before a run that a change to the model would make far quicker."""
        program = self.program
        only_start_is_random = program.init.draws and not program.step.draws
        if self.draws or not (only_start_is_random and program.free_params):
            return []
        if not (self.filter or self.method).resamples or KALMAN.obstacle(program) is None:
            return []
        return [
            "the start is random and the step has no noise, so a particle filter may be very slow; "
            "declare each starting value as a param, and set the state to it in init"
        ]


def _with_guesses(program: Program, panel: Panel, options: Options) -> tuple[Panel, Options]:
    """The guesses for single series move from the options to the panel."""
    if not (guesses := own_values(program, options.guess or {})):
        return panel, options
    rest = {
        key: value
        for key, value in (options.guess or {}).items()
        if split_label(key)[1] is None or split_label(key)[0] not in guesses
    }
    return replace(panel, guesses=guesses), replace(options, guess=rest or None)


def choose(
    task: str,
    name: str,
    program: Program,
    inner: str = "auto",
    draws: dict[str, Floats] | None = None,
) -> Choice:
    """The method with this name, or the one that "auto" stands for, and likewise its filter.

    With `draws` of the free params, it is a filter to run at each of them.

    Raises:
        DriftlineError: if there is no such method, or it cannot take the model.
    """
    method, reason = _named(task, name, program, "--method", inner), ""
    if draws and not method.engine:
        if name != "auto":
            message = f"{name} cannot run at each of the draws of --params"
            raise UsageError(message, hint="leave out --method, or give a fit by mle")
        method = _named("filter", name, program, "--method")
    if name == "auto":
        given = ", given its params" if program.free_params else ""
        lack = "it can update one series at a time" if program.series_column else "a prior is flat"
        reason = method.auto.format(given=given, lack=lack)
    choice = Choice(task, method, _inside(method, inner, program), program, reason)
    if draws:
        return choice._replace(draws=draws)
    if name == "auto" and (method.needs_gradient or method.worth_trying):
        general = "pmmh" if program.series_column and task == "fit" else "smc"
        with suppress(DriftlineError):
            choice = choice._replace(fallback=choose(task, general, program, inner))
    usual = automatic("filter", program) if method.likes_gradient and inner == "auto" else None
    if usual and usual is not choice.filter and (usual.resamples or not program.series_column):
        choice = choice._replace(fallback=choice._replace(filter=usual))
    if program.series_column:
        if shared_params(program) and not method.fits_panels:
            inner = "auto" if name == "auto" else name
            choice = choice._replace(sampler=choose("fit", "auto", program, inner))
        return choice
    promoted = method.promoted(task, program)
    # SMC needs priors to draw from, and a filter that goes row by row.
    if promoted.flat_priors if method.engine else method.likelihood and promoted.free_params:
        inner = "auto" if name == "auto" else name
        choice = choice._replace(sampler=choose("fit", "auto", promoted, inner))
    return choice


def choose_likelihood(program: Program, name: str = "auto") -> Choice:
    """A filter to run at given params. "auto" stands for one with a gradient, if there is any."""
    found = _differentiable(program, name) or _named("filter", name, program, "--filter")
    return Choice("filter", found, found, program, "")


def _inside(method: Method, name: str, program: Program) -> Method | None:
    if "filter" not in method.options:
        return None
    if program.series_column and method.fits_panels and not method.takes_panels:
        return _with_particles(method, name, program)
    if program.series_column and method.solve_particle_panel:
        return _differentiable(program, name) or _with_particles(method, name, program)
    if method.likes_gradient and (found := _liked(program, name)):
        return found
    if _needs_gradient(method, program) and (found := _differentiable(program, name)):
        return found
    _require_engine_or_gradient(program, name)
    if not _needs_gradient(method, program):
        return _named("filter", name, program, "--filter")
    named = _named("filter", name, program, "--filter")
    raise _no_gradient(method, named, program).with_hint("leave out --filter or --method")


def _needs_gradient(method: Method, program: Program) -> bool:
    """A panel's sum is made of gradient kernels, so without particles there is no other."""
    only_sums = "filter" in method.options and not method.solve_particle_panel
    return method.needs_gradient or bool(program.series_column and only_sums)


def _with_particles(method: Method, name: str, program: Program) -> Method:
    inside = _named("filter", ADAPTED.name if name == "auto" else name, program, "--filter")
    if not inside.resamples:
        message = f"on a model with series {method.name} needs a particle filter, not {inside.name}"
        raise UsageError(message, hint="leave out --filter or --method")
    return inside


def _require_engine_or_gradient(program: Program, name: str) -> None:
    """A filter with no engine is of no use to a method without its gradient, so say why."""
    for method in METHODS:
        find = method.find_gradient_obstacle if method.name == name and not method.engine else None
        if find and (error := method.obstacle(program) or find(with_effects_as_states(program))):
            raise error


def _liked(program: Program, name: str) -> Method | None:
    """As `_differentiable`, but `auto` keeps a filter that is exact even with no gradient."""
    usual = automatic("filter", program)
    if name == "auto" and usual and usual.deterministic and usual.faithful:
        return None
    return _differentiable(program, name)


def _differentiable(program: Program, name: str = "auto") -> Method | None:
    """The filter with a gradient that has this name, or that `auto` stands for."""
    methods: Iterable[Method | None]
    if name == "auto":
        sound = (m for m in METHODS if m.faithful or not m.exact_if_linear)
        tried = (method for method in sound if method.is_candidate(program))
        methods = itertools.chain([automatic("filter", program)], tried)
    else:
        methods = [method for method in METHODS if method.name == name]
    return next((method for method in methods if method and method.has_gradient(program)), None)


def _no_gradient(method: Method, inside: Method, program: Program) -> DriftlineError:
    message = f"{method.name} needs the likelihood's gradient, and that of {inside.name} has none"
    find = inside.find_gradient_obstacle
    cause = find and find(with_effects_as_states(program))
    if cause:
        return ModelError(f"{message}: {cause.message}", cause.span, "use --method smc")
    return ModelError(message, hint="use --method smc")


def _named(task: str, name: str, program: Program, flag: str, inner: str = "auto") -> Method:
    methods = methods_for(task)
    if name == "auto":  # if nothing applies, the most general method says why
        method = automatic(task, program, inner) or methods["smc"]
    elif isinstance(name, str) and name in methods:
        method = methods[name]
    else:
        raise UsageError(f"{task} has no method {quoted(str(name))}", hint=choices(name, methods))
    if error := obstacle(task, method, program, flag, inner):
        raise error
    return method


def automatic(task: str, program: Program, inner: str = "auto") -> Method | None:
    """The method that `auto` takes, if any applies."""
    methods = sorted(methods_for(task).values(), key=_preference)
    tried = (method for method in methods if method.auto and method.is_candidate(program))
    return next((method for method in tried if _applies(method, program, inner)), None)


def _preference(method: Method) -> tuple[bool, bool]:
    """Exact methods, any that the model needs, the other faithful ones, and then the rest."""
    is_exact = method.faithful and method.deterministic
    return not (is_exact or method.needed), not method.faithful


def obstacle(
    task: str, method: Method, program: Program, flag: str = "--method", inner: str = "auto"
) -> DriftlineError | None:
    """Why a method cannot take the model, with an offer of only those that can."""
    if (error := method.obstacle(program)) is None:
        if _has_filter(method, program, inner):
            return None
        if (usual := automatic("filter", program)) is None:
            return obstacle("filter", ADAPTED, program)
        if inner != "auto":  # the filter that was named will say why
            return None
        error = _no_gradient(method, usual, program)
    hint = offers.restated(error.hint, lambda _, names: _offer(flag, names, task, program, method))
    return error.with_hint(hint)


def approximates(method: Method, program: Program) -> bool:
    """Whether it is a filter with an error on this model that more work would not remove."""
    if method.faithful or method.engine is None:
        return False
    return not (method.exact_if_linear and KALMAN.obstacle(program) is None)


def _applies(method: Method, program: Program, inner: str = "auto") -> bool:
    return _has_filter(method, program, inner) and method.obstacle(program) is None


def _has_filter(method: Method, program: Program, inner: str) -> bool:
    if _needs_gradient(method, program):
        return _differentiable(program, inner) is not None
    if method.likes_gradient and _differentiable(program, inner):
        return True
    return "filter" not in method.options or automatic("filter", program) is not None


def _offer(flag: str, names: list[str], task: str, program: Program, tried: Method) -> str:
    """The flag with those of the names that would work in place of the method `tried`, or ""."""
    methods, usable = methods_for(task), []
    for name in names:
        method = methods.get(name)
        if name == "smc" and not (task == "fit" and _applies(methods[name], program)):
            method = automatic(task, program)
            method = methods[name] if method and method.worth_trying else method
        if method is None or method is tried or method in usable or not _applies(method, program):
            continue
        if method.deterministic and method.faithful:  # exact, so nothing else is worth naming
            return f"{flag} {method.name}"
        if name == "smc" or method.faithful or not _mean_may_leave_range(program):
            usable.append(method)
    return f"{flag} {listed([method.name for method in usable], 'or')}" if usable else ""


def _mean_may_leave_range(program: Program) -> bool:
    """Whether a random value can put a draw's arguments out of range. That only drops a particle,
    but it stops a filter that has one mean."""
    draws = [d for block in (program.init, program.step, program.observe) for d in block.draws]
    random = {*state_symbols(program), *(draw.value for draw in draws)}
    return reads([draw.distribution.valid() for draw in draws], random)
