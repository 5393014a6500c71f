"""The forward and backward passes as an `Engine`."""

from __future__ import annotations

import time

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.options import Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.kernels.hmm import hmm_module
from driftline.compiler.program import Program
from driftline.compiler.runtime import STRIDE
from driftline.inference.core.engine import Bank, ExactEngine
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.core.weights import systematic
from driftline.inference.filters.hmm import passes
from driftline.inference.filters.hmm.passes import CERTAIN, Chain, Filters
from driftline.inference.filters.hmm.prediction import DRAWS, Predictor
from driftline.inference.filters.hmm.stages import new_stage, with_room
from driftline.inference.filters.hmm.summaries import Reporter
from driftline.inference.filters.particle.team import run_team

WORK_FOR_A_THREAD = 200_000  # in edges: less is done sooner than a thread starts
WORK_IN_A_CALL = 50_000_000  # compiled code cannot be interrupted
NUMBERS_AT_ONCE = 2**17  # summaries are made in pieces that stay in the cache
_NO_HISTORY, _NO_PATH = np.empty((0, 0, 0)), np.empty(0, np.int64)


class HmmEngine(ExactEngine):
    """If `predictive`, the obs are reported after the states and outputs."""

    def __init__(
        self, program: Program, series: Series, options: Options, predictive: bool = False
    ) -> None:
        began = time.perf_counter()
        counting = any(state.counter for state in program.states)
        accumulating = program.clock.step is not None or (counting and _accumulates(series))
        self.module, self.space, tiles, reads = hmm_module(program, accumulating, predictive)
        reported = program.reported + (program.observations if predictive else ())
        super().__init__(series, options, reported, self.module.faults)
        self.states = n = len(self.space.values)
        self._width = sum(variable.size for variable in program.reported)
        self._stages = []
        for name, kernel in load_kernels(self.module.source, self.module.kernels).items():
            _, branches, target = getattr(self.space, name)
            self._stages.append(
                new_stage(kernel, tiles[name], reads[name], branches.source, target, n)
            )
        reset = self.space.reset if counting else np.full(n, -1)
        self._stages.append(new_stage(0, tiles["init"], reads["init"], np.arange(n), reset, n))
        self.work_in_a_row = 50 + 10 * n + self._stages[1].edges * int(series.steps.mean() + 0.99)
        self._chains: dict[int, Chain] = {}
        self._reporter = Reporter(program, self.space, series)
        self.predictor = None
        if predictive:
            self.predictor = Predictor(program, self.space, series, self._reporter, options.seed)
        self.start(np.zeros((0, 1)), np.zeros(0, np.uint64), 1).run(0, 0, None)
        self.compile_seconds = time.perf_counter() - began

    def chain(self, worker: int) -> Chain:
        if worker not in self._chains:
            init, step, observe, reset = map(with_room, self._stages)
            columns = 2 * self.series.inputs.shape[1] + self.series.observations.shape[1]
            self._chains[worker] = Chain(
                *(init, step, observe, reset, self.module.constants),
                now=np.zeros(3 + columns + 8),
                work=aligned((self.module.work_size,)),
                out=np.zeros(3 * STRIDE),
                vectors=np.zeros(4 * self.states + 8),
                shares=np.zeros(len(self.faults) + 9),
            )
        return self._chains[worker]

    def bytes_for(self, particles: int) -> int:
        return 8 * self.states + 32 * len(self.faults) + 64

    def start(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> HmmBank:
        count = len(theta)
        log_p = np.full((count, self.states), -np.inf)
        log_p[:, 0] = 0.0  # every branch of `init` leaves from here
        losses = np.zeros((count, len(self.faults) + 1, 4), np.int64)
        theta, death = np.array(theta, float, order="C"), np.full((count, 2), -1)
        state = Filters(theta, keys.copy(), np.zeros(count), log_p, np.exp(log_p), losses, death)
        return HmmBank(self, state, 1)

    def rows_at_once(self, filters: int) -> int:
        return 1 + NUMBERS_AT_ONCE // (max(filters, 1) * self.states)

    def summarise(self, theta: Floats, begin: int, mass: Floats, table: Floats) -> None:
        """Fill `table` for the rows from `begin`, given `mass` as (row, filter, state)."""
        rows = np.arange(begin, begin + len(mass))
        self._reporter.summarise(theta, rows, mass, table)
        if self.predictor:
            for row, weights, summaries in zip(rows, mass, table, strict=True):
                self.predictor.summarise(theta, int(row), weights, summaries[self._width :])

    def smooth(self, theta: Floats) -> Floats:
        history, table = self._both_passes(theta, np.uint64(0), _NO_PATH), self.new_table()
        for begin in range(0, len(table), self.rows_at_once(1)):
            part = slice(begin, begin + self.rows_at_once(1))
            self.summarise(theta, begin, np.exp(history[part, None, :-1]), table[part])
        return table

    def draw_paths(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        rows, width = np.arange(len(self.series)), self.space.values.shape[1]
        size = sum(variable.size for variable in self.reported)
        require_memory(8 * len(theta) * len(rows) * size, "--draws")
        paths, path = np.empty((len(theta), len(rows), size)), np.empty(len(rows), np.int64)
        for m, key in enumerate(keys):
            self._both_passes(theta[m : m + 1], key, path)
            paths[m, :, :width] = self.space.values[path]
            if self._width > width:
                paths[m, :, width : self._width] = self._reporter.along(path, theta[[m]], rows)
            if self.predictor:
                paths[m, :, self._width :] = self.predictor.draw(theta[[m]], path, key)
        return paths

    def _both_passes(self, theta: Floats, key: np.uint64, path: Integers) -> Floats:
        rows, portion = len(self.series), 1 + WORK_IN_A_CALL // self.work_in_a_row
        require_memory(8 * rows * (self.states + 1), "the number of rows or of states")
        bank, history = self.start(theta, np.array([key]), 1), np.empty((rows, self.states + 1))
        for begin in range(0, rows, portion):
            bank.take(begin, min(begin + portion, rows), history[None, begin : begin + portion])
        bank.raise_if_lost()
        model, later = (self.chain(0), self.rows, bank.state.theta[0]), np.zeros(self.states)
        turned = np.empty((2, model[0].step.edges))
        for end in range(rows, 0, -portion):
            passes.backward(*model, history, later, turned, max(end - portion, 0), end, key, path)
        return history


def _accumulates(series: Series) -> bool:
    """Whether more than one step ever comes between the counters' returns to 0."""
    period: Integers = np.cumsum(series.resets) - series.resets
    return bool(np.bincount(period, series.steps).max() > 1)


class HmmBank(Bank):
    engine: HmmEngine
    state: Filters

    def take(self, begin: int, end: int, history: Floats = _NO_HISTORY) -> None:
        engine = self.engine
        useful = len(self) * (end - begin + 1) * engine.work_in_a_row // WORK_FOR_A_THREAD
        workers = min(engine.options.workers, len(self), useful) if useful > 1 else 1
        chains = [engine.chain(worker) for worker in range(workers)]

        def work(team: Integers, worker: int) -> None:
            passes.forward(chains[worker], engine.rows, self.state, begin, end, history, team)

        run_team(work, workers)

    def run(self, begin: int, end: int, record: tuple[Floats, Floats] | None) -> None:
        if record is None:
            self.take(begin, end)
            return
        (trace, table), portion = record, self.engine.rows_at_once(len(self))
        for first in range(begin, end, portion):
            last = min(first + portion, end)
            history = np.full((len(self), last - first, self.engine.states + 1), -np.inf)
            self.take(first, last, history)
            pooled = np.logaddexp.reduce(history[..., -1], axis=0)
            trace[first:last, 0], trace[first:last, 1] = pooled - np.log(len(self)), 1.0
            if live := int((pooled > -np.inf).sum()):
                shares = history[:, :live, -1] - pooled[:live]
                mass = np.exp(history[:, :live, :-1] + shares[..., None]).swapaxes(0, 1)
                self.engine.summarise(self.state.theta, first, mass, table[first : first + live])

    def state_draws(self, count: int, rng: np.random.Generator) -> Floats:
        return self.engine.space.values[systematic(self.state.log_probabilities[0], count, rng)]

    def summarise(self, log_weights: Floats, summaries: Floats) -> float:
        live = np.flatnonzero((log_weights > -np.inf) & (self.log_likelihood > -np.inf))
        log_shares = log_weights[live] - log_weights[live].max()
        mass = np.exp(self.state.log_probabilities[live] + log_shares[:, None])
        theta = self.state.theta[live]
        self.engine.summarise(theta, self.row - 1, mass[None] / mass.sum(), summaries[None])
        return 1.0

    def raise_if_lost(self) -> None:
        self.raise_if_fatal()
        if (self.log_likelihood == -np.inf).any():
            raise self.failure()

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
