"""The log posterior density on the prior's coordinates `z`, as (point, coordinate)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.limits import check_in
from driftline.compiler.ir.program import Program
from driftline.compiler.priors import prior_of
from driftline.inference.core.likelihood import DifferentiableLikelihood
from driftline.inference.core.series import Flags, Floats
from driftline.inference.execution.errands import Errands
from driftline.inference.parameters.coordinates import Coordinates
from driftline.inference.parameters.posterior import Posterior


class Sample(NamedTuple):
    """Equally weighted draws `z` as (chain, draw, coordinate), with `stats` as (chain, draw)."""

    z: Floats
    stats: dict[str, Any]
    log_evidence: float
    log_evidence_se: float
    details: dict[str, Any]
    concerns: list[Concern]


class Target:
    """The density is 0 outside any `limits`, which only an improper posterior is given."""

    def __init__(self, program: Program, likelihood: DifferentiableLikelihood) -> None:
        self.program, self.likelihood, self.prior = program, likelihood, prior_of(program)
        self.coordinates = Coordinates(program)
        self.limits: tuple[Floats, Floats] | None = None
        self.errands: Errands | None = None  # to workers that each have a target like this one
        self._unused = np.random.default_rng(0)  # such a likelihood has nothing random

    def posterior(self, rng: np.random.Generator) -> Posterior:
        return Posterior(self.program, self.prior, self.likelihood, rng)

    def theta(self, z: Floats) -> Floats:
        return self.coordinates.at(z)[1]

    def log_density(self, z: Floats) -> Floats:
        log_prior, theta, inside = self._at(z)
        total = log_prior + self.likelihood.evaluate(theta, inside, self._unused).log_likelihood
        return np.where(np.isfinite(total), total, -np.inf)

    def gradient(self, z: Floats) -> tuple[Floats, Floats]:
        """The log density and its gradient. Where either is not finite, they are -inf and 0."""
        log_prior, theta, inside = self._at(z)
        log_likelihood, slopes = self.likelihood.gradient(theta, inside)
        total, gradient = log_prior + log_likelihood, self.coordinates.pull_back(z, slopes)
        lost = ~np.isfinite(total + gradient.sum(axis=1))
        total[lost], gradient[lost] = -np.inf, 0.0
        return total, gradient

    def _at(self, z: Floats) -> tuple[Floats, Floats, Flags]:
        check_in()
        log_prior, theta = self.coordinates.at(z)
        inside = log_prior > -np.inf
        if self.limits:
            inside &= ((self.limits[0] < z) & (z < self.limits[1])).all(axis=1)
        return log_prior, theta, inside
