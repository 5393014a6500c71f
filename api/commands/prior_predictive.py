"""`check --prior`: could the priors have produced these data?"""

from __future__ import annotations

from driftline import requests
from driftline.commands.checked_model import CheckedModel
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner
from driftline.commands.tables import announce, read_one
from driftline.common.options import Reading
from driftline.results.prior_check import PriorCheck, check_priors


def prior_predictive(model: CheckedModel, request: requests.PriorPredictive) -> PriorCheck:
    program = model.program_with(request.set)
    given = read_one(program, request.data, request.part(Reading))
    context = announce(Runner.of(request), model, program, given, given)
    return finished(check_priors(context), model, request, prior=True)
