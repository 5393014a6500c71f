"""All the series of a panel through a Gaussian filter at once, with every shared param known."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.transforms.each import one_series
from driftline.inference.core.job import Job
from driftline.inference.core.results import Run
from driftline.inference.filters.gaussian.engine import GaussianEngine
from driftline.inference.filters.stacking import stacked


def plain_runs(job: Job, whole: Run) -> dict[str, Run]:
    """The runs of those series that call for no error or warning. The rest must be run alone."""
    assert job.panel
    panel, program = job.panel, one_series(job.program)
    if program.free_params or program.flat_starts:
        return {}
    engine = job.method.new_engine(program, panel.joined, job.options, job.task == "forecast")
    assert isinstance(engine, GaussianEngine)
    stack, theta = stacked(program.clock, panel.series), flat_parameters(program, {}, len(panel))
    table, totals, plain = engine.each_series(stack, theta, job.task == "smooth")
    whole.compile_seconds += engine.compile_seconds
    firsts, terms = stack.bounds[:-1], np.diff(totals, prepend=0.0)
    terms[firsts] = totals[firsts]
    plain &= np.logical_and.reduceat(np.isfinite(table[..., 0]).all(axis=1), firsts)
    states = engine.summaries(table).items()
    rows = zip(panel.labels, plain.tolist(), pairwise(stack.bounds.tolist()), strict=True)
    return {
        label: Run(
            job.method.name,
            {name: summary.at(slice(a, b)) for name, summary in states},
            float(totals[b - 1]),
            row_log_likelihood=terms[a:b],
        )
        for label, is_plain, (a, b) in rows
        if is_plain
    }
