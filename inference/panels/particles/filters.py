"""A particle filter for each series of a panel, on this machine's threads or on a cluster."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextvars import copy_context
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern, about_series
from driftline.common.errors import InferenceError, about
from driftline.common.limits import check_in
from driftline.common.wording import quoted
from driftline.compiler.transforms.each import with_effects_as_states
from driftline.inference.core.engine import LOSS_THAT_MATTERS, Bank
from driftline.inference.core.job import Job, Workers
from driftline.inference.core.memory import require_memory
from driftline.inference.core.panel import seed_for
from driftline.inference.core.series import Flags, Floats, Integers
from driftline.inference.execution import spreading
from driftline.inference.execution.errands import Errands
from driftline.inference.filters.particle.bank import STEPS_FOR_A_THREAD
from driftline.inference.filters.particle.engine import ParticleEngine
from driftline.inference.filters.stacking import stacked
from driftline.inference.filters.threads import run_workers
from driftline.inference.panels.particles import loop

Keys = NDArray[np.uint64]

_GRAVITY = {"impossible": 0.0, "invalid": 1.0, "fatal": np.inf}


class Effort(NamedTuple):
    """Each series' `particles`, and the share of them under which its ESS sets off resampling."""

    particles: Integers
    threshold: float

    @property
    def details(self) -> dict[str, object]:
        return {
            "particles": round(self.particles.mean()),
            "particles_range": [int(self.particles.min()), int(self.particles.max())],
            "ess_threshold": self.threshold,
        }


class Found(NamedTuple):
    """As in `loop.Tasks`."""

    log_likelihood: Floats
    trouble: Floats
    moments: Floats


