"""The particle loop as an `Engine`: set up its arrays, and call it on a team of threads."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.options import RESAMPLING, Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.kernels.particle import ParticleModule, particle_module
from driftline.compiler.program import Program
from driftline.compiler.runtime import STRIDE, TILE
from driftline.inference.core.engine import Bank, Engine
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.core.weights import systematic
from driftline.inference.filters.particle import loop
from driftline.inference.filters.particle.families import LEVEL, NEXT, family_count
from driftline.inference.filters.particle.state import Cloud, Plan, Scratch
from driftline.inference.filters.particle.summaries import MOST_BINS
from driftline.inference.filters.particle.team import run_team

PARTICLES_FOR_A_THREAD = 2048  # with fewer, meeting at each row costs more than a thread saves
STEPS_FOR_A_THREAD = 20_000  # of particles; fewer do not repay its start
ERROR_THAT_MATTERS, ERROR_THAT_FAILS = 0.2, 0.35  # of a mean, in sds
_NO_TRACE, _NO_TABLE = np.empty((0, 2)), np.empty((0, 0, 5))


class ParticleEngine(Engine):
    def __init__(self, kernels: ParticleModule, series: Series, options: Options) -> None:
        began = time.perf_counter()
        self.kernels, self.module, self.layout = kernels, kernels.module, kernels.layout
        self._lines = max(1, self.layout.rows + bool(options.moves) * (self.layout.carried + 1))
        super().__init__(series, options, self.layout.reported, self.module.faults)
        self.exact = kernels.deterministic
        self._addresses = load_kernels(self.module.source, self.module.kernels)
        self.start(np.zeros((0, 1)), np.zeros(0, np.uint64), 1).run(0, 0, None)
        self.compile_seconds = time.perf_counter() - began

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
            origin=self.layout.rows,
            moves=self.options.moves,
            particles=particles,
            scheme=RESAMPLING.index(self.options.resample),
            threshold=float(self.options.ess_threshold),
        )
        return ParticleBank(self, plan, self._cloud(theta, keys, particles, kept))

    def draw_paths(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        from driftline.inference.filters.particle.smoothing import Smoother

        smoother = Smoother.of(self.kernels, self.series, self.options)
        return smoother.one_path_each(theta, keys, particles)

    def _cloud(self, theta: Floats, keys: NDArray[np.uint64], particles: int, kept: int) -> Cloud:
        count, tiles, faults = len(theta), -(-particles // TILE), len(self.faults) + 1
        scheme = RESAMPLING.index(self.options.resample)
        return Cloud(
            theta=theta,
            key=keys,
            log_likelihood=np.zeros(count),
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
            families=np.zeros((count, 2, family_count(particles, scheme)), np.int64),
            census=np.zeros((count, 2)),
            mean_error=np.zeros((count, len(self.layout.summary_rows))),
            losses=np.zeros((count, faults, 4), np.int64),
            death=np.full((count, 2), -1, np.int64),
        )


class ParticleBank(Bank):
    engine: ParticleEngine
    state: Cloud

    def __init__(self, engine: ParticleEngine, plan: Plan, cloud: Cloud) -> None:
        super().__init__(engine, cloud, plan.particles)
        self.plan = plan
        self._scratches: list[Scratch] = []

    @property
    def ess(self) -> Floats:
        return self.state.ess

    def named_arrays(self) -> dict[str, NDArray[Any]]:
        cloud, (tiles, places) = self.state, self._newest()
        return {
            "theta": cloud.theta,
            "key": cloud.key,
            "log_likelihood": cloud.log_likelihood,
            "particles": tiles[places],
            "log_weights": cloud.log_weight[:, 0],
            "log_mean_weight": cloud.log_mean_weight,
            "ess": cloud.ess,
            "resampled": cloud.resampled[:, 0],
            "ancestors": cloud.ancestors[:, 0],
            "family_ends": cloud.families[:, NEXT],
            "family_level": cloud.census[:, LEVEL],
            "mean_error": cloud.mean_error,
            "losses": cloud.losses,
            "death": cloud.death,
        }

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        tiles, places = self._newest()
        tiles[places] = snapshot["particles"]
        loop.restore_weights(self.plan, self.state)

    def _newest(self) -> tuple[Floats, tuple[slice, Integers, Integers]]:
        """The last row's tiles, and the index that takes them to (filter, particle, line)."""
        x = self.state.x
        tile, lane = np.divmod(np.arange(self.particles), TILE)
        return x[:, (self.row - 1) % x.shape[1]].swapaxes(2, 3), (slice(None), tile, lane)

    def _own_concerns(self) -> list[Concern]:
        errors = np.sqrt(self.state.mean_error.mean(axis=0) / len(self))
        if not errors.max(initial=0) > ERROR_THAT_MATTERS:
            return []
        labels = [label for variable in self.engine.reported for label in variable.labels]
        message = (
            "The particles descend from too few ancestors, and have not had time to drift apart. "
            f"At some rows the mean of {labels[errors.argmax()]} has a Monte Carlo error of at "
            f"least {errors.max():.1f} sds, and the intervals may be too narrow."
        )
        remedy = f"Try --particles {10 * self.particles}, or --method ukf if it applies."
        return [Concern("few-ancestors", message, remedy, bool(errors.max() > ERROR_THAT_FAILS))]

    def _scratch(self, worker: int) -> Scratch:
        while len(self._scratches) <= worker:
            self._scratches.append(self._new_scratch())
        return self._scratches[worker]

    def _new_scratch(self) -> Scratch:
        # Most of the room for quantiles is never touched, and so costs no memory.
        room = self.state.tile_top.size * TILE + 32
        return Scratch(
            tiles=aligned((5 if self.plan.moves else 2, self.plan.carried + 1, STRIDE)),
            work=aligned((self.engine.module.work_size,)),
            now=self.engine.new_now(),
            scales=np.empty(self.state.tile_top.shape),
            histogram=np.empty(MOST_BINS),
            bins=np.empty(room, np.uint16),
            spare=np.empty(max(TILE, len(self.engine.faults) + 1), np.int64),
            values=np.empty(room),
            masses=np.empty(room),
        )

    def run(self, begin: int, end: int, record: tuple[Floats, Floats] | None) -> None:
        filters, available = len(self), self.engine.options.workers
        useful = filters * self.particles // PARTICLES_FOR_A_THREAD
        if not record:
            steps = int(self.engine.rows.steps[begin:end].sum()) + end - begin
            useful = min(filters, filters * (self.particles + 64) * steps // STEPS_FOR_A_THREAD)
        workers = max(1, min(available, useful))
        trace, table = record or (_NO_TRACE, _NO_TABLE)
        log_prior = np.full(filters, -np.log(max(filters, 1)))
        scratch = [self._scratch(worker) for worker in range(workers)]

        def work(team: Integers, worker: int) -> None:
            model = (self.plan, self.engine.rows, self.state, scratch[worker])
            loop.advance(*model, begin, end, log_prior, trace, table, team, worker, workers)

        run_team(work, workers)

    def states(self) -> Floats:
        """At the last row taken, as (filter, particle, element)."""
        size = sum(state.size for state in self.engine.origin[1].states)
        lines = [drawn for drawn, _, _ in self.engine.layout.summary_rows[:size]]
        tiles, places = self._newest()
        return tiles[places][:, :, lines]

    def state_draws(self, count: int, rng: np.random.Generator) -> Floats:
        return self.states()[0, systematic(self.state.log_weight[0, 0], count, rng)]

    def summarise(self, log_weights: Floats, summaries: Floats) -> float:
        with np.errstate(invalid="ignore"):
            log_prior = np.where(log_weights > -np.inf, log_weights - self.log_likelihood, -np.inf)
        row, scratch = self.row - 1, self._scratch(0)
        return loop.summarise_row(self.plan, self.state, scratch, row, log_prior, summaries)


def new_engine(
    adapted: bool, program: Program, series: Series, options: Options, predictive: bool
) -> ParticleEngine:
    return ParticleEngine(particle_module(program, predictive, adapted, adapted), series, options)
