"""A filter that takes a stream row by row, in constant memory and to the numbers of a batch.

Its engine sees a short window as the whole series. When that is full, the last rows move to its
front, and `Rows.earlier` keeps the random numbers keyed by each row's place in the stream.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.options import Options
from driftline.compiler.program import Program
from driftline.compiler.runtime.losses import FIRST_ROW, TOTAL, WORST_ROW
from driftline.inference.core.job import Method
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.core.weights import jackknife_error
from driftline.inference.states import filtering

# Both are even, as particle filters take two generations in turn. Moves look two rows back.
ROWS, KEPT = 128, 2
_ARRAYS = ("time", "steps", "observations", "inputs", "row_numbers")


@dataclass(frozen=True)
class Window(Series):
    """Rows from `ROWS` on stand for the `remembered` places, which warnings may yet name."""

    dates: list[str | None] = field(default_factory=lambda: [None] * ROWS)
    remembered: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        if row >= ROWS:
            return self.remembered[row - ROWS]
        return f"row {self.row_numbers[row]} (time {self.dates[row] or f'{self.time[row]:.10g}'})"


class RunningFilter:
    """After `take`, `log_likelihood`, `ess` and `summaries` are those at the newest row."""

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
        self.engine = method.new_engine(program, self.window, options)
        self.bank, self._static = filtering.start_filter(self.engine, program)
        self._record = np.zeros((ROWS, 2)), self.engine.new_table()
        self.summaries: Floats = self._record[1][0]
        self.log_likelihood = self.ess = self._merging = 0.0
        self._collapses, self._told = 0, set[str]()
        exact, state = self.engine.exact, self.bank.state
        self._collapsed = 0.0 if exact else filtering.collapsed_below(self.bank.particles)
        self._resampled = options.ess_threshold * self.bank.particles if self._static else 0.0
        self._alarms = [state.losses[:, :, TOTAL], getattr(state, "lost_at", state.death)]
        self._seen = self._alarm_state()

    @property
    def log_likelihood_se(self) -> float | None:
        return jackknife_error(self.bank.log_likelihood) if len(self.bank) > 1 else None

    def take(
        self,
        number: int,
        time: float,
        start: float,
        steps: int,
        observations: Floats,
        inputs: Floats,
        date: str | None,
    ) -> list[Concern]:
        """Filter one row, and return the warnings that it gives rise to."""
        bank, window = self.bank, self.window
        if bank.row == ROWS:
            self._slide()
        if (at := bank.row) == 0:
            self.engine.rows = self.engine.rows._replace(start=float(start))
        window.time[at], window.steps[at], window.row_numbers[at] = time, steps, number
        window.observations[at], window.inputs[at], window.dates[at] = observations, inputs, date
        bank.run(at, at + 1, self._record)
        bank.row = at + 1
        if alarmed := (seen := self._alarm_state()) != self._seen:
            self._seen = seen
            bank.raise_if_fatal()
        total, self.ess = self._record[0][at].tolist()
        if total == -math.inf:
            raise bank.failure()
        self.log_likelihood, self.summaries = total, self._record[1][at].copy()
        if self.ess < self._resampled:
            self._merging += 1 / self.ess / len(bank)
        concerns = self._collapse(at) if self.ess < self._collapsed else []
        if at == ROWS - 1:
            return concerns + self.review()
        return concerns + self._untold(bank.concerns()) if alarmed else concerns

    def review(self) -> list[Concern]:
        """The warnings about the run as a whole that have not been given yet."""
        found = self.bank.concerns() + filtering.memory_concerns(self._static, self._merging)
        if len(self.bank) > 1:
            found += filtering.replicate_concerns(self.bank.log_likelihood)
        return self._untold(found)

    def _alarm_state(self) -> bytes:
        return self._alarms[0].tobytes() + self._alarms[1].tobytes()

    def _untold(self, concerns: list[Concern]) -> list[Concern]:
        """Each kind is told once, and again if it becomes serious."""
        kinds = {}
        for concern in concerns:
            line = re.findall(r"on line \d+ [^:]*", concern.message)
            opening = re.sub(r"[^a-z]", "", re.split(r"\brows?\b", concern.message)[0])
            kinds[f"{opening} {line} {concern.serious}"] = concern
        fresh = [concern for kind, concern in kinds.items() if kind not in self._told]
        self._told.update(kinds)
        return fresh

    def _collapse(self, at: int) -> list[Concern]:
        """Told the first time, the tenth, the hundredth and so on."""
        self._collapses += 1
        if str(self._collapses).rstrip("0") != "1":
            return []
        ess = np.where(np.arange(ROWS) == at, self.ess, np.inf)
        (concern,) = filtering.collapse_concerns(self.window, ess, self.bank.particles)
        again = f" They have now done so at {self._collapses:,} rows." * (self._collapses > 1)
        return [concern._replace(message=concern.message + again)]

    def _slide(self) -> None:
        window, state = self.window, self.bank.state
        for name in ("losses", "events"):
            if (records := getattr(state, name, None)) is not None:
                for column in (FIRST_ROW, WORST_ROW):
                    self._remember(records[..., column], records[..., TOTAL] > 0)
        if (lost := getattr(state, "lost_at", None)) is not None:
            self._remember(lost, lost >= 0)
        for name in _ARRAYS:
            getattr(window, name)[:KEPT] = getattr(window, name)[-KEPT:]
        window.dates[:KEPT] = window.dates[-KEPT:]
        self.engine.rows = self.engine.rows._replace(earlier=self.engine.rows.earlier + ROWS - KEPT)
        self.bank.row, self._seen = KEPT, self._alarm_state()

    def _remember(self, rows: Integers, recorded: np.ndarray) -> None:
        """Keep the places of these rows, which the window is about to lose."""
        for row in np.unique(rows[recorded & (rows < ROWS)]).tolist():
            rows[recorded & (rows == row)] = ROWS + len(self.window.remembered)
            self.window.remembered.append(self.window.place(row))

    def snapshot(self) -> Snapshot:
        window, rows = self.window, self.engine.rows
        return {
            "bank": self.bank.snapshot(),
            "window": {name: getattr(window, name).copy() for name in _ARRAYS},
            "places": [list(window.dates), list(window.remembered), rows.start, rows.earlier],
            "run": [self.log_likelihood, self._merging, self._collapses, sorted(self._told)],
        }

    def restore(self, saved: Snapshot) -> None:
        window = self.window
        self.bank.restore(saved["bank"])
        for name in _ARRAYS:
            getattr(window, name)[:] = saved["window"][name]
        window.dates[:], window.remembered[:], start, earlier = saved["places"]
        self.engine.rows = self.engine.rows._replace(start=start, earlier=earlier)
        self.log_likelihood, self._merging, self._collapses, told = saved["run"]
        self._told, self._seen = set(told), self._alarm_state()
