"""The Laplace approximation as a `DifferentiableLikelihood`."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError, UsageError
from driftline.common.options import Options
from driftline.compiler import linalg
from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, symbol
from driftline.compiler.ir.program import START, Program
from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.structure.angles import element_periods
from driftline.inference.core import circles
from driftline.inference.core.engine import random_keys
from driftline.inference.core.likelihood import DifferentiableLikelihood, GradientKernel
from driftline.inference.core.memory import NUMBER, aligned, require_memory
from driftline.inference.core.results import Levels, levels_for
from driftline.inference.core.series import Flags, Floats, Integers, Series
from driftline.inference.filters.laplace import loop
from driftline.inference.filters.laplace.layout import Start
from driftline.inference.filters.laplace.newton import FOUND, NO_START
from driftline.inference.filters.laplace.sampling import BAND, GROUP, Swarm
from driftline.inference.filters.laplace.search import (
    STAGES_FOR_A_THREAD,
    STAGES_IN_A_CALL,
    ModeSearch,
)
from driftline.inference.filters.laplace.survey import missed_modes, survey

OUTPUT_POINTS = 100  # at each row, to carry the states' Gaussian through the outputs


@dataclass
class Modes:
    """An `Evaluation`. `outcome` is as in `loop.Members`."""

    likelihood: LaplaceLikelihood
    log_likelihood: Floats
    outcome: Integers

    def adopt(self, other: Modes, chosen: Flags) -> None:
        self.log_likelihood[chosen] = other.log_likelihood[chosen]
        self.outcome[chosen] = other.outcome[chosen]

    def concerns(self) -> list[Concern]:
        if not (lost := int((self.outcome[:, 0] > NO_START).sum())):
            return []
        message = (
            f"At {lost:,} of {len(self.outcome):,} values of the params the search for the most "
            "probable path failed, and they were taken to be impossible."
        )
        return [Concern("no-path-mode", message, "Use --filter smc.", serious=True)]

    def failure(self) -> InferenceError:
        return self.likelihood.explain(self.outcome[self.outcome[:, 0].argmax()])


class LaplaceLikelihood(ModeSearch, DifferentiableLikelihood):
    """A Gaussian about each mode, and paths drawn from it with weights that correct it.

    Attributes:
        particles: in the filter behind each path of `draw_paths`.
    """

    exact = True
    approximate = True

    def __init__(self, program: Program, series: Series, options: Options) -> None:
        self.periods = element_periods(program, program.reported)
        if (options.particles or 0) > TILE:
            raise UsageError(
                f"laplace takes at most {TILE} particles for each path",
                hint="leave out --particles, or use --filter smc",
            )
        self.particles = -(-(options.particles or 1) // BAND) * BAND
        super().__init__(program, series, options)

    @property
    def reported(self) -> tuple[Any, ...]:
        return self.program.reported

    @property
    def details(self) -> dict[str, Any]:
        return {}

    @property
    def kernel(self) -> GradientKernel:
        """Each of its searches starts from the last mode that was found before it was made."""
        from driftline.inference.filters.laplace.kernel import new_kernel

        self.load_gradient()
        return new_kernel(self.plan, self.room(0), self.start, np.array([len(self.plan.now)]))

    def kernel_for(self, many: Sequence[Series]) -> GradientKernel:
        from driftline.inference.filters.laplace.kernel import new_kernel

        tables = self.keep_tables(many)
        stages = np.array([len(table) for table in tables])
        longest = self.on(many[int(stages.argmax())])
        longest.load_gradient()
        plan, room = longest.plan._replace(now=np.concatenate(tables)), longest.room(0)
        unknowns = (plan.first + plan.later * (stages - 1)).sum()
        paths = np.zeros(((stages + 2).sum(), room.path.shape[1]))
        return new_kernel(plan, room, Start(paths, np.zeros((unknowns, plan.width))), stages)

    def evaluate(self, theta: Floats, inside: Flags, rng: object = None) -> Modes:
        found = self.run(theta[inside])
        modes = Modes(self, np.full(len(theta), -np.inf), np.full((len(theta), 4), -1))
        modes.log_likelihood[inside], modes.outcome[inside] = found.log_likelihood, found.outcome
        return modes

    def gradient(self, theta: Floats, inside: Flags) -> tuple[Floats, Floats]:
        self.load_gradient()
        chosen = theta[inside]
        values, slopes, own = (
            np.full(len(theta), -np.inf),
            np.zeros(theta.shape),
            np.zeros(chosen.shape),
        )
        values[inside] = self.run(chosen, own).log_likelihood
        slopes[inside] = own
        return values, slopes

    def smooth(self, theta: Floats) -> Floats:
        """Gaussians, whose means are the mode plus the leading term of the posterior's skew."""
        mean, covariance = map(np.array, zip(*map(self._moments, theta), strict=True))
        sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=2, axis2=3), 0.0))
        levels, n = levels_for(self.options), self.plan.states
        points = (mean + NormalDist().inv_cdf(q) * sd for q in levels)
        table = np.stack([mean, sd, *points], axis=-1)
        if not self.program.outputs:
            return table
        summaries = []
        for m, (sizes, axes) in enumerate(map(np.linalg.eigh, covariance)):
            roots = axes * np.sqrt(np.maximum(sizes, 0.0))[:, None]
            cloud = mean[m] + np.moveaxis(roots @ _normal_points(n), -1, 0)
            outputs = np.moveaxis(self._with_outputs(theta[[m]], cloud[None])[0, ..., n:], 0, -1)
            summarise = functools.partial(_summarise, levels)
            summaries.append(circles.summarised(summarise, outputs, self.periods[n:]))
        return np.concatenate([table, summaries], axis=2)

    def draw_paths(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        paths, log_weights = self.many_paths(theta, rng, 1)
        return paths[:, 0], log_weights[:, 0]

    def many_paths(
        self, theta: Floats, rng: np.random.Generator, count: int
    ) -> tuple[Floats, Floats]:
        """As `draw_paths`, with a second axis of independent paths. One of no weight is NaN."""
        keys = random_keys(rng, len(theta) * count).reshape(len(theta), count)
        states, log_weights = self._draw(theta, keys)
        return self._with_outputs(theta, states), log_weights

    def log_weights(self, theta: Floats, paths: int, rng: np.random.Generator) -> Floats:
        keys = random_keys(rng, paths)
        if paths * len(self.plan.now) > STAGES_FOR_A_THREAD:  # as members, threads can share them
            found = [self._draw(np.tile(one, (paths, 1)), keys[:, None])[1] for one in theta]
            return np.array(found)
        return self._draw(theta, np.tile(keys, (len(theta), 1)))[1][..., None]

    def _draw(self, theta: Floats, keys: NDArray[np.uint64]) -> tuple[Floats, Floats]:
        """The states and the log weight for each of the `keys`, which are (member, path)."""
        stages, rows, n = len(self.plan.now), len(self.series), self.plan.states
        self.require_room(keys.size)
        require_memory(NUMBER * stages * (n + 1) * self.particles, "--particles")
        states, log_weights = np.full((keys.size, rows * n), np.nan), np.full(keys.size, -np.inf)

        @functools.cache
        def draws(_worker: int) -> loop.Draws:
            history = aligned((stages, n * self.particles))
            parents = np.empty((stages, self.particles), np.int64)
            return loop.Draws(
                Swarm(history, parents, aligned((3, STRIDE))), keys, states, log_weights
            )

        self.run(theta, loop.NO_SLOPES, draws, keys.shape[1] * self.particles // GROUP)
        return states.reshape(*keys.shape, rows, n), log_weights.reshape(keys.shape)

    def require_room(self, paths: int) -> None:
        """For this many, and the copies that summarise them."""
        require_memory(3 * NUMBER * paths * len(self.series) * len(self.periods), "--draws")

    def doubts(self, theta: Floats, rng: np.random.Generator) -> list[Concern]:
        unsure = list(self.unsure)
        around = self.evaluate(theta[::-1], np.ones(len(theta), bool))
        concerns = around.concerns() + survey(self, theta[:1], rng).concerns
        return concerns or missed_modes(self, unsure, around.log_likelihood[-1], rng)

    def _moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """The mean and the covariance of each row's states, for one member."""
        self.load_gradient()
        members = self.run(theta[None], np.zeros((1, len(theta))))
        if members.outcome[0, 0] != FOUND:
            raise self.explain(members.outcome[0])
        plan, room = self.plan, self.room(0)
        m, d = plan.later, plan.later + plan.states
        mean = (room.path + room.trial)[plan.given, m:d]
        covariance = room.covariance.reshape(len(room.path), -1, plan.width)[plan.given, m:d, m:d]
        return mean, covariance

    def _with_outputs(self, theta: Floats, states: Floats) -> Floats:
        """`states` is (member, path, row, element)."""
        program, series = self.program, self.series
        if not program.outputs:
            return states
        paths = np.empty((*states.shape[:-1], len(self.periods)))
        paths[..., : self.plan.states] = states
        flat, rows = paths.reshape(-1, *paths.shape[2:]), len(series)
        portion = 1 + STAGES_IN_A_CALL // rows
        for first in range(0, len(flat), portion):
            part = flat[first : first + portion]
            own = theta[(first + np.arange(len(part))) // states.shape[1], :-1]
            cells = part.reshape(len(part) * rows, -1)
            values: dict[Node, Any] = {
                **program.constants,
                **by_symbol(program.params, "param", np.repeat(own, rows, axis=0)),
                **by_symbol(program.states, "state", cells[:, : self.plan.states]),
                **by_symbol(program.inputs, "input", np.tile(series.inputs, (len(part), 1))),
                symbol("time"): np.tile(series.time, len(part)),
                START: series.start,
            }
            outputs = evaluate_batch([each.value for each in program.outputs], values, len(cells))
            cells[:, self.plan.states :] = np.hstack([o.reshape(len(cells), -1) for o in outputs])
        return paths


@functools.cache
def _normal_points(size: int) -> Floats:
    """A Latin hypercube as (element, point), with the mean and covariance of a standard normal."""
    line = [NormalDist().inv_cdf((k + 0.5) / OUTPUT_POINTS) for k in range(OUTPUT_POINTS)]
    points = np.random.default_rng(0).permuted(np.tile(line, (size, 1)), axis=1)
    return np.linalg.solve(linalg.cholesky_values(points @ points.T / OUTPUT_POINTS), points)


def _summarise(levels: Levels, values: Floats) -> Floats:
    points = np.quantile(values, levels, axis=-1, method="hazen")
    return np.stack([values.mean(axis=-1), values.std(axis=-1), *points], axis=-1)
