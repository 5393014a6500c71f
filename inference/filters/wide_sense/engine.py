"""The wide-sense loop as an `Engine`."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.common.options import Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.particle import particle_module
from driftline.compiler.kernels.wide_sense import wide_sense_module
from driftline.compiler.runtime import STRIDE
from driftline.compiler.structure.angles import element_periods, wrapped_by_step
from driftline.compiler.structure.state_ranges import state_ranges
from driftline.compiler.structure.wide_sense import MOST_TERMS, polynomial_terms
from driftline.inference.core import circles
from driftline.inference.core.engine import (
    Engine,
    RowRecord,
    compiles,
    new_records,
    random_keys,
    reported_variables,
    rows_in,
)
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.results import Levels
from driftline.inference.core.series import Floats, Series
from driftline.inference.filters.particle.engine import ParticleEngine
from driftline.inference.filters.pooling import SampledBank
from driftline.inference.filters.threads import share_filters
from driftline.inference.filters.wide_sense import loop
from driftline.inference.filters.wide_sense.concerns import run_concerns
from driftline.inference.filters.wide_sense.loop import EVENTS, Filters, Plan, Scratch

ORDER, HIGHEST_ORDER = 2, 8
SAMPLES, SAMPLES_FOR_A_TERM = 2048, 100


class WideSenseEngine(Engine):
    """The wide-sense filter, after Orimoto, Ikuta and Hasegawa (2019).

    It regresses the state on a polynomial of the data, over simulated pairs of both. A filter holds
    samples of equal weight, as (reported element, sample). It is `exact` in that they are fixed by
    the seed, whatever keys and particle count a caller gives.

    Args:
        program: a model in which `wide_sense_obstacle` finds nothing.
        series: the rows of data.
        options: it reads the polynomial's `order`, and `particles` as the number of samples.
        predictive: report the obs as well.
    """

    exact = True

    @compiles
    def __init__(
        self, program: Program, series: Series, options: Options, predictive: bool = False
    ) -> None:
        terms, self.samples = _settings(sum(obs.size for obs in program.observations), options)
        self._predictive = predictive
        self.module = wide_sense_module(program, predictive)
        reported = reported_variables(program, predictive)
        super().__init__(program, series, options, reported, self.module.faults)
        self.labels = [label for state in program.states for label in state.labels]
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
            lower=np.where(wrapped_by_step(program), -math.pi, ranges.lower),
            upper=np.array(ranges.upper, float),
            periods=_cut_periods(program, ranges.upper - ranges.lower),
            terms=np.array(terms, np.int64),
        )
        self.scratch = functools.cache(self._new_scratch)
        self.compile_loop()

    def _new_scratch(self, _worker: int) -> Scratch:
        states, n, terms = len(self.labels), self.samples, len(self.plan.terms)
        pairs = states + self.rows.observations.shape[1]
        require_memory(8 * n * (pairs + terms + 2 + 4 * self.width), "--particles")
        return Scratch(
            tiles=aligned((states + max(pairs, self.width) + 1, STRIDE)),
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
        return 8 * self.width * (self.samples + 1) + 32 * (len(self.faults) + EVENTS + 3)

    def start(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> WideSenseBank:
        count = len(theta)
        require_memory(count * self.bytes_for(1), "--particles")
        filters = Filters(
            theta=np.array(theta, float, order="C"),
            samples=np.zeros((count, self.width, self.samples)),
            events=np.zeros((count, EVENTS, 4), np.int64),
            streak=np.zeros(count, np.int64),
            misfit=np.zeros((count, len(self.labels))),
            **new_records(keys, self.faults),
        )
        return WideSenseBank(self, filters, self.samples)

    def draw_paths(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        """By a particle smoother, since moving the samples leaves them no histories."""
        kernels = particle_module(self.program, self._predictive)
        engine = ParticleEngine(kernels, self.series, self.options)
        return engine.draw_paths(theta, keys, max(particles, self.samples))


def _cut_periods(program: Program, widths: Floats) -> Floats:
    """Of the angles that are drawn as such or kept to one turn. The others run on along a line."""
    periods = element_periods(program, program.states)
    drawn = np.array([not state.period for state in program.states for _ in state.labels], bool)
    return np.where(drawn | wrapped_by_step(program) | np.isclose(widths, periods), periods, 0.0)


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


class WideSenseBank(SampledBank):
    engine: WideSenseEngine
    state: Filters

    def _take_rows(self, begin: int, end: int, history: Floats, totals: Floats) -> None:
        engine = self.engine

        def work(worker: int, low: int, high: int) -> None:
            model = (engine.plan, engine.rows, self.state, engine.scratch(worker))
            loop.advance(*model, begin, end, history, totals, low, high)

        share_filters(work, len(self), engine.options.workers)

    @property
    def _samples(self) -> Floats:
        return self.state.samples

    def _described(self, history: Floats) -> Floats:
        described = functools.partial(_described, self.engine.levels)
        return circles.summarised(described, history, self.engine.periods)

    def _recorded_rows(self) -> list[RowRecord]:
        return [*super()._recorded_rows(), *rows_in(self.state.events)]

    def _own_concerns(self) -> list[Concern]:
        return run_concerns(self.state, self.engine.series, self.engine.labels)


def _described(levels: Levels, samples: Floats) -> Floats:
    """The mean, sd and quantiles along the last axis, which this sorts."""
    samples.sort()
    count = samples.shape[-1]
    quantiles = samples[..., [math.ceil(share * count) - 1 for share in levels]]
    with np.errstate(invalid="ignore", over="ignore"):
        samples -= quantiles[..., 1:2]
        shift = samples.mean(-1)
        variance = np.einsum("...i,...i", samples, samples) / count - shift**2
        mean = quantiles[..., 1] + shift
    quantiles[~np.isfinite(mean)] = np.nan
    return np.concatenate([np.stack([mean, np.sqrt(variance.clip(0))], -1), quantiles], -1)
