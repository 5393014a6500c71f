"""Search for the most probable path at each of a batch of params, on threads."""

from __future__ import annotations

import copy
import functools
import time
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from driftline.common.errors import InferenceError
from driftline.common.limits import check_in
from driftline.common.options import Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels import laplace
from driftline.compiler.kernels.module import Module
from driftline.compiler.runtime import STRIDE, TILE
from driftline.inference.core.memory import NUMBER, aligned, require_memory
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.filters.laplace import loop
from driftline.inference.filters.laplace.layout import (
    EXPAND,
    PULL,
    TAKE,
    Plan,
    Room,
    Start,
    stage_table,
)
from driftline.inference.filters.laplace.matrices import row_width
from driftline.inference.filters.laplace.newton import FOUND, NO_PEAK, NO_START
from driftline.inference.filters.threads import share_filters

STAGES_IN_A_CALL = 2**18  # for each thread, since compiled code cannot be interrupted
STAGES_FOR_A_THREAD = 2**13  # fewer do not repay starting it
MOST_UNSURE = 256  # values of the params that are kept as unsure


class ModeSearch:
    """Every search of a batch starts from the same path: the last mode of the batch before.

    Attributes:
        start: that path, with its gains.
        unsure: params at which a search failed or may have ended at a lesser mode.
    """

    def __init__(self, program: Program, series: Series, options: Options) -> None:
        self.program, self.series, self.options = program, series, options
        self.compile_seconds = 0.0
        self.rows, now, given = stage_table(program, series)
        first, later = laplace.stages(program)
        expansions = laplace.expansions(program)
        index = np.zeros((2, max(each.places.size for each in expansions)), np.int64)
        for kind, each in enumerate(expansions):
            index[kind, : each.places.size] = each.places.ravel()
        self._module = laplace.search_module(program)
        free = [p.name not in program.fixed for p in program.params for _ in range(p.size)]
        self.plan = Plan(
            kernels=np.zeros((3, 2), np.int64),
            constants=self._module.constants,
            pull_constants=np.zeros(1),
            now=now,
            read=laplace.columns_read(program),
            places=index,
            ends=np.array([each.ends for each in expansions], np.int64),
            given=given,
            free=np.flatnonzero(free),
            states=len(later.given),
            first=len(first.unknowns),
            later=len(later.unknowns),
            width=row_width(len(first.unknowns), len(later.unknowns), len(later.given)),
        )
        self._theta_size, self._work_size = len(free) + 1, 0
        self._rooms: dict[int, Room] = {}
        # Those of a panel's series by `id`, each kept with its series so that no other takes that.
        self._tables: dict[int, tuple[Series, tuple[Series, Floats, Integers]]] = {}
        self.unsure: list[tuple[Floats, float]] = []  # `theta`, and the log-likelihood given it
        self._load(self._module, {TAKE: "take", EXPAND: "expand"})
        self._clear_start()

    def _clear_start(self) -> None:
        unknowns = self.plan.first + self.plan.later * (len(self.plan.now) - 1)
        gains = np.zeros((unknowns, self.plan.width))
        self.start = Start(np.zeros_like(self.room(0).path), gains)

    def keep_tables(self, many: Sequence[Series]) -> list[Floats]:
        """The `plan.now` of each series, which `on` then need not work out again."""
        self._tables |= {id(series): (series, stage_table(self.program, series)) for series in many}
        return [self._tables[id(series)][1][1] for series in many]

    def on(self, series: Series) -> Self:
        other = copy.copy(self)
        other.series, other._rooms, other.unsure = series, {}, []
        known = self._tables.get(id(series))
        other.rows, now, given = known[1] if known else stage_table(self.program, series)
        other.plan = self.plan._replace(kernels=self.plan.kernels.copy(), now=now, given=given)
        other._clear_start()
        return other

    def gains(self) -> tuple[Floats, Floats]:
        """The start's for each kind of stage, as (stage, unknown, place in the point)."""
        plan, gains = self.plan, self.start.gains
        shape = len(plan.now) - 1, plan.later, plan.width
        return gains[None, : plan.first], gains[plan.first :].reshape(shape)

    def explain(self, outcome: Integers) -> InferenceError:
        """Why a search failed."""
        ending, stage, code, _ = outcome
        place, other = self.rows.place(max(stage - 1, 0)), "use --filter smc"
        if ending < FOUND:
            return InferenceError("the params lie outside their priors")
        if ending == NO_START:
            opening = f"laplace starts from the path with no noise, and there at {place}"
            if not code:
                return InferenceError(f"{opening} the data has no density", hint=other)
            fault = self._module.faults[code - 1]
            hint = f"{fault.hint}, or {other}" if fault.hint else other
            return InferenceError(f"{opening} {fault.problem}", fault.span, hint)
        if ending == NO_PEAK and stage == 0 and self.program.flat_starts:
            return InferenceError(
                "the data do not determine the flat start, so the path's density has no peak",
                self.program.flat_starts[0].span,
                "give it a distribution such as Normal, or a value",
            )
        if ending == NO_PEAK:
            message = f"laplace found no peak of the path's density: it curves upwards at {place}"
            return InferenceError(message, hint=other)
        message = "the search for the most probable path did not converge, as happens at a kink"
        return InferenceError(message, hint=other)

    def _load(self, module: Module, kernels: dict[int, str]) -> None:
        began = time.perf_counter()
        addresses = load_kernels(module.source, module.kernels)
        for kernel, name in kernels.items():
            self.plan.kernels[kernel] = [addresses[f"{name}_{kind}"] for kind in laplace.KINDS]
        if module.work_size > self._work_size:
            self._work_size, self._rooms = module.work_size, {}
        self.compile_seconds += time.perf_counter() - began

    def load_gradient(self) -> None:
        if not self.plan.kernels[PULL, 0]:
            module = laplace.gradient_module(self.program)
            self.plan = self.plan._replace(pull_constants=module.constants)
            self._load(module, {PULL: "pull"})

    def room(self, worker: int) -> Room:
        if worker not in self._rooms:
            plan = self.plan
            size, terms = max(plan.first, plan.later + plan.states), int(plan.ends.max())
            rows, tiles = len(plan.now) + 2, 2 + len(plan.now) // TILE
            numbers = rows * (3 * size * plan.width + 6 * size + 2 * terms)
            require_memory(NUMBER * numbers * (worker + 1), "the number of rows")
            self._rooms[worker] = Room(
                **{
                    n: np.zeros((rows, size))
                    for n in ("path", "trial", "slope", "adjoint", "drift")
                },
                factor=_zeros(rows, size * plan.width),
                covariance=_zeros(rows, size * plan.width),
                terms=aligned((tiles, terms * STRIDE)),
                theta=np.zeros(self._theta_size),
                by_theta=np.zeros(self._theta_size),
                tile=aligned(((size + plan.read.size + terms) * STRIDE,)),
                out=aligned(((size + self._theta_size) * STRIDE,)),
                log_weight=aligned((STRIDE,)),
                work=aligned((self._work_size,)),
                spare=_zeros(2, plan.width**2),
                report=np.zeros(3, np.int64),
            )
        return self._rooms[worker]

    def run(
        self,
        theta: Floats,
        slopes: Floats = loop.NO_SLOPES,
        draws: Callable[[int], loop.Draws] = lambda _: loop.NO_DRAWS,
        effort: int = 1,
    ) -> loop.Members:
        """`loop.solve` for every member, with each worker's `draws`. `effort` is in searches."""
        count, stages = len(theta), len(self.plan.now) * effort
        members = loop.Members(
            np.ascontiguousarray(theta, float),
            self.start,
            np.empty(count),
            np.zeros((count, 4), np.int64),
        )
        if not loop.solve.overloads:  # type: ignore[attr-defined]
            began = time.perf_counter()
            loop.solve(self.plan, self.room(0), members, 0, 0, slopes, draws(0))
            self.compile_seconds += time.perf_counter() - began
        threads = max(min(self.options.workers, count * stages // STAGES_FOR_A_THREAD), 1)
        portion, last = threads * (1 + STAGES_IN_A_CALL // stages), []

        def work(first: int, worker: int, low: int, high: int) -> None:
            room = self.room(worker)
            loop.solve(self.plan, room, members, first + low, first + high, slopes, draws(worker))
            if first + high == count:
                last.append(room)

        for first in range(0, count, portion):
            check_in()
            share_filters(functools.partial(work, first), min(portion, count - first), threads)
        for k, (ending, _, _, damped) in enumerate(members.outcome.tolist()):
            if (ending != FOUND or damped) and len(self.unsure) < MOST_UNSURE:
                self.unsure.append((members.theta[k].copy(), members.log_likelihood[k]))
        if count and members.outcome[-1, 0] == FOUND:
            room, (early, later) = last[0], self.gains()
            factor = room.factor.reshape(len(room.factor), -1, self.plan.width)
            self.start.path[:], early[:] = room.path, factor[:1, : self.plan.first]
            later[:] = factor[1 : 1 + len(later), : self.plan.later]
        return members


def _zeros(rows: int, columns: int) -> Floats:
    table = aligned((rows, columns))
    table[:] = 0.0
    return table
