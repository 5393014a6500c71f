"""Improve a twist from the filter's own particles: controlled SMC (Heng and others, 2020).

A pass runs filters forwards, then goes back through their rows. Each particle tries its next step a
few times, which measures its lookahead, and the row's quadratics are fitted to that. One twist
serves a whole posterior, since its slopes are fitted as linear in the params.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.distributions.base import SMALLEST
from driftline.compiler.kernels.twist import Twist
from driftline.compiler.runtime import TILE
from driftline.compiler.structure.noise import random_elements
from driftline.inference.core.engine import random_keys
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.filters.twist.engine import TwistedEngine
from driftline.inference.filters.twist.regression import RIDGE, fit_twist

TRIES = 3
# Small counts take too few values to fix a quadratic, and compartments add up to a constant.
RIDGE_FOR_COUNTS = 1e-3


def improve(
    engine: TwistedEngine, theta: Floats, power: float, trust: float, rng: np.random.Generator
) -> None:
    """Refit the twist, for the likelihood raised to `power`, with a filter for each `theta`."""
    bank = engine.start(theta, random_keys(rng, len(theta)), TILE, remember=True)
    cloud, carried, rows = bank.state, bank.plan.carried, len(engine.series)
    cloud.log_weight[:], cloud.x[:] = -np.inf, np.nan  # for the rows that a filter never reaches
    bank.advance(rows)
    elements = np.flatnonzero(random_elements(engine.kernels.program))
    look, places = _Look(engine, theta, rng), engine.places(theta)
    ridge = RIDGE_FOR_COUNTS if engine.tilts else RIDGE
    for row in range(rows - 1, -1, -1):
        x = cloud.x[:, row, 0, :carried, :TILE]
        lent, fit, states = x[:, -2], x[:, -1], np.swapaxes(x[:, elements], 1, 2)
        lookahead = look.from_row(row, x) if row < rows - 1 else np.zeros(fit.shape)
        with np.errstate(all="ignore"):
            states = np.where(
                engine.logged, np.log(np.maximum(states + engine.tilts, SMALLEST)), states
            )
            rise = (power - engine.powers[row]) * fit + lookahead - lent
            log_weights = cloud.log_weight[:, row] + rise
            twist = fit_twist(
                states, places, log_weights, power * fit + lookahead, lookahead, trust, ridge
            )
        engine.twists[row] = 0.0
        if twist is not None:
            for index, value in zip(_fields(engine.positions), _fields(twist), strict=True):
                engine.twists[row, index] = value
    for index in engine.positions.lookahead:  # nothing would pay back what the last row lent
        engine.twists[-1, index] = 0.0
    engine.powers[:] = power


def _fields(twist: Twist) -> list[NDArray[Any]]:
    return [twist.centre, twist.scale, *twist.psi, *twist.lookahead]


class _Look:
    """Filters that take given particles one row further, several times over."""

    def __init__(self, engine: TwistedEngine, theta: Floats, rng: np.random.Generator) -> None:
        self._engine = engine
        self._bank = engine.start(
            np.repeat(theta, TRIES, axis=0), random_keys(rng, TRIES * len(theta)), TILE
        )
        self._bank.plan = self._bank.plan._replace(threshold=0.0)

    def from_row(self, row: int, x: Floats) -> Floats:
        """For each particle, the log-likelihood of the later rows, as the twist now has it."""
        cloud, carried = self._bank.state, x.shape[1]
        cloud.x[:, row % 2, 0, :carried, :TILE] = np.repeat(x, TRIES, axis=0)
        cloud.x[:, row % 2, 0, carried - 2] = 0.0
        cloud.log_weight[:] = cloud.log_mean_weight[:] = cloud.log_likelihood[:] = 0.0
        engine, at = self._engine, self._engine.positions
        kept = engine.rows.inputs[row + 1].copy()
        # psi stands in for the data and the lookahead, since it holds far from the particles too.
        engine.powers[row + 1], engine.reaches[row + 1] = 0.0, np.inf
        for lookahead, psi in zip(at.lookahead, at.psi, strict=True):
            engine.twists[row + 1, lookahead] = engine.twists[row + 1, psi]
        self._bank.run(row + 1, row + 2, None)
        engine.rows.inputs[row + 1] = kept
        return log_mean_exp(np.swapaxes(cloud.log_weight.reshape(len(x), TRIES, TILE), 1, 2))
