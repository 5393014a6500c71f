"""A filter that takes a stream row by row, in constant memory and to the numbers of a batch.

Its engine sees a short window as the whole series. When that is full, the last rows move to its
front, and `Rows.earlier` keeps the random numbers keyed by each row's place in the stream.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.options import Options
from driftline.compiler.ir.program import Program
from driftline.compiler.transforms.past import with_past_columns
from driftline.inference.core.job import Method
from driftline.inference.core.series import Floats, Series
from driftline.inference.core.snapshots import Snapshot, require_like, restore_arrays
from driftline.inference.core.weights import replicate_error
from driftline.inference.states import filtering
from driftline.inference.states.row_checks import row_concerns

# Both are even, as particle filters take two generations in turn. Moves look two rows back.
ROWS, KEPT = 128, 2
_ARRAYS = ("time", "steps", "observations", "inputs", "row_numbers")
SECONDS_AT_ONCE = 0.02  # the longest that an answer waits for the rows taken with its own


class Arrival(Protocol):
    """A row, reached in `steps` equal steps from `start`. `stamp` is its date, if it has one."""

    number: int
    time: float
    start: float
    steps: int
    observations: Floats
    inputs: Floats
    stamp: str | None


@dataclass(frozen=True)
class Window(Series):
    """Rows from `ROWS` on stand for the `remembered` places, which warnings may yet name."""

    dates: list[str | None] = field(default_factory=lambda: [None] * ROWS)
    remembered: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        if row >= ROWS:
            return self.remembered[row - ROWS]
        return f"row {self.row_numbers[row]} (time {self.dates[row] or f'{self.time[row]:.10g}'})"

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in _ARRAYS}

    def filled(self, rows: int, start: float | None) -> Series:
        """The first `rows`, as a series from `start`, or else from the first of them."""
        parts = {name: array[:rows].copy() for name, array in self.arrays().items()}
        if start is None:
            start, parts["steps"][0] = float(self.time[0]), 0
        stamps = [date for date in self.dates[:rows] if date] or None
        return Series(
            start=start, resets=self.resets[:rows], stamps=stamps, between=None, curves=(), **parts
        )

    def remember(self, row: int) -> int:
        """A number for this row that stays good when the window has moved on."""
        place = self.place(row)
        if place not in self.remembered:
            self.remembered.append(place)
        return ROWS + self.remembered.index(place)

    def slide(self) -> None:
        for array in self.arrays().values():
            array[:KEPT] = array[-KEPT:]
        self.dates[:KEPT] = self.dates[-KEPT:]


class Told(NamedTuple):
    """A warning is told once for each code and cause, and again if it becomes serious."""

    code: str
    cause: str
    serious: bool


class RunningFilter:
    """`log_likelihood`, `ess`, `summaries` and `at` are of the row that `take` last yielded for.

    `at` is that row's place in the window.
    """

    def __init__(self, method: Method, program: Program, options: Options) -> None:
        self.window = Window(
            time=np.zeros(ROWS),
            start=0.0,
            steps=np.ones(ROWS, np.int64),
            observations=np.zeros((ROWS, sum(v.size for v in program.observations))),
            inputs=np.zeros((ROWS, sum(v.size for v in program.inputs))),
            row_numbers=np.zeros(ROWS, np.int64),
            resets=np.ones(ROWS, bool),
        )
        self._unit = program.clock.unit or "second"
        self._program, self._counts = program, bool(program.counters.any())
        self.engine = method.new_engine(program, self.window, options)
        self.bank, self._static = filtering.start_filter(self.engine, program)
        self._replicated = len(self.bank) > 1
        self._record = np.zeros((ROWS, 2)), self.engine.new_table()
        self.summaries: Floats = self._record[1][0]
        self.log_likelihood = self.ess = self._merging = self._weight_variance = 0.0
        self._collapses, self._told = 0, set[Told]()
        particles = self.bank.particles
        self._collapsed = 0.0 if self.engine.exact else filtering.collapsed_below(particles)
        self._resampled = options.ess_threshold * particles if self._static else 0.0
        self._alarms, self._portion, self.at = self.bank.alarms(), 1, 0

    @property
    def room(self) -> int:
        """The most rows to `take` at once."""
        return min(self._portion, ROWS - self.bank.row or ROWS - KEPT)

    @property
    def log_likelihood_se(self) -> float | None:
        if len(self.bank) == 1:
            return None
        return replicate_error(self.bank.log_likelihood, self._weight_variance / len(self.bank))

    def take(self, rows: Sequence[Arrival]) -> Iterator[list[Concern]]:
        """Filter some rows, and yield for each the warnings that it gives rise to."""
        bank = self.bank
        if bank.row == ROWS:
            self._slide()
        begin, end, began = bank.row, bank.row + len(rows), time.perf_counter()
        self._enter(rows, begin, end)
        together, alarmed = len(rows) > 1 and self._run_quietly(begin, end), False
        for at in range(begin, end):
            if not together:
                bank.run(at, at + 1, self._record)
                bank.row = at + 1
                if alarmed := (alarms := bank.alarms()) != self._alarms:
                    self._alarms = alarms
                    bank.raise_if_fatal()
            if at == end - 1:
                fit = int(SECONDS_AT_ONCE * len(rows) / (time.perf_counter() - began + 1e-9))
                self._portion = 1 if alarmed else max(1, min(fit, 2 * self._portion, ROWS))
            yield self._account_for(at, alarmed)

    def _enter(self, rows: Sequence[Arrival], begin: int, end: int) -> None:
        window, program = self.window, self._program
        if begin == 0:
            self.engine.rows = self.engine.rows._replace(start=float(rows[0].start))
        for at, row in enumerate(rows, begin):
            steps, observations, inputs = row.steps, row.observations, row.inputs
            if at and not steps:  # this and the resets are as in `Series.with_shared_times`
                steps = int(window.inputs[at - 1, program.events].any())
            window.time[at], window.steps[at], window.row_numbers[at] = row.time, steps, row.number
            if program.if_fully_read:
                inputs = with_past_columns(program, observations[None], inputs[None])[0]
            window.observations[at], window.inputs[at] = observations, inputs
            window.dates[at] = row.stamp
        if self._counts:
            window.resets[: end - 1] = window.time[1:end] > window.time[: end - 1]

    def _run_quietly(self, begin: int, end: int) -> bool:
        """Take these rows in one call, or take none if any calls for an error or a warning.

        Those speak of the filters as they are at that very row, which only single rows can show.
        """
        bank, before = self.bank, [array.copy() for array in self.bank.state]
        with suppress(InferenceError):
            bank.run(begin, end, self._record)
            if bank.alarms() == self._alarms and self._record[0][begin:end, 0].min() > -math.inf:
                bank.row = end
                return True
        for array, kept in zip(bank.state, before, strict=True):
            array[:] = kept
        return False

    def _account_for(self, at: int, alarmed: bool) -> list[Concern]:
        bank, self.at = self.bank, at
        total, self.ess = self._record[0][at].tolist()
        if total == -math.inf:
            raise bank.failure()
        self.log_likelihood, self.summaries = total, self._record[1][at].copy()
        if self._replicated:
            self._weight_variance += float(filtering.weight_variance(self.ess, bank.particles))
        if self.ess < self._resampled:
            self._merging += 1 / self.ess / len(bank)
        concerns = self._collapse(at) if self.ess < self._collapsed else []
        if at == ROWS - 1:
            return concerns + self.review()
        return concerns + self._untold(bank.concerns_by_cause()) if alarmed else concerns

    def review(self) -> list[Concern]:
        """The warnings about the run as a whole that have not been given yet."""
        found = filtering.memory_concerns(self._static, self._merging)
        rows = self.engine.rows
        seen = self.window.filled(self.bank.row, None if rows.earlier else rows.start)
        found += row_concerns(self._program, seen, self._unit if seen.stamps else None)
        if len(self.bank) > 1:
            found += filtering.replicate_concerns(self.bank.log_likelihood)
        return self._untold([*self.bank.concerns_by_cause(), *(("", each) for each in found)])

    def _untold(self, by_cause: list[tuple[str, Concern]]) -> list[Concern]:
        kinds = {Told(each.code, cause, bool(each.serious)): each for cause, each in by_cause}
        fresh = [concern for kind, concern in kinds.items() if kind not in self._told]
        self._told.update(kinds)
        return fresh

    def _collapse(self, at: int) -> list[Concern]:
        """Told the first time, the tenth, the hundredth and so on."""
        self._collapses += 1
        if str(self._collapses).rstrip("0") != "1":
            return []
        ess = np.where(np.arange(ROWS) == at, self.ess, np.inf)
        (concern,) = filtering.collapse_concerns(
            self.window, ess, self.bank.particles, self._collapsed
        )
        if self._collapses == 1:
            return [concern]
        again = f"They have now done so at {self._collapses:,} rows."
        return [concern._replace(message=f"{concern.message} {again}")]

    def _slide(self) -> None:
        self.bank.renumber_rows(self.window.remember)
        self.window.slide()
        self.engine.rows = self.engine.rows._replace(earlier=self.engine.rows.earlier + ROWS - KEPT)
        self.bank.row, self._alarms = KEPT, self.bank.alarms()

    def snapshot(self) -> Snapshot:
        window, rows = self.window, self.engine.rows
        return {
            "bank": self.bank.snapshot(),
            "window": {name: array.copy() for name, array in window.arrays().items()},
            "dates": list(window.dates),
            "remembered": list(window.remembered),
            "start": rows.start,
            "earlier_rows": rows.earlier,
            "log_likelihood": self.log_likelihood,
            "merging": self._merging,
            "weight_variance": self._weight_variance,
            "collapses": self._collapses,
            "told": [told._asdict() for told in sorted(self._told)],
        }

    def restore(self, saved: Snapshot) -> None:
        require_like(saved, self.snapshot())
        window, rows = self.window, self.engine.rows
        self.bank.restore(saved["bank"])
        restore_arrays(window.arrays(), saved["window"])
        window.dates[:], window.remembered[:] = saved["dates"], saved["remembered"]
        self.engine.rows = rows._replace(start=saved["start"], earlier=saved["earlier_rows"])
        self.log_likelihood = saved["log_likelihood"]
        self._merging, self._collapses = saved["merging"], saved["collapses"]
        self._weight_variance = saved.get("weight_variance", 0.0)  # not in every checkpoint
        self._told = {Told(**fields) for fields in saved["told"]}
        self._alarms = self.bank.alarms()
