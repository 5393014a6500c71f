"""Maximum likelihood by a race of searches, each by iterated filtering (Ionides and others, 2015).

There are three heats. In the first, every search has few particles. The better half go on with
more, and then the best two, whose perturbations cool. A search's answer is the mean of its last
passes (Polyak and Juditsky, 1992), and fresh filters judge it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextvars import copy_context
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress, reporting_to
from driftline.compiler.priors import prior_of
from driftline.compiler.runtime import TILE
from driftline.inference.core import circles
from driftline.inference.core.engine import Engine
from driftline.inference.core.job import Job
from driftline.inference.core.likelihood import NoisyLikelihood
from driftline.inference.core.series import Floats, Integers
from driftline.inference.core.snapshots import Snapshot, restoring
from driftline.inference.core.weights import jackknife_error, log_mean_exp
from driftline.inference.execution import spreading
from driftline.inference.execution.errands import Errands
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.particle.engine import ParticleEngine
from driftline.inference.filters.particle.walking import Walker, Walks
from driftline.inference.filters.threads import run_workers
from driftline.inference.parameters.mle.guesses import Guess, guessed
from driftline.inference.parameters.mle.swarms import Search, Space, after_a_pass
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.starts import CLEAR_GAP, draw_candidates

STARTS, FINALISTS = 8, 2
HEATS = (0.25, 0.35, 0.4)  # their shares of the passes
REPEATS = 2  # of the second heat, for as long as its leader is climbing
JUDGES = (4, 4, 8)  # fresh filters for each search, after each heat
TARGET_VARIANCE = 0.5  # of one filter's log-likelihood, which the next heat's particles aim at
GROWTH = (2, 8)  # of the particles from heat to heat, at least and at most
MOST_WORK = (5e9, 5e9, 5e9)  # particle-steps in each heat: some minutes
PRIOR_STEP, GUESS_STEP = 0.3, 0.1  # the first perturbations, as shares of a coordinate's scale
WIDEST = 0.3  # of the perturbations of a log, a logit or an angle in a pass
THREAD_WORK = 2e5  # particle-steps in a pass; fewer do not repay a thread


class Ended(NamedTuple):
    """Where a search has got to, and the log-likelihood there by fresh filters.

    `typical` is the mean of the filters' logs. It is too low, but one lucky filter cannot sway it.
    """

    z: Floats
    log_likelihood: float
    log_likelihood_se: float
    typical: float = -math.inf


class Race:
    """`advance` takes one pass of each search that is `running`, until the race is `finished`.

    It may be left after any pass: `leader` still answers, and `snapshot` holds all that is needed
    to go on. Random numbers depend only on the seed, the search and the pass.

    Attributes:
        steps: that a particle takes in a pass, with one for each row.
        ends: of each search, as last judged.
        variance: of one filter's log-likelihood, with this many `particles`.
        gain: of the leader over the last heat, beyond what Monte Carlo error explains.
    """

    def __init__(
        self,
        walker: Walks,
        likelihood: NoisyLikelihood,
        searches: Sequence[Search],
        space: Space,
        seed: int,
        passes: int | None = None,
        most_work: Sequence[float] = MOST_WORK,
    ) -> None:
        self.searches, self.space, self.seed = list(searches), space, seed
        self._likelihood, self._options = likelihood, walker.options
        self.walker = walker
        self.errands: Errands | None = None  # to workers that each have a `walker_of` the job
        self.steps, self._most_work = walker.steps, most_work
        passes = passes or self._options.passes
        self._repeats = 0 if passes else REPEATS
        passes = passes or 16 + 8 * min(int(space.free.sum()), walker.dimension)
        self._lengths = np.diff(np.rint(passes * np.cumsum([0, *HEATS]))).astype(int).tolist()
        self.running = list(range(len(searches)))
        self.ends = [Ended(search.swarm[0], -math.inf, math.inf) for search in searches]
        self.heat = self._taken = 0  # passes of this heat
        self.variance, self.gain = math.inf, 0.0
        self.particles = self._affordable(walker.particles[0], 0, len(searches))

    @property
    def finished(self) -> bool:
        return self.heat == len(HEATS)

    @property
    def likelihood(self) -> NoisyLikelihood:
        """With as many particles as the searches have now."""
        return self._likelihood.with_particles(self.particles)

    def run(self, between: Callable[[Race], bool | None] | None = None) -> Ended:
        """`between` is called after each pass, and stops the race by answering True."""
        while not self.finished:
            self.advance()
            if between and between(self):
                break
            progress("iterated filtering", *self.work())
        return self.ends[self.leader()]

    def work(self, begun: float = 0.0) -> tuple[float, float]:
        """The passes taken and planned. A search's pass counts by its likely particles."""
        count, each, wanted, costs = len(self.searches), 0, self.walker.particles[0], []
        for heat in range(len(HEATS)):
            each = max(each, self._affordable(wanted, heat, count))
            costs.append(count * each)
            count, wanted = self._survivors(count), 4 * each
        filters = np.add(self._lengths, np.multiply(JUDGES, [1, 1, 2]))  # the last judges twice
        whole = (costs * filters).tolist()
        return sum(whole[: self.heat]) + (self._taken + begun) * [*costs, 0][self.heat], sum(whole)

    def advance(self) -> None:
        length, is_last = self._lengths[self.heat], self.heat == len(HEATS) - 1
        cooled = self._options.cooling ** ((self._taken + 1) / length) if is_last else None
        jobs = [(self.searches[k], self.particles, cooled, self._seed_of(k)) for k in self.running]
        for k, search in zip(self.running, self._take_passes(jobs), strict=True):
            self.searches[k] = search
        self._taken += 1
        if self._taken == length:
            self._end_heat()

    def leader(self) -> int:
        """The best search. In the middle of a heat, fresh filters must judge them first."""
        if self._taken or not self.heat:
            self._judge()
        return max(self.running, key=self._standing)

    def leader_in_haste(self) -> Floats:
        """Where the search with the best last passes has got to. It takes no filter to say."""
        if self.heat and not self._taken:
            return self.ends[self.leader()].z
        recent = max(1, self._taken // 2)

        def standing(k: int) -> tuple[int, float]:
            search = self.searches[k]
            return -search.failed_rows[-recent:].sum(), search.heights[-recent:].sum()

        for k in self.running:
            search = self.searches[k]
            z = search.centres[-recent:].mean(axis=0) if len(search.centres) else search.swarm[0]
            self.ends[k] = Ended(z, -math.inf, math.inf)
        return self.ends[max(self.running, key=standing)].z

    def _seed_of(self, k: int) -> list[int]:
        return [self.seed, 1 + k, len(self.searches[k].heights)]

    def _take_passes(self, jobs: list[tuple[Search, int, float | None, list[int]]]) -> list[Search]:
        if self.errands and self.particles * self.steps >= spreading.LEAST_WORK:
            return self.errands.each(after_a_pass, [(self.space, *job) for job in jobs])
        take, tasks = partial(after_a_pass, self.walker, self.space), count()
        context = copy_context()  # so that every thread stops at a time limit
        done: dict[int, Search] = {}

        shares = np.zeros(len(jobs))

        def report(task: int, worker: int, _name: str, row: float, rows: float) -> None:
            """One pass may take a minute, which is too long to go without a word."""
            shares[task] = row / rows
            if not worker:
                context.copy().run(progress, "iterated filtering", *self.work(shares.mean()))

        def take_one(task: int, worker: int) -> Search:
            with reporting_to(partial(report, task, worker)):
                return take(*jobs[task])

        def work(_sync: Integers, worker: int) -> None:
            while (task := next(tasks)) < len(jobs):
                done[task] = context.copy().run(take_one, task, worker)

        useful = len(jobs) if self.particles * self.steps >= THREAD_WORK else 1
        run_workers(work, min(useful, self._options.workers))
        return [done[task] for task in range(len(jobs))]

    def _end_heat(self) -> None:
        self._judge()
        ranked = sorted(self.running, key=self._standing, reverse=True)
        best, taken, self._taken = self.searches[ranked[0]], self._taken, 0
        if self.heat == 1 and self._repeats and _is_climbing(best.heights[-taken:]):
            self._repeats -= 1
            return
        if self.heat == len(HEATS) - 1:
            self._conclude(ranked, taken)
            self.heat += 1
            return
        self.running = sorted(ranked[: self._survivors(len(ranked))])
        self.heat += 1
        growth = np.clip(self.variance / TARGET_VARIANCE, *GROWTH)
        more = self._affordable(growth * self.particles, self.heat, len(self.running))
        self.particles = max(self.particles, more)

    def _conclude(self, ranked: list[int], taken: int) -> None:
        """See whether the leader still rose. Give it the finalists' mean, if that is as high."""
        late, finals = self.ends[ranked[0]], np.array([self.ends[k].z for k in ranked])
        before = self.searches[ranked[0]].centres[-taken : -(taken // 2)].mean(axis=0)
        middle = late.z + circles.wrapped(finals - late.z, self.space.periods).mean(axis=0)
        (early, joint), _ = self._measured([before, middle], 1)
        if late.log_likelihood == -math.inf:
            return
        error = math.sqrt(2 * self.variance / JUDGES[-1])
        if error < math.inf:
            self.gain = late.typical - early.typical - 3 * error
            if joint.typical > late.typical - 2 * error:
                self.ends[ranked[0]] = joint._replace(typical=max(joint.typical, late.typical))

    def _survivors(self, running: int) -> int:
        return min(running, max(FINALISTS, running // 2))

    def _affordable(self, particles: float, heat: int, searches: int) -> int:
        most = self._most_work[heat] / (self.steps * searches * self._lengths[heat])
        most = min(most, self.walker.particles[1])
        return self._options.particles or TILE * max(1, round(min(particles, most) / TILE))

    def _standing(self, k: int) -> tuple[float, ...]:
        """Where no filter survives, the search whose last pass failed at fewer rows is ahead."""
        search = self.searches[k]
        last = (-search.failed_rows[-1], search.heights[-1]) if len(search.heights) else (0, 0.0)
        return self.ends[k].typical, self.ends[k].log_likelihood, *last

    def _judge(self) -> None:
        recent = max(1, self._taken // 2)
        points = [
            search.centres[-recent:].mean(axis=0) if len(search.centres) else search.swarm[0]
            for search in (self.searches[k] for k in self.running)
        ]
        ends, variances = self._measured(points, 0)
        for k, end in zip(self.running, ends, strict=True):
            self.ends[k] = end
        better = np.argsort([-end.log_likelihood for end in ends])[: max(2, len(ends) // 2)]
        self.variance = float(variances[better].mean())

    def _measured(self, points: list[Floats], purpose: int) -> tuple[list[Ended], Floats]:
        """With the variance of the log-likelihood at each point."""
        program, passes = self.walker.program, len(self.searches[self.running[0]].heights)
        rng, judges = np.random.default_rng([self.seed, 0, passes, purpose]), JUDGES[self.heat]
        posterior = Posterior(program, prior_of(program), self.likelihood, rng)
        found = posterior.log_likelihood(np.repeat(points, judges, axis=0)).reshape(-1, judges)
        ends = [
            Ended(z, float(log_mean_exp(own)), jackknife_error(own), float(own.mean()))
            for z, own in zip(points, found, strict=True)
        ]
        alive = np.isfinite(found).all(axis=1)
        variances = np.where(np.isfinite(found), found, 0.0).var(axis=1, ddof=1)
        return ends, np.where(alive, variances, math.inf)

    def climbing(self) -> list[Concern]:
        if self.gain <= CLEAR_GAP / 2:
            return []
        message = (
            "The best search was still climbing in its last passes, so these values may not be the "
            "maximum."
        )
        remedy = f"Try --passes {3 * sum(self._lengths)}, or start from here with --guess."
        return [Concern("search-unfinished", message, remedy, serious=True)]

    def disagreement(self) -> list[Concern]:
        best, *others = (self.ends[k] for k in sorted(self.running, key=self._standing)[::-1])
        if not (others and self.finished and _clear_gap(best, others[0]) > CLEAR_GAP):
            return []
        message = (
            f"The searches disagree: the best reached a log-likelihood of "
            f"{best.log_likelihood:.1f}, and the next only {others[0].log_likelihood:.1f}. There "
            "may be a higher peak that none found."
        )
        remedy = "Raise --starts and --passes, or give a --guess."
        return [Concern("searches-disagree", message, remedy)]

    def details(self) -> list[dict[str, Any]]:
        """Where each search ended, and its trace. A pass that failed at any row has no height."""
        prior, found = prior_of(self.walker.program), []
        best = self.ends[max(self.running, key=self._standing)]
        for k, (search, end) in enumerate(zip(self.searches, self.ends, strict=True)):
            values = prior.values(np.vstack([search.centres, end.z]))
            is_level = self.gain <= CLEAR_GAP / 2 and _clear_gap(best, end) <= CLEAR_GAP
            trace = {
                "log_likelihood": np.where(search.failed_rows, np.nan, search.heights).tolist(),
                "failed_rows": search.failed_rows.tolist(),
                "parameters": {name: own[:-1].tolist() for name, own in values.items()},
            }
            found.append(
                {
                    "log_likelihood": end.log_likelihood,
                    "log_likelihood_se": end.log_likelihood_se,
                    "converged": bool(self.finished and k in self.running and is_level),
                    "parameters": {name: own[-1].tolist() for name, own in values.items()},
                    "trace": trace,
                }
            )
        return found

    def snapshot(self) -> Snapshot:
        return {
            "searches": [search._asdict() for search in self.searches],
            "ends": [end._asdict() for end in self.ends],
            "running": list(self.running),
            "counts": [self.heat, self._taken, self._repeats, self.particles],
            "measures": np.array([self.variance, self.gain]),
        }

    @restoring()
    def restore(self, saved: Snapshot) -> None:
        self.searches = [Search(**search) for search in saved["searches"]]
        self.ends, self.running = [Ended(**end) for end in saved["ends"]], list(saved["running"])
        self.heat, self._taken, self._repeats, self.particles = saved["counts"]
        self.variance, self.gain = saved["measures"].tolist()


def _walker(engine: Engine) -> Walker:
    adapted = isinstance(engine, ParticleEngine) and engine.kernels.guided
    return Walker(engine.program, engine.series, engine.options, adapted)


def walker_of(job: Job) -> Walker:
    return _walker(job.inner_engine())


def _clear_gap(higher: Ended, lower: Ended) -> float:
    """The gap in log-likelihood, less two standard errors."""
    if lower.log_likelihood == -math.inf:
        return math.inf
    error = math.hypot(higher.log_likelihood_se, lower.log_likelihood_se)
    return higher.log_likelihood - lower.log_likelihood - 2 * error


def _is_climbing(heights: Floats) -> bool:
    if len(heights) < 3:
        return False
    _, middle, last = np.array_split(heights, 3)
    error = math.sqrt(middle.var() / len(middle) + last.var() / len(last))
    return bool(last.mean() - middle.mean() > CLEAR_GAP / 2 + 3 * error)


def _space(posterior: Posterior, spread: Floats) -> Space:
    prior = posterior.prior
    free = np.ones(prior.dimension, bool)
    is_bounded = prior.bounded | (prior.likelihood_periods > 0)
    return Space(free, prior.likelihood_periods, is_bounded, np.where(is_bounded, WIDEST, spread))


def _first_steps(z: Floats, space: Space) -> Floats:
    """For a search that begins at a point."""
    return GUESS_STEP * np.where(space.bounded, 1.0, np.maximum(space.widest, np.abs(z)))


def new_race(likelihood: FilterLikelihood, guess: Guess, rng: np.random.Generator) -> Race:
    return race_of(_walker(likelihood.plain), likelihood, guess, rng)


def race_of(
    walker: Walks,
    likelihood: NoisyLikelihood,
    guess: Guess,
    rng: np.random.Generator,
    most_work: Sequence[float] = MOST_WORK,
) -> Race:
    """Each swarm is drawn from the priors. With a guess, every other one has the guessed values."""
    program, searches = walker.program, []
    posterior = Posterior(program, prior_of(program), likelihood, rng)
    starts = walker.options.starts or STARTS
    drawn, spread = draw_candidates(posterior, starts * TILE)
    space = _space(posterior, spread)
    for k, swarm in enumerate(np.split(drawn, starts)):
        sds = PRIOR_STEP * spread
        if guess and k % 2 == 0:
            swarm = guessed(posterior, swarm, guess)
            sds = np.where(np.ptp(swarm, axis=0) == 0, _first_steps(swarm[0], space), sds)
        searches.append(Search.at(swarm, sds))
    return Race(walker, likelihood, searches, space, int(rng.integers(2**63)), most_work=most_work)
