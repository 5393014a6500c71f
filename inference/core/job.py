"""A method, and one job for it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from driftline.common.errors import DriftlineError, ModelError
from driftline.common.options import Options
from driftline.compiler.ir.program import Program, Variable
from driftline.compiler.structure.flat import flat_prior_obstacle, flat_start_obstacle
from driftline.compiler.transforms.each import given_effects, shared_model, with_effects_as_states
from driftline.inference.core.panel import Panel
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Series
from driftline.inference.core.snapshots import Saver

if TYPE_CHECKING:
    from driftline.inference.core.engine import Engine
    from driftline.inference.core.likelihood import DifferentiableLikelihood, SeriesLikelihood

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Lazy:
    """A function, as "module:name" and any first arguments. Nothing is imported until its call."""

    path: str
    arguments: tuple[Any, ...] = ()

    def __call__(self, *arguments: Any) -> Any:
        module, name = self.path.split(":")
        return getattr(import_module(module), name)(*self.arguments, *arguments)


@dataclass(frozen=True)
class Method:
    """All that the rest of Driftline knows of a method until it is run.

    Attributes:
        tasks: which of `filter`, `smooth`, `forecast` and `fit` it answers.
        solve: does a job.
        find_obstacle: the line that rules it out for a model, if there is one.
        options: those that it reads. With "filter" among them it runs a filter inside, and reads
            that one's options too, apart from those that it `ignores`.
        auto: why `auto` takes it. Of those that have such a reason and apply, it takes the first
            that is faithful, or else the first.
        worth_trying: for a method that only a run can judge, whether `auto` should try it. If it
            proves `Unsuited`, `smc` takes over.
        needed: whether the model is beyond all the others but exact ones. Only then does `auto`
            take it, faithful or not.
        faithful: it aims at the whole posterior, with no approximation but Monte Carlo error.
        exact_if_linear: it is the Kalman filter on any model which that can take.
        deterministic: it needs no seed, unless there are params to sample.
        flat_priors: it takes `Flat()` and `HalfFlat()` priors, as it need not draw from them.
        flat_starts: it takes them in `init`, or leaves that to `find_obstacle` or to its filter.
        needs_gradient: the filter inside must be one that `has_gradient`.
        likes_gradient: `auto` gives it such a filter if there is one, with the usual in reserve.
        maximises: it maximises over a flat `each param`, which any other method integrates out.
        takes_panels: `solve` reads `Job.panel`. Any other method for states is given one series at
            a time, and any other for `fit` refuses a model with `series`.
        solve_particle_panel: stands in for `solve` on a panel whose filter has particles.
        resumes: it can carry on from a checkpoint part of the way through.
        source: the code that it runs, for `target`. Without any, that is its inner filter's.
        engine: for a filter, its engine for (program, series, options, predictive).
        likelihood: its `DifferentiableLikelihood` for (program, series, options), if it has one.
        summed: the same for a job with a panel.
        without_noise: the filter that it runs on a panel whose only noise is in `each param`s.
        find_gradient_obstacle: the line that leaves that likelihood with no exact gradient.
        promote: for a filter, the program in which the params that it can learn analytically for
            a task are states.
        population: its chains, and the draws in each, when it draws a path for each of them.
    """

    name: str
    tasks: tuple[str, ...]
    solve: Callable[[Job, Services], Run]
    find_obstacle: Callable[[Program], DriftlineError | None] | None = None
    options: tuple[str, ...] = ()
    ignores: tuple[str, ...] = ()
    auto: str = ""
    worth_trying: Callable[[Program], bool] | None = None
    needed: Callable[[Program], bool] | None = None
    faithful: bool = True
    exact_if_linear: bool = False
    deterministic: bool = False
    flat_priors: bool = False
    flat_starts: bool = False
    needs_gradient: bool = False
    likes_gradient: bool = False
    maximises: bool = False
    takes_panels: bool = False
    solve_particle_panel: Callable[[Job, Services], Run] | None = None
    resumes: bool = True
    target: str = "numba"
    source: Callable[[Program], str] | None = None
    engine: Callable[[Program, Series, Options, bool], Engine] | None = None
    likelihood: Callable[[Program, Series, Options], SeriesLikelihood] | None = None
    summed: Callable[[Job, Workers | None], DifferentiableLikelihood] | None = None
    without_noise: Method | None = None
    find_gradient_obstacle: Callable[[Program], DriftlineError | None] | None = None
    promote: Callable[[str, Program], Program] | None = None
    population: Callable[[Options], tuple[int, int]] | None = None

    @property
    def resamples(self) -> bool:
        """Whether it is a particle filter."""
        return "resample" in self.options

    @property
    def fits_panels(self) -> bool:
        return self.takes_panels or self.solve_particle_panel is not None

    def obstacle(self, program: Program) -> DriftlineError | None:
        """This and what follows judge a model with `series` with its random effects as states."""
        if program.series_column and "fit" in self.tasks and not self.fits_panels:
            message = f"{self.name} cannot take a model with series"
            return ModelError(message, hint="use --method marginal, pmmh, nuts or mle")
        program = with_effects_as_states(program)
        if program.flat_starts and not self.flat_starts:
            return flat_start_obstacle(self.name, program, "use --method kalman, ekf or nuts")
        if program.flat_priors and not self.flat_priors and "fit" in self.tasks:
            return self.prior_obstacle(program)
        return _obstacle(self.find_obstacle, program) if self.find_obstacle else None

    def is_candidate(self, program: Program) -> bool:
        if program.series_column and self.without_noise and _around(self.without_noise, program):
            return True
        if self.needed:
            return self.needed(program)
        return self.worth_trying is None or self.worth_trying(with_effects_as_states(program))

    def prior_obstacle(self, program: Program) -> DriftlineError | None:
        remedy = "fix it with --set, give it a proper prior, or use --method marginal, nuts or mle"
        return flat_prior_obstacle(self.name, remedy, program)

    def route(self, program: Program, maximises: bool = False) -> Route | None:
        """How it gives a panel a likelihood with a gradient, if it can."""
        return _route(self, program, maximises) if self.likelihood else None

    def has_gradient(self, program: Program) -> bool:
        if program.series_column:
            return self.route(program) is not None and self.route(program, True) is not None
        if self.likelihood is None or self.obstacle(program):
            return False
        return not (self.find_gradient_obstacle and _obstacle(self.find_gradient_obstacle, program))

    def promoted(self, task: str, program: Program) -> Program:
        if program.series_column:  # a shared param cannot join the state of each series
            return with_effects_as_states(program)
        return self.promote(task, program) if self.promote else program

    def new_engine(
        self, program: Program, series: Series, options: Options, predictive: bool = False
    ) -> Engine:
        """A `predictive` engine reports the obs as well as the states."""
        assert self.engine, f"{self.name} is not a filter"
        engine = self.engine(program, series, options, predictive)
        engine.origin = self.new_engine, program, predictive
        return engine


@functools.lru_cache(maxsize=64)
def _obstacle(
    find: Callable[[Program], DriftlineError | None], program: Program
) -> DriftlineError | None:
    return find(program)


class Route(NamedTuple):
    """A filter, and the model of one series for it. Any free `each param` that is left there is
    integrated out, or maximised over, around that filter."""

    filter: Method
    program: Program


def _with_states(method: Method, program: Program, carried: Sequence[Variable]) -> Route | None:
    from driftline.compiler.kernels.effects import has_smooth_effects

    own = given_effects(program, tuple(param for param in program.params if param in carried))
    if own is None or not method.has_gradient(own):
        return None
    has_effects = any(param.each for param in own.free_params)
    return Route(method, own) if not has_effects or has_smooth_effects(own) else None


def _around(method: Method, program: Program) -> Route | None:
    is_own = any(param.each for param in program.free_params)
    return _with_states(method, program, ()) if is_own else None


@functools.lru_cache(maxsize=64)
def _route(method: Method, program: Program, maximises: bool) -> Route | None:
    """With every `each param` as a state that may be one; or for an exact filter, all it can."""
    if method.without_noise and (found := _around(method.without_noise, program)):
        return found
    own = [param for param in program.free_params if param.each]
    flat = {prior.label for prior in program.flat_priors}
    effects = [param for param in own if param.name not in flat]
    partly_set = {given.value_of for given in program.inputs}
    if not maximises and method.flat_starts:
        effects += [param for param in own if param.name in flat - partly_set]
    if found := _with_states(method, program, effects):
        return found
    carried = [param for param in own if param.name not in flat]
    if not method.deterministic:
        return _with_states(method, program, carried)
    carried, found = [], _with_states(method, program, ())
    for param in effects:
        if more := _with_states(method, program, [*carried, param]):
            carried, found = [*carried, param], more
    return found


class Unsuited(Exception):
    """Why a method hands its job over to the `fallback`."""


@dataclass(frozen=True)
class Job:
    """Everything that decides an answer, and nothing of the place where it is worked out.

    `filter` is the one inside a method for params. A forecast's series ends in empty rows.
    The `fallback` is done instead if the method proves `Unsuited` to the data. The `sampler` is the
    fit that gives a filter its params, where SMC cannot. A model with `series` has a `panel`, and
    `series` is then only the longest of them. Its `program` still has its `each param`s: see
    `compiler.transforms.each` for the forms that engines take.
    """

    task: str
    method: Method
    filter: Method | None
    program: Program
    series: Series
    options: Options
    fallback: Job | None = None
    sampler: Job | None = None
    panel: Panel | None = None
    draws: dict[str, Floats] | None = None  # of the free params, from a fit that was made before
    params_only: bool = False  # whoever asks reads no states, so a fit may leave them out

    @property
    def samples_params(self) -> bool:
        """Whether it runs a filter at many values of the params."""
        if self.filter or self.sampler or self.draws:
            return True
        is_filter = self.method.engine is not None
        return is_filter and bool(self.method.promoted(self.task, self.program).free_params)

    def on(self, panel: Panel) -> Job:
        """The same job on other series."""
        fallback, sampler = (job and job.on(panel) for job in (self.fallback, self.sampler))
        return replace(self, series=panel.longest, fallback=fallback, sampler=sampler, panel=panel)

    @property
    def shared_program(self) -> Program:
        """The program whose params a method for params moves: in a panel, the shared ones."""
        return shared_model(self.program) if self.panel else self.program

    def differentiable_likelihood(self, cluster: Workers | None = None) -> DifferentiableLikelihood:
        """For a job whose filter `has_gradient`. A panel's series go to any `cluster`."""
        assert self.filter and self.filter.likelihood and self.filter.summed
        if self.panel:
            return self.filter.summed(self, cluster)
        return self.filter.likelihood(self.program, self.series, self.options)

    def inner_engine(self) -> Engine:
        assert self.filter, f"{self.method.name} has no filter inside"
        assert not self.panel, "an engine takes one series"
        return self.filter.new_engine(self.program, self.series, self.options)


class Workers(Protocol):
    """Other processes, which can make `slots` calls at once."""

    slots: int

    def call_each(
        self, function: Callable[..., Answer], jobs: Sequence[tuple[Any, ...]]
    ) -> list[Answer]: ...

    def share(self, value: Answer) -> Callable[[], Answer]:
        """A small stand-in that gives the value on a worker. Each is sent it at most once."""


@dataclass(frozen=True)
class Services:
    """What a job may use where it runs. None of it changes the answer."""

    saver: Saver | None = None
    cluster: Workers | None = None
