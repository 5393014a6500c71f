"""`fit --method smc` on a panel whose likelihood has no Monte Carlo error, a series at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from driftline.common.limits import SAMPLING_SHARE, stoppable
from driftline.compiler.priors import prior_of
from driftline.inference.core.job import Job
from driftline.inference.core.likelihood import VALUE_ONLY, SequentialLikelihood
from driftline.inference.core.results import Run
from driftline.inference.core.series import Flags, Floats, Integers
from driftline.inference.core.snapshots import Snapshot, restore_arrays
from driftline.inference.filters.sums.likelihood import PanelLikelihood, Sums
from driftline.inference.parameters.adaptation import AdaptiveSampler
from driftline.inference.parameters.marginal.panels import SeriesPaths, without_sampler
from driftline.inference.parameters.marginal.target import Sample
from driftline.inference.parameters.posterior import TemperedPosterior
from driftline.inference.parameters.unfinished import run_so_far


@dataclass
class _Batch(Sums):
    taken: int = 0

    def advance(self, end: int) -> None:
        series, alive = self.likelihood.read[self.taken : end], self.log_likelihood > -np.inf
        self.log_likelihood[alive] += self.likelihood.total(series, self.theta[alive], VALUE_ONLY)[
            :, 0
        ]
        self.taken = max(self.taken, end)

    def resample(self, chosen: Integers, rng: np.random.Generator) -> None:
        self.theta, self.log_likelihood = self.theta[chosen], self.log_likelihood[chosen]

    def summarise(self, log_weights: Floats, summaries: Floats) -> float:
        raise NotImplementedError("between two series there are no states")

    def snapshot(self) -> Snapshot:
        return {"theta": self.theta.copy(), "log_likelihood": self.log_likelihood.copy()}

    def restore(self, snapshot: Snapshot) -> None:
        restore_arrays({"theta": self.theta, "log_likelihood": self.log_likelihood}, snapshot)


@dataclass
class _InTurn(SequentialLikelihood):
    """Each series counts as a row."""

    whole: PanelLikelihood
    exact = True

    @property
    def rows(self) -> int:
        return max(len(self.whole.read), 1)

    @property
    def details(self) -> dict[str, Any]:
        return self.whole.details

    def start(self, theta: Floats, inside: Flags, rng: np.random.Generator) -> _Batch:
        kept = np.where(inside[:, None], theta, np.nan)
        return _Batch(self.whole, kept, np.where(inside, 0.0, -np.inf))


def fit(job: Job, shape: tuple[int, int], result_of: Callable[[str, AdaptiveSampler], Run]) -> Run:
    program, rng = job.shared_program, np.random.default_rng(job.options.seed)
    if not program.free_params:
        return without_sampler(job, shape)
    likelihood, sampler = PanelLikelihood(job), None
    target = TemperedPosterior(program, prior_of(program), _InTurn(likelihood), rng)
    drawer = SeriesPaths(job, likelihood, lambda z: target.at(z)[1], shape)
    with stoppable(SAMPLING_SHARE):
        sampler = AdaptiveSampler(target, *shape, None)
        sampler.advance(target.likelihood.rows)
        sampler.finish()
        sampler.bridge_evidence()
        run, z = result_of(job.method.name, sampler), sampler.population.z
        centre = z[target.log_density(sampler.population).argmax()]
        run.concerns += likelihood.doubts(target.at(centre[None])[1], rng)
        each = int(min(drawer.needed(centre, rng), drawer.most))
        assert run.log_evidence is not None and run.log_evidence_se is not None
        found = Sample(z.reshape(*shape, -1), {}, run.log_evidence, run.log_evidence_se, {}, [])
        found = drawer.draw(found, each, rng)
        drawer.store(run)
        return replace(
            run,
            draws=target.named(found.z),
            log_evidence=found.log_evidence,
            log_evidence_se=found.log_evidence_se,
            concerns=run.concerns + found.concerns,
            details=run.details | found.details,
        )
    lack = "the draws are given only some of the series, and there is no evidence"
    so_far = sampler and sampler.so_far()._replace(lack=lack)
    return run_so_far(so_far, job.method.name, target, shape, job.options.seed)
