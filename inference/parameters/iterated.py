"""Iterated filtering, IF2 (Ionides and others, 2015), with a small filter for each member."""

from __future__ import annotations

import numpy as np

from driftline.common.progress import progress
from driftline.inference.core.engine import random_keys
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import effective_share, systematic
from driftline.inference.parameters.banks import advance_bank, start_bank
from driftline.inference.parameters.population import Target

PASSES, MOST_BLOCKS, PARTICLES = 30, 25, 64
FIRST_WANDER, LAST_WANDER = 1.0, 0.03  # over a whole pass, as a share of the given spread


def iterate_filter(target: Target, swarm: Floats, spread: Floats) -> Floats:
    """The swarm of coordinates after many passes through the rows, in each of which the members
    wander less. Their priors play no part, except as bounds."""
    engine, rng, count = target.engine, target.rng, len(swarm)
    rows = len(engine.series)
    ends = np.unique(np.linspace(0, rows, MOST_BLOCKS + 1).round().astype(int))[1:]
    for number, wander in enumerate(np.geomspace(FIRST_WANDER, LAST_WANDER, PASSES)):
        z = swarm + wander * spread * rng.standard_normal(swarm.shape) / 2
        bank = start_bank(engine, target.theta(z)[1], rng, PARTICLES)
        for end in ends:
            inside, bank.state.theta[:] = target.theta(z)
            bank.log_likelihood[inside == -np.inf] = -np.inf
            advance_bank(bank, int(end))
            if bank.log_likelihood.max() == -np.inf:
                break
            if end == rows or effective_share(bank.log_likelihood) < 0.5:
                chosen = systematic(bank.log_likelihood, count, rng)
                bank.keep(chosen, random_keys(rng, count))
                z, bank.log_likelihood[:] = z[chosen], 0.0
            if end == rows:
                swarm = z
            z = z + wander * spread * rng.standard_normal(z.shape) / np.sqrt(len(ends))
        progress("iterated filtering", number + 1, PASSES)
    return swarm