class SeriesFilters:
    """Throughout, `theta` is (member, series or 1, number) and `keys` are (member, series).

    Attributes:
        program: with its random effects as states if the particles `carry` them.
        costs: the steps that a particle takes in each series, with one for each row.
    """

    def __init__(self, carry: bool, job: Job, cluster: Workers | None = None) -> None:
        assert job.panel and job.filter
        began, self.panel, self.options = time.perf_counter(), job.panel, job.options
        self.program = with_effects_as_states(job.program) if carry else job.program
        engine = job.filter.new_engine(self.program, job.series, job.options)
        assert isinstance(engine, ParticleEngine)
        self.engine, self.stack = engine, stacked(self.program.clock, self.panel.series)
        self.costs = np.add.reduceat(self.stack.rows.steps + 1, self.stack.bounds[:-1])
        self._label_keys = np.array([seed_for(0, label) for label in self.panel.labels], np.uint64)
        self._gravity = np.array([_GRAVITY[fault.kind] for fault in engine.faults])
        self._errands = cluster and Errands(cluster, partial(SeriesFilters, carry), job)
        self._width = 1 + sum(param.size for param in self.program.params)
        nothing = np.zeros((1, 1, self._width)), self.keys(np.zeros(1, np.uint64))
        self.run(*nothing, self.evenly(1), np.zeros((1, 1), bool))
        self.compile_seconds = time.perf_counter() - began

    def keys(self, of_members: Keys) -> Keys:
        """A series' random numbers depend on its label, and not on the other series."""
        return of_members[:, None] ^ self._label_keys

    def evenly(self, particles: int) -> Effort:
        count = 1 if self.engine.exact else self.options.particles or particles
        return Effort(np.full(len(self.panel), count), float(self.options.ess_threshold))

    def work(self, effort: Effort) -> float:
        """The particle-steps of one member."""
        return float(self.costs @ effort.particles)

    def run(
        self,
        theta: Floats,
        keys: Keys,
        effort: Effort,
        wanted: Flags,
        elements: Sequence[int] = (),
    ) -> Found:
        """A filter that is not `wanted` has a log-likelihood of -inf."""
        wanted, series = np.broadcast_to(wanted, keys.shape), np.arange(len(self.panel))
        work = np.cumsum(wanted.sum(axis=0) * self.costs * effort.particles)
        if self._errands and work[-1] >= max(spreading.LEAST_WORK, 1):
            middles = (work + np.append(0, work[:-1])) / 2
            blocks = (middles * self._errands.slots // (work[-1] + 1)).astype(int)
            parts = [
                (at, theta[:, at] if theta.shape[1] > 1 else theta, keys[:, at], wanted[:, at])
                for at in (series[blocks == block] for block in np.unique(blocks))
            ]
            answers = self._errands.each(
                SeriesFilters.run_here, [(*part, effort, elements) for part in parts]
            )
            found = Found(*(np.concatenate(field, axis=1) for field in zip(*answers, strict=True)))
        else:
            found = self.run_here(series, theta, keys, wanted, effort, elements)
        for member, at in np.argwhere(found.trouble == np.inf)[:1]:
            self._alone(theta, keys, effort, member, at)  # which raises the fatal fault
        return found

    def run_here(
        self,
        series: Integers,
        theta: Floats,
        keys: Keys,
        wanted: Flags,
        effort: Effort,
        elements: Sequence[int],
    ) -> Found:
        """For these series only. Those with equally many particles share their memory."""
        shape, particles = keys.shape, effort.particles[series]
        found = Found(
            np.full(shape, -np.inf), np.zeros(shape), np.zeros((*shape, len(elements), 2))
        )
        given = series, np.array(theta, order="C"), np.array(keys, order="C"), self._gravity
        tasks = loop.Tasks(*given, np.array(elements, np.int64), *found)
        groups = [
            (int(count), np.flatnonzero(wanted & (particles == count)), np.zeros(64, np.int64))
            for count in np.unique(particles)[::-1]
        ]
        steps = int(wanted.sum(axis=0) @ (self.costs[series] * (particles + 64)))
        workers = max(1, min(self.options.workers, wanted.sum(), steps // (4 * STEPS_FOR_A_THREAD)))
        require_memory(workers * self.engine.bytes_for(groups[0][0]), "--particles")
        context = copy_context()  # so that every thread stops at a time limit

        def work(_sync: Integers, _worker: int) -> None:
            for count, chosen, sync in groups:
                bank = self.engine.start(np.zeros((1, self._width)), np.zeros(1, np.uint64), count)
                plan, place = bank.plan._replace(threshold=effort.threshold), np.zeros(2, np.int64)
                room = bank.state, bank.scratch(0)
                while loop.advance(plan, self.stack, *room, tasks, chosen, sync, place):
                    context.copy().run(check_in)

        if wanted.any():
            check_in()
        run_workers(work, workers)
        return found

    def subject(self, series: int) -> str:
        return f"{self.program.series_column} {quoted(self.panel.labels[series])}"

    def _alone(self, theta: Floats, keys: Keys, effort: Effort, member: int, at: int) -> Bank:
        """One of the filters again, with the records that only a bank keeps."""
        engine = ParticleEngine(self.engine.kernels, self.panel.series[at], self.options)
        own = np.array(theta[member, at % theta.shape[1]])[None]
        bank = engine.start(own, keys[member, at, None], int(effort.particles[at]))
        bank.plan = bank.plan._replace(threshold=effort.threshold)
        with about(self.subject(at)):
            bank.advance(len(engine.series))
        return bank

    def failure(self, theta: Floats, keys: Keys, effort: Effort, found: Floats) -> InferenceError:
        """Why the series that most often had no likelihood had none."""
        at = int((found == -np.inf).sum(axis=0).argmax())
        bank = self._alone(theta, keys, effort, int(found[:, at].argmin()), at)
        return bank.failure().about(self.subject(at))

    def concerns(self, theta: Floats, keys: Keys, effort: Effort, trouble: Floats) -> list[Concern]:
        """Those of the series that lost the most particles to arguments out of range."""
        at = int(trouble.mean(axis=0).argmax())
        if trouble[:, at].mean() < LOSS_THAT_MATTERS:
            return []
        bank = self._alone(theta, keys, effort, int(trouble[:, at].argmax()), at)
        column = str(self.program.series_column)
        return about_series(column, {self.panel.labels[at]: bank.concerns()})
