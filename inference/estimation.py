"""How any filter answers `filter`, `smooth` and `forecast`, whether or not params are free."""

from __future__ import annotations

from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run
from driftline.inference.states.filtering import run_filter


def estimate(job: Job, services: Services) -> Run:
    """Free params are integrated out: as states where the filter can, and otherwise by SMC."""
    name, program = job.method.name, job.method.promoted(job.task, job.program)
    if error := job.method.prior_obstacle(program):
        raise error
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
    # The params that joined the state are reported as params again.
    for variable in (*job.program.params, *(formula.variable for formula in job.program.derived)):
        if variable.name in run.paths:
            run.draws[variable.name] = run.paths.pop(variable.name)[:, :, -1]
            del run.states[variable.name]
        elif variable.name in run.states:
            run.learnt[variable.name] = run.states.pop(variable.name)
    return run
