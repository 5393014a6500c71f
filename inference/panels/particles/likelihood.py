"""The sum of the series' particle filters, as a `Likelihood`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.inference.core.engine import random_keys
from driftline.inference.core.job import Job
from driftline.inference.core.likelihood import NoisyLikelihood
from driftline.inference.core.series import Flags, Floats, Integers
from driftline.inference.core.weights import jackknife_error, log_mean_exp
from driftline.inference.panels.particles.filters import Effort, Keys, SeriesFilters
from driftline.inference.states.filtering import PARTICLES


@dataclass
class Sums:
    """An `Evaluation` that also has the log-likelihoods `by_series`, as (member, series)."""

    filters: SeriesFilters
    effort: Effort
    theta: Floats
    keys: Keys
    by_series: Floats
    trouble: Floats
    moments: Floats

    @classmethod
    def of(
        cls,
        filters: SeriesFilters,
        effort: Effort,
        theta: Floats,
        keys: Keys,
        wanted: Flags,
        elements: Sequence[int] = (),
    ) -> Sums:
        return cls(
            filters, effort, theta, keys, *filters.run(theta, keys, effort, wanted, elements)
        )

    @property
    def log_likelihood(self) -> Floats:
        return self.by_series.sum(axis=1)

    def adopt(self, other: Sums, chosen: Flags) -> None:
        """Whole members, or single filters if `chosen` is (member, series)."""
        for name in ("theta", "keys", "by_series", "trouble", "moments"):
            getattr(self, name)[chosen] = getattr(other, name)[chosen]

    def concerns(self) -> list[Concern]:
        return self.filters.concerns(self.theta, self.keys, self.effort, self.trouble)

    def failure(self) -> InferenceError:
        return self.filters.failure(self.theta, self.keys, self.effort, self.by_series)

    def pooled(self) -> Pooled:
        """For members that are replicates. Each series is averaged before the log is taken, which
        is far less noisy than an average of the sums (Bretó, Ionides and King, 2020)."""
        heights = log_mean_exp(self.by_series.T)
        if heights.min() == -np.inf:
            raise self.failure()
        shares = np.exp(self.by_series - heights)[..., None] / len(self.keys)
        means = (shares * self.moments[..., 0]).sum(axis=0)
        squares = self.moments[..., 1] + (self.moments[..., 0] - means) ** 2
        errors = np.array([jackknife_error(own) for own in self.by_series.T])
        return Pooled(heights, errors, means, np.sqrt((shares * squares).sum(axis=0)))


class Pooled(NamedTuple):
    """For each series: its log-likelihood, that one's error, and any elements' means and sds."""

    heights: Floats
    errors: Floats
    means: Floats
    sds: Floats

    @property
    def error(self) -> float:
        """Of the sum. Each log is too low by half its variance, and that adds up too."""
        variance = float(self.errors @ self.errors)
        return math.hypot(math.sqrt(variance), variance / 2)


@dataclass(frozen=True)
class NoisyPanelLikelihood(NoisyLikelihood):
    """Series k takes these `columns[k]` of a row of `theta`. Without any, each takes all of it."""

    filters: SeriesFilters
    effort: Effort
    columns: Integers | None = None

    @property
    def exact(self) -> bool:
        return self.filters.engine.exact

    @property
    def details(self) -> dict[str, Any]:
        return {} if self.exact else self.effort.details

    def with_particles(self, particles: int) -> NoisyPanelLikelihood:
        return replace(self, effort=self.filters.evenly(particles))

    def evaluate(self, theta: Floats, inside: Flags, rng: np.random.Generator) -> Sums:
        own = np.array(theta[:, None] if self.columns is None else theta[:, self.columns])
        keys = self.filters.keys(random_keys(rng, len(theta)))
        return Sums.of(self.filters, self.effort, own, keys, inside[:, None])

    def replicated(self, theta: Floats, rng: np.random.Generator) -> tuple[float, float]:
        found = self.evaluate(theta, np.ones(len(theta), bool), rng)
        if found.by_series.max(axis=0).min() == -np.inf:
            return -math.inf, math.inf
        pooled = found.pooled()
        return math.fsum(pooled.heights), pooled.error


def of_shared_params(job: Job) -> NoisyPanelLikelihood:
    """For a panel whose free `each param`s are all random effects."""
    filters = SeriesFilters(True, job)
    return NoisyPanelLikelihood(filters, filters.evenly(PARTICLES))
