"""A whole model: from its checked syntax tree to a `Program`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from driftline.compiler.ir.functions import CONSTANTS
from driftline.compiler.ir.graph import literal
from driftline.compiler.ir.program import Block, Program
from driftline.compiler.lowering.blocks import lower_block
from driftline.compiler.lowering.calls import FUNCTION_NAMES
from driftline.compiler.lowering.clock import check_solver_comes_first, with_usage
from driftline.compiler.lowering.declarations import Declarations
from driftline.compiler.lowering.draws import DISTRIBUTION_NAMES
from driftline.compiler.lowering.events import whole_step, with_periods
from driftline.compiler.lowering.indexing import NEW_AXIS
from driftline.compiler.lowering.stationary import with_stationary_starts
from driftline.compiler.structure.angles import check_periods
from driftline.compiler.transforms.curves import Floats
from driftline.compiler.transforms.past import with_past_readings
from driftline.dsl import syntax
from driftline.dsl.scope import Builtins

BUILTINS = Builtins((*CONSTANTS, NEW_AXIS), FUNCTION_NAMES, DISTRIBUTION_NAMES)


def lower_module(
    module: syntax.Module, settings: Mapping[str, ArrayLike], curves: Floats | None = None
) -> Program:
    check_solver_comes_first(module)
    declared = Declarations(settings)
    if curves is not None:
        declared.context.curves = curves
    blocks = dict.fromkeys(("init", "step", "observe"), Block((), {}, {}))
    events: dict[str, Block] = {}
    with np.errstate(all="ignore"):
        for item in module.items:
            if isinstance(item, syntax.Block) and item.event:
                events[item.event.name] = lower_block(declared, item)
            elif isinstance(item, syntax.Block):
                blocks[item.kind] = lower_block(declared, item)
            else:
                declared.add(item)
    program = Program(
        source=module.source,
        clock=with_periods(with_usage(declared.clock, module), declared.states),
        constants=declared.context.constants,
        params=tuple(declared.params),
        priors=tuple(declared.priors),
        fixed=declared.fixed,
        derived=tuple(declared.derived),
        states=tuple(declared.states),
        outputs=tuple(declared.outputs),
        observations=tuple(declared.observations),
        inputs=(*declared.inputs, *declared.context.interpolated.values()),
        init=_completed(blocks["init"], declared),
        step=whole_step(declared, blocks["step"], events),
        observe=blocks["observe"],
        names=declared.context.names,
        origins=declared.context.origins,
        shortcut=declared.context.shortcut,
        settings=dict(settings),
        curves=curves,
        series_column=declared.series_column,
    )
    program = with_stationary_starts(program, blocks["step"])
    check_periods(program)
    return with_past_readings(program)


def _completed(init: Block, declared: Declarations) -> Block:
    """`init` with the counters at 0, and with the priors' checks, which have no other home."""
    values, sites = {}, {}
    for state in declared.states:
        name, counter = state.name, state.counter or state.every
        values[name] = literal(np.zeros(state.shape)) if counter else init.values[name]
        sites[name] = (state.span,) * state.size if counter else init.sites[name]
    return replace(init, values=values, sites=sites, checks=(*declared.prior_checks, *init.checks))
