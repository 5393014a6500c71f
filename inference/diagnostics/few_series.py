"""The checks that cost as much as a run, made on a few of a panel's series."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from driftline.common.concerns import Concern, about_series
from driftline.compiler.transforms.each import one_series
from driftline.inference.core.job import Job
from driftline.inference.core.results import Run
from driftline.inference.core.series import Series
from driftline.inference.diagnostics import coarse_steps

MOST_CHECKED = 6


def _chosen(job: Job, run: Run) -> Iterator[tuple[str, Series, Run]]:
    """Spread evenly by their number of readings, from the most. Each run has all its params."""
    assert job.panel
    panel, seen = job.panel, ~np.isnan(job.panel.joined.observations)
    counts = np.add.reduceat(seen.sum(axis=1), panel.bounds[:-1])
    ranked = np.argsort(-counts, kind="stable")[: max(np.count_nonzero(counts), 1)]
    for at in ranked[:: -(-len(ranked) // MOST_CHECKED)].tolist():
        own = run.series.get(panel.labels[at], Run(run.method))
        both = {key: getattr(run, key) | getattr(own, key) for key in ("estimates", "draws")}
        yield panel.labels[at], panel.series[at], replace(own, concerns=[], notices=[], **both)


def check_approximation(job: Job, run: Run) -> None:
    from driftline.inference.diagnostics import approximation

    assert job.panel
    method, program, found = job.filter or job.method, one_series(job.program), {}
    for label, series, own in _chosen(job, run):
        approximation.check(Job("smooth", method, None, program, series, job.options), own)
        found[label] = own.concerns
        run.notices += [notice for notice in own.notices if notice not in run.notices]
    run.concerns += about_series(str(job.program.series_column), found)
    if len(found) < len(job.panel):
        run.notices.append(
            f"{method.name} was checked on {len(found)} of {len(job.panel):,} series"
        )


def coarse_step_concerns(job: Job, run: Run) -> list[Concern]:
    if job.program.shortcut is None:
        return []
    names = {param.name for param in job.program.free_params}
    found = {
        label: coarse_steps.of_run(job.program, series, own)
        for label, series, own in _chosen(job, run)
        if names <= {*own.learnt, *own.estimates, *own.draws}
    }
    return about_series(str(job.program.series_column), found)
