"""From a table of signal strengths to a position for each of its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.concerns import Code, Concern
from driftline.common.errors import DataError, UsageError
from driftline.sensors import exponents, localisers, propagation
from driftline.sensors.doubts import Warnings

METHODS = ("centroid", "multilateration", "ratiometric", "spring")


@dataclass(frozen=True)
class Radio:
    """`reference` is the RSSI at one metre, for all anchors or for each.

    `height` is the emitter's; without it the anchors' heights are ignored. A `reflection`
    coefficient for the ground selects the two-ray law in place of the log-distance one.
    """

    reference: ArrayLike
    exponent: ArrayLike = 2.0
    height: float | None = None
    reflection: float | None = None
    wavelength: float = propagation.WAVELENGTH


@dataclass(frozen=True)
class Localiser:
    """A method and its settings. With an `estimator`, each link's exponent is estimated too."""

    method: str = "centroid"
    start: str = "centroid"
    weight_power: float = 2.0
    strongest: int = 4
    estimator: str | None = None
    passes: int = 1

    def __post_init__(self) -> None:
        for name, known in (
            ("method", METHODS),
            ("start", METHODS[:2]),
            ("estimator", (*exponents.ESTIMATORS, None)),
        ):
            if getattr(self, name) not in known:
                raise UsageError(
                    f"there is no {name} {getattr(self, name)!r}",
                    hint=f"use one of {', '.join(filter(None, known))}",
                )
        if self.strongest < 3:
            raise UsageError("a position needs three anchors or more", hint="raise --strongest")
        if self.estimator and "multilateration" in (self.method, self.start):
            raise UsageError(
                "exponents are estimated from a centroid, not from multilateration",
                hint="leave out --estimate-exponents, or use the centroid",
            )

    def __call__(self, anchors: ArrayLike, ranges: np.ndarray) -> np.ndarray:
        if (self.method if self.method in METHODS[:2] else self.start) == "centroid":
            position = localisers.centroid(anchors, ranges, self.weight_power)
        else:
            position = localisers.multilateration(anchors, ranges)
        if self.method in METHODS[:2]:
            return position
        refine = localisers.spring if self.method == "spring" else localisers.ratiometric
        return refine(anchors, ranges, position)


class Fixes(NamedTuple):
    """NaN marks a row with no fix, and an anchor that a fix did not use."""

    positions: np.ndarray
    ranges: np.ndarray
    """From each fix to its anchors, in the plane."""
    exponents: np.ndarray
    warnings: Warnings


def locate(
    anchors: ArrayLike, rssi: ArrayLike, radio: Radio, localiser: Localiser | None = None
) -> Fixes:
    """`anchors` holds x, y and perhaps z. `rssi` is shaped (row, anchor), NaN where unheard."""
    localiser = localiser or Localiser()
    sites, levels = np.asarray(anchors, float), np.atleast_2d(np.asarray(rssi, float))
    _check(sites, levels, radio, localiser)
    power = levels - np.asarray(radio.reference)
    slopes = np.broadcast_to(np.asarray(radio.exponent, float), power.shape)
    gaps = np.zeros(len(sites)) if radio.height is None else sites[:, 2] - radio.height
    ranges, ambiguous = _ranges(sites, power, radio, gaps)

    fixes = Fixes(np.full((len(power), 2), np.nan), power * np.nan, power * np.nan, Warnings())
    counts = np.minimum((~np.isnan(power)).sum(1), localiser.strongest)
    by_strength = np.argsort(-power, axis=1, kind="stable")
    in_line = 0
    for count in np.unique(counts[counts >= 3]):
        rows = np.flatnonzero(counts == count)
        sound = ~localisers.collinear(sites[by_strength[rows, :count], :2])
        in_line += int((~sound).sum())
        rows = rows[sound]
        used = by_strength[rows, :count]
        cells, points = (rows[:, None], used), sites[used, :2]
        if localiser.estimator is None:
            found, fitted = localiser(points, ranges[cells]), slopes[cells]
        else:
            estimator = exponents.ESTIMATORS[localiser.estimator]
            found, fitted = exponents.locate_with_exponents(
                points, power[cells], slopes[cells], gaps[used], localiser.passes, estimator,
                localiser,
            )  # fmt: skip
        fixes.positions[rows], fixes.exponents[cells] = found, fitted
        fixes.ranges[cells] = localisers.distances(points, found)

    unfixed, few = int(np.isnan(fixes.positions[:, 0]).sum()), int((counts < 3).sum())
    reasons: dict[Code, tuple[int, str]] = {
        "too-few-anchors": (few, "fewer than three anchors were heard; a longer --every may help"),
        "anchors-collinear": (
            in_line,
            "the anchors used are collinear; a larger --strongest may help",
        ),
        "exponent-vanished": (
            unfixed - few - in_line,
            "an exponent fell to zero; use the constrained estimator",
        ),
    }
    unplaced = [
        Concern(code, f"{number:,} of {len(power):,} rows have no position, because {reason}")
        for code, (number, reason) in reasons.items()
        if number
    ]
    if unfixed == len(power):
        raise DataError("no position could be found", hint="\n  ".join(map(str, unplaced)))
    return fixes._replace(warnings=Warnings(unplaced + _doubts(sites[:, :2], fixes, ambiguous)))


