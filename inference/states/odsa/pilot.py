"""Pilot draws of a model's blocks with NumPy, to choose the settings and to judge a path."""

from __future__ import annotations

import functools

import numpy as np

from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, concat, symbol
from driftline.compiler.ir.program import LEAVES_ROW, START, Program
from driftline.compiler.ir.traversal import resolve
from driftline.compiler.kernels.odsa import CHANCE, weighing
from driftline.compiler.structure.trellis.blocks import levelled_block
from driftline.compiler.structure.trellis.sources import THREE_SCORES, Levelled, Scores, Source
from driftline.inference.core.evaluation import Values, drawn_obs, reported, values_at
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.states.odsa.levels import Levels, at_scores, listed_levels, with_values
from driftline.inference.states.odsa.settings import Settings, columns_of

POINTS, FIRST_STEPS = 64, 3


@functools.lru_cache(maxsize=8)
def _density(program: Program, levelled: Levelled) -> Node:
    recipe = weighing(program, levelled)
    return recipe.written_out(recipe.log_weight)


@functools.lru_cache(maxsize=8)
def _new_states(program: Program, block: str, scores: Scores = ()) -> Node:
    values = concat(getattr(program, block).values[state.name] for state in program.states)
    return resolve([values], levelled_block(program, block, scores).values)[values]


def total_noise(effects: Floats) -> Floats:
    """The sd of each element's step at each point, from the `effects` of independent sources."""
    return np.hypot.reduce(effects, axis=0)


class Pilot:
    """Its random numbers have a fixed seed, so that ODSA always gives the same answer."""

    def __init__(self, program: Program, series: Series) -> None:
        self._program, self._series = program, series
        self._rng = np.random.default_rng(0)
        self._stepping = np.flatnonzero(series.steps)
        self._counters = program.counters
        self._obs = drawn_obs(program)
        self._next = {name: _new_states(program, name) for name in ("init", "step")}
        self._tables = {
            name: [(s, self._three_levels(s)) for s in levelled_block(program, name).sources]
            for name in self._next
        }

    def _three_levels(self, source: Source) -> Levels:
        if source.kind == "listed":
            return listed_levels(source.size)
        return at_scores(with_values(source.law, self._program.known), np.array(THREE_SCORES))

    def at_rows(self, states: Floats, rows: Integers, data: Floats | None = None) -> Values:
        values = values_at(self._program, self._series, rows, states=states)
        if data is not None:
            values |= by_symbol(self._program.observations, "data", data)
        return values

    def _before(self, states: Floats, rows: Integers) -> Values:
        """At the first of the steps that lead to each row."""
        series = self._series
        origin = np.where(rows, series.time[rows - 1], series.start)
        dt = (series.time[rows] - origin) / np.maximum(series.steps[rows], 1)
        return {
            **self.at_rows(states, np.maximum(rows - 1, 0)),
            **by_symbol(self._program.inputs, "next_input", series.inputs[rows]),
            symbol("time"): origin,
            symbol("next_time"): origin + dt,
            symbol("dt"): dt,
            START: np.array(series.start),
            LEAVES_ROW: rows > 0,
        }

    def _some_levels(self, block: str, count: int) -> Values:
        """Every level is as likely as any other, so that rare events are seen too."""
        given: Values = {}
        for source, table in self._tables[block]:
            slots = self._rng.integers(len(table.values), size=count)
            given |= {row: column[slots] for row, column in columns_of(source, table).items()}
        return given

    def _move(self, block: str, states: Floats, rows: Integers) -> Floats:
        given = self._before(states, rows) | self._some_levels(block, len(rows))
        return evaluate_batch([self._next[block]], given, len(rows))[0]

    def _some_rows(self, count: int) -> Integers:
        return self._rng.choice(self._stepping, count)

    def first_states(self) -> Floats:
        """A sample of those that the first few steps can reach."""
        found = [self._move("init", np.zeros((POINTS, self._counters.size)), np.zeros(POINTS, int))]
        for _ in range(FIRST_STEPS if self._stepping.size else 0):
            found.append(self._move("step", found[-1], self._some_rows(POINTS)))
        return np.concatenate(found)

    def first_values(self, settings: Settings, levels: Values, count: int) -> Floats:
        """The states that `init` gives for these levels of its sources."""
        values = _new_states(self._program, "init", settings.scores("init"))
        given = self._before(np.zeros((1, self._counters.size)), np.zeros(1, int)) | levels
        return evaluate_batch([values], given, count)[0]

    def noise_scales(self, path: Floats) -> Floats:
        """The typical noise along a path: in each element's step, and in each continuous obs."""
        self._rng = np.random.default_rng(0)  # so that two paths can be compared
        smooth = [source.kind == "continuous" for source, _ in self._tables["step"]]
        steps = total_noise(self.effects(path, on_path=True)[smooth])
        rows = self._rng.integers(len(path), size=len(steps))
        given = self.at_rows(path[rows], rows)
        spread = abs(self.predicted(given, len(rows)) - self.predicted(given, len(rows)))
        counted = (spread == np.rint(spread)).all(axis=0)
        return np.median(np.column_stack([steps, spread[:, ~counted]]), axis=0)

    def effects(self, states: Floats, on_path: bool = False) -> Floats:
        """How far one sd of each source of `step` moves each element: (source, point, element)."""
        tables, count = self._tables["step"], (1 + FIRST_STEPS) * POINTS
        effects = np.zeros((len(tables), count, self._counters.size))
        if not self._stepping.size:
            return effects
        rows = self._some_rows(count)
        if on_path:
            states = np.where(self._counters, 0.0, states[np.maximum(rows - 1, 0)])
        given = self._before(np.tile(states, (3, 1)), np.tile(rows, 3))
        given |= {row: np.tile(v, 3) for row, v in self._some_levels("step", count).items()}
        for effect, (source, table) in zip(effects, tables, strict=True):
            if source.kind != "listed":
                moved = {row: c.repeat(count) for row, c in columns_of(source, table).items()}
                (new,) = evaluate_batch([self._next["step"]], given | moved, 3 * count)
                low, middle, high = new.reshape(3, count, -1)
                with np.errstate(all="ignore"):
                    effect[:] = (abs(high - middle) + abs(low - middle)) / 2
        return np.nan_to_num(effects, posinf=0.0)

    def log_density(self, settings: Settings, given: Values, count: int) -> Floats:
        """Of the data in `given`, as the search computes it."""
        levelled = levelled_block(self._program, "observe", settings.scores("observe"))
        density, total = _density(self._program, levelled), np.full(count, -np.inf)
        rows = [CHANCE, *levelled.rows]
        for levels in zip(*settings.combinations("observe", rows), strict=True):
            term = evaluate_batch([density], given | dict(zip(rows, levels, strict=True)), count)[0]
            total = np.logaddexp(total, np.where(term < np.inf, term, -np.inf) + np.log(levels[0]))
        return total

    def outputs(self, path: Floats) -> Floats:
        values = reported(self._program, predictive=False)
        return evaluate_batch([values], self.at_rows(path, np.arange(len(path))), len(path))[0]

    def predicted(self, given: Values, count: int) -> Floats:
        """A draw of each obs."""
        return evaluate_batch([self._obs], given, count, self._rng)[0]
