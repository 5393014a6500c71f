"""One pass of iterated filtering, IF2 (Ionides and others, 2015): the particle loop's own moves
and resampling, with a vector of params on each particle that is perturbed before each row."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numba import int64

from driftline.common.options import Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.kernels.particle import particle_module
from driftline.compiler.kernels.walk import TRACERS, initial_coordinates, shared_rows, walk_module
from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.intrinsics import call_kernel, offset, pointer
from driftline.compiler.runtime.jit import entry, routine
from driftline.compiler.runtime.philox import derive_key
from driftline.compiler.runtime.timeline import Rows
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Flags, Floats, Integers, Series
from driftline.inference.filters.particle.bank import ParticleBank
from driftline.inference.filters.particle.engine import ParticleEngine
from driftline.inference.filters.particle.loop import TILES_IN_A_TASK, combine, resample_part
from driftline.inference.filters.particle.propagation import copy_tile, gather, propagate
from driftline.inference.filters.particle.state import MOVE, Cloud, Plan, Scratch

GLIMPSES, GLIMPSED = 32, 64  # the rows at which the swarm is recorded, and its members there
FOR_EACH_ROW = 4  # particles at first; with fewer, searches of a long series wander off


class Walk(NamedTuple):
    """The kernels of `walk_module` by address, and the arrays of one pass."""

    perturb: int
    params: int
    constants: Floats
    work: Floats
    own_params: int  # where their tile begins in `theta`
    roots: Floats  # of the perturbations' covariance: before `init`, and before each later row
    z: Floats  # (generation, tile, coordinate, particle)
    parents: Floats  # one tile
    glimpses: Floats
    swarm: Floats
    failed_rows: Integers


class Passed(NamedTuple):
    """What a pass leaves. The last axis of each array has the coordinates, and then the tracers.

    Attributes:
        swarm: after the last row, all equally likely.
        glimpses: some of it at evenly spaced rows, as (row, member, coordinate).
        log_likelihood: of the perturbed model, without the `failed_rows`, which no particle could
            give. Those rows select nothing, and the pass goes on.
    """

    swarm: Floats
    glimpses: Floats
    log_likelihood: float
    failed_rows: int


class Walks(Protocol):
    """What takes a swarm of this `program`'s params through some data. Threads may share it.

    Attributes:
        initial: which coordinates only `init` reads.
        dimension: how many coordinates a row depends on.
        steps: that a particle takes in a pass, with one for each of the `rows`.
        particles: how many a search should have at first, and at most.
    """

    program: Program
    options: Options
    initial: Flags
    dimension: int
    rows: int
    steps: int
    particles: tuple[int, float]
    compile_seconds: float

    def take_pass(self, swarm: Floats, roots: Floats, key: int) -> Passed: ...


class Walker:
    """A model compiled for such passes through one series, as in `Walks`."""

    def __init__(self, program: Program, series: Series, options: Options, adapted: bool) -> None:
        """If `adapted`, particles are guided and states integrated out, as in the filter `smc`."""
        began, self.program, self.options = time.perf_counter(), program, options
        self.rows, self.steps = len(series), len(series) + int(series.steps.sum())
        self.particles = FOR_EACH_ROW * len(series), math.inf
        options = replace(options, moves=0, ess_threshold=1.0, resample="systematic")
        kernels = particle_module(program, False, adapted, adapted, True)
        self.engine, self._module = ParticleEngine(kernels, series, options), walk_module(program)
        self._addresses = load_kernels(self._module.source, self._module.kernels)
        self._shared = flat_parameters(program, {p.name: 0.0 for p in program.free_params}, 1)
        self._own = shared_rows(program) * STRIDE
        self._size = self._own + STRIDE * sum(param.size for param in program.free_params)
        self.initial = initial_coordinates(program)
        self.dimension = len(self.initial)
        self._width = width = len(self.initial) + TRACERS
        self.start(np.zeros((1, width)), np.zeros((2, width, width)), 0).run(0, 0, None)
        self.compile_seconds = time.perf_counter() - began

    def take_pass(self, swarm: Floats, roots: Floats, key: int) -> Passed:
        """Through all the rows.

        Args:
            swarm: as (particle, coordinate), with a last column for each of the `TRACERS`.
            roots: two square matrices, as in `Walk`.
        """
        bank = self.start(swarm, roots, key)
        bank.advance(len(self.engine.series), None, "a pass")
        walk, height = bank.walk, float(bank.log_likelihood[0])
        return Passed(walk.swarm, walk.glimpses, height, int(walk.failed_rows[0]))

    def start(self, swarm: Floats, roots: Floats, key: int) -> WalkingBank:
        (count, width), tiles = swarm.shape, -(-len(swarm) // TILE)
        assert roots.shape == (2, width, width) and width == self._width
        require_memory(40 * swarm.size, "--particles")
        theta, z = aligned((1, self._size)), aligned((2, tiles, width, STRIDE))
        theta[:, : self._shared.size] = self._shared
        tile, lane = np.divmod(np.arange(count), TILE)
        z[1, tile, :, lane] = swarm
        walk = Walk(
            self._addresses["perturb"],
            self._addresses["params"],
            self._module.constants,
            aligned((self._module.work_size,)),
            self._own,
            np.ascontiguousarray(roots),
            z,
            aligned((width, STRIDE)),
            np.zeros((min(GLIMPSES, len(self.engine.series)), min(GLIMPSED, count), width)),
            np.zeros(swarm.shape),
            np.zeros(1, np.int64),
        )
        return WalkingBank(self.engine.start(theta, np.array([key], np.uint64), count), walk)


class WalkingBank(ParticleBank):
    def __init__(self, plain: ParticleBank, walk: Walk) -> None:
        super().__init__(plain.engine, plain.plan, plain.state, plain._work_size)
        self.walk = walk

    def run(self, begin: int, end: int, record: tuple[Floats, Floats] | None) -> None:
        walk_rows(self.plan, self.engine.rows, self.state, self.scratch(0), self.walk, begin, end)


@routine
def _perturb(plan: Plan, cloud: Cloud, walk: Walk, tile: int, row: int) -> None:
    """Give a tile its parents' coordinates, take a step, and put the params into `theta`."""
    first, width, before = tile * TILE, walk.z.shape[2], walk.z[(row + 1) % 2]
    n, old = min(TILE, plan.particles - first), pointer(walk.parents)
    if row > 0 and cloud.resampled[0, 0]:
        parents = offset(pointer(cloud.ancestors), first)
        gather(pointer(before), parents, width * STRIDE, width, n, old)
    else:
        copy_tile(pointer(before[tile]), width, n, old)
    new, root = pointer(walk.z[row % 2, tile]), pointer(walk.roots[min(row, 1)])
    theta, work, constants = pointer(cloud.theta), pointer(walk.work), pointer(walk.constants)
    key, own = derive_key(cloud.key[0], row, MOVE), offset(theta, walk.own_params)
    call_kernel(walk.perturb, old, new, old, work, theta, constants, root, n, key, first)
    call_kernel(walk.params, new, own, old, work, theta, constants, root, n, key, first)


