"""`to_pymc`: the model and its data as an ordinary PyMC model."""

from __future__ import annotations

from typing import Any

from driftline import requests
from driftline.commands.checked_model import CheckedModel
from driftline.commands.tables import read_one, suited
from driftline.common.messages import Messages
from driftline.common.options import Reading
from driftline.inference.parameters.nuts import fitting


def to_pymc(model: CheckedModel, request: requests.ToPymc) -> Any:
    program, messages = model.program_with(request.set), Messages()
    given = read_one(program, request.data, request.part(Reading))
    messages.note(*given.notices)
    messages.warn(given.concerns)
    return fitting.to_pymc(suited(program, [given]), given.series)
