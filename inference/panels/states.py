"""`filter`, `smooth` and `forecast` on a panel: given the shared params, each series is alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from driftline.common.concerns import about_series
from driftline.common.errors import DriftlineError
from driftline.common.progress import progress, reporting_to
from driftline.common.wording import quoted
from driftline.compiler.each import one_series, own_names
from driftline.inference.core.job import Job, Services
from driftline.inference.core.panel import seed_for
from driftline.inference.core.results import Run, as_params


def estimate(solve: Callable[[Job], Run], job: Job, services: Services) -> Run:
    """`solve` answers for one series."""
    assert job.panel
    panel, column, runs = job.panel, job.program.series_column, {}
    program, own = one_series(job.program), own_names(job.program)
    for label, series in zip(panel.labels, panel.series, strict=True):
        options = replace(job.options, seed=seed_for(job.options.seed, label))
        try:
            with reporting_to(None):
                run = solve(Job(job.task, job.method, None, program, series, options))
        except DriftlineError as error:
            raise error.about(f"{column} {quoted(label)}") from None
        runs[label] = as_params(run, own)
        progress("series", len(runs), len(panel))
    whole = Run(job.method.name, series=runs)
    whole.compile_seconds = sum(run.compile_seconds for run in runs.values())
    whole.concerns = about_series(str(column), {k: run.concerns for k, run in runs.items()})
    parts = [run.log_likelihood for run in runs.values() if run.log_likelihood is not None]
    if len(parts) == len(panel):
        whole.log_likelihood = math.fsum(parts)
        errors = [run.log_likelihood_se for run in runs.values() if run.log_likelihood_se]
        whole.log_likelihood_se = math.hypot(*errors) if errors else None
    return whole
