"""Readings that a Gaussian update cannot take as they stand."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.compiler.distributions.derived import Derived
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import exp, log, maximum, minimum, sqrt
from driftline.compiler.ir.graph import Node, apply, broadcast, concat, literal, take, where
from driftline.compiler.ir.operations import LOG_ROOT_2PI
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import substitute
from driftline.compiler.kernels import blocks
from driftline.compiler.kernels.gaussian.transforms import Image
from driftline.compiler.structure.gaussian.moment_form import MomentForm, placed
from driftline.compiler.structure.masks import Masks
from driftline.compiler.structure.noise import reads

CERTAIN = -8.0  # in sds: a limit further below the prediction than this tells nothing more


class Reading(NamedTuple):
    """`correction` turns the log density of the residuals into that of the data."""

    residual: Node
    fresh: Node
    correction: Node


def unrepeated(program: Program, states: Masks) -> Node:
    """The row's data, less the last part of any whole whose total is known: it adds nothing."""
    columns = {obs: obs.symbol("data") for obs in program.observations}
    varying = {*states, *(draw.value for draw in program.observe.draws)}
    for draw in program.observe.draws:
        total = draw.distribution.support().total
        if draw.observed and total is not None and not reads([total], varying):
            (obs, index), complete = draw.observed, arrays.every(blocks.measured(draw)[1], -1)
            last = np.zeros(obs.size, int)
            last[index[..., -1].ravel()] = 1 + np.arange(complete.size)
            repeated = take(concat([0.0, complete]), last.reshape(obs.shape))
            columns[obs] = where(repeated, np.nan, columns[obs])
    return concat(columns.values())


def log_widths(form: MomentForm) -> Node:
    """What turns the density of the rounded values into the probability of them."""
    total = literal(0.0)
    for draw in form.block.draws:
        if isinstance(law := draw.distribution, Derived) and law.rounding:
            data, counted = blocks.measured(draw)
            counted &= ~law.censoring.is_censored(data) if law.censoring else counted
            total += arrays.total(where(counted, log(law.rounding.width), 0.0))
    return form.centred([total])[0]


def uncensored(form: MomentForm, image: Image, residual: Node) -> Reading:
    """A reading at a censoring limit says only that the value lay beyond it.

    It is replaced by the plain reading, with extra noise, that would move the belief to its mean
    and variance given that event: a site of Minka's (2001) expectation propagation.
    """
    sides = {draw.value: arrays.zeros(draw.value.shape) for draw in form.block.draws}
    edges, censored = dict(sides), []
    for draw in form.block.draws:
        if isinstance(law := draw.distribution, Derived) and law.censoring:
            data, shape = blocks.measured(draw)[0], draw.value.shape
            (low, high), (start, end) = law.censoring.at_limits(data), law.censoring.cell(data)
            sides[draw.value] = broadcast(where(high, 1.0, where(low, -1.0, 0.0)), shape)
            edges[draw.value] = broadcast(where(high, start, end), shape)
            censored.append(draw)
    if not censored:
        return Reading(residual, image.fresh, literal(0.0))
    flags = form.drawn_directly(censored)
    spelt = [substitute([form.written], by)[0][flags] for by in (sides, edges)]
    side, edge = form.centred(spelt)
    rows = arrays.join([image.carried, image.fresh], 1)[flags]
    sd, at_limit = sqrt(arrays.total(rows * rows, -1)), side * side > 0
    beyond = maximum(side * (edge - image.mean[flags]) / sd, CERTAIN)
    log_mass = apply("log_ndtr", -beyond)
    shift = exp(-0.5 * beyond**2 - LOG_ROOT_2PI - log_mass)  # of the mean, in sds
    gain = minimum(shift * (shift - beyond), 1.0)  # the share of the variance that it removes
    stand_in = log(sd / sqrt(gain)) + LOG_ROOT_2PI + 0.5 * shift**2 / gain
    extra = arrays.diagonal_matrix(where(at_limit, sd * sqrt(1 / gain - 1), 0.0))
    moved = placed(where(at_limit, side * sd * shift / gain, residual[flags]), flags)
    return Reading(
        where(flags, moved, residual),
        arrays.join([image.fresh, placed(extra, flags)], 1),
        arrays.total(where(at_limit, log_mass + stand_in, 0.0)),
    )
