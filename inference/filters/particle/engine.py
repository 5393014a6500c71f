"""The particle filter as an `Engine`, and the smoother by which it draws whole paths."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.options import RESAMPLING, Options
from driftline.common.progress import progress
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.density import density_module
from driftline.compiler.kernels.module import Module
from driftline.compiler.kernels.particle import ParticleModule, particle_module
from driftline.compiler.runtime import STRIDE, TILE
from driftline.inference.core.engine import Engine, compiles, new_records, random_keys
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.core.weights import systematic
from driftline.inference.filters.particle.backward import trace_back
from driftline.inference.filters.particle.bank import ParticleBank
from driftline.inference.filters.particle.families import family_count
from driftline.inference.filters.particle.state import Cloud, Indices, Plan
from driftline.inference.filters.threads import run_workers

BATCH_BYTES = 2**28
RETRIES = 4  # with four times the particles each, for params at which a filter dies
# For a filter's moments. A path that may change parents costs about as much as a few particles.
PATHS_BY_DESCENT, PATHS_BY_DENSITY = 64, 8


class ParticleEngine(Engine):
    """The particle filter (Gordon, Salmond and Smith, 1993). Its kernels may also guide the
    particles, and integrate states out (Doucet, Godsill and Andrieu, 2000).

    A filter holds weighted particles, and its likelihood is an unbiased estimate. `draw_paths`
    gives (path, row, reported element).

    Args:
        kernels: from `particle_module`, which takes any model.
        series: the rows of data.
        options: it reads `resample`, `ess_threshold`, `moves` and the number of threads.
    """

    _loop_is_ready = False

    @compiles
    def __init__(self, kernels: ParticleModule, series: Series, options: Options) -> None:
        self.kernels, self.module, self.layout = kernels, kernels.module, kernels.layout
        self._lines = max(1, self.layout.rows + bool(options.moves) * (self.layout.carried + 1))
        super().__init__(kernels.program, series, options, self.layout.reported, self.module.faults)
        self.exact = kernels.deterministic
        self._addresses = load_kernels(self.module.source, self.module.kernels)
        self.compile_loop()

    def compile_loop(self) -> None:
        if not ParticleEngine._loop_is_ready:  # one loop serves every model
            super().compile_loop()
            ParticleEngine._loop_is_ready = True

    def bytes_for(self, particles: int) -> int:
        tiles = -(-particles // TILE)
        return tiles * (16 * self._lines * STRIDE + 40 * TILE)

    def start(
        self, theta: Floats, keys: NDArray[np.uint64], particles: int, remember: bool = False
    ) -> ParticleBank:
        """If it is to `remember`, the bank keeps the particles of every row."""
        kept = len(self.series) if remember else 1
        require_memory(len(theta) * self.bytes_for(particles) * (kept + 1) // 2, "--particles")
        plan = Plan(
            init=self._addresses["init"],
            step=self._addresses["step"],
            arrive=self._addresses.get("arrive", self._addresses["step"]),
            observe=self._addresses["observe"],
            report=self._addresses.get("report", 0),
            constants=self.module.constants,
            carried=self.layout.carried,
            counters=np.array(self.layout.counters, np.int64),
            summary_rows=np.array(self.layout.summary_rows, np.int64).reshape(-1, 3),
            periods=self.periods,
            origin=self.layout.rows,
            moves=self.options.moves,
            particles=particles,
            scheme=RESAMPLING.index(self.options.resample),
            threshold=float(self.options.ess_threshold),
        )
        return ParticleBank(self, plan, self._cloud(theta, keys, plan, kept), self.module.work_size)

    def draw_paths(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        return self.smoother.one_path_each(theta, keys, particles)

    @property
    def smoother(self) -> Smoother:
        return Smoother.of(self.kernels, self.series, self.options)

    def _cloud(self, theta: Floats, keys: NDArray[np.uint64], plan: Plan, kept: int) -> Cloud:
        particles = plan.particles
        count, tiles, faults = len(theta), -(-particles // TILE), len(self.faults) + 1
        return Cloud(
            theta=theta,
            x=aligned((count, max(kept, 2), tiles, self._lines, STRIDE)),
            log_weight=aligned((count, kept, particles)),
            weight=aligned((count, particles)),
            ancestors=np.zeros((count, kept, particles), np.uint32),
            resampled=np.zeros((count, kept), bool),
            log_mean_weight=np.zeros(count),
            ess=np.zeros(count),
            tile_top=np.zeros((count, tiles)),
            tile_sum=np.zeros((count, tiles)),
            tile_squares=np.zeros((count, tiles)),
            tile_scale=np.zeros((count, tiles)),
            tile_start=np.zeros((count, tiles + 1)),
            tile_faults=np.zeros((count, tiles, faults), np.int64),
            families=np.zeros((count, 2, family_count(particles, plan.scheme)), np.int64),
            census=np.zeros((count, 2)),
            mean_error=np.zeros((count, len(self.layout.summary_rows))),
            **new_records(keys, self.faults),
        )


def new_engine(
    adapted: bool, program: Program, series: Series, options: Options, predictive: bool
) -> ParticleEngine:
    return ParticleEngine(particle_module(program, predictive, adapted, adapted), series, options)


class Pass(NamedTuple):
    """One filter and its paths, as (path, row, element). `trace` is the filter's record, and
    `variety` the effective number of different particles among the paths."""

    bank: ParticleBank
    paths: Floats
    trace: Floats
    variety: Floats


class Smoother:
    """Whole paths from a filter that remembers every row (Bunch and Godsill, 2013).

    Every state is sampled here, since a path needs values and not beliefs.
    """

    def __init__(
        self, engine: ParticleEngine, given_rows: Integers, density: Module | None
    ) -> None:
        """The engine's rows are at most a step apart, and paths are wanted at the given ones."""
        self.engine, self._given_rows, self._density = engine, given_rows, density
        self.has_density = density is not None
        self._address = load_kernels(density.source, ["density"])["density"] if density else 0

    @classmethod
    def of(cls, kernels: ParticleModule, series: Series, options: Options) -> Smoother:
        program = kernels.program
        stepwise, given_rows = series.with_all_steps(program)
        engine = ParticleEngine(
            particle_module(program, guided=kernels.guided),
            stepwise,
            dataclasses.replace(options, moves=0),
        )
        return cls(engine, given_rows, density_module(program))

    def bytes_for(self, particles: int) -> int:
        return self.engine.bytes_for(particles) * (len(self.engine.series) + 1) // 2

    def many_paths(
        self, theta: Floats, rng: np.random.Generator, particles: int, task: str
    ) -> Pass:
        """As many paths as particles, in order of their last particle."""
        bank = self.engine.start(theta, random_keys(rng, 1), particles, remember=True)
        trace = np.zeros((len(self.engine.series), 2))
        bank.advance(len(trace), (trace, np.empty((len(trace), 0, 5))), task)
        bank.raise_if_lost()
        chosen = self._trace_back(bank, particles, rng)
        variety = np.array(
            [particles**2 / (np.bincount(row) ** 2.0).sum() for row in chosen[0, self._given_rows]]
        )
        return Pass(bank, self._values(bank, chosen)[0], trace[self._given_rows], variety)

    def one_path_each(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        (paths,) = self._room(1, len(theta))
        for filters, found in self._batches(theta, np.random.default_rng(keys), particles, 1):
            paths[filters] = found[:, 0]
        return paths

    def moments_each(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        """One of each filter's many paths, their mean and their variance, along the first axis."""
        count = min(particles, PATHS_BY_DENSITY if self.has_density else PATHS_BY_DESCENT)
        kept, rng = self._room(3, len(theta)), np.random.default_rng(keys)
        for filters, found in self._batches(theta, rng, particles, count):
            one = found[np.arange(len(found)), rng.integers(count, size=len(found))]
            with np.errstate(invalid="ignore", over="ignore"):
                kept[:, filters] = one, found.mean(axis=1), found.var(axis=1)
        return kept

    def _room(self, copies: int, filters: int) -> Floats:
        shape = copies, filters, len(self._given_rows), self.engine.width
        require_memory(8 * math.prod(shape), "--draws")
        return np.empty(shape)

    def _batches(
        self, theta: Floats, rng: np.random.Generator, particles: int, paths: int
    ) -> Iterator[tuple[Integers, Floats]]:
        """Some rows of `theta` at a time, and their paths as (filter, path, row, element)."""
        waiting = np.arange(len(theta))
        for _ in range(RETRIES):
            batch, dead = max(2, BATCH_BYTES // self.bytes_for(particles)), []
            for start in range(0, len(waiting), batch):
                some = waiting[start : start + batch]
                bank = self.engine.start(
                    theta[some], random_keys(rng, len(some)), particles, remember=True
                )
                bank.advance(len(self.engine.series))
                if (lost := bank.log_likelihood == -np.inf).any():
                    dead.append(some[lost])
                    failure = bank.failure()
                    bank = bank.subset(~lost)
                yield some[~lost], self._values(bank, self._trace_back(bank, paths, rng))
                progress("paths", start + len(some), len(waiting))
            if not dead:
                return
            waiting, particles = np.concatenate(dead), 4 * particles
        raise failure

    def _trace_back(self, bank: ParticleBank, paths: int, rng: np.random.Generator) -> Indices:
        cloud, engine, density = bank.state, self.engine, self._density
        chosen = np.empty((len(bank), len(engine.series), paths), np.uint32)
        for m in range(len(bank)):
            chosen[m, -1] = systematic(cloud.log_weight[m, -1], paths, rng)
        size = (4 + 2 * bank.plan.carried) * STRIDE + (density.work_size if density else 0)
        constants = density.constants if density else np.zeros(1)

        def work(sync: Integers, _worker: int) -> None:
            room = (aligned((size,)), engine.new_now(), np.empty(TILE, np.uint32))
            trace_back(self._address, constants, bank.plan, engine.rows, cloud, chosen, *room, sync)

        run_workers(work, engine.options.workers)
        return chosen

    def _values(self, bank: ParticleBank, chosen: Indices) -> Floats:
        """As (filter, path, row, element)."""
        index = np.swapaxes(chosen[:, self._given_rows], 1, 2)[..., None]
        filters = np.arange(len(bank))[:, None, None, None]
        lines = bank.plan.summary_rows[:, 0]
        return bank.state.x[filters, self._given_rows[:, None], index // TILE, lines, index % TILE]
