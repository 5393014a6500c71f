"""Do a job: check its data, solve it, and diagnose the answer. Here, or in another process."""

from __future__ import annotations

import dataclasses
import time
from typing import TYPE_CHECKING

import numpy as np

from driftline.common.concerns import Concern, undefined_output
from driftline.common.errors import DriftlineError, ModelError
from driftline.compiler.structure.angles import find_periods
from driftline.inference import registry
from driftline.inference.core.job import Job, Services, Unsuited
from driftline.inference.core.results import Run
from driftline.inference.core.snapshots import (
    Saver,
    Snapshot,
    require_same_rows,
    restored_run,
    run_snapshot,
)
from driftline.inference.diagnostics import coarse_steps
from driftline.inference.diagnostics.convergence import convergence_concerns, diagnose
from driftline.inference.diagnostics.footprint import require_room
from driftline.inference.diagnostics.support import check_support

if TYPE_CHECKING:
    from driftline.inference.execution.pools import Pool

ALONE = Services()


def run(job: Job, services: Services = ALONE) -> Run:
    """The job's answer, with the diagnostics of any draws, and the seconds that it took."""
    started = time.perf_counter()
    choice = registry.Choice(job.task, job.method, job.filter, job.program, "")
    try:
        answer = solve(job, services)
    except DriftlineError as error:
        raise error.with_hint(choice.advised(error.hint)) from None
    if job.fallback and (answer.method, answer.details.get("filter")) == _names(job.fallback):
        job = job.fallback
        choice = choice._replace(method=job.method, filter=job.filter)
    seconds = max(time.perf_counter() - started - answer.compile_seconds, 0.0)
    if job.options.self_check and registry.approximates(job.filter or job.method, job.program):
        from driftline.inference.diagnostics import approximation

        approximation.check(job, answer)
    answer.concerns = choice.advised_concerns(answer.concerns)
    periods = find_periods(job.program)
    diagnoses = {
        name: diagnose(draws, periods.get(name, 0.0)) for name, draws in answer.draws.items()
    }
    concerns = answer.concerns + convergence_concerns(diagnoses, "particles" in answer.details)
    return dataclasses.replace(answer, diagnoses=diagnoses, concerns=concerns, seconds=seconds)


def solve(job: Job, services: Services = ALONE) -> Run:
    """The method's own answer. A fit that has finished before is taken from its checkpoint."""
    program, series, saver = job.program, job.series, services.saver
    fitting = job.task == "fit"
    if fitting and not program.free_params:
        raise ModelError("there is no param to fit", hint="declare one, or leave out its --set")
    if job.task == "forecast":
        program.require_draws("forecast")
    check_support(program, series)
    if saver:
        require_same_rows(saver.latest, series, may_grow=not fitting)
        if saver.latest and "run" in saver.latest:
            return restored_run(saver.latest["run"])
    require_room(job)
    try:
        answer = (registry.ESTIMATE if job.sampler else job.method.solve)(job, services)
    except Unsuited as reason:
        assert job.fallback
        method, inside = _names(job.fallback)
        other = f"filter {inside}" if method == job.method.name else f"method {method}"
        job = job.fallback
        require_room(job)
        if saver and saver.latest and "journal" not in saver.latest:
            saver.latest = None
        answer = job.method.solve(job, services)
        answer.notices.insert(0, f"{other} instead: {reason}")
        answer.details["reason"] = str(reason)
    if job.filter:
        answer.details["filter"] = job.filter.name
    if fitting and answer.draws and all(d.distribution.drawable for d in program.observe.draws):
        from driftline.inference.states.predictive import predict

        answer.predicted = predict(answer, program, series, job.options.seed)
    answer.concerns += _undefined_outputs(answer, job) + coarse_steps.of_run(
        program, series, answer
    )
    if saver and fitting:
        saver.offer(series, len(series), lambda: {"run": run_snapshot(answer)}, last=True)
    return answer


def _names(job: Job) -> tuple[str, str | None]:
    return job.method.name, job.filter.name if job.filter else None


def _undefined_outputs(answer: Run, job: Job) -> list[Concern]:
    checked = {state.name for state in job.program.states}  # by the kernels
    # So a state with no mean is one that a flat start leaves free, as it may the outputs.
    states = [s.mean for name, s in answer.states.items() if name in checked]
    states += [answer.learnt[p.name].mean for p in job.program.params if p.name in answer.learnt]
    free = {row for mean in states for row in np.nonzero(np.isnan(mean))[0].tolist()}
    return [
        undefined_output(name, job.series.place(row))
        for name, summary in answer.states.items()
        if name not in checked
        for row in sorted(set(np.nonzero(~np.isfinite(summary.mean))[0].tolist()) - free)[:1]
    ]


def run_in(pool: Pool, job: Job, saver: Saver | None) -> Run:
    """The same as `run`, by one of a pool's workers. Only its last snapshot comes back."""
    answer, snapshot = pool.call(_run_and_save, job, saver and Saver(saver.latest))
    if saver:
        saver.accept(snapshot)
    return answer


def _run_and_save(job: Job, saver: Saver | None) -> tuple[Run, Snapshot | None]:
    before = saver and saver.latest
    answer = run(job, Services(saver))
    return answer, saver.latest if saver and saver.latest is not before else None
