"""The hidden Markov filter as a `DifferentiableLikelihood`."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.errors import ModelError
from driftline.common.options import Options
from driftline.compiler.cache import load_kernels
from driftline.compiler.derivatives import NoDerivative
from driftline.compiler.kernels.hmm_slopes import slopes_module
from driftline.compiler.program import Program
from driftline.compiler.runtime import STRIDE
from driftline.compiler.runtime.intrinsics import pointer
from driftline.compiler.runtime.jit import entry
from driftline.compiler.runtime.timeline import Rows
from driftline.inference.core.memory import aligned, require_memory
from driftline.inference.core.series import Floats, Series
from driftline.inference.filters.hmm.adjoint import Room, Slopes, backward
from driftline.inference.filters.hmm.engine import HmmEngine
from driftline.inference.filters.hmm.passes import Chain, Filters, forward
from driftline.inference.filters.likelihood import GradientLikelihood


def _new_room(engine: HmmEngine, chain: Chain) -> Room:
    module, layouts = slopes_module(engine.program, engine.accumulating)
    kernels = load_kernels(module.source, module.kernels)
    init, step, observe = (
        Slopes(kernels.get(name, 0), kernels.get(finish, 0), width, len(columns), columns)
        for name, (width, finish, columns) in layouts.items()
    )
    rows = 1 + max(max(s.width, s.count) for s in (init, step, observe))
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


@entry
def _each(
    chain: Chain,
    room: Room,
    rows: Rows,
    filters: Filters,
    history: Floats,
    theta: Floats,
    values: Floats,
    slopes: Floats,
) -> None:
    for m in range(len(theta)):
        for k in range(theta.shape[1]):
            filters.theta[0, k] = theta[m, k]
        for i in range(filters.probabilities.shape[1]):
            filters.log_probabilities[0, i], filters.probabilities[0, i] = -math.inf, 0.0
        filters.log_likelihood[0] = filters.log_probabilities[0, 0] = 0.0
        filters.probabilities[0, 0] = 1.0
        forward(chain, rows, filters, 0, len(rows.time), history, 0, 1)
        values[m] = filters.log_likelihood[0]
        if values[m] > -math.inf:
            backward(chain, room, rows, filters.theta[0], pointer(slopes[m]))


class HmmAdjoint:
    def __init__(self, engine: HmmEngine) -> None:
        size = 2 * engine.states * (len(engine.series) + int(engine.series.steps.sum()))
        require_memory(8 * size, "the number of rows or of states")
        chain = engine.new_chain()._replace(tape=np.zeros(size))
        width = 1 + sum(param.size for param in engine.program.params)
        self._bank = engine.start(np.zeros((1, width)), np.zeros(1, np.uint64), 1)
        room = _new_room(engine, chain)
        self._model = chain, room, engine.rows, self._bank.state, np.empty((0, 0, 0))

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        values, slopes = np.empty(len(theta)), np.zeros(theta.shape)
        self._bank.state.losses[:] = 0
        _each(*self._model, np.ascontiguousarray(theta, float), values, slopes)
        self._bank.raise_if_fatal()
        return values, slopes


def gradient_obstacle(program: Program) -> ModelError | None:
    try:
        slopes_module(program, program.clock.step is not None)
    except NoDerivative as error:
        span = program.origins.get(error.node)
        return ModelError("this has no exact derivative", span, "use --method smc")
    return None


def new_likelihood(program: Program, series: Series, options: Options) -> GradientLikelihood:
    engine = HmmEngine(program, series, options)
    return GradientLikelihood(engine, 1, adjoint=HmmAdjoint(engine))
