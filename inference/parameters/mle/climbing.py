"""From one start to a peak of a `Surface`: by SciPy's L-BFGS, and then a few of Newton's steps."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import optimize

from driftline.compiler.priors import LARGEST_LOG
from driftline.inference.core import circles
from driftline.inference.core.series import Floats
from driftline.inference.parameters.mle.surface import (
    SCALED,
    Point,
    Surface,
    averaged_curvature,
    between_kinks,
    curvature,
    find_scales,
    point_at,
)

ROUNDS = 25  # each with new scales
SAME_HEIGHT = 1e-3
AT_REST = 0.01  # standard errors: a step that would change no conclusion
WEAK = 1e-3  # a scaled curvature below this may be all error; in a log, it is an error of 30
PLATEAU = 0.01  # the most by which its height changes
NEAR_EDGE = 0.1  # in a log or logit, the curvature falls to 0 on the way to an edge


class Peak(NamedTuple):
    """Where a search ended, on the prior's coordinates `z`.

    Attributes:
        axes: as rows, independent steps of one standard error each.
        level: as rows, steps along which the likelihood does not curve, each as long as would be
            one standard error if the other coordinates were known.
        edges: the places in `Prior.edges` at which it lies. No axis leaves them.
        scales: of the coordinates there, if they are known.
        rough: it has a kink, so the axes come from an average curvature.
    """

    z: Floats
    log_likelihood: float
    at_rest: bool
    axes: Floats
    level: Floats
    edges: tuple[int, ...] = ()
    scales: Floats | None = None
    rough: bool = False


def climb(surface: Surface, z: Floats, scales: Floats, known: Sequence[Peak] = ()) -> Peak:
    """The peak above `z`, or one of those `known` as soon as the search is clearly bound for it.

    `scales` are a first guess at the coordinates' scales.
    """
    with np.errstate(all="ignore"):
        return _climb(surface, point_at(surface, z, scales), scales, known)


def _climb(surface: Surface, point: Point, scales: Floats, known: Sequence[Peak]) -> Peak:
    nothing, frame = np.empty((0, len(scales))), None
    peak = Peak(point.z, point.height, False, nothing, np.diag(scales))
    if np.isnan(point.slope).any():
        return peak
    catchment = _Catchment(surface, known)
    for number in range(ROUNDS):
        before = point.height
        if frame is None:
            scales = find_scales(surface, point, scales)
            frame = np.diag(scales)
        point, converged = _quasi_newton(surface, point, frame, scales, catchment)
        if catchment.reached:
            return catchment.reached
        for other in known:  # a mirror image needs no second look unless it is chosen
            if converged and other.at_rest and abs(point.height - other.log_likelihood) < 1e-5:
                return Peak(point.z, point.height, True, nothing, nothing)
        frame, stalled = None, point.height - before < SAME_HEIGHT
        if not (converged or stalled or number == ROUNDS - 1):
            continue
        point, scales, peak, moved = _examine(surface, point, scales, stalled)
        if peak.at_rest or (stalled and not moved):
            break
        if not moved and len(peak.axes) == len(scales):
            frame = peak.axes
    return peak


class _Catchment:
    """The points at which a known peak's quadratic holds: in height, within a standard error of
    it; and further out in slope too, so that Newton's step would land close to that peak."""

    def __init__(self, surface: Surface, known: Sequence[Peak]) -> None:
        self._periods = surface.prior.likelihood_periods
        self.reached: Peak | None = None
        self._peaks = [
            (peak, np.linalg.pinv(peak.axes, rcond=0), surface.prior.edges[0][list(peak.edges)])
            for peak in known
            if peak.at_rest and len(peak.axes) and not len(peak.level)
        ]

    def holds(self, point: Point) -> bool:
        for peak, whiten, outwards in self._peaks:
            if (gap := peak.log_likelihood - point.height) > 0:
                distance = circles.wrapped(point.z - peak.z, self._periods) @ whiten
                error = abs(distance @ distance / 2 - gap)
                fits = gap < 0.5 and error < 0.05
                if not (fits or peak.edges or peak.rough) and error < 0.2 * gap:
                    miss = np.linalg.norm(distance + peak.axes @ point.slope)
                    fits = miss < min(0.3 * np.linalg.norm(distance), 1.0)
                if fits and (outwards @ point.slope >= 0).all():
                    self.reached = peak
                    return True
        return False


class _Arrived(Exception):
    pass


