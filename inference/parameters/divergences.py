"""What the trajectories of NUTS say of its draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from driftline.common.concerns import Concern

STRAY_SHARE = 0.002  # of draws that may diverge before the result is in doubt


def trajectory_concerns(stats: Mapping[str, Any]) -> list[Concern]:
    concerns, total = [], stats["diverging"].size
    if count := int(stats["diverging"].sum()):
        serious = count > max(2, STRAY_SHARE * total)
        concerns.append(
            Concern(
                "divergences",
                f"{count} of {total} NUTS draws diverged"
                + (", so part of the posterior may be missing." if serious else "."),
                "Keep scales away from 0 with tighter priors, or use --method smc.",
                serious,
            )
        )
    if (share := stats["reached_max_treedepth"].mean()) > 0.05:
        concerns.append(
            Concern(
                "tree-depth",
                f"{share:.0%} of NUTS draws reached the greatest tree depth, which slows mixing.",
                "Raise --draws if the effective sample size is low, or use --method smc.",
            )
        )
    return concerns
