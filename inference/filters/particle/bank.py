"""Particle filters under way: their threads, their snapshot and their warnings."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.compiler.runtime import STRIDE, TILE
from driftline.inference.core.engine import Bank, Engine
from driftline.inference.core.memory import aligned
from driftline.inference.core.series import Floats, Integers
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.core.weights import systematic
from driftline.inference.filters.particle import loop
from driftline.inference.filters.particle.families import LEVEL, NEXT
from driftline.inference.filters.particle.quantiles import BRACKET, MOST_BINS
from driftline.inference.filters.particle.state import Cloud, Plan, Scratch
from driftline.inference.filters.threads import run_workers

PARTICLES_FOR_A_THREAD = 2048  # with fewer, meeting at each row costs more than a thread saves
STEPS_FOR_A_THREAD = 20_000  # of particles; fewer do not repay its start
ERROR_THAT_MATTERS, ERROR_THAT_FAILS = 0.2, 0.35  # of a mean, in sds
_NO_TRACE, _NO_TABLE = np.empty((0, 2)), np.empty((0, 0, 5))


class ParticleBank(Bank):
    state: Cloud

    def __init__(self, engine: Engine, plan: Plan, cloud: Cloud, work_size: int) -> None:
        super().__init__(engine, cloud, plan.particles)
        self.plan, self._work_size = plan, work_size
        self._scratches: list[Scratch] = []

    def subset(self, chosen: NDArray[np.bool_]) -> ParticleBank:
        fields: list[Any] = [array[chosen] for array in self.state]
        return ParticleBank(self.engine, self.plan, Cloud(*fields), self._work_size)

    @property
    def ess(self) -> Floats:
        return self.state.ess

    @property
    def inherited_error(self) -> float:
        if not self.state.families.size:
            return np.inf
        return float(np.sqrt(self.state.mean_error.mean(axis=0).max(initial=0)))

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
        if not self.state.families.size:
            return []
        errors = np.sqrt(self.state.mean_error.mean(axis=0) / len(self))
        if not errors.max(initial=0) > ERROR_THAT_MATTERS:
            return []
        labels = [label for variable in self.engine.reported for label in variable.labels]
        message = (
            "The particles descend from too few ancestors, and have not had time to drift apart. "
            f"At some rows the mean of {labels[errors.argmax()]} has a Monte Carlo error of at "
            f"least {errors.max():.1f} sds, and the intervals may be too narrow."
        )
        remedy = f"Try --particles {10 * self.particles}, or use --filter smc or ukf."
        return [Concern("few-ancestors", message, remedy, bool(errors.max() > ERROR_THAT_FAILS))]

    def scratch(self, worker: int) -> Scratch:
        while len(self._scratches) <= worker:
            self._scratches.append(self._new_scratch())
        return self._scratches[worker]

    def _new_scratch(self) -> Scratch:
        # Most of the room for quantiles is never touched, and so costs no memory.
        room = self.state.tile_top.size * TILE
        return Scratch(
            tiles=aligned((5 if self.plan.moves else 2, self.plan.carried + 1, STRIDE)),
            work=aligned((self._work_size,)),
            now=self.engine.new_now(),
            scales=np.empty(self.state.tile_top.shape),
            histogram=np.empty(MOST_BINS),
            bins=np.empty(room, np.uint16),
            spare=np.empty(max(TILE, len(self.engine.faults) + 1), np.int64),
            values=np.empty(room),
            masses=np.empty(room),
            levels=np.array(self.engine.levels),
            brackets=np.empty((len(self.engine.levels), BRACKET)),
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
        scratch = [self.scratch(worker) for worker in range(workers)]

        def work(sync: Integers, worker: int) -> None:
            model = (self.plan, self.engine.rows, self.state, scratch[worker])
            loop.advance(*model, begin, end, log_prior, trace, table, sync, worker, workers)

        run_workers(work, workers)

    def states(self) -> Floats:
        """At the last row taken, as (filter, particle, element)."""
        size = sum(state.size for state in self.engine.program.states)
        lines = self.plan.summary_rows[:size, 0]
        tiles, places = self._newest()
        return tiles[places][:, :, lines]

    def state_draws(self, count: int, rng: np.random.Generator) -> Floats:
        return self.states()[0, systematic(self.state.log_weight[0, 0], count, rng)]

    def states_of(self, owners: Integers, rng: np.random.Generator) -> Floats:
        filters, counts = np.unique(owners, return_counts=True)
        pairs = zip(self.state.log_weight[filters, 0], counts.tolist(), strict=True)
        chosen = np.concatenate([systematic(weights, count, rng) for weights, count in pairs])
        size = sum(state.size for state in self.engine.program.states)
        tile, lane = np.divmod(chosen[:, None], TILE)
        return self._newest()[0][owners[:, None], tile, lane, self.plan.summary_rows[:size, 0]]

    def summarise(self, log_weights: Floats, summaries: Floats) -> float:
        with np.errstate(invalid="ignore"):
            log_prior = np.where(log_weights > -np.inf, log_weights - self.log_likelihood, -np.inf)
        row, scratch = self.row - 1, self.scratch(0)
        return loop.summarise_row(self.plan, self.state, scratch, row, log_prior, summaries)
