"""Warm the chains of a panel up, and then keep their draws. Nothing adapts once draws are kept."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import numpy as np

from driftline.inference.core import circles
from driftline.inference.core.series import Floats
from driftline.inference.core.snapshots import Snapshot, restoring
from driftline.inference.panels.particles import effort as efforts
from driftline.inference.panels.particles.chains import State, Target
from driftline.inference.panels.particles.conditionals import Conditionals
from driftline.inference.panels.particles.filters import Effort, Keys, SeriesFilters
from driftline.inference.panels.particles.hierarchy import Hierarchy
from driftline.inference.panels.particles.quadratics import fit_quadratics, pairs_for
from driftline.inference.parameters.proposal import StudentTProposal

# Sweeps between adaptations. In the first few, the shared coordinates move one at a time.
WINDOWS, SINGLY = (8, 8, 16, 30, 60, 100, 160), 3
REPEATS, LAST_REPEATED = 12, 4  # of windows in which the chains still climb
CANDIDATES, FIRST_PARTICLES, PROBES = 64, 64, 12
# Variances: of the log ratio in a move of the shared params, and of one series' log-likelihood.
RATIO_VARIANCE, SERIES_VARIANCE = 1.0, 0.5
MOST_WORK = 5e7  # particle-steps for one likelihood
WALKS_ACCEPTED, MOST_THINNING = 0.3, 5


@dataclass
class Tuning:
    """What the warm-up learns, and how far it has got.

    Attributes:
        singles: each chain's step in each shared coordinate alone.
        points: shared coordinates from the last window, which shape the proposals.
        size, own_sizes: of the random walks.
        variance: of the log ratio in a move of the shared params.
    """

    singles: Floats
    points: Floats
    own_sizes: Floats
    size: float = 1.0
    variance: float = 0.0
    thinning: int = 1
    window: int = 0
    repeats: int = 0


class Sampler:
    """Each `advance` adds a draw to the `kept` ones, which a window of the warm-up then uses up."""

    def __init__(
        self, filters: SeriesFilters, hierarchy: Hierarchy, chains: int, saved: Snapshot | None
    ) -> None:
        self.filters, self.hierarchy = filters, hierarchy
        self.rng = np.random.default_rng([filters.options.seed, 5])
        self._periods = hierarchy.prior.periods[~hierarchy.own]
        self.kept: dict[str, list[Floats]] = {name: [] for name in ("z", "w", "lp", "accepted")}
        if saved:
            self._restore(saved)
        else:
            self._begin(chains)
        self._propose()

    @property
    def is_warm(self) -> bool:
        return self.tuning.window == len(WINDOWS)

    @property
    def sweeps_to_warm(self) -> int:
        return 0 if self.is_warm else sum(WINDOWS[self.tuning.window :]) - len(self.kept["z"])

    def _begin(self, chains: int) -> None:
        hierarchy, own, count = self.hierarchy, self.hierarchy.own, max(CANDIDATES, 4 * chains)
        drawn = hierarchy.sample(count, self.rng)
        drawn = np.where(np.isfinite(drawn), drawn, self.rng.logistic(size=drawn.shape))
        low, middle, high = np.quantile(drawn, [0.25, 0.5, 0.75], axis=0)
        sds = np.where(hierarchy.bounded, (high - low).clip(0.1, 1), np.maximum(high - low, 1e-12))
        z, rough = drawn[:, 0, ~own], (middle[0, ~own], middle[:, own], sds[:, own])
        effort = self.filters.evenly(FIRST_PARTICLES)
        self.target = Target(self.filters, hierarchy, Conditionals.of_priors(*rough), effort)
        found = self._at(z, np.zeros(drawn[..., own].shape))
        best = np.argsort(-found.log_density)[:chains]
        self.state = self._at(z[best], found.gaps[best])
        self.tuning = Tuning(np.tile(sds[0, ~own], (chains, 1)), z, np.ones(len(sds)))

    def _at(self, z: Floats, gaps: Floats) -> State:
        return self.target.at(z, gaps, self.target.new_keys(len(z), self.rng))

    def _propose(self) -> None:
        self._proposal = StudentTProposal(self.tuning.points, self._periods)

    def advance(self) -> None:
        accepted = np.mean([self._sweep() for _ in range(self.tuning.thinning)], axis=0)
        found = self.state.z.copy(), self.state.w, self.state.log_density, accepted
        for kept, value in zip(self.kept.values(), found, strict=True):
            kept.append(value)
        if not self.is_warm and len(self.kept["z"]) == WINDOWS[self.tuning.window]:
            self._adapt()

    def _sweep(self) -> Floats:
        """Returns each chain's rate of acceptance: for the shared params, if there are any."""
        state, tuning, rng = self.state, self.tuning, self.rng
        d, k, rate = state.z.shape[1], state.gaps.shape[2], self._learning_rate()
        for _ in range(1 + k // 3):
            moved, walked = self.target.move_each(state, tuning.own_sizes, rng)
            misses = (walked * (moved - WALKS_ACCEPTED)).mean(axis=0)
            tuning.own_sizes = (tuning.own_sizes * np.exp(2 * rate * misses)).clip(1e-4, 3.0)
        if tuning.window < SINGLY:
            shared = [self._move_singly(at) for at in range(d)]
        else:
            shared = [self._move_jointly(rate) for _ in range(2 + d // 4 if d else 0)]
        return np.mean(shared, axis=0) if d else moved.mean(axis=1)

    def _learning_rate(self) -> float:
        return 0.0 if self.is_warm else (1 + len(self.kept["z"])) ** -0.6

    def _move_singly(self, at: int) -> Floats:
        z, steps = self.state.z.copy(), self.tuning.singles[:, at]
        z[:, at] += steps * self.rng.standard_normal(len(z))
        accepted = self.target.move_shared(self.state, z, np.zeros(len(z)), self.rng)
        steps *= np.where(accepted, 1.8, 0.65)
        if self.hierarchy.bounded[~self.hierarchy.own][at]:
            np.minimum(steps, 2.0, out=steps)
        return accepted.astype(float)

    def _move_jointly(self, rate: float) -> Floats:
        z, proposal, rng = self.state.z, self._proposal, self.rng
        walks = rng.random(len(z)) < (0.35 if self.is_warm else 0.7)
        sizes = self.tuning.size * np.exp(0.7 * rng.standard_normal((len(z), 1)) - 0.25)
        walked = z + sizes * rng.standard_normal(z.shape) @ proposal.root
        new = np.where(walks[:, None], walked, proposal.sample(len(z), rng))
        hastings = np.where(walks, 0.0, proposal.log_density(z) - proposal.log_density(new))
        accepted = self.target.move_shared(self.state, new, hastings, rng)
        change = math.exp(rate * (walks * (accepted - WALKS_ACCEPTED)).mean())
        self.tuning.size = max(self.tuning.size * change, 0.3 / math.sqrt(z.shape[1]))
        return accepted.astype(float)

    def _adapt(self) -> None:
        tuning, rng = self.tuning, self.rng
        z, w, heights = (np.array(self.kept[name]) for name in ("z", "w", "lp"))
        early, late = np.array_split(heights.clip(-1e100), 2)
        # A chain's height has an sd of about the root of half the number of coordinates.
        sd = math.sqrt((z[0, 0].size + w[0, 0].size + len(w[0, 0])) / 2)
        chosen, is_early = np.arange(z.shape[1]), tuning.window <= LAST_REPEATED
        if is_early:  # chains that are left far behind join the best
            tops = late.mean(axis=0)
            chosen[tops < tops.max() - 10 - 4 * sd] = tops.argmax()
        is_climbing = np.median((late.mean(axis=0) - early.mean(axis=0))[chosen]) > 2 + 1.5 * sd
        recent = slice(len(z) // (2 if is_early else 8), None)
        z, w, tuning.singles = z[recent, chosen], w[recent, chosen], tuning.singles[chosen]
        points = circles.gathered(z.reshape(z.shape[0] * z.shape[1], -1), self._periods)
        # A window in which a coordinate never moved must not take all its proposals' width.
        width = np.median(tuning.singles, axis=0) / 3
        if tuning.window >= SINGLY:
            width = (0.1 if is_early else 0.02) * tuning.points.std(axis=0)
        tuning.points = np.tile(points, (1 + 64 // len(points), 1))
        tuning.points += width * rng.standard_normal(tuning.points.shape)
        self._propose()
        self._refit(points, w)
        normals = self.target.conditionals.given(self.hierarchy, z[-1])
        gaps, keys = normals.gaps(w[-1]), self.state.sums.keys[chosen]
        self._resize(points, gaps, 2 if tuning.window < SINGLY else efforts.MOST_GROWTH)
        self.state = self.target.at(z[-1], gaps, keys, normals)
        if is_early and is_climbing and tuning.repeats < REPEATS:
            tuning.repeats += 1
        else:
            tuning.window += 1
        if self.is_warm:
            tuning.thinning = _thinning(z)
        for kept in self.kept.values():
            kept.clear()

    def _refit(self, points: Floats, w: Floats) -> None:
        hierarchy, target, d = self.hierarchy, self.target, points.shape[1]
        if not w.size:
            return
        some = points[self.rng.integers(len(points), size=16)]
        old, seen = target.conditionals, w.std(axis=(0, 1))
        sds = np.quantile(old.given(hierarchy, some).sds, 0.9, axis=0)
        sds = np.minimum(sds, np.maximum(2 * seen, old.sds / 8))
        z, middle, root = self._proposal.mean, w.mean(axis=(0, 1)), self._proposal.root

        def heights(u: Floats, keys: Keys) -> Floats:
            at = z + u[:, :d] @ root, middle + u[:, None, d:] * sds
            inside = hierarchy.log_priors(*at)[0][:, None] > -np.inf
            given = hierarchy.theta(*at), self.filters.keys(keys), target.effort, inside
            return self.filters.run(*given).log_likelihood

        size = len(hierarchy.own)
        pairs = pairs_for(size, self.filters.work(target.effort))
        fit = fit_quadratics(heights, (len(sds), size), 1.0, pairs, self.rng)
        self.target = target._replace(conditionals=Conditionals.fitted(z, middle, root, sds, fit))

    def _resize(self, points: Floats, gaps: Floats, growth: float) -> None:
        """Measure the noise between pairs of the points, twice, and set the particles by it."""
        filters, target, rng = self.filters, self.target, self.rng
        if filters.engine.exact:
            return
        effort = efforts.smoothest(filters, self.state.sums.theta[:1], target.effort, rng)[0]
        z = np.tile(points[rng.integers(len(points), size=2 * PROBES)], (2, 1))
        own = np.tile(gaps[np.arange(PROBES) % len(gaps)], (4, 1, 1))
        keys = np.vstack([np.tile(target.new_keys(PROBES, rng), (2, 1)) for _ in range(2)])
        found = target._replace(effort=effort).at(z, own, keys).sums.by_series
        found = found.reshape(2, 2, PROBES, -1)
        with np.errstate(invalid="ignore"):
            levels = efforts.variances(found).mean(axis=(0, 1))
            ratios = efforts.variances(found[:, 0] - found[:, 1]).mean(axis=0)
        wanted = efforts.wanted_particles(filters, effort, ratios, RATIO_VARIANCE)
        wanted = np.maximum(wanted, effort.particles * levels / SERIES_VARIANCE)
        wanted = wanted.clip(effort.particles / 2, growth * effort.particles)
        better = efforts.afforded(filters, effort, wanted, MOST_WORK)
        self.tuning.variance = float((ratios * effort.particles / better.particles).sum())
        self.target = target._replace(effort=better)

    def snapshot(self) -> Snapshot:
        """The filters are run again from their keys, so none of their state is kept."""
        state, target = self.state, self.target
        tuning = {field.name: getattr(self.tuning, field.name) for field in fields(Tuning)}
        return {
            "z": state.z.copy(),
            "gaps": state.gaps.copy(),
            "keys": state.sums.keys.copy(),
            "conditionals": target.conditionals._asdict(),
            "effort": target.effort._asdict(),
            "tuning": tuning | {"singles": self.tuning.singles.copy()},
            "kept": {name: np.array(kept) for name, kept in self.kept.items()},
            "rng": self.rng.bit_generator.state,
        }

    def _restore(self, saved: Snapshot) -> None:
        with restoring():
            parts = Conditionals(**saved["conditionals"]), Effort(**saved["effort"])
            self.target = Target(self.filters, self.hierarchy, *parts)
            self.tuning = Tuning(**saved["tuning"])
            self.tuning.singles = np.array(self.tuning.singles)
            self.kept = {name: list(saved["kept"][name]) for name in self.kept}
            self.rng.bit_generator.state = saved["rng"]
            z, gaps, keys = (np.array(saved[name]) for name in ("z", "gaps", "keys"))
            self.state = self.target.at(z, gaps, keys)


def _thinning(z: Floats) -> int:
    """Sweeps after which the slowest shared coordinate has a correlation of about a half."""
    gaps = z - z.mean(axis=(0, 1))
    for lag in range(1, MOST_THINNING):
        if ((gaps[lag:] * gaps[:-lag]).mean(axis=(0, 1)) <= 0.5 * gaps.var(axis=(0, 1))).all():
            return lag
    return MOST_THINNING
