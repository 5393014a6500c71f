"""Do a job: check its data, solve it, and diagnose the answer. Here, or in another process."""

from __future__ import annotations

import dataclasses
import math
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from driftline.common.concerns import Concern, about_series, undefined_output
from driftline.common.errors import DriftlineError, ModelError
from driftline.common.limits import (
    Interruption,
    as_last_resort,
    is_unfinished,
    keep_work,
    limited,
    seconds_left,
    stoppable,
    unfinished,
)
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.angles import find_periods
from driftline.inference import registry
from driftline.inference.core.job import Job, Services, Unsuited
from driftline.inference.core.results import Diagnosis, Run, empty_run
from driftline.inference.core.snapshots import (
    Saver,
    Snapshot,
    require_same_rows,
    restored_run,
    run_snapshot,
)
from driftline.inference.diagnostics import coarse_steps, few_series
from driftline.inference.diagnostics.convergence import convergence_concerns, diagnose
from driftline.inference.diagnostics.footprint import require_room
from driftline.inference.diagnostics.support import check_support

if TYPE_CHECKING:
    from driftline.inference.execution.pools import Pool

ALONE = Services()
ROUGH_BY_CHANCE = 0.05  # the share of a panel's series whose draws may look rough unremarked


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
    if job.options.paths or job.options.covariance:
        from driftline.inference.joint import panels, series

        series.add(panels.fill if job.panel else series.fill, solve, job, answer)
    seconds = max(time.perf_counter() - started - answer.compile_seconds, 0.0)
    is_checked = job.options.self_check and not is_unfinished(answer.concerns)
    if is_checked and registry.approximates(job.filter or job.method, job.program):
        from driftline.inference.diagnostics import approximation

        with stoppable() as work:
            (few_series.check_approximation if job.panel else approximation.check)(job, answer)
        if work.stopped:
            answer.concerns.append(unfinished("the filter's approximation was not checked"))
    answer.concerns = choice.advised_concerns(answer.concerns)
    periods = find_periods(job.program)
    diagnoses = {
        name: diagnose(draws, periods.get(name, 0.0)) for name, draws in answer.draws.items()
    }
    concerns = list(answer.concerns)
    if not job.draws:  # those were judged when they were made
        concerns += convergence_concerns(diagnoses, "particles" in answer.details)
    concerns += _diagnose_series(answer, job.program)
    return dataclasses.replace(answer, diagnoses=diagnoses, concerns=concerns, seconds=seconds)


def _diagnose_series(answer: Run, program: Program) -> list[Concern]:
    """Give each series of a panel the diagnoses of its own draws, found for all at once."""
    periods, found = find_periods(program), {}
    for name in dict.fromkeys(name for part in answer.series.values() for name in part.draws):
        by_shape: dict[tuple[int, ...], list[Run]] = {}
        for part in (part for part in answer.series.values() if name in part.draws):
            by_shape.setdefault(part.draws[name].shape, []).append(part)
        for parts in by_shape.values():
            draws = np.stack([part.draws[name] for part in parts], axis=2)
            whole = diagnose(draws, periods.get(name, 0.0))
            for at, part in enumerate(parts):
                part.diagnoses[name] = Diagnosis(*(field[at] for field in whole))
    for label, part in answer.series.items():
        if part.diagnoses:
            particles = "particles" in answer.details or "particles" in part.details
            found[label] = convergence_concerns(part.diagnoses, particles)
    counts = Counter(concern.code for concerns in found.values() for concern in concerns)
    common = {code for code, count in counts.items() if count > ROUGH_BY_CHANCE * len(found)}
    found = {k: [c for c in own if c.serious or c.code in common] for k, own in found.items()}
    return about_series(str(program.series_column), found)


