"""`mle` on a panel under particle filters: a race of searches, and then the peak's shape."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from driftline.common.concerns import Concern, about_series
from driftline.common.errors import UsageError
from driftline.common.limits import SAMPLING_SHARE, stoppable, unstoppable
from driftline.compiler.ir.columns import by_name
from driftline.compiler.priors import prior_of
from driftline.compiler.transforms.each import own_names, with_effects_as_states
from driftline.inference.core.engine import random_keys
from driftline.inference.core.job import Job, Services, Workers
from driftline.inference.core.results import PointEstimate, Run
from driftline.inference.core.series import Floats
from driftline.inference.execution.errands import Errands
from driftline.inference.panels.particles import effort as efforts
from driftline.inference.panels.particles.filters import Effort, SeriesFilters
from driftline.inference.panels.particles.hierarchy import Hierarchy
from driftline.inference.panels.particles.likelihood import NoisyPanelLikelihood, Sums
from driftline.inference.panels.particles.paths import add_states
from driftline.inference.panels.particles.peaks import Climber, Place, first_place
from driftline.inference.panels.particles.scoring import Scorer, has_scores
from driftline.inference.panels.particles.walking import PanelWalker, places
from driftline.inference.parameters.mle import fitting, iterated, noisy
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.mle.errors import error_concerns, find_errors
from driftline.inference.parameters.mle.guesses import Guess, read_guess
from driftline.inference.parameters.mle.unfinished import race_so_far
from driftline.inference.parameters.posterior import Posterior

MOST_COORDINATES = 2000  # every particle carries them all
REPLICATES, ERROR, MOST_WORK = 16, 0.1, 4e8  # of the last log-likelihood; work is particle-steps
ERROR_THAT_MATTERS = 1.0
PATHS, FEWEST_PATHS = 200, 50
HEAT_SECONDS = (25, 60, 80)  # the most for each heat's passes; the first need only find the hill


def walker_and_likelihood(
    job: Job, cluster: Workers | None = None
) -> tuple[PanelWalker, NoisyPanelLikelihood]:
    """Both take the params of the walker's `widened` program."""
    filters = SeriesFilters(True, job, cluster)
    program, count = filters.program, len(filters.panel)
    each = [param.each and param.name not in program.fixed for param in program.params]
    columns = places([*(param.size for param in program.params), 1], [*each, False], count)
    return PanelWalker(job, filters), NoisyPanelLikelihood(filters, filters.evenly(1), columns)


def resumed_race(
    job: Job, services: Services
) -> tuple[iterated.Race, NoisyPanelLikelihood, Callable[[iterated.Race], None]]:
    """The searches, as any checkpoint holds them, and how to save them."""
    assert job.panel
    program, count, saver = with_effects_as_states(job.program), len(job.panel), services.saver
    hierarchy = Hierarchy(program, job.panel)
    if (size := count * hierarchy.own.sum()) > MOST_COORDINATES:
        raise UsageError(
            f"iterated filtering can maximise over {MOST_COORDINATES:,} values of flat each "
            f"params, and there are {size:,}",
            hint="give them a distribution, such as Normal(mean, spread)",
        )
    guess, seed = _guess(job, hierarchy), job.options.seed
    with unstoppable():
        walker, likelihood = walker_and_likelihood(job, services.cluster)
    most = [seconds / walker.step_seconds for seconds in HEAT_SECONDS]
    race = iterated.race_of(walker, likelihood, guess, np.random.default_rng([seed, 2]), most)
    if services.cluster:
        race.errands = Errands(services.cluster, PanelWalker, job)
    return race, likelihood, fitting.resume_race(race, job, saver)


def fit(job: Job, services: Services) -> Run:
    assert job.panel
    race, likelihood, keep = resumed_race(job, services)
    walker, filters, run, climber = race.walker, likelihood.filters, None, None
    assert isinstance(walker, PanelWalker)
    hierarchy = Hierarchy(filters.program, job.panel)
    with stoppable(SAMPLING_SHARE):
        race.run(keep)
        climber, start = climber_after(job, race)
        run = _finished(job, race, climber, start)
    if run is None:
        wide = race.leader_in_haste().copy()
        if climber and (place := climber.reached):
            wide[walker.columns] = hierarchy.joined(place.z[None], place.w[None])[0]
        run = race_so_far(race, np.random.default_rng([job.options.seed, 3]), wide)
        z, w = _split(wide, walker, hierarchy)
        run.series, run.estimates = {label: Run("mle") for label in job.panel.labels}, {}
        _add_estimates(run, likelihood, hierarchy, [_bare(hierarchy, z, own) for own in w])
    run.compile_seconds = filters.compile_seconds + walker.compile_seconds
    return run


