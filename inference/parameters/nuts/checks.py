"""Faults in the data that PyMC would report only as a log density of -inf, with no row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from driftline.common.errors import DataError
from driftline.compiler.distributions import Distribution, Support
from driftline.compiler.distributions.base import TRUE
from driftline.compiler.distributions.derived import Derived
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, broadcast, symbol
from driftline.compiler.ir.program import LEAVES_ROW, START, Check, Draw, Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.pymc.standalone.data import Data
from driftline.compiler.pymc.statements import presence, unmet_readings
from driftline.compiler.pymc.summing import split_whole
from driftline.inference.core.series import Integers, Series

Values = Mapping[Node, Any]


def as_data(program: Program, series: Series) -> Data:
    """The series as a script's `build_model` takes it."""
    series, given = series.with_rows_between()
    values = by_name(program.observations, series.observations)
    values |= by_name(program.inputs, series.inputs)
    clock = program.clock
    grid = clock.step, clock.periods, clock.ticks
    return Data(series.time, series.start, series.steps, values, series.resets, *grid, given)


def _if_known(node: Node, values: Values, count: int) -> Any:
    if all(leaf in values for leaf in symbols_in([node])):
        return evaluate_batch([node], values, count)[0]
    return None


def _run_checks(checks: Sequence[Check], values: Values, rows: Integers, series: Series) -> None:
    for check in checks if len(rows) else ():
        holds = _if_known(check.holds, values, len(rows))
        if holds is not None and not holds.all():
            raise DataError(f"at {series.place(rows[holds.argmin()])}, {check.message}", check.span)


def _remedy(law: Distribution, value: float) -> str:
    if value == 0 and law.support().open:
        return "leave the cell empty, or model the rounding with round(..., to=...)"
    return "correct the value, leave the cell empty, or choose another distribution"


def _measured(draw: Draw, data: Data) -> Any:
    assert draw.observed is not None
    obs, index = draw.observed
    return data.values[obs.name].reshape(data.n_rows, -1)[:, index]


def _check_readings(draws: tuple[Draw, ...], data: Data, series: Series) -> None:
    present = {presence(d): ~np.isnan(_measured(d, data)) for d in draws if d.observed}
    for draw, earlier, unmet in unmet_readings(draws):
        for row in np.flatnonzero(evaluate_batch([unmet], present, data.n_rows)[0])[:1]:
            raise DataError(
                f"at {series.place(row)}, {earlier.label} is missing, and NUTS needs it for "
                f"{draw.label}",
                draw.span,
                hint="use --method smc",
            )


def _in_some_branch(test: Node, values: Values, branches: Values, count: int) -> Any:
    """Where a test can hold, for any values of the summed-out whole numbers that it reads."""
    read = [leaf for leaf in symbols_in([test]) if leaf in branches]
    cases = [
        dict(zip(read, case, strict=True))
        for case in zip(*(branches[leaf] for leaf in read), strict=True)
    ]
    found = [_if_known(test, {**values, **case}, count) for case in cases or [{}]]
    return None if found[0] is None else np.any(found, axis=0)


def _check_observed(
    draw: Draw, values: Values, branches: Values, data: Data, series: Series
) -> None:
    law, measured = draw.distribution, _measured(draw, data)
    support = law.support()
    tests = [part.contains(draw.value) for part in (support, Support(whole=support.whole))]
    if isinstance(law, Derived):
        censored = law.censoring.is_censored(draw.value) if law.censoring else ~TRUE
        tests = [censored | test for test in tests]
        if law.rounding:
            tests = [censored | law.rounding.on_grid(draw.value)]
    for test in tests:
        inside = broadcast(test, draw.value.shape)
        holds = _in_some_branch(inside, {**values, draw.value: measured}, branches, data.n_rows)
        if holds is not None and (wrong := ~holds.astype(bool) & ~np.isnan(measured)).any():
            row, value = np.argwhere(wrong)[0][0], measured[wrong][0]
            raise DataError(
                f"at {series.place(row)}, {law.name} cannot give {draw.label} = {value:g}",
                draw.span,
                hint=_remedy(law, value),
            )


def check_data(program: Program, series: Series, data: Data) -> None:
    """Make the checks that need no hidden value."""

    def at(rows: Integers, time: Any, values: Any = data.values) -> dict[Node, Any]:
        inputs = {u.symbol("input"): values[u.name][rows] for u in program.inputs}
        return {**program.known, **inputs, symbol("time"): time}

    rows = np.arange(data.n_rows)
    _run_checks(program.init.checks, at(rows[:1], data.start, data.along), rows[:1], series)
    stepping = at(data.departure_row, data.departure, data.along)
    stepping |= {
        u.symbol("next_input"): data.along[u.name][data.arrival_row] for u in program.inputs
    }
    stepping |= {symbol("next_time"): data.arrival, symbol("dt"): data.dt}
    stepping |= {START: data.start, LEAVES_ROW: data.leaves_row}
    for check in program.step.checks:
        roles = {leaf.attr.role for leaf in symbols_in([check.holds])}
        blamed = np.maximum(data.next_row - 1, 0) if "input" in roles else data.next_row
        _run_checks([check], stepping, blamed, series)
    seen = rows[~np.isnan(series.observations).all(axis=1)]
    _run_checks(program.observe.checks, at(seen, data.time[seen]), seen, series)
    for output in program.outputs:
        _run_checks(output.checks, at(rows, data.time), rows, series)
    _check_readings(program.observe.draws, data, series)
    rest, chain = split_whole(program)
    branches = chain.observe.values if chain else {}
    for draw in rest.observe.draws:
        if draw.observed:
            _check_observed(draw, at(rows, data.time), branches, data, series)