@routine
def _record(plan: Plan, cloud: Cloud, z: Floats, members: Floats) -> None:
    """Evenly spaced members of the swarm, as resampling has left it."""
    for k in range(len(members)):
        at = (2 * k + 1) * plan.particles // (2 * len(members))
        if cloud.resampled[0, 0]:
            at = int64(cloud.ancestors[0, 0, at])
        for line in range(members.shape[1]):
            members[k, line] = z[at // TILE, line, at % TILE]


@entry
def walk_rows(
    plan: Plan, rows: Rows, cloud: Cloud, scratch: Scratch, walk: Walk, begin: int, end: int
) -> None:
    tiles, slots, count = cloud.tile_top.shape[1], len(walk.glimpses), len(rows.time)
    for row in range(begin, end):
        for tile in range(tiles):
            _perturb(plan, cloud, walk, tile, row)
            propagate(plan, rows, cloud, scratch, 0, tile, row)
        so_far = cloud.log_likelihood[0]
        combine(plan, rows, cloud, 0, row)
        if cloud.log_likelihood[0] == -math.inf:
            walk.failed_rows[0] += 1
            cloud.log_likelihood[0], cloud.log_mean_weight[0] = so_far, 0.0
            for i in range(plan.particles):
                cloud.log_weight[0, 0, i] = 0.0
        for part in range(-(-tiles // TILES_IN_A_TASK)):
            resample_part(plan, rows, cloud, scratch, 0, part, row)
        if (row + 1) * slots // count > row * slots // count:
            _record(plan, cloud, walk.z[row % 2], walk.glimpses[row * slots // count])
        if row == count - 1:
            _record(plan, cloud, walk.z[row % 2], walk.swarm)
