"""`filter`, `smooth` and `forecast` at draws of the params that were made before."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.limits import SAMPLING_SHARE, is_unfinished, stoppable
from driftline.compiler.ir.program import Program
from driftline.compiler.priors import prior_of
from driftline.inference.core.engine import Engine, random_keys
from driftline.inference.core.job import Job
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.states.filtering import (
    LEAST_ESS,
    collapse_concerns,
    filter_each,
    filter_in_haste,
    replicate_concerns,
)
from driftline.inference.states.in_haste import theta_of
from driftline.inference.states.smoothing import MOST_WORK, attach_paths, smooth_in_haste

MOST_FILTERS, PARTICLES_IN_EACH = 2000, 128
PILOTS, WANTED_VARIANCE = 16, 0.25  # of the log-likelihood, to which a filter's bias is tied


def estimate(job: Job) -> Run:
    """Every draw counts the same: the rows do not weigh them again."""
    assert job.draws
    program = job.program
    run = Run(job.method.name, draws=with_derived(program, job.draws))
    engine = job.method.new_engine(program, job.series, job.options, job.task == "forecast")
    run.compile_seconds = engine.compile_seconds
    theta = theta_of(program, run.draws)
    particles, run.concerns = particles_for(engine, theta, min(len(theta), MOST_FILTERS))
    if job.task != "smooth":
        add_filtered(run, engine, program, particles)
        return run

    def draw(some: Floats) -> Floats:
        keys = random_keys(np.random.default_rng([job.options.seed, 1]), len(some))
        return engine.draw_paths(some, keys, particles)

    with stoppable(SAMPLING_SHARE) as work:
        pilots = theta[:: math.ceil(len(theta) / PILOTS)].copy()
        bank = engine.start(pilots, np.arange(len(pilots), dtype=np.uint64), particles)
        bank.advance(len(job.series))
        bank.conclude()
        if not (bank.log_likelihood > -np.inf).any():
            raise bank.failure()
        run.concerns += bank.concerns()
        paths, shape = draw(theta), next(iter(run.draws.values())).shape[:2]
        attach_paths(run, engine, paths.reshape(*shape, *paths.shape[1:]))
    if work.stopped:
        smooth_in_haste(run, program, engine.reported, engine.periods, draw)
    return run


def with_derived(program: Program, draws: dict[str, Floats]) -> dict[str, Floats]:
    """The derived params are worked out again, since `set` may have changed what they read."""
    shape = next(iter(draws.values())).shape[:2]
    flat = {p.name: draws[p.name].reshape(-1, *p.shape) for p in program.free_params}
    both = prior_of(program).with_derived(flat, math.prod(shape))
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in both.items()}


def particles_for(engine: Engine, theta: Floats, filters: int) -> tuple[int, list[Concern]]:
    """For each of so many filters, judged at the most central row of `theta`; and any doubt."""
    if engine.exact:
        return 1, []
    gaps = (theta - theta.mean(axis=0)) / np.maximum(theta.std(axis=0), 1e-300)
    pilots = theta[[(gaps**2).sum(axis=1).argmin()] * PILOTS]
    rng, given = np.random.default_rng([engine.options.seed, 3]), engine.options.particles
    most = MOST_WORK / (filters * (len(engine.series) + engine.series.steps.sum()))
    particles = given or PARTICLES_IN_EACH
    while True:
        bank = engine.start(pilots, random_keys(rng, PILOTS), particles)
        bank.advance(len(engine.series))
        totals = bank.log_likelihood
        is_enough = np.isfinite(totals).all() and totals.var() <= WANTED_VARIANCE
        if is_enough or given or 2 * particles > most:
            return particles, replicate_concerns(totals)
        particles *= 2


def add_filtered(run: Run, engine: Engine, program: Program, particles: int) -> None:
    """Give a run its states, from a filter for each of its draws."""
    table = None
    if not is_unfinished(run.concerns):
        theta = theta_of(program, run.draws)
        theta = theta[:: math.ceil(len(theta) / MOST_FILTERS)].copy()
        with stoppable(SAMPLING_SHARE):
            bank, table, ess = filter_each(engine, theta, particles)
    if table is None:
        filter_in_haste(run, engine, program, particles, engine.new_table())
        return
    run.states = engine.summaries(table)
    run.concerns = list(dict.fromkeys([*run.concerns, *bank.concerns()]))
    if not engine.exact:
        run.row_ess = ess
        run.concerns += collapse_concerns(engine.series, ess, particles, LEAST_ESS)
