"""The steps of `fit --method mle`: search, standard errors, states and warnings."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.limits import SAMPLING_SHARE, stoppable, unfinished, unstoppable
from driftline.compiler.kernels.prior import prior_gradient_obstacle
from driftline.compiler.priors import prior_of
from driftline.compiler.structure.angles import element_periods
from driftline.inference.core.engine import summaries_of
from driftline.inference.core.job import Job, Services, Unsuited, Workers
from driftline.inference.core.likelihood import DifferentiableLikelihood, Evaluation
from driftline.inference.core.results import Run, levels_for
from driftline.inference.core.snapshots import Saver, restoring
from driftline.inference.core.weights import jackknife_error, log_mean_exp
from driftline.inference.execution.errands import Errands
from driftline.inference.execution.journal import Journal, journalled
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.sums.likelihood import PanelLikelihood
from driftline.inference.parameters.mle import panels, searches
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.mle.correction import correction_concerns, find_correction
from driftline.inference.parameters.mle.errors import SHARE, error_concerns, find_errors
from driftline.inference.parameters.mle.guesses import Guess, read_guess
from driftline.inference.parameters.mle.states import NUDGE, states_at
from driftline.inference.parameters.mle.surface import ExactSurface, Surface
from driftline.inference.parameters.mle.unfinished import best_so_far, race_so_far
from driftline.inference.parameters.posterior import Posterior

if TYPE_CHECKING:
    from driftline.inference.parameters.mle.iterated import Race

REPLICATES = 32  # particle filters at the estimate, for the log-likelihood's standard error
NOISY_SHARE = 0.05  # of a variance, that the noise in a fitted curvature can lend a level step
SHIFT_THAT_FAILS = 2.0  # standard errors. In a panel they shrink, while a bias stays
SEARCHING_SHARE = 0.95  # of any time limit
LARGEST_RESOLVED = 1e12  # past this log-likelihood, rounding hides a step that matters

UNFINISHED = Concern(
    "search-unfinished",
    "The search had not come to rest, so these values may not be the maximum.",
    "Start nearer to it with --guess, or use --method smc.",
    serious=True,
)
_KINK = Concern(
    "no-clear-peak",
    "The likelihood has a kink at its peak, so the standard errors are rough: they come from its "
    "average curvature nearby.",
    "Use --method smc for intervals.",
)


def fit(job: Job, services: Services) -> Run:
    """Raises `Unsuited` if the job has a `fallback` to particles, and that would do better."""
    assert job.filter
    guess, began = read_guess(job.program, job.options.guess), time.perf_counter()
    if job.fallback and job.options.particles:
        raise Unsuited("--particles asks for a particle filter")
    if not job.shared_program.free_params and job.filter.has_gradient(job.program):
        return panels.without_search(job)
    with unstoppable():
        surface = surface_of(job, services.cluster)
    if surface is None:
        return _fit_noisy(job, services, guess)
    guess = {p.name: guess[p.name] for p in job.shared_program.params if p.name in guess}
    compiling, run = time.perf_counter() - began, None
    done, save = resumed_searches(job, services.saver)
    peaks = list(done)

    def keep(found: list[Peak]) -> None:
        peaks[:] = found
        if save:
            save(found)

    with stoppable(SEARCHING_SHARE):
        run = _fit_exact(job, surface, guess, done, keep)
    if run is None:
        peak, lack = best_so_far(surface, peaks)
        with unstoppable():
            run = result_of(surface.posterior, peak, surface.evaluate(peak.z[None]), peaks)
        run.aic = None if job.panel else run.aic  # the series' own params were not counted
        run.concerns = [unfinished(lack), *(c for c in run.concerns if c is not UNFINISHED)]
    run.compile_seconds = compiling
    return run


def surface_of(job: Job, cluster: Workers | None = None) -> Surface | None:
    """None if the likelihood has Monte Carlo error."""
    assert job.filter
    program, readings = job.shared_program, job.series.observations
    exact: DifferentiableLikelihood | None = None
    likelihood: DifferentiableLikelihood | FilterLikelihood
    if job.filter.has_gradient(job.program):
        likelihood = exact = job.differentiable_likelihood(cluster)
    elif not job.panel and (engine := job.inner_engine()).exact:
        likelihood = FilterLikelihood(engine, 1, cluster=cluster)
    else:
        return None
    rng = np.random.default_rng(job.options.seed)
    posterior = Posterior(program, prior_of(program), likelihood, rng)
    if exact and not prior_gradient_obstacle(program, with_prior=False):
        surface: Surface = ExactSurface(posterior, exact, readings)
    else:
        surface = Surface(posterior, readings)
    if exact:
        surface.evaluate(np.empty((0, posterior.prior.dimension)))  # to compile it now
    if cluster and isinstance(likelihood, FilterLikelihood):  # which keeps nothing between calls
        surface.errands = Errands(cluster, surface_of, job)
    return surface


def checked_maximum(
    job: Job, surface: Surface, guess: Guess, done: Sequence[Peak], keep: searches.Keep
) -> tuple[Run, Peak]:
    """`maximise`, and then check any approximation. Raises `Unsuited` as `fit` does."""
    try:
        run, peak = maximise(surface, guess, job.options.starts, done, keep)
    except InferenceError as failure:
        if job.fallback:
            raise Unsuited(failure.message) from None
        raise
    likelihood = cast(DifferentiableLikelihood, surface.posterior.likelihood)
    if likelihood.approximate:
        _check_approximation(job, surface, likelihood, peak, run)
    elif job.panel and job.options.self_check:  # a series' own params may have a higher peak
        rng = np.random.default_rng([job.options.seed, 1])
        run.concerns += likelihood.doubts(surface.at(peak.z[None])[0], rng)
    return run, peak


def _fit_exact(
    job: Job, surface: Surface, guess: Guess, done: Sequence[Peak], keep: searches.Keep
) -> Run:
    run, peak = checked_maximum(job, surface, guess, done, keep)
    likelihood = cast(DifferentiableLikelihood, surface.posterior.likelihood)
    if isinstance(likelihood, PanelLikelihood):
        theta = surface.at(np.vstack([peak.z, peak.z + NUDGE * peak.axes]))[0]
        panels.add_series(run, job, likelihood, theta)
    elif len(periods := element_periods(job.program, likelihood.reported)):
        table = states_at(
            lambda z: likelihood.smooth(surface.at(z[None])[0])[0],
            peak,
            periods,
            levels_for(job.options),
        )
        run.states = summaries_of(likelihood.reported, table)
    return run


def _check_approximation(
    job: Job, surface: Surface, likelihood: DifferentiableLikelihood, peak: Peak, run: Run
) -> None:
    failures, measured = [] if peak.at_rest else [UNFINISHED], []
    if job.options.self_check:
        rng = np.random.default_rng([job.options.seed, 1])
        doubts = likelihood.doubts(surface.at(peak.z[None])[0], rng)
        found = find_correction(surface, likelihood, peak, job.options.seed)
        run.details["correction"], measured = found._asdict(), correction_concerns(found)
        is_far = job.panel and found.shift_in_se > SHIFT_THAT_FAILS
        failures += doubts + ([] if found.is_reliable and not is_far else measured)
        run.concerns += doubts + measured
    if failures and job.fallback:
        raise Unsuited(f"with {job.filter and job.filter.name}: {failures[0].message}")


def maximise(
    surface: Surface,
    guess: Guess | None = None,
    count: int | None = None,
    done: Sequence[Peak] = (),
    keep: searches.Keep | None = None,
) -> tuple[Run, Peak]:
    """All but the states, for a likelihood with no Monte Carlo error. See `find_peaks`."""
    peaks = searches.find_peaks(surface, guess, count, done, keep)
    best = searches.highest(surface, peaks, first_wins=bool(guess))
    run = result_of(surface.posterior, best, surface.evaluate(best.z[None]), peaks)
    run.concerns += searches.peak_concerns(surface, peaks, best)
    run.concerns += [_KINK] * bool(best.rough and best.at_rest and len(best.axes))
    run.details["gradient"] = "exact" if isinstance(surface, ExactSurface) else "differences"
    if searches.mirror_images(surface, peaks, best):
        run.notices.append(
            "other values fit exactly as well, as when labels swap or signs flip; details.starts "
            "lists them, and --guess chooses among them"
        )
    return run, best


def resumed_searches(job: Job, saver: Saver | None) -> tuple[list[Peak], searches.Keep | None]:
    """The searches that a checkpoint holds, and how to add to them."""
    if saver is None:
        return [], None
    with restoring():
        saved = (saver.latest or {}).get("peaks", [])
        done = [Peak(**peak)._replace(edges=tuple(peak["edges"])) for peak in saved]

    def keep(peaks: list[Peak]) -> None:
        saver.offer(job.series, len(job.series), lambda: {"peaks": [p._asdict() for p in peaks]})

    return done, keep


def resumed_race(
    job: Job, services: Services, guess: Guess
) -> tuple[Race, FilterLikelihood, Callable[[Race], None]]:
    """The searches of a noisy likelihood, as any checkpoint holds them, and how to save them."""
    from driftline.inference.parameters.mle import iterated

    likelihood = FilterLikelihood(job.inner_engine(), 1, cluster=services.cluster)
    race = iterated.new_race(likelihood, guess, np.random.default_rng([job.options.seed, 2]))
    if services.cluster:
        race.errands = Errands(services.cluster, iterated.walker_of, job)
    return race, likelihood, resume_race(race, job, services.saver)


def resume_race(race: Race, job: Job, saver: Saver | None) -> Callable[[Race], None]:
    """Returns how to save it."""
    if saver and saver.latest and "race" in saver.latest:
        race.restore(saver.latest["race"])

    def keep(_race: Race) -> None:
        if saver:
            saver.offer(job.series, len(job.series), lambda: {"race": race.snapshot()})

    return keep


def _fit_noisy(job: Job, services: Services, guess: Guess) -> Run:
    from driftline.inference.parameters.mle import noisy
    from driftline.inference.parameters.tuning import Tuner

    race, likelihood, keep = resumed_race(job, services, guess)
    engine, saver = likelihood.plain, services.saver
    saved = (saver and saver.latest) or {}

    def finish(journal: Journal | None) -> Run:
        tuner = Tuner.of(engine, job.program, services.cluster, journal)
        found = noisy.polished(tuner, race)
        posterior, peak, error, concerns, notices = (
            noisy.unpolished(tuner, race) if isinstance(found, str) else found
        )
        z = np.tile(peak.z, (max(job.options.replicates or REPLICATES, 2), 1))
        run = result_of(posterior, peak, posterior.populate(z).batch)
        run.concerns += [*concerns, *race.disagreement()]
        run.notices += notices
        run.details["starts"] = race.details()
        if isinstance(found, str):
            run.notices.append(f"there are no standard errors, as {found}; profile gives intervals")
        else:
            run.details["monte_carlo_error_in_se"] = round(error, 3)
        try:
            with stoppable() as work:
                run.states = noisy.states_at(posterior, tuner.likelihood, peak)
            if work.stopped:
                run.concerns.append(unfinished("there are no states"))
        except InferenceError as failure:
            run.notices.append(f"the states could not be smoothed: {failure.message}")
        run.compile_seconds = engine.compile_seconds + race.walker.compile_seconds
        return run

    with stoppable(SAMPLING_SHARE):
        race.run(keep)
        if saver is None:
            return finish(None)
        ended = {"race": race.snapshot()}
        rest = Saver(saved if "journal" in saved else None, lambda own: saver.accept(own | ended))
        return journalled(finish, rest, job.series)
    run = race_so_far(race, np.random.default_rng([job.options.seed, 3]))
    run.compile_seconds = engine.compile_seconds + race.walker.compile_seconds
    return run


def result_of(
    posterior: Posterior, peak: Peak, batch: Evaluation, ended: Sequence[Peak] = ()
) -> Run:
    """The estimates with their errors, and the log-likelihood from a `batch` at the peak."""
    program, prior, likelihood = posterior.program, posterior.prior, posterior.likelihood
    if batch.log_likelihood.max() == -np.inf:
        raise batch.failure()
    height = float(log_mean_exp(batch.log_likelihood))
    errors = find_errors(posterior, peak, SHARE if likelihood.exact else NOISY_SHARE)
    unfinished = not peak.at_rest or height > LARGEST_RESOLVED
    ended = ended or [peak._replace(log_likelihood=height)]
    ends = prior.values(np.array([search.z for search in ended]))
    details = {
        "not_identified": [label for group in errors.inseparable for label in group],
        "on_edge": list(errors.on_edge),
        "starts": [
            {
                "log_likelihood": search.log_likelihood,
                "converged": bool(search.at_rest),
                "parameters": {name: values[k].tolist() for name, values in ends.items()},
            }
            for k, search in enumerate(ended)
        ],
    }
    counted = prior.dimension + sum(draw.value.size for draw in program.flat_starts)
    return Run(
        "mle",
        estimates=errors.estimates,
        covariance=errors.covariance,
        log_likelihood=height,
        log_likelihood_se=None if likelihood.exact else jackknife_error(batch.log_likelihood),
        aic=2 * counted - 2 * height,
        concerns=[*batch.concerns(), *[UNFINISHED] * unfinished, *error_concerns(errors)],
        details=likelihood.details | details,
    )
