"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein, 2010).

A small SMC run is the warm-up: it picks the inner filter and its particle count, tunes the
proposals, and scatters the chains' starts over every mode that it finds. Nothing adapts once draws
are kept, so the chains have the exact posterior whatever the warm-up did.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run
from driftline.inference.parameters.banks import inner_engine
from driftline.inference.parameters.edges import noisiest_edge
from driftline.inference.parameters.population import require_room_for_paths
from driftline.inference.parameters.sampler import NOISE_THAT_FAILS
from driftline.inference.parameters.shape import Shape
from driftline.inference.parameters.tuning import NOISE_AIM, PILOT_DRAWS, Tuner
from driftline.inference.states.smoothing import add_paths

CHAINS, DRAWS = 4, 1000
DISCARDED = 100  # iterations
STUCK = 0.1  # a share of a chain that is too long to stay at one point


def fit(job: Job, services: Services) -> Run:
    engine, program = inner_engine(job, services), job.program
    options, rng = engine.options, np.random.default_rng(engine.options.seed)
    chains, draws = options.chains or CHAINS, options.draws or DRAWS
    require_room_for_paths(engine, chains * draws)
    tuner = Tuner(engine, program, rng)
    pilot = tuner.sample(1, 2 * PILOT_DRAWS + 20 * tuner.prior.dimension)
    target, shape = pilot.target, Shape(pilot.population.z)
    target = dataclasses.replace(target, begin=0, power=1.0, reference=None)
    if not (engine.exact or options.particles):
        target.particles = math.ceil(target.particles * np.clip(pilot.noise / NOISE_AIM, 1, 3))
    thinning = math.ceil(pilot.mixing.moves / 4)
    population = target.populate(rng.choice(pilot.population.z, chains))
    z = np.empty((chains, draws, target.prior.dimension))
    log_density, accepted = np.empty((chains, draws)), np.zeros((chains, draws))
    for _ in range(DISCARDED):
        pilot.mover.move_once(population, target, shape, tune=False)
    for draw in range(draws):
        for _ in range(thinning):
            accepted[:, draw] += pilot.mover.move_once(population, target, shape, tune=False)
        z[:, draw], log_density[:, draw] = population.z, target.log_density(population)
        progress("pmmh", draw + 1, draws)
    if np.isinf(log_density).any():
        raise population.bank.failure()
    run = Run(
        "pmmh",
        draws=target.named(z),
        sample_stats={"lp": log_density, "acceptance_rate": accepted / thinning},
        concerns=[*population.bank.concerns(), *target.engine.doubts],
        details={
            "chains": chains,
            "draws": draws,
            "thinning": thinning,
            "acceptance": round(float(accepted.mean()) / thinning, 3),
            **target.details,
        },
        compile_seconds=target.engine.plain.compile_seconds,
    )
    run.concerns += noisiest_edge(target, z.reshape(chains * draws, -1)).concerns(target.particles)
    noise = pilot.noise * pilot.target.particles / target.particles
    stay = max(np.diff(np.flatnonzero([1, *moved, 1])).max() for moved in accepted)
    if noise > NOISE_THAT_FAILS or stay > max(STUCK * draws, 50):
        message = (
            f"A chain stayed at one point for {stay - 1} of its {draws:,} draws, and the inner "
            f"filter's log-likelihood has an sd of {math.sqrt(noise):.1f}."
        )
        run.concerns.append(
            Concern("chain-stuck", message, "Raise --particles or --draws.", serious=True)
        )
    add_paths(run, target.engine, program, noise)
    return run
