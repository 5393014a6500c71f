"""Share a bank's filters among a cluster's workers. Each has its own key, so none can tell."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from driftline.common.options import Options
from driftline.compiler.ir.program import Program
from driftline.inference.core.engine import Bank, Engine
from driftline.inference.core.job import Workers
from driftline.inference.core.series import Series
from driftline.inference.core.snapshots import Snapshot

LEAST_WORK = 100_000  # particle-steps: less is done here sooner than it is sent
LEAST_STEPS = 4  # with fewer, moving the particles costs more than filtering them


class Recipe(NamedTuple):
    """An engine's `origin` and arguments, in a form that can be sent to a worker."""

    build: Callable[..., Engine]
    program: Program
    predictive: bool
    series: Series
    options: Options

    @classmethod
    def of(cls, engine: Engine) -> Recipe:
        build, program, predictive = engine.origin
        # A twist is learnt in place, as more inputs.
        series = dataclasses.replace(engine.series, inputs=engine.rows.inputs, stamps=None)
        options = engine.options.part(Options, seed=engine.options.seed, threads=1)
        return cls(build, program, predictive, series, options)

    def engine(self) -> Engine:
        return self.build(self.program, self.series, self.options, self.predictive)


def spread(bank: Bank, end: int, cluster: Workers) -> None:
    steps = int(np.maximum(bank.engine.series.steps[bank.row : end], 1).sum())
    if steps < LEAST_STEPS or len(bank) * bank.particles * steps < LEAST_WORK:
        bank.advance(end)
        return
    count, recipe = min(cluster.slots, len(bank)), Recipe.of(bank.engine)
    parts = [slice(len(bank) * k // count, len(bank) * (k + 1) // count) for k in range(count)]
    fields = bank.state._asdict()
    if bank.row == 0:  # the rest is as every filter starts
        fields = {name: fields[name] for name in ("theta", "key", "log_likelihood")}
    jobs = [
        (recipe, {name: v[part] for name, v in fields.items()}, bank.particles, bank.row, end)
        for part in parts
    ]
    for part, state in zip(parts, cluster.call_each(_advance, jobs), strict=True):
        for mine, theirs in zip(bank.state, state, strict=True):
            mine[part] = theirs
    bank.row = end
    bank.raise_if_fatal()


def _advance(recipe: Recipe, given: Snapshot, particles: int, row: int, end: int) -> Any:
    bank = recipe.engine().start(np.array(given["theta"]), np.array(given["key"]), particles)
    for name, values in given.items():
        getattr(bank.state, name)[:] = values
    bank.run(row, end, None)
    return tuple(bank.state)
