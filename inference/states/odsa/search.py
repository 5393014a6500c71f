"""Run the search with given settings, and trace the best path back."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from driftline.common.errors import InferenceError
from driftline.common.progress import progress
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters, now_symbols
from driftline.compiler.kernels.odsa import odsa_module
from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.runtime.timeline import Rows
from driftline.compiler.structure.trellis.blocks import BLOCKS
from driftline.inference.core.engine import SECONDS_IN_A_CALL
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.states.odsa import loop
from driftline.inference.states.odsa.beam import METRIC, ORIGIN, VALUES, new_beam, reindex
from driftline.inference.states.odsa.branches import EXTRA_ROWS, Move, Workspace
from driftline.inference.states.odsa.loop import CANDIDATES, PARENTS, RECORDED, ROW, Cursor
from driftline.inference.states.odsa.settings import Settings, require_time

FIRST_ROOM, FIRST_QUOTA = 4096, 2**16
NUMBERS_IN_A_CHUNK = 2**18


class Path(NamedTuple):
    """`values` is (row, element). `ranks` is its node's place among each row's, from 0."""

    values: Floats
    metric: float
    ranks: Integers


class Search:
    def __init__(self, program: Program, series: Series, settings: Settings) -> None:
        self._series, self.settings = series, settings
        self._rows = Rows(
            *(np.array(series.time, float), float(series.start), np.array(series.steps, np.int64)),
            np.array(series.observations, float, order="C"),
            np.array(series.inputs, float, order="C"),
            np.array(series.resets, bool),
            program.clock.ticks,
            program.clock.longest_step,
            np.array(program.clock.periods, float),
            series.lines_between(),
        )
        began = time.perf_counter()
        module, layout = odsa_module(program, tuple(map(settings.scores, BLOCKS)))
        kernels, self.faults = load_kernels(module.source, module.kernels), module.faults
        self.compile_seconds = time.perf_counter() - began
        moves = [self._move(name, kernel, layout[name]) for name, kernel in kernels.items()]
        self._moves = (*moves, Move(0, 1, 0, np.zeros(1)))
        states, widest = len(settings.gates), max(move.size for move in moves[:2])
        params = flat_parameters(program, {}, 1)[0, :-1]
        children = -(-widest // TILE) * (states + EXTRA_ROWS) * STRIDE
        require_memory(48 * widest + 8 * children, "--levels")
        now_size = sum(node.size for node in now_symbols(program))
        self._workspace = Workspace(
            *(states, params.size, np.append(params, np.zeros(states + moves[2].stride))),
            constants=module.constants,
            now=np.zeros(now_size),
            row=np.zeros(now_size),
            work=aligned((module.work_size,)),
            rows=aligned((2 * STRIDE,)),
            gates=np.append(settings.gates, np.zeros(2 * states)),
            children=aligned((children,)),
            slots=np.zeros(4 * widest + 4, np.int32),
            sums=np.zeros(4 * widest + 4),
            tally=np.zeros(len(self.faults) + 1),
        )
        self._beam = new_beam(settings.states, self._room(FIRST_ROOM), states)
        self._cursor = Cursor(
            place=np.array([0, -1, 0, 1, 0, 0, 0]),
            numbers=np.array([-np.inf, loop.FACTOR_AT_INIT, settings.margin, settings.widest_gate]),
            free=settings.free.astype(float),
            counters=program.counters.astype(float),
            scales=np.zeros(2 * states),
            losses=np.tile([0.0, 0.0, -1.0], (len(self.faults) + 1, 1)),
            history=np.empty((0, self._beam.width)),
            starts=np.zeros(len(series), np.int64),
            counts=np.zeros(len(series), np.int64),
        )
        self._chunks: list[tuple[int, Floats]] = []  # of the history, each with its first row
        began = time.perf_counter()
        self._advance(0)
        self.compile_seconds += time.perf_counter() - began

    def _move(self, name: str, kernel: int, rows: list[Node]) -> Move:
        count, columns = self.settings.branches(name), self.settings.combinations(name, rows)
        if name == "observe":
            return Move(kernel, count, len(rows), np.column_stack(list(columns)).ravel())
        tiles = np.zeros((-(-count // TILE), len(rows), STRIDE))
        for k, column in enumerate(columns):
            tiles[:, k, :TILE] = np.resize(column, (len(tiles), TILE))
        return Move(kernel, count, tiles[0].size, tiles.ravel())

    def _room(self, wanted: int) -> int:
        """Pruning is cheap only if it frees as much room as it keeps."""
        return wanted if 2 * wanted < self.settings.states else 2 * self.settings.states

    def _advance(self, quota: int) -> int:
        return loop.advance(
            self._moves, self._workspace, self._beam, self._cursor, self._rows, quota
        )

    @property
    def losses(self) -> Floats:
        return self._cursor.losses[1:]

    @property
    def pruned(self) -> bool:
        return bool(self._cursor.place[loop.PRUNED])

    @property
    def last_gates(self) -> Floats:
        """Those that the free elements competed in at the last step; 0 for the others."""
        inverse = self._workspace.gates[-len(self.settings.gates) :]
        return np.divide(1, inverse, out=np.zeros_like(inverse), where=inverse > 0)

    def nodes(self, row: int) -> Floats:
        """The survivors at a row, best first."""
        chunk = next(chunk for first, chunk in reversed(self._chunks) if first <= row)
        return chunk[self._cursor.starts[row] :][: self._cursor.counts[row]]

    def run(self) -> InferenceError | None:
        """Search to the last row. Returns the reason if no node gets there."""
        place, quota, rows = self._cursor.place, FIRST_QUOTA, len(self._series)
        steps_left = np.append(np.cumsum(self._series.steps[::-1])[::-1], 0)
        while True:
            began = time.perf_counter()
            reason, row = self._advance(quota), int(place[ROW])
            self.raise_if_fatal()
            if reason == loop.NO_SURVIVOR:
                return self._failure(row)
            progress("searching", row, rows)
            if reason == loop.FINISHED:
                return None
            nodes = int(max(place[PARENTS], min(place[CANDIDATES], self.settings.states)))
            require_time(self.settings, nodes, int(steps_left[row]))
            require_memory(8 * self._beam.width * nodes * (rows - row + 24), "--max-states")
            if reason == loop.BEAM_FULL:
                self._grow()
            elif reason == loop.HISTORY_FULL:
                size = max(8 * nodes, NUMBERS_IN_A_CHUNK // self._beam.width)
                self._chunks.append((row, np.empty((size, self._beam.width))))
                self._cursor = self._cursor._replace(history=self._chunks[-1][1])
                place[RECORDED] = 0
            else:
                pace = SECONDS_IN_A_CALL / (time.perf_counter() - began + 1e-6)
                quota = 1 + int(quota * min(pace, 20))

    def _grow(self) -> None:
        old = self._beam
        self._beam = new_beam(old.most, self._room(4 * old.room), old.width - VALUES)
        self._beam.nodes[: old.room], self._beam.parents[: old.room] = old.nodes, old.parents
        reindex(self._beam, old.room)

    def raise_if_fatal(self) -> None:
        for fault, row in zip(self.faults, self.losses[:, loop.FIRST_ROW], strict=True):
            if fault.kind == "fatal" and row >= 0:
                place = self._series.place(int(row))
                raise InferenceError(f"at {place}, {fault.problem}", fault.span, fault.hint)

    def _failure(self, row: int) -> InferenceError:
        opening, tally = f"no path survives {self._series.place(row)}", self._workspace.tally[1:]
        remedy = "check the value, or raise --levels or --max-states so that a path can reach it"
        if not tally.any():
            message = f"{opening}: the data has a density too small to represent"
            return InferenceError(message, hint=remedy)
        fault = self.faults[int(tally.argmax())]
        return InferenceError(f"{opening}: {fault.problem}", fault.span, fault.hint or remedy)

    def best_path(self) -> Path:
        end, starts = len(self._series), self._cursor.starts.tolist()
        metric, ranks, parts = float(self.nodes(end - 1)[0, METRIC]), [0], []
        for first, chunk in reversed(self._chunks):
            chosen = []
            for row in range(end - 1, first - 1, -1):
                chosen.append(starts[row] + ranks[-1])
                ranks.append(int(chunk[chosen[-1], ORIGIN]))
            parts.append(chunk[chosen, VALUES:])
            end = first
        return Path(np.concatenate(parts)[::-1], metric, np.array(ranks[-2::-1]))
