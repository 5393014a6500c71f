"""`compile`: the code that a method runs, for the user to read."""

from __future__ import annotations

from driftline import requests
from driftline.commands.checked_model import CheckedModel
from driftline.common.errors import UsageError
from driftline.common.wording import choices, listed, quoted
from driftline.compiler.transforms.past import fully_read
from driftline.inference import registry
from driftline.inference.core.job import Method


def compile(model: CheckedModel, request: requests.Compile) -> str:
    program, method = fully_read(model.program_with(request.set)), _method(request)
    name, task = (method.name, method.tasks[0]) if method else ("auto", "filter")
    choice = registry.choose(task, name, program)
    # A method for params runs its filter at one value of every param.
    running = choice.filter or choice.method
    assert running.source
    return running.source(choice.method.promoted(task, program))


def target_of(request: requests.Compile) -> str:
    return (_method(request) or registry.KALMAN).target


def _method(request: requests.Compile) -> Method | None:
    """The one that is named, or the only one for the target. None leaves the choice to `auto`."""
    targets = {method.target: method for method in reversed(registry.METHODS)}
    if request.target not in (None, *targets):
        hint = f"use {listed(sorted(targets), 'or')}"
        raise UsageError(f"there is no target {quoted(str(request.target))}", hint=hint)
    if request.method == "auto":
        return targets["pymc"] if request.target == "pymc" else None
    named = registry.named(request.method)
    if not named:
        hint = choices(request.method, dict.fromkeys(m.name for m in registry.METHODS))
        raise UsageError(f"there is no method {quoted(str(request.method))}", hint=hint)
    if request.target not in (None, named[0].target):
        raise UsageError(f"{named[0].name} runs on {named[0].target}", hint="leave out --target")
    return named[0]
