"""Each series' own params and paths, drawn after the shared params.

A draw's weight is the product of its series' weights, so their variances add up. Each series
therefore averages as many as keep the total small, before the product is taken.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from driftline.common.concerns import about_series
from driftline.common.progress import progress
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.angles import element_periods
from driftline.compiler.transforms.each import own_names
from driftline.inference.core.job import Job, Unsuited
from driftline.inference.core.memory import NUMBER, fits, require_memory
from driftline.inference.core.panel import seed_for
from driftline.inference.core.results import Run, as_params
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.filters.sums.likelihood import POINTS, PanelLikelihood
from driftline.inference.parameters.marginal.paths import corrected
from driftline.inference.parameters.marginal.target import Sample
from driftline.inference.states.smoothing import store_paths

PILOT_PATHS, WANTED_VARIANCE = 24, 0.25  # the second is that of a draw's log weight
MOST_PATHS = 256
NUMBERS_AT_ONCE = 2**22
SEARCHES_AT_ONCE = 250  # for effects; with more, the filters behind them outgrow the caches
MOST_KEPT = 2**28  # bytes of paths; past it, only their summaries are kept


def without_sampler(job: Job, shape: tuple[int, int]) -> Run:
    """With no shared param the series are apart, so each one's weights correct its own draws."""
    likelihood, theta = PanelLikelihood(job), flat_parameters(job.shared_program, {}, 1)
    drawer = SeriesPaths(job, likelihood, lambda z: theta.repeat(len(z), axis=0), shape)
    batch, rng = likelihood.evaluate(theta, np.ones(1, bool)), np.random.default_rng(0)
    if batch.log_likelihood[0] == -np.inf:
        raise batch.failure()
    doubts = likelihood.doubts(theta, rng)
    if doubts and job.fallback:
        raise Unsuited(doubts[0].message)
    details = {"chains": shape[0], "draws": shape[1], **likelihood.details}
    run = Run(job.method.name, concerns=batch.concerns() + doubts, details=details)
    gap, variance = drawer.store_apart(run, rng)
    if not job.program.flat_priors:
        run.log_evidence = float(batch.log_likelihood[0]) + gap
        run.log_evidence_se = math.sqrt(variance)
    return run


class SeriesPaths:
    """As `Paths`. A series has random numbers of its own, so paths that are too many to keep can be
    drawn again once the weights are known. `theta_at` takes the sampler's coordinates."""

    most = MOST_PATHS

    def __init__(
        self,
        job: Job,
        likelihood: PanelLikelihood,
        theta_at: Callable[[Floats], Floats],
        shape: tuple[int, int],
    ) -> None:
        self._job, self._likelihood, self._theta_at = job, likelihood, theta_at
        likelihood.weighed = True
        self._width, count = sum(v.size for v in likelihood.reported), shape[0] * shape[1]
        self._bytes = NUMBER * count * int(likelihood.panel.bounds[-1]) * self._width
        self._keeps = self._bytes <= MOST_KEPT and fits(3 * self._bytes)
        self._kept: dict[int, Floats] = {}
        self._own, self._chosen = own_names(job.program), np.arange(count).reshape(shape)
        sizes = sum(variable.size for variable in likelihood.reported if variable.name in self._own)
        require_memory(4 * NUMBER * count * len(likelihood.panel) * sizes, "--draws")

    def needed(self, z: Floats, rng: np.random.Generator) -> float:
        if not self._likelihood.approximate:
            return 1
        logs = self._likelihood.log_weights(self._theta_at(z[None]), PILOT_PATHS, rng)[0].T
        variance = np.exp(logs - log_mean_exp(logs)[:, None]).var(axis=1, ddof=1).sum()
        return max(math.ceil(variance / WANTED_VARIANCE), 1) if variance < math.inf else math.inf

    def draw(self, sample: Sample, each: int, rng: np.random.Generator) -> Sample:
        likelihood = self._likelihood
        self._theta, self._each = self._theta_at(np.concatenate(sample.z)), each
        if not likelihood.approximate:
            return sample
        total = np.zeros(len(self._theta))
        for done, k in enumerate(likelihood.read.tolist(), 1):
            paths, log_weights = self._draw(k)
            total += log_weights
            if self._keeps:
                self._kept[k] = paths
            progress("weighing the series", done, len(likelihood.read))
        sample, self._chosen = corrected(sample, total, rng)
        return sample._replace(details=sample.details | {"weights_for_a_series": each})

    def _draw(self, k: int) -> tuple[Floats, Floats]:
        likelihood, theta = self._likelihood, self._theta
        rng = np.random.default_rng(seed_for(self._job.options.seed, likelihood.panel.labels[k]))
        size = max(len(likelihood.panel.series[k]) * self._width, POINTS * theta.shape[1])
        step = 1 + NUMBERS_AT_ONCE // (size * self._each)
        step = min(step, SEARCHES_AT_ONCE) if likelihood.owners else step
        parts = [
            likelihood.draw_series(k, theta[done : done + step], rng, self._each)
            for done in range(0, len(theta), step)
        ]
        paths, log_weights = map(np.concatenate, zip(*parts, strict=True))
        return paths, log_weights

    def store(self, run: Run) -> None:
        def chosen(k: int) -> Floats:
            return (self._kept.pop(k) if k in self._kept else self._draw(k)[0])[self._chosen]

        self._store(run, chosen)

    def store_apart(self, run: Run, rng: np.random.Generator) -> tuple[float, float]:
        """Gives what the weights add to the log evidence, and its variance."""
        z, likelihood = np.empty((*self._chosen.shape, 0)), self._likelihood
        self._theta, self._each = self._theta_at(np.concatenate(z)), 1
        found: dict[str, Sample] = {}

        def chosen(k: int) -> Floats:
            paths, log_weights = self._draw(k)
            if not likelihood.approximate:
                return paths[self._chosen]
            sample, own = corrected(Sample(z, {}, 0.0, 0.0, {}, []), log_weights, rng)
            found[likelihood.panel.labels[k]] = sample
            return paths[own]

        self._store(run, chosen)
        run.concerns += about_series(likelihood.column, {k: s.concerns for k, s in found.items()})
        parts = found.values()
        return sum(s.log_evidence for s in parts), sum(s.log_evidence_se**2 for s in parts)

    def _store(self, run: Run, paths_of: Callable[[int], Floats]) -> None:
        likelihood, reported = self._likelihood, self._likelihood.reported
        periods = element_periods(likelihood.program, reported)
        for k, label in enumerate(likelihood.panel.labels):
            own = run.series[label] = Run(run.method)
            if likelihood.is_determined(k):
                store_paths(own, reported, periods, paths_of(k), likelihood.levels)
                as_params(own, self._own)
            if not self._keeps:
                own.paths, own.draws = {}, {name: d.copy() for name, d in own.draws.items()}
            progress("drawing paths", k + 1, len(likelihood.panel))
        if not self._keeps:
            run.notices.append(
                f"the series' paths would take {self._bytes / 2**20:,.0f} MiB, so only their "
                "summaries are kept; lower --draws to keep them"
            )
