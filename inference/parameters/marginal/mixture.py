"""A mixture of Student's t, fitted to weighted points (Hoogerheide and others, 2012)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.inference.core.series import Floats

DEGREES = 6.0
# One wide component with heavy tails bounds the weights where the others are too thin.
DEFENSIVE_SHARE, DEFENSIVE_DEGREES, DEFENSIVE_WIDTH = 0.1, 3.0, 1.8
MOST_COMPONENTS, POINTS_FOR_A_NUMBER, EM_STEPS = 5, 12, 24


class Mixture(NamedTuple):
    """The first axis is over components. A scale matrix is `root @ root.T`."""

    shares: Floats
    degrees: Floats
    means: Floats
    roots: Floats

    @classmethod
    def of(cls, shares: Floats, means: Floats, roots: Floats) -> Mixture:
        return cls(shares / shares.sum(), np.full(len(shares), DEGREES), means, roots)

    def defended(self, others: Mixture) -> Mixture:
        """With wider copies of the others' components."""
        return Mixture(
            np.append((1 - DEFENSIVE_SHARE) * self.shares, DEFENSIVE_SHARE * others.shares),
            np.append(self.degrees, np.full(len(others.shares), DEFENSIVE_DEGREES)),
            np.concatenate([self.means, others.means]),
            np.concatenate([self.roots, DEFENSIVE_WIDTH * others.roots]),
        )

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        stretch = np.sqrt(self.degrees[chosen] / rng.chisquare(self.degrees[chosen]))
        z = stretch[:, None] * rng.standard_normal((count, self.means.shape[1]))
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            z[chosen == k] = mean + z[chosen == k] @ root.T
        return z

    def log_density(self, z: Floats) -> Floats:
        return np.logaddexp.reduce(self.parts(z)[0])

    def parts(self, z: Floats) -> tuple[Floats, Floats]:
        """Each component's log share of the density, and squared distance, at each point."""
        size, degrees = z.shape[1], self.degrees[:, None]
        whitened = np.linalg.inv(self.roots) @ (z.T - self.means[:, :, None])
        squares = np.einsum("kdn,kdn->kn", whitened, whitened)
        scales = [
            math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - size / 2 * math.log(nu * math.pi)
            for nu in self.degrees
        ]
        heights = np.log(self.shares) + scales - np.linalg.slogdet(self.roots)[1]
        return heights[:, None] - (degrees + size) / 2 * np.log1p(squares / degrees), squares


def fitted(
    z: Floats,
    weights: Floats,
    peaks: Mixture,
    rng: np.random.Generator,
    most: int = MOST_COMPONENTS,
) -> Mixture:
    """With a component for each of the `peaks`, and more as far as the points can determine them.

    The weights add up to 1.
    """
    size, points = z.shape[1], 1 / (weights**2).sum()
    whole = _improved(peaks, z, weights, EM_STEPS // 4)
    numbers = (size + 1) * (size + 2) / 2
    extra = min(int(points / (POINTS_FOR_A_NUMBER * numbers)), most) - len(whole.shares)
    if extra <= 0:
        return whole.defended(whole)
    # New components start where the points weigh most against what is fitted so far.
    parts, squares = whole.parts(z)
    chances = weights * squares.min(axis=0)
    seeds = rng.choice(len(z), extra, p=chances / chances.sum())
    first = Mixture.of(
        np.append(whole.shares, np.full(extra, 0.5 / extra)),
        np.concatenate([whole.means, z[seeds]]),
        0.8 * np.concatenate([whole.roots, whole.roots[parts[:, seeds].argmax(axis=0)]]),
    )
    return _improved(first, z, weights, EM_STEPS).defended(whole)


def _improved(mixture: Mixture, z: Floats, weights: Floats, steps: int) -> Mixture:
    """By EM. Each component's old shape counts as a few points, so that none can collapse."""
    size = z.shape[1]
    old = (size + 2) * (weights**2).sum()
    for _ in range(steps):
        parts, squares = mixture.parts(z)
        chances = np.exp(parts - parts.max(axis=0))
        own = chances * (weights / chances.sum(axis=0))
        pulls = own * (DEGREES + size) / (DEGREES + squares)
        shares = own.sum(axis=1) + old
        means = (pulls @ z + old * mixture.means) / (pulls.sum(axis=1) + old)[:, None]
        gaps = np.linalg.inv(mixture.roots) @ (z.T - means[:, :, None])
        scatter = (gaps * pulls[:, None]) @ gaps.transpose(0, 2, 1) + old * np.eye(size)
        roots = mixture.roots @ np.linalg.cholesky(scatter / shares[:, None, None])
        mixture = Mixture.of(shares, means, roots)
    return mixture
