"""How any filter answers `filter`, `smooth` and `forecast`, whether or not params are free."""

from __future__ import annotations

from dataclasses import replace

from driftline.common.limits import SAMPLING_SHARE, sharing
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run, as_params
from driftline.inference.states.filtering import run_filter


def estimate(job: Job, services: Services) -> Run:
    """Free params are integrated out: as states where the filter can, and otherwise by SMC,
    or where that cannot start by the job's `sampler`."""
    if job.draws:
        from driftline.inference.states import given_draws

        return given_draws.estimate(job)
    name, program = job.method.name, job.method.promoted(job.task, job.program)
    if job.sampler:
        return _as_params(job, _with_sampler(job, job.sampler, Services(cluster=services.cluster)))
    engine = job.method.new_engine(program, job.series, job.options, job.task == "forecast")
    if program.free_params:
        from driftline.inference.parameters import smc, tuning

        tuner = tuning.Tuner.of(engine, program, services.cluster)
        if job.task == "smooth":
            run = smc.sample_parameters(name, tuner)
        else:
            run = smc.filter_parameters(name, tuner, services.saver)
        run.compile_seconds = engine.compile_seconds
        run.log_likelihood, run.log_likelihood_se = run.log_evidence, run.log_evidence_se
    elif job.task == "smooth":
        from driftline.inference.states.smoothing import run_smoother

        run = run_smoother(name, engine, program)
    else:
        run = run_filter(name, engine, program, services.saver)
    return _as_params(job, run)


def _as_params(job: Job, run: Run) -> Run:
    derived = (formula.variable for formula in job.program.derived)
    return as_params(run, (variable.name for variable in (*job.program.params, *derived)))


def _with_sampler(job: Job, sampler: Job, services: Services) -> Run:
    """The params are drawn given all the rows, and a filter is then run for each draw."""
    from driftline.inference.states.given_draws import PARTICLES_IN_EACH, add_filtered

    if job.task == "forecast":  # the rows ahead say nothing of the params
        sampler = replace(sampler, series=sampler.series.up_to_last_reading())
    with sharing(1.0 if job.task == "smooth" else SAMPLING_SHARE):
        run = sampler.method.solve(replace(sampler, fallback=job.fallback), services)
    run.method, run.details["params_by"] = job.method.name, sampler.method.name
    run.log_likelihood, run.log_likelihood_se = run.log_evidence, run.log_evidence_se
    if job.task == "smooth":
        return run
    # The sampler's program may be a simpler one, which is right only for rows that were read.
    run.paths, program = {}, job.method.promoted(job.task, job.program)
    engine = job.method.new_engine(program, job.series, job.options, job.task == "forecast")
    run.compile_seconds += engine.compile_seconds
    particles = 1 if engine.exact else job.options.particles or PARTICLES_IN_EACH
    add_filtered(run, engine, program, particles)
    if job.task == "filter":
        run.notices.append(
            "under flat priors the params are drawn given all the rows; each row's states use "
            "those draws, and the readings up to that row"
        )
    return run
