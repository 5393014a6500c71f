"""Sample paths and covariances for each series of a panel.

Path k of every series has the same draw of the shared params, so paths may be added across series.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from driftline.common.concerns import about_series
from driftline.common.errors import DriftlineError
from driftline.common.progress import progress, reporting_to
from driftline.common.wording import quoted
from driftline.compiler.transforms.each import one_series, own_names, shared_params
from driftline.inference import registry
from driftline.inference.core.job import Job
from driftline.inference.core.panel import seed_for
from driftline.inference.core.results import Run
from driftline.inference.core.series import Series
from driftline.inference.joint import series as joint


def fill(solve: joint.Solver, job: Job, run: Run) -> None:
    """As `joint.fill`."""
    assert job.panel
    panel, column, own = job.panel, str(job.program.series_column), own_names(job.program)
    joint.require_room(job, int(panel.bounds[-1]))
    shared = {param.name: run.draws[param.name] for param in shared_params(job.program)}
    count, order, found = job.options.paths or 0, None, {}
    if shared:
        chains, draws = next(iter(shared.values())).shape[:2]
        order = np.random.default_rng([job.options.seed, 4]).permutation(chains * draws)
    for label, series in zip(panel.labels, panel.series, strict=True):
        part = run.series[label]
        if part.states or part.paths:  # otherwise its readings do not determine it
            try:
                with reporting_to(None):
                    alone, answer = _alone(solve, job, label, series, shared, part)
                    if count:
                        paths = joint.sample_paths(solve, alone, answer, count, order)
                        part.sample_paths = {k: v for k, v in paths.items() if k not in own}
                    if job.options.covariance:
                        states = job.program.states
                        part.state_covariance = joint.covariance(solve, alone, answer, states)
            except DriftlineError as error:
                raise error.about(f"{column} {quoted(label)}") from None
            found[label] = answer.concerns[len(part.concerns) :]
            run.notices += [notice for notice in answer.notices if notice not in run.notices]
        progress("paths", len(found), len(panel))
    run.concerns += about_series(column, found)


def _alone(
    solve: joint.Solver, job: Job, label: str, series: Series, shared: joint.Arrays, part: Run
) -> tuple[Job, Run]:
    """One series' job and its answer, as if there were no others."""
    program = one_series(job.program)
    options = replace(job.options, seed=seed_for(job.options.seed, label))
    draws = shared | part.draws
    answer = replace(part, draws=draws, concerns=list(part.concerns), notices=[])
    if part.paths:  # with the own params that had joined the state
        rows = len(series)
        own = {
            name: np.broadcast_to(v[:, :, None], (*v.shape[:2], rows, *v.shape[2:]))
            for name, v in part.draws.items()
        }
        answer.paths = part.paths | own
    if program.free_params and not shared:  # flat ones, which it alone has
        choice = registry.choose(job.task, job.method.name, program)
        alone = choice.job(series, options)
        return alone, replace(solve(alone), concerns=answer.concerns, notices=[])
    return Job(job.task, job.method, None, program, series, options, draws=shared or None), answer
