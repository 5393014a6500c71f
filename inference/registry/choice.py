"""The choice of a method for a command, with its inner filter and what stands in reserve."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from driftline.common.concerns import Concern
from driftline.common.errors import DriftlineError, ModelError, UsageError
from driftline.common.options import Options
from driftline.common.wording import choices, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.lowering.settings import split_label
from driftline.compiler.transforms.each import own_values, shared_params, with_effects_as_states
from driftline.inference.core import offers
from driftline.inference.core.job import Job, Method
from driftline.inference.core.panel import Panel
from driftline.inference.core.series import Floats, Series
from driftline.inference.registry.applicability import (
    automatic,
    differentiable_filter,
    needs_gradient,
    no_gradient_error,
    obstacle,
    offer,
)
from driftline.inference.registry.methods import (
    ADAPTED,
    KALMAN,
    PMMH,
    SAMPLER_OPTIONS,
    methods_for,
    most_general,
    named,
)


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
                return offer(flag, names, "filter", self.program, self.filter)
            return offer("--method", names, self.task, self.program, self.method)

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
            read |= set(SAMPLER_OPTIONS)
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
    method = _required(task, name, program, "--method", inner)
    if draws and not method.engine:
        if name != "auto":
            message = f"{name} cannot run at each of the draws of --params"
            raise UsageError(message, hint="leave out --method, or give a fit by mle")
        method = _required("filter", name, program, "--method")
    reason = _reason(method, program) if name == "auto" else ""
    choice = Choice(task, method, _inner_filter(method, inner, program), program, reason)
    if draws:
        return choice._replace(draws=draws)
    return choice._replace(fallback=_fallback(choice, name, inner), sampler=_sampler(choice, name))


def _reason(method: Method, program: Program) -> str:
    given = ", given its params" if program.free_params else ""
    lack = "it can update one series at a time" if program.series_column else "a prior is flat"
    return method.auto.format(given=given, lack=lack)


def _fallback(choice: Choice, name: str, inner: str) -> Choice | None:
    """What takes over if a method or a filter that `auto` took proves `Unsuited` to the data."""
    task, method, program = choice.task, choice.method, choice.program
    usual = automatic("filter", program) if method.likes_gradient and inner == "auto" else None
    if usual and usual is not choice.filter and (usual.resamples or not program.series_column):
        return choice._replace(filter=usual)
    if name == "auto" and (method.needs_gradient or method.worth_trying):
        general = PMMH if program.series_column and task == "fit" else most_general(task)
        with suppress(DriftlineError):
            return choose(task, general.name, program, inner)
    return None


def _sampler(choice: Choice, name: str) -> Choice | None:
    """The fit that draws the params for a method that cannot, with that method as its filter."""
    method, program = choice.method, choice.program
    if program.series_column:
        is_needed = bool(shared_params(program)) and not method.fits_panels
    else:
        # SMC needs priors to draw from, and a filter that goes row by row.
        program = method.promoted(choice.task, program)
        if method.engine:
            is_needed = bool(program.flat_priors)
        else:
            is_needed = bool(method.likelihood and program.free_params)
    return choose("fit", "auto", program, name) if is_needed else None


def choose_likelihood(program: Program, name: str = "auto") -> Choice:
    """A filter to run at given params. "auto" stands for one with a gradient, if there is any."""
    found = differentiable_filter(program, name) or _required("filter", name, program, "--filter")
    return Choice("filter", found, found, program, "")


def _inner_filter(method: Method, name: str, program: Program) -> Method | None:
    if "filter" not in method.options:
        return None
    if program.series_column and method.fits_panels and not method.takes_panels:
        return _with_particles(method, name, program)
    if program.series_column and method.solve_particle_panel:
        return differentiable_filter(program, name) or _with_particles(method, name, program)
    if method.likes_gradient and (found := _preferred_with_gradient(program, name)):
        return found
    if needs_gradient(method, program) and (found := differentiable_filter(program, name)):
        return found
    _require_engine_or_gradient(program, name)
    inside = _required("filter", name, program, "--filter")
    if needs_gradient(method, program):
        raise no_gradient_error(method, inside, program).with_hint("leave out --filter or --method")
    return inside


def _with_particles(method: Method, name: str, program: Program) -> Method:
    inside = _required("filter", ADAPTED.name if name == "auto" else name, program, "--filter")
    if not inside.resamples:
        message = f"on a model with series {method.name} needs a particle filter, not {inside.name}"
        raise UsageError(message, hint="leave out --filter or --method")
    return inside


def _require_engine_or_gradient(program: Program, name: str) -> None:
    """A filter with no engine is of no use to a method without its gradient, so say why."""
    for method in named(name):
        find = None if method.engine else method.find_gradient_obstacle
        if find and (error := method.obstacle(program) or find(with_effects_as_states(program))):
            raise error


def _preferred_with_gradient(program: Program, name: str) -> Method | None:
    """As `differentiable_filter`, but `auto` keeps a filter that is exact even with no gradient."""
    usual = automatic("filter", program)
    if name == "auto" and usual and usual.deterministic and usual.faithful:
        return None
    return differentiable_filter(program, name)


def _required(task: str, name: str, program: Program, flag: str, inner: str = "auto") -> Method:
    """The method with this name, which must be able to take the model."""
    methods = methods_for(task)
    if name == "auto":  # if nothing applies, the most general method says why
        method = automatic(task, program, inner) or most_general(task)
    elif isinstance(name, str) and name in methods:
        method = methods[name]
    else:
        raise UsageError(f"{task} has no method {quoted(str(name))}", hint=choices(name, methods))
    if error := obstacle(task, method, program, flag, inner):
        raise error
    return method
