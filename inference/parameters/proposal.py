"""A Student's t that is fitted to a set of points, for proposals."""

from __future__ import annotations

import math

import numpy as np

from driftline.inference.core import circles
from driftline.inference.core.series import Floats

DEGREES = 8  # of freedom; with a normal's tails, independent proposals stick in a skewed posterior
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
        self._log_scale = (
            math.lgamma((DEGREES + len(sd)) / 2)
            - math.lgamma(DEGREES / 2)
            - len(sd) / 2 * math.log(DEGREES * math.pi)
            - (np.log(lengths) + np.log(sd)).sum()
        )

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
        stretch = np.sqrt(DEGREES / rng.chisquare(DEGREES, (count, 1)))
        z = self.mean + stretch * rng.standard_normal((count, len(self.mean))) @ self.root
        z[:, self._angles] = self._centre + self._half * np.tanh(z[:, self._angles] / self._half)
        return z

    def log_density(self, z: Floats) -> Floats:
        squares = (self.whitened(z) ** 2).sum(axis=1)
        density = self._log_scale - 0.5 * (DEGREES + z.shape[1]) * np.log1p(squares / DEGREES)
        if self._angles.size:
            density -= np.log1p(-(self._shares(z) ** 2)).sum(axis=1)
        return density
