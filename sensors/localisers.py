"""A position in the plane from ranges to anchors (Hernández Pérez, 2010, §4.3.2).

`anchors` is shaped (..., N, 2) and `ranges` (..., N). Leading axes hold separate fixes.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.errors import DataError

_THINNEST = 0.01  # a layout's width over its length
_TINY = 1e-12


def collinear(anchors: ArrayLike) -> np.ndarray:
    """Whether the anchors lie on one line, to within a hundredth of its length."""
    points = np.asarray(anchors, float)
    extents = np.linalg.svd(points - points.mean(-2, keepdims=True), compute_uv=False)
    return extents[..., -1] <= _THINNEST * extents[..., 0]


def check_layout(anchors: ArrayLike) -> None:
    """Refuse anchors that cannot fix a position."""
    count = np.shape(anchors)[-2]
    if count < 3:
        raise DataError(f"a position needs three anchors or more, not {count}", hint="add anchors")
    if collinear(anchors).any():
        raise DataError(
            "the anchors are collinear, so a position cannot be told from its mirror image",
            hint="add an anchor away from their line, or check their x and y",
        )


def multilateration(anchors: ArrayLike, ranges: ArrayLike) -> np.ndarray:
    """Least squares on the differences of squared ranges (TRI). Exact for exact ranges."""
    check_layout(anchors)
    points, squares = np.asarray(anchors, float), np.square(ranges, dtype=float)
    # Working from the first anchor keeps map coordinates from cancelling.
    offsets = points[..., 1:, :] - points[..., :1, :]
    sides = (np.square(offsets).sum(-1) - squares[..., 1:] + squares[..., :1]) / 2
    return points[..., 0, :] + (np.linalg.pinv(offsets) @ sides[..., None])[..., 0]


def centroid(anchors: ArrayLike, ranges: ArrayLike, power: float = 2.0) -> np.ndarray:
    """The anchors' mean, weighted by range to the minus `power` (BAR). It is biased inwards."""
    lengths = np.maximum(ranges, _TINY)
    weights = (lengths.min(-1, keepdims=True) / lengths)[..., None] ** power
    return (weights * np.asarray(anchors, float)).sum(-2) / weights.sum(-2)


def ratiometric(
    anchors: ArrayLike, ranges: ArrayLike, start: ArrayLike, steps: int = 500
) -> np.ndarray:
    """Move until the ranges are in the measured proportions (RVI). Their scale does not matter."""
    shares = np.asarray(ranges, float) / np.maximum(np.sum(ranges, -1, keepdims=True), _TINY)
    position = np.array(start, float)
    for _ in range(steps):
        lengths, towards = _rays(anchors, position)
        excess = lengths / lengths.sum(-1, keepdims=True) - shares
        step = (excess[..., None] * towards).sum(-2)
        position = position + step
        if np.abs(step).max(initial=0) < 1e-8:
            break
    return position


def spring(
    anchors: ArrayLike,
    ranges: ArrayLike,
    start: ArrayLike,
    stiffness: float = 3.0,
    damping: float = 2.0,
    time_step: float = 0.09,
    steps: int = 200,
) -> np.ndarray:
    """Let a unit mass settle on springs whose rest lengths are the ranges (LASM).

    `stiffness` is that of each of four springs. More share the same total, to stay stable.
    """
    position = np.array(start, float)
    velocity = np.zeros_like(position)
    each = stiffness * min(1, 4 / np.shape(ranges)[-1])
    for _ in range(steps):
        lengths, towards = _rays(anchors, position)
        force = each * ((lengths - ranges)[..., None] * towards).sum(-2) - damping * velocity
        position, velocity = position + velocity * time_step, velocity + force * time_step
    return position


def distances(anchors: ArrayLike, position: ArrayLike) -> np.ndarray:
    return _rays(anchors, position)[0]


def _rays(anchors: ArrayLike, position: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The distance to each anchor, and the unit vector towards it."""
    offsets = np.asarray(anchors, float) - np.asarray(position, float)[..., None, :]
    lengths = np.hypot(offsets[..., 0], offsets[..., 1])
    return lengths, offsets / np.maximum(lengths, _TINY)[..., None]
