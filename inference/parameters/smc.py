"""The posterior of the params and the evidence, by SMC² (Chopin and others, 2013)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from driftline.common.limits import SAMPLING_SHARE, stoppable, unstoppable
from driftline.common.options import Options
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run
from driftline.inference.core.snapshots import Saver, Snapshot, restoring
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.parameters.adaptation import AdaptiveSampler
from driftline.inference.parameters.tuning import Tuner, fit_with
from driftline.inference.states.filtering import filter_in_haste
from driftline.inference.states.smoothing import add_paths

ISLANDS, DRAWS = 4, 500


def fit(job: Job, services: Services) -> Run:
    if job.panel:
        from driftline.inference.parameters import panel_smc

        return panel_smc.fit(job, chains_and_draws(job.options), result_of)
    return fit_with(partial(sample_parameters, job.method.name), job, services)


def sample_parameters(method: str, tuner: Tuner) -> Run:
    """Given all the rows.

    Returns:
        The evidence, `draws` as (island, draw, *shape), and a path for each draw.
    """
    shape, run = chains_and_draws(tuner.options), None
    with stoppable(SAMPLING_SHARE):
        sampler = tuner.sample(*shape)
        sampler.bridge_evidence()
        run = result_of(method, sampler)
    variance = sampler.log_likelihood_variance if run else 0.0
    run = run or tuner.run_so_far(method, shape)
    add_paths(run, tuner.likelihood, tuner.program, variance)
    return run


def filter_parameters(method: str, tuner: Tuner, saver: Saver | None) -> Run:
    """Each row's states are summarised from the rows up to it, and no later ones.

    Returns:
        Those `states`, each row's log evidence, and `draws` given all the rows.
    """
    engine = tuner.likelihood.plain
    rows = len(engine.series)
    trace, table = np.zeros((rows, 2)), engine.new_table()
    if saved := saver.latest if saver else None:
        with restoring():
            tuner.likelihood = replace(tuner.likelihood, particles=saved["particles"])
    shape = chains_and_draws(tuner.options)
    with unstoppable():
        sampler = tuner.start(*shape)
    if saved:
        with restoring():
            sampler.restore(saved["sampler"])
            trace[: saved["rows"]], table[: saved["rows"]] = saved["trace"], saved["table"]

    def snapshot() -> Snapshot:
        return {
            "particles": tuner.likelihood.particles,
            "sampler": sampler.snapshot(),
            "trace": trace[: sampler.target.end],
            "table": table[: sampler.target.end],
        }

    known = sampler.target.end
    with stoppable(SAMPLING_SHARE) as work:
        for row in range(known, rows):
            moves = sampler.moves
            sampler = tuner.advance(sampler, row + 1)
            if sampler.moves != moves:
                sampler.bridge_evidence()
            trace[row], known = sampler.summarise(table[row]), row + 1
            if saver:
                saver.offer(engine.series, row + 1, snapshot, last=row + 1 == rows)
        run = result_of(method, tuner.finish(sampler))
    if work.stopped:
        run, trace[known:] = tuner.run_so_far(method, shape), np.nan
        run.row_log_likelihood = np.diff(trace[:, 0], prepend=0)
        filter_in_haste(run, engine, tuner.program, tuner.likelihood.particles, table, known)
        return run
    run.states, run.row_log_likelihood = engine.summaries(table), np.diff(trace[:, 0], prepend=0)
    if not engine.exact:
        run.row_ess = trace[:, 1]
    return run


def chains_and_draws(options: Options) -> tuple[int, int]:
    return options.chains or max(options.replicates or 0, ISLANDS), options.draws or DRAWS


def result_of(method: str, sampler: AdaptiveSampler) -> Run:
    target, (islands, draws) = sampler.target, sampler.shape
    details = {"chains": islands, "draws": draws, "moves": sampler.moves}
    return Run(
        method,
        log_evidence=float(log_mean_exp(sampler.log_evidences)),
        log_evidence_se=sampler.evidence_error,
        draws=target.named(sampler.population.z.reshape(islands, draws, -1)),
        concerns=sampler.concerns(),
        details=details | target.likelihood.details,
    )
