"""The particle loop on twisted kernels."""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np
from numpy.typing import NDArray

from driftline.common.options import Options
from driftline.compiler.distributions.base import SMALLEST
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.kernels.twist import Twist, can_tilt, twisted_module
from driftline.inference.core.series import Floats, Series
from driftline.inference.filters.particle.bank import ParticleBank
from driftline.inference.filters.particle.engine import ParticleEngine, Smoother

REACH = 10.0  # in sds; a flat lookahead beyond it bounds the weights
PLACE_REACH = 5.0  # in sds of the params that the twist was learnt for


class TwistedEngine(ParticleEngine):
    """The twisted particle filter (Guarniero, Johansen and Lee, 2017). `twists` starts flat.

    Only its likelihood after the last row and its paths mean anything.

    Args:
        logged: which random state elements the twist sees in logs.
        theta: params like those that it will be run at, as (point, column).
    """

    def __init__(self, plain: ParticleEngine, logged: tuple[bool, ...], theta: Floats) -> None:
        program = plain.kernels.program
        free = [p.name not in program.fixed for p in program.params for _ in range(p.size)]
        self._free = np.flatnonzero(free)
        above = (theta[:, self._free] > 0).all(axis=0)
        self._positive = above & _never_negative(program)[self._free]
        scaled = self._rescaled(theta)
        self._centre, self._sd = scaled.mean(axis=0), scaled.std(axis=0)
        self.tilts = can_tilt(program)
        self.logged, self.positions = logged, Twist.positions(len(logged), len(self._free))
        series, given = plain.series.with_all_steps(program)
        if series.steps[0]:
            series, given = series.with_start(program), given + 1
        room = np.zeros((len(series), self.positions.width + 2))
        super().__init__(
            twisted_module(program, logged),
            dataclasses.replace(series, inputs=np.hstack([series.inputs, room])),
            dataclasses.replace(plain.options, moves=0),
        )
        self.origin = partial(_with_twist_in_inputs, logged), program, False
        plain.compile_seconds += self.compile_seconds
        self.twists = self.rows.inputs[:, series.inputs.shape[1] : -2]
        self.powers, self.reaches = self.rows.inputs[:, -2], self.rows.inputs[:, -1]
        self.powers[:], self.reaches[:] = 1.0, REACH
        self._given_rows = given

    @property
    def smoother(self) -> Smoother:
        # Choosing a parent afresh would have to undo the lookahead, and parents are seldom shared.
        return Smoother(self, self._given_rows, density=None)

    def _rescaled(self, theta: Floats) -> Floats:
        free = theta[:, self._free]
        return np.where(self._positive, np.log(np.maximum(free, SMALLEST)), free)

    def places(self, theta: Floats) -> Floats:
        """The params' features."""
        standard = (self._rescaled(theta) - self._centre) / np.where(self._sd > 0, self._sd, np.inf)
        return np.nan_to_num(standard).clip(-PLACE_REACH, PLACE_REACH)

    def start(
        self, theta: Floats, keys: NDArray[np.uint64], particles: int, remember: bool = False
    ) -> ParticleBank:
        if len(theta):
            theta = np.hstack([theta[:, :-1], self.places(theta), theta[:, -1:]])
        return super().start(np.ascontiguousarray(theta), keys, particles, remember)


def _never_negative(program: Program) -> NDArray[np.bool_]:
    """For each element of the params, by its prior. The points that teach a twist cannot tell: they
    may all lie above 0 while the posterior reaches below it, where a log says nothing."""
    found = {param.name: np.zeros(param.shape, bool) for param in program.params}
    for draw in program.priors:
        lower = draw.distribution.support().lower
        if set(symbols_in([lower])) <= set(program.known):
            (bound,) = evaluate_batch([lower], program.known, 1)
            found[draw.value.attr.name] |= bound[0] >= 0
    return np.array([element for flags in found.values() for element in flags.flat], bool)


def _with_twist_in_inputs(
    logged: tuple[bool, ...], program: Program, series: Series, options: Options, _predictive: bool
) -> ParticleEngine:
    """Enough of a twisted engine to carry on its filters in another process."""
    return ParticleEngine(twisted_module(program, logged), series, options)
