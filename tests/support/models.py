"""Build programs and series directly, for tests below the public interface."""

import numpy as np

from driftline.common.errors import Source
from driftline.common.options import Options
from driftline.common.progress import reporting_to
from driftline.compiler.compile import compile_model
from driftline.inference import jobs, registry
from driftline.inference.core.series import Series


def program_of(text, **settings):
    return compile_model(Source(text, "model.ssm"), settings)


def series_of(observations, time=None, inputs=None, steps=None, start=None):
    rows = len(observations)
    time = np.arange(rows, dtype=float) if time is None else np.asarray(time, float)
    start = time[0] if start is None else start
    steps = (np.diff(time, prepend=start) > 0).astype(int) if steps is None else np.asarray(steps)
    return Series(
        time=time,
        start=start,
        steps=steps,
        observations=np.asarray(observations, float).reshape(rows, -1),
        inputs=np.zeros((rows, 0)) if inputs is None else np.reshape(inputs, (rows, -1)) * 1.0,
        row_numbers=np.arange(1, rows + 1),
        resets=np.ones(rows, bool),
    )


def job_of(task, program, series, method="auto", seed=1, **options):
    choice = registry.choose(task, method, program, options.get("filter", "auto"))
    return choice.job(series, Options(seed, **options))


def engine_of(method, program, series, seed=1, **options):
    return registry.methods_for("filter")[method].new_engine(
        program, series, Options(seed, **options)
    )


def run(task, text, series, method="auto", set=None, seed=1, progress=None, **options):
    """A method's own answer, without the diagnostics that need ArviZ."""
    series = series if isinstance(series, Series) else series_of(series)
    job = job_of(task, program_of(text, **(set or {})), series, method, seed, **options)
    with reporting_to(progress):
        return jobs.solve(job)
