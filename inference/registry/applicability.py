"""Which methods can take a model, why the others cannot, and what to offer in their place."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

from driftline.common.errors import DriftlineError, ModelError
from driftline.common.wording import listed
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.noise import reads, state_symbols
from driftline.compiler.transforms.each import with_effects_as_states
from driftline.inference.core import offers
from driftline.inference.core.job import Method
from driftline.inference.registry.methods import (
    ADAPTED,
    KALMAN,
    METHODS,
    methods_for,
    most_general,
    named,
)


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
        error = no_gradient_error(method, usual, program)
    hint = offers.restated(error.hint, lambda _, names: offer(flag, names, task, program, method))
    return error.with_hint(hint)


def approximates(method: Method, program: Program) -> bool:
    """Whether it is a filter with an error on this model that more work would not remove."""
    if method.faithful or method.engine is None:
        return False
    return not (method.exact_if_linear and KALMAN.obstacle(program) is None)


def _applies(method: Method, program: Program, inner: str = "auto") -> bool:
    return _has_filter(method, program, inner) and method.obstacle(program) is None


def _has_filter(method: Method, program: Program, inner: str) -> bool:
    if needs_gradient(method, program):
        return differentiable_filter(program, inner) is not None
    if method.likes_gradient and differentiable_filter(program, inner):
        return True
    return "filter" not in method.options or automatic("filter", program) is not None


def offer(flag: str, names: list[str], task: str, program: Program, tried: Method) -> str:
    """The flag with those of the names that would work in place of the method `tried`, or ""."""
    methods, usable = methods_for(task), []
    for name in names:
        is_general = methods.get(name) is most_general(task)
        method = _in_general(task, program) if is_general else methods.get(name)
        if method is None or method is tried or method in usable or not _applies(method, program):
            continue
        if method.deterministic and method.faithful:  # exact, so nothing else is worth naming
            return f"{flag} {method.name}"
        if is_general or method.faithful or not _mean_may_leave_range(program):
            usable.append(method)
    return f"{flag} {listed([method.name for method in usable], 'or')}" if usable else ""


def _in_general(task: str, program: Program) -> Method | None:
    """What an offer of the most general method stands for: see `core.offers`."""
    general = most_general(task)
    if task == "fit" and _applies(general, program):
        return general
    usual = automatic(task, program)
    return general if usual and usual.worth_trying else usual


def _mean_may_leave_range(program: Program) -> bool:
    """Whether a random value can put a draw's arguments out of range. That only drops a particle,
    but it stops a filter that has one mean."""
    draws = [d for block in (program.init, program.step, program.observe) for d in block.draws]
    random = {*state_symbols(program), *(draw.value for draw in draws)}
    return reads([draw.distribution.valid() for draw in draws], random)


def needs_gradient(method: Method, program: Program) -> bool:
    """A panel's sum is made of gradient kernels, so without particles there is no other."""
    only_sums = "filter" in method.options and not method.solve_particle_panel
    return method.needs_gradient or bool(program.series_column and only_sums)


def differentiable_filter(program: Program, name: str = "auto") -> Method | None:
    """The filter with a gradient that has this name, or that `auto` stands for."""
    methods: Iterable[Method | None]
    if name == "auto":
        sound = (m for m in METHODS if m.faithful or not m.exact_if_linear)
        tried = (method for method in sound if method.is_candidate(program))
        methods = itertools.chain([automatic("filter", program)], tried)
    else:
        methods = named(name)
    return next((method for method in methods if method and method.has_gradient(program)), None)


def no_gradient_error(method: Method, inside: Method, program: Program) -> DriftlineError:
    message = f"{method.name} needs the likelihood's gradient, and that of {inside.name} has none"
    find = inside.find_gradient_obstacle
    cause = find and find(with_effects_as_states(program))
    if cause:
        return ModelError(f"{message}: {cause.message}", cause.span, "use --method smc")
    return ModelError(message, hint="use --method smc")
