"""The answer of searches that were stopped before their end."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftline.common.wording import counted
from driftline.inference.parameters.mle.climbing import SAME_HEIGHT, Peak
from driftline.inference.parameters.mle.surface import Surface


def best_so_far(surface: Surface, peaks: Sequence[Peak]) -> tuple[Peak, str]:
    """The highest peak that was measured, or a higher point with no errors; and what it lacks."""
    assert surface.highest
    height, z = max(
        [surface.highest, *((p.log_likelihood, p.z) for p in peaks)], key=lambda p: p[0]
    )
    ended = f"only {counted(len(peaks), 'search', 'searches')} had ended"
    for peak in peaks:
        if peak.at_rest and len(peak.axes) and peak.log_likelihood > height - SAME_HEIGHT:
            return peak, f"{ended}, so there may be a higher peak, and there are no states"
    nothing = np.empty((0, len(z)))
    lack = "this is only the highest point that was met, with no standard errors or states"
    return Peak(z, height, False, nothing, nothing), lack
