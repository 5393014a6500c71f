"""The Gaussian loop as an `Engine`: set up its arrays, and share its filters among threads."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from itertools import pairwise
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.options import Options
from driftline.common.progress import progress
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.gaussian import gaussian_module
from driftline.compiler.runtime import STRIDE
from driftline.inference.core import circles
from driftline.inference.core.engine import (
    ExactEngine,
    RowRecord,
    compiles,
    reported_variables,
)
from driftline.inference.core.memory import require_memory
from driftline.inference.core.results import Summary
from driftline.inference.core.series import Flags, Floats, Integers, Series
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.filters.gaussian import backward, diffuse, loop, many, mixture
from driftline.inference.filters.gaussian.diffuse import Trail
from driftline.inference.filters.gaussian.flat_start import NO_TRAIL, FlatStart, split_at
from driftline.inference.filters.gaussian.kernels import Kernels
from driftline.inference.filters.gaussian.loop import Filters, Tape
from driftline.inference.filters.gaussian.outputs import (
    complete_paths,
    curved_outputs,
    pooled_angle,
)
from driftline.inference.filters.gaussian.vectors import factoring_room, roomy
from driftline.inference.filters.pooling import UnweightedBank
from driftline.inference.filters.stacking import Stack
from driftline.inference.filters.threads import share_filters

WORK_FOR_A_THREAD = 30_000  # in rows times the numbers in a belief: less does not repay its start
NUMBERS_RECORDED = 2**16  # at a time, so that they are read while still in the cache
ROWS_RECORDED = 128  # or up to this many large ones, to repay the calls from Python
_NO_TAPE = Tape(np.empty((0, 0)), np.empty((0, 0)), np.empty(0))


class GaussianEngine(ExactEngine):
    """The Kalman filter (Kalman, 1960) and smoother (Rauch, Tung and Striebel, 1965), in square
    root form, and their extended and unscented forms (Julier and Uhlmann, 2004).

    A filter holds the state's mean, and a Cholesky factor of the covariance of its random elements.
    `smooth` gives a table, and `draw_paths` gives (path, row, reported element).

    Args:
        method: how the compiler is to carry moments through the model: "kalman", "ekf" or "ukf".
        program: a model in which `gaussian_obstacle` finds nothing against that.
        series: the rows of data.
        options: it reads only the number of threads.
        predictive: report the obs as well.
        approximate: the moments are not exact, so warn if the filter seems to lose the track.
    """

    writes_every_cell = True

    @compiles
    def __init__(
        self,
        method: str,
        program: Program,
        series: Series,
        options: Options,
        predictive: bool,
        approximate: bool = False,
    ) -> None:
        self.method, self._predictive, self.approximate = method, predictive, approximate
        found = gaussian_module(method, program, predictive)
        reported = reported_variables(program, predictive)
        super().__init__(program, series, options, reported, found.module.faults)
        self.curved = curved_outputs(program, series, found.curved, found.random)
        self.angles = [k for k in np.flatnonzero(self.periods).tolist() if k not in self.curved]
        self._wrapped, self._found = np.flatnonzero(found.circular), found

    def on(self, series: Series) -> Self:
        other, found = super().on(series), self._found
        other.kernels, other.linked = self.kernels, self.linked
        other.curved = curved_outputs(self.program, series, found.curved, found.random)
        vars(other).pop("recorder", None)
        return other

    @functools.cached_property
    def kernels(self) -> Kernels:
        """Compiled at their first use, since a gradient needs none of them."""
        found = gaussian_module(self.method, self.program, self._predictive)
        return Kernels(found, self.program, self.width, linked=False)

    @compiles
    def compile(self) -> None:
        nobody = self.kernels.new_filters(np.zeros((0, 0)), np.zeros(0, np.uint64))
        self.advance(self.kernels, nobody, 0, 0, _NO_TAPE)
        self.normal_tables(nobody.belief, nobody.theta, 0, 0, np.empty((0, self.width, 5)))

    def bytes_for(self, particles: int) -> int:
        return 8 * (self.kernels.slot + self.kernels.theta_size + 4 * len(self.faults) + 16)

    def start(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> GaussianBank:
        require_memory(len(theta) * self.bytes_for(1), "--draws")
        return GaussianBank(self, self.kernels.new_filters(theta, keys), 1)

    def _share(self, count: int, rows: int, work: Callable[[int, int, int], None]) -> None:
        useful = count * rows * (self.kernels.plan.size + 4) // WORK_FOR_A_THREAD
        share_filters(work, count, min(self.options.workers, useful))

    def advance(self, kernels: Kernels, filters: Filters, begin: int, end: int, tape: Tape) -> None:
        def work(worker: int, low: int, high: int) -> None:
            own = kernels.scratch(worker)
            if flat := kernels.flat:
                model = (kernels.plan, flat.plan, self.rows, filters, own, flat.room(worker))
                diffuse.advance(*model, begin, end, tape, NO_TRAIL, low, high)
            else:
                loop.advance(kernels.plan, self.rows, filters, own, begin, end, tape, low, high)

        self._share(len(filters.key), end - begin, work)

    def normal_tables(
        self, beliefs: Floats, theta: Floats, first: int, pace: int, table: Floats
    ) -> None:
        """Summarise everything but the curved outputs, as `loop.tabulate` does."""
        plan, own = self.kernels.plan, self.kernels.scratch(0)
        code, row = loop.tabulate(plan, self.rows, own, beliefs, theta, first, pace, table)
        if code:
            raise self.fault_at(code, row)
        self._add_quantiles(table)

    def _add_quantiles(self, table: Floats) -> None:
        for column in range(len(Summary._fields), table.shape[2]):
            score = NormalDist().inv_cdf(self.levels[column - 2])
            table[..., column] = table[..., 0] + score * table[..., 1]

    def tabulate(self, beliefs: Floats, theta: Floats, first: int, table: Floats) -> None:
        """Summarise one filter's beliefs at the rows from `first`."""
        self.normal_tables(beliefs, theta, first, 1, table)
        self._bend(beliefs, theta, first, table)

    def record(self, filters: Filters, begin: int, end: int, totals: Floats, table: Floats) -> None:
        """Take one filter through these rows, and summarise each for as long as it lives."""
        tape = Tape(*self.recorder[:3], table, np.zeros(2, np.int64))
        self.advance(self.kernels, filters, begin, end, tape)
        if tape.failed[0]:
            raise self.fault_at(*tape.failed.tolist())
        if filters.log_likelihood[0] == -np.inf:
            end = max(begin, filters.death[0, 0])
        lived = end - begin
        totals[:lived] = tape.totals[:lived]
        self._add_quantiles(table[:lived])
        self._bend(tape.rows[:lived], filters.theta, begin, table[:lived])
        self.blank_undetermined(tape.rows[:lived], table[:lived])

    def _bend(self, beliefs: Floats, theta: Floats, first: int, table: Floats) -> None:
        """Replace the summaries of what is not normal."""
        for column in self.angles:
            circles.wrap_normals(table[:, column], self.periods[column], self.levels)
        for column, output in self.curved.items():
            output.each(beliefs, theta, first, table[:, column], self.levels)

    def blank_undetermined(self, beliefs: Floats, table: Floats) -> None:
        """Leave no number for what a flat start still leaves free. One row may stand for all."""
        if self.kernels.flat:
            free = self.kernels.undetermined(beliefs)[:, : self.width]
            table[free if table.ndim > 2 else free.any(axis=0)] = np.nan

    @functools.cached_property
    def recorder(self) -> Tape:
        """Room for a portion of one filter's rows, with their beliefs only if those are read."""
        slot = self.kernels.slot if self.curved or self.kernels.flat else 0
        fitting = NUMBERS_RECORDED // (slot + 1)
        wanted = max(fitting, min(ROWS_RECORDED, 16 * NUMBERS_RECORDED // (slot + 1)))
        portion = min(len(self.series), wanted) + 1
        return Tape(np.empty((portion, slot)), _NO_TAPE.steps, np.empty(portion))

    @functools.cached_property
    @compiles
    def linked(self) -> Kernels:
        found = gaussian_module(self.method, self.program, self._predictive, linked=True)
        return Kernels(found, self.program, self.width, linked=True)

    def _new_tape(self, _worker: int = 0) -> Tape:
        rows, steps, slot = len(self.series), int(self.rows.steps.sum()), self.linked.slot
        require_memory(8 * slot * (rows + steps), "the number of rows or steps")
        return Tape(np.empty((rows, slot)), np.empty((steps, slot)), np.empty(0))

    def _learn(
        self, flat: FlatStart, filters: Filters, m: int, tape: Tape, trail: Trail, worker: int = 0
    ) -> tuple[Tape, Trail]:
        """Take one filter through all the rows, from a flat start that they must determine."""
        kernels = self.linked
        model = (
            kernels.plan,
            flat.plan,
            self.rows,
            filters,
            kernels.scratch(worker),
            flat.room(worker),
        )
        row = diffuse.advance(*model, 0, len(self.series), tape, trail, m, m + 1)
        error = flat.undetermined_error(filters.diffuse[m : m + 1])
        if error and filters.log_likelihood[m] > -np.inf:
            raise error
        return split_at(row, self.rows.steps, tape, trail)

    def smooth(self, theta: Floats) -> Floats:
        table = self.new_table()
        self.tabulate(*self.smoothed(theta), 0, table)
        return table

    def covariances(self, beliefs: Floats) -> Floats:
        """Between the elements of the state, as (belief, element, element)."""
        means, factors = self.kernels.unpacked(beliefs)
        found, random = np.zeros((*means.shape, means.shape[1])), self.kernels.plan.random
        found[:, random[:, None], random] = factors @ factors.swapaxes(1, 2)
        return found

    def smoothed(self, theta: Floats) -> tuple[Floats, Floats]:
        """The belief at each row given all the rows, and `theta` as the kernels take it."""
        return self.smoothed_with_tape(theta)[:2]

    def smoothed_with_tape(self, theta: Floats) -> tuple[Floats, Floats, Tape]:
        """The filter's tape begins where any flat start has been determined."""
        kernels, rows, tape = self.linked, len(self.series), self._new_tape()
        filters = kernels.new_filters(theta, np.zeros(1, np.uint64))
        if flat := kernels.flat:
            tape, trail = self._learn(flat, filters, 0, tape, flat.new_trail(self.rows))
        else:
            self.advance(kernels, filters, 0, rows, tape)
        GaussianBank(self, filters, 1).raise_if_lost()
        beliefs = np.empty((rows, kernels.plan.size))
        n = kernels.plan.random.size
        room = roomy(4, 2 * n**2 + 1)
        backward.smooth(kernels.plan, self.rows, tape, room, factoring_room(n, n, 2 * n), beliefs)
        if flat:
            z, factor = room[3, :n], room[2, : n * n].reshape(n, n)
            flat.smooth(self.rows, trail, z, factor, beliefs)
        return beliefs, filters.theta, tape

    @property
    def may_warn(self) -> bool:
        return self.approximate or bool(self.program.flat_starts)

    def each_series(
        self, stack: Stack, theta: Floats, smooth: bool
    ) -> tuple[Floats, Floats, Flags]:
        """For an engine on the rows of many series end to end, with no flat start.

        Returns a table, each series' log-likelihood up to each row, and which series were taken
        with nothing to report. `theta` has the same row for each.
        """
        kernels, bounds = self.linked if smooth else self.kernels, stack.bounds
        filters = kernels.new_filters(theta, np.zeros(len(theta), np.uint64))
        table, totals, n = self.new_table(), np.zeros(bounds[-1]), kernels.plan.random.size
        steps, done = np.add.reduceat(stack.rows.steps, bounds[:-1]), np.zeros(len(theta), bool)
        require_memory(8 * kernels.slot * int((np.diff(bounds) + steps * smooth).max()), "the rows")
        portions = bounds[:-1] // max(16 * NUMBERS_RECORDED // kernels.slot, 1)
        links = np.empty((steps.max(), kernels.slot)) if smooth else _NO_TAPE.steps
        for low, high in pairwise(
            [*np.unique(portions, return_index=True)[1].tolist(), len(theta)]
        ):
            rows = slice(int(bounds[low]), int(bounds[high]))
            beliefs = np.empty((rows.stop - rows.start, kernels.slot))
            tape = Tape(beliefs, links, totals[rows])
            model = kernels.plan, stack, filters, kernels.scratch(0), tape, low, high
            if smooth:
                beliefs, room = (
                    np.empty((len(beliefs), kernels.plan.size)),
                    roomy(4, 2 * n**2 + 1),
                )
                many.smooth_series(*model, steps, room, factoring_room(n, n, 2 * n), beliefs)
            else:
                many.filter_series(*model)
            if (filters.log_likelihood[low:high] == -np.inf).any():
                break
            self.tabulate(beliefs, filters.theta[low : low + 1], rows.start, table[rows])
            done[low:high] = True
            progress("series", high, len(theta))
        lost = (filters.lost_at >= 0) & self.approximate
        return table, totals, done & ~lost & ~filters.losses.any(axis=(1, 2))

    def draw_paths(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        kernels, rows, count = self.linked, len(self.series), len(theta)
        require_memory(3 * 8 * count * rows * self.width, "--draws")
        filters, paths = (
            kernels.new_filters(theta, keys),
            np.full((count, rows, self.width), np.nan),
        )
        tapes = functools.cache(self._new_tape)
        room = kernels.plan.random.size * (int(self.rows.steps.sum()) + 2) + STRIDE

        flat, n = kernels.flat, kernels.plan.random.size
        trails = functools.cache(lambda _worker: flat.new_trail(self.rows) if flat else NO_TRAIL)

        def work(start: int, worker: int, low: int, high: int) -> None:
            if not flat:
                own = (kernels.scratch(worker), tapes(worker), np.empty(room))
                backward.draw_paths(
                    kernels.plan, self.rows, filters, *own, paths, start + low, start + high
                )
                return
            latent = np.empty((2, len(trails(worker).last) + 1))
            noise = np.empty(room + n * rows + latent.size)
            for m in range(start + low, start + high):
                kept = self._learn(flat, filters, m, tapes(worker), trails(worker), worker)
                if filters.log_likelihood[m] > -np.inf:
                    diffuse.draw_path(
                        kernels.plan, self.rows, *kept, filters.key[m], noise, latent, paths[m]
                    )

        # Compiled code cannot be interrupted, so it gets the paths in portions.
        portion = max(self.options.workers, 2**24 // (room + rows * kernels.slot))
        for start in range(0, count, portion):
            size = min(portion, count - start)
            self._share(size, rows, functools.partial(work, start))
            progress("drawing paths", start + size, count)
        paths[..., self._wrapped] = circles.wrapped(paths[..., self._wrapped], math.tau)
        rng = np.random.default_rng(filters.key)
        complete_paths(self.program, self.series, filters.theta, paths, self._predictive, rng)
        return paths


class GaussianBank(UnweightedBank):
    engine: GaussianEngine
    state: Filters

    def _take(self, begin: int, end: int) -> None:
        self.engine.advance(self.engine.kernels, self.state, begin, end, _NO_TAPE)

    def _rows_at_once(self) -> int:
        return len(self.engine.recorder.rows)

    def _take_alone(self, begin: int, end: int, totals: Floats, table: Floats) -> None:
        self.engine.record(self.state, begin, end, totals, table)

    def state_draws(self, count: int, rng: np.random.Generator) -> Floats:
        means, factors = self.engine.kernels.unpacked(self.state.belief[:1])
        states, noise = means.repeat(count, axis=0), rng.standard_normal((count, len(factors[0])))
        states[:, self.engine.kernels.plan.random] += noise @ factors[0].T
        if self.engine.kernels.flat:
            free = self.engine.kernels.undetermined(self.state.belief[:1])
            states[:, free[0, : states.shape[1]]] = np.nan
        return states

    def states_of(self, owners: Integers, rng: np.random.Generator) -> Floats:
        kernels = self.engine.kernels
        means, factors = kernels.unpacked(self.state.belief)
        states, random = means[owners], kernels.plan.random
        for m, first, count in zip(*np.unique(owners, True, return_counts=True), strict=True):
            noise = rng.standard_normal((count, len(random)))
            states[first : first + count, random] += noise @ factors[m].T
        if kernels.flat:
            states[kernels.undetermined(self.state.belief)[owners, : states.shape[1]]] = np.nan
        return states

    def normals(self, chosen: Integers) -> Floats:
        """These filters' summaries of the last row taken, as (filter, element, field)."""
        engine, beliefs = self.engine, self.state.belief[chosen]
        tables = np.empty((len(chosen), engine.width, len(Summary._fields)))
        engine.normal_tables(beliefs, self.state.theta[chosen], self.row - 1, 0, tables)
        engine.blank_undetermined(beliefs, tables)
        return tables

    def _pool(self, row: int, live: Integers, weights: Floats, summaries: Floats) -> None:
        engine, beliefs, theta = self.engine, self.state.belief[live], self.state.theta[live]
        tables = np.empty((len(weights), engine.width, len(Summary._fields)))
        engine.normal_tables(beliefs, theta, row, 0, tables)
        mixture.pool(tables, weights, np.array(engine.levels), summaries)
        for column in engine.angles:
            summaries[column] = pooled_angle(
                tables[:, column], weights, engine.periods[column], engine.levels
            )
        for column, output in engine.curved.items():
            summaries[column] = output.pooled(beliefs, theta, row, weights, engine.levels)
        engine.blank_undetermined(beliefs, summaries)

    def named_arrays(self) -> dict[str, NDArray[Any]]:
        filters, kernels = self.state, self.engine.kernels
        means, factors = kernels.unpacked(filters.belief)
        end = kernels.slot - kernels.plan.watched
        return {
            "theta": filters.theta[:, : kernels.plan.given],
            "key": filters.key,
            "log_likelihood": filters.log_likelihood,
            "means": means,
            "factors": factors,
            "steady_gap": filters.steady_gap,
            "steady_update": filters.belief[:, kernels.plan.size + loop.LINK : end],
            "cusum": filters.cusum,
            "lost_at": filters.lost_at,
            "losses": filters.losses,
            "death": filters.death,
            **({"diffuse": filters.diffuse} if kernels.flat else {}),
        }

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        kernels = self.engine.kernels
        loop.prepare(kernels.plan, self.state, kernels.scratch(0))

    def conclude(self) -> None:
        if flat := self.engine.kernels.flat:
            self.log_likelihood[flat.leaves_free(self.state.diffuse)] = -np.inf

    def failure(self) -> InferenceError:
        if flat := self.engine.kernels.flat:
            lasted = self.state.diffuse[self.state.death[:, 0] < 0]
            if error := flat.undetermined_error(lasted[flat.leaves_free(lasted)]):
                return error
        return super().failure()

    def alarms(self) -> bytes:
        return super().alarms() + self.state.lost_at.tobytes()

    def _recorded_rows(self) -> list[RowRecord]:
        return [*super()._recorded_rows(), (self.state.lost_at, self.state.lost_at >= 0)]

    def _own_concerns(self) -> list[Concern]:
        flat, live = self.engine.kernels.flat, self.log_likelihood > -np.inf
        return [*(flat.concerns(self.state.diffuse[live]) if flat else ()), *self._track_concerns()]

    def _track_concerns(self) -> list[Concern]:
        lost = self.state.lost_at[self.log_likelihood > -np.inf]
        if not self.engine.approximate or 2 * (lost >= 0).sum() <= lost.size:
            return []
        row = int(np.bincount(lost[lost >= 0]).argmax())
        message = (
            f"The {self.engine.method} filter may have lost the track at "
            f"{self.engine.series.place(row)}: the data is far further from its predictions than "
            "their sds allow, so its estimates from there on are unreliable."
        )
        remedy = "Check that row for an outlier, use WrappedNormal for angles, or use --filter smc."
        return [Concern("track-lost", message, remedy, serious=True)]


def new_engine(
    method: str, exact: bool, program: Program, series: Series, options: Options, predictive: bool
) -> GaussianEngine:
    engine = GaussianEngine(method, program, series, options, predictive, approximate=not exact)
    engine.compile()
    return engine
