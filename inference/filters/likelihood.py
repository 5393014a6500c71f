"""Any filter as a `SequentialLikelihood`, run here, on a cluster, or from a journal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.compiler.ir.program import Variable
from driftline.inference.core.engine import Bank, Engine, ExactEngine, random_keys
from driftline.inference.core.job import Workers
from driftline.inference.core.likelihood import (
    GradientKernel,
    NoisyLikelihood,
    SequentialLikelihood,
    Smoothing,
)
from driftline.inference.core.series import Flags, Floats, Integers, Series
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.execution.journal import Journal


@dataclass(frozen=True)
class FilterLikelihood(SequentialLikelihood, NoisyLikelihood):
    """A filter for each value of the params. `choose_filter` says which, and how large.

    Attributes:
        plain: the filter that was asked for.
        twisted: one that looks ahead and stands in for it, with any `twist_concerns`.
    """

    plain: Engine
    particles: int
    twisted: Engine | None = None
    twist_concerns: tuple[Concern, ...] = ()
    cluster: Workers | None = None
    journal: Journal | None = None
    approximate: bool = False

    @property
    def engine(self) -> Engine:
        return self.twisted or self.plain

    @property
    def exact(self) -> bool:
        return self.plain.exact

    @property
    def rows(self) -> int:
        return len(self.engine.series)

    @property
    def details(self) -> dict[str, Any]:
        if self.exact:
            return self.plain.details
        return {"particles": self.particles, "looks_ahead": self.twisted is not None}

    def with_particles(self, particles: int) -> FilterLikelihood:
        return replace(self, particles=particles, journal=None)

    def start(self, theta: Floats, inside: Flags, rng: np.random.Generator) -> FilterBatch:
        bank = self.engine.start(theta, random_keys(rng, len(theta)), self.particles)
        bank.log_likelihood[~inside] = -np.inf
        if self.journal:
            self.journal.enrol(bank)
        return FilterBatch(self, bank)

    # The rest is as in `DifferentiableLikelihood`, for a filter that is exact.

    @property
    def reported(self) -> Sequence[Variable]:
        return self.plain.reported

    def smooth(self, theta: Floats) -> Floats:
        if isinstance(self.plain, ExactEngine):
            return np.array([self.plain.smooth(one[None]) for one in theta])
        # An exact particle filter has nothing random, so its one path is certain.
        paths, _ = self.draw_paths(theta, np.random.default_rng(0))
        return np.stack([paths, np.zeros(paths.shape), *[paths] * len(self.plain.levels)], axis=-1)

    def draw_paths(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self.plain.draw_paths(theta, random_keys(rng, len(theta)), 1), np.zeros(len(theta))


Gradient = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, kw_only=True)
class GradientLikelihood(FilterLikelihood):
    """A filter with no Monte Carlo error, and its `adjoint`, as a `DifferentiableLikelihood`."""

    adjoint: Gradient
    kernel: GradientKernel | None = None
    kernel_for: Callable[[Sequence[Series]], GradientKernel]

    def on(self, series: Series) -> Smoothing:
        return replace(self, plain=self.plain.on(series))

    def evaluate(self, theta: Floats, inside: Flags, rng: np.random.Generator) -> FilterBatch:
        batch = self.start(theta, inside, rng)
        batch.advance(self.rows)
        batch.conclude()
        return batch

    def doubts(self, theta: Floats, rng: np.random.Generator) -> list[Concern]:
        return []

    def log_weights(self, theta: Floats, paths: int, rng: np.random.Generator) -> Floats:
        return np.zeros((len(theta), paths, 1))

    def gradient(self, theta: Floats, inside: Flags) -> tuple[Floats, Floats]:
        if inside.all():
            return self.adjoint(theta)
        values, slopes = np.full(len(theta), -np.inf), np.zeros(theta.shape)
        values[inside], slopes[inside] = self.adjoint(theta[inside])
        return values, slopes


class FilterBatch:
    """While a journal is being replayed, only the log-likelihoods are real."""

    def __init__(self, likelihood: FilterLikelihood, bank: Bank) -> None:
        self._likelihood, self._bank = likelihood, bank

    @property
    def log_likelihood(self) -> Floats:
        return self._bank.log_likelihood

    def advance(self, end: int) -> None:
        bank, journal, cluster = self._bank, self._likelihood.journal, self._likelihood.cluster
        if bank.row >= end or (journal and journal.replay(bank, end)):
            return
        if cluster:
            from driftline.inference.execution.spreading import spread

            spread(bank, end, cluster)
        else:
            bank.advance(end)
        if journal:
            journal.record(bank)

    def conclude(self) -> None:
        self._bank.conclude()

    def resample(self, chosen: Integers, rng: np.random.Generator) -> None:
        self._bank.keep(chosen, random_keys(rng, len(chosen)))

    def adopt(self, other: FilterBatch, chosen: Flags) -> None:
        self._bank.adopt(other._bank, chosen)

    def summarise(self, log_weights: Floats, summaries: Floats) -> float:
        return self._bank.summarise(log_weights, summaries)

    def concerns(self) -> list[Concern]:
        return [*self._bank.concerns(), *self._likelihood.twist_concerns]

    def failure(self) -> InferenceError:
        return self._bank.failure()

    def snapshot(self) -> Snapshot:
        return self._bank.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self._bank.restore(snapshot)
