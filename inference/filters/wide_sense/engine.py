"""The wide-sense loop as an `Engine`."""

from __future__ import annotations

import functools
import math
import time

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.common.options import Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.kernels.particle import particle_module
from driftline.compiler.kernels.wide_sense import wide_sense_module
from driftline.compiler.program import Program
from driftline.compiler.runtime import STRIDE
from driftline.compiler.structure.state_ranges import state_ranges
from driftline.compiler.structure.wide_sense import MOST_TERMS, polynomial_terms
from driftline.inference.core.engine import Bank, Engine, RowRecord, random_keys, rows_in
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.results import QUANTILES
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.core.weights import log_mean_exp, shares
from driftline.inference.filters.hmm.summaries import describe
from driftline.inference.filters.particle.engine import ParticleEngine
from driftline.inference.filters.particle.team import run_team
from driftline.inference.filters.wide_sense import loop
from driftline.inference.filters.wide_sense.concerns import run_concerns
from driftline.inference.filters.wide_sense.state import EVENTS, Filters, Plan, Scratch

ORDER, HIGHEST_ORDER = 2, 8
SAMPLES, SAMPLES_FOR_A_TERM = 2048, 100
NUMBERS_AT_ONCE = 2**17  # summaries are made in pieces that stay in the cache
MOST_POOLED = 2**16  # samples, from all filters together, behind one summary
_NO_HISTORY, _NO_TOTALS = np.empty((0, 0, 0, 0)), np.empty((0, 0))


