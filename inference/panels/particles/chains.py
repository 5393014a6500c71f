"""Chains over a panel's shared params, each series' own, and each filter's random numbers.

A series' own params and random numbers are updated together, and apart from every other series'.
The shared params then move with all the random numbers held, so that much of the filters' noise
cancels: a block pseudo-marginal method (Tran and others, 2016).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.inference.core.engine import random_keys
from driftline.inference.core.series import Flags, Floats
from driftline.inference.panels.particles.conditionals import Conditionals, Normals
from driftline.inference.panels.particles.filters import Effort, Keys, SeriesFilters
from driftline.inference.panels.particles.hierarchy import Hierarchy
from driftline.inference.panels.particles.likelihood import Sums
from driftline.inference.parameters.proposal import DEGREES

INDEPENDENT = 0.6  # the share of a series' proposals that forget where it is
DEAD = -1e200  # ranks a start at which some filters die by how many do


class State(NamedTuple):
    """All with a first axis over the chains. `own` is each series' log prior for its `gaps`."""

    z: Floats
    gaps: Floats
    normals: Normals
    shared: Floats
    own: Floats
    sums: Sums

    @property
    def w(self) -> Floats:
        return self.normals.placed(self.gaps)

    @property
    def by_series(self) -> Floats:
        return np.fmax(self.own + self.sums.by_series, DEAD)

    @property
    def log_density(self) -> Floats:
        return self.shared + self.by_series.sum(axis=1)


class Target(NamedTuple):
    filters: SeriesFilters
    hierarchy: Hierarchy
    conditionals: Conditionals
    effort: Effort

    def at(self, z: Floats, gaps: Floats, keys: Keys, normals: Normals | None = None) -> State:
        normals = normals or self.conditionals.given(self.hierarchy, z)
        w = normals.placed(gaps)
        shared, own = self.hierarchy.log_priors(z, w)
        inside = shared[:, None] + own > -np.inf
        sums = Sums.of(self.filters, self.effort, self.hierarchy.theta(z, w), keys, inside)
        return State(z, gaps, normals, shared, own + normals.log_volume, sums)

    def new_keys(self, count: int, rng: np.random.Generator) -> Keys:
        return self.filters.keys(random_keys(rng, count))

    def move_each(
        self, state: State, sizes: Floats, rng: np.random.Generator
    ) -> tuple[Flags, Flags]:
        """In place. Returns which series moved, and which tried a random walk of their `sizes`."""
        old, shape = state.gaps, (*state.own.shape, 1)
        walks, noise = rng.random(shape) > INDEPENDENT, rng.standard_normal(old.shape)
        fresh = noise * np.sqrt(DEGREES / rng.chisquare(DEGREES, shape))
        step = sizes[:, None] * np.exp(0.7 * rng.standard_normal(shape) - 0.25) * noise
        gaps, walks = np.where(walks, old + step, fresh), walks[..., 0]
        new = self.at(state.z, gaps, self.new_keys(len(old), rng), state.normals)
        log_ratio = new.by_series - state.by_series + ~walks * (_log_t(old) - _log_t(gaps))
        accepted = -rng.exponential(size=walks.shape) < log_ratio
        state.gaps[accepted], state.own[accepted] = gaps[accepted], new.own[accepted]
        state.sums.adopt(new.sums, accepted)
        return accepted, walks

    def move_shared(
        self, state: State, z: Floats, hastings: Floats, rng: np.random.Generator
    ) -> Flags:
        """To these points, in place. `hastings` is the log ratio of the proposal's densities."""
        new = self.at(z, state.gaps, state.sums.keys)
        log_ratio = (new.by_series - state.by_series).sum(axis=1) + hastings
        accepted = -rng.exponential(size=len(z)) < log_ratio + new.shared - state.shared
        mine, theirs = ((s.z, s.shared, s.own, *s.normals) for s in (state, new))
        for kept, found in zip(mine, theirs, strict=True):
            kept[accepted] = found[accepted]
        state.sums.adopt(new.sums, accepted)
        return accepted


def _log_t(gaps: Floats) -> Floats:
    return -(DEGREES + gaps.shape[-1]) / 2 * np.log1p((gaps**2).sum(axis=-1) / DEGREES)
