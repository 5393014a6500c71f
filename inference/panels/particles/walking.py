"""One pass of panel iterated filtering (Bretó, Ionides and King, 2020): a swarm of params goes
through the series in turn. The states start afresh in each, and only its own params are perturbed
with the shared ones.

Nor does a series resample the others' own params. It says
nothing about them, and would leave them one ancestor before their own rows came."""

from __future__ import annotations

import functools
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftline.common.limits import check_in
from driftline.common.progress import progress
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.walk import TRACERS
from driftline.compiler.priors import prior_of
from driftline.compiler.runtime import TILE
from driftline.compiler.runtime.jit import entry, routine
from driftline.compiler.transforms.each import with_effects_as_states
from driftline.inference.core.job import Job
from driftline.inference.core.memory import require_memory
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.particle.state import Cloud, Plan, Scratch
from driftline.inference.filters.particle.walking import (
    GLIMPSED,
    GLIMPSES,
    Passed,
    Walk,
    Walker,
    walk_rows,
)
from driftline.inference.filters.stacking import Stack, rows_of
from driftline.inference.panels.particles.filters import Keys, SeriesFilters
from driftline.inference.panels.particles.loop import STEPS_IN_A_CALL

# Particles for each row of the longest series, at first and at most. No pass has to be precise,
# since fitted quadratics find the top where there are many series.
FOR_EACH_ROW = (4, 32)
# Roughly what a particle takes at a row, and for each number that a step draws. A clock would be
# truer, but then the answer would depend on the machine.
ROW_SECONDS, DRAW_SECONDS = 30e-9, 6e-9


@functools.lru_cache(maxsize=16)
def widened(program: Program, count: int) -> Program:
    """Only for its priors: each free `each param` has a first axis over this many series."""
    params, priors = list(program.params), list(program.priors)
    for at, param in enumerate(program.params):
        if param.each and param.name not in program.fixed:
            params[at] = replace(param, shape=(count, *param.shape))
            priors[at] = replace(priors[at], value=params[at].symbol("param"))
    if params == list(program.params):
        return program
    return replace(program, params=tuple(params), priors=tuple(priors), derived=())


def places(sizes: list[int], each: list[bool], count: int) -> Integers:
    """Where each series' numbers lie among those of the `widened` params, as (series, number)."""
    parts, start = [], 0
    for size, own in zip(sizes, each, strict=True):
        parts.append(start + np.arange(size) + size * own * np.arange(count)[:, None])
        start += size * (count if own else 1)
    return np.hstack(parts)


class Tour(NamedTuple):
    """The arrays of one pass.

    Attributes:
        columns: of the `swarm`, that walk in each series.
        roots: those of `Walk` for each series.
    """

    columns: Integers
    roots: Floats
    keys: Keys
    swarm: Floats
    glimpses: Floats


