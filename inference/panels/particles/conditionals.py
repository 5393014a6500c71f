"""Roughly where each series' own params lie, given the shared ones.

Chains hold own params as standardised gaps from there. That is the non-centred form where the data
say little and the centred form where they say much (Papaspiliopoulos, Roberts and Sköld, 2007), so
the shared params move freely at any spread. Any such map leaves the posterior exact.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from driftline.inference.core.series import Floats
from driftline.inference.panels.particles.hierarchy import Hierarchy
from driftline.inference.panels.particles.quadratics import Quadratics

NEWTON_STEPS = 2  # the first is exact for a normal distribution
LEAST_PRECISION = 0.01  # in the units of `sds`
LONGEST_STEP = 2.0  # in a log or a logit


class Normals(NamedTuple):
    """As (point, series, ...). A `root` is that of a covariance."""

    mean: Floats
    root: Floats
    log_volume: Floats

    def placed(self, gaps: Floats) -> Floats:
        return self.mean + (self.root @ gaps[..., None])[..., 0]

    def gaps(self, w: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.root, (w - self.mean)[..., None])[..., 0], float)

    @property
    def sds(self) -> Floats:
        return np.linalg.norm(self.root, axis=-1)


class Conditionals(NamedTuple):
    """Each series' log-likelihood as a quadratic in `(w - self.w) / sds`, whose `slope` at 0
    changes by `coupling @ (z - self.z)`."""

    z: Floats
    w: Floats
    sds: Floats
    slope: Floats
    coupling: Floats
    precision: Floats

    @classmethod
    def of_priors(cls, z: Floats, w: Floats, sds: Floats) -> Conditionals:
        zeros = (np.zeros((*w.shape, size)) for size in (len(z), w.shape[1]))
        return cls(z, w, sds, np.zeros(w.shape), *zeros)

    @classmethod
    def fitted(
        cls, z: Floats, w: Floats, root: Floats, sds: Floats, fit: Quadratics
    ) -> Conditionals:
        """From quadratics along the rows of `root`, and then along `sds`."""
        d, sound = len(z), fit.sound[:, None, None]
        values, axes = np.linalg.eigh(sound * fit.curvature[:, d:, d:])
        precision = axes * values.clip(0)[:, None] @ axes.swapaxes(1, 2)
        coupling = -(sound * fit.curvature[:, d:, :d]) @ np.linalg.inv(root).T
        # A slope with no curvature to match would put the top far from any point that was seen.
        slope = (sound[:, 0] * fit.slope[:, d:])[..., None]
        reach = 4 * (1 + values.clip(0))[..., None]
        slope = axes @ np.clip(axes.swapaxes(1, 2) @ slope, -reach, reach)
        return cls(z, w, sds, slope[..., 0], coupling, precision)

    def given(self, hierarchy: Hierarchy, z: Floats) -> Normals:
        """By Newton's method on those quadratics plus the own params' distributions."""
        shape = (len(z), *self.w.shape)
        x, steps = np.zeros(shape), np.ones(shape)
        if not self.w.size:
            return Normals(x, np.zeros((*shape, 0)), np.zeros(shape[:2]))
        slope = self.slope + np.einsum("skd,pd->psk", self.coupling, z - self.z)
        longest = np.where(hierarchy.bounded[hierarchy.own], LONGEST_STEP / self.sds, np.inf)
        for done in range(1, NEWTON_STEPS + 1):
            rise, bend = _expanded(hierarchy, z, self.w + self.sds * x, self.sds * steps)
            rise = rise / steps + slope - (self.precision @ x[..., None])[..., 0]
            values, axes = np.linalg.eigh(
                bend / steps[..., None] / steps[..., None, :] + self.precision
            )
            values = np.maximum(np.abs(values), LEAST_PRECISION)[..., None, :]
            move = (axes / values @ axes.swapaxes(-1, -2) @ rise[..., None])[..., 0]
            x = x + np.clip(move, -done * longest, done * longest)
            root = axes / np.sqrt(values) @ axes.swapaxes(-1, -2)
            steps = np.linalg.norm(root, axis=-1).clip(1e-6, 1.0)
        log_volume = np.log(self.sds).sum(axis=1) - np.log(values[..., 0, :]).sum(axis=-1) / 2
        return Normals(self.w + self.sds * x, self.sds[..., None] * root, log_volume)


@functools.cache
def _stencil(size: int) -> tuple[Floats, Floats]:
    """Offsets, and the matrix that takes the values there to a quadratic's coefficients."""
    unit, (i, j) = np.eye(size), np.tril_indices(size)
    half = np.minimum(unit[i] + unit[j], 1)
    u = np.vstack([np.zeros(size), half, -half])
    return u, np.linalg.pinv(np.hstack([u, u[:, i] * u[:, j], np.ones((len(u), 1))]))[:-1]


def _expanded(hierarchy: Hierarchy, z: Floats, w: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The slope and curvature of each series' own log prior, over these steps."""
    size = w.shape[2]
    u, solver = _stencil(size)
    points = (w + u[:, None, None] * steps).reshape(-1, *w.shape[1:])
    found = hierarchy.log_priors(np.tile(z, (len(u), 1)), points)[1].reshape(len(u), *w.shape[:2])
    found = np.where((np.abs(found) < 1e100).all(axis=0), found, 0.0)
    terms, half = np.moveaxis(found - found[0], 0, -1) @ solver.T, np.zeros((*w.shape, size))
    half[..., *np.tril_indices(size)] = terms[..., size:]
    return terms[..., :size], -half - half.swapaxes(-1, -2)
