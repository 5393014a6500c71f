"""Iterated filtering, IF2 (Ionides and others, 2015), with a small filter for each member."""

from __future__ import annotations

import numpy as np

from driftline.common.progress import progress
from driftline.inference.core.likelihood import SequentialLikelihood
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import effective_share, systematic
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.sampler import RESAMPLE_BELOW

PASSES, MOST_BLOCKS = 30, 25  # few, since the swarm only has to come within reach of Newton's steps
FIRST_SD, LAST_SD = 1.0, 0.03  # of the perturbations over a whole pass, as a share of the spread


def iterate_filter(
    posterior: Posterior, likelihood: SequentialLikelihood, swarm: Floats, spread: Floats
) -> Floats:
    """The swarm after many passes through the rows, in each of which it is perturbed less.

    Args:
        posterior: gives the coordinates. Its prior plays no part, except as bounds.
        swarm: as (member, coordinate).
        spread: each coordinate's scale.
    """
    rng, rows = posterior.rng, likelihood.rows
    ends = np.unique(np.linspace(0, rows, MOST_BLOCKS + 1).round().astype(int))[1:]
    for number, sd in enumerate(np.geomspace(FIRST_SD, LAST_SD, PASSES)):
        z = swarm + sd * spread * rng.standard_normal(swarm.shape) / 2
        batch, counted = likelihood.start(*posterior.at(z)[1:], rng), np.zeros(len(z))
        for end in ends:
            batch.perturb(*posterior.at(z)[1:])
            batch.advance(int(end))
            log_weights = batch.log_likelihood - counted
            if log_weights.max() == -np.inf:
                break
            if end == rows or effective_share(log_weights) < RESAMPLE_BELOW:
                chosen = systematic(log_weights, len(z), rng)
                batch.resample(chosen, rng)
                z, counted = z[chosen], batch.log_likelihood.copy()
            if end == rows:
                swarm = z
            z = z + sd * spread * rng.standard_normal(z.shape) / np.sqrt(len(ends))
        progress("iterated filtering", number + 1, PASSES)
    return swarm
