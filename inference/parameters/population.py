"""Values of the params, each with its own filter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.priors import Prior
from driftline.compiler.program import Program
from driftline.inference.core.engine import Bank, Engine, random_keys
from driftline.inference.core.memory import require_memory
from driftline.inference.core.series import Floats, Integers
from driftline.inference.core.weights import variance_of_pairs
from driftline.inference.parameters.banks import advance_bank, start_bank
from driftline.inference.parameters.shape import Shape


@dataclass
class Population:
    """`settled` is each log-likelihood before the newest rows, which may count only in part."""

    z: Floats
    log_prior: Floats
    bank: Bank
    settled: Floats

    def advance(self, end: int) -> None:
        self.settled = self.bank.log_likelihood.copy()
        advance_bank(self.bank, end)

    @property
    def gain(self) -> Floats:
        """The log-likelihood of the newest rows."""
        total = self.bank.log_likelihood
        return np.subtract(total, self.settled, out=total.copy(), where=total > -np.inf)

    def tempered(self, power: float) -> Floats:
        return self.settled + power * self.gain

    def keep(self, chosen: Integers, rng: np.random.Generator) -> None:
        self.z, self.log_prior = self.z[chosen], self.log_prior[chosen]
        self.settled = self.settled[chosen]
        self.bank.keep(chosen, random_keys(rng, len(chosen)))

    def adopt(self, other: Population, chosen: NDArray[np.bool_]) -> None:
        self.z[chosen], self.log_prior[chosen] = other.z[chosen], other.log_prior[chosen]
        self.settled[chosen] = other.settled[chosen]
        self.bank.adopt(other.bank, chosen)


@dataclass
class Target:
    """The prior times the likelihood of the rows before `begin`, times that of the rows from there
    to `end` raised to `power`. With a particle filter, the likelihoods are its unbiased estimates,
    which leaves the final posterior exact (Andrieu, Doucet and Holenstein, 2010).

    With a `reference`, the power instead leads from that distribution to the whole posterior.
    """

    program: Program
    prior: Prior
    engine: Engine
    particles: int
    rng: np.random.Generator
    begin: int = 0
    end: int = 0
    power: float = 1.0
    reference: Shape | None = None

    @property
    def details(self) -> dict[str, Any]:
        if self.engine.exact:
            return {}
        return {"particles": self.particles, "looks_ahead": self.engine.looks_ahead}

    def first_values(self, count: int) -> Floats:
        return (self.reference or self.prior).sample(count, self.rng)

    def theta(self, z: Floats) -> tuple[Floats, Floats]:
        """The log prior, and the params as the kernels take them."""
        log_prior, values = self.prior.at(z)
        return log_prior, flat_parameters(self.program, values, len(z))

    def log_likelihood(self, z: Floats) -> Floats:
        return self.populate(z).bank.log_likelihood

    def named(self, z: Floats) -> dict[str, Floats]:
        """The free and derived params, for coordinates along the last axis."""
        flat = z.reshape(-1, z.shape[-1])
        values = self.prior.with_derived(self.prior.at(flat)[1], len(flat))
        return {name: v.reshape(z.shape[:-1] + v.shape[1:]) for name, v in values.items()}

    def populate(self, z: Floats) -> Population:
        log_prior, theta = self.theta(z)
        bank = start_bank(self.engine, theta, self.rng, self.particles)
        bank.log_likelihood[log_prior == -np.inf] = -np.inf
        advance_bank(bank, self.begin)
        population = Population(z, log_prior, bank, bank.log_likelihood)
        population.advance(self.end)
        if self.reference:
            inside = log_prior > -np.inf
            population.settled[inside] = self.reference.log_density(z[inside]) - log_prior[inside]
        return population

    def log_density(self, population: Population) -> Floats:
        return population.log_prior + population.tempered(self.power)

    def noise(self, z: Floats) -> float:
        """The typical variance of the estimated log-likelihood at these points."""
        twice = self.populate(np.tile(z, (2, 1))).tempered(self.power)
        return variance_of_pairs(*np.split(twice, 2))


def require_room_for_paths(engine: Engine, draws: int) -> None:
    """They are drawn last, and sorted in a copy, so a refusal then would waste the whole run."""
    width = 3 * sum(v.size for v in engine.reported) + engine.series.observations.shape[1]
    require_memory(8 * draws * len(engine.series) * width, "--draws or --chains")
