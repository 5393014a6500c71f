"""Whole paths from a particle filter that remembers every row."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.options import Options
from driftline.common.progress import progress
from driftline.compiler.cache import load_kernels
from driftline.compiler.kernels.density import density_module
from driftline.compiler.kernels.module import Module
from driftline.compiler.kernels.particle import ParticleModule, particle_module
from driftline.compiler.runtime import STRIDE, TILE
from driftline.inference.core.engine import random_keys
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.core.weights import systematic
from driftline.inference.filters.particle.backward import trace_back
from driftline.inference.filters.particle.engine import ParticleBank, ParticleEngine
from driftline.inference.filters.particle.state import Cloud, Indices
from driftline.inference.filters.particle.team import run_team

BATCH_BYTES = 2**28
RETRIES = 4  # with four times the particles each, for params at which a filter dies


class Pass(NamedTuple):
    """One filter and its paths, as (path, row, element). `trace` is the filter's record, and
    `variety` the effective number of different particles among the paths."""

    bank: ParticleBank
    paths: Floats
    trace: Floats
    variety: Floats


class Smoother:
    """Every state is sampled here, since a path needs values and not beliefs."""

    def __init__(
        self, engine: ParticleEngine, given_rows: Integers, density: Module | None
    ) -> None:
        """The engine's rows are at most a step apart, and paths are wanted at the given ones."""
        self.engine, self._given_rows, self._density = engine, given_rows, density
        self.has_density = density is not None
        self._address = load_kernels(density.source, ["density"])["density"] if density else 0

    @classmethod
    def of(cls, kernels: ParticleModule, series: Series, options: Options) -> Smoother:
        program, (stepwise, given_rows) = kernels.program, series.with_all_steps()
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
        if trace[-1, 0] == -np.inf:
            raise bank.failure()
        chosen = self._trace_back(bank, particles, rng)
        variety = np.array(
            [particles**2 / (np.bincount(row) ** 2.0).sum() for row in chosen[0, self._given_rows]]
        )
        return Pass(bank, self._values(bank, chosen)[0], trace[self._given_rows], variety)

    def one_path_each(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        width = len(self.engine.layout.summary_rows)
        require_memory(8 * len(theta) * len(self._given_rows) * width, "--draws")
        paths, rng = (
            np.empty((len(theta), len(self._given_rows), width)),
            np.random.default_rng(keys),
        )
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
                    bank = self._survivors(bank, ~lost)
                paths[some[~lost]] = self._values(bank, self._trace_back(bank, 1, rng))[:, 0]
                progress("paths", start + len(some), len(waiting))
            if not dead:
                return paths
            waiting, particles = np.concatenate(dead), 4 * particles
        raise failure

    def _survivors(self, bank: ParticleBank, alive: NDArray[np.bool_]) -> ParticleBank:
        fields: list[Any] = [array[alive] for array in bank.state]
        return ParticleBank(self.engine, bank.plan, Cloud(*fields))

    def _trace_back(self, bank: ParticleBank, paths: int, rng: np.random.Generator) -> Indices:
        cloud, engine, density = bank.state, self.engine, self._density
        chosen = np.empty((len(bank), len(engine.series), paths), np.uint32)
        for m in range(len(bank)):
            chosen[m, -1] = systematic(cloud.log_weight[m, -1], paths, rng)
        size = (4 + 2 * bank.plan.carried) * STRIDE + (density.work_size if density else 0)
        constants = density.constants if density else np.zeros(1)

        def work(team: Integers, _worker: int) -> None:
            room = (aligned((size,)), engine.new_now(), np.empty(TILE, np.uint32))
            trace_back(self._address, constants, bank.plan, engine.rows, cloud, chosen, *room, team)

        run_team(work, engine.options.workers)
        return chosen

    def _values(self, bank: ParticleBank, chosen: Indices) -> Floats:
        """As (filter, path, row, element)."""
        index = np.swapaxes(chosen[:, self._given_rows], 1, 2)[..., None]
        filters = np.arange(len(bank))[:, None, None, None]
        lines = bank.plan.summary_rows[:, 0]
        return bank.state.x[filters, self._given_rows[:, None], index // TILE, lines, index % TILE]
