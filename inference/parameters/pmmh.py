"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein, 2010).

A small SMC run is the warm-up: it picks the inner filter and its particle count, tunes the
proposals, and scatters the chains' starts over every mode that it finds. Nothing adapts once draws
are kept, so the chains have the exact posterior whatever the warm-up did.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.limits import SAMPLING_SHARE, stoppable
from driftline.common.options import Options
from driftline.common.progress import expect, progress
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.filters import choice
from driftline.inference.parameters.adaptation import VARIANCE_THAT_FAILS
from driftline.inference.parameters.metropolis import Metropolis
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.proposal import MixtureProposal, StudentTProposal
from driftline.inference.parameters.tails import noisiest_tail
from driftline.inference.parameters.tuning import PILOT_DRAWS, Tuner, fit_with
from driftline.inference.parameters.unfinished import SoFar
from driftline.inference.states.smoothing import add_paths

CHAINS, DRAWS = 4, 1000
DISCARDED = 100  # iterations, since the starts' likelihoods are fresh estimates, and so too low
MIXTURE_POINTS = 1000
STUCK = 0.1  # a share of a chain that is too long to stay at one point


class WarmUp(NamedTuple):
    """Points `z` from near the posterior, and how to move among them."""

    z: Floats
    kernel: Metropolis
    thinning: int
    log_likelihood_variance: float


def fit(job: Job, services: Services) -> Run:
    return fit_with(_fit, job, services)


def chains_and_draws(options: Options) -> tuple[int, int]:
    return options.chains or CHAINS, options.draws or DRAWS


def _fit(tuner: Tuner) -> Run:
    chains, draws = chains_and_draws(tuner.options)
    tuner.passes_after = chains * (DISCARDED + 2 * draws)
    with stoppable(SAMPLING_SHARE) as work:
        pilot = tuner.sample(1, _pilot_size(tuner))
    if work.stopped:
        run = tuner.run_so_far("pmmh", (chains, draws))
        run.notices.append("the chains had not begun, so the draws are those of their warm-up")
        add_paths(run, tuner.likelihood, tuner.program, 0.0)
        return run
    variance_of_one = pilot.log_likelihood_variance * tuner.likelihood.particles
    tuner.improve(pilot.log_likelihood_variance, choice.CHAINS)
    variance = variance_of_one / tuner.likelihood.particles
    warm_up = WarmUp(pilot.population.z, pilot.kernel, math.ceil(pilot.last_moves / 4), variance)
    run = run_chains(tuner.posterior(), warm_up, chains, draws)
    add_paths(run, tuner.likelihood, tuner.program, variance)
    return run


def _pilot_size(tuner: Tuner) -> int:
    """With a noisy likelihood, enough points for a mixture, unless the chains are short."""
    least = 2 * PILOT_DRAWS + 20 * tuner.prior.dimension
    wanted = min(MIXTURE_POINTS, math.prod(chains_and_draws(tuner.options)) // 4)
    return least if tuner.likelihood.exact else max(least, wanted)


def run_chains(posterior: Posterior, warm_up: WarmUp, chains: int, draws: int) -> Run:
    """Returns `draws` as (chain, draw, *shape), and their log densities and acceptance rates."""
    kernel, thinning = warm_up.kernel, warm_up.thinning
    proposal = StudentTProposal(warm_up.z, posterior.prior.periods)
    if not posterior.likelihood.exact:
        proposal = MixtureProposal(warm_up.z, posterior.prior.periods, posterior.rng)
    z = np.empty((chains, draws, posterior.prior.dimension))
    log_density, accepted = np.empty((chains, draws)), np.zeros((chains, draws))
    done = 0
    expect(None)
    with stoppable(SAMPLING_SHARE) as work:
        population = posterior.populate(posterior.rng.choice(warm_up.z, chains))
        for step in range(DISCARDED):
            kernel.step(population, posterior, proposal)
            progress("pmmh", (step + 1) / thinning, DISCARDED / thinning + draws)
        for draw in range(draws):
            for _ in range(thinning):
                accepted[:, draw] += kernel.step(population, posterior, proposal).accepted
            z[:, draw], log_density[:, draw] = population.z, posterior.log_density(population)
            done = draw + 1
            progress("pmmh", DISCARDED / thinning + done, DISCARDED / thinning + draws)
        if np.isinf(log_density).any():
            raise population.batch.failure()
        tail = noisiest_tail(posterior, z.reshape(chains * draws, -1))
    if work.stopped:
        return _so_far(z[:, :done], draws, warm_up).run("pmmh", posterior)
    return Run(
        "pmmh",
        draws=posterior.named(z),
        sample_stats={"lp": log_density, "acceptance_rate": accepted / thinning},
        concerns=[
            *population.batch.concerns(),
            *tail.concerns(posterior.likelihood),
            *stuck(accepted, warm_up.log_likelihood_variance),
        ],
        details={
            "chains": chains,
            "draws": draws,
            "thinning": thinning,
            "acceptance": round(float(accepted.mean()) / thinning, 3),
            **posterior.likelihood.details,
        },
    )


def _so_far(z: Floats, draws: int, warm_up: WarmUp) -> SoFar:
    done = z.shape[1]
    if done < draws and len(z) * done < len(warm_up.z):
        return SoFar(warm_up.z[None], "the chains had hardly begun, so the draws are the warm-up's")
    return SoFar(z, f"each chain has {done:,} of its {draws:,} draws, and they were not checked")


def stuck(accepted: Floats, variance: float) -> list[Concern]:
    draws = accepted.shape[1]
    stay = max(np.diff(np.flatnonzero([1, *moved, 1])).max() for moved in accepted)
    if variance <= VARIANCE_THAT_FAILS and stay <= max(STUCK * draws, 50):
        return []
    message = (
        f"A chain stayed at one point for {stay - 1} of its {draws:,} draws, and the inner "
        f"filter's log-likelihood has an sd of {math.sqrt(variance):.1f}."
    )
    return [Concern("chain-stuck", message, "Raise --particles or --draws.", serious=True)]
