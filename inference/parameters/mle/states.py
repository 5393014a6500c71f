"""The states at the estimate, with sds that allow for the uncertainty of the params."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from statistics import NormalDist

import numpy as np

from driftline.inference.core import circles
from driftline.inference.core.results import QUANTILES, Levels
from driftline.inference.core.series import Floats
from driftline.inference.parameters.mle.climbing import Peak

NUDGE = 1e-3  # standard errors


def states_at(
    smooth: Callable[[Floats], Floats], peak: Peak, periods: Floats, levels: Levels = QUANTILES
) -> Floats:
    """Add the variance of the smoothed mean, by the delta method (Kass and Steffey, 1989).

    Args:
        smooth: gives (row, element, field of `Summary`) at a point's coordinates.
        periods: of the elements.
    """
    return with_nudges(
        smooth(peak.z), (smooth(peak.z + NUDGE * a) for a in peak.axes), periods, levels
    )


def with_nudges(
    table: Floats, nudged: Iterable[Floats], periods: Floats, levels: Levels = QUANTILES
) -> Floats:
    """The same, from the tables that lie a `NUDGE` away along independent axes."""
    added, slides = np.zeros(table.shape[:2]), np.zeros(table.shape[:2], bool)
    with np.errstate(invalid="ignore"):
        for near in nudged:
            added += (circles.wrapped(near[..., 0] - table[..., 0], periods) / NUDGE) ** 2
            slides |= near[..., 3] != table[..., 3]
        # Params change only the chances of a finite state's values, which its sd already spans.
        is_finite = (slides & (added > 0)).sum(axis=0) < (added > 0).sum(axis=0) / 2
        return widened(table, np.where(is_finite, 0.0, added), levels)


def widened(table: Floats, variance: Floats, levels: Levels = QUANTILES) -> Floats:
    """The summaries with this much independent normal error added."""
    scores = np.array([NormalDist().inv_cdf(share) for share in levels])
    table, middle = table.copy(), table[..., 3:4]
    table[..., 1] = np.sqrt(table[..., 1] ** 2 + variance)
    reach = np.sqrt((table[..., 2:] - middle) ** 2 + scores**2 * variance[..., None])
    table[variance > 0, 2:] = (middle + np.sign(scores) * reach)[variance > 0]
    return table
