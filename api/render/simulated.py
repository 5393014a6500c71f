"""The answer to `simulate`: a table that the same model can read back."""

from __future__ import annotations

from typing import Any

import numpy as np

from driftline.common.wording import counted
from driftline.render import charts, text, tracks
from driftline.render.groups import PATHS, SAMPLE, Groups, filled, labelled
from driftline.render.long_tables import by_path
from driftline.render.report.contents import Answer, Section
from driftline.render.result import Result
from driftline.render.tables import Columns, by_column, by_element
from driftline.results.record import Arrays


class Simulated(Result):
    """The `parameters` used, and the `states`, `observations` and `inputs` as (row, *shape)."""

    def _text(self) -> str:
        return text.table(self.columns(as_text=True))

    def columns(self, as_text: bool = False) -> Columns:
        if paths := self.record.sample_paths:
            count = len(next(iter(paths.values())))
            inputs = {k: np.broadcast_to(v, (count, *v.shape)) for k, v in self.inputs.items()}
            values = {name: (inputs | paths)[name] for name in self._values()}
            time = self.record.labels if as_text else self.time
            return self._headed(by_path(time, values, self.time_header))
        return {self.time_header: self.record.labels if as_text else self.time} | self._headed(
            by_column(self._values())
        )

    def traces(self) -> Columns:
        return self._headed(tracks.unwound(self.record, by_column(self._values())))

    def _values(self) -> Arrays:
        return self.states | self.inputs | self.observations

    def _headed(self, columns: Columns) -> Columns:
        return {self.headers.get(label, label): v for label, v in columns.items()}

    def panels(self) -> list[charts.Panel]:
        """The obs come first, since a figure may have no room for everything."""
        ordered = self._headed(by_column(self.observations)) | self.traces()
        return [charts.curves(self.time, name, {"": values}) for name, values in ordered.items()]

    def title(self) -> str:
        return "simulated data"

    def answer(self) -> Answer:
        values = {name: {"value": value} for name, value in self.parameters.items()}
        tables = [by_element("parameter", values, ["value"])] if values else []
        return Answer(f"{counted(len(self.time), 'row')} of simulated data.", tables=tables)

    def sections(self) -> list[Section]:
        return [Section("Simulated data", "One draw from the model.", self.panels())]

    def groups(self) -> Groups:
        def one_draw(values: Arrays, dims: tuple[str, ...]) -> Any:
            drawn = {name: np.asarray(value)[None, None] for name, value in values.items()}
            return labelled(drawn, dims, self.time)

        return filled(
            {
                "prior": one_draw(self.parameters, SAMPLE).assign(one_draw(self.states, PATHS)),
                "prior_predictive": one_draw(self.observations, PATHS),
                "constant_data": labelled(self.inputs, ["time"], self.time),
            }
        )
