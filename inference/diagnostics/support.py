"""Catch, before a run, data that no state could have produced."""

from __future__ import annotations

import functools

import numpy as np

from driftline.common.errors import DataError
from driftline.compiler.distributions import Support
from driftline.compiler.distributions.base import ABOVE_ALL, BELOW_ALL, TRUE
from driftline.compiler.distributions.derived import Censored, Derived
from driftline.compiler.ir.columns import split_columns
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, broadcast
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.inference.core.evaluation import values_at
from driftline.inference.core.series import Floats, Series

_CORRECT = "correct the cell, leave it empty, or "


def check_support(program: Program, series: Series) -> None:
    known = values_at(program, series)
    columns = split_columns(program.observations, series.observations)
    for draw in program.observe.draws:
        if draw.observed:
            data = columns[draw.observed[0]].reshape(len(series), -1)[:, draw.observed[1]]
            cells, law = _Cells(draw, series, {**known, draw.value: data}), draw.distribution
            if isinstance(law, Derived):
                _check_reading(cells, law)
            else:
                _check_range(cells, law.support())


class _Cells:
    """The data of one observed draw, with all else that is `known` at each row."""

    def __init__(self, draw: Draw, series: Series, known: dict[Node, Floats]) -> None:
        self.draw, self.series, self.known = draw, series, known
        self._at: tuple[int, ...] = ()

    def knows(self, *nodes: Node) -> bool:
        return all(node in self.known for node in symbols_in(nodes))

    def if_known(self, node: Node, otherwise: Node) -> Node:
        return node if self.knows(node) else otherwise

    def _everywhere(self, node: Node) -> Floats:
        return evaluate_batch(
            [broadcast(node, self.draw.value.shape)], self.known, len(self.series)
        )[0]

    def break_rule(self, rule: Node) -> bool:
        """Whether any does. If so, `value` and `error` speak of the first."""
        if rule is TRUE:
            return False
        broken = (self._everywhere(rule) == 0) & ~np.isnan(self.known[self.draw.value])
        if not broken.any():
            return False
        self._at = tuple(np.argwhere(broken)[0])
        return True

    def value(self, node: Node) -> float:
        return float(self._everywhere(node)[self._at])

    def error(self, objection: str, remedy: str) -> DataError:
        assert self.draw.observed is not None
        obs, index = self.draw.observed
        label, place = obs.labels[index[self._at[1:]]], self.series.place(self._at[0])
        message = f"at {place}, '{label}' is {self.value(self.draw.value):.10g}, but {objection}"
        return DataError(message, self.draw.span, remedy)


@functools.lru_cache(maxsize=64)
def _range_rule(support: Support, y: Node, excused: Node) -> Node:
    """Kept, since building it takes longer than checking a short series."""
    return support.contains(y) | excused


def _check_range(cells: _Cells, full: Support, excused: Node = ~TRUE) -> None:
    draw, y = cells.draw, cells.draw.value
    support = full._replace(
        lower=cells.if_known(full.lower, BELOW_ALL), upper=cells.if_known(full.upper, ABOVE_ALL)
    )
    if cells.break_rule(_range_rule(support, y, excused)):
        lower, upper = cells.value(support.lower), cells.value(support.upper)
        raise cells.error(
            f"{draw.distribution.name} gives only {_allowed(support, lower, upper)}",
            _remedy(draw, support.open and cells.value(y) in (lower, upper)),
        )


def _check_reading(cells: _Cells, law: Derived) -> None:
    y, limits, grid = cells.draw.value, law.censoring, law.rounding
    if limits:
        known = Censored(
            law, cells.if_known(limits.lower, BELOW_ALL), cells.if_known(limits.upper, ABOVE_ALL)
        )
        if cells.break_rule(known.within(y)):
            low = cells.value(y) < cells.value(known.lower)
            side, limit = ("below", known.lower) if low else ("above", known.upper)
            raise cells.error(
                f"it is censored at {cells.value(limit):.10g}, so it cannot be {side} that",
                "write a censored reading as the limit itself, or correct the limit",
            )
    censored = limits.is_censored(y) if limits else ~TRUE
    if not cells.knows(censored):  # any value could be the limit
        return
    if grid is None:
        _check_range(cells, law.transform.support(), censored)
        return
    if not cells.knows(grid.width, grid.origin):
        return
    if cells.break_rule(grid.on_grid(y) | censored | ~(grid.width > 0)):
        origin = cells.value(grid.origin)
        offset = f" from {origin:.10g}" if origin else ""
        raise cells.error(
            f"it is rounded to a multiple of {cells.value(grid.width):.10g}{offset}",
            _CORRECT + "round to the step that the data really has",
        )
    support = grid.support()
    ends = (cells.if_known(end, y) for end in (support.lower, support.upper))
    start, end = grid.cell(y)
    _check_range(cells, support, censored | (end > next(ends)) & (start < next(ends)))


def _allowed(support: Support, lower: float, upper: float) -> str:
    limits = []
    if lower > -np.inf:
        limits.append(f"above {lower:g}" if support.open else f"from {lower:g}")
    if upper < np.inf:
        if support.open and limits:
            limits.append("and")
        limits.append(f"below {upper:g}" if support.open else f"up to {upper:g}")
    return " ".join(["whole numbers" if support.whole else "values", *limits])


def _remedy(draw: Draw, at_open_bound: bool) -> str:
    if not at_open_bound:
        return _CORRECT + "use a distribution that allows it"
    law = draw.distribution
    rounded = f"g ~ {law.name}(…), then {draw.label} = round(g, to=width)"
    if isinstance(law, Derived):
        rounded = f"{draw.label} = round(…, to=width)"
    return f"leave the cell empty, or model the rounding: {rounded}"
