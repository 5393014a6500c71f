"""The solution of differential equations as one PyTensor operation, with its exact gradient."""

import math
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import binding

from driftline.compiler.pymc.standalone.families import require
from driftline.compiler.pymc.standalone.loops import Loop, digest
from driftline.compiler.pymc.standalone.stepping import copy_into, inner, stepper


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


def every_step(equations: Any, n: int, n_unknowns: int, n_switches: int, tolerance: float) -> Any:
    """A numba function of pointers that fills the end of each step, and its derivatives."""
    advance = stepper(inner(equations), n, n_unknowns, n_switches, tolerance)
    width, n_values = n + n_unknowns, n + n_switches
    size = n + n * width

    @numba.njit
    def fill(
        n_steps: int, n_given: int, given_: Any, carried_: Any, ends_: Any, found_: Any
    ) -> None:
        given = numba.carray(given_, (n_steps, n_given))
        carried, ends = numba.carray(carried_, (n_steps, n)), numba.carray(ends_, (n_steps, n))
        derivatives = numba.carray(found_, (n_steps, n * width))
        z, h = np.empty(size), np.inf
        points = np.empty(size), np.empty(size), np.empty((7, size))
        values = np.empty(n_values), np.empty(n_values), np.zeros((n_values, width + 1))
        for step in range(n_steps):
            for i in range(n):
                z[i] = given[step, i]
                if step and carried[step, i]:
                    z[i] += carried[step, i] * ends[step - 1, i]
                for j in range(width):
                    z[n + j * n + i] = i == j
            p, t, dt = given[step, n:], given[step, -2], given[step, -1]
            if dt > 0:
                h = advance(t, z, dt, p, min(h, dt), points + values)
            if np.isnan(h):
                return
            copy_into(ends[step], z)
            copy_into(derivatives[step], z[n:])

    return fill


class Solver:
    """Solves `equations` for n states. The first `n_unknowns` values in `p` get a gradient."""

    def __init__(
        self, equations: Any, n: int, n_unknowns: int, n_switches: int, tolerance: float
    ) -> None:
        self.arguments = equations, n, n_unknowns, n_switches, tolerance
        self.n, self.width = n, n + n_unknowns
        self.run: Any = None

    def compile(self) -> None:
        """As a C function that is called by name. Else numba would optimise all its code again
        in each of the dozen functions that PyTensor and a sampler wrap round it."""
        fill, n, width = every_step(*self.arguments), self.n, self.width
        name, types = f"solver_{digest(fill)}", numba.types
        signature = types.void(types.int64, types.int64, *[types.CPointer(types.float64)] * 4)
        if not binding.address_of_symbol(name):
            binding.add_symbol(name, numba.cfunc(signature)(fill.py_func).address)
        external = types.ExternalFunction(name, signature)

        @numba.njit
        def run_solver(given: Any, carried: Any) -> Any:
            n_steps, n_given = given.shape
            given, carried = given.copy(), carried.copy()  # in C's order
            ends, found = np.full((n_steps, n), np.nan), np.zeros((n_steps, width, n))
            external(n_steps, n_given, given.ctypes, carried.ctypes, ends.ctypes, found.ctypes)
            return ends, found

        self.run = run_solver

    def __getstate__(self) -> Any:
        return self.arguments

    def __setstate__(self, arguments: Any) -> None:
        Solver.__init__(self, *arguments)
        self.compile()  # another process does not know the name

    def steps(self, given: Any, n_steps: int, first: Any = None, carried: Any = 0.0) -> Any:
        """The end of each step, or NaN from where there is no solution.

        A row of `given` is a step's start, `p`, t and dt. The start also gains `carried` times the
        end of the step before, or times `first`.
        """
        if self.run is None:
            self.compile()
        shape = (n_steps, given.type.shape[-1])
        given = pt.specify_shape(pt.broadcast_to(given, shape), shape)
        carried = pt.broadcast_to(carried, (n_steps, self.n)).astype("float64")
        if first is not None:
            given = pt.specify_shape(
                pt.inc_subtensor(given[0, : self.n], carried[0] * first), shape
            )
        shapes = (n_steps, self.n), (n_steps, self.width, self.n)
        loop: Any = Loop(self.run, *shapes, adjoint=solution_adjoint)
        loop.solver = self  # to be pickled with it
        return loop(given, carried)[0]


def solved(name: str, values: Any) -> Any:
    """Where there is no solution the density is 0, and what stands in for it does not matter."""
    require(name, ~pt.isnan(values))
    return pt.switch(pt.isnan(values), 1.0, values)
