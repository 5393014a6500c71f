"""The peaks of the posterior, found from many starts, and whether its mass is finite."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress
from driftline.common.wording import listed
from driftline.inference.core import circles
from driftline.inference.core.series import Flags, Floats
from driftline.inference.filters.sums.likelihood import PanelLikelihood
from driftline.inference.parameters.marginal.mixture import Mixture
from driftline.inference.parameters.marginal.target import Target
from driftline.inference.parameters.mle.climbing import Peak, climb
from driftline.inference.parameters.mle.surface import STEP, Surface
from driftline.inference.parameters.starts import find_candidates

# Twelve starts miss one of two mirror images once in 2,000 runs.
CANDIDATES, STARTS, FURTHER_STARTS = 200, 12, 24
NEGLIGIBLE = 1e-3  # a share of the mass
SAME_PEAK, AS_HIGH = 1.0, 0.1  # a distance in sds, and a difference of log densities
# Two distances along a ray, beyond which the mass must have begun to fall: in logs, and in sds.
FAR_LOGS, FAR_SDS = np.array([10.0, 20.0]), np.array([1e4, 1e6])


class Searches(NamedTuple):
    """Where each began and ended, the highest first, and the root of the covariance there.

    An end is `strict` if the search came to rest, and the density falls in every direction.
    """

    starts: Floats
    z: Floats
    log_density: Floats
    roots: Floats
    strict: Flags
    spread: Floats

    @property
    def is_smooth(self) -> bool:
        """Whether the highest point that was found is a peak."""
        return bool(self.strict[self.log_density > self.log_density[0] - AS_HIGH].any())


def search(target: Target, keep: Callable[[Searches], None], rng: np.random.Generator) -> Searches:
    """`keep` is told of the searches so far, after each."""
    # Far from the data, the search for each series' effects may cost thousands of times as much.
    is_nested = isinstance(target.likelihood, PanelLikelihood) and bool(target.likelihood.owners)
    ranked, spread = find_candidates(target.posterior(rng), CANDIDATES, sparing=is_nested)
    drawn = target.prior.sample(CANDIDATES // 2, rng)
    ranked = ranked[: len(ranked) // 4 + 1]
    drawn = np.vstack([drawn, ranked[:1]])
    heights = target.log_density(drawn)
    drawn = drawn[np.argsort(-heights)[: max(np.isfinite(heights).sum() // 2, 1)]]
    surface = _Density(target, rng)
    peaks: list[Peak] = []
    ends: list[tuple[Floats, Floats, float, Floats, bool]] = []

    def climb_from(starts: Floats) -> Searches:
        for number, start in enumerate(starts, 1):
            peak = climb(surface, start, spread, peaks)
            if peak.at_rest and not len(peak.axes) + len(peak.level):  # a mirror image, unmeasured
                seen = (p for p in peaks if _is_near(peak.z - p.z, _end(p, spread)[2]))
                peak = next(seen, None) or climb(surface, peak.z, spread)
            peaks.append(peak)
            ends.append((start, *_end(peak, spread)))
            ends.sort(key=lambda end: -end[2])
            keep(found := Searches._make([*map(np.array, zip(*ends, strict=True)), spread]))
            progress("looking for peaks", number, len(starts))
        return found

    def some(points: Floats, count: int) -> Floats:
        return points[np.unique(np.geomspace(1, len(points), count).round().astype(int)) - 1]

    # The likeliest candidates may all lie on one hill, so half of the starts are the prior's own.
    found = climb_from(np.vstack([some(ranked, STARTS // 2), some(drawn, STARTS // 2)]))
    if len(_distinct(found, target.prior.periods)) > 1:
        found = climb_from(rng.permutation(np.vstack([ranked, drawn]))[:FURTHER_STARTS])
    return found


class _Density(Surface):
    step = STEP

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        super().__init__(target.posterior(rng))
        self._target = target

    def heights(self, z: Floats) -> Floats:
        return self._target.log_density(z)

    def slopes(self, z: Floats, scales: Floats) -> tuple[Floats, Floats]:
        heights, slopes = self._target.gradient(z)
        return heights, np.where(heights[:, None] > -np.inf, slopes, np.nan)


def _end(peak: Peak, spread: Floats) -> tuple[Floats, float, Floats, bool]:
    axes, size = np.vstack([peak.level, peak.axes]), len(spread)
    root = axes.T if len(axes) == size else np.diag(spread)
    return peak.z, peak.log_likelihood, root, peak.at_rest and len(peak.axes) == size


def _is_near(gap: Floats, root: Floats) -> bool:
    return bool(np.linalg.norm(np.linalg.solve(root, gap)) < SAME_PEAK)


def _distinct(found: Searches, periods: Floats) -> dict[int, int]:
    """The first search to reach each peak, and how many did."""
    counts: dict[int, int] = {}
    for k in np.flatnonzero(found.strict):
        gaps = {j: circles.wrapped(found.z[k] - found.z[j], periods) for j in counts}
        first = next((j for j in gaps if _is_near(gaps[j], found.roots[j])), int(k))
        counts[first] = counts.get(first, 0) + 1
    return counts


def peaks_of(found: Searches, periods: Floats) -> tuple[Mixture, str]:
    """Those that hold any mass, the heaviest first, and why there may be more than one, if so."""
    counts = _distinct(found, periods)
    kept = np.array(list(counts))
    masses = found.log_density[kept] + np.linalg.slogdet(found.roots[kept])[1]
    masses = np.exp(masses - masses.max())
    order = np.argsort(-masses)[: (masses > NEGLIGIBLE).sum()]
    kept, best = kept[order], found.z[kept[order[0]]]
    means = best + circles.wrapped(found.z[kept] - best, periods)
    doubt = f"the posterior has at least {len(kept)} peaks" if len(kept) > 1 else ""
    # Peaks that were reached only once estimate the chance of an unseen one (Good, 1953).
    if not doubt and list(counts.values()).count(1) > 2:
        doubt = f"{len(found.z)} searches ended on {len(counts)} peaks, so there may be higher ones"
    return Mixture.of(masses[order], means, found.roots[kept]), doubt


def improper(target: Target, found: Searches) -> list[Concern]:
    """A warning if, along a ray in the params with flat priors, the mass never thins out."""
    program, logs = target.program, target.prior.bounded
    flat = [draw.label for draw in program.flat_priors]
    sizes = [part.size for part in target.prior.formulas()[0]]
    names = np.repeat([param.name for param in program.free_params], sizes)
    if not (is_flat := np.isin(names, flat)).any():
        return []
    best, root = found.z[0], found.roots[0]
    sds = 1 / np.linalg.norm(np.linalg.inv(root), axis=0)  # of each, given the others
    rays = [*np.diag(sds)[is_flat], 1.0 * (is_flat & logs), root[:, 0] * is_flat]
    rays[-1] = np.where(np.abs(rays[-1] / sds) > 1e-3 * np.abs(root[:, 0] / sds).max(), rays[-1], 0)
    origins = [best] if found.is_smooth else [best, found.starts[0]]
    endless, highest = np.zeros(len(best), bool), -math.inf
    for ray in (sign * ray for ray in rays if ray.any() for sign in (1, -1)):
        in_logs = ray[logs].any()
        lengths = (
            FAR_LOGS / np.abs(ray[logs]).max() if in_logs else FAR_SDS / np.abs(ray / sds).max()
        )
        for origin in origins:
            near, far = target.log_density(origin + np.outer(lengths, ray))
            widening = 0.0 if in_logs else math.log(FAR_SDS[1] / FAR_SDS[0])
            # A log that is far too high or low gives a density that rises on the way back, and
            # faster than the flat priors alone could make it.
            levels_off = far < near + 50 + np.ptp(lengths) * ray[logs].clip(0).sum()
            is_spike = origin is best and far > found.log_density[0]
            if far > -np.inf and far + widening > near - 0.1 and (levels_off or is_spike):
                endless, highest = endless | (ray != 0), max(highest, far)
    remedy = "Give it a proper prior, or fix it with --set."
    if endless.any():
        unbounded = listed(dict.fromkeys(names[endless]))
        serious = not found.is_smooth or highest > found.log_density[0] - 20
        message = (
            f"The posterior is improper: the data do not bound {unbounded}, "
            "and nor does a flat prior. "
            + ("The draws mean nothing." if serious else "The draws cover only the peak.")
        )
        return [Concern("improper-posterior", message, remedy, serious)]
    if not found.is_smooth:
        message = f"The posterior has no smooth peak, and {listed(flat)} may leave it improper."
        return [Concern("improper-posterior", message, remedy)]
    return []