class WideSenseEngine(Engine):
    """It is `exact` in that its samples are fixed by the seed, whatever keys and particle count a
    caller gives. If `predictive`, the obs are reported after the states and outputs."""

    exact = True

    def __init__(
        self, program: Program, series: Series, options: Options, predictive: bool = False
    ) -> None:
        began = time.perf_counter()
        terms, self.samples = _settings(sum(obs.size for obs in program.observations), options)
        self._program, self._predictive = program, predictive
        self.module = wide_sense_module(program, predictive)
        reported = program.reported + (program.observations if predictive else ())
        super().__init__(series, options, reported, self.module.faults)
        self.labels = [label for state in program.states for label in state.labels]
        self.lines = sum(variable.size for variable in reported)
        kernels, ranges = (
            load_kernels(self.module.source, self.module.kernels),
            state_ranges(program),
        )
        counting = [state.counter for state in program.states for _ in range(state.size)]
        self.plan = Plan(
            init=kernels["init"],
            step=kernels["step"],
            simulate=kernels["simulate"],
            weigh=kernels["weigh"],
            report=kernels.get("report", 0),
            constants=self.module.constants,
            key=random_keys(np.random.default_rng(options.seed), 1)[0],
            counters=np.flatnonzero(counting),
            lower=np.array(ranges.lower, float),
            upper=np.array(ranges.upper, float),
            terms=np.array(terms, np.int64),
        )
        self.scratch = functools.cache(self._new_scratch)
        self.start(np.zeros((0, 1)), np.zeros(0, np.uint64), 1).run(0, 0, None)
        self.compile_seconds = time.perf_counter() - began

    def _new_scratch(self, _worker: int) -> Scratch:
        states, n, terms = len(self.labels), self.samples, len(self.plan.terms)
        pairs = states + self.rows.observations.shape[1]
        require_memory(8 * n * (pairs + terms + 2 + 4 * self.lines), "--particles")
        return Scratch(
            tiles=aligned((states + max(pairs, self.lines) + 1, STRIDE)),
            work=aligned((self.module.work_size,)),
            now=self.new_now(),
            counts=np.zeros(len(self.faults) + 1, np.int64),
            log_weight=aligned((n + STRIDE,)),
            pairs=aligned((pairs, n)),
            basis=aligned((terms, n + 2)),
            spare=aligned((n,)),
            weighted=np.zeros(states),
            coefficients=np.zeros(terms),
        )

    def bytes_for(self, particles: int) -> int:
        return 8 * self.lines * (self.samples + 1) + 32 * (len(self.faults) + EVENTS + 3)

    def start(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> WideSenseBank:
        count = len(theta)
        require_memory(count * self.bytes_for(1), "--particles")
        filters = Filters(
            theta=np.array(theta, float, order="C"),
            key=keys.copy(),
            log_likelihood=np.zeros(count),
            samples=np.zeros((count, self.lines, self.samples)),
            losses=np.zeros((count, len(self.faults) + 1, 4), np.int64),
            death=np.full((count, 2), -1, np.int64),
            events=np.zeros((count, EVENTS, 4), np.int64),
            streak=np.zeros(count, np.int64),
            misfit=np.zeros((count, len(self.labels))),
        )
        return WideSenseBank(self, filters, self.samples)

    def draw_paths(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        """By a particle smoother, since moving the samples leaves them no histories."""
        kernels = particle_module(self._program, self._predictive)
        engine = ParticleEngine(kernels, self.series, self.options)
        return engine.draw_paths(theta, keys, max(particles, self.samples))


def _settings(width: int, options: Options) -> tuple[list[tuple[int, int]], int]:
    """The polynomial's terms, and the number of samples."""
    highest = min(HIGHEST_ORDER, (MOST_TERMS - 1) // max(width, 1))
    order = options.order or min(ORDER, highest)
    if order > highest:
        hint = f"the highest for this model is {highest}"
        raise UsageError(f"--order cannot be {order}", hint=hint)
    terms = polynomial_terms(width, order)
    samples = options.particles or max(SAMPLES, SAMPLES_FOR_A_TERM * len(terms))
    if samples < (fewest := 2 * loop.FEWEST_FOR_A_TERM * len(terms)):
        message = f"{samples} samples are too few to fit {len(terms)} terms"
        raise UsageError(message, hint=f"raise --particles to {fewest} or more, or lower --order")
    return terms, samples


class WideSenseBank(Bank):
    engine: WideSenseEngine
    state: Filters

    def _take(self, begin: int, end: int, history: Floats, totals: Floats) -> None:
        engine = self.engine
        workers = max(1, min(engine.options.workers, len(self)))
        scratch = [engine.scratch(worker) for worker in range(workers)]

        def work(_team: Integers, worker: int) -> None:
            model = (engine.plan, engine.rows, self.state, scratch[worker])
            loop.advance(*model, begin, end, np.arange(worker, len(self), workers), history, totals)

        run_team(work, workers)

    def run(self, begin: int, end: int, record: tuple[Floats, Floats] | None) -> None:
        if record is None:
            self._take(begin, end, _NO_HISTORY, _NO_TOTALS)
            return
        (trace, table), shape = record, self.state.samples.shape
        portion = 1 + NUMBERS_AT_ONCE // max(math.prod(shape), 1) if len(self) == 1 else 1
        for first in range(begin, end, portion):
            last = min(first + portion, end)
            history, totals = np.empty((last - first, *shape)), np.empty((last - first, len(self)))
            self._take(first, last, history, totals)
            trace[first:last, 0], trace[first:last, 1] = log_mean_exp(totals), 1.0
            if len(self) == 1:
                table[first:last] = _described(history[:, 0])
            elif trace[first, 0] > -np.inf:
                self.summarise(self.log_likelihood, table[first])

    def state_draws(self, count: int, rng: np.random.Generator) -> Floats:
        size = sum(state.size for state in self.engine.origin[1].states)
        samples = self.state.samples[0, :size].T
        return samples[rng.integers(len(samples), size=count)]

    def summarise(self, log_weights: Floats, summaries: Floats) -> float:
        live = np.flatnonzero((log_weights > -np.inf) & (self.log_likelihood > -np.inf))
        each = min(self.particles, 1 + MOST_POOLED // len(live))
        # The filters share their random numbers, so each gives a different stretch of its samples.
        chosen = np.arange(len(live) * each).reshape(-1, each) % self.particles
        values = self.state.samples[live[:, None], :, chosen].reshape(chosen.size, -1)
        mass = np.repeat(shares(log_weights[live]), each) / each
        for element, summary in enumerate(summaries):
            summary[:] = describe(values[None, :, element], mass[None])[0]
        return 1.0

    def _recorded_rows(self) -> list[RowRecord]:
        return [*super()._recorded_rows(), *rows_in(self.state.events)]

    def _own_concerns(self) -> list[Concern]:
        return run_concerns(self.state, self.engine.series, self.engine.labels)


def _described(samples: Floats) -> Floats:
    """The mean, sd and quantiles along the last axis, which this sorts."""
    samples.sort()
    count = samples.shape[-1]
    quantiles = samples[..., [math.ceil(share * count) - 1 for share in QUANTILES]]
    with np.errstate(invalid="ignore", over="ignore"):
        samples -= quantiles[..., 1:2]
        shift = samples.mean(-1)
        variance = np.einsum("...i,...i", samples, samples) / count - shift**2
        mean = quantiles[..., 1] + shift
    quantiles[~np.isfinite(mean)] = np.nan
    return np.concatenate([np.stack([mean, np.sqrt(variance.clip(0))], -1), quantiles], -1)
