"""The answers for a model with `series`."""

from __future__ import annotations

from driftline.render.estimate import Estimate
from driftline.results.kinds import PanelRecord


class PanelEstimate(Estimate):
    """The shared `parameters` and the `log_likelihood`; `series[label]` has each series' own."""

    record: PanelRecord
