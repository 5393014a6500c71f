"""Metropolis–Hastings moves that tune themselves on the population that they move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.inference.core.series import Flags, Floats
from driftline.inference.parameters.population import Population, Target
from driftline.inference.parameters.shape import Shape

LEAST_SHARE = 0.1  # of each kind of proposal, so that its worth can still be judged


class Mixing(NamedTuple):
    moves: int
    memory: float  # the largest correlation left between where points started and ended


class Mover:
    """Mixes independent proposals, which forget the start at once, with a random walk, which
    works on any posterior. Each gets a share in proportion to how far it has moved points."""

    def __init__(self, dimension: int) -> None:
        self._step = 2.38 / np.sqrt(dimension)
        self._independent_share = 0.8

    def snapshot(self) -> list[float]:
        return [self._step, self._independent_share]

    def restore(self, snapshot: list[float]) -> None:
        self._step, self._independent_share = snapshot

    def move(self, population: Population, target: Target, memory: float, most: int) -> Mixing:
        """Move until the points are at most this correlated with where they started."""
        start, moved = population.z.copy(), np.zeros(len(population.z), bool)
        for moves in range(1, most + 1):
            shape = Shape(population.z)
            moved |= self.move_once(population, target, shape, tune=True)
            left = max(
                1 - moved.mean(), _correlation(shape.whitened(start), shape.whitened(population.z))
            )
            if left <= memory:
                return Mixing(moves, left)
        return Mixing(most, left)

    def move_once(self, population: Population, target: Target, shape: Shape, tune: bool) -> Flags:
        """Returns which points moved."""
        rng, z = target.rng, population.z
        count = len(z)
        independent = rng.random(count) < self._independent_share
        jump = rng.standard_normal(z.shape) @ shape.colour
        # Steps of many lengths also serve narrow modes and ridges.
        step = self._step * np.exp(0.7 * rng.standard_normal((count, 1)) - 0.25)
        proposed = np.where(independent[:, None], shape.sample(count, rng), z + step * jump)
        rivals = target.populate(proposed)
        with np.errstate(invalid="ignore"):
            log_ratio = target.log_density(rivals) - target.log_density(population)
        log_ratio += independent * (shape.log_density(z) - shape.log_density(proposed))
        accepted = -rng.exponential(size=count) < log_ratio
        if tune:
            travel = accepted * ((shape.whitened(proposed) - shape.whitened(z)) ** 2).sum(axis=1)
            self._tune(travel, independent, step[:, 0])
        population.adopt(rivals, accepted)
        return accepted

    def _tune(self, travel: Floats, independent: Flags, step: Floats) -> None:
        walked = travel[~independent]
        if not walked.size or not independent.any():
            return
        if walked.any():
            best = np.exp(np.average(np.log(step[~independent]), weights=walked))
            self._step = float(
                np.sqrt(self._step * best) if (walked > 0).mean() > 0.1 else 0.7 * self._step
            )
        else:
            self._step /= 3
        gains = travel[independent].mean(), walked.mean()
        share = gains[0] / sum(gains) if sum(gains) else LEAST_SHARE
        self._independent_share = float(np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE))


def _correlation(before: Floats, after: Floats) -> float:
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    scale = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    found = np.divide((before * after).sum(axis=0), scale, out=np.ones_like(scale), where=scale > 0)
    return float(found.max()) - 2 / np.sqrt(len(before))  # less what chance alone would give
