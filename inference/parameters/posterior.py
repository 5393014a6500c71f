"""The prior times the likelihood, on unbounded coordinates `z`, as (point, coordinate)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.priors import Prior
from driftline.inference.core.likelihood import Batch, Evaluation, Likelihood, SequentialLikelihood
from driftline.inference.core.series import Flags, Floats
from driftline.inference.core.weights import variance_of_pairs
from driftline.inference.parameters.proposal import StudentTProposal

Found = TypeVar("Found", bound=Evaluation, covariant=True)


@dataclass
class Population(Generic[Found]):
    """Points and their likelihoods. `settled` is the part of each that is not being tempered."""

    z: Floats
    log_prior: Floats
    batch: Found
    settled: Floats

    @property
    def increment(self) -> Floats:
        """The rest of the log-likelihood."""
        total = self.batch.log_likelihood
        return np.subtract(total, self.settled, out=total.copy(), where=total > -np.inf)

    def tempered(self, power: float) -> Floats:
        return self.settled + power * self.increment

    def adopt(self, other: Population[Evaluation], chosen: Flags) -> None:
        self.z[chosen], self.log_prior[chosen] = other.z[chosen], other.log_prior[chosen]
        self.settled[chosen] = other.settled[chosen]
        self.batch.adopt(other.batch, chosen)


@dataclass
class Posterior:
    """Unbiased estimates of the likelihood leave it exact (Andrieu and Roberts, 2009)."""

    program: Program
    prior: Prior
    likelihood: Likelihood
    rng: np.random.Generator

    def at(self, z: Floats) -> tuple[Floats, Floats, Flags]:
        """The log prior, and the `theta` and `inside` that a likelihood takes."""
        log_prior, values = self.prior.at(z)
        return log_prior, flat_parameters(self.program, values, len(z)), log_prior > -np.inf

    def named(self, z: Floats) -> dict[str, Floats]:
        """The free and derived params, for coordinates along the last axis."""
        flat = z.reshape(-1, z.shape[-1])
        values = self.prior.with_derived(self.prior.at(flat)[1], len(flat))
        return {name: v.reshape(z.shape[:-1] + v.shape[1:]) for name, v in values.items()}

    def populate(self, z: Floats) -> Population[Evaluation]:
        log_prior, theta, inside = self.at(z)
        batch = self.likelihood.evaluate(theta, inside, self.rng)
        return Population(z, log_prior, batch, np.zeros(len(z)))

    def log_density(self, population: Population[Evaluation]) -> Floats:
        return population.log_prior + population.batch.log_likelihood

    def log_likelihood(self, z: Floats) -> Floats:
        return self.populate(z).batch.log_likelihood

    def log_likelihood_variance(self, z: Floats) -> float:
        _, theta, inside = self.at(z)
        return self.likelihood.log_likelihood_variance(theta, inside, self.rng)


@dataclass
class TemperedPosterior(Posterior):
    """Given the rows before `begin`, and those from there to `end` raised to `power`.

    With a `reference`, the power instead leads from that distribution to the whole posterior.
    """

    likelihood: SequentialLikelihood
    begin: int = 0
    end: int = 0
    power: float = 1.0
    reference: StudentTProposal | None = None

    def populate(self, z: Floats) -> Population[Batch]:
        log_prior, theta, inside = self.at(z)
        batch = self.likelihood.start(theta, inside, self.rng)
        batch.advance(self.begin)
        settled = batch.log_likelihood.copy()
        batch.advance(self.end)
        if self.reference:
            settled[inside] = self.reference.log_density(z[inside]) - log_prior[inside]
        return Population(z, log_prior, batch, settled)

    def log_density(self, population: Population[Evaluation]) -> Floats:
        return population.log_prior + population.tempered(self.power)

    def log_likelihood_variance(self, z: Floats) -> float:
        twice = self.populate(np.tile(z, (2, 1))).tempered(self.power)
        return variance_of_pairs(*np.split(twice, 2))
