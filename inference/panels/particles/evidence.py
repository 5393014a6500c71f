"""A panel's evidence under particle filters, by importance sampling of the shared params with an
unbiased likelihood (Tran, Scharth, Pitt and Kohn, 2013). The particles carry the random effects."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.limits import SAMPLING_SHARE, is_unfinished, sharing, stoppable, unfinished
from driftline.common.progress import progress
from driftline.compiler.priors import prior_of
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run
from driftline.inference.core.weights import jackknife_error, log_mean_exp, shares
from driftline.inference.panels.particles import effort as efforts
from driftline.inference.panels.particles import pmmh
from driftline.inference.panels.particles.filters import SeriesFilters
from driftline.inference.panels.particles.likelihood import NoisyPanelLikelihood
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.proposal import StudentTProposal

BATCHES, POINTS = 10, 40  # in each batch
FIRST_PARTICLES, VARIANCE = 128, 0.5  # of one estimate of the log-likelihood
MOST_WORK = 4e9  # particle-steps in all
FEWEST_EFFECTIVE = 20  # points, under which their own scatter understates the error


def fit(job: Job, services: Services) -> Run:
    """`pmmh`, whose draws give the proposal. Every prior must be proper."""
    with sharing(0.6):
        run = pmmh.fit(job, services)
    if is_unfinished(run.concerns):
        return run
    with stoppable(SAMPLING_SHARE) as work:
        _add_evidence(run, job, SeriesFilters(True, job, services.cluster))
    if work.stopped:
        run.concerns.append(unfinished("the evidence was not worked out"))
    return run


def _add_evidence(run: Run, job: Job, filters: SeriesFilters) -> None:
    program, rng = job.shared_program, np.random.default_rng([job.options.seed, 5])
    prior, effort = prior_of(program), filters.evenly(FIRST_PARTICLES)
    draws = {p.name: run.draws[p.name].reshape(-1, *p.shape) for p in program.free_params}
    z = prior.coordinates(draws, len(next(iter(draws.values()))))
    target = Posterior(program, prior, NoisyPanelLikelihood(filters, effort), rng)
    typical = target.at(np.median(z, axis=0)[None])[1][:, None]
    for _ in range(2):
        found = efforts.pilot(filters, typical, effort, rng)
        wanted = efforts.wanted_particles(filters, effort, found + 1e-9, VARIANCE)
        effort = efforts.afforded(filters, effort, wanted, MOST_WORK / (BATCHES * POINTS))
    target.likelihood = NoisyPanelLikelihood(filters, effort)
    proposal, logs = StudentTProposal(z, prior.periods), np.empty((BATCHES, POINTS))
    for batch in range(BATCHES):
        points = proposal.sample(POINTS, rng)
        logs[batch] = target.log_density(target.populate(points)) - proposal.log_density(points)
        progress("evidence", batch + 1, BATCHES)
    if logs.max() == -math.inf:
        raise target.populate(z[:1]).batch.failure()
    run.log_evidence = float(log_mean_exp(logs.ravel()))
    run.log_evidence_se = jackknife_error(logs.ravel())
    if (effective := 1 / (shares(logs.ravel()) ** 2).sum()) < FEWEST_EFFECTIVE:
        message = (
            f"The log evidence rests on about {effective:.0f} of {logs.size} points, so it may be "
            "too low by more than its error."
        )
        run.concerns.append(Concern("rough-evidence", message, "Raise --particles.", serious=True))
