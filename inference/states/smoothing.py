"""The states at each row, given all the rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.limits import SAMPLING_SHARE, check_in, is_unfinished, stoppable, unfinished
from driftline.common.progress import expect
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Program, Variable
from driftline.compiler.kernels.module import flat_parameters
from driftline.inference.core import circles
from driftline.inference.core.engine import Engine, ExactEngine, random_keys, summaries_of
from driftline.inference.core.memory import FEWEST_TO_SMOOTH
from driftline.inference.core.results import QUANTILES, Levels, Run
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.filters.choice import SMOOTHING, choose_filter
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.particle.engine import ParticleEngine, Smoother
from driftline.inference.filters.twist.engine import TwistedEngine
from driftline.inference.filters.twist.learning import learn_twist
from driftline.inference.states.filtering import (
    PARTICLES,
    collapse_concerns,
    collapsed_below,
    ess_needed,
    likelihood_error,
    replicate_concerns,
)
from driftline.inference.states.in_haste import for_some_draws, theta_of

MOST_BYTES = 2**30  # a long series gets fewer particles, to hold every row's
# The effective number of different paths at the worst row, for an error of 3% or 10% of an sd.
ENOUGH_PATHS, TOO_FEW_PATHS = 1000, 100
MOST_REPLICATES, MOST_WORK = 48, 4e8  # particle-steps; past these a warning is better than a wait
KEPT_PATHS = 1000  # of each replicate, in the result
PATH_VARIANCE, MOST_PATH_FACTOR = 0.05, 8  # so that paths cost no more than a round of moves


def run_smoother(method: str, engine: Engine, program: Program) -> Run:
    """With every param known: by an exact engine's own backward pass, or by particle paths that
    choose their parents afresh (Bunch and Godsill, 2013).

    Returns:
        `states` as (row, *shape), and from particles, `paths` as (replicate, path, row, *shape).
    """
    theta = flat_parameters(program, {}, 1)
    if isinstance(engine, ParticleEngine):
        return _run_particles(method, engine, theta)
    assert isinstance(engine, ExactEngine)
    rows = len(engine.series)
    bank, trace = engine.start(theta, np.zeros(1, np.uint64), 1), np.zeros((rows, 2))
    bank.advance(rows, (trace, engine.new_table()), "filtering")
    if trace[-1, 0] == -np.inf:
        raise bank.failure()
    return Run(
        method,
        states=engine.summaries(engine.smooth(theta)),
        log_likelihood=float(trace[-1, 0]),
        row_log_likelihood=np.diff(trace[:, 0], prepend=0.0),
        concerns=bank.concerns(),
        details=engine.details,
        compile_seconds=engine.compile_seconds,
    )


def _run_particles(method: str, engine: ParticleEngine, theta: Floats) -> Run:
    """Paths that have merged are made up for with more replicates, unless their number is given."""
    options, series, rng = engine.options, engine.series, np.random.default_rng(engine.options.seed)
    smoother = Smoother.of(engine.kernels, series, options)
    engine.compile_seconds += smoother.engine.compile_seconds
    affordable = 1024 * MOST_BYTES // smoother.bytes_for(1024)
    particles = (
        1
        if engine.exact
        else options.particles or max(FEWEST_TO_SMOOTH, min(PARTICLES, affordable))
    )
    found = smoother.many_paths(theta, rng, particles, "smoothing")
    chosen = FilterLikelihood(engine, particles)
    if found.trace[:, 1].min() < collapsed_below(particles):
        learn = partial(learn_twist, engine, theta, rng)
        chosen = choose_filter(chosen, math.inf, SMOOTHING, rng, learn=learn)
    if looks_ahead := chosen.twisted is not None:
        assert isinstance(chosen.twisted, TwistedEngine)
        smoother, particles = chosen.twisted.smoother, min(particles, chosen.particles)
        found = smoother.many_paths(theta, rng, particles, "smoothing")
    concerns = [*found.bank.concerns(), *chosen.twist_concerns]
    most = min(MOST_REPLICATES, MOST_WORK // (particles * len(smoother.engine.series)))
    wanted = math.ceil(min(ENOUGH_PATHS, particles / 4) / found.variety.min())
    replicates = options.replicates or max(int(min(wanted, most)), options.chains or 1)
    share = np.linspace(
        0, particles - 1, min(particles, max(2 * particles // replicates, KEPT_PATHS))
    ).astype(int)
    paths, traces, variety = [], [], np.zeros(len(series))
    with stoppable(SAMPLING_SHARE):
        for replicate in range(replicates):
            if replicate:
                del found  # only one filter's history is held at a time
                found = smoother.many_paths(
                    theta, rng, particles, f"smoothing, replicate {replicate + 1}"
                )
            paths.append(found.paths[share])
            traces.append(found.trace)
            variety += np.minimum(found.variety, len(share))
    if len(paths) < replicates:
        concerns.append(unfinished(f"only {len(paths)} of {replicates} replicates were made"))
        replicates = len(paths)
    totals, ess = np.transpose(traces)
    mean_ess, least = ess.mean(axis=1), ess_needed(particles, totals[-1])
    run = Run(
        method,
        log_likelihood=float(log_mean_exp(totals[-1])),
        row_log_likelihood=np.diff(log_mean_exp(totals), prepend=0.0),
        row_ess=mean_ess,
        concerns=concerns + collapse_concerns(series, mean_ess, particles, least),
        details={
            "particles": particles,
            "replicates": replicates,
            "different_paths": round(variety.min()),
            "looks_ahead": looks_ahead,
        },
        compile_seconds=engine.compile_seconds,
    )
    if looks_ahead:  # its weights at a row already count the later ones
        run.row_log_likelihood = None
    attach_paths(run, engine, np.array(paths))
    run.paths = {
        name: values[:, :: max(1, len(share) // KEPT_PATHS)].copy()
        for name, values in run.paths.items()
    }
    if replicates > 1:
        run.log_likelihood_se = likelihood_error(totals[-1], mean_ess, particles)
        run.concerns += replicate_concerns(totals[-1])
    if variety.min() < min(TOO_FEW_PATHS, particles / 10):
        cause = (
            ""
            if smoother.has_density or looks_ahead
            else " The step has no density, so paths cannot change parents."
        )
        message = (
            f"At {series.place(int(variety.argmin()))} the smoothed paths have merged into about "
            f"{variety.min():.0f}, so the estimates there are noisy and their sds too small.{cause}"
        )
        run.concerns.append(
            Concern("paths-merged", message, "Raise --particles or --replicates.", serious=True)
        )
    return run


def add_paths(run: Run, likelihood: FilterLikelihood, program: Program, variance: float) -> None:
    """Draw a path for each of the run's draws of the params.

    A path from one particle filter is biased in proportion to the `variance` of its log-likelihood,
    so these filters get more particles than the sampler's had.
    """
    engine, particles = likelihood.engine, likelihood.particles
    if isinstance(engine, TwistedEngine) and engine.tilts:
        variance = math.inf  # its small variance says nothing of the rare counts that it avoids

    def draw(theta: Floats, method: Callable[..., Floats] = engine.draw_paths) -> Floats:
        keys = random_keys(np.random.default_rng([engine.options.seed, 1]), len(theta))
        work = len(keys) * (len(engine.series) + engine.series.steps.sum()) * particles
        factor = min(variance / PATH_VARIANCE, MOST_PATH_FACTOR, MOST_WORK / work)
        return method(theta, keys, int(max(factor, 2)) * particles)

    expect(None)
    if not is_unfinished(run.concerns):
        with stoppable(SAMPLING_SHARE):
            theta, shape = theta_of(program, run.draws), next(iter(run.draws.values())).shape[:2]
            if isinstance(engine, ParticleEngine) and engine.options.path_moments and particles > 1:
                found = draw(theta, engine.smoother.moments_each)
                paths, moments = found[0], found[1:].reshape(2, *shape, *found.shape[2:])
                run.path_moments = by_name(engine.reported, moments)
            else:
                paths = draw(theta)
            return attach_paths(run, engine, paths.reshape(*shape, *paths.shape[1:]))
    return smooth_in_haste(run, program, engine.reported, engine.periods, draw)


def smooth_in_haste(
    run: Run,
    program: Program,
    reported: Sequence[Variable],
    periods: Floats,
    draw: Callable[[Floats], Floats],
) -> None:
    """Give a stopped run its states, from as many paths as there is time to `draw`."""

    def summarise(theta: Floats) -> Floats:
        check_in()
        return summary_table(draw(theta)[None], periods)

    table, used = for_some_draws(program, run.draws, summarise)
    if table is not None:
        run.states = summaries_of(reported, table)
    lack = f"the states rest on only {used} paths" if used else "there are no states"
    run.concerns.append(unfinished(f"{lack}, and the draws have no paths or predictions"))


def attach_paths(run: Run, engine: Engine, paths: Floats) -> None:
    store_paths(run, engine.reported, engine.periods, paths, engine.levels)


def store_paths(
    run: Run,
    reported: Sequence[Variable],
    periods: Floats,
    paths: Floats,
    levels: Levels = QUANTILES,
) -> None:
    """Store paths given as (chain, draw, row, element), and summarise them."""
    run.states = summaries_of(reported, summary_table(paths, periods, levels))
    run.paths |= by_name(reported, paths)


def summary_table(paths: Floats, periods: Floats, levels: Levels = QUANTILES) -> Floats:
    """As (row, element, field of `Summary`), from paths as (chain, draw, row, element)."""
    pooled = np.moveaxis(paths.reshape(math.prod(paths.shape[:2]), *paths.shape[2:]), 0, -1).copy()
    return circles.summarised(partial(_summarise, levels), pooled, periods)


def _summarise(levels: Levels, pooled: Floats) -> Floats:
    """Along the last axis, which this sorts."""
    with np.errstate(invalid="ignore"):
        moments = [pooled.mean(axis=-1), pooled.std(axis=-1)]
    pooled.sort(axis=-1)
    points = [pooled[..., math.ceil(q * pooled.shape[-1]) - 1] for q in levels]
    points = [np.where(np.isnan(moments[0]), np.nan, point) for point in points]
    return np.stack([*moments, *points], axis=-1)
