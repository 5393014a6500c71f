"""A path for each draw, and the weights that make an approximate likelihood's posterior exact.

The correction is that of Vihola, Helske and Franks (2020). Each chain is resampled in its own
order, so copies lie side by side, and the usual ESS and Monte Carlo errors allow for the weights.
"""

from __future__ import annotations

import math

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress
from driftline.compiler.structure.angles import element_periods
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Integers
from driftline.inference.core.weights import (
    effective_share,
    log_mean_exp,
    replicate_error,
    systematic,
    tail_index,
)
from driftline.inference.parameters.marginal.target import Sample, Target
from driftline.inference.states.smoothing import store_paths

PILOT_PATHS, PATHS_IN_A_BATCH = 200, 250
# The relative variance that a draw's weight should have, and the most paths to spend on that.
WANTED_VARIANCE, MOST_PATHS = 1.0, 16
# Past these, the weights' own variance is too uncertain to trust (Vehtari and others, 2024).
POOR_SHARE, POOR_TAIL = 0.1, 0.7


class Paths:
    """The states of one series. `store` follows `draw`."""

    most = MOST_PATHS

    def __init__(self, target: Target) -> None:
        self._target = target

    def needed(self, z: Floats, rng: np.random.Generator) -> float:
        return paths_needed(self._target, z, rng)

    def draw(self, sample: Sample, each: int, rng: np.random.Generator) -> Sample:
        sample, self._drawn = with_paths(self._target, sample, each, rng)
        return sample

    def store(self, run: Run) -> None:
        program, reported = self._target.program, self._target.likelihood.reported
        store_paths(run, reported, element_periods(program, reported), self._drawn)


def paths_needed(target: Target, z: Floats, rng: np.random.Generator) -> float:
    """For each draw, judged by the weights at one point."""
    if not target.likelihood.approximate:
        return 1
    theta = np.tile(target.theta(z[None]), (PILOT_PATHS, 1))
    log_weights = target.likelihood.draw_paths(theta, rng)[1]
    if (alive := log_weights[np.isfinite(log_weights)]).size < 2:
        return math.inf
    # A sample of skewed weights understates their variance, and their logs do not. Only the upper
    # half counts, as a weight cannot fall by more than its mean.
    low, high = np.quantile(alive, [0.5, 0.84])
    lognormal = math.exp(min((high - low) ** 2, 50)) * PILOT_PATHS / alive.size
    variance = max(lognormal, PILOT_PATHS / alive.size / effective_share(alive)) - 1
    return max(math.ceil(variance / WANTED_VARIANCE), 1)


def with_paths(
    target: Target, sample: Sample, each: int, rng: np.random.Generator
) -> tuple[Sample, Floats]:
    """The corrected sample, and paths picked from `each` as (chain, draw, row, element)."""
    chains, draws, _ = sample.z.shape
    paths, log_weights = _draw(target, np.concatenate(sample.z), each, rng)
    if not target.likelihood.approximate:
        return sample, paths.reshape(chains, draws, *paths.shape[1:])
    particles = each * getattr(target.likelihood, "particles", 1)
    sample = sample._replace(details=sample.details | {"particles": particles, "looks_ahead": True})
    sample, chosen = corrected(sample, log_weights, rng)
    return sample, paths[chosen]


def corrected(
    sample: Sample, log_weights: Floats, rng: np.random.Generator
) -> tuple[Sample, Integers]:
    """The resampled draws, and which of the old ones they are, as (chain, draw)."""
    chains, draws, _ = sample.z.shape
    by_chain = log_weights.reshape(chains, draws)
    if not np.isfinite(by_chain.max(axis=1)).all():
        concerns = [*sample.concerns, poor_weights("are all 0, so nothing was corrected")]
        return sample._replace(concerns=concerns), np.arange(chains * draws).reshape(chains, draws)
    share, concerns = effective_share(log_weights), list(sample.concerns)
    if share < POOR_SHARE or tail_index(log_weights) > POOR_TAIL:
        concerns.append(poor_weights(f"are very uneven, with an effective share of {share:.1%}"))
    chosen = np.array([k * draws + systematic(own, draws, rng) for k, own in enumerate(by_chain)])
    error = replicate_error(log_mean_exp(by_chain), (1 / share - 1) / log_weights.size)
    resampled = Sample(
        np.concatenate(sample.z)[chosen],
        {name: values.ravel()[chosen] for name, values in sample.stats.items()},
        sample.log_evidence + float(log_mean_exp(log_weights)),
        math.hypot(sample.log_evidence_se, error),
        sample.details | {"correction_share": round(share, 3)},
        concerns,
    )
    return resampled, chosen


def poor_weights(fault: str) -> Concern:
    message = f"The weights that correct the Laplace approximation {fault}."
    return Concern(
        "poor-correction", message, "Raise --particles, or use --method smc or pmmh.", True
    )


def _draw(target: Target, z: Floats, each: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """One path of several for each point, chosen by weight, and the log of their mean weight."""
    theta, step = target.theta(z), math.ceil(PATHS_IN_A_BATCH / each)
    kept, log_means = np.empty(0), np.empty(len(z))
    for done in range(0, len(z), step):
        part = slice(done, done + step)
        paths, log_weights = target.likelihood.draw_paths(theta[part].repeat(each, axis=0), rng)
        log_weights = np.where(log_weights < np.inf, log_weights, -np.inf).reshape(-1, each)
        if not done:
            kept = np.empty((len(z), *paths.shape[1:]))
        picks = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
        kept[part] = paths[np.arange(len(picks)) * each + picks]
        log_means[part] = log_mean_exp(log_weights)
        progress("drawing paths", done + len(picks), len(z))
    return kept, log_means
