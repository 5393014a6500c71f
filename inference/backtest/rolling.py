"""Carry filters and params from one origin to the next, and forecast from each.

The draws of a fit are reweighted by each new row, and fitted again to the rows so far when too few
of them count. Random numbers depend only on the seed and the origin.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DriftlineError
from driftline.common.limits import SAMPLING_SHARE, is_unfinished, sharing, stoppable, unfinished
from driftline.common.progress import progress
from driftline.common.wording import counted
from driftline.compiler.columns import by_name
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.past import fully_read, leaves_nothing_to_draw
from driftline.compiler.structure.angles import element_periods
from driftline.inference import jobs, registry
from driftline.inference.backtest import ahead, scores
from driftline.inference.core import circles
from driftline.inference.core.engine import random_keys
from driftline.inference.core.job import Job, Services
from driftline.inference.core.memory import NUMBER, require_memory
from driftline.inference.core.results import QUANTILES, PointEstimate, Run
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import effective_share
from driftline.inference.states.filtering import (
    LEAST_POOLED_ESS,
    PARTICLES,
    collapse_concerns,
    collapsed_below,
)
from driftline.inference.states.in_haste import theta_of

EXACT_FILTERS, PARTICLE_FILTERS, PARTICLES_IN_EACH = 1000, 250, 256
REFIT_BELOW = 0.3  # the draws' ESS, as a share of their number
LEAST_SUPPORT = 3  # effective particles and draws, behind a log score


class Plan(NamedTuple):
    """`inner` is the filter inside each fit. Given `draws`, as (chain, draw, *shape), stand in
    for the fits, and are never reweighted."""

    first: int
    steps: int
    inner: str = "auto"
    draws: Mapping[str, Floats] | None = None


def backtest(plan: Plan, job: Job, services: Services) -> Run:
    """Its `details` hold the `scores`, those of the `naive` forecast, and the `forecasts`."""
    series, run = job.series, Run(job.method.name, details={"fits": []})
    shape = len(series) - plan.first, plan.steps, series.observations.shape[1], len(ahead.FIELDS)
    require_memory(4 * NUMBER * math.prod(shape), "--steps, or raise --first")
    table, done, filters = np.full(shape, np.nan), 0, None
    with stoppable():
        filters = _Filters(plan, job, services, run)
        while done < len(table) and filters.reach(plan.first + done):
            table[done] = filters.forecast()
            done += 1
            progress("backtest", done, len(table))
    if filters:
        filters.conclude()
    kinds = {(concern.code, concern.serious): concern for concern in reversed(run.concerns)}
    run.concerns = [*reversed(kinds.values())]  # each fit would say much the same
    if done < len(table):
        run.concerns.append(unfinished(f"only {done:,} of {len(table):,} origins were scored"))
    _score(run, job, plan, table[:done])
    return run


class _Filters:
    """A filter for each draw of the params. It notes its fits and concerns in the `run`."""

    def __init__(self, plan: Plan, job: Job, services: Services, run: Run) -> None:
        self._plan, self._job, self._services, self._run = plan, job, services, run
        method, program = job.method, job.program
        if method.deterministic and plan.draws is None and program.shortcut is None:
            program = method.promoted("forecast", program)
        self._program = program = dataclasses.replace(program, outputs=())
        self._as_normals = method.exact_if_linear and ahead.reads_normals(program)
        self._engine = method.new_engine(program, job.series, job.options, self._as_normals)
        self._learns = plan.draws is None and bool(program.free_params)
        self._ess = np.full(len(job.series), np.inf)
        self._may_fit, self._has_begun = self._learns, False

    def reach(self, rows: int) -> bool:
        """Take the rows up to an origin. False if there was no time for the first fit."""
        if self._has_begun:
            self._advance(rows)
            weights = self._log_weights()
            is_worn = weights.max() == -np.inf or effective_share(weights) < REFIT_BELOW
        if not self._has_begun or (self._may_fit and is_worn):
            draws = self._fit(rows) if self._learns else self._plan.draws or {}
            if self._learns and not draws:
                return False
            self._start(draws, rows)
        if self._bank.log_likelihood.max() == -np.inf:
            raise self._bank.failure()
        return True

    def forecast(self) -> Floats:
        rng = np.random.default_rng([self._job.options.seed, self._bank.row])
        return self._forecaster.forecast(self._log_weights(), self._plan.steps, rng)

    def conclude(self) -> None:
        self._run.compile_seconds += self._engine.compile_seconds
        if not self._has_begun:
            return
        bank = self._bank
        self._run.concerns += [c for c in bank.concerns() if c.code != "undetermined-start"]
        self._run.details["draws"] = len(bank)
        if not self._engine.exact:
            particles = bank.particles * len(bank)
            least = collapsed_below(particles) if len(bank) == 1 else LEAST_POOLED_ESS
            self._run.concerns += collapse_concerns(self._job.series, self._ess, particles, least)
            self._run.details["particles"] = bank.particles

    def _log_weights(self) -> Floats:
        now = self._bank.log_likelihood
        with np.errstate(invalid="ignore"):
            return np.where(now > -np.inf, now - self._at_fit if self._learns else 0.0, -np.inf)

    def _fit(self, rows: int) -> Mapping[str, Floats]:
        job, run, subject = self._job, self._run, f"the fit to the first {counted(rows, 'row')}"
        series, program = job.series.first_rows(rows), job.program
        if leaves_nothing_to_draw(program, series.observations, series.steps):
            program = fully_read(program)
        choice = registry.choose("fit", "auto", program, self._plan.inner)
        try:
            with sharing(SAMPLING_SHARE):
                fit = jobs.run(choice.job(series, job.options), self._services)
        except DriftlineError as error:
            hint = f"in {subject}: {error.hint or 'raise --first'}"
            raise error.with_hint(hint) from None
        self._may_fit = not is_unfinished(fit.concerns)
        run.concerns += [concern.about(subject) for concern in fit.concerns]
        run.compile_seconds += fit.compile_seconds
        run.details["fits"].append(rows)
        run.details["params_by"] = fit.method
        return fit.draws

    def _start(self, draws: Mapping[str, Floats], rows: int) -> None:
        engine, options = self._engine, self._job.options
        rng = np.random.default_rng([options.seed, rows, 1])
        theta = theta_of(self._program, draws) if draws else flat_parameters(self._program, {}, 1)
        most = EXACT_FILTERS if engine.exact else PARTICLE_FILTERS
        theta = theta[rng.permutation(len(theta))[:most]]
        usual = max(PARTICLES // len(theta), PARTICLES_IN_EACH)
        particles = 1 if engine.exact else options.particles or usual
        self._bank = engine.start(theta.copy(), random_keys(rng, len(theta)), particles)
        self._forecaster = ahead.Forecaster(self._bank, theta, self._as_normals)
        self._has_begun = True
        self._run.estimates = {
            name: PointEstimate(np.median(values, (0, 1)), values.std((0, 1)))
            for name, values in draws.items()
        }
        self._advance(rows)
        self._at_fit = self._bank.log_likelihood.copy()

    def _advance(self, rows: int) -> None:
        bank = self._bank
        if self._engine.exact:
            bank.advance(rows)
        for row in range(bank.row, rows):
            bank.advance(row + 1)
            self._ess[row] = bank.ess[bank.log_likelihood > -np.inf].sum()


def _score(run: Run, job: Job, plan: Plan, table: Floats) -> None:
    obs, readings = job.program.observations, job.series.observations
    periods = element_periods(job.program, obs)
    rows = plan.first + np.arange(len(table))[:, None] + np.arange(plan.steps)
    padded = np.vstack([readings, np.full((plan.steps, readings.shape[1]), np.nan)])
    observed = padded[rows]
    found = dict(zip(ahead.FIELDS, np.moveaxis(table, -1, 0), strict=True))
    mean, sd = (p[: len(table)] for p in scores.naive(readings, periods, plan.first, plan.steps))
    mean = np.where(np.isnan(found["mean"]), np.nan, mean)
    reach = NormalDist().inv_cdf(QUANTILES[-1]) * sd
    crps = scores.normal_crps(mean, sd, circles.nearest_turn(observed, mean, periods))
    naive = {"mean": mean, "q05": mean - reach, "q95": mean + reach, "crps": crps}

    def by_obs(fields: Mapping[str, np.ndarray]) -> dict[str, dict[str, Any]]:
        parts = {key: by_name(obs, values) for key, values in fields.items()}
        return {v.name: {key: part[v.name] for key, part in parts.items()} for v in obs}

    is_rough = found.pop("support") < LEAST_SUPPORT
    is_lacking = np.isnan(found["mean"]) & ~np.isnan(observed)
    run.details |= {
        "origins": len(table),
        "scores": by_obs(scores.averaged(found, observed, periods)),
        "naive": by_obs(scores.averaged(naive, observed, periods)),
        "forecasts": by_obs(found | {"observed": observed}),
    }

    def which(flags: np.ndarray) -> str:
        place = job.series.place(int(rows[flags.any(axis=-1)].min()))
        return f"{counted(int(flags.sum()), 'forecast')}, first for {place}"

    if is_rough.any():
        message = (
            f"The reading lay beyond nearly all the particles or draws of {which(is_rough)}. The "
            "log score is likely too low, and is missing if none could give the reading."
        )
        remedy = "Check that row for an outlier, raise --particles, or go by the CRPS."
        run.concerns.append(Concern("rough-log-score", message, remedy))
    if is_lacking.any():
        message = (
            f"The scores leave out {which(is_lacking)}, as the rows before did not determine "
            "what Flat() leaves free, or the model gave no valid value."
        )
        run.concerns.append(Concern("forecasts-left-out", message, "Raise --first."))
