"""What is reported of a curve: its points and interval as values, and any doubts about them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from driftline.common.concerns import Concern
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.profile import mcap
from driftline.inference.parameters.profile.curves import CUTOFF, DEPTH, Curve, Point

ROUGH = 0.7  # the sd of the points about the smoothed curve, at which an interval means little
SMOOTHED_DEPTH = 3 * DEPTH  # lower points would bend the local quadratics
SMOOTHED_SHOWN = 5  # every fifth value of the smoothed curve is kept


def summarise(
    curve: Curve, posterior: Posterior, rivals: Sequence[float], finished: bool
) -> tuple[dict[str, Any], list[Concern]]:
    """`rivals` are the positions of other peaks that are above the cutoff."""
    quantity, concerns = curve.quantity, _unsettled(curve)
    points = curve.shown or curve.points or [curve.peak]
    points = sorted((p for p in points if not math.isnan(p.height)), key=lambda p: p.position)
    positions = np.array([point.position for point in points])
    values = quantity.value(positions)
    if curve.shown and curve.values is not None:  # as they were typed, with no rounding
        values = curve.values[np.abs(curve.values - values[:, None]).argmin(axis=1)]
    found: dict[str, Any] = {"value": values, "log_likelihood": _heights(points)}
    if curve.is_exact:
        estimate, top, cutoff = curve.peak.position, curve.top, CUTOFF
        ends = curve.exact_interval()
        if curve.inwards and math.isfinite(quantity.bounds[curve.inwards < 0]):
            estimate = -curve.inwards * math.inf
    else:
        found["log_likelihood_se"] = np.array([point.error for point in points])
        estimate, top, cutoff, ends = _smoothed(curve, found, concerns, finished)
    above = [p.position for p in curve.shown if curve.is_exact and p.height > top - cutoff + 1e-3]
    if outside := [at for at in (*rivals, *above) if at < ends[0] or at > ends[1]]:
        message = (
            f"The profile of {curve.label} is also above the cutoff at "
            f"{quantity.value(np.array(outside[0])):.5g}, on another peak. The interval is only "
            "for the peak at the estimate."
        )
        concerns.append(Concern("several-peaks", message, "Use --range to see both."))
    found |= {
        "interval": quantity.value(np.array(ends)),
        "estimate": float(quantity.value(np.array(estimate))),
        "maximum": top,
        "cutoff": cutoff,
        "parameters": posterior.named(np.array([point.z for point in points or [curve.peak]])),
    }
    reached = quantity.value(np.array([p.position for p in curve.reached() or [curve.peak]]))
    found["explored"] = np.array([reached.min(), reached.max()])
    if finished and np.isnan(ends).any():
        concerns.append(_open(curve, ends, found["explored"]))
    return found, concerns


def _heights(points: Sequence[Point]) -> np.ndarray:
    return np.array([point.height for point in points])


def _smoothed(
    curve: Curve, found: dict[str, Any], concerns: list[Concern], finished: bool
) -> tuple[float, float, float, list[float]]:
    """The estimate, the top, the cutoff and the interval. It adds to `found` and the `concerns`."""
    near = {p.position: p for p in (*curve.shown, *curve.points)}
    points = [p for _, p in sorted(near.items()) if p.height > curve.top - SMOOTHED_DEPTH]
    if len(points) < mcap.FEWEST:
        best = max(points or [curve.peak], key=lambda point: point.height)
        concerns += [_rough(curve, f"only {len(points)} of its points are near the top")] * finished
        return best.position, best.height, CUTOFF, [math.nan, math.nan]
    fit = mcap.adjusted(np.array([point.position for point in points]), _heights(points))
    found["maximum_se"] = fit.error
    found["smoothed"] = {
        "value": curve.quantity.value(fit.positions[::SMOOTHED_SHOWN]),
        "log_likelihood": fit.smoothed[::SMOOTHED_SHOWN],
    }
    ends = list(fit.interval)
    for k, side in enumerate((-1, 1)):  # the curve may end at a cliff, with no point on its face
        last = points[::side][-1].position
        beyond = [p.position for p in curve.reached()[::side] if side * (p.position - last) > 0]
        if math.isnan(ends[k]) and beyond:
            ends[k] = beyond[0]
    if fit.scatter > ROUGH:
        concerns.append(_rough(curve, f"its points scatter by {fit.scatter:.1f} about the curve"))
    return fit.estimate, fit.top, fit.cutoff, ends


def _rough(curve: Curve, why: str) -> Concern:
    message = f"The profile of {curve.label} is too rough for a sure interval: {why}."
    return Concern("rough-profile", message, "Raise --particles and --passes.", serious=True)


def _unsettled(curve: Curve) -> list[Concern]:
    ends = [point for point in curve.points if point.is_end]
    near = [point for point in curve.points if point.height > curve.top - DEPTH]
    if all(point.at_rest for point in (ends if curve.is_exact else near)):
        return []
    where = "at an end of" if curve.is_exact else "in or near"
    message = (
        f"The search with {curve.label} held {where} its interval did not come to rest, so "
        "the interval may be too narrow."
    )
    return [Concern("search-unfinished", message, "Cross-check it with fit.", serious=True)]


def _open(curve: Curve, ends: Sequence[float], explored: np.ndarray) -> Concern:
    ways = [
        f"{way} to {at:.3g}"
        + (f", near the edge of its range at {bound:g}" if math.isfinite(bound) else "")
        for way, end, at, bound in zip(
            ("down", "up"), ends, explored, curve.quantity.bounds, strict=True
        )
        if math.isnan(end)
    ]
    message = (
        f"The interval of {curve.label} is open: the data do not rule out values "
        f"{', nor '.join(ways)}."
    )
    return Concern("open-interval", message)
