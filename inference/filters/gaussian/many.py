"""Filter or smooth many series, each on its own, in one compiled loop."""

from __future__ import annotations

import math

from driftline.compiler.runtime.jit import entry
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.gaussian import backward
from driftline.inference.filters.gaussian.loop import Filters, Plan, Scratch, Tape, take_rows
from driftline.inference.filters.stacking import Stack, rows_of


@entry
def filter_series(
    plan: Plan, stack: Stack, filters: Filters, own: Scratch, tape: Tape, low: int, high: int
) -> None:
    """Filter k takes series k. The `tape` begins at the first row of series `low`."""
    for k in range(low, high):
        begin, end = stack.bounds[k] - stack.bounds[low], stack.bounds[k + 1] - stack.bounds[low]
        part = Tape(
            tape.rows[begin:end], tape.steps, tape.totals[begin:end], tape.table, tape.failed
        )
        take_rows(plan, rows_of(stack, k), filters, k, own, 0, end - begin, part)


@entry
def smooth_series(
    plan: Plan,
    stack: Stack,
    filters: Filters,
    own: Scratch,
    tape: Tape,
    low: int,
    high: int,
    steps: Integers,
    room: Floats,
    spare: Floats,
    beliefs: Floats,
) -> None:
    """As `filter_series`, and then back through each series, which has so many `steps`."""
    for k in range(low, high):
        begin, end = stack.bounds[k] - stack.bounds[low], stack.bounds[k + 1] - stack.bounds[low]
        results, links = tape.rows[: end - begin], tape.steps[: steps[k]]
        part = Tape(results, links, tape.totals[begin:end], tape.table, tape.failed)
        rows = rows_of(stack, k)
        take_rows(plan, rows, filters, k, own, 0, end - begin, part)
        if filters.log_likelihood[k] > -math.inf:
            for i in range(room.shape[0]):
                for j in range(room.shape[1]):
                    room[i, j] = 0.0
            backward.smooth(plan, rows, part, room, spare, beliefs[begin:end])
