"""A Metropolis–Hastings step for a whole population."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.inference.core.likelihood import Evaluation
from driftline.inference.core.series import Flags, Floats
from driftline.inference.parameters.posterior import Population, Posterior
from driftline.inference.parameters.proposal import StudentTProposal


class Transition(NamedTuple):
    """For each point: the kind and size of its proposal, and how far it went, squared in sds."""

    accepted: Flags
    independent: Flags
    step_size: Floats
    squared_jump: Floats


class Metropolis(NamedTuple):
    """Mixes independent proposals, which forget the start at once, with a random walk, which works
    on any posterior."""

    step_size: float
    independent_share: float = 0.8

    def step(
        self, population: Population[Evaluation], target: Posterior, proposal: StudentTProposal
    ) -> Transition:
        """Moves the population in place."""
        rng, z = target.rng, population.z
        count = len(z)
        independent = rng.random(count) < self.independent_share
        jump = rng.standard_normal(z.shape) @ proposal.root
        # Steps of many lengths also serve narrow modes and ridges.
        size = self.step_size * np.exp(0.7 * rng.standard_normal((count, 1)) - 0.25)
        proposed = np.where(independent[:, None], proposal.sample(count, rng), z + size * jump)
        candidates = target.populate(proposed)
        with np.errstate(invalid="ignore"):
            log_ratio = target.log_density(candidates) - target.log_density(population)
        log_ratio += independent * (proposal.log_density(z) - proposal.log_density(proposed))
        accepted = -rng.exponential(size=count) < log_ratio
        squares = ((proposal.whitened(proposed) - proposal.whitened(z)) ** 2).sum(axis=1)
        population.adopt(candidates, accepted)
        return Transition(accepted, independent, size[:, 0], accepted * squares)
