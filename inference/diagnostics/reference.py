"""A few small particle filters over the telling parts of a series, at a bounded cost."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from driftline.compiler.structure.state_ranges import state_ranges
from driftline.inference.core.engine import Bank, Engine, random_keys
from driftline.inference.core.series import Floats, Integers

REPLICATES, FEWEST_PARTICLES, MOST_PARTICLES = 8, 512, 4096
MOST_WORK = 2e7  # steps of particles, in all the replicates: about a second
ELEMENTS_IN_A_STEP = 6  # of states and obs; a larger model's step counts for more
STRETCH, FEWEST_STRETCHES = 50, 8  # rows that are chosen together, or fewer so that 8 can be
COLLAPSED_ESS = 20
MOST_STARTS = 5  # in one stretch


class Piece(NamedTuple):
    """The replicates on these `rows`: `terms` of the log-likelihood as (replicate, row), and the
    `mean` and `sd` as (replicate, row, reported element). If `collapsed`, it is one row."""

    rows: Integers
    terms: Floats
    mean: Floats
    sd: Floats
    collapsed: bool


class Reference:
    """The `engine`'s particles start from the belief of the `leader`, an approximate filter, after
    a gap or a collapse. Their keys are fixed, so the same data always give the same pieces."""

    def __init__(self, engine: Engine, leader: Engine, theta: Floats) -> None:
        self._engine, self._theta, self._rng = engine, theta, np.random.default_rng(0)
        self._leader = leader.start(theta, random_keys(self._rng, 1), 1)
        program, rows = engine.program, len(engine.series)
        elements = sum(variable.size for variable in program.states + program.observations)
        steps = MOST_WORK / REPLICATES / max(1, elements / ELEMENTS_IN_A_STEP)
        self._work = np.maximum(engine.series.steps, 1)
        self._particles = int(np.clip(steps // self._work.sum(), FEWEST_PARTICLES, MOST_PARTICLES))
        self._affordable = steps / self._particles
        self._record = np.empty((rows, 2)), np.empty((rows, engine.width, 2 + len(engine.levels)))
        self._ranges = state_ranges(program)

    def stretches(self, features: Floats) -> list[tuple[int, int]]:
        """All of them, if affordable. Otherwise the first, the last, and then each time the one
        least like those chosen, by the mean and the extremes of these (row, feature)."""
        work, rows = self._work, len(self._work)
        by_work = (np.cumsum(work) - work) // (self._affordable / FEWEST_STRETCHES)
        starts = np.flatnonzero(
            (np.arange(rows) % STRETCH == 0) | (np.ediff1d(by_work, None, 0) > 0)
        )
        ends, costs = np.append(starts[1:], rows), np.add.reduceat(work, starts)
        features = np.where(np.isfinite(features), features, 0.0)
        means = np.add.reduceat(features, starts) / (ends - starts)[:, None]
        extremes = (f.reduceat(features, starts) for f in (np.minimum, np.maximum))
        points = np.column_stack([means, *extremes, starts])
        points /= np.maximum(points.std(axis=0), 1e-300)
        distance, left = np.full(len(starts), np.inf), self._affordable
        chosen: list[tuple[int, int]] = []
        while (distance := np.where(costs <= left, distance, -1.0)).max() >= 0:
            k = (
                len(starts) - 1
                if len(chosen) == 1 and distance[-1] >= 0
                else int(distance.argmax())
            )
            chosen.append((int(starts[k]), int(ends[k])))
            distance = np.minimum(distance, np.abs(points - points[k]).max(axis=1))
            distance[k], left = -1.0, left - costs[k]
        return sorted(chosen)

    def pieces(self, stretches: list[tuple[int, int]]) -> Iterator[Piece]:
        banks: list[Bank] = []
        for row, end in stretches:
            for _ in range(MOST_STARTS):
                if not banks or banks[0].row != row:
                    self._leader.advance(row)
                    banks = [self._start() for _ in range(REPLICATES)]
                terms, mean, sd, ess = map(
                    np.array, zip(*(self._take(b, end) for b in banks), strict=True)
                )
                fine = (np.median(ess, axis=0) >= COLLAPSED_ESS) & np.isfinite(terms).all(axis=0)
                good = len(fine) if fine.all() else int(fine.argmin())
                for part, collapsed in ((slice(good), False), (slice(good, good + 1), True)):
                    if (rows := np.arange(row, end)[part]).size:
                        yield Piece(rows, terms[:, part], mean[:, part], sd[:, part], collapsed)
                if not fine.all():
                    banks = []
                if (row := row + good + 1) >= end:
                    break

    def _start(self) -> Bank:
        bank = self._engine.start(self._theta, random_keys(self._rng, 1), self._particles)
        if not self._leader.row:
            return bank
        bank.advance(1)  # only to have a snapshot to fill
        saved, ranges = bank.snapshot(), self._ranges
        states = self._leader.state_draws(self._particles, self._rng).clip(
            ranges.lower, ranges.upper
        )
        saved["particles"][:] = 0  # what is integrated out has no variance, given its draw
        saved["particles"][0, :, : states.shape[1]] = np.where(ranges.whole, states.round(), states)
        for name in ("log_likelihood", "log_weights", "log_mean_weight", "resampled"):
            saved[name][:] = 0
        saved["ess"][:] = self._particles
        bank.restore(saved | {"row": self._leader.row})
        return bank

    def _take(self, bank: Bank, end: int) -> tuple[Floats, ...]:
        """One replicate's terms, means, sds and ESS, up to this row."""
        trace, table = (array[bank.row : end] for array in self._record)
        before, trace[:] = float(bank.log_likelihood[0]), (-np.inf, 0)
        bank.advance(end, self._record)
        with np.errstate(invalid="ignore"):
            terms = np.diff(trace[:, 0], prepend=before)
        return terms, table[..., 0].copy(), table[..., 1].copy(), trace[:, 1].copy()
