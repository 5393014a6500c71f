"""Posterior predictive draws of each series of a panel."""

from __future__ import annotations

import numpy as np

from driftline.common.limits import check_in, stoppable
from driftline.compiler.ir.program import Program
from driftline.inference.core.memory import NUMBER, fits
from driftline.inference.core.panel import Panel, seed_for
from driftline.inference.core.results import Run
from driftline.inference.states.predictive import predict

MOST_BYTES = 2**28


def add_predicted(run: Run, program: Program, panel: Panel, seed: int) -> None:
    """To each series that has draws of all its params and states; or to none, if time runs out."""
    size, found = panel.joined.observations.size, {}
    with stoppable() as work:
        for label, series in zip(panel.labels, panel.series, strict=True):
            check_in()
            own = run.series.get(label, Run(run.method))
            draws = run.draws | own.draws
            if not draws:
                continue
            shape = next(iter(draws.values())).shape[:2]
            if not may_keep(shape[0] * shape[1] * size):
                return
            for name, value in panel.fixed_in(label).items():  # read from the inputs instead
                draws.setdefault(name, np.broadcast_to(value, (*shape, *value.shape)))
            # A random effect may be among the program's states, and is reported as a param.
            paths = own.paths | {
                name: np.broadcast_to(d[:, :, None], (*shape, len(series), *d.shape[2:]))
                for name, d in draws.items()
            }
            if all(v.name in paths for v in (*program.states, *program.free_params)):
                both = Run(run.method, draws=draws, paths=paths)
                found[label] = predict(both, program, series, seed_for(seed, label))
    for label, predicted in () if work.stopped else found.items():
        run.series[label].predicted = predicted


def may_keep(numbers: int) -> bool:
    return NUMBER * numbers <= MOST_BYTES and fits(3 * NUMBER * numbers)
