"""Each row's log density for each draw, in the form that leave-one-out importance sampling needs.

That is its density given the other rows and whatever was drawn (Bürkner, Gabry and Vehtari, 2021).
The less that is held at its drawn value the steadier the weights, so the states are integrated out
where an exact filter can do so.
"""

from __future__ import annotations

import functools
import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftline.common.errors import DriftlineError
from driftline.common.options import Options
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.angles import element_periods
from driftline.inference import registry
from driftline.inference.core.evaluation import evaluate_on_paths, posterior_draws
from driftline.inference.core.job import Method
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.diagnostics.deviance import row_log_density
from driftline.inference.diagnostics.prediction import LinearReadings

MOST_WORK = 1e10  # in rows filtered times the numbers in a belief: some seconds
_NUMBERS_AT_ONCE = 2**20
_LEAST_SHARE = 1e-7  # of a variance, that survives a subtraction with enough digits


class Pointwise(NamedTuple):
    """`values` are (chain, draw, row) at the `rows` that have a reading.

    Beside the other rows they are `given` the "params", or the "states" as well.
    """

    rows: Integers
    values: Floats
    given: str


def pointwise(program: Program, series: Series, run: Run, share: float = 1.0) -> Pointwise | None:
    """None if no way is both right and quick, with this `share` of `MOST_WORK`. The program must be
    right for any empty cells."""
    rows = np.flatnonzero(~np.isnan(series.observations).all(axis=1))
    names = [param.name for param in program.free_params]
    if not (len(rows) and names and all(name in run.draws for name in names)):
        return None
    sample = run.draws[names[0]].shape[:2]
    draws = {name: run.draws[name].reshape(-1, *run.draws[name].shape[2:]) for name in names}
    theta = flat_parameters(program, draws, math.prod(sample))
    # A reading that the next step reads is more than a view of the states.
    is_view = not any(given.past for given in program.inputs)
    ways = []
    if method := exact_filter(program):
        ways.append(("params", lambda: by_deletion(program, series, theta, rows, share)))
        # Smoothing costs a call for each draw, which many short series would repeat too often.
        if method is registry.KALMAN and is_view and has_linear_readings(program) and share > 0.1:
            ways.insert(0, ("params", lambda: by_smoothing(program, series, theta, rows)))
    if is_view:
        ways.append(("states", lambda: _given_states(program, series, run, sample, rows)))
    for given, way in ways:
        with suppress(DriftlineError):
            if (values := way()) is not None and np.isfinite(values).all():
                return Pointwise(rows, values.reshape(*sample, len(rows)), given)
    return None


@functools.lru_cache(maxsize=8)
def exact_filter(program: Program) -> Method | None:
    return next((m for m in (registry.KALMAN, registry.HMM) if m.obstacle(program) is None), None)


def has_linear_readings(program: Program) -> bool:
    """For a model that `kalman` takes: no obs is an angle, or is drawn given another."""
    draws = program.observe.draws
    read = set(symbols_in(node for draw in draws for node in draw.distribution.nodes))
    chained = any(draw.observed and draw.value in read for draw in draws)
    return not (chained or element_periods(program, program.observations).any())


def by_smoothing(program: Program, series: Series, theta: Floats, rows: Integers) -> Floats | None:
    """Divide each row's own density out of the smoother's belief (de Jong, 1989).

    None if a reading is exact, or so precise that the division would lose its digits.
    """
    from driftline.inference.filters.gaussian.engine import GaussianEngine

    if any(draw.exact for draw in program.observe.draws):
        return None
    engine = GaussianEngine("kalman", program, series, Options(0, threads=1), False)
    readings, data = LinearReadings(program, series), series.observations[rows]
    plan, seen, eye = engine.linked.plan, ~np.isnan(data), np.eye(data.shape[1])
    portion = max(1, _NUMBERS_AT_ONCE // (len(rows) * (plan.size + eye.size)))
    found = []
    for part in np.split(theta, range(portion, len(theta), portion)):
        beliefs = np.vstack([engine.smoothed(own[None])[0][rows] for own in part])
        centre, by_states, by_noise = readings.at(
            np.tile(rows, len(part)),
            part.repeat(len(rows), axis=0),
            *engine.linked.unpacked(beliefs),
            plan.random,
        )
        # An empty cell becomes a standard normal of its own, which was read as 0.
        kept = np.tile(seen, (len(part), 1))[..., None]
        error = np.where(kept, (np.tile(data, (len(part), 1)) - centre)[..., None], 0.0)
        by_states, by_noise = np.where(kept, by_states, 0.0), np.where(kept, by_noise, 0.0)
        try:
            noise = np.linalg.cholesky(_square(by_noise) + eye * ~kept)
            whiten = np.linalg.inv(noise)
            left = np.linalg.cholesky(eye - _square(whiten @ by_states))
        except np.linalg.LinAlgError:
            return None
        shares, sds = left.diagonal(0, 1, 2), noise.diagonal(0, 1, 2)
        if not (shares**2 > _LEAST_SHARE).all():
            return None
        z = np.linalg.solve(left, whiten @ error)[..., 0]
        terms = np.log(shares / sds) - (z**2 + math.log(math.tau) * kept[..., 0]) / 2
        found.append(terms.sum(axis=1))
    return np.concatenate(found).reshape(len(theta), len(rows))


def _square(factors: Floats) -> Floats:
    return np.asarray(factors @ factors.swapaxes(1, 2))


def by_deletion(
    program: Program, series: Series, theta: Floats, rows: Integers, share: float = 1.0
) -> Floats | None:
    """The log-likelihood of all the rows, less that with one emptied. Its work is quadratic."""
    method = exact_filter(program)
    assert method
    engine = method.new_engine(program, series, Options(0))
    size = getattr(engine, "work_in_a_row", 4 + sum(state.size for state in program.states) ** 2)
    if len(theta) * size * float((len(series) - rows).sum()) > share * MOST_WORK:
        return None
    keys, without = np.zeros(len(theta), np.uint64), np.empty((len(theta), len(rows)))
    whole = engine.start(theta, keys, 1)
    for at, row in enumerate(rows.tolist()):
        data = series.observations.copy()
        data[row] = np.nan
        emptied = replace(series, observations=data).with_past_readings(program)
        bank = engine.on(emptied).start(theta, keys, 1)
        if row:
            whole.advance(row)
            bank.copy_from(whole)
        bank.advance(len(series))
        bank.conclude()
        without[:, at] = bank.log_likelihood
    whole.advance(len(series))
    return np.asarray(whole.log_likelihood[:, None] - without)


def _given_states(
    program: Program, series: Series, run: Run, sample: tuple[int, ...], rows: Integers
) -> Floats | None:
    grid = (*sample, len(series))
    paths = [run.paths.get(state.name) for state in program.states]
    has_paths = all(path is not None and path.shape[:3] == grid for path in paths)
    if not has_paths or any(draw.exact for draw in program.observe.draws):
        return None
    terms, drawn = np.empty(grid), posterior_draws(program, series, run)
    evaluate_on_paths(row_log_density(program), program, series, drawn, terms)
    return terms[..., rows]
