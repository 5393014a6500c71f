"""The steps of `profile`: find the maximum, then each curve's points in rounds, and summarise."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from driftline.common.errors import UsageError
from driftline.common.limits import stoppable, unfinished
from driftline.common.progress import progress
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.core.snapshots import Snapshot, restoring
from driftline.inference.parameters.profile.curves import Curve, Point
from driftline.inference.parameters.profile.quantities import Quantity, elements_named, quantity_of
from driftline.inference.parameters.profile.summary import summarise
from driftline.inference.parameters.profile.summits import Summit, Swarms, find_summit

VALUES = 21  # in a range, by default
_OF_STANDARD_ERRORS = "no-clear-peak"  # the profile itself shows what that warning says


class Wanted(NamedTuple):
    """The `labels` to profile, the `ranges` of any of them, and the number of points in each."""

    labels: tuple[str, ...]
    ranges: tuple[tuple[str, float, float], ...] = ()
    points: int | None = None


def profile(wanted: Wanted, job: Job, services: Services, swarms: Swarms | None = None) -> Run:
    """The run's `details` have the `profile` of each label."""
    quantities = {label: quantity_of(job.shared_program, label) for label in wanted.labels}
    values = {
        label: _values(label, quantities[label], low, high, wanted.points or VALUES)
        for label, low, high in wanted.ranges
    }
    saver = services.saver
    saved = (saver and saver.latest) or {}
    summit = find_summit(job, services, saved, swarms)
    # Under particles, a panel's flat `each param`s are searched along with the shared ones.
    if (program := summit.posterior.program) is not job.shared_program:
        quantities = {n: quantity_of(program, n) for n in elements_named(program, wanted.labels)}

    def new_curves() -> list[Curve]:
        curves = [summit.curve(label, quantity) for label, quantity in quantities.items()]
        for curve in curves:
            curve.values, curve.count = values.get(curve.label), wanted.points
            if wanted.points and not curve.is_exact and curve.values is None:
                curve.pace = curve.pace._replace(points=max(wanted.points - 2, 10))
        return curves

    curves = new_curves()
    if not summit.reached:
        return _answer(summit, curves, finished=False)
    with restoring():
        for curve, parts in zip(curves, saved.get("curves", []), strict=False):
            curve.points, curve.shown = ([Point(**p) for p in part] for part in parts)
    with stoppable() as work:
        while any(tasks := [curve.next_tasks() for curve in curves]):
            progress("profile", *map(sum, zip(*(curve.work() for curve in curves), strict=True)))
            found = summit.rounds.find([t for own in tasks for t in own], program, quantities)
            answers = iter(found)
            for curve, own in zip(curves, tasks, strict=True):
                if own:
                    curve.add(own, [next(answers) for _ in own])
            if summit.moved_by(found):
                curves = new_curves()
            if saver:
                saver.offer(job.series, len(job.series), partial(_snapshot, summit, curves), True)
    return _answer(summit, curves, finished=not work.stopped)


def _values(label: str, quantity: Quantity, low: float, high: float, count: int) -> Floats:
    least, most = quantity.bounds
    if low < least or high > most:
        message = f"--range goes beyond what '{label}' can be"
        raise UsageError(message, hint=f"keep it from {least:g} to {most:g}")
    return np.linspace(low, high, count)


def _snapshot(summit: Summit, curves: Sequence[Curve]) -> Snapshot:
    parts = [[[p._asdict() for p in part] for part in (c.points, c.shown)] for c in curves]
    return summit.snapshot() | {"curves": parts}


def _answer(summit: Summit, curves: Sequence[Curve], finished: bool) -> Run:
    run, profiles = summit.run, {}
    run.concerns = [concern for concern in run.concerns if concern.code != _OF_STANDARD_ERRORS]
    for curve in curves:
        rivals = summit.rivals(curve.quantity)
        profiles[curve.label], concerns = summarise(curve, summit.posterior, rivals, finished)
        run.concerns += concerns
    if not finished:
        done, planned = map(sum, zip(*(curve.work() for curve in curves), strict=True))
        lack = f"it has {done} of about {planned} points, and a missing end need not be open"
        if not summit.reached:
            lack = "the search for the maximum had not ended, so there is only its best point"
        run.concerns.append(unfinished(lack))
    best = max(profiles.values(), key=lambda found: found["maximum"])
    run.log_likelihood = best["maximum"]
    run.log_likelihood_se = best.get("maximum_se", run.log_likelihood_se)
    kept = {key: value for key, value in run.details.items() if key != "starts"}
    run.details = kept | {"profile": profiles}
    return run
