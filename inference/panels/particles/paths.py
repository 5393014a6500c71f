"""Each series' states, once the params have been fitted."""

from __future__ import annotations

import numpy as np

from driftline.common.errors import InferenceError
from driftline.common.limits import stoppable, unfinished
from driftline.common.progress import progress, reporting_to
from driftline.compiler.ir.columns import by_name
from driftline.inference.core.engine import random_keys
from driftline.inference.core.panel import seed_for
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.filters.particle.engine import Smoother
from driftline.inference.panels.particles.filters import Effort, SeriesFilters
from driftline.inference.panels.predictive import may_keep
from driftline.inference.states.predictive import predict
from driftline.inference.states.smoothing import summary_table

FEWEST_PARTICLES, MOST_PARTICLES = 64, 2048


def add_states(
    run: Run, filters: SeriesFilters, effort: Effort, theta: Floats, predictive: bool = False
) -> None:
    """From the path of a filter of its own at each member of `theta`, for every series. If
    `predictive`, each path gives a draw of the obs too."""
    panel, engine = filters.panel, filters.engine
    program, cells = engine.program, len(theta) * panel.joined.observations.size
    predictive &= all(d.distribution.drawable for d in program.observe.draws) and may_keep(cells)
    counts = np.clip(effort.particles, FEWEST_PARTICLES, MOST_PARTICLES)
    with stoppable() as work:
        for at, (label, series) in enumerate(zip(panel.labels, panel.series, strict=True)):
            progress("states", at, len(panel))
            rng = np.random.default_rng(seed_for(filters.options.seed, label))
            smoother = Smoother.of(engine.kernels, series, filters.options)
            own, keys = np.array(theta[:, at]), random_keys(rng, len(theta))
            try:
                with reporting_to(None):
                    paths = smoother.one_path_each(
                        own, keys, 1 if engine.exact else int(counts[at])
                    )
            except InferenceError as failure:
                why = failure.about(filters.subject(at)).message
                run.notices.append(f"the states could not be smoothed: {why}")
                continue
            run.series[label].states = engine.summaries(
                summary_table(paths[None], engine.periods, engine.levels)
            )
            if predictive:
                drawn = Run(
                    run.method,
                    draws=by_name(program.params, own[None, :, :-1]),
                    paths=by_name(engine.reported, paths[None]),
                )
                seed = seed_for(filters.options.seed, label)
                run.series[label].predicted = predict(drawn, program, series, seed)
    if work.stopped:
        run.concerns.append(unfinished("some of the series have no states"))
