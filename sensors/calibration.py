"""Learn a site's radio from powers measured at known places."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.errors import DataError

MAX_SURVEY_POINTS = 2_000
"""For one anchor's map, whose cost grows with their cube."""


class PathLoss(NamedTuple):
    """`rssi = reference − 10 · exponent · log10(range)`, and the sd of what that leaves."""

    reference: float
    exponent: float
    residual_sd: float


def fit_path_loss(ranges: ArrayLike, rssi: ArrayLike) -> PathLoss:
    """One law for all anchors, by least squares."""
    lengths, levels = np.asarray(ranges, float), np.asarray(rssi, float)
    if len(levels) < 3 or lengths.min() <= 0 or lengths.max() < 1.01 * lengths.min():
        raise DataError(
            "a path-loss law needs three readings or more, at different ranges above zero",
            hint="measure both near the anchors and far from them",
        )
    slopes = -10 * np.log10(lengths)
    exponent, reference = np.polyfit(slopes, levels, 1)
    residuals = levels - reference - exponent * slopes
    return PathLoss(float(reference), float(exponent), float(residuals.std(ddof=2)))


@dataclass(frozen=True)
class ResidualMap:
    """What the shared law misses at each anchor, as a Gaussian process over the floor.

    It is the sum of the anchor's own offset, a field that varies over `length` metres, and
    fading too fine to map. The three `_sd` fields are their sizes in dB.
    """

    offset_sd: float
    field_sd: float
    fading_sd: float
    length: float
    surveys: list[tuple[np.ndarray, np.ndarray]]
    """For each anchor, the surveyed points and the residuals there."""

    def at(self, points: ArrayLike) -> np.ndarray:
        """The expected residuals at points shaped (..., 2), shaped (anchor, ...)."""
        places = np.asarray(points, float)
        maps = [
            self._covariance(places, surveyed) @ np.linalg.solve(self._noisy(surveyed), residuals)
            for surveyed, residuals in self.surveys
        ]
        return np.array(maps)

    def log_likelihood(self) -> float:
        """Of the residuals, less a constant."""
        total = 0.0
        for surveyed, residuals in self.surveys:
            covariance = self._noisy(surveyed)
            total += np.linalg.slogdet(covariance)[1]
            total += residuals @ np.linalg.solve(covariance, residuals)
        return -total / 2

    def _covariance(self, points: np.ndarray, surveyed: np.ndarray) -> np.ndarray:
        # Shadowing decorrelates exponentially with distance.
        apart = np.linalg.norm(points[..., None, :] - surveyed, axis=-1)
        return self.offset_sd**2 + self.field_sd**2 * np.exp(-apart / self.length)

    def _noisy(self, surveyed: np.ndarray) -> np.ndarray:
        return self._covariance(surveyed, surveyed) + self.fading_sd**2 * np.eye(len(surveyed))


def fit_residual_map(
    anchor: ArrayLike, points: ArrayLike, residuals: ArrayLike, anchor_count: int
) -> ResidualMap:
    """Choose the map's sizes and length by marginal likelihood. `anchor` counts from 0."""
    from scipy.optimize import minimize

    places, values = np.asarray(points, float), np.asarray(residuals, float)
    rows = [np.equal(anchor, index) for index in range(anchor_count)]
    if max(map(np.count_nonzero, rows)) > MAX_SURVEY_POINTS:
        raise DataError(
            f"a map takes at most {MAX_SURVEY_POINTS:,} readings of one anchor",
            hint="average the readings at each place",
        )
    spread, extent = values.std(), np.ptp(places, axis=0).max()
    if not (spread > 0 and extent > 0):
        raise DataError("there is nothing to map", hint="give residuals from several places")
    surveys = [(places[mine], values[mine]) for mine in rows]

    def scaled(logs: np.ndarray) -> ResidualMap:
        offset, field, fading, length = np.exp(logs) * [spread, spread, spread, extent]
        return ResidualMap(offset, field, fading, length, surveys)

    best = minimize(
        lambda logs: -scaled(logs).log_likelihood(), [-1, -1, -0.5, -1.5], bounds=[(-5, 2)] * 4
    )
    return scaled(best.x)
