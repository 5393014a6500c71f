"""`fit --method marginal`: find the peaks, sample the params, and draw a path for each draw."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.limits import SAMPLING_SHARE, stoppable, unstoppable
from driftline.common.options import Options
from driftline.compiler.structure.angles import element_periods
from driftline.inference.core.job import Job, Services, Unsuited, Workers
from driftline.inference.core.results import Run
from driftline.inference.execution.errands import Errands
from driftline.inference.filters.likelihood import GradientLikelihood
from driftline.inference.filters.sums.likelihood import PanelLikelihood
from driftline.inference.parameters.adaptation import evidence_concerns
from driftline.inference.parameters.marginal import chains, importance, modes, panels, paths
from driftline.inference.parameters.marginal.batches import Batches
from driftline.inference.parameters.marginal.mixture import Mixture
from driftline.inference.parameters.marginal.target import Sample, Target
from driftline.inference.parameters.unfinished import SoFar, run_so_far
from driftline.inference.states.smoothing import smooth_in_haste

CHAINS, DRAWS = 4, 1000
CHECKED_DRAWS = 100  # at which the likelihood is asked for its own warnings
# How far the draws of an improper posterior may go, so that they stay numbers: in logs or spreads.
MOST_LOGS, MOST_SPREADS = 10.0, 100.0

_NO_PEAK = Concern(
    "no-clear-peak",
    "The posterior has no smooth peak, as with a kink or a funnel, so the draws may miss a part.",
    "Write a param that another scales as their product, or use --method smc.",
)


def chains_and_draws(options: Options) -> tuple[int, int]:
    return options.chains or CHAINS, options.draws or DRAWS


def fit(job: Job, services: Services) -> Run:
    """Raises `Unsuited` if the job has a `fallback`, and that would do better."""
    if job.options.particles and job.filter and "particles" in job.filter.options:
        _decline(job, "--particles asks for a particle filter")
    if not job.shared_program.free_params:
        return panels.without_sampler(job, chains_and_draws(job.options))
    began = time.perf_counter()
    with unstoppable():
        target = _target(job, services.cluster)
        for compiled in (target.gradient, target.log_density):
            compiled(np.zeros((1, target.prior.dimension)))
    compile_seconds = time.perf_counter() - began
    batches, run = Batches(job.options.seed, job.series, services.saver), None
    with stoppable(SAMPLING_SHARE):
        run = _whole_run(job, target, batches)
    run = run or _run_so_far(job, target, batches)
    run.compile_seconds = compile_seconds
    return run


def _target(job: Job, cluster: Workers | None = None) -> Target:
    likelihood = job.differentiable_likelihood(cluster)
    # Any other kind begins each search where its last ended, so its numbers depend on the place.
    if not (cluster and isinstance(likelihood, GradientLikelihood)):
        return Target(job.shared_program, likelihood)
    target = Target(job.program, replace(likelihood, plain=job.inner_engine(), cluster=cluster))
    target.errands = Errands(cluster, _target, job)
    return target


def _decline(job: Job, reason: str) -> None:
    if job.fallback:
        raise Unsuited(reason)


def _run_so_far(job: Job, target: Target, batches: Batches) -> Run:
    found, likelihood, rng = batches.so_far(), target.likelihood, batches.new_rng()
    if found:
        rough = ", the Laplace approximation is not corrected" if likelihood.approximate else ""
        found = found._replace(lack=f"{found.lack}{rough}, and there is no evidence")
    shape, reported = chains_and_draws(job.options), likelihood.reported
    run = run_so_far(found, job.method.name, target.posterior(rng), shape, job.options.seed)
    if job.panel:
        return run
    periods = element_periods(job.program, reported)
    smooth_in_haste(run, job.program, reported, periods, lambda t: likelihood.draw_paths(t, rng)[0])
    return run


@np.errstate(all="ignore")
def _about_peaks(found: modes.Searches, target: Target, shape: tuple[int, int]) -> SoFar | None:
    peaks = modes.peaks_of(found, target.prior.periods)[0] if found.is_smooth else None
    if peaks is None:
        return None
    z = peaks.sample(shape[0] * shape[1], np.random.default_rng(0)).reshape(*shape, -1)
    return SoFar(z, "the draws only follow the posterior's curvature at the peaks found so far")


def _whole_run(job: Job, target: Target, batches: Batches) -> Run:
    decline, shape = partial(_decline, job), chains_and_draws(job.options)
    drawer: paths.Paths | panels.SeriesPaths = paths.Paths(target)
    if isinstance(target.likelihood, PanelLikelihood):
        drawer = panels.SeriesPaths(job, target.likelihood, target.theta, shape)

    def keep(found: modes.Searches) -> None:
        batches.so_far = partial(_about_peaks, found, target, shape)

    with np.errstate(all="ignore"):
        try:
            found = batches.run(modes.Searches, partial(modes.search, target, keep))
        except InferenceError:
            decline("no start was found for a search of the posterior")
            raise
        keep(found)
        concerns, peaks, doubt = modes.improper(target, found), None, ""
        if found.is_smooth:
            peaks, doubt = modes.peaks_of(found, target.prior.periods)
        if peaks is None or doubt:
            decline(doubt or "the posterior has no smooth peak")
        if peaks is None and not concerns:
            concerns.append(_NO_PEAK)
        centre = found.starts[0] if peaks is None else peaks.means[0]
        if any(concern.serious for concern in concerns):
            reach = np.where(target.prior.bounded, MOST_LOGS, MOST_SPREADS * found.spread)
            target.limits = centre - reach, centre + reach
        if doubts := target.likelihood.doubts(target.theta(centre[None]), batches.new_rng()):
            decline("the path has several modes, and the Laplace approximation covers only one")
        if (needed := drawer.needed(centre, batches.new_rng())) > drawer.most:
            decline("the Laplace approximation is too rough for its weights to correct")
        sample = _sample(target, found, peaks, shape, batches)
        batches.so_far = partial(SoFar, sample.z, "the draws were made, but not checked")
        sample = drawer.draw(sample, int(min(needed, drawer.most)), batches.new_rng())
    if any(concern.code == "poor-correction" for concern in sample.concerns):
        decline("the Laplace approximation is too rough for its weights to correct")
    concerns += [*doubts, *_several_peaks(doubt, peaks, sample)]
    run = _result(job, target, sample, concerns)
    if not job.params_only or job.program.shortcut:  # coarse steps are judged on the paths
        drawer.store(run)
    return run


def _sample(
    target: Target,
    found: modes.Searches,
    peaks: Mixture | None,
    shape: tuple[int, int],
    batches: Batches,
) -> Sample:
    """By importance sampling where that works, and otherwise by NUTS."""
    count, draws = shape
    if peaks is None:
        starts = found.starts[np.isfinite(target.gradient(found.starts)[0])]
        starts = starts[np.arange(count) % len(starts)]
        return chains.sample(target, starts, np.diag(found.spread / 4), False, draws, batches)
    if sample := importance.sample(target, peaks, shape, batches):
        return sample
    own = np.arange(count) % len(peaks.means)
    noise = batches.new_rng().standard_normal((count, target.prior.dimension, 1))
    starts = peaks.means[own] + (peaks.roots[own] @ noise)[..., 0]
    # Far from normal, one sd out may be a place that no chain can leave.
    fall = target.gradient(peaks.means[own])[0] - target.gradient(starts)[0]
    starts = np.where((fall < 5 * (target.prior.dimension + 2))[:, None], starts, peaks.means[own])
    return chains.sample(target, starts, peaks.roots[0], True, draws, batches)


def _several_peaks(doubt: str, peaks: Mixture | None, sample: Sample) -> list[Concern]:
    if not (doubt and peaks):
        return []
    message, weighed = f"{doubt[0].upper()}{doubt[1:]}.", "diverging" not in sample.stats
    if len(peaks.means) > 1:
        message += (
            " The draws cover those that were found, and the summaries mix them."
            if weighed
            else " Chains seldom cross between them, so the draws may weigh them wrongly."
        )
    remedy = "Rule out all but one with the priors' supports, or use --method smc."
    return [Concern("several-peaks", message, remedy, len(peaks.means) == 1 or not weighed)]


def _result(job: Job, target: Target, sample: Sample, concerns: list[Concern]) -> Run:
    posterior, pooled = target.posterior(np.random.default_rng(0)), np.concatenate(sample.z)
    batch = posterior.populate(pooled[:: 1 + len(pooled) // CHECKED_DRAWS]).batch
    count, draws, _ = sample.z.shape
    run = Run(
        job.method.name,
        draws=posterior.named(sample.z),
        sample_stats=sample.stats,
        concerns=[*concerns, *batch.concerns(), *sample.concerns],
        details={"chains": count, "draws": draws, **target.likelihood.details, **sample.details},
    )
    if not job.program.flat_priors:
        run.log_evidence, run.log_evidence_se = sample.log_evidence, sample.log_evidence_se
        run.concerns += evidence_concerns(sample.log_evidence_se)
    return run
