"""`check --prior`: could the priors have produced these data?"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner
from driftline.commands.tables import announce, read_one, with_curves
from driftline.common.errors import UsageError
from driftline.common.options import Reading
from driftline.common.wording import quoted
from driftline.compiler.transforms.each import one_series
from driftline.data.panels import PanelDataset
from driftline.inference.diagnostics import prior_check
from driftline.render.prior_check import PriorCheck


def prior_predictive(model: CheckedModel, request: requests.PriorPredictive) -> PriorCheck:
    program = model.program_with(request.set)
    given = read_one(program, request.data, request.part(Reading))
    program = with_curves(program, [given])
    context = announce(Runner.of(request), model, program, given, given)
    series = given.series
    if isinstance(given, PanelDataset):
        panel = given.panel.as_read_by(program)
        at = int(np.argmax([np.isfinite(own.observations).sum() for own in panel.series]))
        label, series = panel.labels[at], panel.series[at]
        context.messages.note(
            f"the check covers {program.series_column} {quoted(label)}, which has the most readings"
        )
        context, program = replace(context, dataset=given.parts[label]), one_series(program)
    if np.isnan(series.observations).all():
        raise UsageError("there is no observation to set against the priors")
    started = time.perf_counter()
    found = prior_check.prior_predictive(program, series, context.seed)
    seconds = time.perf_counter() - started
    if (rows := found.draws.shape[1]) < len(series):
        context.messages.note(f"the check covers the first {rows:,} rows")
    context.messages.warn(found.concerns)
    return finished(recording.prior_check(context, found, seconds), model, request, prior=True)
