"""The hidden Markov filter as a `DifferentiableLikelihood`, with its `GradientKernel`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import typeof
from numba.extending import intrinsic

from driftline.common.options import Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.hmm_slopes import slopes_module
from driftline.compiler.runtime import STRIDE
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer
from driftline.compiler.runtime.jit import inlined
from driftline.compiler.runtime.losses import TOTAL
from driftline.compiler.runtime.timeline import Rows
from driftline.inference.core.likelihood import VALUE_ONLY, GradientKernel
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Series
from driftline.inference.filters.adjoint.likelihood import with_kernels
from driftline.inference.filters.hmm.adjoint import Room, Slopes, backward
from driftline.inference.filters.hmm.engine import HmmEngine
from driftline.inference.filters.hmm.passes import Chain, Filters, forward
from driftline.inference.filters.hmm.stages import Stage
from driftline.inference.filters.likelihood import GradientLikelihood
from driftline.inference.filters.packing import packed, unpacking
from driftline.inference.filters.pointers import clear
from driftline.inference.filters.stacking import Stack, rows_of, stacked

_LOOP = "from driftline.inference.filters.hmm.gradient import chain_gradient\n"


def _kinds() -> Any:
    """The numba type of what `_new_kernel` packs."""
    row, table, cube = (np.empty((0,) * rank) for rank in (1, 2, 3))
    index, flags = row.astype(np.int64), row.astype(bool)
    stage, slopes = (
        Stage(*(0,) * 5, cube, *(index,) * 8, *(row,) * 4, index),
        Slopes(*(0,) * 4, index),
    )
    chain, room = Chain(*(stage,) * 4, *(row,) * 7), Room(*(slopes,) * 3, *(row,) * 7, table)
    rows = Rows(row, 0.0, index, table, table, flags, 0.0, 0.0, row, table)
    records = cube.astype(np.int64), table.astype(np.int64)
    filters = Filters(table, row.astype(np.uint64), row, table, table, *records)
    return typeof((chain, room, Stack(rows, row, index, index), filters, cube, index, index))


@intrinsic
def _unpacked(_: Any, constants: Any, work: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return unpacking(context, builder, signature.return_type, *args)

    return _kinds()(constants, work), build


def new_likelihood(program: Program, series: Series, options: Options) -> GradientLikelihood:
    engine = HmmEngine(program, series, options)
    return with_kernels(engine, functools.partial(_new_kernel, engine))


def _new_kernel(engine: HmmEngine, many: Sequence[Series]) -> GradientKernel:
    program, stack = engine.program, stacked(engine.program.clock, many)
    for series in many if program.counters.any() else ():
        engine = engine.on(series)  # it stays one whose counters add up, once a series needs that
    tapes = 2 * engine.states * np.add.reduceat(stack.rows.steps + 1, stack.bounds[:-1])
    require_memory(8 * int(tapes.max()), "the number of rows or of states")
    chain = engine.new_chain()._replace(tape=np.empty(tapes.max()))
    room, width = _new_room(engine, chain), 1 + sum(param.size for param in program.params)
    filters = engine.start(np.zeros((1, width)), np.zeros(1, np.uint64), 1).state
    fatal = np.flatnonzero([fault.kind == "fatal" for fault in engine.faults]) + 1
    scratch = [stage[Stage._fields.index("log_weight") :] for stage in chain[:3]]
    scratch += [record[record._fields.index("now") :] for record in (chain, room)]
    records = chain, room, stack, filters, np.empty((0, 0, 0)), fatal, tapes
    assert typeof(records) == _kinds()
    (address,) = load_kernels(_LOOP, ["chain_gradient"]).values()
    return GradientKernel(address, *packed(records, [*scratch, filters]))


def _new_room(engine: HmmEngine, chain: Chain) -> Room:
    module, layouts = slopes_module(engine.accumulating, engine.program)
    kernels = load_kernels(module.source, module.kernels)
    init, step, observe = (
        Slopes(kernels.get(name, 0), kernels.get(finish, 0), width, len(columns), columns)
        for name, (width, finish, columns) in layouts.items()
    )
    rows = 1 + max(max(s.width, s.column_count) for s in (init, step, observe))
    return Room(
        *(init, step, observe, module.constants),
        now=engine.new_now(),
        work=aligned((module.work_size,)),
        out=aligned((rows * STRIDE,)),
        sums=np.zeros(rows * STRIDE),
        by_edge=np.zeros(chain.step.edges),
        logs=np.zeros(max(engine.states, chain.step.edges)),
        turned=np.zeros((2, chain.step.edges)),
    )


@inlined
def _restart(filters: Filters, theta: Pointer) -> None:
    for i in range(filters.theta.shape[1]):
        filters.theta[0, i] = theta[i]
    for i in range(filters.probabilities.shape[1]):
        filters.log_probabilities[0, i], filters.probabilities[0, i] = -math.inf, 0.0
    filters.log_likelihood[0] = filters.log_probabilities[0, 0] = 0.0
    filters.probabilities[0, 0] = 1.0
    for code in range(filters.losses.shape[1]):
        filters.losses[0, code, TOTAL] = 0


def chain_gradient(
    x: Pointer,
    out: Pointer,
    log_weight: Pointer,
    work: Pointer,
    theta: Pointer,
    constants: Pointer,
    now: Pointer,
    n: int,
    key: int,
    first: int,
) -> int:
    """A fault that would stop the filter leaves no likelihood."""
    chain, room, stack, filters, no_history, fatal, tapes = _unpacked(constants, work)
    rows = rows_of(stack, first)
    _restart(filters, theta)
    clear(pointer(chain.out), chain.out.size)
    clear(pointer(chain.shares), chain.shares.size)
    clear(pointer(room.by_edge), room.by_edge.size)
    clear(out, 1 + filters.theta.shape[1])
    forward(chain, rows, filters, 0, len(rows.time), no_history, 0, 1)
    out[0] = filters.log_likelihood[0]
    for code in fatal:
        if filters.losses[0, code, TOTAL]:
            out[0] = -math.inf
    if out[0] > -math.inf and not int(key) & VALUE_ONLY:
        backward(chain, room, rows, tapes[first], filters.theta[0], offset(out, 1))
    return 0
