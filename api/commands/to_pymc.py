"""`to_pymc`: the model and its data as an ordinary PyMC model."""

from __future__ import annotations

from typing import Any

from driftline import requests
from driftline.commands.checked_model import CheckedModel
from driftline.commands.tables import read_one, suited
from driftline.common.errors import ModelError, UsageError
from driftline.common.messages import Messages
from driftline.common.options import Reading
from driftline.compiler.pymc.support import pymc_obstacle
from driftline.inference.core.panel import Panel
from driftline.inference.parameters.nuts import fitting


def to_pymc(model: CheckedModel, request: requests.ToPymc) -> Any:
    if not request.states:
        return _of_params(model, request)
    if request.filter != "auto":
        raise UsageError("a model with its states has no filter", hint="add states=False")
    program, messages = model.program_with(request.set), Messages()
    given = read_one(program, request.data, request.part(Reading))
    messages.note(*given.notices)
    messages.warn(given.concerns)
    program, rows = suited(program, [given]), given.rows
    if isinstance(rows, Panel):
        if error := pymc_obstacle(program):
            raise error
        rows = rows.as_read_by(program)
    return fitting.to_pymc(program, rows)


def _of_params(model: CheckedModel, request: requests.ToPymc) -> Any:
    from driftline.commands.likelihood import param_function
    from driftline.inference.parameters.nuts.collapsed import params_model

    program = model.program_with(request.set)
    if not program.free_params:
        hint = "declare one, leave it out of set, or leave out states=False"
        raise ModelError("there is no param to sample", hint=hint)
    for prior in program.priors:
        if prior.label not in program.fixed and prior.distribution.support().whole:
            message = f"'{prior.label}' is a whole number, so there is no gradient"
            raise ModelError(message, prior.span, "fix it with set, or leave out states=False")
    return params_model(param_function(model, request, differentiable=True))