def _guess(job: Job, hierarchy: Hierarchy) -> Guess:
    """For the `widened` program. A random effect is integrated out, and so takes no guess."""
    panel, free = hierarchy.panel, hierarchy.program.free_params
    given = read_guess(job.program, job.options.guess)
    guess = {param.name: given[param.name] for param in free if param.name in given}
    for param in (param for param in free if param.each):
        common = guess.get(param.name, np.full(param.shape, np.nan))
        own = panel.guesses.get(param.name, {})
        if own or param.name in guess:
            guess[param.name] = np.array([own.get(label, common) for label in panel.labels])
    return guess


def _split(wide: Floats, walker: PanelWalker, hierarchy: Hierarchy) -> tuple[Floats, Floats]:
    return wide[walker.columns[0, ~hierarchy.own]], wide[walker.columns[:, hierarchy.own]]


def _bare(hierarchy: Hierarchy, z: Floats, own: Floats) -> Peak:
    """Its axes are not numbers, and so neither are its errors."""
    both = hierarchy.joined(z[None], own[None, None])[0, 0]
    return Peak(both, math.nan, True, np.full((1, len(both)), np.nan), np.empty((0, len(both))))


def climber_after(job: Job, race: iterated.Race) -> tuple[Climber, Place]:
    """With the place of the race's leader, from which it sets out."""
    walker, likelihood, leader = race.walker, race.likelihood, race.leader()
    assert isinstance(walker, PanelWalker) and isinstance(likelihood, NoisyPanelLikelihood)
    filters, rng = likelihood.filters, np.random.default_rng([job.options.seed, 4])
    hierarchy = Hierarchy(filters.program, filters.panel)
    (z, w), steps = _split(race.ends[leader].z, walker, hierarchy), race.searches[leader].steps
    shared = walker.columns[0, ~hierarchy.own]
    frame = np.linalg.cholesky(steps[np.ix_(shared, shared)]).T
    sds = _split(np.sqrt(steps.diagonal()), walker, hierarchy)[1]
    kind = Scorer if has_scores(hierarchy) else Climber
    return kind(filters, hierarchy, likelihood.effort, rng), first_place(z, w, frame, sds)


