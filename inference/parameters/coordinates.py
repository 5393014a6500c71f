"""The compiled map from a `Prior`'s coordinates `z` to `theta`, and of gradients back again."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.kernels.prior import prior_module
from driftline.compiler.priors import prior_of
from driftline.compiler.runtime.intrinsics import Pointer, call_kernel, offset, pointer
from driftline.compiler.runtime.jit import entry, routine
from driftline.inference.core.series import Floats


class PriorKernels(NamedTuple):
    """The addresses of `prior_module`'s kernels, and their room. Each thread needs its own."""

    params: int
    slopes: int
    dimension: int
    fixed: Floats
    constants: Floats
    x: Floats
    out: Floats
    work: Floats


class Coordinates:
    """For a program with no `prior_gradient_obstacle`. Without the prior, `pull_back` leaves its
    gradient out, and the log prior serves only to tell the support."""

    def __init__(self, program: Program, with_prior: bool = True) -> None:
        self._module = module = prior_module(program, with_prior)
        self._addresses = load_kernels(module.source, module.kernels)
        self._fixed = flat_parameters(program, {p.name: 0.0 for p in program.free_params}, 1)[0]
        self.dimension, self.width = prior_of(program).dimension, len(self._fixed)
        self._own = self.new_kernels()

    def new_kernels(self) -> PriorKernels:
        """What compiled code gives to `to_params` and `pull_back`."""
        size = self.dimension + self.width + 1
        return PriorKernels(
            self._addresses["params"],
            self._addresses["slopes"],
            self.dimension,
            self._fixed,
            self._module.constants,
            np.zeros(size),
            np.zeros(size),
            np.zeros(self._module.work_size),
        )

    def at(self, z: Floats) -> tuple[Floats, Floats]:
        """The log prior with its Jacobian, and `theta`, for `z` as (batch, coordinate)."""
        log_prior, theta = np.empty(len(z)), np.empty((len(z), self.width))
        _each_to_params(self._own, np.ascontiguousarray(z, float), theta, log_prior)
        return log_prior, theta

    def pull_back(self, z: Floats, slopes: Floats) -> Floats:
        """The gradient in `z` of the log prior plus a function with these slopes in `theta`."""
        z, gradient = np.ascontiguousarray(z, float), np.empty(z.shape)
        _each_pull_back(self._own, z, np.ascontiguousarray(slopes, float), gradient)
        return gradient


@routine
def to_params(kernels: PriorKernels, z: Pointer, theta: Pointer) -> float:
    """Fill `theta`, and give the log prior, which is -inf outside the support."""
    _call(kernels, kernels.params, z)
    for k in range(len(kernels.fixed)):
        theta[k] = kernels.out[k]
    return kernels.out[len(kernels.fixed)]


@routine
def pull_back(kernels: PriorKernels, z: Pointer, slopes: Pointer, gradient: Pointer) -> None:
    """`Coordinates.pull_back` at one point."""
    for k in range(len(kernels.fixed)):
        kernels.x[kernels.dimension + k] = slopes[k]
    _call(kernels, kernels.slopes, z)
    for k in range(kernels.dimension):
        gradient[k] = kernels.out[k]


@routine
def _call(kernels: PriorKernels, address: int, z: Pointer) -> None:
    x, out, work = pointer(kernels.x), pointer(kernels.out), pointer(kernels.work)
    for k in range(kernels.dimension):
        x[k] = z[k]
    fixed, constants = pointer(kernels.fixed), pointer(kernels.constants)
    call_kernel(address, x, out, work, work, fixed, constants, fixed, 1, 0, 0)


@entry
def _each_to_params(kernels: PriorKernels, z: Floats, theta: Floats, log_prior: Floats) -> None:
    for k in range(len(z)):
        at, row = offset(pointer(z), k * z.shape[1]), offset(pointer(theta), k * theta.shape[1])
        log_prior[k] = to_params(kernels, at, row)


@entry
def _each_pull_back(kernels: PriorKernels, z: Floats, slopes: Floats, gradient: Floats) -> None:
    for k in range(len(z)):
        start, row = k * z.shape[1], offset(pointer(slopes), k * slopes.shape[1])
        pull_back(kernels, offset(pointer(z), start), row, offset(pointer(gradient), start))
