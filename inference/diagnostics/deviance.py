"""The deviance information criterion (Spiegelhalter and others, 2002), given states and params."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from driftline.common.errors import ModelError
from driftline.compiler import arrays
from driftline.compiler.columns import by_symbol
from driftline.compiler.evaluate import evaluate_batch
from driftline.compiler.graph import Node, symbol, where
from driftline.compiler.kernels.blocks import measured
from driftline.compiler.program import Program
from driftline.compiler.traversal import substitute, symbols_in, walk
from driftline.inference.core.results import Run
from driftline.inference.core.series import Flags, Floats, Series

MOST_DRAWS = 500  # of each chain

_ELEMENTS_AT_ONCE = 2**23


class Deviance(NamedTuple):
    """DIC is the `mean_deviance` plus the `effective_parameters`. Lower is better."""

    dic: float
    dic_se: float
    mean_deviance: float
    effective_parameters: float


def row_values(program: Program, series: Series) -> dict[Node, Floats]:
    """The time, the inputs and the data at every row, by symbol."""
    return {
        symbol("time"): series.time,
        **by_symbol(program.inputs, "input", series.inputs),
        **by_symbol(program.observations, "data", series.observations),
    }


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
    density, rows = row_log_density(program), len(series)
    drawn = {v.symbol("state"): run.paths[v.name] for v in program.states}
    for param in program.free_params:
        draws = run.draws[param.name]
        by_row = (*draws.shape[:2], rows, *param.shape)
        drawn[param.symbol("param")] = np.broadcast_to(draws[:, :, None], by_row)
    chains, count = next(iter(drawn.values())).shape[:2] if drawn else (1, 1)
    step = -(-count // MOST_DRAWS)
    drawn = {node: values[:, ::step] for node, values in drawn.items()}

    def deviances(values: Mapping[Node, Floats]) -> Floats:
        return _deviances(density, program, series, values)

    means = np.array([deviances({n: v[c] for n, v in drawn.items()}).mean() for c in range(chains)])

    def criterion(kept: Flags) -> float:
        centre = {node: _centre(values[kept])[None] for node, values in drawn.items()}
        return float(2 * means[kept].mean() - deviances(centre)[0])

    dic, error = criterion(np.ones(chains, bool)), math.nan if drawn else 0.0
    if chains > 1 and math.isfinite(dic):
        without = np.array([criterion(np.arange(chains) != c) for c in range(chains)])
        error = float(np.sqrt((chains - 1) * without.var()))
    return Deviance(dic, error, float(means.mean()), dic - float(means.mean()))


def _centre(draws: Floats) -> Floats:
    """The mean, but the mode of a whole-valued element, whose mean may be no value at all."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    centre = flat.mean(axis=0)
    for at in np.flatnonzero((flat == np.rint(flat)).all(axis=0)):
        values, counts = np.unique(flat[:, at], return_counts=True)
        centre[at] = values[counts.argmax()]
    return centre.reshape(draws.shape[2:])


def _deviances(
    density: Node, program: Program, series: Series, drawn: Mapping[Node, Floats]
) -> Floats:
    """-2 log p(data | draw) for values shaped (draw, row, ...)."""
    rows, count = len(series), len(next(iter(drawn.values()), [None]))
    by_row, known = row_values(program, series), program.known
    batch = max(1, _ELEMENTS_AT_ONCE // sum(node.size for node in walk([density])))
    terms = np.empty(count * rows)
    for begin in range(0, len(terms), batch):
        draw, row = np.divmod(np.arange(begin, min(begin + batch, len(terms))), rows)
        values = {n: v[row] for n, v in by_row.items()} | {
            n: v[draw, row] for n, v in drawn.items()
        }
        (terms[begin : begin + batch],) = evaluate_batch([density], known | values, len(row))
    return -2 * terms.reshape(count, rows).sum(axis=1)
