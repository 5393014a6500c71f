"""Is the inner filter still precise at the edges of the posterior?

Where its log-likelihood is very noisy it is nearly always far too low. A sampler then stays out of
that region, and gives a posterior with a tail missing that looks healthy everywhere else.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.compiler.columns import element_label
from driftline.inference.core.series import Floats
from driftline.inference.parameters.population import Target

EDGE_AIM, EDGE_LIMIT = 2.0, 4.0  # variances of the estimated log-likelihood
OUTER_SHARE, REPEATS, MOST_ELEMENTS = 0.005, 48, 16
_QUARTILES_OF_A_NORMAL = 1.349


class Edge(NamedTuple):
    noise: float = 0.0
    place: str = ""

    def concerns(self, particles: int) -> list[Concern]:
        if self.noise <= EDGE_LIMIT:
            return []
        message = (
            f"With {particles:,} particles, the inner filter is too noisy at {self.place}, "
            "so the posterior's tail there may be cut short."
        )
        return [Concern("noisy-tail", message, "Raise --particles, or cross-check with compare.")]


def noisiest_edge(target: Target, z: Floats) -> Edge:
    """Among the draws `z` that lie far out on each side of each param."""
    if target.engine.exact:
        return Edge()
    named, rank, places = target.named(z), int(OUTER_SHARE * len(z)), {}
    for param in target.program.free_params:
        columns = named[param.name].reshape(len(z), -1).T
        for flat, values in enumerate(columns[:MOST_ELEMENTS]):
            order, label = np.argsort(values), element_label(param.name, param.shape, flat)
            for side, at in (("low", order[rank]), ("high", order[-1 - rank])):
                places[at] = f"{side} values of {label} (such as {values[at]:.3g})"
    estimates = target.log_likelihood(z[list(places)].repeat(REPEATS, axis=0))
    return max(map(Edge, map(_noise, estimates.reshape(-1, REPEATS)), places.values()))


def _noise(estimates: Floats) -> float:
    """A variance that one stray estimate cannot sway, plus that due to filters that died."""
    alive = estimates[estimates > -np.inf]
    if not alive.size:
        return math.inf
    low, high = np.quantile(alive, [0.25, 0.75])
    return float(((high - low) / _QUARTILES_OF_A_NORMAL) ** 2) + estimates.size / alive.size - 1
