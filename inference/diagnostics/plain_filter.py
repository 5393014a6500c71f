"""A bootstrap filter on PyMC's distributions and NumPy's arithmetic, with none of our kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from driftline.common.progress import progress
from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, concat, symbol
from driftline.compiler.ir.program import LEAVES_ROW, START, Block, Draw, Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.pymc.particles import Weigher, sampler
from driftline.inference.core.evaluation import values_at
from driftline.inference.core.series import Floats, Series
from driftline.inference.core.weights import effective_share, log_mean_exp, systematic


def log_likelihoods(
    program: Program,
    series: Series,
    theta: Floats,
    particles: int,
    ess_threshold: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Of the data up to each row, as (row, row of `theta`), by filters that run side by side; and
    likewise the least ESS that each has had."""
    steps, given_rows = series.with_all_steps(program)
    filters = _Filters(program, theta, particles, rng)
    so_far, least_ess = np.empty((2, len(steps), len(theta)))
    with np.errstate(all="ignore"):
        filters.draw_states(program.init, _at_start(program, steps))
        for row in range(len(steps)):
            if steps.steps[row]:
                filters.draw_states(program.step, _on_the_way(program, steps, row))
            if row in given_rows:
                filters.weigh(_at_row(program, steps, row), steps.observations[row])
                filters.resample(ess_threshold)
            if steps.resets[row]:
                filters.states[:, program.counters] = 0.0
            so_far[row], least_ess[row] = filters.log_likelihood, filters.least_ess
            progress("audit", row + 1, len(steps))
    return so_far[given_rows], least_ess[given_rows]


def _at_row(program: Program, series: Series, row: int) -> dict[Node, Any]:
    return values_at(program, series, slice(row, row + 1)) | {START: series.start}


def _at_start(program: Program, series: Series) -> dict[Node, Any]:
    return _at_row(program, series, 0) | {symbol("time"): series.start}


def _on_the_way(program: Program, series: Series, row: int) -> dict[Node, Any]:
    """The symbols of the one step to this row."""
    values = _at_row(program, series, row - 1) if row else _at_start(program, series)
    return values | {
        symbol("next_time"): series.time[row],
        symbol("dt"): series.time[row] - values[symbol("time")],
        LEAVES_ROW: row > 0,
        **by_symbol(program.inputs, "next_input", series.inputs[row]),
    }


class _Filters:
    """The particles of all the filters lie end to end."""

    def __init__(
        self, program: Program, theta: Floats, particles: int, rng: np.random.Generator
    ) -> None:
        self.program, self.rng, self.count = program, rng, len(theta) * particles
        self.states = np.zeros((self.count, len(program.counters)))
        self.log_weights = np.zeros((len(theta), particles))
        self.log_likelihood = np.zeros(len(theta))
        self.least_ess = np.full(len(theta), float(particles))
        params = by_symbol(program.params, "param", theta)
        self._params = {
            node: values.repeat(particles, axis=0)
            for node, values in params.items()
            if node not in program.known
        }
        observe = program.observe.draws
        read = symbols_in(node for draw in observe for node in draw.distribution.nodes)
        drawn = [*program.init.draws, *program.step.draws, *(d for d in observe if d.value in read)]
        self._samplers = {d: sampler(d.distribution, d.value.shape, rng) for d in drawn}
        self._densities = {d: Weigher(program, d, self.count) for d in observe if d.observed}

    def _with_particles(self, values: dict[Node, Any]) -> dict[Node, Any]:
        return values | self._params | by_symbol(self.program.states, "state", self.states)

    def draw_states(self, block: Block, values: dict[Node, Any]) -> None:
        """A particle is lost if it cannot be drawn, or is not finite."""
        values, alive = self._with_particles(values), np.ones(self.count, bool)
        for draw in block.draws:
            drawn = values[draw.value] = self._samplers[draw](values, self.count)
            alive &= ~np.isnan(drawn.reshape(self.count, -1)).any(axis=1)
        if self.program.states:
            new = concat(block.values[state.name] for state in self.program.states)
            self.states = np.array(evaluate_batch([new], values, self.count)[0], order="F")
            alive &= np.isfinite(self.states).all(axis=1)
        if not alive.all():  # any sound value serves a particle that has no weight
            self.log_weights.flat[~alive] = -np.inf
            self.states[~alive] = self.states[alive.argmax()]

    def weigh(self, values: dict[Node, Any], readings: Floats) -> None:
        values = self._with_particles(values)
        for draw in self.program.observe.draws if not np.isnan(readings).all() else ():
            data = _data(draw, values)
            if not np.isnan(data).all():
                logs = self._densities[draw](values, data)
                self.log_weights += logs.reshape(self.log_weights.shape)
            if draw in self._samplers:
                drawn = self._samplers[draw](values, self.count)
                values[draw.value] = np.where(np.isnan(data), drawn, data)
        gain = log_mean_exp(self.log_weights)
        self.log_likelihood += gain
        self.log_weights -= np.where(gain > -np.inf, gain, 0.0)[:, None]

    def resample(self, ess_threshold: float) -> None:
        particles = self.log_weights.shape[1]
        for number in np.flatnonzero(self.log_likelihood > -np.inf):
            weights = self.log_weights[number]
            share = effective_share(weights)
            self.least_ess[number] = min(self.least_ess[number], share * particles)
            if share < ess_threshold:
                own = self.states[number * particles : (number + 1) * particles]
                own[:], weights[:] = own[systematic(weights, particles, self.rng)], 0.0


def _data(draw: Draw, values: dict[Node, Any]) -> Floats:
    """NaN where it is missing, as all of a local draw's is."""
    if not draw.observed:
        return np.full(draw.value.shape, np.nan)
    obs, index = draw.observed
    return np.asarray(values[obs.symbol("data")].ravel()[index])
