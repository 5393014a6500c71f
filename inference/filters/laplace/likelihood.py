"""The Laplace approximation as a `DifferentiableLikelihood`."""

from __future__ import annotations

import copy
import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError, UsageError
from driftline.common.limits import check_in
from driftline.common.options import Options
from driftline.compiler import linalg
from driftline.compiler.cache import load_kernels
from driftline.compiler.columns import by_symbol
from driftline.compiler.evaluate import evaluate_batch
from driftline.compiler.graph import Node, symbol
from driftline.compiler.kernels import laplace
from driftline.compiler.kernels.module import Module
from driftline.compiler.program import START, Program
from driftline.compiler.runtime import STRIDE, TILE
from driftline.compiler.structure.angles import element_periods
from driftline.inference.core import circles
from driftline.inference.core.engine import random_keys
from driftline.inference.core.likelihood import DifferentiableLikelihood, GradientKernel
from driftline.inference.core.memory import NUMBER, aligned, require_memory
from driftline.inference.core.results import Levels, levels_for
from driftline.inference.core.series import Flags, Floats, Integers, Series
from driftline.inference.filters.laplace import loop
from driftline.inference.filters.laplace.layout import (
    EXPAND,
    PULL,
    TAKE,
    Plan,
    Room,
    Start,
    stage_table,
)
from driftline.inference.filters.laplace.matrices import row_width
from driftline.inference.filters.laplace.newton import FOUND, NO_PEAK, NO_START
from driftline.inference.filters.laplace.sampling import BAND, GROUP, Swarm
from driftline.inference.filters.threads import share_filters

OUTPUT_POINTS = 100  # at each row, to carry the states' Gaussian through the outputs
STAGES_IN_A_CALL = 2**18  # for each thread, since compiled code cannot be interrupted
STAGES_FOR_A_THREAD = 2**13  # fewer do not repay starting it
FEWEST_STARTS, MOST_STARTS = 5, 20  # of a survey; it takes more once the density is not log-concave
MOST_UNSURE, REVISITED = 256, 6  # values of the params that are kept, and surveyed, as unsure
NEAR_THE_TOP = 2.0  # in log-likelihood
SAME_MODE = 0.01  # sds
NEGLIGIBLE_MODE = 10.0  # how far the log of its mass lies below that of the best


class Survey(NamedTuple):
    """It is `concave` if the log density curved downwards wherever the searches went."""

    concerns: list[Concern]
    concave: bool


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