class PanelWalker:
    """As `Walker`, on the coordinates of the `widened` program.

    Attributes:
        step_seconds: the likely cost of one of its `steps`.
    """

    def __init__(self, job: Job, filters: SeriesFilters | None = None) -> None:
        began, program = time.perf_counter(), with_effects_as_states(job.program)
        self._filters = filters = filters or SeriesFilters(True, job)
        self._walker = Walker(program, job.series, job.options, filters.engine.kernels.guided)
        count, parts = len(filters.panel), prior_of(program).formulas()[0]
        self.program, self.options = widened(program, count), job.options
        sizes, each = [part.size for part in parts], [p.each for p in program.free_params]
        self.columns, self._own = places(sizes, each, count), np.repeat(each, sizes)
        self.initial = np.zeros(self.columns.max() + 1, bool)
        self.initial[self.columns] = self._walker.initial & self._own
        self.rows, self.steps = int(filters.stack.bounds[-1]), int(filters.costs.sum())
        draws = max(1, sum(draw.value.size for draw in program.step.draws))
        seconds = ROW_SECONDS * self.rows + DRAW_SECONDS * draws * (self.steps - self.rows)
        self.dimension, self.step_seconds = sum(sizes), seconds / self.steps
        first, most = (share * len(job.series) for share in FOR_EACH_ROW)
        self.particles = first, float(max(most, 2 * TILE))
        width = len(self.initial) + TRACERS
        self._take(np.zeros((1, width)), np.zeros((2, width, width)), 0, 0)
        self.compile_seconds = time.perf_counter() - began

    def take_pass(self, swarm: Floats, roots: Floats, key: int) -> Passed:
        return self._take(swarm, roots, key, self.rows)

    def _take(self, swarm: Floats, roots: Floats, key: int, end: int) -> Passed:
        (count, width), filters = swarm.shape, self._filters
        require_memory(16 * swarm.size, "--particles")
        tracers = np.tile(np.arange(width - TRACERS, width), (len(self.columns), 1))
        columns = np.hstack([self.columns, tracers])
        tour = Tour(
            columns,
            self._roots(roots, columns),
            filters.keys(np.array([key], np.uint64))[0],
            np.array(swarm, order="C"),
            np.zeros((min(GLIMPSES, len(columns)), min(GLIMPSED, count), width)),
        )
        bank = self._walker.start(swarm[:, columns[0]], tour.roots[0].copy(), key)
        walk, row = bank.walk._replace(glimpses=bank.walk.glimpses[:0]), 0
        portion = 1 + int(STEPS_IN_A_CALL * self.rows / (self.steps * count))
        while True:
            stop = min(row + portion, end)
            _tour(bank.plan, filters.stack, bank.state, bank.scratch(0), walk, tour, row, stop)
            if (row := stop) == end:
                break
            check_in()
            progress("a pass", row, end)
        height = float(bank.log_likelihood[0])
        return Passed(tour.swarm, tour.glimpses, height, int(walk.failed_rows[0]))

    def _roots(self, roots: Floats, columns: Integers) -> Floats:
        """The shared params' first step is split between the series. Own params take theirs whole,
        and the other one within their series' rows."""
        own, count = np.append(self._own, np.zeros(TRACERS, bool)), len(columns)
        found, at = np.zeros((count, 2, len(own), len(own))), columns[0, ~own]
        variances, axes = np.linalg.eigh(roots[:, at] @ roots[:, at].swapaxes(1, 2))
        shared = axes * np.sqrt(variances.clip(0))[:, None] / np.sqrt([count, 1])[:, None, None]
        i, j = np.ix_(~own, ~own)
        found[:, :, i, j] = shared
        found[:, 1, np.flatnonzero(self._walker.initial)] = 0.0
        sds = np.linalg.norm(roots, axis=2)[:, columns[:, own]].swapaxes(0, 1)
        sds[:, 1] *= np.sqrt(self.rows / np.diff(self._filters.stack.bounds))[:, None]
        found[:, :, np.flatnonzero(own), np.flatnonzero(own)] = sds
        return found


@routine
def _enter(cloud: Cloud, walk: Walk, tour: Tour, series: int) -> None:
    swarm, columns = tour.swarm, tour.columns[series]
    for i in range(len(swarm)):
        for line in range(len(columns)):
            walk.z[1, i // TILE, line, i % TILE] = swarm[i, columns[line]]
    for k in range(2):
        for line in range(len(columns)):
            for other in range(len(columns)):
                walk.roots[k, line, other] = tour.roots[series, k, line, other]
    cloud.key[0] = tour.keys[series]


@routine
def _leave(walk: Walk, tour: Tour, series: int) -> None:
    new, columns = tour.swarm, tour.columns[series]
    for i in range(len(new)):
        for line in range(len(columns)):
            new[i, columns[line]] = walk.swarm[i, line]
    slots, members, count = len(tour.glimpses), tour.glimpses.shape[1], len(tour.columns)
    slot = series * slots // count
    for k in range(members if (series + 1) * slots // count > slot else 0):
        for line in range(new.shape[1]):
            tour.glimpses[slot, k, line] = new[(2 * k + 1) * len(new) // (2 * members), line]


@entry
def _tour(
    plan: Plan,
    stack: Stack,
    cloud: Cloud,
    scratch: Scratch,
    walk: Walk,
    tour: Tour,
    begin: int,
    end: int,
) -> None:
    """Through these of all the series' rows."""
    series = 0
    for place in range(begin, end):
        while stack.bounds[series + 1] <= place:
            series += 1
        row = place - stack.bounds[series]
        if row == 0:
            _enter(cloud, walk, tour, series)
        walk_rows(plan, rows_of(stack, series), cloud, scratch, walk, row, row + 1)
        if place + 1 == stack.bounds[series + 1]:
            _leave(walk, tour, series)
