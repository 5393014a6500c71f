"""`filter`, `smooth` and `forecast` on a panel: given the shared params, each series is alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from driftline.common.concerns import about_series
from driftline.common.errors import DriftlineError
from driftline.common.limits import SAMPLING_SHARE, is_unfinished, sharing, stoppable, unfinished
from driftline.common.progress import progress, reporting_to
from driftline.common.wording import quoted
from driftline.compiler.transforms.each import one_series, own_names
from driftline.inference.core.job import Job, Services
from driftline.inference.core.panel import seed_for
from driftline.inference.core.results import Run, as_params
from driftline.inference.core.snapshots import Saver, restored_run, run_snapshot
from driftline.inference.states.filtering import LEAST_ESS, collapse_concerns, filter_each
from driftline.inference.states.in_haste import theta_of

MOST_FILTERS, FEWEST_FILTERS, PARTICLES_IN_EACH = 1000, 200, 128
MOST_FILTER_ROWS = 2e7  # in all the series, unless that would leave fewer than the fewest

Solver = Callable[[Job, Services], Run]


def estimate(solve: Solver, alone: Callable[[Job], Run], job: Job, services: Services) -> Run:
    """`solve` does any job, and `alone` that of one series with no shared param left free."""
    if job.draws:
        from driftline.inference.states.given_draws import with_derived

        given = Run(job.method.name, draws=with_derived(one_series(job.program), job.draws))
        return _at_draws(job, given, {})
    if job.sampler:
        return _with_sampler(solve, job, job.sampler, Services(cluster=services.cluster))
    whole = Run(job.method.name)
    ready: dict[str, Run] = {}
    if job.method.exact_if_linear:
        from driftline.inference.panels.gaussian import plain_runs

        ready = plain_runs(job, whole)
    _each_series(job, whole, lambda _, own: alone(own), services.saver, ready)
    runs = whole.series.values()
    parts = [run.log_likelihood for run in runs if run.log_likelihood is not None]
    if job.panel and len(parts) == len(job.panel):
        whole.log_likelihood = math.fsum(parts)
        errors = [run.log_likelihood_se for run in runs if run.log_likelihood_se]
        whole.log_likelihood_se = math.hypot(*errors) if errors else None
    return whole


def _each_series(
    job: Job,
    whole: Run,
    answer: Callable[[str, Job], Run],
    saver: Saver | None = None,
    ready: Mapping[str, Run] = MappingProxyType({}),
) -> None:
    """Put each series' run into the `whole`. A checkpoint holds those that have ended."""
    assert job.panel
    panel, column = job.panel, str(job.program.series_column)
    program, own = one_series(job.program), own_names(job.program)
    runs = restored_run(saver.latest["done"]).series if saver and saver.latest else {}

    def save(last: bool) -> None:
        if saver and runs:
            done = Run(whole.method, series=runs)
            saver.offer(job.series, len(job.series), lambda: {"done": run_snapshot(done)}, last)

    with stoppable():
        for label, series in list(zip(panel.labels, panel.series, strict=True))[len(runs) :]:
            if label in ready:
                runs[label] = as_params(ready[label], own)
                continue
            options = replace(job.options, seed=seed_for(job.options.seed, label))
            try:
                with reporting_to(None):
                    run = answer(label, Job(job.task, job.method, None, program, series, options))
            except DriftlineError as error:
                raise error.about(f"{column} {quoted(label)}") from None
            if is_unfinished(run.concerns):
                break
            runs[label] = as_params(run, own)
            save(last=False)
            progress("series", len(runs), len(panel))
    save(last=True)
    whole.series = whole.series | runs
    whole.compile_seconds += sum(run.compile_seconds for run in runs.values())
    whole.concerns += about_series(column, {label: run.concerns for label, run in runs.items()})
    whole.notices += list(dict.fromkeys(n for run in runs.values() for n in run.notices))[:3]
    if len(runs) < len(panel):
        lack = f"{len(panel) - len(runs):,} of {len(panel):,} series have no states, from {column} "
        whole.concerns.append(unfinished(f"{lack}{quoted(panel.labels[len(runs)])} on"))


def _with_sampler(solve: Solver, job: Job, sampler: Job, services: Services) -> Run:
    """The shared params are drawn given all the rows, and each series is then run for each draw."""
    assert sampler.panel and job.panel
    if job.task == "forecast":  # the rows ahead say nothing of the params
        known = tuple(series.up_to_last_reading() for series in sampler.panel.series)
        sampler = sampler.on(replace(sampler.panel, series=known))
    with sharing(1.0 if job.task == "smooth" else SAMPLING_SHARE):
        whole = solve(sampler, services)
    whole.method, whole.details["params_by"] = job.method.name, whole.method
    whole.log_likelihood, whole.log_likelihood_se = whole.log_evidence, whole.log_evidence_se
    fitted = whole.series
    if job.task == "smooth" and fitted and all(run.states or run.paths for run in fitted.values()):
        return whole
    whole.series = {label: Run(whole.method, draws=run.draws) for label, run in fitted.items()}
    if is_unfinished(whole.concerns) or job.method.engine is None:
        return whole
    return _at_draws(job, whole, fitted)


def _at_draws(job: Job, whole: Run, fitted: Mapping[str, Run]) -> Run:
    """Run each series at the `whole`'s draws, and at any of its own that were `fitted`."""
    assert job.panel
    count = min(MOST_FILTERS, max(FEWEST_FILTERS, int(MOST_FILTER_ROWS / job.panel.bounds[-1])))

    def answer(label: str, own: Job) -> Run:
        draws = fitted[label].draws if label in fitted else {}
        theta = theta_of(own.program, whole.draws | draws)
        run = _for_each_draw(own, theta[:: math.ceil(len(theta) / count)].copy())
        run.draws = dict(draws)
        return run

    _each_series(job, whole, answer)
    if job.task == "filter":
        whole.notices.append(
            "the shared params are drawn given all the rows of all the series; each row's states "
            "use those draws, and their own series' readings up to that row"
        )
    return whole


def _for_each_draw(job: Job, theta: np.ndarray) -> Run:
    from driftline.inference.core.engine import random_keys
    from driftline.inference.states.smoothing import summary_table

    engine = job.method.new_engine(job.program, job.series, job.options, job.task == "forecast")
    run = Run(job.method.name, compile_seconds=engine.compile_seconds)
    particles = 1 if engine.exact else job.options.particles or PARTICLES_IN_EACH
    if job.task == "smooth":
        keys = random_keys(np.random.default_rng([job.options.seed, 1]), len(theta))
        paths = engine.draw_paths(theta, keys, 4 * particles)
        run.states = engine.summaries(summary_table(paths[None], engine.periods, engine.levels))
        return run
    bank, table, ess = filter_each(engine, theta, particles)
    run.states, run.concerns = engine.summaries(table), bank.concerns()
    if not engine.exact:
        run.row_ess = ess
        run.concerns += collapse_concerns(job.series, ess, particles, LEAST_ESS)
    return run
