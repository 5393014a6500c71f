"""The solution of differential equations as one PyTensor operation, with its exact gradient."""

import math
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt

from driftline.compiler.pymc.standalone.families import require
from driftline.compiler.pymc.standalone.loops import Loop
from driftline.compiler.pymc.standalone.stepping import stepper


@numba.njit
def lgamma(x: float) -> float:
    return math.lgamma(x)


@numba.njit(error_model="numpy")
def digamma(x: float) -> float:
    """The slope of lgamma, by its recurrence and then its asymptotic series."""
    total = 0.0
    if x < 0:
        total, x = -np.pi / np.tan(np.pi * x), 1 - x
    while x < 30:
        total, x = total - 1 / x, x + 1
    return float(total + np.log(x) - 0.5 / x - (1 / 12 - (1 / 120 - 1 / 252 / x**2) / x**2) / x**2)


@numba.njit
def run_pullback(derivatives: Any, carried: Any, gradient: Any) -> Any:
    """The gradient in each step's start and then its unknowns, from that in its end."""
    n_steps, width, n = derivatives.shape
    pull = np.zeros((n_steps, width))
    for step in range(n_steps - 1, -1, -1):
        for i in range(n):
            weight = gradient[step, i]
            if step + 1 < n_steps:
                weight += carried[step + 1, i] * pull[step + 1, i]
            for j in range(width):
                pull[step, j] += derivatives[step, j, i] * weight
    return pull


def solution_adjoint(inputs: Any, outputs: Any, gradient: Any) -> list[Any]:
    (n_steps, width, _), carried = outputs[1].type.shape, inputs[1]
    loop: Any = Loop(run_pullback, (n_steps, width))
    rest = np.zeros((n_steps, inputs[0].type.shape[1] - width))
    return [pt.concatenate([loop(outputs[1], carried, gradient), rest], axis=1)]


class Solver:
    """Solves `equations` for n states. The first `n_unknowns` values in `p` get a gradient."""

    def __init__(
        self, equations: Any, n: int, n_unknowns: int, n_switches: int, tolerance: float
    ) -> None:
        self.n, self.width = n, n + n_unknowns
        compiled = numba.njit(equations, error_model="numpy")
        advance = stepper(compiled, n, n_unknowns, n_switches, tolerance)
        width, size, n_values = self.width, n + n * self.width, n + n_switches

        @numba.njit(nogil=True)
        def run_solver(given: Any, carried: Any) -> Any:
            n_steps, h = len(given), np.inf
            ends, derivatives = np.full((n_steps, n), np.nan), np.zeros((n_steps, width, n))
            z, p = np.zeros(size), np.zeros(given.shape[1] - n - 2)
            points = np.zeros(size), np.zeros(size), np.zeros((7, size))
            values = np.zeros(n_values), np.zeros(n_values), np.zeros((n_values, width + 1))
            for step in range(n_steps):
                for j in range(len(p)):
                    p[j] = given[step, n + j]
                for i in range(n):
                    z[i] = given[step, i]
                    if step and carried[step, i]:
                        z[i] += carried[step, i] * ends[step - 1, i]
                    for j in range(width):
                        z[n + j * n + i] = i == j
                t, dt = given[step, -2], given[step, -1]
                h = advance(t, z, dt, p, min(h, dt), points + values) if dt > 0 else h
                if np.isnan(h):
                    break
                for i in range(n):
                    ends[step, i] = z[i]
                    for j in range(width):
                        derivatives[step, j, i] = z[n + j * n + i]
            return ends, derivatives

        self.run = run_solver

    def steps(self, given: Any, n_steps: int, first: Any = None, carried: Any = 0.0) -> Any:
        """The end of each step, or NaN from where there is no solution.

        A row of `given` is a step's start, `p`, t and dt. The start also gains `carried` times the
        end of the step before, or times `first`.
        """
        shape = (n_steps, given.type.shape[-1])
        given = pt.specify_shape(pt.broadcast_to(given, shape), shape)
        carried = pt.broadcast_to(carried, (n_steps, self.n)).astype("float64")
        if first is not None:
            given = pt.specify_shape(
                pt.inc_subtensor(given[0, : self.n], carried[0] * first), shape
            )
        shapes = (n_steps, self.n), (n_steps, self.width, self.n)
        loop: Any = Loop(self.run, *shapes, adjoint=solution_adjoint)
        return loop(given, carried)[0]


def solved(name: str, values: Any) -> Any:
    """Where there is no solution the density is 0, and what stands in for it does not matter."""
    require(name, ~pt.isnan(values))
    return pt.switch(pt.isnan(values), 1.0, values)