def _check(sites: np.ndarray, levels: np.ndarray, radio: Radio, localiser: Localiser) -> None:
    if sites.ndim != 2 or sites.shape[1] not in (2, 3) or levels.shape[1:] != sites.shape[:1]:
        raise DataError(
            f"anchors shaped {sites.shape} do not go with signal strengths shaped {levels.shape}",
            hint="give a row of x, y and perhaps z for each column of signal strengths",
        )
    localisers.check_layout(sites[:, :2])
    if not np.all(np.greater(radio.exponent, 0.1)):
        raise DataError(
            f"a path-loss exponent of {np.min(radio.exponent):.3g} gives no ranges",
            hint="the signal must weaken with distance: exponents lie between about 1 and 5",
        )
    if radio.height is not None and sites.shape[1] < 3:
        raise DataError("--height needs the anchors' heights", hint="add a column z to the anchors")
    if radio.reflection is None:
        return
    if radio.height is None or min(radio.height, sites[:, 2].min()) <= 0:
        raise UsageError(
            "the two-ray law needs heights above the ground",
            hint="give --height, and a column z for the anchors, all above zero",
        )
    if localiser.estimator:
        raise UsageError(
            "the two-ray law has no exponent to estimate", hint="leave out --estimate-exponents"
        )


def _ranges(
    sites: np.ndarray, power: np.ndarray, radio: Radio, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ranges in the plane, and which of them the law leaves in doubt."""
    ranges, ambiguous = np.empty_like(power), np.zeros(power.shape, bool)
    if radio.reflection is None or radio.height is None:
        slant = propagation.log_distance_range(power, radio.exponent)
        return propagation.ground_range(slant, gaps), ambiguous
    for height in np.unique(sites[:, 2]):
        level = sites[:, 2] == height
        ranges[:, level], ambiguous[:, level] = propagation.two_ray_range(
            power[:, level], radio.height, height, radio.reflection, radio.wavelength
        )
    return ranges, ambiguous


def _doubts(points: np.ndarray, fixes: Fixes, ambiguous: np.ndarray) -> list[Concern]:
    doubts = []
    used = ~np.isnan(fixes.ranges)
    if ambiguous[used].any():
        message = (
            f"{ambiguous[used].sum():,} of {used.sum():,} signal strengths fit several ranges "
            "under the two-ray law, so a range among those was used"
        )
        doubts.append(Concern("range-ambiguous", message))
    span = np.linalg.norm(np.ptp(points, axis=0))
    far = np.linalg.norm(fixes.positions - points.mean(0), axis=1) > 1.5 * span
    if far.any():
        message = (
            f"{far.sum():,} of {len(far):,} positions lie far outside the anchors; check the "
            "path-loss law, or use the centroid, which noise cannot throw so far"
        )
        doubts.append(Concern("position-far-outside", message))
    return doubts
