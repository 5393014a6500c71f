"""The layer between the methods for params and their filter: it measures what `choose_filter` asks.

When a sampler's filter turns out too noisy, the run starts again with a better one. That costs a
little time, and keeps the evidence free of the noise of a swap.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from driftline.compiler.ir.program import Program
from driftline.compiler.priors import Prior
from driftline.inference.core.engine import Engine
from driftline.inference.core.job import Job, Services, Workers
from driftline.inference.core.memory import require_memory
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.execution.journal import Journal, journalled
from driftline.inference.filters import choice
from driftline.inference.filters.choice import SAMPLING, Policy, choose_filter
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.twist.learning import LearntTwist, learn_twist, may_twist
from driftline.inference.parameters.adaptation import PROBES, AdaptiveSampler, Stop, usual_passes
from driftline.inference.parameters.posterior import Posterior, TemperedPosterior
from driftline.inference.parameters.proposal import StudentTProposal
from driftline.inference.parameters.starts import find_candidates
from driftline.inference.parameters.tails import noisiest_tail
from driftline.inference.parameters.unfinished import SoFar, run_so_far

LONG = 250  # steps; with more, pilot runs cost little beside a full run that has to start again
PILOT_DRAWS, PILOT_ROUNDS = 200, 5  # a pilot is a tenth of a full run, so five are still cheap
FAMILIAR = 2.5  # how far params may typically lie from those that taught a twist, in their sds
VARIANCE_THAT_BLINDS = 8.0  # of the log-likelihood; past it, resampling picks points by luck alone


def fit_with(method: Callable[[Tuner], Run], job: Job, services: Services) -> Run:
    """Run a method for params on the job's filter, carrying on from any checkpoint."""
    engine = job.inner_engine()

    def solve(journal: Journal | None) -> Run:
        run = method(Tuner.of(engine, job.program, services.cluster, journal))
        run.compile_seconds = engine.compile_seconds
        return run

    return journalled(solve, services.saver, job.series) if services.saver else solve(None)


