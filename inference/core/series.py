"""Data as the engines take it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.grid import legs, on_ticks
from driftline.compiler.past import with_past_columns
from driftline.compiler.program import Clock, Program

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Series:
    """Rows in time order, with the steps that lead to each.

    Row r is reached in `steps[r]` equal steps from the row before, or from `start`. The columns of
    `observations` and `inputs` are the elements of the program's obs and inputs in order; NaN is
    a missing observation. `row_numbers` are the rows' places in the user's table, counting data
    rows from 1, and `stamps` are their times as the user wrote them. A row that the user did not
    give (a step between rows, or a forecast) has the number 0. Counters return to 0 after the
    rows marked in `resets`. Where a counter's period ends within a gap, the steps are equal on each
    side of that time.
    """

    time: Floats
    start: float
    steps: Integers
    observations: Floats
    inputs: Floats
    row_numbers: Integers
    resets: NDArray[np.bool_]
    stamps: Sequence[str] | None = None

    def __len__(self) -> int:
        return len(self.time)

    def with_shared_times(self, program: Program) -> Series:
        """With what holds between rows at one time: counters keep their count until the last of
        them, and an event gets a step of no length to act in."""
        shared, steps = self.time[1:] == self.time[:-1], self.steps.copy()
        steps[1:][shared & self.inputs[:-1, program.events].any(axis=1)] = 1
        return replace(self, steps=steps, resets=np.append(~shared, True))

    def up_to_last_reading(self) -> Series:
        """Without the empty rows at the end, such as a forecast's."""
        end = 1 + np.flatnonzero(~np.isnan(self.observations).all(axis=1)).max(initial=0)
        names = ("time", "steps", "observations", "inputs", "row_numbers", "resets")
        return replace(self, **{name: getattr(self, name)[:end] for name in names})

    def with_past_readings(self, program: Program) -> Series:
        """With the inputs that hold past readings made to agree with the observations."""
        if program.inputs == program.declared_inputs:
            return self
        return replace(self, inputs=with_past_columns(program, self.observations, self.inputs))

    def with_all_steps(self, program: Program) -> tuple[Series, Integers]:
        """The same series with an empty row after every step, and where the old rows are in it."""
        counts = np.maximum(self.steps, 1)
        old = np.cumsum(counts) - 1
        if len(self) == counts.sum():
            return self, old
        target = np.repeat(np.arange(len(self)), counts)  # the old row that each new one leads to
        left = old[target] - np.arange(len(target))
        given = left == 0
        inputs = self.inputs[np.where(given, target, np.maximum(target - 1, 0))]
        fleeting = [u.event or bool(u.past and u.past.part != "value") for u in program.inputs]
        zeroed = np.repeat(
            np.array(fleeting, bool), np.array([u.size for u in program.inputs], int)
        )
        inputs[np.ix_(~given, np.flatnonzero(zeroed))] = 0.0
        stamps = None
        if self.stamps is not None:
            stamps = [
                "before " * bool(k) + self.stamps[r]
                for r, k in zip(target.tolist(), left, strict=True)
            ]
        return Series(
            time=np.where(given, self.time[target], self._arrivals(program.clock, target, left)),
            start=self.start,
            steps=np.minimum(self.steps[target], 1),
            observations=np.where(given[:, None], self.observations[target], np.nan),
            inputs=inputs,
            row_numbers=self.row_numbers[target] * given,
            resets=self.resets[target] & given,
            stamps=stamps,
        ), old

    def with_start(self, program: Program) -> Series:
        """With an empty row at the start time."""
        return Series(
            time=np.insert(self.time, 0, self.start),
            start=self.start,
            steps=np.insert(self.steps, 0, 0),
            observations=np.insert(self.observations, 0, np.nan, axis=0),
            inputs=np.insert(self.inputs, 0, np.where(program.events, 0, self.inputs[0]), axis=0),
            row_numbers=np.insert(self.row_numbers, 0, 0),
            resets=np.insert(self.resets, 0, False),
            stamps=None if self.stamps is None else ["the start", *self.stamps],
        )

    def _arrivals(self, clock: Clock, target: Integers, left: Integers) -> Floats:
        """The time at which each step ends, from the row that it leads to and the steps `left`."""
        origins = np.append(self.start, self.time[:-1])
        dt = (self.time - origins) / np.maximum(self.steps, 1)
        time = self.time[target] - left * dt[target]
        for row in np.flatnonzero(self.steps > 1) if clock.periods else ():
            parts = legs(
                origins[row], self.time[row], self.start, clock.periods, clock.longest_step
            )
            if len(parts) > 1:
                ends = np.concatenate([np.linspace(a, b, steps + 1)[1:] for a, b, steps in parts])
                first = np.searchsorted(target, row)
                time[first : first + len(ends)] = ends
        size = np.maximum(np.maximum(np.abs(origins), np.abs(self.time)), abs(self.start))
        return on_ticks(time, size[target], clock.ticks)

    def place(self, row: int) -> str:
        """A row in the user's terms."""
        stamp = f"{self.time[row]:.10g}" if self.stamps is None else self.stamps[row]
        number = self.row_numbers[row]
        return f"row {number} (time {stamp})" if number else f"time {stamp}"
