"""What `mle` says of each series of a panel: its own params, its states and its log-likelihood."""

from __future__ import annotations

import numpy as np

from driftline.common.concerns import Concern, about_series
from driftline.common.wording import listed
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.priors import prior_of
from driftline.compiler.structure.angles import element_periods
from driftline.compiler.transforms.each import own_names
from driftline.inference.core.engine import summaries_of
from driftline.inference.core.job import Job
from driftline.inference.core.results import PointEstimate, Run, levels_for
from driftline.inference.core.series import Floats
from driftline.inference.filters.sums.likelihood import PanelLikelihood
from driftline.inference.parameters.mle.correction import correction_at, correction_concerns
from driftline.inference.parameters.mle.states import NUDGE, with_nudges

# An sd this many times its coordinate shows a search that went to an edge, or found all level.
AT_EDGE, LEVEL = 1e3, 1e9


def without_search(job: Job) -> Run:
    """For a panel with no shared param."""
    likelihood, theta = PanelLikelihood(job), flat_parameters(job.shared_program, {}, 1)
    batch = likelihood.evaluate(theta, np.ones(1, bool))
    if (height := float(batch.log_likelihood[0])) == -np.inf:
        raise batch.failure()
    run = Run("mle", log_likelihood=height, concerns=batch.concerns(), details=likelihood.details)
    run.details |= {"not_identified": [], "on_edge": [], "starts": []}
    if job.options.self_check:
        run.concerns += likelihood.doubts(theta, np.random.default_rng([job.options.seed, 1]))
    if job.options.self_check and likelihood.approximate:
        found = correction_at(theta, likelihood, job.options.seed)
        run.details["correction"] = found._asdict()
        run.concerns += correction_concerns(found)
    add_series(run, job, likelihood, theta)
    return run


def add_series(run: Run, job: Job, likelihood: PanelLikelihood, theta: Floats) -> None:
    """`theta` has the estimate, and then a `NUDGE` from it along each axis of its errors."""
    panel, flat, low = likelihood.panel, likelihood.maximised, likelihood.width
    found = likelihood.peaks(theta if likelihood.owners else theta[:1])
    points = found.points if likelihood.owners else np.tile(theta, (len(panel), 1, 1))
    steps = likelihood.sd_steps(found)[:, 0]
    with np.errstate(all="ignore"):
        reach = np.abs(steps[:, :flat, :flat]) / np.abs(points[:, :1, low : low + flat]).clip(1)
    widths = reach.max(axis=1, initial=0.0)
    steps[:, :flat][reach.max(axis=2, initial=0.0) > AT_EDGE] = 0.0
    if likelihood.owners:
        nudged = points[:, :1].repeat(steps.shape[1], axis=1)
        nudged[..., low:] += NUDGE * steps
        if 0 < flat < steps.shape[1]:
            nudged[:, :flat] = likelihood.followed(nudged[:, :flat])
        points = np.concatenate([points, nudged], axis=1)
    tables, reported = likelihood.smooth_at(points), likelihood.reported
    periods = element_periods(likelihood.program, reported)
    table = with_nudges(tables[0], tables[1:], periods, levels_for(job.options))
    states, bounds = summaries_of(reported, table), panel.bounds.tolist()
    own = {name: states.pop(name) for name in own_names(job.program) if name in states}
    values = np.zeros(len(panel))
    values[likelihood.read] = found.values[likelihood.read, 0]
    for k, label in enumerate(panel.labels):
        rows, last = slice(bounds[k], bounds[k + 1]), bounds[k + 1] - 1
        run.series[label] = Run(
            run.method,
            states={name: s.at(rows) for name, s in states.items()},
            log_likelihood=float(values[k]),
            estimates={n: PointEstimate(s.mean[last], s.sd[last]) for n, s in own.items()},
        )
    run.concerns += _without_errors(run, likelihood, widths)
    run.aic = 2 * _counted(job, likelihood, widths) - 2 * float(values.sum())


def _counted(job: Job, likelihood: PanelLikelihood, widths: Floats) -> int:
    """The shared elements, and each series' flat ones that its readings depend on."""
    panel, read = likelihood.panel, likelihood.read
    free = widths < LEVEL
    for at, param in enumerate(likelihood.owners[: likelihood.maximised]):
        free[:, at] &= [label not in panel.fixed.get(param.name, ()) for label in panel.labels]
    starts = sum(draw.value.size for draw in likelihood.program.flat_starts)
    shared = prior_of(job.shared_program).dimension if job.shared_program.free_params else 0
    return shared + int(free[read].sum()) + starts * len(read)


def _without_errors(run: Run, likelihood: PanelLikelihood, widths: Floats) -> list[Concern]:
    """Take the standard errors from the flat params that have no clear peak."""
    found, owners = {}, likelihood.owners
    for k in np.flatnonzero((widths > AT_EDGE).any(axis=1)):
        label, names = likelihood.panel.labels[k], []
        estimates = run.series[label].estimates
        for at in np.flatnonzero(widths[k] > AT_EDGE).tolist():
            param, element = owners[at], at - owners.index(owners[at])
            value, error = map(np.array, estimates[param.name])
            error.flat[element] = np.nan
            if widths[k, at] >= LEVEL:
                value.flat[element] = np.nan
            estimates[param.name] = PointEstimate(value, error)
            names.append(param.labels[element])
        message = (
            f"The likelihood has no peak in {listed(names)}: it is level, or highest at an end of "
            "the range. There is no standard error, and the states take the value as known."
        )
        remedy = "Give it a distribution with shared params, or fix it with --set."
        found[label] = [Concern("no-clear-peak", message, remedy)]
    return about_series(likelihood.column, found)
