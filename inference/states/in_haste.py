"""States for a few of a run's draws of the params, when there is no time for them all."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from driftline.common.errors import InferenceError
from driftline.common.limits import finishing
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.inference.core.series import Floats

COUNTS = (8, 32, 128, 512)
SHARE = 0.7  # of the time left


def for_some_draws(
    program: Program, draws: Mapping[str, Floats], summarise: Callable[[Floats], Floats]
) -> tuple[Floats | None, int]:
    """The table that `summarise` makes from the most rows of `theta` that there was time for."""
    table, used = None, 0
    if not draws:
        return table, used
    theta = theta_of(program, draws)
    theta = theta[np.random.default_rng(0).permutation(len(theta))]
    # Params that have seen only some rows may be unable to explain the others.
    with finishing(SHARE), suppress(InferenceError):
        for count in sorted({min(count, len(theta)) for count in COUNTS}):
            table, used = summarise(theta[:count]), count
    return table, used


def theta_of(program: Program, draws: Mapping[str, Floats]) -> Floats:
    """A row for each draw, chain after chain."""
    values = {p.name: draws[p.name].reshape(-1, *p.shape) for p in program.free_params}
    return flat_parameters(program, values, len(next(iter(values.values()))))
