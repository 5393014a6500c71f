"""A Student's t that is fitted to a set of points, for proposals."""

from __future__ import annotations

import math

import numpy as np

from driftline.inference.core.series import Floats

DEGREES = 8  # of freedom; with a normal's tails, independent proposals stick in a skewed posterior


class StudentTProposal:
    """The mean and the spread of a set of points, in whatever units each coordinate has."""

    def __init__(self, z: Floats) -> None:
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

    def whitened(self, z: Floats) -> Floats:
        return (z - self.mean) @ self._whiten

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        stretch = np.sqrt(DEGREES / rng.chisquare(DEGREES, (count, 1)))
        return self.mean + stretch * rng.standard_normal((count, len(self.mean))) @ self.root

    def log_density(self, z: Floats) -> Floats:
        squares = (self.whitened(z) ** 2).sum(axis=1)
        return self._log_scale - 0.5 * (DEGREES + z.shape[1]) * np.log1p(squares / DEGREES)