def _quasi_newton(
    surface: Surface, start: Point, frame: Floats, scales: Floats, catchment: _Catchment
) -> tuple[Point, bool]:
    """The highest point met, and whether its slope is negligible along the frame's rows."""
    best = start
    # L-BFGS takes a first step of length 1, where Newton's would be as long as the slope.
    reach = np.linalg.norm(frame @ start.slope)
    longest = np.abs(frame @ start.slope @ frame / surface.widest).max()
    stretch = max(min(reach, reach / max(longest, 1.0)), 1e-3)
    frame, tolerance = stretch * frame, stretch * 2e-4

    def cost(u: Floats) -> tuple[float, Floats]:
        nonlocal best
        point = point_at(surface, start.z + u @ frame, scales) if u.any() else start
        slope = frame @ point.slope
        if not np.isfinite(slope).all():  # the line search cannot take inf, but turns back at this
            return 10 * (1 + best.height - start.height + stretch * reach), np.zeros(len(u))
        if point.height > best.height:
            best = point
            if catchment.holds(point):
                raise _Arrived
        loss = start.height - point.height
        if loss > 1:  # nor a cliff, from which it would retreat too far
            return 1 + np.log(loss), -slope / loss
        return loss, -slope

    settings = {"maxcor": 30, "ftol": 0.0, "gtol": tolerance, "maxfun": 60 + 10 * len(frame)}
    with suppress(_Arrived):
        optimize.minimize(cost, np.zeros(len(frame)), jac=True, method="L-BFGS-B", options=settings)
    return best, bool(np.abs(frame @ best.slope).max() < 10 * tolerance)


def _examine(
    surface: Surface, point: Point, scales: Floats, stalled: bool
) -> tuple[Point, Floats, Peak, bool]:
    """Judge a point by its curvature. Gives the best point found, its scales, the peak as it
    stands, and whether there was a way off a plateau or a saddle."""
    bends, rough = curvature(surface, point, scales, surface.step)
    own = np.abs(bends.diagonal())
    if ((own > SCALED**2) | ((own < SCALED**-2) & (scales < surface.widest)) | rough).any():
        scales = find_scales(surface, point, scales)
        bends, rough = curvature(surface, point, scales, surface.step)
    rough |= between_kinks(surface, point, scales, np.abs(bends.diagonal()) < 1e-10)
    if rough.any():
        bends, scales = averaged_curvature(surface, point, scales)
    point, edges, moved = _find_edges(surface, point, scales, bends)
    free = _across(surface.prior.edges[0][list(edges)] / scales)
    sizes, turns = np.linalg.eigh(free @ bends @ free.T)
    noise = np.full(len(sizes), WEAK)
    if (np.abs(sizes) < WEAK).any() and not (moved or rough.any()):
        clear = turns.T[sizes >= WEAK] @ free * scales / np.sqrt(sizes[sizes >= WEAK, None])
        point = _newton(surface, point, clear, scales, 1e-11)
        sizes, turns, noise = _weak_curvatures(surface, point, scales, free)
    frame = turns.T @ free * scales
    noise = np.maximum(noise, WEAK * ((frame / surface.widest) ** 2).sum(axis=1))
    curved = sizes > noise
    axes, level = frame[curved] / np.sqrt(sizes[curved, None]), frame[~curved]
    if not moved and (sizes < -noise).any():
        # Where two params multiply and both are 0, each alone is level, so their scales are vast.
        lengths = np.outer([1, -1], 2.0 ** np.arange(-40, 6)).reshape(-1, 1)
        higher = _highest(surface, point, point.z + lengths * frame[0], scales)
        point, moved = higher, higher is not point
    left = max(np.linalg.norm(axes @ point.slope), np.linalg.norm(level @ point.slope) / WEAK**0.5)
    if rough.any():  # the slope at a kink is not 0
        at_rest = stalled and left < 1
    elif at_rest := left < AT_REST and not moved:
        point = _newton(surface, point, axes, scales, 1e-6)
    if at_rest:
        axes, level = _without_asymptote(surface, point, axes, level, scales)
    # Only a likelihood that rises without limit leads to where the logs end.
    at_rest = at_rest and (np.abs(point.z[surface.prior.bounded]) < LARGEST_LOG).all()
    peak = Peak(point.z, point.height, bool(at_rest and not moved), axes, level, edges, scales)
    return point, scales, peak._replace(rough=bool(rough.any())), moved


