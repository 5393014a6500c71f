"""What a filter expects of a row that it has not seen, whichever engine it runs on.

NumPy works out the obs from the filter's states, so there are no further kernels to compile.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from driftline.common.options import Options
from driftline.compiler.distributions import Noise
from driftline.compiler.evaluate import evaluate_batch
from driftline.compiler.graph import Node
from driftline.compiler.program import Program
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

    def __init__(self, program: Program, series: Series, noise: Noise | None = None) -> None:
        self._program, self._series = program, series
        self._wanted = drawn_obs(program, noise)

    def draw(self, row: int, states: Floats, theta: Floats, rng: np.random.Generator) -> Floats:
        """As (draw, column), with NaN where a distribution's arguments were out of range."""
        values = values_at(self._program, self._series, slice(row, row + 1), theta, states)
        return np.array(evaluate_batch([self._wanted], values, len(states), rng)[0], float)

    def at_each_row(self, states: Floats, theta: Floats, noise: dict[Node, Floats]) -> Floats:
        """For an observer with named noise, at these values of it."""
        values = values_at(self._program, self._series, theta=theta, states=states) | noise
        return evaluate_batch([self._wanted], values, len(states))[0]


def normal_predictions(
    program: Program, series: Series, theta: Floats, options: Options
) -> tuple[Floats, Floats]:
    """The Kalman filter's mean and sd of each reading, given the rows before.

    The readings are linear, so each independent source adds the square of a unit step's effect.
    """
    means, factors, random, free = _beliefs_before(program, series, theta, options)
    noise = NamedNoise()
    observer = Observer(program, series, noise)
    quiet = {name: np.zeros(name.shape) for name in noise.sources}
    centre = observer.at_each_row(means, theta, quiet)
    variance = np.zeros(centre.shape)
    for column in np.moveaxis(factors, 2, 0):
        moved = means.copy()
        moved[:, random] += column
        variance += (observer.at_each_row(moved, theta, quiet) - centre) ** 2
    for name in noise.sources:
        for unit in np.eye(name.size).reshape(name.size, *name.shape):
            variance += (observer.at_each_row(means, theta, quiet | {name: unit}) - centre) ** 2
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
