"""Carry filters and params from one origin to the next, and forecast from each.

The draws of a fit are reweighted by each new row, and fitted again to the rows so far when too few
of them count. Random numbers depend only on the seed, the origin and any series' label.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from driftline.common.concerns import Concern, about_series
from driftline.common.errors import DriftlineError, about
from driftline.common.limits import SAMPLING_SHARE, is_unfinished, sharing, stoppable, unfinished
from driftline.common.progress import progress
from driftline.common.wording import counted, quoted
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.angles import element_periods
from driftline.compiler.transforms.each import one_series
from driftline.compiler.transforms.past import fully_read, leaves_nothing_to_draw
from driftline.inference import jobs, registry
from driftline.inference.backtest import ahead, scores
from driftline.inference.core import circles
from driftline.inference.core.engine import Engine, random_keys
from driftline.inference.core.job import Job, Services
from driftline.inference.core.memory import NUMBER, require_memory
from driftline.inference.core.panel import Panel, seed_for
from driftline.inference.core.results import QUANTILES, PointEstimate, Run
from driftline.inference.core.series import Floats, Integers, Series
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

Fields = dict[str, Floats]  # of forecasts, each as (origin, horizon, element)


class Plan(NamedTuple):
    """`inner` is the filter inside each fit. Given `draws`, as (chain, draw, *shape), stand in
    for the fits, and are never reweighted. In a panel, `first` counts the times of all the series,
    and `ranks` has for each series the place of each row among those times."""

    first: int
    steps: int
    inner: str = "auto"
    draws: Mapping[str, Floats] | None = None
    ranks: Sequence[Integers] = ()
    given: Panel | None = None  # as it was read, for the fits


def backtest(plan: Plan, job: Job, services: Services) -> Run:
    """Its `details` hold the `scores`, those of the `naive` forecast, and the `forecasts`.

    In a panel, each series that was forecast has its own, and the whole has the pooled scores.
    """
    run, tracks = Run(job.method.name, details={"fits": []}), _tracks(plan, job)
    origins, done, filters = 1 + max(t.ranks[-1] for t in tracks) - plan.first, 0, None
    with stoppable():
        filters = _Filters(plan, job, services, run, tracks)
        while done < origins and filters.reach(plan.first + done):
            filters.forecast()
            done += 1
            progress("backtest", done, origins)
    if filters:
        filters.conclude()
    kinds = {(concern.code, concern.serious): concern for concern in reversed(run.concerns)}
    run.concerns = [*reversed(kinds.values())]  # each fit would say much the same
    if done < origins:
        run.concerns.append(unfinished(f"only {done:,} of {origins:,} origins were scored"))
    parts = {track.label: _score(track, job.program, plan.steps) for track in tracks}
    if job.panel:
        run.concerns += about_series(
            str(job.program.series_column), {t.label: t.run.concerns for t in tracks}
        )
        run.series = {track.label: track.run for track in tracks if track.forecasts}
        pooled = (
            {key: np.concatenate([own[k][key] for own in parts.values()]) for key in first}
            for k, first in enumerate(next(iter(parts.values())))
        )
        run.details |= _details(job.program, *pooled) | {"origins": done, "forecasts": {}}
    else:
        run.concerns += tracks[0].run.concerns
        run.details |= tracks[0].run.details
    return run


class _Track:
    """One series, with a filter for each draw of the params. Its `run` gets its own concerns."""

    def __init__(
        self, label: str, subject: str, series: Series, ranks: Integers, seed: int, first: int
    ) -> None:
        self.label, self._subject, self.series, self.ranks = label, subject, series, ranks
        self.seed, self.first, self.run = seed, max(self.known_at(first), 1), Run("")
        self.forecasts: list[Floats] = []
        self._ess = np.full(len(series), np.inf)

    def known_at(self, origin: int) -> int:
        return int(np.searchsorted(self.ranks, origin))

    def named(self) -> AbstractContextManager[None]:
        return about(self._subject)

    def start(
        self, engine: Engine, theta: Floats, keys: Any, particles: int, as_normals: bool
    ) -> None:
        self.bank = engine.start(theta.copy(), keys, particles)
        self._forecaster = ahead.Forecaster(self.bank, theta, as_normals)

    def advance(self, origin: int) -> None:
        bank, rows = self.bank, self.known_at(origin)
        with self.named():
            if bank.engine.exact and rows > bank.row:
                bank.advance(rows)
            for row in range(bank.row, rows):
                bank.advance(row + 1)
                self._ess[row] = bank.ess[bank.log_likelihood > -np.inf].sum()

    def forecast(self, log_weights: Floats, steps: int) -> None:
        """Once from each of its rows but the last."""
        if self.bank.row == self.first + len(self.forecasts) < len(self.series):
            rng = np.random.default_rng([self.seed, self.bank.row])
            with self.named():
                self.forecasts.append(self._forecaster.forecast(log_weights, steps, rng))

    def conclude(self) -> None:
        bank, run = self.bank, self.run
        run.concerns += [c for c in bank.concerns() if c.code != "undetermined-start"]
        if not bank.engine.exact:
            particles = bank.particles * len(bank)
            least = collapsed_below(particles) if len(bank) == 1 else LEAST_POOLED_ESS
            run.concerns += collapse_concerns(self.series, self._ess, particles, least)


def _tracks(plan: Plan, job: Job) -> list[_Track]:
    seed, column, series = job.options.seed, job.program.series_column, job.series
    tracks = [_Track("", "", series, np.arange(len(series)), seed, plan.first)]
    if job.panel:
        tracks = [
            _Track(
                label, f"{column} {quoted(label)}", own, ranks, seed_for(seed, label), plan.first
            )
            for label, own, ranks in zip(
                job.panel.labels, job.panel.series, plan.ranks, strict=True
            )
        ]
    count = sum(len(track.series) - track.first for track in tracks) * plan.steps
    size = count * series.observations.shape[1] * len(ahead.FIELDS)
    require_memory(4 * NUMBER * size, "--steps, or raise --first")
    return tracks


class _Filters:
    """The series' filters, and the params that they share. It notes its fits in the `run`."""

    def __init__(
        self, plan: Plan, job: Job, services: Services, run: Run, tracks: list[_Track]
    ) -> None:
        self._plan, self._job, self._services, self._run = plan, job, services, run
        method, program, self._tracks = job.method, job.program, tracks
        if job.panel:
            program = one_series(program)
        elif method.deterministic and plan.draws is None and program.shortcut is None:
            program = method.promoted("forecast", program)
        self._program = program = dataclasses.replace(program, outputs=())
        self._as_normals = method.exact_if_linear and ahead.reads_normals(program)
        self._engine = method.new_engine(program, job.series, job.options, self._as_normals)
        self._learns = plan.draws is None and bool(program.free_params)
        self._may_fit, self._has_begun = self._learns, False

    def reach(self, origin: int) -> bool:
        """Take the rows up to an origin. False if there was no time for the first fit."""
        if self._has_begun:
            for track in self._tracks:
                track.advance(origin)
            weights = self._log_weights()
            is_worn = weights.max() == -np.inf or effective_share(weights) < REFIT_BELOW
        if not self._has_begun or (self._may_fit and is_worn):
            draws = self._fit(origin) if self._learns else self._plan.draws or {}
            if self._learns and not draws:
                return False
            self._start(draws, origin)
        if self._log_likelihood().max() == -np.inf:
            worst = max(self._tracks, key=lambda t: (t.bank.log_likelihood == -np.inf).sum())
            with worst.named():
                raise worst.bank.failure()
        return True

    def forecast(self) -> None:
        log_weights = self._log_weights()
        for track in self._tracks:
            track.forecast(log_weights, self._plan.steps)

    def conclude(self) -> None:
        self._run.compile_seconds += self._engine.compile_seconds
        if not self._has_begun:
            return
        for track in self._tracks:
            track.conclude()
        bank = self._tracks[0].bank
        self._run.details["draws"] = len(bank)
        if not self._engine.exact:
            self._run.details["particles"] = bank.particles

    def _log_likelihood(self) -> Floats:
        return np.sum([track.bank.log_likelihood for track in self._tracks], axis=0)

    def _log_weights(self) -> Floats:
        now = self._log_likelihood()
        with np.errstate(invalid="ignore"):
            return np.where(now > -np.inf, now - self._at_fit if self._learns else 0.0, -np.inf)

    def _fit_job(self, origin: int) -> Job:
        job, program, given = self._job, self._job.program, self._plan.given
        known = {
            track.label: series.first_rows(rows)
            for track, series in zip(
                self._tracks, given.series if given else [job.series], strict=True
            )
            if (rows := track.known_at(origin))
        }
        if all(leaves_nothing_to_draw(program, s.observations, s.steps) for s in known.values()):
            program = fully_read(program)
        choice = registry.choose("fit", "auto", program, self._plan.inner)
        if given is None:
            return choice.job(known[""], job.options)
        panel = dataclasses.replace(given, labels=tuple(known), series=tuple(known.values()))
        return choice._replace(params_only=True).job(panel, job.options)

    def _fit(self, origin: int) -> Mapping[str, Floats]:
        unit = "time" if self._job.panel else "row"
        run, subject = self._run, f"the fit to the first {counted(origin, unit)}"
        job = self._fit_job(origin)
        try:
            with sharing(SAMPLING_SHARE):
                fit = jobs.run(job, self._services)
        except DriftlineError as error:
            hint = f"in {subject}: {error.hint or 'raise --first'}"
            raise error.with_hint(hint) from None
        self._may_fit = not is_unfinished(fit.concerns)
        run.concerns += [concern.about(subject) for concern in fit.concerns]
        run.compile_seconds += fit.compile_seconds
        run.details["fits"].append(origin)
        run.details["params_by"] = fit.method
        return fit.draws

    def _start(self, draws: Mapping[str, Floats], origin: int) -> None:
        engine, options = self._engine, self._job.options
        rng = np.random.default_rng([options.seed, origin, 1])
        theta = theta_of(self._program, draws) if draws else flat_parameters(self._program, {}, 1)
        most = EXACT_FILTERS if engine.exact else PARTICLE_FILTERS
        theta = theta[rng.permutation(len(theta))[:most]]
        usual = max(PARTICLES // len(theta), PARTICLES_IN_EACH)
        particles = 1 if engine.exact else options.particles or usual
        if self._job.panel:  # a forecast takes two copies of each filter
            size = 3 * len(self._tracks) * len(theta) * engine.bytes_for(particles)
            require_memory(size, "--particles, or the number of series")
        for track in self._tracks:
            own = engine
            if self._job.panel:
                own, rng = engine.on(track.series), np.random.default_rng([track.seed, origin, 1])
            track.start(own, theta, random_keys(rng, len(theta)), particles, self._as_normals)
        self._has_begun = True
        self._run.estimates = {
            name: PointEstimate(np.median(values, (0, 1)), values.std((0, 1)))
            for name, values in draws.items()
        }
        for track in self._tracks:
            track.advance(origin)
        self._at_fit = self._log_likelihood()


def _details(program: Program, found: Fields, naive: Fields) -> dict[str, Any]:
    obs, observed = program.observations, found["observed"]
    periods = element_periods(program, obs)

    def by_obs(fields: Mapping[str, np.ndarray]) -> dict[str, dict[str, Any]]:
        parts = {key: by_name(obs, values) for key, values in fields.items()}
        return {v.name: {key: part[v.name] for key, part in parts.items()} for v in obs}

    return {
        "origins": len(observed),
        "scores": by_obs(scores.averaged(found, observed, periods)),
        "naive": by_obs(scores.averaged(naive, observed, periods)),
        "forecasts": by_obs(found),
    }


def _score(track: _Track, program: Program, steps: int) -> tuple[Fields, Fields]:
    """Fill in its run. Returns its forecasts and the naive ones."""
    run, first, readings = track.run, track.first, track.series.observations
    table = np.reshape(track.forecasts, (-1, steps, readings.shape[1], len(ahead.FIELDS)))
    periods = element_periods(program, program.observations)
    rows = first + np.arange(len(table))[:, None] + np.arange(steps)
    padded = np.vstack([readings, np.full((steps, readings.shape[1]), np.nan)])
    observed = padded[rows]
    found = dict(zip(ahead.FIELDS, np.moveaxis(table, -1, 0), strict=True)) | {"observed": observed}
    mean, sd = (p[: len(table)] for p in scores.naive(readings, periods, first, steps))
    mean = np.where(np.isnan(found["mean"]), np.nan, mean)
    reach = NormalDist().inv_cdf(QUANTILES[-1]) * sd
    crps = scores.normal_crps(mean, sd, circles.nearest_turn(observed, mean, periods))
    naive = {"mean": mean, "q05": mean - reach, "q95": mean + reach, "crps": crps}
    is_rough = found.pop("support") < LEAST_SUPPORT
    is_lacking = np.isnan(found["mean"]) & ~np.isnan(observed)
    run.details |= _details(program, found, naive) | {"first": first}

    def which(flags: np.ndarray) -> str:
        place = track.series.place(int(rows[flags.any(axis=-1)].min()))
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
    return found, naive
