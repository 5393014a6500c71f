"""A panel's likelihood in its shared params.

An `each param` that the filter does not carry as a state is integrated out around the filter, by
`elimination`. If it is flat and the method maximises, it is maximised over in the same way.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftline.common.concerns import Concern, about_series
from driftline.common.errors import DriftlineError, InferenceError, UsageError
from driftline.common.limits import check_in
from driftline.common.progress import reporting_to
from driftline.common.wording import listed, quoted
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.columns import by_symbol, split_columns
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import is_literal
from driftline.compiler.ir.program import Variable
from driftline.compiler.kernels.effects import effects_module
from driftline.compiler.kernels.module import now_symbols
from driftline.compiler.ode.linear import with_closed_forms
from driftline.compiler.runtime.timeline import CLOCK
from driftline.compiler.transforms.each import own_names
from driftline.inference.core.job import Job, Workers
from driftline.inference.core.likelihood import (
    REMEMBER,
    ROUGH,
    TOGETHER,
    VALUE_ONLY,
    DifferentiableLikelihood,
    Smoothing,
)
from driftline.inference.core.memory import NUMBER, require_memory
from driftline.inference.core.results import levels_for
from driftline.inference.core.series import Flags, Floats, Integers
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.execution import spreading
from driftline.inference.execution.errands import Errands
from driftline.inference.filters.gaussian.engine import GaussianEngine
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.stacking import stacked
from driftline.inference.filters.sums.elimination import eliminated
from driftline.inference.filters.sums.joining import joined
from driftline.inference.filters.sums.loop import Found, Starts, Summer, blocks_of, in_order

# Nodes along each coordinate, by the number of coordinates; past these, one. A sampler's weights
# correct what fewer nodes leave.
MAXIMISING_ORDERS, SAMPLING_ORDERS = (21, 7), (15, 5)
POINTS = 16  # stratified draws of a series' effects, behind each weight
TAIL = 0.65  # their logistic distribution's scale, in sds: it is a little wider than the normal
CHECKED_MEMBERS = 4  # of a batch, at which each series' filter is asked for its warnings
RESTARTS, RESTART_SPREAD = 6, 2.0  # of the search for a series' effects, to find any other peak
OTHER_PEAK, NEGLIGIBLE_PEAK = 3.0, 5.0  # how far away it lies in sds, and how much lower in logs


@dataclass
class Sums:
    """An `Evaluation`."""

    likelihood: PanelLikelihood
    theta: Floats
    log_likelihood: Floats

    def adopt(self, other: Sums, chosen: Flags) -> None:
        self.theta[chosen] = other.theta[chosen]
        self.log_likelihood[chosen] = other.log_likelihood[chosen]

    def concerns(self) -> list[Concern]:
        alive = self.theta[self.log_likelihood > -np.inf]
        return self.likelihood.filter_concerns(alive[:: 1 + len(alive) // CHECKED_MEMBERS])

    def failure(self) -> InferenceError:
        return self.likelihood.explain(self.theta[self.log_likelihood == -np.inf])


class PanelLikelihood(DifferentiableLikelihood):
    """`theta` is that of `Job.shared_program`. Paths and tables hold the series end to end.

    Attributes:
        program: the model of one series, in which every free `each param` is reported.
        read: the series that have a reading. Any other adds nothing.
        owners: the param of each coordinate that is found around the filter.
        maximised: how many of those, from the first, are maximised over.
        weighed: whether the weights of `draw_series` will correct its values, which may then be
            `ROUGH`.
    """

    exact = True
    weighed = False

    def __init__(self, job: Job, cluster: Workers | None = None) -> None:
        assert job.panel and job.filter
        self._errands = cluster and Errands(cluster, PanelLikelihood, job)
        panel, maximises, workers = job.panel, job.method.maximises, job.options.workers
        route = job.filter.route(job.program, maximises)
        assert route and route.filter.likelihood
        self.panel, self.program, self.column = panel, route.program, str(job.program.series_column)
        self.levels = levels_for(job.options)
        has_effects = any(param.each for param in self.program.free_params)
        # A search for the effects solves any equations dozens of times for each likelihood.
        solved = with_closed_forms(self.program) if has_effects else self.program
        self.inner = route.filter.likelihood(solved, panel.longest, job.options)
        self._engine = self.inner.plain if isinstance(self.inner, FilterLikelihood) else None
        self.width = 1 + sum(param.size for param in job.shared_program.params)
        seen = ~np.isnan(np.concatenate([s.observations for s in panel.series])).all(axis=1)
        self._is_read = np.logical_or.reduceat(seen, panel.bounds[:-1])
        self.read, own = np.flatnonzero(self._is_read), own_names(job.program)
        flat_priors = [prior for prior in self.program.flat_priors if prior.label in own]
        self._has_flat = bool(flat_priors or self.program.flat_starts)
        self.owners: Sequence[Variable] = ()
        self.maximised = self._order = 0
        kernel = self.inner.kernel_for(panel.series)
        if not has_effects:
            self._whole = Summer(kernel, workers)
            return
        self._effects = effects_module(self.program, maximises)
        module, self.owners, self.maximised = self._effects[:3]
        nows = np.zeros((len(panel), sum(node.size for node in now_symbols(self.program))))
        inputs = np.array([series.inputs[0] for series in panel.series])
        nows[:, CLOCK : CLOCK + inputs.shape[1]] = inputs
        size = 1 + sum(param.size for param in self.program.params)
        kernel, flat = joined(kernel, module, size, nows), self.maximised
        self._joint, count = Summer(kernel, workers), len(self.owners) - flat
        width, roots = self.width + len(self.owners), flat**2 + count**2
        if count:
            orders = MAXIMISING_ORDERS if maximises else SAMPLING_ORDERS
            self._order = orders[count - 1] if count <= len(orders) else 1
            kernel = eliminated(kernel, width, width - count, count, self._order, flat**2)
        self._integral = Summer(kernel, workers, roots=roots)
        if flat:
            kernel = eliminated(kernel, width, self.width, flat, 0, 0)
        start = load_kernels(module.source, module.kernels)["start"]
        shifts = self._guessed(job.options.guess or {})
        starts = Starts(start, module.work_size, module.constants, nows, shifts)
        self._whole = Summer(kernel, workers, starts, roots)

    def _guessed(self, common: Any) -> Floats:
        """The coordinates of any guesses for the params that are maximised over."""
        shifts = np.zeros((len(self.panel), len(self.owners)))
        for param in dict.fromkeys(self.owners[: self.maximised]):
            own, at = self.panel.guesses.get(param.name, {}), self.owners.index(param)
            prior = self.program.priors[self.program.params.index(param)]
            is_log = is_literal(prior.distribution.support().lower, 0)
            for k, label in enumerate(self.panel.labels if own or param.name in common else ()):
                value = np.broadcast_to(own.get(label, common.get(param.name, is_log)), param.shape)
                if is_log and not (value > 0).all():
                    message = f"the guess puts '{param.name}' outside its prior's range"
                    raise UsageError(message, prior.span, "guess a value above 0")
                shifts[k, at : at + param.size] = (np.log(value) if is_log else value).ravel()
        return shifts

    @property
    def approximate(self) -> bool:
        return self.inner.approximate or self._order > 0

    @property
    def reported(self) -> Sequence[Variable]:
        return self.program.reported

    @property
    def details(self) -> dict[str, Any]:
        return {"quadrature_nodes": self._order} if self._order else {}

    def is_determined(self, k: int) -> bool:
        """A series with no reading says nothing of a flat start or a flat param of its own."""
        return self._is_read[k] or not self._has_flat

    def _points(self, theta: Floats) -> Floats:
        return np.hstack([theta, np.zeros((len(theta), len(self.owners)))])

    def _in_full(self, wishes: int) -> int:
        is_rough = self.weighed and self._order > 0 and wishes & VALUE_ONLY > 0
        return wishes | REMEMBER | ROUGH * is_rough

    def total(self, series: Integers, theta: Floats, wishes: int) -> Floats:
        """Over these series: each member's log-likelihood, and then any gradient."""
        wishes = self._in_full(wishes)
        rows = np.diff(self.panel.bounds)[series].sum() * len(theta) if self._errands else 0
        if not self._errands or rows < max(spreading.LEAST_WORK, 1):
            return self._whole.total(series, self._points(theta), wishes)
        blocks = blocks_of(series)
        shares = np.array_split(np.arange(len(blocks) - 1), self._errands.slots)
        cuts = [blocks[own[0] : own[-1] + 2] for own in shares if len(own)]
        parts = [(series[own[0] : own[-1]], own - own[0], theta, wishes) for own in cuts]
        return in_order(np.concatenate(self._errands.each(PanelLikelihood.by_block, parts)))

    def by_block(self, series: Integers, blocks: Integers, theta: Floats, wishes: int) -> Floats:
        """On a worker. It remembers nothing, so any other can take its place."""
        return self._whole.by_block(series, blocks, self._points(theta), wishes & ~REMEMBER)

    def _total(self, theta: Floats, inside: Flags, wishes: int) -> tuple[Floats, Floats]:
        found = self.total(self.read, theta[inside], wishes | TOGETHER * (not self.owners))
        values, slopes = np.full(len(theta), -np.inf), np.zeros(theta.shape)
        values[inside] = found[:, 0]
        if not wishes & VALUE_ONLY:
            slopes[inside] = found[:, 1 : 1 + self.width]
        return values, slopes

    def evaluate(self, theta: Floats, inside: Flags, rng: object = None) -> Sums:
        kept = np.where(inside[:, None], theta, np.nan)
        return Sums(self, kept, self._total(theta, inside, VALUE_ONLY)[0])

    def gradient(self, theta: Floats, inside: Flags) -> tuple[Floats, Floats]:
        return self._total(theta, inside, 0)

    def peaks(self, theta: Floats, series: Integers | None = None) -> Found:
        """Of these series or of all: each one's log-likelihood, and the peak of its effects."""
        series = np.arange(len(self.panel)) if series is None else series
        return self._whole.each(series, self._points(theta)[None], self._in_full(VALUE_ONLY))

    def sd_steps(self, found: Found) -> Floats:
        """As (series, member, step, coordinate): independent steps of one sd from the peaks."""
        flat, count, lead = self.maximised, len(self.owners), found.values.shape
        steps, rest = np.zeros((*lead, count, count)), count - flat
        steps[..., :flat, :flat] = found.roots[..., : flat**2].reshape(*lead, flat, flat)
        steps[..., flat:, flat:] = found.roots[..., flat**2 :].reshape(*lead, rest, rest)
        return steps.swapaxes(-1, -2)

    def followed(self, points: Floats) -> Floats:
        """Each series' points, with the integrated coordinates at their peak given the others."""
        return self._integral.each(np.arange(len(self.panel)), points).points

    def own_theta(self, points: Floats, series: Integers) -> Floats:
        """The `theta` of `program`, from points as (series, member, column)."""
        if not self.owners:
            return points
        flat, found = points.reshape(-1, points.shape[-1]), self._effects
        inputs = np.array([self.panel.series[k].inputs[0] for k in series])
        given = {**self.program.constants, **split_columns(found.point, flat)}
        given |= by_symbol(self.program.inputs, "input", inputs.repeat(points.shape[1], axis=0))
        (theta,) = evaluate_batch([found.theta], given, len(flat))
        return np.array(theta).reshape(*points.shape[:2], -1)

    @contextmanager
    def filter_on(self, k: int) -> Iterator[Smoothing]:
        """The filter on one series, whose errors name it."""
        check_in()
        try:
            with reporting_to(None):
                yield self.inner.on(self.panel.series[k])
        except DriftlineError as error:
            raise error.about(self._subject(k)) from None

    def _subject(self, k: int) -> str:
        return f"{self.column} {quoted(self.panel.labels[k])}"

    def _at_peaks(self, theta: Floats) -> Iterator[tuple[int, Floats]]:
        """Each series that is `read`, with its own `theta`."""
        if not self.owners:
            return ((k, theta) for k in self.read.tolist())
        own = self.own_theta(self.peaks(theta, self.read).points, self.read)
        return zip(self.read, own, strict=True)

    def filter_concerns(self, theta: Floats) -> list[Concern]:
        found, rng = {}, np.random.default_rng(0)
        may_warn = self._engine is not None and self._engine.may_warn
        for k, own in self._at_peaks(theta) if len(theta) and may_warn else ():
            with self.filter_on(k) as alone:
                batch = alone.evaluate(own, np.ones(len(own), bool), rng)
                found[self.panel.labels[k]] = batch.concerns()
        return about_series(self.column, found)

    def explain(self, theta: Floats) -> InferenceError:
        """Why these params have no likelihood, from the series that most of them fail on."""
        theta = theta[~np.isnan(theta).any(axis=1)][:POINTS]
        if not len(theta):
            return InferenceError("the params lie outside their priors")
        found = self.peaks(theta, self.read)
        at = int((found.values == -np.inf).sum(axis=1).argmax())
        k, lost = self.read[at], found.values[at] == -np.inf
        own = self.own_theta(found.points[at : at + 1], self.read[at : at + 1])[0]
        with self.filter_on(k) as alone:
            batch = alone.evaluate(own, lost, np.random.default_rng(0))
        if not self.owners or (batch.log_likelihood == -np.inf).all():
            return batch.failure().about(self._subject(k))
        names = listed([quoted(param.name) for param in dict.fromkeys(self.owners)])
        hint = "use --filter smc"
        if self._has_flat:
            hint = "give it a proper distribution, start it with --guess, or fix it with --set"
        message = f"{self._subject(k)}: the likelihood has no smooth peak in {names}"
        return InferenceError(message, self.owners[0].span, hint)

    def doubts(self, theta: Floats, rng: np.random.Generator) -> list[Concern]:
        found: dict[str, list[Concern]] = {}
        for k, own in self._at_peaks(theta) if self.inner.approximate else ():
            with self.filter_on(k) as alone:
                found[self.panel.labels[k]] = alone.doubts(own, rng)
        for k in self._with_other_peaks(theta[:1], rng) if self.owners else ():
            message = "Its own params have another peak, which the estimates take no account of."
            remedy = "Rule that out in the model, or use --filter smc."
            concern = Concern("several-peaks", message, remedy, serious=True)
            found.setdefault(self.panel.labels[k], []).append(concern)
        return about_series(self.column, found)

    def _with_other_peaks(self, theta: Floats, rng: np.random.Generator) -> Integers:
        first, low = self.peaks(theta, self.read), self.width
        points = first.points.repeat(RESTARTS, axis=1)
        jumps = RESTART_SPREAD * rng.standard_normal((RESTARTS // 2, len(self.owners)))
        points[..., low:] += np.vstack([jumps, -jumps])
        others = self._whole.unstarted().each(self.read, points)
        gaps = (others.points - first.points)[..., None, low:] @ np.linalg.pinv(
            self.sd_steps(first)
        )
        far = np.linalg.norm(gaps[..., 0, :], axis=-1) > OTHER_PEAK
        least = first.values + (1e-3 if self.maximised == len(self.owners) else -NEGLIGIBLE_PEAK)
        return self.read[(far & (others.values > least)).any(axis=1)]

    def draw_effects(
        self, k: int, theta: Floats, rng: np.random.Generator, count: int, copies: int = 1
    ) -> tuple[Floats, Floats]:
        """A series' own `theta` for `copies` of each member, and their log weights. Each is chosen
        from `count` times `POINTS` draws of the effects that are integrated out."""
        log_weights, series = np.zeros(len(theta) * copies), np.array([k])
        if not self.owners:
            return theta.repeat(copies, axis=0), log_weights
        found = self.peaks(theta, series)
        points, flat = found.points[0].repeat(copies, axis=0), self.maximised
        if size := len(self.owners) - flat:
            steps, draws = self.sd_steps(found)[0, :, flat:, flat:], count * POINTS
            ranks = np.broadcast_to(np.arange(draws)[:, None], (len(points), draws, size))
            shares = (rng.permuted(ranks, axis=1) + rng.random(ranks.shape)) / draws
            cloud = points[:, None].repeat(draws, axis=1)
            with np.errstate(all="ignore"):
                logits = np.log(shares / (1 - shares))
                cloud[..., -size:] += TAIL * logits @ steps.repeat(copies, axis=0)
                logs = self._joint.each(series, cloud.reshape(1, -1, cloud.shape[-1])).values
                logs = logs.reshape(-1, draws) - np.log(shares * (1 - shares) / TAIL).sum(axis=2)
                volumes = np.log(steps.diagonal(axis1=1, axis2=2)).sum(axis=1)
                logs += (volumes - found.values[0]).repeat(copies)[:, None]
                logs[~(logs < math.inf)] = -math.inf
                log_weights = log_mean_exp(logs)
            picks = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
            points = cloud[np.arange(len(picks)), picks]
        return self.own_theta(points[None], series)[0], log_weights

    def draw_series(
        self, k: int, theta: Floats, rng: np.random.Generator, count: int = 1
    ) -> tuple[Floats, Floats]:
        """As `draw_paths` for one series. The weights' variance falls with `count`."""
        own, log_weights = self.draw_effects(k, theta, rng, count)
        count = count if self.inner.approximate else 1
        with self.filter_on(k) as alone:
            paths, logs = alone.draw_paths(own.repeat(count, axis=0), rng)
        if not self.inner.approximate:
            return paths, log_weights
        logs = np.where(logs < np.inf, logs, -np.inf).reshape(-1, count)
        picks = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        return paths[np.arange(len(picks)) * count + picks], log_weights + log_mean_exp(logs)

    def log_weights(self, theta: Floats, paths: int, rng: np.random.Generator) -> Floats:
        """Its parts are the series that are read."""
        found = np.empty((len(theta), paths, len(self.read)))
        for at, k in enumerate(self.read.tolist()):
            if self.owners:
                seed = rng.integers(2**63)
                for m, one in enumerate(theta):
                    found[m, :, at] = self._with_effects(k, one, paths, np.random.default_rng(seed))
                continue
            with self.filter_on(k) as alone:
                found[..., at] = alone.log_weights(theta, paths, rng)[..., 0]
        return found

    def _with_effects(self, k: int, theta: Floats, paths: int, rng: np.random.Generator) -> Floats:
        own, log_weights = self.draw_effects(k, theta[None], rng, 1, paths)
        if not self.inner.approximate:
            return log_weights
        with self.filter_on(k) as alone:
            return log_weights + alone.draw_paths(own, rng)[1]

    def draw_paths(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        parts = [self.draw_series(k, theta, rng) for k in range(len(self.panel))]
        paths, log_weights = zip(*parts, strict=True)
        return np.concatenate(paths, axis=1), np.sum(log_weights, axis=0)

    def smooth(self, theta: Floats) -> Floats:
        """With the effects that are found around the filter held at their peaks."""
        return self.smooth_at(self.peaks(theta).points)

    def smooth_at(self, points: Floats) -> Floats:
        """From points as (series, member, column)."""
        bounds, series = self.panel.bounds, np.arange(len(self.panel))
        shape = (
            points.shape[1],
            int(bounds[-1]),
            sum(v.size for v in self.reported),
            2 + len(self.levels),
        )
        require_memory(3 * NUMBER * math.prod(shape), "the number of rows")
        theta, tables = self.own_theta(points, series), np.full(shape, np.nan)
        left, engine = np.ones(len(series), bool), self._engine
        if isinstance(engine, GaussianEngine) and not (self.owners or self._has_flat):
            stack, together = (
                stacked(self.program.clock, self.panel.series),
                engine.on(self.panel.joined),
            )
            left[:] = False
            for m in range(len(tables)):
                with reporting_to(None):
                    tables[m], _, done = together.each_series(stack, theta[:, m], True)
                left |= ~done
        for k in series[left]:
            if self.is_determined(k):
                with self.filter_on(k) as alone:
                    tables[:, bounds[k] : bounds[k + 1]] = alone.smooth(theta[k])
        return tables
