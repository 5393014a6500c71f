"""Data as the engines take it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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
    rows marked in `resets`.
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

    def with_all_steps(self) -> tuple[Series, Integers]:
        """The same series with an empty row after every step, and where the old rows are in it."""
        counts = np.maximum(self.steps, 1)
        old = np.cumsum(counts) - 1
        if len(self) == counts.sum():
            return self, old
        target = np.repeat(np.arange(len(self)), counts)  # the old row that each new one leads to
        left = old[target] - np.arange(len(target))
        dt = np.diff(self.time, prepend=self.start) / counts
        time, given = self.time[target] - left * dt[target], left == 0
        stamps = None
        if self.stamps is not None:
            stamps = [
                "before " * bool(k) + self.stamps[r]
                for r, k in zip(target.tolist(), left, strict=True)
            ]
        return Series(
            time=time,
            start=self.start,
            steps=np.minimum(self.steps[target], 1),
            observations=np.where(given[:, None], self.observations[target], np.nan),
            inputs=self.inputs[np.where(given, target, np.maximum(target - 1, 0))],
            row_numbers=self.row_numbers[target] * given,
            resets=self.resets[target] & given,
            stamps=stamps,
        ), old

    def place(self, row: int) -> str:
        """A row in the user's terms."""
        stamp = f"{self.time[row]:.10g}" if self.stamps is None else self.stamps[row]
        number = self.row_numbers[row]
        return f"row {number} (time {stamp})" if number else f"time {stamp}"