def _finished(job: Job, race: iterated.Race, climber: Climber, start: Place) -> Run:
    filters, hierarchy, rng = climber.filters, climber.hierarchy, climber.rng
    z, w, effort = start.z, start.w, climber.effort
    found = climber.climb(start)
    run = Run("mle", series={label: Run("mle") for label in filters.panel.labels})
    if isinstance(found, Place):
        z, w, peaks = found.z, found.w, [found.peak(hierarchy, at) for at in range(len(w))]
        run.details["monte_carlo_error_in_se"] = round(found.error, 3)
        run.concerns += [fitting.UNFINISHED] * (not found.at_rest)
        variance, is_blurred = climber.variance, max(found.error, found.blur / 2) > 0.25
    else:
        peaks = [_bare(hierarchy, z, own) for own in w]
        run.notices.append(f"there are no standard errors, as {found}")
        run.concerns += [*race.climbing(), *race.disagreement()]
        variance, is_blurred = race.variance, race.variance > 2 * noisy.VARIANCE_THAT_BIASES
    is_blurred |= variance > noisy.VARIANCE_THAT_BIASES * math.sqrt(len(w)) * 2
    theta = hierarchy.theta(z[None], w[None])
    last = _add_heights(run, job, filters, effort, theta, rng)
    if is_blurred or (run.log_likelihood_se or 0.0) > ERROR_THAT_MATTERS:
        particles = climber.effort if isinstance(found, Place) else effort
        run.concerns.append(noisy.too_noisy(round(particles.particles.mean()), variance))
    run.concerns += _add_estimates(run, NoisyPanelLikelihood(filters, last), hierarchy, peaks)
    assert run.log_likelihood is not None
    run.aic = 2 * (len(z) + int((~hierarchy.unread).sum()) - run.log_likelihood)
    run.details["starts"] = race.details()
    # Fewer paths only blur the states, but fewer particles would bias them.
    effort = effort._replace(particles=effort.particles // 4)
    paths = 2 * int(np.clip(MOST_WORK / max(filters.work(effort), 1), FEWEST_PATHS, PATHS) / 2)
    if paths < PATHS:
        run.notices.append(f"the states come from only {paths} paths; smooth would give more")
    thetas = np.repeat(theta, paths, axis=0)
    if isinstance(found, Place):  # around the estimate, so that the states show its uncertainty
        curved = np.hstack([np.tile(found.curvatures, (len(w), 1)), found.own_curvatures])
        is_known = curved.min(axis=0) >= noisy.FLAT
        u = rng.standard_normal((paths // 2, len(is_known))) * is_known
        thetas = hierarchy.theta(*found.moved(np.vstack([u, -u])))
    add_states(run, filters, effort, thetas)
    for name in own_names(job.program):
        for part in run.series.values():
            part.states.pop(name, None)
    return run


def _add_heights(
    run: Run,
    job: Job,
    filters: SeriesFilters,
    effort: Effort,
    theta: Floats,
    rng: np.random.Generator,
) -> Effort:
    """The log-likelihoods from fresh filters, and the random effects that their particles hold."""
    replicates = max(job.options.replicates or REPLICATES, 2)
    effort = efforts.precise(filters, theta, effort, replicates, ERROR, MOST_WORK, rng)
    reported, names = filters.engine.reported, own_names(job.program)
    is_effect = np.repeat([v.name in names for v in reported], [v.size for v in reported])
    keys, thetas = filters.keys(random_keys(rng, replicates)), np.repeat(theta, replicates, axis=0)
    sums = Sums.of(
        filters, effort, thetas, keys, np.array(True), np.flatnonzero(is_effect).tolist()
    )
    pooled, effects = sums.pooled(), [variable for variable in reported if variable.name in names]
    for at, (label, part) in enumerate(run.series.items()):
        part.log_likelihood, part.log_likelihood_se = pooled.heights[at], pooled.errors[at]
        means, sds = by_name(effects, pooled.means[at]), by_name(effects, pooled.sds[at])
        given = filters.panel.fixed_in(label)
        part.estimates = {k: PointEstimate(means[k], sds[k]) for k in means if k not in given}
    run.log_likelihood, run.log_likelihood_se = math.fsum(pooled.heights), pooled.error
    run.concerns += sums.concerns()
    run.details |= effort.details
    return effort


def _add_estimates(
    run: Run, likelihood: NoisyPanelLikelihood, hierarchy: Hierarchy, peaks: list[Peak]
) -> list[Concern]:
    """From each series' peak. Returns the concerns about params that have no standard error."""
    program, doubts = hierarchy.program, {}
    posterior = Posterior(program, prior_of(program), likelihood, np.random.default_rng(0))
    shared = [label for p in program.free_params if not p.each for label in p.labels]
    for (label, part), peak in zip(run.series.items(), peaks, strict=True):
        errors = find_errors(posterior, peak, fitting.NOISY_SHARE)
        part.estimates |= {k: v for k, v in errors.estimates.items() if hierarchy.reports(label, k)}
        own = [
            group
            for group in errors.inseparable
            if not set(group) & set(shared) and hierarchy.reports(label, group[0].partition("[")[0])
        ]
        doubts[label] = error_concerns(errors._replace(inseparable=own))
        if not hierarchy.own.any():
            break
    run.estimates = {k: v for k, v in errors.estimates.items() if k not in hierarchy.own_names}
    run.covariance = {label: _among(errors.covariance[label], shared) for label in shared}
    groups = [group for group in errors.inseparable if set(group) & set(shared)]
    run.details |= {"not_identified": [label for group in groups for label in group], "on_edge": []}
    concerns = error_concerns(errors._replace(inseparable=groups))
    return concerns + about_series(str(program.series_column), doubts)


def _among(row: Mapping[str, float], labels: list[str]) -> dict[str, float]:
    return {label: row[label] for label in labels}
