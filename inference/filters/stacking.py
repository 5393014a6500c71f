"""The rows of many series end to end, so that compiled code can take one series after another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from driftline.compiler.ir.program import Clock
from driftline.compiler.runtime.jit import inlined
from driftline.compiler.runtime.timeline import Rows
from driftline.inference.core.series import Floats, Integers, Series


class Stack(NamedTuple):
    """Series k has the rows from `bounds[k]` to `bounds[k + 1]`, and likewise `lines` between."""

    rows: Rows
    starts: Floats
    bounds: Integers
    lines: Integers


def stacked(clock: Clock, many: Sequence[Series]) -> Stack:
    def joined(name: str, kind: type) -> np.ndarray:
        return np.ascontiguousarray(np.concatenate([getattr(s, name) for s in many]), kind)

    between = [s.lines_between() for s in many if s.between] or [np.empty((0, 2))]
    rows = Rows(
        joined("time", float),
        0.0,
        joined("steps", np.int64),
        joined("observations", float),
        joined("inputs", float),
        joined("resets", bool),
        clock.ticks,
        clock.longest_step,
        np.array(clock.periods, float),
        np.concatenate(between),
    )
    return Stack(
        rows,
        np.array([s.start for s in many], float),
        np.cumsum([0, *[len(s.time) for s in many]], dtype=np.int64),
        np.cumsum([0, *[len(s.between.time) if s.between else 0 for s in many]], dtype=np.int64),
    )


@inlined
def rows_of(stack: Stack, k: int) -> Rows:
    rows, low, high = stack.rows, stack.bounds[k], stack.bounds[k + 1]
    return Rows(
        rows.time[low:high],
        stack.starts[k],
        rows.steps[low:high],
        rows.observations[low:high],
        rows.inputs[low:high],
        rows.resets[low:high],
        rows.ticks,
        rows.longest_step,
        rows.periods,
        rows.between[stack.lines[k] : stack.lines[k + 1]],
        rows.earlier,
    )
