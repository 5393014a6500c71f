"""Data as the engines take it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.grid import legs, on_ticks
from driftline.compiler.ir.program import Clock, Program
from driftline.compiler.transforms.curves import Curve
from driftline.compiler.transforms.past import with_past_columns

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Between:
    """Times that have no row, at which a table of inputs gives new `inputs` and a step begins.

    Each is reached in `taken` steps from the row before it. The first may be the start.
    """

    time: Floats
    taken: Integers
    inputs: Floats

    def part(self, lines: slice) -> Between | None:
        time = self.time[lines]
        return Between(time, self.taken[lines], self.inputs[lines]) if len(time) else None


@dataclass(frozen=True)
class Series:
    """Rows in time order, with the steps that lead to each.

    Row r is reached in `steps[r]` equal steps from the row before, or from `start`. The columns of
    `observations` and `inputs` are the elements of the program's obs and inputs in order; NaN is
    a missing observation. `row_numbers` are the rows' places in the user's table, counting data
    rows from 1, and `stamps` are their times as the user wrote them. A row that the user did not
    give (a step between rows, or a forecast) has the number 0. Counters return to 0 after the
    rows marked in `resets`. Where a counter's period ends within a gap, the steps are equal on each
    side of that time, and so they are at the times `between` rows. `curves` are those that the
    program interpolates for this series.
    """

    time: Floats
    start: float
    steps: Integers
    observations: Floats
    inputs: Floats
    row_numbers: Integers
    resets: NDArray[np.bool_]
    stamps: Sequence[str] | None = None
    between: Between | None = None
    curves: Sequence[Curve] = ()

    def __len__(self) -> int:
        return len(self.time)

    def lines_between(self) -> Floats:
        """`between`, as compiled code takes it."""
        if self.between is None:
            return np.empty((0, 2))
        return np.column_stack([self.between.time, self.between.taken, self.between.inputs])

    def with_rows_between(self) -> tuple[Series, Integers]:
        """The same series with an empty row at each time `between`, and where the old rows are."""
        if (between := self.between) is None:
            return self, np.arange(len(self))
        count = int(np.searchsorted(between.time, self.time[-1]))
        before = np.searchsorted(self.time, between.time[:count])
        old = np.arange(len(self)) + np.searchsorted(before, np.arange(len(self)), "right")
        reached = np.cumsum(self.steps)
        reached = np.insert(reached, before, (reached - self.steps)[before] + between.taken[:count])
        stamps = None
        if self.stamps is not None:
            added = [f"before {self.stamps[row]}" for row in before.tolist()]
            stamps = np.insert(np.array(self.stamps, object), before, added).tolist()
        return replace(
            self,
            time=np.insert(self.time, before, between.time[:count]),
            steps=np.diff(reached, prepend=0),
            observations=np.insert(self.observations, before, np.nan, axis=0),
            inputs=np.insert(self.inputs, before, between.inputs[:count], axis=0),
            row_numbers=np.insert(self.row_numbers, before, 0),
            resets=np.insert(self.resets, before, False),
            stamps=stamps,
            between=None,
        ), old

    def with_shared_times(self, program: Program) -> Series:
        """With what holds between rows at one time: counters keep their count until the last of
        them, and an event gets a step of no length to act in."""
        shared, steps = self.time[1:] == self.time[:-1], self.steps.copy()
        steps[1:][shared & self.inputs[:-1, program.events].any(axis=1)] = 1
        return replace(self, steps=steps, resets=np.append(~shared, True))

    def up_to_last_reading(self) -> Series:
        """Without the empty rows at the end, such as a forecast's."""
        read = np.flatnonzero(~np.isnan(self.observations).all(axis=1))
        return self.first_rows(1 + int(read.max(initial=0)))

    def first_rows(self, end: int) -> Series:
        names = ("time", "steps", "observations", "inputs", "row_numbers", "resets")
        return replace(self, **{name: getattr(self, name)[:end] for name in names})

    def with_past_readings(self, program: Program) -> Series:
        """With the inputs that hold past readings made to agree with the observations."""
        if not any(given.past for given in program.inputs):
            return self
        inputs, between = with_past_columns(program, self.observations, self.inputs), self.between
        if between:
            held = inputs[np.maximum(np.searchsorted(self.time, between.time) - 1, 0)]
            held[:, _fleeting(program)] = 0.0
            width = sum(given.size for given in program.inputs if not given.past)
            between = replace(
                between, inputs=np.hstack([between.inputs[:, :width], held[:, width:]])
            )
        return replace(self, inputs=inputs, between=between)

    def with_all_steps(self, program: Program) -> tuple[Series, Integers]:
        """The same series with an empty row after every step, and where the old rows are in it."""
        if self.between:
            rows, given = self.with_rows_between()
            rows, old = rows.with_all_steps(program)
            if self.between.time[0] > self.start:
                return rows, old[given]
            names = ("time", "steps", "observations", "inputs", "row_numbers", "resets")
            later = {name: getattr(rows, name)[1:] for name in names}  # the start gets no row
            stamps, start = rows.stamps and rows.stamps[1:], self.between.part(slice(1))
            return replace(rows, **later, stamps=stamps, between=start), old[given] - 1
        counts = np.maximum(self.steps, 1)
        old = np.cumsum(counts) - 1
        if len(self) == counts.sum():
            return self, old
        target = np.repeat(np.arange(len(self)), counts)  # the old row that each new one leads to
        left = old[target] - np.arange(len(target))
        given = left == 0
        inputs = self.inputs[np.where(given, target, np.maximum(target - 1, 0))]
        inputs[np.ix_(~given, _fleeting(program))] = 0.0
        stamps = None
        if self.stamps is not None:
            stamps = [
                f"before {self.stamps[r].removeprefix('before ')}" if k else self.stamps[r]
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
        first, between = np.where(program.events, 0, self.inputs[0]), self.between
        if between and between.time[0] == self.start:
            first, between = between.inputs[0], between.part(slice(1, None))
        return Series(
            time=np.insert(self.time, 0, self.start),
            start=self.start,
            steps=np.insert(self.steps, 0, 0),
            observations=np.insert(self.observations, 0, np.nan, axis=0),
            inputs=np.insert(self.inputs, 0, first, axis=0),
            row_numbers=np.insert(self.row_numbers, 0, 0),
            resets=np.insert(self.resets, 0, False),
            stamps=None if self.stamps is None else ["the start", *self.stamps],
            between=between,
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


def _fleeting(program: Program) -> Integers:
    """The columns of the inputs that are 0 between rows."""
    flags = [u.event or bool(u.past and u.past.part != "value") for u in program.inputs]
    sizes = [u.size for u in program.inputs]
    return np.flatnonzero(np.repeat(np.array(flags, bool), np.array(sizes, int)))
