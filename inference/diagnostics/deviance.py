"""The deviance information criterion (Spiegelhalter and others, 2002), given states and params."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from driftline.common.errors import ModelError
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, where
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.kernels.blocks import measured
from driftline.compiler.structure.angles import find_periods
from driftline.inference.core import circles
from driftline.inference.core.evaluation import evaluate_on_paths, posterior_draws
from driftline.inference.core.results import Run
from driftline.inference.core.series import Flags, Floats, Series

MOST_DRAWS = 500  # of each chain


class Deviance(NamedTuple):
    """DIC is the `mean_deviance` plus the `effective_parameters`. Lower is better."""

    dic: float
    dic_se: float
    mean_deviance: float
    effective_parameters: float


def row_log_density(program: Program) -> Node:
    """The log density of a row's data, given the states and params."""
    terms = []
    for draw in (draw for draw in program.observe.draws if draw.observed):
        law, (data, present) = draw.distribution, measured(draw)
        counted = arrays.some(present, -1) if law.event_rank else present
        terms.append(arrays.total(where(counted, law.log_density(data, present), 0.0)))
    total = sum(terms[1:], terms[0])
    read = set(symbols_in([total]))
    for draw in program.observe.draws:
        if draw.value in read and not draw.observed:
            raise ModelError(
                f"DIC needs the data's density given the states, but that depends on the local "
                f"draw '{draw.label}'",
                draw.span,
                "make it a state, or leave out --dic",
            )
    seen = {draw.value: measured(draw)[0] for draw in program.observe.draws if draw.observed}
    return substitute([total], seen)[0]


def information_criterion(program: Program, series: Series, run: Run) -> Deviance:
    """From a run's joint draws of the paths and free params. The error is that between chains."""
    density, drawn = row_log_density(program), posterior_draws(program, series, run)
    chains, count = next(iter(drawn.values())).shape[:2] if drawn else (1, 1)
    step, periods = -(-count // MOST_DRAWS), find_periods(program)
    drawn = {node: values[:, ::step] for node, values in drawn.items()}

    def deviances(values: Mapping[Node, Floats]) -> Floats:
        """-2 log p(data | draw), for values shaped (draw, row, ...)."""
        terms = np.empty((max(map(len, values.values()), default=1), len(series)))
        evaluate_on_paths(density, program, series, values, terms)
        return -2 * terms.sum(axis=1)

    means = np.array([deviances({n: v[c] for n, v in drawn.items()}).mean() for c in range(chains)])

    def criterion(kept: Flags) -> float:
        centre = {
            node: _centre(values[kept], periods.get(node.attr.name, 0.0))[None]
            for node, values in drawn.items()
        }
        return float(2 * means[kept].mean() - deviances(centre)[0])

    dic, error = criterion(np.ones(chains, bool)), math.nan if drawn else 0.0
    if chains > 1 and math.isfinite(dic):
        without = np.array([criterion(np.arange(chains) != c) for c in range(chains)])
        error = float(np.sqrt((chains - 1) * without.var()))
    return Deviance(dic, error, float(means.mean()), dic - float(means.mean()))


def _centre(draws: Floats, period: Floats | float) -> Floats:
    """The mean, but the mode of a whole-valued element, whose mean may be no value at all."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    centre = circles.mean(flat, np.broadcast_to(period, draws.shape[2:]).ravel())
    for at in np.flatnonzero((flat == np.rint(flat)).all(axis=0)):
        values, counts = np.unique(flat[:, at], return_counts=True)
        centre[at] = values[counts.argmax()]
    return centre.reshape(draws.shape[2:])
