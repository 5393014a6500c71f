"""The forward and backward passes as an `Engine`."""

from __future__ import annotations

import functools
from typing import Self

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.limits import check_in
from driftline.common.options import Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.hmm import hmm_module
from driftline.compiler.runtime import STRIDE
from driftline.inference.core.engine import (
    ExactEngine,
    compiles,
    new_records,
    reported_variables,
)
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.core.weights import systematic
from driftline.inference.filters.hmm import passes
from driftline.inference.filters.hmm.passes import CERTAIN, Chain, Filters
from driftline.inference.filters.hmm.prediction import DRAWS, Predictor
from driftline.inference.filters.hmm.stages import new_stage, with_room
from driftline.inference.filters.hmm.summaries import Reporter
from driftline.inference.filters.pooling import NUMBERS_AT_ONCE, UnweightedBank
from driftline.inference.filters.threads import share_filters

WORK_FOR_A_THREAD = 200_000  # in edges: less is done sooner than a thread starts
WORK_IN_A_CALL = 50_000_000  # compiled code cannot be interrupted
_NO_HISTORY, _NO_PATHS = np.empty((0, 0, 0)), np.empty((0, 0), np.int64)


class HmmEngine(ExactEngine):
    """The forward and backward passes (Rabiner, 1989), and backward sampling (Chib, 1996).

    A filter holds the probability of each joint value of the states. `smooth` gives a table, and
    `draw_paths` gives (path, row, reported element).

    Args:
        program: a model in which `finite_obstacle` finds nothing.
        series: the rows of data.
        options: it reads the number of threads, and the seed for a forecast with no formula.
        predictive: report the obs as well.
    """

    @compiles
    def __init__(
        self, program: Program, series: Series, options: Options, predictive: bool = False
    ) -> None:
        counting = any(state.counter for state in program.states)
        self.accumulating = program.clock.step is not None or (counting and _accumulates(series))
        self.module, self.space, tiles, reads = hmm_module(program, self.accumulating, predictive)
        reported = reported_variables(program, predictive)
        super().__init__(program, series, options, reported, self.module.faults)
        self.states = n = len(self.space.values)
        self.rows_at_once = 1 + NUMBERS_AT_ONCE // n
        self._first_obs = sum(variable.size for variable in program.reported)
        self._stages = []
        for name, kernel in load_kernels(self.module.source, self.module.kernels).items():
            _, branches, target = getattr(self.space, name)
            self._stages.append(
                new_stage(kernel, tiles[name], reads[name], branches.source, target, n)
            )
        reset = self.space.reset if counting else np.full(n, -1)
        self._stages.append(new_stage(0, tiles["init"], reads["init"], np.arange(n), reset, n))
        self.work_in_a_row = 50 + 10 * n + self._stages[1].edges * int(series.steps.mean() + 0.99)
        self.chain = functools.cache(lambda _worker: self.new_chain())
        self._reporter = Reporter(program, self.space, series, self.levels)
        self.predictor = None
        if predictive:
            self.predictor = Predictor(program, self.space, series, self._reporter, options.seed)
        self.compile_loop()

    def on(self, series: Series) -> Self:
        program = self.program
        if self.predictor or (program.counters.any() and _accumulates(series) > self.accumulating):
            return type(self)(program, series, self.options, self.predictor is not None)
        other = super().on(series)
        other._reporter = self._reporter.on(series)
        return other

    def new_chain(self) -> Chain:
        init, step, observe, reset = map(with_room, self._stages)
        return Chain(
            *(init, step, observe, reset, self.module.constants),
            now=np.zeros(self.new_now().size + 8),
            work=aligned((self.module.work_size,)),
            out=np.zeros(3 * STRIDE),
            vectors=np.zeros(4 * self.states + 8),
            shares=np.zeros(len(self.faults) + 9),
            tape=np.empty(0),
        )

    def bytes_for(self, particles: int) -> int:
        return 8 * self.states + 32 * len(self.faults) + 64

    def start(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> HmmBank:
        log_p = np.full((len(theta), self.states), -np.inf)
        log_p[:, 0] = 0.0  # every branch of `init` leaves from here
        filters = Filters(
            theta=np.array(theta, float, order="C"),
            log_probabilities=log_p,
            probabilities=np.exp(log_p),
            **new_records(keys, self.faults),
        )
        return HmmBank(self, filters, 1)

    def summarise(self, theta: Floats, begin: int, mass: Floats, table: Floats) -> None:
        """Fill `table` for the rows from `begin`, given `mass` as (row, filter, state)."""
        rows = np.arange(begin, begin + len(mass))
        self._reporter.summarise(theta, rows, mass, table)
        if self.predictor:
            for row, weights, summaries in zip(rows, mass, table, strict=True):
                self.predictor.summarise(theta, int(row), weights, summaries[self._first_obs :])

    def smooth(self, theta: Floats) -> Floats:
        history, table = (
            self._both_passes(theta, np.zeros(1, np.uint64), _NO_PATHS)[0],
            self.new_table(),
        )
        for begin in range(0, len(table), self.rows_at_once):
            part = slice(begin, begin + self.rows_at_once)
            self.summarise(theta, begin, np.exp(history[part, None, :-1]), table[part])
        return table

    def draw_paths(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        rows, width = np.arange(len(self.series)), self.space.values.shape[1]
        require_memory(8 * len(theta) * len(rows) * self.width, "--draws")
        paths = np.empty((len(theta), len(rows), self.width))
        step = 1 + min(self.rows_at_once, WORK_IN_A_CALL // self.work_in_a_row) // len(rows)
        for low in range(0, len(theta), step):
            check_in()
            part = slice(low, low + step)
            own, own_keys, found = theta[part], keys[part], paths[part]
            states = np.empty(found.shape[:2], np.int64)
            self._both_passes(own, own_keys, states)
            found[..., :width] = self.space.values[states]
            if self._first_obs > width:
                member, row = np.indices(states.shape).reshape(2, -1)
                outputs = self._reporter.along(states.ravel(), own[member], row)
                found[..., width : self._first_obs] = outputs.reshape(*states.shape, -1)
            if self.predictor:
                for m, key in enumerate(own_keys):
                    found[m, :, self._first_obs :] = self.predictor.draw(own[[m]], states[m], key)
        return paths

    def _both_passes(self, theta: Floats, keys: NDArray[np.uint64], paths: Integers) -> Floats:
        """As (filter, row, state). Several filters must be few enough to take in one call."""
        rows, portion = len(self.series), 1 + WORK_IN_A_CALL // self.work_in_a_row
        require_memory(8 * rows * (self.states + 1), "the number of rows or of states")
        bank, history = self.start(theta, keys, 1), np.empty((len(theta), rows, self.states + 1))
        for begin in range(0, rows, portion):
            bank.take_rows(begin, min(begin + portion, rows), history[:, begin : begin + portion])
        bank.raise_if_lost()
        model, later = (self.chain(0), self.rows, bank.state), np.zeros((len(theta), self.states))
        turned = np.empty((2, model[0].step.edges))
        for end in range(rows, 0, -portion):
            passes.backward(*model, history, later, turned, max(end - portion, 0), end, paths)
        return history


def _accumulates(series: Series) -> bool:
    """Whether more than one step ever comes between the counters' returns to 0."""
    period: Integers = np.cumsum(series.resets) - series.resets
    return bool(np.bincount(period, series.steps).max() > 1)


class HmmBank(UnweightedBank):
    engine: HmmEngine
    state: Filters

    def take_rows(self, begin: int, end: int, history: Floats) -> None:
        engine = self.engine

        def work(worker: int, low: int, high: int) -> None:
            model = (engine.chain(worker), engine.rows, self.state)
            passes.forward(*model, begin, end, history, low, high)

        useful = len(self) * (end - begin + 1) * engine.work_in_a_row // WORK_FOR_A_THREAD
        share_filters(work, len(self), min(engine.options.workers, useful))

    def _take(self, begin: int, end: int) -> None:
        self.take_rows(begin, end, _NO_HISTORY)

    def _rows_at_once(self) -> int:
        return self.engine.rows_at_once

    def _take_alone(self, begin: int, end: int, totals: Floats, table: Floats) -> None:
        history = np.full((end - begin, self.engine.states + 1), -np.inf)
        self.take_rows(begin, end, history[None])
        totals[:] = history[:, -1]
        if lived := int((totals > -np.inf).sum()):
            mass = np.exp(history[:lived, None, :-1])
            self.engine.summarise(self.state.theta, begin, mass, table[:lived])

    def state_draws(self, count: int, rng: np.random.Generator) -> Floats:
        return self.engine.space.values[systematic(self.state.log_probabilities[0], count, rng)]

    def states_of(self, owners: Integers, rng: np.random.Generator) -> Floats:
        filters, counts = np.unique(owners, return_counts=True)
        pairs = zip(self.state.log_probabilities[filters], counts.tolist(), strict=True)
        chosen = np.concatenate([systematic(weights, count, rng) for weights, count in pairs])
        return self.engine.space.values[chosen]

    def _pool(self, row: int, live: Integers, weights: Floats, summaries: Floats) -> None:
        mass = weights[:, None] * np.exp(self.state.log_probabilities[live])
        self.engine.summarise(self.state.theta[live], row, mass[None], summaries[None])

    def failure(self) -> InferenceError:
        error = super().failure()
        message = f"{error.message}, in every state that the model can be in"
        return InferenceError(message, error.span, error.hint)

    @property
    def _whole_loss(self) -> int:
        return CERTAIN

    def _describe_loss(self, place: str, total: float) -> tuple[str, str]:
        remedy = "Keep the values in range, with clip() or if."
        return f"the probability was dropped at {place}", remedy

    def _own_concerns(self) -> list[Concern]:
        concerns = []
        for label in self.engine.predictor.sampled if self.engine.predictor else ():
            message = (
                f"The forecast of '{label}' has no formula, so part of its summary comes from "
                f"{DRAWS:,} random draws."
            )
            concerns.append(Concern("forecast-sampled", message))
        return concerns