def solve(job: Job, services: Services = ALONE) -> Run:
    """The method's own answer. A fit that has finished before is taken from its checkpoint."""
    program, series, saver = job.program, job.series, services.saver
    fitting = job.task == "fit"
    if fitting and not program.free_params:
        raise ModelError("there is no param to fit", hint="declare one, or leave out its --set")
    if job.task == "forecast":
        program.require_draws("forecast")
    check_support(program, job.panel.joined if job.panel else series)
    if saver:
        require_same_rows(saver.latest, series, may_grow=not fitting)
        if saver.latest and "run" in saver.latest:
            return restored_run(saver.latest["run"])
    require_room(job)
    try:
        answer = _in_time(_solver(job), job, services)
    except Unsuited as reason:
        assert job.fallback
        method, inside = _names(job.fallback)
        other = f"filter {inside}" if method == job.method.name else f"method {method}"
        job = job.fallback
        require_room(job)
        if saver and saver.latest and "journal" not in saver.latest:
            saver.latest = None
        answer = _in_time(_solver(job), job, services)
        answer.notices.insert(0, f"{other} instead: {reason}")
        answer.details["reason"] = str(reason)
    if job.filter:
        answer.details["filter"] = job.filter.name
    is_whole = not is_unfinished(answer.concerns)
    predicts = fitting and all(draw.distribution.drawable for draw in program.observe.draws)
    if predicts and job.panel and not job.params_only:
        from driftline.inference.panels.predictive import add_predicted

        add_predicted(answer, program, job.panel, job.options.seed)
    elif predicts and not job.panel and answer.draws and (is_whole or answer.paths):
        from driftline.inference.states.predictive import predict

        answer.predicted = predict(answer, program, series, job.options.seed)
    answer.concerns += _undefined_outputs(answer, job)
    if is_whole and job.panel:
        answer.concerns += few_series.coarse_step_concerns(job, answer)
    elif is_whole:
        answer.concerns += coarse_steps.of_run(program, series, answer)
    if saver and fitting and is_whole:
        saver.offer(series, len(series), lambda: {"run": run_snapshot(answer)}, last=True)
    return answer


def _solver(job: Job) -> Callable[[Job, Services], Run]:
    method, inside = job.method, job.filter
    if job.panel and method.solve_particle_panel and inside and inside.resamples:
        is_smooth = method.takes_panels and inside.has_gradient(job.program)  # as with no noise
        return method.solve if is_smooth else method.solve_particle_panel
    if job.panel and not job.method.takes_panels:
        from driftline.inference.panels import states

        return partial(states.estimate, solve, _one_of_many)
    return registry.ESTIMATE if job.sampler else job.method.solve


def _one_of_many(job: Job) -> Run:
    """One series of a panel. Any param that is still free is a flat one of its own."""
    if job.program.free_params:
        job = registry.choose(job.task, job.method.name, job.program).job(job.series, job.options)
    answer = _solver(job)(job, ALONE)
    answer.concerns += _undefined_outputs(answer, job)
    return answer


def _in_time(method: Callable[[Job, Services], Run], job: Job, services: Services) -> Run:
    with as_last_resort():
        return method(job, services)
    return empty_run(job.method.name)


def _names(job: Job) -> tuple[str, str | None]:
    return job.method.name, job.filter.name if job.filter else None


def _undefined_outputs(answer: Run, job: Job) -> list[Concern]:
    checked = {state.name for state in job.program.states}  # by the kernels
    outputs = {name: s.mean for name, s in answer.states.items() if name not in checked}
    if all(np.isfinite(mean).all() for mean in outputs.values()):
        return []
    # So a state with no mean is one that a flat start leaves free, as it may the outputs.
    states = [s.mean for name, s in answer.states.items() if name in checked]
    states += [answer.learnt[p.name].mean for p in job.program.params if p.name in answer.learnt]
    free = {row for mean in states for row in np.nonzero(np.isnan(mean))[0].tolist()}
    return [
        undefined_output(name, job.series.place(row))
        for name, mean in outputs.items()
        for row in sorted(set(np.nonzero(~np.isfinite(mean))[0].tolist()) - free)[:1]
    ]


def run_in(pool: Pool, job: Job, saver: Saver | None) -> Run:
    """The same as `run`, by one of a pool's workers. Only its last snapshot comes back."""
    keep_work()
    end, interruption = time.time() + seconds_left(), Interruption(elsewhere=pool.has_heard_ctrl_c)
    saved = saver and Saver(saver.latest)
    answer, snapshot = pool.call(_run_and_save, job, saved, end, interruption)
    if saver:
        saver.accept(snapshot)
    return answer


def _run_and_save(
    job: Job, saver: Saver | None, end: float, interruption: Interruption
) -> tuple[Run, Snapshot | None]:
    """The `end` is a time of day, since the job may have been some time on its way."""
    before = saver.latest if saver else None
    if saver and end < math.inf:  # it may stop part of the way, so it takes snapshots as it goes
        saver = Saver(before, lambda _: None)
    with limited(end - time.time(), interruption):
        answer = run(job, Services(saver))
    return answer, saver.latest if saver and saver.latest is not before else None