class Tuner:
    """Holds the best `likelihood` so far. Only `sample` and `refine` may look ahead."""

    def __init__(
        self, program: Program, likelihood: FilterLikelihood, rng: np.random.Generator
    ) -> None:
        self.program, self.prior, self.rng = program, Prior(program), rng
        self.likelihood, self.options = likelihood, likelihood.plain.options
        self._may_learn = False  # a sampler's twist: only once, and only if all rows may be used
        self._near: Floats | None = None  # points near the posterior, for a sampler to start from
        self._pilot_draws = np.empty(0)
        self.passes_after = 0.0  # of one filter, once the sampler is done, for the time left
        self._points = 0  # of the sampler that any pilots prepare for
        self._latest: AdaptiveSampler | None = None
        self._furthest: SoFar | None = None

    @classmethod
    def of(
        cls,
        engine: Engine,
        program: Program,
        cluster: Workers | None,
        journal: Journal | None = None,
    ) -> Tuner:
        particles = choice.first_particles(engine)
        likelihood = FilterLikelihood(engine, particles, cluster=cluster, journal=journal)
        return cls(program, likelihood, np.random.default_rng(engine.options.seed))

    def posterior(self, likelihood: FilterLikelihood | None = None) -> Posterior:
        return Posterior(self.program, self.prior, likelihood or self.likelihood, self.rng)

    def improve(
        self,
        variance: float,
        policy: Policy,
        rows: int | None = None,
        learn: Callable[[], LearntTwist] | None = None,
        measure: Callable[[FilterLikelihood], float] | None = None,
    ) -> bool:
        """Whether another filter was chosen."""
        old = self.likelihood
        self.likelihood = choose_filter(
            old, variance, policy, self.rng, rows=rows, learn=learn, measure=measure
        )
        return self.likelihood is not old

    def sample(self, islands: int, draws: int) -> AdaptiveSampler:
        """A sampler that has taken all the rows, and made its last move."""
        self._may_learn, self._points = True, islands * draws
        if self.program.flat_priors:
            self._near = self._near_the_peak()
        if self.likelihood.plain.series.steps.sum() > LONG:
            self._improve_for_sampling(math.inf, choice.UNMEASURED)
        sampler = self.finish(self.start(islands, draws))
        z, policy = sampler.population.z, _for_population(choice.TAILS, sampler)
        measure = partial(self._tail_variance, z)
        if not self.improve(sampler.tail.log_likelihood_variance, policy, measure=measure):
            return sampler
        if self._near is not None:
            self._near = z
        return self.finish(self.start(islands, draws))

    def start(self, islands: int, draws: int) -> AdaptiveSampler:
        """A sampler that stops as soon as a better filter has been chosen for it."""
        each = self.likelihood.engine.bytes_for(self.likelihood.particles)
        require_memory(2 * islands * draws * each, "--particles or --draws")
        return self._sampler(self.likelihood, self._near, islands, draws, self._is_replaced)

    def advance(self, sampler: AdaptiveSampler, end: int) -> AdaptiveSampler:
        """The sampler at this row, or one with more particles that has caught up with it."""
        while not sampler.advance(end):
            sampler = self.start(*sampler.shape)
        return sampler

    def finish(self, sampler: AdaptiveSampler) -> AdaptiveSampler:
        """Likewise, after all the rows and the last move."""
        while not (sampler.advance(self.likelihood.rows) and sampler.finish()):
            sampler = self.start(*sampler.shape)
        return sampler

    def run_so_far(self, method: str, shape: tuple[int, int]) -> Run:
        """After a stop: the draws of whichever sampler got furthest."""
        self._retire()
        run = run_so_far(self._furthest, method, self.posterior(), shape, self.options.seed)
        run.details["rows_taken"] = int(self._furthest.rows) if self._furthest else 0
        return run

    def refine(self, z: Floats) -> tuple[Posterior, float]:
        """A posterior that is precise enough to maximise near these points, and its variance."""
        z = self._inside(z)[:PROBES]
        learn: Callable[[], LearntTwist] | None = partial(self._learn_at, z)
        variance = self.posterior().log_likelihood_variance(z)
        while self.improve(variance, choice.MAXIMISING, learn=learn):
            variance, learn = self.posterior().log_likelihood_variance(z), None
        return self.posterior(), variance

    def needs_twist(self, z: Floats) -> bool:
        """Whether the filter says next to nothing at these points, and a twisted one might."""
        variance = self.posterior().log_likelihood_variance(z[:PROBES])
        return variance > VARIANCE_THAT_BLINDS and may_twist(self.likelihood.plain)

    def _near_the_peak(self) -> Floats:
        """Flat priors cannot be drawn from, so a sampler starts from around the likeliest point."""
        ranked, spread = find_candidates(self.posterior())
        return ranked[0] + spread * self.rng.standard_normal((PILOT_DRAWS, len(spread)))

    def _is_replaced(self, sampler: AdaptiveSampler) -> bool:
        policy = _for_population(SAMPLING, sampler)
        variance, rows = sampler.log_likelihood_variance, sampler.target.end
        if self._improve_for_sampling(variance, policy, rows):
            return True
        # The variance grows about as the rows do, so the time left can allow for what it will need.
        last = choose_filter(
            self.likelihood, variance * self.likelihood.rows / rows, policy, self.rng
        )
        sampler.growth = last.particles / self.likelihood.particles
        return False

    def _improve_for_sampling(
        self, variance: float, policy: Policy, rows: int | None = None
    ) -> bool:
        old, learn = self.likelihood, self._learn_from_pilots if self._may_learn else None
        changed = self.improve(variance, policy, rows, learn)
        if self.likelihood.twisted is not old.twisted:
            # A twist holds only near the pilots' draws, and may fail even in their tails.
            self._near = self._pilot_draws
            measure = partial(self._tail_variance, self._near)
            no_more = replace(choice.TAILS, most_growth=1.0)
            self.improve(measure(self.likelihood), no_more, measure=measure)
        return changed

    def _learn_from_pilots(self) -> LearntTwist:
        """A twist suits only the params that it was learnt for, so small runs find those."""
        self._may_learn = False
        first = choice.first_particles(self.likelihood.plain)
        near, _ = self._pilot(replace(self.likelihood, particles=first), self._near)
        for _ in range(PILOT_ROUNDS):
            twist, taught = self._learn_at(near), StudentTProposal(near, self.prior.periods)
            twisted = choice.with_twist(self.likelihood, twist, SAMPLING)
            near, variance = self._pilot(twisted, near)
            if not twist.settled and variance < math.inf:
                break
            familiar = np.sqrt((taught.whitened(near) ** 2).mean()) < FAMILIAR
            cheap = twisted.particles <= SAMPLING.first_particles
            if familiar and cheap and variance < SAMPLING.tolerated_variance:
                break
        self._pilot_draws = near
        return twist

    def _pilot(self, likelihood: FilterLikelihood, near: Floats | None) -> tuple[Floats, float]:
        """Where a small run gets to, and its variance: infinite if that stopped it."""
        pilot = self._sampler(likelihood, near, 1, PILOT_DRAWS + 10 * self.prior.dimension, _blind)
        if pilot.advance(likelihood.rows) and pilot.rejuvenate():
            return pilot.population.z, pilot.log_likelihood_variance
        return self._inside(pilot.last_moved), math.inf

    def _sampler(
        self,
        likelihood: FilterLikelihood,
        near: Floats | None,
        islands: int,
        draws: int,
        stop: Stop,
    ) -> AdaptiveSampler:
        """From the prior row by row, or from a fit to the points `near` with all rows at once."""
        target = TemperedPosterior(self.program, self.prior, likelihood, self.rng)
        if near is not None:
            target.reference, target.end = (
                StudentTProposal(near, self.prior.periods),
                likelihood.rows,
            )
            target.power = 0.0
        self._retire()
        self._latest = sampler = AdaptiveSampler(target, islands, draws, stop)
        sampler.passes_after = self.passes_after
        if stop is _blind:
            sampler.passes_after += self._points * 2 * usual_passes(self.prior.dimension)
        return sampler

    def _retire(self) -> None:
        """Keep the latest sampler's points if none got further, and let its filters go."""
        if self._latest:
            found, self._latest = self._latest.so_far(), None
            if self._furthest is None or found.rows >= self._furthest.rows:
                self._furthest = found

    def _learn_at(self, z: Floats) -> LearntTwist:
        return learn_twist(self.likelihood.plain, self.posterior().at(z)[1], self.rng)

    def _tail_variance(self, z: Floats, likelihood: FilterLikelihood) -> float:
        return noisiest_tail(self.posterior(likelihood), z).log_likelihood_variance

    def _inside(self, z: Floats) -> Floats:
        return z[np.isfinite(self.prior.at(z)[0])]


def _for_population(policy: Policy, sampler: AdaptiveSampler) -> Policy:
    return replace(policy, filters=max(policy.filters, math.prod(sampler.shape)))


def _blind(pilot: AdaptiveSampler) -> bool:
    return pilot.log_likelihood_variance > VARIANCE_THAT_BLINDS
