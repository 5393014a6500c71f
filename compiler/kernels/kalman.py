"""The Kalman update in square-root form, for the Gaussian and the Rao-Blackwellised filters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.compiler import linalg
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, where


class Update(NamedTuple):
    """For m readings of n states."""

    spread: Node  # (m, m): the lower factor of the innovations' covariance
    sds: Node  # (m,): its diagonal, each reading's sd given those before it
    innovation: Node  # (m,): the residuals, whitened by `spread`
    gain: Node  # (n, m): from the whitened innovation to the states
    shift: Node  # (n,): of the states' mean
    factor: Node  # (n, n): the lower factor of their new covariance


def update(
    factor: Node, loading: Node, noise: Node, residual: Node, present: Node | None = None
) -> Update:
    """Condition the states `factor @ z` on the readings `loading @ z + noise @ e = residual`.

    z and e are standard normal. A reading that is not `present` moves nothing, and has an sd of 1.
    This is the array algorithm of Morf and Kailath (1975), which is one triangularisation:

        [noise  loading]      [spread  0         ]
        [0      factor ]  ->  [gain    new factor]
    """
    count = residual.size
    if present is not None:
        noise, loading = (where(present[:, None], part, 0.0) for part in (noise, loading))
        residual = where(present, residual, 0.0)
    readings = arrays.join([noise, loading], 1)
    states = arrays.join([arrays.zeros((factor.shape[0], noise.shape[1])), factor], 1)
    lower = linalg.triangularise(arrays.join([readings, states]))
    spread, sds = lower[:count, :count], arrays.diagonal(lower)[:count]
    if present is not None:
        sds = where(present, sds, 1.0)
        spread = where(np.eye(count, dtype=bool), sds, spread)
    innovation, gain = linalg.solve_lower(spread, residual), lower[count:, :count]
    shift = arrays.matmul(gain, innovation)
    return Update(spread, sds, innovation, gain, shift, lower[count:, count:])
