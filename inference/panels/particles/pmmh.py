"""`pmmh` on a panel under particle filters."""

from __future__ import annotations

import numpy as np

from driftline.common.limits import SAMPLING_SHARE, stoppable, unfinished, unstoppable
from driftline.common.progress import progress
from driftline.inference.core.job import Job, Services
from driftline.inference.core.memory import NUMBER, require_memory
from driftline.inference.core.results import Run, empty_run
from driftline.inference.core.series import Floats
from driftline.inference.panels.particles.filters import SeriesFilters
from driftline.inference.panels.particles.hierarchy import Hierarchy
from driftline.inference.panels.particles.paths import add_states
from driftline.inference.panels.particles.sampler import WINDOWS, Sampler
from driftline.inference.parameters.pmmh import chains_and_draws, stuck
from driftline.inference.parameters.unfinished import FEWEST_DRAWS

PATHS = 400  # of each series, spread over the draws


def fit(job: Job, services: Services) -> Run:
    assert job.panel
    (chains, draws), saver = chains_and_draws(job.options), services.saver
    hierarchy, sampler = Hierarchy(job.program, job.panel), None
    numbers = chains * draws * len(job.panel) * (len(hierarchy.own) + len(job.program.derived))
    require_memory(3 * NUMBER * numbers, "--draws or --chains")
    with unstoppable():
        filters = SeriesFilters(False, job, services.cluster)
    with stoppable(SAMPLING_SHARE) as work, np.errstate(invalid="ignore", over="ignore"):
        saved = ((saver and saver.latest) or {}).get("chains")
        sampler = running = Sampler(filters, hierarchy, chains, saved)
        while not (running.is_warm and len(running.kept["z"]) == draws):
            running.advance()
            if running.is_warm and running.state.sums.by_series.min() == -np.inf:
                raise running.state.sums.failure()
            if saver:
                saver.offer(job.series, len(job.series), lambda: {"chains": running.snapshot()})
            done = sum(WINDOWS) - running.sweeps_to_warm
            thinning, kept = running.tuning.thinning, running.is_warm * len(running.kept["z"])
            progress("pmmh", done + thinning * kept, sum(WINDOWS) + thinning * draws)
    run = empty_run("pmmh") if sampler is None else _result(sampler, draws, work.stopped)
    run.compile_seconds = filters.compile_seconds
    return run


def _result(sampler: Sampler, wanted: int, stopped: bool) -> Run:
    hierarchy, target, kept = sampler.hierarchy, sampler.target, sampler.kept
    if stopped and len(kept["z"]) < FEWEST_DRAWS:  # each chain's own place is all that there is
        kept = {"z": [*kept["z"], sampler.state.z], "w": [*kept["w"], sampler.state.w]}
    z, w = (np.stack(kept[name], axis=1) for name in "zw")
    chains, draws = z.shape[:2]
    z, w = z.reshape(chains * draws, -1), w.reshape(chains * draws, *w.shape[2:])
    named = {k: v.reshape(chains, draws, *v.shape[1:]) for k, v in hierarchy.named(z, w).items()}
    run = Run("pmmh", details={"chains": chains, "draws": draws})
    run.draws = {k: v[:, :, 0].copy() for k, v in named.items() if k not in hierarchy.own_names}
    for at, label in enumerate(hierarchy.panel.labels):
        own = {k: v[:, :, at].copy() for k, v in named.items() if hierarchy.reports(label, k)}
        run.series[label] = Run("pmmh", draws=own)
    if stopped:
        lack = f"each chain has {draws:,} of its {wanted:,} draws"
        if not sampler.is_warm:
            lack = "the chains were still warming up, so the draws may be far from the posterior"
        run.concerns.append(unfinished(f"{lack}, and there are no states"))
        return run
    accepted: Floats = np.stack(kept["accepted"], axis=1)
    run.sample_stats = {"lp": np.stack(kept["lp"], axis=1), "acceptance_rate": accepted}
    run.concerns = [*sampler.state.sums.concerns(), *stuck(accepted, sampler.tuning.variance / 2)]
    run.details |= {
        "thinning": sampler.tuning.thinning,
        "acceptance": round(float(accepted.mean()), 3),
    }
    run.details |= {} if sampler.filters.engine.exact else target.effort.details
    some = np.linspace(0, len(z) - 1, min(PATHS, len(z))).astype(int)
    effort = target.effort._replace(particles=2 * target.effort.particles)
    add_states(run, sampler.filters, effort, hierarchy.theta(z[some], w[some]), predictive=True)
    return run
