"""The answer to `simulate`: a table that the same model can read back."""

from __future__ import annotations

from typing import Any

import numpy as np

from driftline.compiler.columns import by_name
from driftline.data.known_states import state_headers, time_header
from driftline.inference.core.results import Simulation
from driftline.results import arrays, formats, plots, text
from driftline.results.base import Columns, Context, Result
from driftline.results.charts import Panel


class Simulated(Result):
    """The `parameters` used, and the `states` and `observations` as arrays over rows."""

    def __init__(self, context: Context, simulation: Simulation, seconds: float) -> None:
        super().__init__("simulate", context, {"run": seconds})
        program, values = context.program, simulation.values
        self.parameters = simulation.parameters
        self.states = {v.name: values[v.name] for v in program.reported}
        self.observations = {v.name: values[v.name] for v in program.observations}
        self.inputs = by_name(program.inputs, context.dataset.series.inputs)
        drawn = [
            f"{p.name}={formats.plain(self.parameters[p.name])}".replace(" ", "")
            for p in program.free_params
        ]
        context.messages.warn(simulation.concerns)
        if drawn:
            context.messages.note(f"drew from the prior: {' '.join(drawn)}")

    def fields(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters or None,
            "states": self.states,
            "observations": self.observations,
            "inputs": self.inputs or None,
        }

    def columns(self) -> Columns:
        program, rows = self.context.program, len(self.time)
        values = self.states | self.observations | self.inputs
        read = {
            column: cells
            for v in program.inputs + program.observations
            for column, cells in zip(v.columns, values[v.name].reshape(rows, -1).T, strict=True)
        }
        headers = state_headers(program, self.context.dataset)
        columns = {time_header(program, self.context.dataset): self.time}
        for variable in program.reported:
            elements = values[variable.name].reshape(rows, -1).T
            columns |= {headers[k]: v for k, v in zip(variable.labels, elements, strict=True)}
        return columns | read

    def groups(self) -> dict[str, Any]:
        def one_draw(values: dict[str, np.ndarray], *dims: str) -> Any:
            drawn = {name: np.asarray(value)[None, None] for name, value in values.items()}
            return arrays.labelled(drawn, [*arrays.SAMPLE, *dims], self.time)

        return arrays.filled(
            {
                "prior": one_draw(self.parameters).assign(one_draw(self.states, "time")),
                "prior_predictive": one_draw(self.observations, "time"),
                "constant_data": arrays.labelled(self.inputs, ["time"], self.time),
            }
        )

    def traces(self) -> dict[str, np.ndarray]:
        return dict(list(self.columns().items())[1:])

    def panels(self) -> list[Panel]:
        """The obs come first, since a figure may have no room for everything."""
        observed = {column for v in self.context.program.observations for column in v.columns}
        ordered = sorted(self.traces().items(), key=lambda pair: pair[0] not in observed)
        return [plots.curves(self.time, name, {"": values}) for name, values in ordered]

    def title(self) -> str:
        return "simulated data"

    def __str__(self) -> str:
        return text.table(self.text_columns())
