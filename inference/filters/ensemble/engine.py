"""The ensemble's loop as an `Engine`."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.common.options import Options
from driftline.common.progress import progress
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.ensemble import ensemble_module
from driftline.compiler.runtime import LANES, STRIDE
from driftline.compiler.structure.ensemble import bunches
from driftline.inference.core import circles
from driftline.inference.core.engine import (
    ExactEngine,
    RowRecord,
    compiles,
    new_records,
    random_keys,
    reported_variables,
    rows_in,
)
from driftline.inference.core.memory import NUMBER, aligned, require_memory
from driftline.inference.core.results import Levels
from driftline.inference.core.series import Floats, Series
from driftline.inference.filters.ensemble import loop
from driftline.inference.filters.ensemble.concerns import run_concerns
from driftline.inference.filters.ensemble.neighbours import RINGS, find_neighbours
from driftline.inference.filters.ensemble.state import Ensembles, Lines, Plan, Scratch
from driftline.inference.filters.ensemble.update import USUAL_INFLATION
from driftline.inference.filters.pooling import NUMBERS_AT_ONCE, SampledBank
from driftline.inference.filters.threads import share_filters

FEWEST_MEMBERS = 5
USUAL_MEMBERS, USUAL_NUMBERS = (100, 1000), 4000  # by default, as many as make so many numbers
# Sampling error takes variance in proportion to the states that a reading moves, over the members.
MOST_STATES_MOVED = 40
WINDOW_NUMBERS, FEWEST_LAGS = 2**24, 20  # a smoother looks back a row for each member, if they fit


class EnsembleEngine(ExactEngine):
    """The ensemble Kalman filter and smoother, which tune their inflation and localisation.

    A filter holds members of equal weight. It is `exact` in that their random numbers are fixed by
    the seed, whatever keys and particle count a caller gives. So its likelihood, which is that of
    normal predictions, is a continuous function of the params.

    Args:
        program: a model in which `ensemble_obstacle` finds nothing.
        series: the rows of data.
        options: it reads `particles` as the number of members, and `coordinates`.
        predictive: report the obs as well.
    """

    @compiles
    def __init__(
        self, program: Program, series: Series, options: Options, predictive: bool = False
    ) -> None:
        self.states = sum(state.size for state in program.states)
        usual = int(np.clip(USUAL_NUMBERS // self.states, *USUAL_MEMBERS))
        self.members = members = options.particles or usual
        if members < FEWEST_MEMBERS:
            message = f"an ensemble of {members} is too small to measure a correlation"
            raise UsageError(message, hint=f"raise --particles to {FEWEST_MEMBERS} or more")
        self.module = ensemble_module(program, predictive)
        reported = reported_variables(program, predictive)
        super().__init__(program, series, options, reported, self.module.faults)
        self._lines = self.states + self.rows.observations.shape[1]
        require_memory(NUMBER * members * 4 * (self._lines + self.width), "--particles")
        self.near = find_neighbours(program, members, tuple((options.coordinates or {}).items()))
        kernels = load_kernels(self.module.source, self.module.kernels)
        self.plan = Plan(
            init=kernels["init"],
            step=kernels["step"],
            observe=kernels["observe"],
            report=kernels.get("report", 0),
            constants=self.module.constants,
            key=random_keys(np.random.default_rng(options.seed), 1)[0],
            counters=np.flatnonzero(program.counters),
            members=members,
            inflation_unit=min(self.states, MOST_STATES_MOVED) / members,
            mixes=bunches(program),
        )
        self.room = functools.cache(self._new_room)
        self.compile_loop()

    @property
    def details(self) -> dict[str, Any]:
        return {"members": self.members}

    def _new_room(self, _worker: int) -> tuple[Scratch, Lines]:
        lines, readings = self._lines, 2 * (self._lines - self.states)
        scratch = Scratch(
            tiles=aligned((2, max(self.width, readings), STRIDE)),
            work=aligned((self.module.work_size,)),
            now=self.new_now(),
            log_weight=aligned((self.members + STRIDE,)),
            counts=np.zeros(len(self.faults) + 1, np.int64),
            readings=aligned((readings, self.members)),
            prior=np.zeros(lines),
            evidence=np.zeros(self.states),
            chosen=np.zeros(lines, np.int64),
            rings=np.zeros(lines, np.int64),
            marks=np.zeros(lines, np.int64),
            slopes=np.zeros(lines),
            squares=np.zeros(lines),
            tapers=np.zeros(lines),
            ring_tapers=np.zeros(RINGS),
        )
        return scratch, self._new_window(1)

    def _new_window(self, slots: int) -> Lines:
        shape = slots, self._lines, -(-self.members // LANES) * LANES
        require_memory(NUMBER * math.prod(shape), "--particles")
        window = Lines(np.zeros(shape[:2]), aligned(shape))
        window.anomalies[..., self.members :] = 0.0
        return window

    def bytes_for(self, particles: int) -> int:
        return NUMBER * (
            self.width * self.members + 2 * (self._lines + RINGS + 2 * len(self.faults))
        )

    def start(
        self, theta: Floats, keys: NDArray[np.uint64], particles: int, lags: int = 1
    ) -> EnsembleBank:
        """With more `lags` than one, a lone filter also moves the members of the rows before."""
        count, states = len(theta), self.states
        require_memory(count * self.bytes_for(1), "--particles")
        filters = Ensembles(
            theta=np.array(theta, float, order="C"),
            members=np.zeros((count, self.width, self.members)),
            correlations=np.zeros((count, lags, 2, RINGS)),
            inflation=np.full((count, states), USUAL_INFLATION * self.plan.inflation_unit),
            widening=np.ones((count, states)),
            misfit=np.ones((count, self._lines - states)),
            powers=np.zeros((count, 5)),
            excess=np.zeros((count, 2)),
            events=np.zeros((count, 2, 4), np.int64),
            **new_records(keys, self.faults),
        )
        return EnsembleBank(self, filters, self.members)

    def smooth(self, theta: Floats) -> Floats:
        table = self.new_table()
        for rows, history in self._smoothed(theta, self.plan, "smoothing"):
            table[rows] = self.described(history)
        return table

    def draw_paths(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        """Each path is a member of a smoother. Those at the same params share smoothers."""
        shape = len(theta), len(self.series), self.width
        require_memory(NUMBER * math.prod(shape), "--draws")
        paths, groups = np.empty(shape), dict[bytes, list[int]]()
        for at, own in enumerate(theta):
            groups.setdefault(own.tobytes(), []).append(at)
        done, plan = 0, self.plan._replace(mixes=False)  # which would cut each path at the window
        for group in groups.values():
            for first in range(0, len(group), self.members):
                some = group[first : first + self.members]
                key = keys[some[0]]
                chosen = np.random.default_rng(keys[some]).permutation(self.members)[: len(some)]
                for rows, history in self._smoothed(theta[some[:1]], plan._replace(key=key)):
                    paths[some, rows] = np.moveaxis(history[..., chosen], 2, 0)
                progress("paths", done := done + len(some), len(theta))
        return paths

    def _smoothed(
        self, theta: Floats, plan: Plan, task: str = ""
    ) -> Iterator[tuple[slice, Floats]]:
        """Stretches of rows, and their members as (row, reported element, member)."""
        count, size = len(self.series), max(self._lines, self.width) * self.members
        lags = max(min(self.members, WINDOW_NUMBERS // size), FEWEST_LAGS)
        portion = 1 + NUMBERS_AT_ONCE // size
        bank = self.start(theta, np.zeros(1, np.uint64), 1, min(lags, count))
        bank.plan, bank.window = plan, self._new_window(min(lags + portion, count))
        for begin in range(0, count, portion):
            end = min(begin + portion, count)
            bank.advance(min(end + lags - 1, count))
            history = np.empty((end - begin, self.width, self.members))
            bank.raise_if_lost()
            loop.look_back(
                plan, self.rows, bank.state, self.room(0)[0], bank.window, begin, history
            )
            bank.raise_if_fatal()
            if task:
                progress(task, end, count)
            yield slice(begin, end), history

    def described(self, history: Floats) -> Floats:
        return circles.summarised(functools.partial(_described, self.levels), history, self.periods)


class EnsembleBank(SampledBank):
    engine: EnsembleEngine
    state: Ensembles

    def __init__(self, engine: EnsembleEngine, state: Ensembles, members: int) -> None:
        super().__init__(engine, state, members)
        self.plan, self._portion = engine.plan, 1 + self._portion // engine.states
        self.window: Lines | None = None  # a smoother's own

    @property
    def _samples(self) -> Floats:
        return self.state.members

    def _take_rows(self, begin: int, end: int, history: Floats, totals: Floats) -> None:
        engine = self.engine

        def work(worker: int, low: int, high: int) -> None:
            scratch, window = engine.room(worker)
            model = self.plan, engine.near, engine.rows, self.state, scratch, self.window or window
            loop.advance(*model, begin, end, history, totals, low, high)

        share_filters(work, len(self), engine.options.workers)

    def _described(self, history: Floats) -> Floats:
        return self.engine.described(history)

    def _recorded_rows(self) -> list[RowRecord]:
        return [*super()._recorded_rows(), *rows_in(self.state.events)]

    def _own_concerns(self) -> list[Concern]:
        return run_concerns(self.state, self.engine.series)

    def _describe_loss(self, place: str, total: float) -> tuple[str, str]:
        return (
            f"the members were replaced by copies at {place} ({total:,.0f} over all rows)",
            "An update can move a state out of its range: put it on a log scale, or use max().",
        )


def _described(levels: Levels, members: Floats) -> Floats:
    """Along the last axis, which this sorts. The truth is as likely to fall in any gap between
    members as beyond either end, so the k-th of n stands at the level k / (n + 1)."""
    members.sort()
    count = members.shape[-1]
    places = np.clip(np.array(levels) * (count + 1) - 1, 0, count - 1)
    below = np.minimum(places.astype(int), count - 2)
    with np.errstate(invalid="ignore", over="ignore"):
        middle = members[..., count // 2, None].copy()
        members -= middle
        low, high = members[..., below], members[..., below + 1]
        shift = np.einsum("...i->...", members)[..., None] / count
        squares = np.einsum("...i,...i", members, members)[..., None] - count * shift**2
        parts = shift + middle, np.sqrt(squares.clip(0) / (count - 1))
        table = np.concatenate([*parts, middle + low + (places - below) * (high - low)], -1)
    table[~np.isfinite(table[..., 0])] = np.nan
    return table
