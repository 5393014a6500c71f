"""What no summary of one state at one row can tell: whole paths, and covariances.

They are found after the job's answer, with random numbers of their own, so they never change it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.limits import is_unfinished, stoppable, unfinished
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Variable
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.angles import element_periods
from driftline.inference import registry
from driftline.inference.core import circles
from driftline.inference.core.engine import random_keys
from driftline.inference.core.evaluation import drawn_obs, evaluate_on_paths
from driftline.inference.core.job import Job
from driftline.inference.core.memory import NUMBER, require_memory
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.gaussian.engine import GaussianBank, GaussianEngine
from driftline.inference.states.filtering import start_filter
from driftline.inference.states.given_draws import particles_for
from driftline.inference.states.in_haste import theta_of
from driftline.inference.states.simulation import carried_on

PATHS_FOR_A_COVARIANCE, DRAWS_FOR_A_COVARIANCE = 2000, 10_000

Arrays = dict[str, Floats]
Solver = Callable[[Job], Run]


class _OutOfTime(Exception):
    """A run that was to give the paths was cut short."""


def add(filler: Callable[[Solver, Job, Run], None], solve: Solver, job: Job, run: Run) -> None:
    """Give the run any `sample_paths` and `state_covariance` that the options ask for."""
    with stoppable(), suppress(_OutOfTime):
        filler(solve, job, _whole(run))
        return
    for part in run.series.values():  # some series without the rest would make wrong totals
        part.sample_paths = {}
    run.concerns.append(unfinished("the sample paths or covariances are missing"))


def fill(solve: Solver, job: Job, run: Run) -> None:
    require_room(job, len(job.series))
    if count := job.options.paths:
        run.sample_paths = sample_paths(solve, job, run, count)
    if job.options.covariance:
        run.state_covariance = covariance(solve, job, run, job.program.states)


def require_room(job: Job, rows: int) -> None:
    program, options = job.program, job.options
    width = sum(variable.size for variable in (*program.reported, *program.observations))
    require_memory(3 * NUMBER * (options.paths or 0) * rows * width, "--paths")
    pairs = options.covariance * sum(state.size for state in program.states) ** 2
    require_memory(4 * NUMBER * rows * pairs, "the number of rows or of states")


def sample_paths(
    solve: Solver, job: Job, run: Run, count: int, order: Integers | None = None
) -> Arrays:
    """The states and outputs, and in a forecast the obs, as (path, row, *shape).

    The job's `draws` are taken in this `order`, if it is given, and otherwise at random.
    """
    program, series = job.program, job.series
    rng = np.random.default_rng([job.options.seed, 4])
    paths, params = _states(solve, job, run, count, rng, order)
    if job.task != "forecast":
        return paths
    # A reading that is drawn must be the one that the next step reads.
    if program.if_fully_read and not all(draw.exact for draw in program.observe.draws):
        return paths | carried_on(program, series, paths, params, rng)
    known = {state.symbol("state"): paths[state.name] for state in program.states}
    for param in program.free_params:
        shape = (count, len(series), *param.shape)
        known[param.symbol("param")] = np.broadcast_to(params[param.name][:, None], shape)
    wanted = drawn_obs(program)
    table = np.empty((count, len(series), wanted.size))
    evaluate_on_paths(wanted, program, series, known, table, rng)
    return paths | by_name(program.observations, table)


def _states(
    solve: Solver,
    job: Job,
    run: Run,
    count: int,
    rng: np.random.Generator,
    order: Integers | None = None,
) -> tuple[Arrays, Arrays]:
    """Paths given all the rows, and the free params of each."""
    if job.task == "smooth" and run.paths and (not job.draws or _held([run]) >= count):
        return _from_smoothers(solve, job, run, [run], count, rng, order)
    method = job.method
    if job.draws and not method.engine:
        method = registry.choose("smooth", "auto", job.program, draws=job.draws).method
    if method.engine:
        program = job.program if job.draws else method.promoted(job.task, job.program)
        engine = method.new_engine(program, job.series, job.options)
        if engine.exact or job.draws or (program.free_params and not run.learnt):
            theta = theta_of(program, run.draws) if program.free_params else None
            theta = flat_parameters(program, {}, 1) if theta is None else theta
            theta = theta[np.resize(rng.permutation(len(theta)) if order is None else order, count)]
            particles, concerns = particles_for(engine, theta, count)
            _doubt(run, concerns)
            found = engine.draw_paths(theta, random_keys(rng, count), particles)
            paths, params = by_name(engine.reported, found), by_name(program.params, theta)
            params |= {p.name: paths[p.name][:, -1] for p in job.program.params if p.name in paths}
            return {v.name: paths[v.name] for v in job.program.reported}, params
    name = method.name if method.engine and "smooth" in method.tasks else "auto"
    choice = registry.choose("smooth", name, job.program, draws=job.draws)
    if choice.method is not method:
        run.notices.append(f"{method.name} draws no paths, so they are by {choice.method.name}")
    options = replace(job.options, paths=None, covariance=False, quantiles=None)
    other = choice.job(job.series, options)
    _doubt(run, (smoothed := _whole(solve(other))).concerns)
    return _states(solve, other, smoothed, count, rng)


def _from_smoothers(
    solve: Solver,
    job: Job,
    run: Run,
    runs: list[Run],
    count: int,
    rng: np.random.Generator,
    order: Integers | None,
) -> tuple[Arrays, Arrays]:
    """A choice among the paths of these runs, and of as many more as it takes."""

    def pooled(arrays: list[Floats]) -> Floats:
        return np.concatenate([values.reshape(-1, *values.shape[2:]) for values in arrays])

    while _held(runs) < count:
        options = replace(job.options, seed=int(rng.integers(2**62)))
        runs.append(_whole(solve(replace(job, options=options))))
    held = _held(runs)  # a sampler may have paths for only some of its draws
    chosen = (rng.permutation(held) if order is None else order[order < held])[:count]
    paths = {v.name: pooled([own.paths[v.name] for own in runs]) for v in job.program.reported}
    params = {p.name: pooled([own.draws[p.name] for own in runs]) for p in job.program.free_params}
    return {k: v[chosen] for k, v in paths.items()}, {k: v[chosen] for k, v in params.items()}


def _held(runs: Sequence[Run]) -> int:
    return sum(int(np.prod(next(iter(own.paths.values())).shape[:2])) for own in runs)


def _whole(run: Run) -> Run:
    if is_unfinished(run.concerns):
        raise _OutOfTime
    return run


def _doubt(run: Run, concerns: Sequence[Concern]) -> None:
    known = {concern.code for concern in run.concerns}
    run.concerns += [c.about("the paths") for c in concerns if c.code not in known]


def covariance(solve: Solver, job: Job, run: Run, states: Sequence[Variable]) -> dict[str, Arrays]:
    """By the labels of two elements, at each row. The variances are those of the run's sds.

    The `states` are the last of the program's.
    """
    if not states:
        return {}
    labels, rows = [label for state in states for label in state.labels], len(job.series)
    found = _unscaled(solve, job, run, states)[:, -len(labels) :, -len(labels) :]
    sd = np.hstack([run.states[state.name].sd.reshape(rows, -1) for state in states])
    own = np.sqrt(np.diagonal(found, axis1=1, axis2=2))
    scale = sd / np.where(own > 0, own, np.inf)
    found *= scale[:, :, None] * scale[:, None, :]
    found[:, range(len(labels)), range(len(labels))] = sd**2
    return {a: {b: found[:, i, j] for j, b in enumerate(labels)} for i, a in enumerate(labels)}


def _unscaled(solve: Solver, job: Job, run: Run, states: Sequence[Variable]) -> Floats:
    """As (row, element, element). Any params that joined the state come first."""
    method, rng = job.method, np.random.default_rng([job.options.seed, 5])
    program = job.program if job.draws else method.promoted(job.task, job.program)
    if method.engine and not program.free_params:
        engine = method.new_engine(program, job.series, job.options)
        if job.task != "smooth":
            bank, _ = start_filter(engine, program)
            periods, found = element_periods(program, program.states), []
            for row in range(len(job.series)):
                bank.advance(row + 1)
                if isinstance(bank, GaussianBank):
                    found.append(bank.engine.covariances(bank.state.belief[:1])[0])
                else:
                    found.append(_among(bank.state_draws(DRAWS_FOR_A_COVARIANCE, rng), periods))
            return np.array(found)
        if isinstance(engine, GaussianEngine):
            return engine.covariances(engine.smoothed(flat_parameters(program, {}, 1))[0])
    paths, _ = _states(solve, job, run, PATHS_FOR_A_COVARIANCE, rng)
    flat = np.concatenate([paths[s.name].reshape(*paths[s.name].shape[:2], -1) for s in states], 2)
    periods = element_periods(job.program, states)
    return np.array([_among(flat[:, row], periods) for row in range(len(job.series))])


def _among(draws: Floats, periods: Floats) -> Floats:
    near = circles.gathered(draws, periods)
    near = near - near.mean(axis=0)
    return near.T @ near / len(near)
