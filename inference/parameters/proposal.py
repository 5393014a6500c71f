"""Proposals that are fitted to a set of points: a Student's t, or a mixture of them."""

from __future__ import annotations

import math

import numpy as np

from driftline.inference.core import circles
from driftline.inference.core.series import Floats
from driftline.inference.parameters.marginal.mixture import Mixture, fitted

DEGREES = 8  # of freedom; with a normal's tails, independent proposals stick in a skewed posterior
MOST_COMPONENTS = 8  # enough to follow a thin ridge round a bend
ALMOST_ONE = 1 - 1e-15  # a point on the cut itself would go to infinity


class StudentTProposal:
    """The mean and the spread of a set of points, in whatever units each coordinate has.

    A coordinate that has a period is cut opposite the points, and stretched over the whole line.
    """

    def __init__(self, z: Floats, periods: Floats) -> None:
        self._angles = np.flatnonzero(periods)
        self._half = periods[self._angles] / 2
        self._centre = circles.mean(z[:, self._angles], 2 * self._half)
        z = self._on_line(z)
        self.mean = z.mean(axis=0)
        sd = np.maximum(z.std(axis=0), 1e-14 * np.abs(self.mean) + 1e-300)
        standard = (z - self.mean) / sd
        variances, axes = np.linalg.eigh(standard.T @ standard / len(z))
        # This only shapes proposals, so a floor here cannot change the posterior.
        lengths = np.sqrt(np.maximum(variances, 1e-12))
        self.root = (axes * lengths).T * sd
        self._whiten = axes / lengths / sd[:, None]
        self._log_volume = (np.log(lengths) + np.log(sd)).sum()

    def _on_line(self, z: Floats) -> Floats:
        if not self._angles.size:
            return z
        z, shares = z.copy(), self._shares(z)
        z[:, self._angles] = self._half * np.arctanh(shares)
        return z

    def _shares(self, z: Floats) -> Floats:
        """How far each angle lies from the centre towards the cut, between -1 and 1."""
        gaps = circles.wrapped(z[:, self._angles] - self._centre, 2 * self._half)
        return np.clip(gaps / self._half, -ALMOST_ONE, ALMOST_ONE)

    def whitened(self, z: Floats) -> Floats:
        return (self._on_line(z) - self.mean) @ self._whiten

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        z = self.mean + self._sample_whitened(count, rng) @ self.root
        z[:, self._angles] = self._centre + self._half * np.tanh(z[:, self._angles] / self._half)
        return z

    def log_density(self, z: Floats) -> Floats:
        density = self._log_density_whitened(self.whitened(z))
        if self._angles.size:
            density -= np.log1p(-(self._shares(z) ** 2)).sum(axis=1)
        return density

    def _sample_whitened(self, count: int, rng: np.random.Generator) -> Floats:
        stretch = np.sqrt(DEGREES / rng.chisquare(DEGREES, (count, 1)))
        return stretch * rng.standard_normal((count, len(self.mean)))

    def _log_density_whitened(self, u: Floats) -> Floats:
        size = u.shape[1]
        log_scale = (
            math.lgamma((DEGREES + size) / 2)
            - math.lgamma(DEGREES / 2)
            - size / 2 * math.log(DEGREES * math.pi)
            - self._log_volume
        )
        return log_scale - 0.5 * (DEGREES + size) * np.log1p((u**2).sum(axis=1) / DEGREES)


class MixtureProposal(StudentTProposal):
    """For a posterior that bends, as where the data fix only products of the params."""

    def __init__(self, z: Floats, periods: Floats, rng: np.random.Generator) -> None:
        super().__init__(z, periods)
        size = z.shape[1]
        whole = Mixture.of(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
        points, copies = np.unique(self.whitened(z), axis=0, return_counts=True)
        self._mixture = fitted(points, copies / len(z), whole, rng, MOST_COMPONENTS)

    def _sample_whitened(self, count: int, rng: np.random.Generator) -> Floats:
        return self._mixture.sample(count, rng)

    def _log_density_whitened(self, u: Floats) -> Floats:
        return self._mixture.log_density(u) - self._log_volume


class CrossedProposal(StudentTProposal):
    """For a whole population, in its order. A mixture flatters the points that it was fitted to,
    so each half of them is given the other's."""

    def __init__(self, z: Floats, periods: Floats, rng: np.random.Generator) -> None:
        super().__init__(z, periods)
        self._halves = [MixtureProposal(half, periods, rng) for half in np.array_split(z, 2)[::-1]]

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        first, second = self._halves
        return np.vstack([first.sample(count - count // 2, rng), second.sample(count // 2, rng)])

    def log_density(self, z: Floats) -> Floats:
        pairs = zip(self._halves, np.array_split(z, 2), strict=True)
        return np.concatenate([proposal.log_density(half) for proposal, half in pairs])