class LaplaceLikelihood(DifferentiableLikelihood):
    """Every search of a batch starts from the same path: the last mode of the batch before.

    Attributes:
        particles: in the filter behind each path of `draw_paths`.
    """

    exact = True
    approximate = True

    def __init__(self, program: Program, series: Series, options: Options) -> None:
        self.program, self.series, self.options = program, series, options
        self.periods = element_periods(program, program.reported)
        self.compile_seconds = 0.0
        if (options.particles or 0) > TILE:
            raise UsageError(
                f"laplace takes at most {TILE} particles for each path",
                hint="leave out --particles, or use --filter smc",
            )
        self.particles = -(-(options.particles or 1) // BAND) * BAND
        self._rows, now, given = stage_table(program, series)
        first, later = laplace.stages(program)
        expansions = laplace.expansions(program)
        index = np.zeros((2, max(each.places.size for each in expansions)), np.int64)
        for kind, each in enumerate(expansions):
            index[kind, : each.places.size] = each.places.ravel()
        self._module = laplace.search_module(program)
        free = [p.name not in program.fixed for p in program.params for _ in range(p.size)]
        self.plan = Plan(
            kernels=np.zeros((3, 2), np.int64),
            constants=self._module.constants,
            pull_constants=np.zeros(1),
            now=now,
            read=laplace.columns_read(program),
            places=index,
            ends=np.array([each.ends for each in expansions], np.int64),
            given=given,
            free=np.flatnonzero(free),
            states=len(later.given),
            first=len(first.unknowns),
            later=len(later.unknowns),
            width=row_width(len(first.unknowns), len(later.unknowns), len(later.given)),
        )
        self._theta_size, self._work_size = len(free) + 1, 0
        self._rooms: dict[int, Room] = {}
        # Those of a panel's series by `id`, each kept with its series so that no other takes that.
        self._tables: dict[int, tuple[Series, tuple[Series, Floats, Integers]]] = {}
        self._unsure: list[tuple[Floats, float]] = []  # `theta`, and the log-likelihood given it
        self._load(self._module, {TAKE: "take", EXPAND: "expand"})
        self._clear_start()

    def _clear_start(self) -> None:
        unknowns = self.plan.first + self.plan.later * (len(self.plan.now) - 1)
        gains = np.zeros((unknowns, self.plan.width))
        self._start = Start(np.zeros_like(self._room(0).path), gains)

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

        self._load_gradient()
        return new_kernel(self.plan, self._room(0), self._start, np.array([len(self.plan.now)]))

    def kernel_for(self, many: Sequence[Series]) -> GradientKernel:
        from driftline.inference.filters.laplace.kernel import new_kernel

        self._tables |= {id(series): (series, stage_table(self.program, series)) for series in many}
        tables = [self._tables[id(series)][1][1] for series in many]
        stages = np.array([len(table) for table in tables])
        longest = self.on(many[int(stages.argmax())])
        longest._load_gradient()
        plan, room = longest.plan._replace(now=np.concatenate(tables)), longest._room(0)
        unknowns = (plan.first + plan.later * (stages - 1)).sum()
        paths = np.zeros(((stages + 2).sum(), room.path.shape[1]))
        return new_kernel(plan, room, Start(paths, np.zeros((unknowns, plan.width))), stages)

    def on(self, series: Series) -> LaplaceLikelihood:
        other = copy.copy(self)
        other.series, other._rooms, other._unsure = series, {}, []
        known = self._tables.get(id(series))
        other._rows, now, given = known[1] if known else stage_table(self.program, series)
        other.plan = self.plan._replace(kernels=self.plan.kernels.copy(), now=now, given=given)
        other._clear_start()
        return other

    def evaluate(self, theta: Floats, inside: Flags, rng: object = None) -> Modes:
        found = self._run(theta[inside])
        modes = Modes(self, np.full(len(theta), -np.inf), np.full((len(theta), 4), -1))
        modes.log_likelihood[inside], modes.outcome[inside] = found.log_likelihood, found.outcome
        return modes

    def gradient(self, theta: Floats, inside: Flags) -> tuple[Floats, Floats]:
        self._load_gradient()
        chosen = theta[inside]
        values, slopes, own = (
            np.full(len(theta), -np.inf),
            np.zeros(theta.shape),
            np.zeros(chosen.shape),
        )
        values[inside] = self._run(chosen, own).log_likelihood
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

        self._run(theta, loop.NO_SLOPES, draws, keys.shape[1] * self.particles // GROUP)
        return states.reshape(*keys.shape, rows, n), log_weights.reshape(keys.shape)

    def require_room(self, paths: int) -> None:
        """For this many, and the copies that summarise them."""
        require_memory(3 * NUMBER * paths * len(self.series) * len(self.periods), "--draws")

    def doubts(self, theta: Floats, rng: np.random.Generator) -> list[Concern]:
        unsure = list(self._unsure)
        around = self.evaluate(theta[::-1], np.ones(len(theta), bool))
        concerns = around.concerns() + self.survey(theta[:1], rng).concerns
        return concerns or self._misjudged(unsure, around.log_likelihood[-1], rng)

    def _misjudged(
        self, unsure: list[tuple[Floats, float]], top: float, rng: np.random.Generator
    ) -> list[Concern]:
        """Survey some params at which a search failed, or may have ended at a lesser mode. If any
        rivals the `top`, those searches kept the method away from it."""
        if not unsure:
            return []
        kept, gains = [part.copy() for part in self._start], []
        for k in rng.permutation(len(unsure))[:REVISITED]:
            theta, given = unsure[k]
            self.survey(theta[None], rng)
            height = self._run(theta[None]).log_likelihood[0]
            if height > max(top, given + 2 * NEAR_THE_TOP) - NEAR_THE_TOP:
                gains.append(height - top)
        self._start.path[:], self._start.gains[:] = kept
        if not gains:
            return []
        message = (
            "At other values of the params the search missed the most probable path. Their "
            f"log-likelihood is {max(gains):+.1f} from that here, so the answer may be wrong."
        )
        return [Concern("no-path-mode", message, "Use --filter smc.", serious=True)]

    def survey(self, theta: Floats, rng: np.random.Generator) -> Survey:
        """Look for other modes at one `theta`, since weights drawn about a mode see no other.

        Later searches start from the highest.
        """
        found, concave, (path, gains) = [], True, self._start
        for attempt in range(MOST_STARTS):
            if attempt >= FEWEST_STARTS and concave:
                break
            if attempt:
                self._scatter_start(rng, 0 if attempt == 1 else 1 + attempt % 2)
            members = self._run(theta)
            ending, *_, damped = members.outcome[0]
            concave &= ending == NO_START or (ending == FOUND and not damped)
            if ending == FOUND:
                found.append((members.log_likelihood[0], path.copy(), gains.copy()))
        if not found:
            self._scatter_start(rng, 0)
            return Survey([], concave)
        top, path[:], gains[:] = max(found, key=lambda mode: mode[0])
        # Where searches seldom meet, the best of them is only one of very many.
        if sum(height > top - SAME_MODE for height, _, _ in found) >= FEWEST_STARTS:
            found = [mode for mode in found if mode[0] > top - NEGLIGIBLE_MODE]
        gaps = self._in_sds(np.abs(np.array([other for _, other, _ in found]) - path).max(axis=0))
        if gaps.max() < SAME_MODE:
            return Survey([], concave)
        place = self._rows.place(min(int(gaps.argmax()), len(self._rows) - 1))
        message = (
            f"The path has several modes, which differ most at {place}. The approximation and its "
            "weights cover only one."
        )
        return Survey([Concern("several-path-modes", message, "Use --filter smc.", True)], concave)

    def _in_sds(self, gap: Floats) -> Floats:
        """Each stage's largest change of an unknown, over its sd given those drawn before it."""
        first, m, stages = self.plan.first, self.plan.later, len(self.plan.now)
        sizes, (early, later) = [], self._gains()
        for gains, change in ((early, gap[:1, :first]), (later, gap[1:stages, :m])):
            own = np.abs(change) / np.sqrt(gains.diagonal(axis1=1, axis2=2))
            sizes.append(own.max(axis=1, initial=0.0))
        return np.concatenate(sizes)

    def _gains(self) -> tuple[Floats, Floats]:
        """The start's for each kind of stage, as (stage, unknown, place in the point)."""
        plan, gains = self.plan, self._start.gains
        shape = len(plan.now) - 1, plan.later, plan.width
        return gains[None, : plan.first], gains[plan.first :].reshape(shape)

    def _scatter_start(self, rng: np.random.Generator, spread: float) -> None:
        """Begin the next search from the model's own path, with this many times its noise."""
        path, gains = self._start
        path[:], gains[:] = 0.0, 0.0
        first, later = laplace.stages(self.program)
        for stage, part in ((first, path[:1]), (later, path[1 : len(self.plan.now)])):
            # At every step, noise of an unknown scale could take the path anywhere.
            scales = np.where(stage.plain, 1.0, 1.0 if stage is first else 0.02) * spread
            part[:, : len(scales)] = rng.standard_normal((len(part), len(scales))) * scales

    def explain(self, outcome: Integers) -> InferenceError:
        """Why a search failed."""
        ending, stage, code, _ = outcome
        place, other = self._rows.place(max(stage - 1, 0)), "use --filter smc"
        if ending < FOUND:
            return InferenceError("the params lie outside their priors")
        if ending == NO_START:
            opening = f"laplace starts from the path with no noise, and there at {place}"
            if not code:
                return InferenceError(f"{opening} the data has no density", hint=other)
            fault = self._module.faults[code - 1]
            hint = f"{fault.hint}, or {other}" if fault.hint else other
            return InferenceError(f"{opening} {fault.problem}", fault.span, hint)
        if ending == NO_PEAK and stage == 0 and self.program.flat_starts:
            return InferenceError(
                "the data do not determine the flat start, so the path's density has no peak",
                self.program.flat_starts[0].span,
                "give it a distribution such as Normal, or a value",
            )
        if ending == NO_PEAK:
            message = f"laplace found no peak of the path's density: it curves upwards at {place}"
            return InferenceError(message, hint=other)
        message = "the search for the most probable path did not converge, as happens at a kink"
        return InferenceError(message, hint=other)

    def _load(self, module: Module, kernels: dict[int, str]) -> None:
        began = time.perf_counter()
        addresses = load_kernels(module.source, module.kernels)
        for kernel, name in kernels.items():
            self.plan.kernels[kernel] = [addresses[f"{name}_{kind}"] for kind in laplace.KINDS]
        if module.work_size > self._work_size:
            self._work_size, self._rooms = module.work_size, {}
        self.compile_seconds += time.perf_counter() - began

    def _load_gradient(self) -> None:
        if not self.plan.kernels[PULL, 0]:
            module = laplace.gradient_module(self.program)
            self.plan = self.plan._replace(pull_constants=module.constants)
            self._load(module, {PULL: "pull"})

    def _room(self, worker: int) -> Room:
        if worker not in self._rooms:
            plan = self.plan
            size, terms = max(plan.first, plan.later + plan.states), int(plan.ends.max())
            rows, tiles = len(plan.now) + 2, 2 + len(plan.now) // TILE
            numbers = rows * (3 * size * plan.width + 6 * size + 2 * terms)
            require_memory(NUMBER * numbers * (worker + 1), "the number of rows")
            self._rooms[worker] = Room(
                **{
                    n: np.zeros((rows, size))
                    for n in ("path", "trial", "slope", "adjoint", "drift")
                },
                factor=_zeros(rows, size * plan.width),
                covariance=_zeros(rows, size * plan.width),
                terms=aligned((tiles, terms * STRIDE)),
                theta=np.zeros(self._theta_size),
                by_theta=np.zeros(self._theta_size),
                tile=aligned(((size + plan.read.size + terms) * STRIDE,)),
                out=aligned(((size + self._theta_size) * STRIDE,)),
                log_weight=aligned((STRIDE,)),
                work=aligned((self._work_size,)),
                spare=_zeros(2, plan.width**2),
                report=np.zeros(3, np.int64),
            )
        return self._rooms[worker]

    def _run(
        self,
        theta: Floats,
        slopes: Floats = loop.NO_SLOPES,
        draws: Callable[[int], loop.Draws] = lambda _: loop.NO_DRAWS,
        effort: int = 1,
    ) -> loop.Members:
        """`loop.solve` for every member, with each worker's `draws`. `effort` is in searches."""
        count, stages = len(theta), len(self.plan.now) * effort
        members = loop.Members(
            np.ascontiguousarray(theta, float),
            self._start,
            np.empty(count),
            np.zeros((count, 4), np.int64),
        )
        if not loop.solve.overloads:  # type: ignore[attr-defined]
            began = time.perf_counter()
            loop.solve(self.plan, self._room(0), members, 0, 0, slopes, draws(0))
            self.compile_seconds += time.perf_counter() - began
        threads = max(min(self.options.workers, count * stages // STAGES_FOR_A_THREAD), 1)
        portion, last = threads * (1 + STAGES_IN_A_CALL // stages), []

        def work(first: int, worker: int, low: int, high: int) -> None:
            room = self._room(worker)
            loop.solve(self.plan, room, members, first + low, first + high, slopes, draws(worker))
            if first + high == count:
                last.append(room)

        for first in range(0, count, portion):
            check_in()
            share_filters(functools.partial(work, first), min(portion, count - first), threads)
        for k, (ending, _, _, damped) in enumerate(members.outcome.tolist()):
            if (ending != FOUND or damped) and len(self._unsure) < MOST_UNSURE:
                self._unsure.append((members.theta[k].copy(), members.log_likelihood[k]))
        if count and members.outcome[-1, 0] == FOUND:
            room, (early, later) = last[0], self._gains()
            factor = room.factor.reshape(len(room.factor), -1, self.plan.width)
            self._start.path[:], early[:] = room.path, factor[:1, : self.plan.first]
            later[:] = factor[1 : 1 + len(later), : self.plan.later]
        return members

    def _moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """The mean and the covariance of each row's states, for one member."""
        self._load_gradient()
        members = self._run(theta[None], np.zeros((1, len(theta))))
        if members.outcome[0, 0] != FOUND:
            raise self.explain(members.outcome[0])
        plan, room = self.plan, self._room(0)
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


def _zeros(rows: int, columns: int) -> Floats:
    table = aligned((rows, columns))
    table[:] = 0.0
    return table


@functools.cache
def _normal_points(size: int) -> Floats:
    """A Latin hypercube as (element, point), with the mean and covariance of a standard normal."""
    line = [NormalDist().inv_cdf((k + 0.5) / OUTPUT_POINTS) for k in range(OUTPUT_POINTS)]
    points = np.random.default_rng(0).permuted(np.tile(line, (size, 1)), axis=1)
    return np.linalg.solve(linalg.cholesky_values(points @ points.T / OUTPUT_POINTS), points)


def _summarise(levels: Levels, values: Floats) -> Floats:
    points = np.quantile(values, levels, axis=-1, method="hazen")
    return np.stack([values.mean(axis=-1), values.std(axis=-1), *points], axis=-1)
