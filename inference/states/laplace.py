"""`smooth --method laplace`: paths drawn about the most probable one, and resampled by weight."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.progress import progress
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.runtime import TILE
from driftline.inference.core.job import Job, Services, Unsuited
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import effective_share, log_mean_exp, systematic, tail_index
from driftline.inference.filters.laplace.likelihood import LaplaceLikelihood
from driftline.inference.filters.laplace.survey import survey
from driftline.inference.states.smoothing import store_paths

CHAINS, DRAWS = 4, 500
PILOT_PATHS, PATHS_IN_A_MEMBER, MEMBERS_IN_A_BATCH = 64, 25, 8
WANTED_VARIANCE = 0.3  # of the log weights: three paths in four then count
POOR_SHARE, POOR_TAIL = 0.25, 0.5  # past the latter, the weights have no variance


def run_laplace(job: Job, services: Services) -> Run:
    """With every param known. Raises `Unsuited` if a `fallback` would do better."""

    def decline(reason: str) -> None:
        if job.fallback:
            raise Unsuited(reason)

    options = job.options
    if options.particles or options.replicates:
        decline(
            f"--{'particles' if options.particles else 'replicates'} asks for a particle filter"
        )
    theta, rng = flat_parameters(job.program, {}, 1), np.random.default_rng(options.seed)
    likelihood = LaplaceLikelihood(job.program, job.series, options)
    concerns, concave = survey(likelihood, theta, rng)
    mode = likelihood.evaluate(theta, np.ones(1, bool))
    if mode.log_likelihood[0] == -np.inf:
        decline("laplace found no most probable path")
        raise mode.failure()
    if concerns or not concave:
        decline(f"the path {'has' if concerns else 'may have'} several modes")
    while not options.particles and likelihood.particles < TILE:
        pilot = likelihood.many_paths(theta, rng, PILOT_PATHS)[1]
        if np.isfinite(pilot).all() and pilot.var() <= WANTED_VARIANCE:
            break
        likelihood.particles *= 2
    chains, draws = options.chains or CHAINS, options.draws or DRAWS
    paths, log_weights = _draw(likelihood, theta, chains * draws, rng)
    alive = np.isfinite(log_weights).any()
    share = effective_share(log_weights) if alive else 0.0
    if share < POOR_SHARE or tail_index(log_weights) > POOR_TAIL:
        decline("the Laplace approximation is too rough for its weights to correct")
        if not alive:
            raise InferenceError(
                "every path that laplace drew is impossible", hint="use --method smc"
            )
        message = (
            f"The weights of the paths are very uneven, with an effective share of {share:.1%}, so "
            "the Laplace approximation is poor here."
        )
        concerns.append(Concern("weights-collapsed", message, "Use --method smc.", serious=True))
    run = Run(
        job.method.name,
        log_likelihood=float(mode.log_likelihood[0] + log_mean_exp(log_weights)),
        log_likelihood_se=math.sqrt(max(1 / share - 1, 0.0) / log_weights.size),
        concerns=concerns,
        details={
            "particles": likelihood.particles,
            "laplace_log_likelihood": float(mode.log_likelihood[0]),
            "correction_share": round(share, 3),
        },
        compile_seconds=likelihood.compile_seconds,
    )
    chosen = paths[systematic(log_weights, len(paths), rng)]
    shape = chains, draws, *paths.shape[1:]
    store_paths(run, likelihood.reported, likelihood.periods, chosen.reshape(shape))
    return run


def _draw(
    likelihood: LaplaceLikelihood, theta: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """In members of several paths, which share a search and can go to different threads."""
    likelihood.require_room(count)
    paths = np.empty((count, len(likelihood.series), len(likelihood.periods)))
    log_weights, step = np.empty(count), PATHS_IN_A_MEMBER * MEMBERS_IN_A_BATCH
    for done in range(0, count, step):
        size = min(step, count - done)
        members = theta.repeat(math.ceil(size / PATHS_IN_A_MEMBER), axis=0)
        drawn, logs = likelihood.many_paths(members, rng, PATHS_IN_A_MEMBER)
        paths[done : done + size] = np.concatenate(drawn)[:size]
        log_weights[done : done + size] = logs.ravel()[:size]
        progress("smoothing", done + size, count)
    return paths, log_weights
