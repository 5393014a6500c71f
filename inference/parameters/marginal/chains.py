"""Chains of NUTS on the params: their warm-up, their draws and the evidence from those."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from driftline.common.progress import progress
from driftline.inference.core import circles
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import log_mean_exp, replicate_error
from driftline.inference.parameters.bridge import bridge
from driftline.inference.parameters.divergences import trajectory_concerns
from driftline.inference.parameters.marginal.batches import Batches
from driftline.inference.parameters.marginal.target import Sample, Target
from driftline.inference.parameters.marginal.trajectories import (
    Asking,
    Point,
    Statistics,
    Transition,
    side_by_side,
)
from driftline.inference.parameters.unfinished import FEWEST_DRAWS, SoFar

# The draws of four chains between one metric and the next. A peak's curvature is a good first one.
WINDOWS_FROM_A_PEAK, WINDOWS_FROM_AFAR = (15, 35, 75), (10, 10, 15, 15, 25, 25, 50, 100)
LAST_WINDOW, DRAWS_IN_A_BATCH = 40, 100
ACCEPTANCES = (0.8, 0.93, 0.99)  # the aim rises for as long as any trajectory diverges


class Stretch(NamedTuple):
    """A batch of each chain, as (chain, draw, ...). The last axis of `stats` is a `Statistics`."""

    z: Floats
    gradient: Floats
    stats: Floats

    def statistic(self, name: str) -> Floats:
        return self.stats[..., Statistics._fields.index(name)]


class Tuned(NamedTuple):
    """Where each chain is, the root of the inverse metric, and the step size."""

    z: Floats
    root: Floats
    step_size: float


def sample(
    target: Target, starts: Floats, root: Floats, at_peak: bool, draws: int, batches: Batches
) -> Sample:
    """From a start for each chain, and a first guess of the root of the covariance."""
    tuned = Tuned(starts, root, len(root) ** -0.25)
    windows = WINDOWS_FROM_A_PEAK if at_peak else WINDOWS_FROM_AFAR
    for number, window in enumerate(windows):
        length = math.ceil(window * max(1, 4 / len(starts)))
        stretch = batches.run(Stretch, partial(_advance, target, tuned, length, ACCEPTANCES[0]))
        tuned = Tuned(stretch.z[:, -1], _metric(stretch, tuned.root), _step_size(stretch))
        if not at_peak and length >= FEWEST_DRAWS:
            batches.so_far = partial(SoFar, stretch.z, "the draws are those of the warm-up")
        progress("warming up", number + 1, len(windows) + 1)

    kept = 0
    for acceptance in ACCEPTANCES:
        stretch = batches.run(Stretch, partial(_advance, target, tuned, LAST_WINDOW, acceptance))
        tuned, parts = Tuned(stretch.z[:, -1], tuned.root, _step_size(stretch)), []
        for done in range(0, draws, DRAWS_IN_A_BATCH):
            length = min(DRAWS_IN_A_BATCH, draws - done)
            parts.append(batches.run(Stretch, partial(_advance, target, tuned, length, None)))
            tuned = tuned._replace(z=parts[-1].z[:, -1])
            if done + length > kept:
                kept, batches.so_far = done + length, partial(_so_far, target, list(parts), draws)
            progress("NUTS on the params", done + length, draws)
            if parts[-1].statistic("diverging").any() and acceptance != ACCEPTANCES[-1]:
                break
        else:
            break

    whole = Stretch(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))
    stats: dict[str, Any] = {name: whole.statistic(name) for name in Statistics._fields}
    stats |= {name: stats[name] > 0 for name in ("diverging", "reached_max_treedepth")}
    stats |= {name: stats[name].astype(np.int64) for name in ("n_steps", "tree_depth")}
    details = {
        "sampler": "nuts",
        "moves": len(windows),
        "target_accept": acceptance,
        "divergences": int(stats["diverging"].sum()),
    }
    z = circles.gathered(whole.z, target.prior.periods, (0, 1))
    evidence = _evidence(target, z, stats["lp"], batches.new_rng())
    return Sample(z, stats, *evidence, details, trajectory_concerns(stats))


def _so_far(target: Target, parts: list[Stretch], draws: int) -> SoFar:
    z = circles.gathered(np.hstack([part.z for part in parts]), target.prior.periods, (0, 1))
    diverged = int(sum(part.statistic("diverging").sum() for part in parts))
    lack = f"each chain has {z.shape[1]:,} of its {draws:,} draws"
    return SoFar(z, lack + (f", and {diverged:,} in all diverged" if diverged else ""))


def _advance(
    target: Target, tuned: Tuned, length: int, acceptance: float | None, rng: np.random.Generator
) -> Stretch:
    """With an `acceptance` to aim at, the step size adapts."""
    chains, shared = list(enumerate(rng.spawn(len(tuned.z)))), (tuned, length, acceptance)
    if target.errands:
        parts = target.errands.each(_chains, [(target.limits, *shared, [one]) for one in chains])
        return Stretch(*map(np.concatenate, zip(*parts, strict=True)))
    return _chains(target, target.limits, *shared, chains)


def _chains(
    target: Target,
    limits: tuple[Floats, Floats] | None,
    tuned: Tuned,
    length: int,
    acceptance: float | None,
    which: list[tuple[int, np.random.Generator]],
) -> Stretch:
    centre, root, inverse = tuned.z[0], tuned.root, np.linalg.inv(tuned.root)
    target.limits, columns = limits, root.T.copy()

    def gradient(x: Floats) -> tuple[Floats, Floats]:
        # A matrix product would round each chain's numbers according to how many chains there are.
        values, slopes = target.gradient(centre + (x[:, None] * root).sum(axis=2))
        return values, (slopes[:, None] * columns).sum(axis=2)

    def chain(x: Floats, own: np.random.Generator) -> Asking[Stretch]:
        point, size, rows = Point(x, *(yield x)), tuned.step_size, []
        for draw in range(length):
            point, stats = yield from Transition(size, own).run(point)
            rows.append((centre + root @ point.x, point.gradient @ inverse, stats))
            if acceptance:  # by Robbins and Monro's (1951) rule
                miss = (stats.acceptance_rate - acceptance) / math.sqrt(1 - acceptance)
                size *= math.exp(max(miss / math.sqrt(draw + 2), -1.0))
        return Stretch(*(np.array(column, float) for column in zip(*rows, strict=True)))

    with np.errstate(all="ignore"):
        chains = [chain(inverse @ (tuned.z[k] - centre), own) for k, own in which]
        return Stretch(*map(np.array, zip(*side_by_side(chains, gradient), strict=True)))


def _step_size(stretch: Stretch) -> float:
    sizes = stretch.statistic("step_size")
    return float(np.exp(np.log(sizes[:, sizes.shape[1] // 2 :]).mean()))


def _metric(stretch: Stretch, root: Floats) -> Floats:
    """The geometric mean of the draws' covariance and the inverse of their gradients'.

    It is exact for a normal posterior as soon as there are more draws than params, as in nutpie.
    """

    def scatter(values: Floats) -> Floats:
        gaps = np.concatenate(values - values.mean(axis=1, keepdims=True))
        found = gaps.T @ gaps / len(gaps)
        # Correlations that few draws show are shrunk, and what never moved keeps its scale.
        return found + np.diag(found.diagonal() * len(root) / len(gaps) + 1e-8)

    def power(matrix: Floats, exponent: float) -> Floats:
        values, axes = np.linalg.eigh(matrix)
        return axes * np.maximum(values, 1e-14 * values.max()) ** exponent @ axes.T

    half = power(scatter(stretch.z @ np.linalg.inv(root).T), 0.5)
    return root @ half @ power(half @ scatter(stretch.gradient @ root) @ half, -0.25)


def _evidence(
    target: Target, z: Floats, log_density: Floats, rng: np.random.Generator
) -> tuple[float, float]:
    if target.program.flat_priors:
        return math.nan, math.nan
    pooled, gaps = np.concatenate(z), log_density - log_density.mean()
    found = bridge(target.posterior(rng), pooled, log_density.ravel(), np.zeros(z.shape[:2]))
    # The bridge takes the draws as independent, and their log densities show how far they are not.
    lag = np.clip((gaps[:, 1:] * gaps[:, :-1]).sum() / max((gaps**2).sum(), 1e-300), 0.0, 0.99)
    error = replicate_error(found.log_evidences, found.variance * (1 + lag) / (1 - lag))
    return float(log_mean_exp(found.log_evidences)), error
