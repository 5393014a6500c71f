"""A stream's answer to one row."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from driftline.common.concerns import Concern
from driftline.compiler.ir.program import Program
from driftline.inference.core.engine import Engine
from driftline.inference.core.results import Summary
from driftline.inference.core.series import Floats
from driftline.render.formats import csv_text
from driftline.render.tables import by_time
from driftline.results.record import Summaries, plain


class Layout:
    """Where each variable's statistics are among an engine's summaries of one row."""

    def __init__(self, program: Program, engine: Engine) -> None:
        self.labels = [label for variable in engine.reported for label in variable.labels]
        places = np.arange(len(self.labels) * len(Summary._fields)).reshape(1, len(self.labels), -1)
        self.states: dict[str, Any] = engine.summaries(places)  # type: ignore[arg-type]
        params = (*program.params, *(formula.variable for formula in program.derived))
        self.learnt = {p.name: self.states.pop(p.name) for p in params if p.name in self.states}
        summaries = {name: s._asdict() for name, s in (self.states | self.learnt).items()}
        columns = by_time(np.zeros(1), summaries)
        self.header = csv_text({name: np.empty(0) for name in columns})
        self.order = np.array([at[0] for at in columns.values()][1:], np.intp)
        self.scalars = {
            name: int(s["mean"][0]) for name, s in summaries.items() if s["mean"].ndim == 1
        }
        parts = {"states": self.states} | ({"parameters": self.learnt} if self.learnt else {})
        blank = dict.fromkeys(Summary._fields, "%r")
        form = json.dumps({part: dict.fromkeys(names, blank) for part, names in parts.items()})
        # Filling this in takes half the time of making dicts and dumping them.
        self.json_form = form[1:-1].replace('"%r"', "%r")
        self.all_scalar = len(self.scalars) == len(self.labels)


@dataclasses.dataclass(frozen=True, slots=True)
class Update:
    """`states[name][statistic]` and `parameters[name][statistic]` are given the rows so far.

    `log_likelihood` is of all those rows, and `row_log_likelihood` of this one given the others.
    """

    row: int
    time: float | str
    log_likelihood: float
    row_log_likelihood: float
    row_ess: float | None
    _concerns: Sequence[Concern]
    _numbers: Floats = dataclasses.field(repr=False)
    _layout: Layout = dataclasses.field(repr=False)

    @property
    def warnings(self) -> list[str]:
        return [str(concern) for concern in self._concerns]

    @property
    def warning_codes(self) -> list[str]:
        return [concern.code for concern in self._concerns]

    @property
    def states(self) -> Summaries:
        return self._named(self._layout.states)

    @property
    def parameters(self) -> Summaries:
        return self._named(self._layout.learnt)

    def _named(self, places: dict[str, Summary]) -> Summaries:
        named, flat, width = {}, self._numbers.reshape(-1), len(Summary._fields)
        for name, own in places.items():
            if (at := self._layout.scalars.get(name)) is None:
                values = [flat[statistic[0]] for statistic in own]
            else:
                values = flat[at : at + width].tolist()
            named[name] = dict(zip(Summary._fields, values, strict=True))
        return named

    def to_dict(self) -> dict[str, Any]:
        """What a line of JSON holds. Keys that do not apply are left out."""
        states, parameters = self.states, self.parameters
        if not (self._layout.all_scalar and math.isfinite(self._numbers.sum())):
            states, parameters = plain(states), plain(parameters)
        everything = {
            "row": self.row,
            "time": self.time,
            "states": states,
            "parameters": parameters or None,
            "log_likelihood": self.log_likelihood,
            "row_log_likelihood": self.row_log_likelihood,
            "row_ess": self.row_ess,
            "warnings": self.warnings or None,
            "warning_codes": self.warning_codes or None,
        }
        return {key: value for key, value in everything.items() if value is not None}

    def json_line(self) -> str:
        layout, total, own = self._layout, self.log_likelihood, self.row_log_likelihood
        numbers, ess = self._numbers.take(layout.order).tolist(), self.row_ess
        if self._concerns or not (layout.all_scalar and math.isfinite(sum(numbers, own))):
            return json.dumps(self.to_dict()) + "\n"
        time = f'"{self.time}"' if isinstance(self.time, str) else self.time
        return (
            f'{{"row": {self.row}, "time": {time}, {layout.json_form % tuple(numbers)}, '
            f'"log_likelihood": {total}, "row_log_likelihood": {own}'
        ) + ("}\n" if ess is None else f', "row_ess": {ess}}}\n')

    def csv_line(self) -> str:
        """As in the CSV file of a whole run."""
        cells = ",".join(map(repr, self._numbers.take(self._layout.order).tolist()))
        return f"{self.time},{cells},".replace(".0,", ",").replace("nan", "")[:-1] + "\n"
