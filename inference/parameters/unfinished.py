"""The draws of a sampler that was stopped before its end."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.common.limits import unfinished
from driftline.inference.core.results import Run, empty_run
from driftline.inference.core.series import Floats
from driftline.inference.parameters.posterior import Posterior

FEWEST_DRAWS = 20  # of a chain; with fewer, whatever came before it is the better answer
ONLY_PRIORS = "no row had been taken, so the draws are from the priors alone"


class SoFar(NamedTuple):
    """Equally weighted points `z` as (chain, draw, coordinate), and what they `lack`.

    `rows` is how many they are given, with a fraction for those that are tempered.
    """

    z: Floats
    lack: str
    rows: float = 0.0

    def run(self, method: str, posterior: Posterior) -> Run:
        """It has no evidence, since that of a part would pass for the whole."""
        chains, draws, _ = self.z.shape
        return Run(
            method,
            draws=posterior.named(self.z),
            concerns=[unfinished(self.lack)],
            details={"chains": chains, "draws": draws},
        )


def run_so_far(
    found: SoFar | None, method: str, posterior: Posterior, shape: tuple[int, int], seed: int
) -> Run:
    """With nothing `found`, the priors are all that is known."""
    if found is None and posterior.program.flat_priors:
        return empty_run(method)
    if found is None:
        z = posterior.prior.sample(shape[0] * shape[1], np.random.default_rng([seed, 4]))
        found = SoFar(z.reshape(*shape, -1), ONLY_PRIORS)
    return found.run(method, posterior)
