"""One search by iterated filtering: its swarm, and perturbations that find their own size.

Selection narrows a swarm along whatever the data pin down, but so does the mere loss of ancestors.
Tracers, which walk as the params do and are never read, measure the second. The perturbations grow
along the directions in which the params keep nearly as much variance as the tracers, and shrink
along the others. So they come to follow the likelihood's own scales and ridges.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from driftline.compiler.kernels.walk import TRACERS
from driftline.inference.core import circles
from driftline.inference.core.series import Flags, Floats, Integers
from driftline.inference.filters.particle.walking import Passed, Walks

KEPT = (
    0.6  # of the tracers' variance, by the params: the steps are then about half a standard error
)
LEARNING = 0.35  # the weight of one pass
FAR_TOO_WIDE = 0.1  # of `KEPT`; below it, a coordinate's steps shrink at once
UNFELT = 0.9  # kept; above it, steps in unknown units may be far too short, and double
TIGHT = 2.0  # the most that a cooling swarm may spread, in steps
COLLAPSED = 0.02  # of a step's variance: tracers that keep less say nothing


class Space(NamedTuple):
    """The coordinates that are `free` to move, with the `periods` of those that are angles, and
    the `widest` step that each may take in a pass. One that is not `bounded` may double, too."""

    free: Flags
    periods: Floats
    bounded: Flags
    widest: Floats


class Search(NamedTuple):
    """All that a search carries from one pass to the next.

    Attributes:
        swarm: as (particle, coordinate).
        steps: the covariance of a pass's perturbations of the free coordinates, before cooling.
        centres: the swarm's mean over the rows of each pass so far, as (pass, coordinate).
        heights, failed_rows: of each pass, as in `Passed`.
    """

    swarm: Floats
    steps: Floats
    centres: Floats
    heights: Floats
    failed_rows: Integers

    @classmethod
    def at(cls, swarm: Floats, sds: Floats) -> Search:
        return cls(swarm, np.diag(sds**2), swarm[:0], np.empty(0), np.empty(0, np.int64))


def after_a_pass(
    walker: Walks,
    space: Space,
    search: Search,
    particles: int,
    cooled: float | None,
    seed: Sequence[int],
) -> Search:
    """The steps adapt, unless they are `cooled` to some share of their size."""
    rng, free, initial = np.random.default_rng(seed), space.free, walker.initial[space.free]
    swarm = search.swarm[np.arange(particles) * len(search.swarm) // particles]
    sds = np.sqrt(search.steps.diagonal())
    if cooled:
        swarm[:, free] = _drawn_in(swarm[:, free], TIGHT * cooled * sds)
    # The first tracer is like the params that every row reads, and the second like the rest.
    inherited = swarm[:, free].var(axis=0) / sds**2
    like = [inherited[kind].mean() if kind.any() else 0.0 for kind in (~initial, initial)]
    tracers = np.sqrt(like) * rng.standard_normal((particles, TRACERS))
    roots = (cooled or 1.0) * _roots(search.steps, free, initial, walker.rows)
    passed = walker.take_pass(np.hstack([swarm, tracers]), roots, int(rng.integers(2**63)))
    passed = _on_one_turn(passed, space, search)
    centre = np.where(free, passed.glimpses[..., :-TRACERS].mean(axis=(0, 1)), swarm[0])
    steps = search.steps
    if cooled is None:
        widest = np.where(space.bounded, space.widest, np.maximum(space.widest, np.abs(centre)))
        steps = _adapted(steps, passed.glimpses, space._replace(widest=widest), initial)
    return Search(
        passed.swarm[:, :-TRACERS],
        steps,
        np.vstack([search.centres, centre]),
        np.append(search.heights, passed.log_likelihood),
        np.append(search.failed_rows, passed.failed_rows),
    )


def _drawn_in(swarm: Floats, sds: Floats) -> Floats:
    """No wider than the sds. The mean of a swarm that lay along a curved ridge would be off it."""
    gaps = swarm - (middle := swarm.mean(axis=0))
    return middle + gaps / max(1.0, (gaps.std(axis=0) / sds).max())


def _roots(steps: Floats, free: Flags, initial: Flags, rows: int) -> Floats:
    """All the params take one whole step before `init`. Those that the rows read take another,
    a little before each row, given the rest."""
    order = np.argsort(~initial, kind="stable")
    at, count = np.flatnonzero(free)[order], len(free)
    first = np.zeros((count + TRACERS, count + TRACERS))
    first[np.ix_(at, at)] = np.linalg.cholesky(steps[np.ix_(order, order)])
    first[count:, count:] = np.eye(TRACERS)
    later = first / np.sqrt(rows)
    later[:, [*at[: initial.sum()], -1]] = 0.0
    return np.array([first, later])


def _on_one_turn(passed: Passed, space: Space, search: Search) -> Passed:
    if not space.periods.any():
        return passed
    near = search.centres[-1] if len(search.centres) else passed.swarm[0, :-TRACERS]
    for z in (passed.swarm[..., :-TRACERS], passed.glimpses[..., :-TRACERS]):
        z[:] = near + circles.wrapped(z - near, space.periods)
    return passed


def _adapted(steps: Floats, glimpses: Floats, space: Space, initial: Flags) -> Floats:
    free = space.free
    gaps = (glimpses - glimpses.mean(axis=1, keepdims=True)).reshape(-1, glimpses.shape[2])
    neutral = (gaps[:, -TRACERS:] ** 2).mean(axis=0)[initial.astype(int)] + COLLAPSED
    own, unit = gaps[:, :-TRACERS][:, free], np.sqrt(np.outer(neutral, neutral))
    # On a long series ancestors are lost before the data can narrow them: no cause to grow.
    kept = 1 - (1 - KEPT) * min(1.0, gaps[:, -TRACERS].var())
    wanted = (own.T @ own / len(own) / kept + COLLAPSED * steps) / unit
    ratio = wanted.diagonal() / steps.diagonal()
    steps = (1 - LEARNING) * steps + LEARNING * wanted
    sds = np.sqrt(steps.diagonal())
    scale = np.sqrt(np.clip(ratio / FAR_TOO_WIDE, 0.01, 1.0))
    if kept < UNFELT:
        scale[~space.bounded[free] & (ratio * kept > UNFELT)] = 2.0
    scale = np.minimum(scale, space.widest[free] / sds)
    # A few ancestors can line up by chance, so correlations fade unless each pass renews them.
    return (0.99 * steps + 0.01 * np.diag(sds**2)) * np.outer(scale, scale)
