"""Posterior predictive draws: new observations for each draw of the params and the path."""

from __future__ import annotations

import numpy as np

from driftline.compiler.columns import by_symbol
from driftline.compiler.distributions import Noise
from driftline.compiler.evaluate import evaluate_batch
from driftline.compiler.graph import broadcast, symbol
from driftline.compiler.program import Program
from driftline.compiler.traversal import resolve, walk
from driftline.inference.core.memory import require_memory
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Series

NUMBERS_AT_ONCE = 2**23


def predict(run: Run, program: Program, series: Series, seed: int) -> dict[str, Floats]:
    """Each obs as (chain, draw, row, *shape), at missing rows too."""
    chains, draws = next(iter(run.draws.values())).shape[:2]
    noise, rows, count = Noise(), len(series), chains * draws * len(series)
    samples = {
        draw.value: broadcast(draw.distribution.sample(noise, draw.value.shape), draw.value.shape)
        for draw in program.observe.draws
    }
    values = [program.observe.values[obs.name] for obs in program.observations]
    written = resolve(values, samples)
    roots = [written[value] for value in values]
    require_memory(8 * count * sum(obs.size for obs in program.observations), "--draws")
    predicted = [np.empty((count, *obs.shape)) for obs in program.observations]
    portion = 1 + NUMBERS_AT_ONCE // sum(node.size for node in walk(roots))
    rng = np.random.default_rng([seed, 2])
    for start in range(0, count, portion):
        at = np.arange(start, min(start + portion, count))
        chain, draw, row = np.unravel_index(at, (chains, draws, rows))
        given = {
            **program.known,
            symbol("time"): series.time[row],
            **by_symbol(program.inputs, "input", series.inputs[row]),
            **{p.symbol("param"): run.draws[p.name][chain, draw] for p in program.free_params},
            **{x.symbol("state"): run.paths[x.name][chain, draw, row] for x in program.states},
        }
        for store, found in zip(predicted, evaluate_batch(roots, given, len(at), rng), strict=True):
            store[at] = found
    return {
        obs.name: store.reshape(chains, draws, rows, *obs.shape)
        for obs, store in zip(program.observations, predicted, strict=True)
    }
