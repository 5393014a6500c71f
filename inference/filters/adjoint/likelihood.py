"""The Gaussian filters and deterministic models as `DifferentiableLikelihood`s."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

import numpy as np

from driftline.common.options import Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.adjoint.recipes import DETERMINISTIC, adjoint_module
from driftline.compiler.runtime.intrinsics import call_kernel, offset, pointer
from driftline.compiler.runtime.jit import entry
from driftline.inference.core.engine import Engine
from driftline.inference.core.likelihood import GradientKernel
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Floats, Series
from driftline.inference.filters.adjoint.plan import new_plan
from driftline.inference.filters.likelihood import GradientLikelihood
from driftline.inference.filters.stacking import stacked

_LOOP = "from driftline.inference.filters.adjoint.loop import value_and_gradient\n"


@entry
def _each(address: int, constants: Floats, room: Floats, theta: Floats, found: Floats) -> None:
    work = pointer(room)
    for m in range(len(theta)):
        out = offset(pointer(found), m * found.shape[1])
        row = offset(pointer(theta), m * theta.shape[1])
        call_kernel(address, work, out, work, work, row, pointer(constants), work, 1, 0, 0)


class KernelGradient:
    """A `GradientKernel` for Python, on a batch. Each thread gets its own workspace."""

    def __init__(self, kernel: GradientKernel) -> None:
        require_memory(8 * kernel.work_size, "the number of rows or steps")
        self._kernel, self._own = kernel, threading.local()

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        address, constants, work_size = self._kernel
        if (work := getattr(self._own, "work", None)) is None:
            work = self._own.work = aligned((work_size,))
        found = np.empty((len(theta), 1 + theta.shape[1]))
        _each(address, constants, work, np.ascontiguousarray(theta, float), found)
        return found[:, 0], found[:, 1:]


def with_kernels(
    engine: Engine, kernel_for: Callable[[Sequence[Series]], GradientKernel]
) -> GradientLikelihood:
    kernel = kernel_for([engine.series])
    adjoint = KernelGradient(kernel)
    return GradientLikelihood(engine, 1, adjoint=adjoint, kernel=kernel, kernel_for=kernel_for)


def _with_gradient(method: str, engine: Engine) -> GradientLikelihood:
    program = engine.program
    (address,) = load_kernels(_LOOP, ["value_and_gradient"]).values()

    def kernel_for(many: Sequence[Series]) -> GradientKernel:
        found, stack = adjoint_module(method, program), stacked(program.clock, many)
        return GradientKernel(address, *new_plan(found, stack, program.clock.reads_dt))

    return with_kernels(engine, kernel_for)


def gaussian_likelihood(
    method: str, exact: bool, program: Program, series: Series, options: Options
) -> GradientLikelihood:
    from driftline.inference.filters.gaussian.engine import GaussianEngine

    return _with_gradient(
        method, GaussianEngine(method, program, series, options, False, not exact)
    )


def deterministic_likelihood(
    program: Program, series: Series, options: Options
) -> GradientLikelihood:
    from driftline.inference.filters.particle.engine import new_engine

    return _with_gradient(DETERMINISTIC, new_engine(False, program, series, options, False))
