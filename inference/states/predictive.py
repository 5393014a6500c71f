"""Posterior predictive draws: new observations for each draw of the params and the path."""

from __future__ import annotations

import math

import numpy as np

from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Program
from driftline.inference.core.evaluation import drawn_obs, evaluate_on_paths, posterior_draws
from driftline.inference.core.memory import require_memory
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Series


def predict(run: Run, program: Program, series: Series, seed: int) -> dict[str, Floats]:
    """Each obs as (chain, draw, row, *shape), at missing rows too."""
    chains, draws = next(iter(run.draws.values())).shape[:2]
    wanted = drawn_obs(program)
    shape = (chains, draws, len(series), wanted.size)
    require_memory(8 * math.prod(shape), "--draws")
    table, rng = np.empty(shape), np.random.default_rng([seed, 2])
    evaluate_on_paths(wanted, program, series, posterior_draws(program, series, run), table, rng)
    return by_name(program.observations, table)
