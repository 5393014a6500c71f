"""A linear Gaussian model's noises given all the rows (Harvey and Koopman, 1992).

An auxiliary residual is such a smoothed disturbance over its own sd. A large one of a reading
points to an outlier, and a large one of a state to a break.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from driftline.common.options import Options
from driftline.compiler.ir.program import Program
from driftline.inference.core.series import Floats, Series
from driftline.inference.diagnostics.prediction import LinearReadings

if TYPE_CHECKING:
    from driftline.inference.filters.gaussian.loop import Plan, Tape

_ROUNDING = 1e-10  # a smaller share of a variance is nothing else


class Disturbance(NamedTuple):
    """At each row. A state's is all the noise that it took since the row before."""

    smoothed: Floats
    auxiliary: Floats


def find(
    program: Program, series: Series, theta: Floats, options: Options
) -> dict[str, Disturbance]:
    """By the label of each element of the obs and states that has noise of its own."""
    from driftline.inference.filters.gaussian.engine import GaussianEngine

    engine = GaussianEngine("kalman", program, series, options, False)
    (beliefs, _, tape), plan = engine.smoothed_with_tape(theta), engine.linked.plan
    centre, by_states, by_noise = LinearReadings(program, series).at(
        np.arange(len(series)), theta, *engine.linked.unpacked(beliefs), plan.random
    )
    noise = (by_noise**2).sum(axis=2)
    of_readings = [series.observations - centre, noise - (by_states**2).sum(axis=2), noise]
    means, variances, noises = np.concatenate([of_readings, _of_states(plan, series, tape)], axis=2)
    auxiliary = means / np.sqrt(np.where(variances > _ROUNDING * noises, variances, np.nan))
    states = [label for state in program.states for label in state.labels]
    labels = [label for obs in program.observations for label in obs.labels]
    labels += [states[k] for k in plan.random]
    return {
        label: Disturbance(means[:, k], auxiliary[:, k])
        for k, label in enumerate(labels)
        if np.isfinite(auxiliary[:, k]).any()
    }


def _of_states(plan: Plan, series: Series, tape: Tape) -> Floats:
    """The smoothed noise, its variance and the noise's own, each as (row, random element).

    It goes back along the smoother's links (`filters.gaussian.backward`), with the mean of z and
    the part of its variance that the data explain. Where the old z is `link @ z` plus what is
    independent of z, the noise of the gap has the covariance `1 - link.T @ link` with z.
    """
    from driftline.inference.filters.gaussian.loop import LINK

    n, first, step = plan.random.size, len(series) - len(tape.rows), len(tape.steps)
    found, eye = np.full((3, len(series), n), np.nan), np.eye(n)
    updates = tape.rows[:, plan.size + LINK : plan.size + LINK + n + n * n]
    steps = tape.steps[:, plan.size - n * n : plan.size + n * n].reshape(step, 2, n, n)
    mean, explained = np.zeros(n), np.zeros((n, n))
    for row in range(len(series) - 1, max(first, 1) - 1, -1):
        shift, update = updates[row - first, :n], updates[row - first, n:].reshape(n, n)
        mean, explained = shift + update @ mean, eye - update @ (eye - explained) @ update.T
        if not series.steps[row]:
            continue
        factor, link = np.tril(steps[step - 1, 0]), eye
        for _ in range(series.steps[row]):
            step -= 1
            link = steps[step, 1] @ link
        slope = factor - factor @ link.T @ link
        noise = (slope * factor).sum(axis=1)
        own = slope @ mean, (slope @ explained * slope).sum(axis=1), noise
        found[:, row] = np.where(noise > _ROUNDING * (factor**2).sum(axis=1), own, np.nan)
        mean, explained = link @ mean, link @ explained @ link.T
    return found
