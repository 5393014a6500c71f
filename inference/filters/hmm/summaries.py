"""From the probabilities of the joint states to means, sds and quantiles of what is reported."""

from __future__ import annotations

import copy
from collections.abc import Mapping

import numpy as np

from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, concat
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.structure.angles import element_periods
from driftline.compiler.structure.finite import StateSpace
from driftline.inference.core.evaluation import values_at
from driftline.inference.core.results import Levels
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.filters.pooling import describe


class Reporter:
    """Evaluates expressions of the states, the params and a row's time and inputs."""

    def __init__(self, program: Program, space: StateSpace, series: Series, levels: Levels) -> None:
        self.levels = levels
        self._program, self._space = program, space
        self._series, self._periods = series, element_periods(program, program.reported)
        self._states = by_symbol(program.states, "state", space.values)
        self._outputs = concat(output.value for output in program.outputs)
        read = symbols_in([self._outputs])
        self._outputs_move = any(node.attr.role in ("time", "input") for node in read)

    def on(self, series: Series) -> Reporter:
        other = copy.copy(self)
        other._series = series
        return other

    def given(
        self, cases: Mapping[Node, Floats], case: Integers, theta: Floats, row: Integers
    ) -> dict[Node, Floats]:
        """The symbols' values for a batch, given each member's case, params and row."""
        chosen = {node: values[case] for node, values in cases.items()}
        return values_at(self._program, self._series, row, theta) | chosen

    def along(self, state: Integers, theta: Floats, row: Integers) -> Floats:
        """The elements of the outputs, for each member of a batch."""
        given = self.given(self._states, state, theta, row)
        return evaluate_batch([self._outputs], given, len(state))[0]

    def summarise(self, theta: Floats, rows: Integers, mass: Floats, table: Floats) -> None:
        """Fill in the states and outputs. `mass` is (row, filter, state), and 1 for each row."""
        width, pooled = self._space.values.shape[1], np.asfortranarray(mass.sum(axis=1))
        for k in range(width):
            table[:, k] = describe(
                self._space.values[None, :, k], pooled, self._periods[k], self.levels
            )
        if self._outputs.size:
            count = len(rows) if self._outputs_move else 1
            row, owner, state = np.indices((count, *mass.shape[1:])).reshape(3, -1)
            values = self.along(state, theta[owner], rows[row])
            for k, column in enumerate(values.T, width):
                table[:, k] = describe(
                    column.reshape(count, -1),
                    mass.reshape(len(rows), -1),
                    self._periods[k],
                    self.levels,
                )
