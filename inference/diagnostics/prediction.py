"""What a filter expects of a row that it has not seen, whichever engine it runs on.

NumPy works out the obs from the filter's states, so there are no further kernels to compile.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from driftline.common.options import Options
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.noise import NamedNoise
from driftline.inference.core.evaluation import drawn_obs, values_at
from driftline.inference.core.series import Flags, Floats, Integers, Series

MOST_STEPS = 20_000


def first_rows(series: Series, most: int) -> Series:
    """A copy of the series' start, with a bounded number of rows and of steps."""
    end = max(1, min(most, int(np.searchsorted(np.cumsum(series.steps), MOST_STEPS, "right"))))
    names = ("time", "steps", "observations", "inputs", "row_numbers", "resets")
    return dataclasses.replace(series, **{n: getattr(series, n)[:end].copy() for n in names})


class Observer:
    """The obs of a row, given states and params."""

    def __init__(self, program: Program, series: Series) -> None:
        self._program, self._series = program, series
        self._wanted = drawn_obs(program)

    def draw(self, row: int, states: Floats, theta: Floats, rng: np.random.Generator) -> Floats:
        """As (draw, column), with NaN where a distribution's arguments were out of range."""
        values = values_at(self._program, self._series, slice(row, row + 1), theta, states)
        return np.array(evaluate_batch([self._wanted], values, len(states), rng)[0], float)


class LinearReadings:
    """The obs of a linear Gaussian model, as a centre plus loadings on standard normals."""

    def __init__(self, program: Program, series: Series) -> None:
        self._program, self._series, self._noise = program, series, NamedNoise()
        self._wanted = drawn_obs(program, self._noise)

    def at(
        self, rows: Integers, theta: Floats, means: Floats, factors: Floats, random: Integers
    ) -> tuple[Floats, Floats, Floats]:
        """For a belief at each of the `rows`: the centre, and the loadings on the states' sources
        and on the readings' own, as (row, column, source). Each is the effect of a unit step."""
        quiet = {name: np.zeros(name.shape) for name in self._noise.sources}

        def read(states: Floats, noise: dict[Node, Floats]) -> Floats:
            values = values_at(self._program, self._series, rows, theta, states) | quiet | noise
            return evaluate_batch([self._wanted], values, len(states))[0]

        centre, by_states, by_noise = read(means, {}), [], []
        for column in np.moveaxis(factors, 2, 0):
            moved = means.copy()
            moved[:, random] += column
            by_states.append(read(moved, {}) - centre)
        for name in self._noise.sources:
            for unit in np.eye(name.size).reshape(name.size, *name.shape):
                by_noise.append(read(means, {name: unit}) - centre)

        def stacked(effects: list[Floats]) -> Floats:
            return np.moveaxis(np.reshape(effects, (len(effects), *centre.shape)), 0, 2)

        return centre, stacked(by_states), stacked(by_noise)


def normal_predictions(
    program: Program, series: Series, theta: Floats, options: Options
) -> tuple[Floats, Floats]:
    """The Kalman filter's mean and sd of each reading, given the rows before."""
    means, factors, random, free = _beliefs_before(program, series, theta, options)
    readings, rows = LinearReadings(program, series), np.arange(len(series))
    centre, by_states, by_noise = readings.at(rows, theta, means, factors, random)
    variance = (by_states**2).sum(axis=2) + (by_noise**2).sum(axis=2)
    return np.where(free, np.nan, centre), np.where(free, np.nan, np.sqrt(variance))


def _beliefs_before(
    program: Program, series: Series, theta: Floats, options: Options
) -> tuple[Floats, Floats, Integers, Flags]:
    """Each row is preceded by an empty one at the same time, whose belief is the prediction.

    The flags are for the readings that a flat start leaves with none.
    """
    from driftline.inference.filters.gaussian.engine import GaussianEngine
    from driftline.inference.filters.gaussian.loop import Tape

    twice, given = np.divmod(np.arange(2 * len(series)), 2)
    doubled = Series(
        time=series.time[twice],
        start=series.start,
        steps=series.steps[twice] * (1 - given),
        observations=np.where(given[:, None], series.observations[twice], np.nan),
        inputs=series.inputs[twice],
        row_numbers=series.row_numbers[twice],
        resets=series.resets[twice] & (given == 1),
        between=series.between,
    )
    engine, rows = GaussianEngine("kalman", program, doubled, options, False), len(doubled)
    bank = engine.start(theta, np.zeros(1, np.uint64), 1)
    tape = Tape(np.empty((rows, engine.kernels.slot)), np.empty((0, 0)), np.empty(rows))
    engine.advance(engine.kernels, bank.state, 0, rows, tape)
    if bank.log_likelihood[0] == -np.inf:
        raise bank.failure()
    kernels, free = engine.kernels, np.zeros(series.observations.shape, bool)
    if kernels.flat:
        free = kernels.undetermined(tape.rows[::2])[:, engine.width :]
    return *kernels.unpacked(tape.rows[::2]), kernels.plan.random, free