def _without_asymptote(
    surface: Surface, point: Point, axes: Floats, level: Floats, scales: Floats
) -> tuple[Floats, Floats]:
    """Count as level a direction in which the likelihood only tends to its highest value, as when
    a regressor splits the 0s from the 1s. It is then no lower a standard error further on."""
    onwards = axes @ point.slope
    if not onwards.any():
        return axes, level
    step = onwards / np.linalg.norm(onwards) @ axes
    if not _no_lower(surface.heights((point.z + step)[None])[0], point):
        return axes, level
    return _across(onwards[None]) @ axes, np.vstack([level, step / np.linalg.norm(step / scales)])


def _across(directions: Floats) -> Floats:
    """Orthonormal rows that span all that is at right angles to these."""
    return np.linalg.qr(directions.T, mode="complete")[0].T[len(directions) :]


def _weak_curvatures(
    surface: Surface, point: Point, scales: Floats, free: Floats
) -> tuple[Floats, Floats, Floats]:
    """The principal curvatures, their directions, and how large each would be by error alone.

    A second step size shows the error of the differences. Any slope left over bends a curved ridge.
    """
    fine, coarse = (
        free @ curvature(surface, point, scales, step)[0] @ free.T
        for step in (surface.step, 3 * surface.step)
    )
    sizes, turns = np.linalg.eigh(fine)
    weak = turns[:, np.abs(sizes) < WEAK]
    left = (turns.T @ free @ (scales * point.slope))[np.abs(sizes) >= WEAK]
    error = np.linalg.norm(weak.T @ (fine - coarse) @ weak) + np.linalg.norm(left)
    return sizes, turns, np.full(len(sizes), min(1e-10 + 10 * error, WEAK))


def _newton(surface: Surface, point: Point, axes: Floats, scales: Floats, enough: float) -> Point:
    """Newton's steps along the axes, for as long as they halve the slope."""
    while (left := np.linalg.norm(axes @ point.slope)) > enough:
        trial = point_at(surface, point.z + axes @ point.slope @ axes, scales)
        if not (np.linalg.norm(axes @ trial.slope) < left / 2 and _no_lower(trial.height, point)):
            break
        point = trial
    return point


def _no_lower(height: float, point: Point) -> bool:
    return height > point.height - 1e-8 - 1e-12 * abs(point.height)


def _highest(surface: Surface, point: Point, z: Floats, scales: Floats) -> Point:
    """The highest of these points, if it is clearly above `point`."""
    heights = surface.heights(z)
    if heights.max() < point.height + 1e-6:
        return point
    found = point_at(surface, z[heights.argmax()], scales)
    return point if np.isnan(found.slope).any() else found


def _find_edges(
    surface: Surface, point: Point, scales: Floats, bends: Floats
) -> tuple[Point, tuple[int, ...], bool]:
    """Go out to each edge of the support that is no lower. Gives those edges, unless the point was
    only on a plateau, where a variance is as good as 0: then it has moved to the slope beyond."""
    outwards = surface.prior.edges[0]
    edges: list[int] = []
    for number, direction in enumerate(outwards):
        if abs(direction / scales @ bends @ (direction / scales)) > NEAR_EDGE:
            continue
        if np.linalg.matrix_rank(outwards[[*edges, number]]) == len(edges):
            continue
        # The prior ends where a param rounds to its bound.
        trials = (point_at(surface, point.z + n * direction, scales) for n in (12, 3, 0))
        edge = next(trial for trial in trials if not np.isnan(trial.slope).any())
        if edge.height < point.height - PLATEAU:
            continue
        if (foot := _end_of_plateau(surface, edge, -direction)) is None:
            continue
        inside = edge.z - (foot + np.arange(-6.0, 3.0))[:, None] * direction
        best = max(point, edge, key=lambda each: each.height)
        if (higher := _highest(surface, best, inside, scales)) is not best:
            return higher, (), True
        # With any slope left, it may rise for ever.
        if _no_lower(edge.height, point) and abs(direction @ edge.slope) < SAME_HEIGHT:
            point = edge if foot < 40 else point_at(surface, inside[0] + 20 * direction, scales)
            edges.append(number)
    return point, tuple(edges), False


def _end_of_plateau(surface: Surface, start: Point, direction: Floats) -> float | None:
    """To within 1, how far along the direction the height has first changed. None if never."""
    low, high = 0.0, 16.0

    def has_changed(length: float) -> bool:
        return (
            abs(surface.heights((start.z + length * direction)[None])[0] - start.height) > PLATEAU
        )

    while not has_changed(high):
        low, high = high, 2 * high
        if high > 2048:
            return None
    while high - low > 1:
        middle = (low + high) / 2
        low, high = (low, middle) if has_changed(middle) else (middle, high)
    return high if surface.heights((start.z + high * direction)[None])[0] > -np.inf else None
