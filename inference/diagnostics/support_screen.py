"""Spare most rows of a stream the full check of their support, which is slow for one row."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from driftline.compiler.distributions.derived import Derived
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import Node, symbol
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.inference.core.series import Floats, Series
from driftline.inference.diagnostics.support import check_support

MOST_REMEMBERED = 4096


class SupportScreen:
    """Passes a row that is within fixed bounds, or has values that have passed before."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._moving = {symbol("time"), *(given.symbol("input") for given in program.inputs)}
        self._bounds: list[tuple[int, float, float, bool]] = []
        self._intricate: list[int] = []  # the columns with more to their rules than fixed bounds
        self._reads: set[Node] = set()
        self._passed: set[tuple[int, float, bytes]] = set()
        first = 0
        for obs in program.observations:
            for draw in program.observe.draws:
                if draw.observed and draw.observed[0].name == obs.name:
                    self._study(draw, first + draw.observed[1])
            first += obs.size

    def _study(self, draw: Draw, columns: np.ndarray) -> None:
        law, known = draw.distribution, self._program.known
        rules: list[Node] = []
        if isinstance(law, Derived):
            rules += [law.censoring.lower, law.censoring.upper] if law.censoring else []
            rules += [law.rounding.width, law.rounding.origin] if law.rounding else []
        support = law.transform.support() if isinstance(law, Derived) else law.support()
        reads = self._moving & set(symbols_in([*rules, support.lower, support.upper]))
        if rules or reads:
            self._intricate += np.ravel(columns).tolist()
            self._reads |= reads
            return
        ends = []
        for end, otherwise in ((support.lower, -math.inf), (support.upper, math.inf)):
            fixed = all(node in known for node in symbols_in([end]))
            value = evaluate(end, known) if fixed else np.array(otherwise)
            value = np.nextafter(value, -otherwise) if support.open and fixed else value
            ends.append(np.broadcast_to(value, draw.value.shape).ravel().tolist())
        for column, lower, upper in zip(np.ravel(columns).tolist(), *ends, strict=True):
            if support.whole or (lower, upper) != (-math.inf, math.inf):
                self._bounds.append((column, lower, upper, support.whole))

    def check(
        self, time: float, observations: Floats, inputs: Floats, row: Callable[[], Series]
    ) -> None:
        if not (self._bounds or self._intricate):
            return
        values, doubtful = observations.tolist(), False
        for column, lower, upper, whole in self._bounds:
            if not math.isnan(value := values[column]):
                doubtful |= not lower <= value <= upper or (whole and not value.is_integer())
        setting = inputs.tobytes() if self._reads else b""
        setting += repr(time).encode() if self._reads and symbol("time") in self._reads else b""
        cases = {(at, values[at], setting) for at in self._intricate if not math.isnan(values[at])}
        if doubtful or not cases <= self._passed:
            check_support(self._program, row())
            if len(self._passed) > MOST_REMEMBERED:
                self._passed.clear()
            self._passed |= cases
