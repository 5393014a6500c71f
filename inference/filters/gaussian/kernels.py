"""A model's compiled kernels, and the arrays that the Gaussian loop needs to run them."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.gaussian import GaussianModule
from driftline.compiler.kernels.module import now_symbols
from driftline.inference.core.engine import new_records
from driftline.inference.core.memory import aligned
from driftline.inference.core.series import Flags, Floats
from driftline.inference.filters.gaussian.diffuse import LEARNING
from driftline.inference.filters.gaussian.flat_start import FlatStart
from driftline.inference.filters.gaussian.loop import LINK, SEEN, Filters, Plan, Scratch

PADDING = 16  # numbers after a worker's array, so that no two workers write to one cache line


class Kernels:
    """`slot` is the most numbers that a kernel writes, apart from `report`."""

    def __init__(
        self, found: GaussianModule, program: Program, reported: int, linked: bool
    ) -> None:
        self.module, self._reported = found.module, reported
        self._now_size = sum(node.size for node in now_symbols(program))
        order, states = int(found.random.sum()), program.states
        counters = np.array([state.counter for state in states for _ in range(state.size)], bool)
        addresses = load_kernels(self.module.source, self.module.kernels)
        self.plan = Plan(
            prepare=addresses.get("prepare", 0),
            init=addresses["init"],
            step=addresses["step"],
            observe=addresses["observe"],
            steady_step=addresses.get("steady_step", 0),
            report=addresses["report"],
            constants=self.module.constants,
            given=found.given,
            reads_dt=bool(program.clock.reads_dt),
            size=counters.size + order**2,
            random=np.flatnonzero(found.random),
            counters=np.flatnonzero(np.append(counters, counters[found.random].repeat(order))),
            watched=found.flat.watched if found.flat else 0,
        )
        self.slot = self.plan.size + LINK + (2 * order**2 if linked else found.steady)
        self.slot += self.plan.watched
        self.flat = found.flat and FlatStart(program, self.plan, found.flat, addresses)
        self.theta_size = found.given + found.prepared
        self.scratch = functools.cache(self._new_scratch)

    def _new_scratch(self, _worker: int) -> Scratch:
        slots = 3 + (2 * self._reported + PADDING) // self.slot + 1
        return Scratch(
            slots=np.zeros((slots, self.slot)),
            work=aligned((self.module.work_size + PADDING,)),
            now=np.zeros(self._now_size + PADDING),
        )

    def unpacked(self, beliefs: Floats) -> tuple[Floats, Floats]:
        """The means, and the factors of the covariances of the elements in `plan.random`."""
        order = self.plan.random.size
        means, factors = np.split(beliefs[:, : self.plan.size], [self.plan.size - order**2], axis=1)
        return means, factors.reshape(len(beliefs), order, order)

    def undetermined(self, beliefs: Floats) -> Flags:
        """For each whole slot, the elements of the states, outputs and obs that are still free."""
        learning = beliefs[:, self.plan.size + SEEN, None] == LEARNING
        return np.asarray(learning & (beliefs[:, self.slot - self.plan.watched :] > 0))

    def new_filters(self, theta: Floats, keys: NDArray[np.uint64]) -> Filters:
        count, longer = len(theta), np.zeros((len(theta), self.theta_size))
        longer[:, : theta.shape[1]] = theta
        return Filters(
            theta=longer,
            belief=np.zeros((count, self.slot)),
            steady_gap=np.full(count, np.nan),
            cusum=np.zeros(count),
            lost_at=np.full(count, -1, np.int64),
            diffuse=np.zeros((count, self.flat.size if self.flat else 0)),
            **new_records(keys, self.module.faults),
        )
