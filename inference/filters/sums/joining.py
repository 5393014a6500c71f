"""A `GradientKernel` of a series' point: its likelihood times the density of its effects."""

from __future__ import annotations

import math

import numpy as np

from driftline.compiler.cache import load_kernels
from driftline.compiler.kernels.adjoint.stages import padded
from driftline.compiler.kernels.module import Module
from driftline.compiler.runtime.intrinsics import Pointer, call_kernel, offset
from driftline.inference.core.likelihood import VALUE_ONLY, GradientKernel
from driftline.inference.core.series import Floats

# The header: addresses, sizes, places in the constants, and then places in the workspace.
ADDRESS, PARAMS, SLOPES, THETA_SIZE, NOW_SIZE, NOWS, INNER, FOUND, OWN, REST, HEADER = range(11)

_LOOP = "from driftline.inference.filters.sums.joining import with_density\n"


def joined(inner: GradientKernel, module: Module, theta_size: int, nows: Floats) -> GradientKernel:
    """`module` is from `effects_module`, and `nows` has its argument `now` for each series."""
    kernels, header = load_kernels(module.source, module.kernels), np.zeros(HEADER)
    header[:THETA_SIZE] = inner.address, kernels["params"], kernels["slopes"]
    header[THETA_SIZE:NOWS] = theta_size, nows.shape[1]
    header[NOWS:FOUND] = HEADER + np.cumsum([module.constants.size, nows.size])
    header[FOUND:] = np.cumsum([padded(size) for size in (*[theta_size + 1] * 2, module.work_size)])
    (address,) = load_kernels(_LOOP, ["with_density"]).values()
    constants = np.concatenate([header, module.constants, nows.ravel(), inner.constants])
    return GradientKernel(address, constants, int(header[REST]) + inner.work_size)


def with_density(
    x: Pointer,
    out: Pointer,
    log_weight: Pointer,
    work: Pointer,
    point: Pointer,
    plan: Pointer,
    now: Pointer,
    n: int,
    key: int,
    first: int,
) -> int:
    """The series' `theta` is at the start of the workspace."""
    found, own = offset(work, int(plan[FOUND])), offset(work, int(plan[OWN]))
    rest, inner = offset(work, int(plan[REST])), offset(plan, int(plan[INNER]))
    constants, inputs = offset(plan, HEADER), offset(plan, int(plan[NOWS] + first * plan[NOW_SIZE]))
    call_kernel(int(plan[PARAMS]), point, work, own, own, point, constants, inputs, 1, 0, 0)
    density, out[0] = work[int(plan[THETA_SIZE])], -math.inf
    if abs(density) < math.inf:
        call_kernel(int(plan[ADDRESS]), x, found, rest, rest, work, inner, rest, 1, key, first)
        out[0] = found[0] + density
    if out[0] > -math.inf and not int(key) & VALUE_ONLY:
        slopes, weights = offset(out, 1), offset(found, 1)
        call_kernel(
            int(plan[SLOPES]), point, slopes, weights, own, point, constants, inputs, 1, 0, 0
        )
    return 0
