"""The answer to `forecast`."""

from __future__ import annotations

from typing import Any

import numpy as np

from driftline.inference.core.results import Summary
from driftline.render import plots
from driftline.render.charts import Panel
from driftline.render.estimate import Estimate
from driftline.render.groups import Groups, filled, labelled, rows_of, statistics
from driftline.render.long_tables import for_hub
from driftline.render.report.contents import Section
from driftline.render.tables import Columns, at_row, by_time
from driftline.results.kinds import ForecastRecord
from driftline.results.record import Summaries, moments

_OF_ARRAYS = ("mean", "q05", "q95")  # all five would not fit on a line


class Forecast(Estimate):
    """`states` and `observations` at the future rows, and the `origin` that they start from.

    Each statistic is shaped (row, *shape). `past` is the filter's answer up to the last row of
    data, and `parameters` and `log_likelihood` are those of the data.
    """

    record: ForecastRecord

    @property
    def origin(self) -> dict[str, Any]:
        """The `time` of the last row of data, and the `states` there."""
        if not self.record.origin:  # a new series has no data
            return {}
        time = self.record.origin["time"]
        return self.record.origin | {"time": moments([time])[0] if isinstance(time, str) else time}

    def table(self, name: str | None, as_text: bool = False) -> Columns:
        record = self.record
        if (name or record.provenance.call.flags.get("csv")) != "hub":
            return super().table(name, as_text)
        origin = (record.origin if as_text else self.origin).get("time", np.nan)
        return for_hub(record, record.labels if as_text else self.time, origin)

    def _row_tables(self) -> list[Columns]:
        times = np.array([self.record.stamp(row) for row in range(len(self.time))])
        tables = []
        for name, summary in self.record.by_row().items():
            keys: tuple[str, ...] = Summary._fields if summary["mean"].ndim == 1 else _OF_ARRAYS
            keys += ("quantiles",) * ("quantiles" in summary and len(summary["quantiles"]) <= 4)
            tables.append(by_time(times, {name: {key: summary[key] for key in keys}}))
        return tables

    def panels(self) -> list[Panel]:
        return plots.forecast(self.record)

    def _claims(self) -> tuple[str, str, Summaries]:
        last = at_row(self.observations or self.states, -1)
        return f"At time {self.record.stamp(-1)}, ", "is forecast to be", last

    def _states_section(self, records: plots.Methods) -> Section:
        return Section("Forecast", "Carried on from the last row of data.", self.panels())

    def groups(self) -> Groups:
        origin = {
            name: np.stack([s[key] for key in Summary._fields])
            for name, s in self.origin.get("states", {}).items()
        }
        own = {
            "observations": statistics(self.observations, self.time),
            "origin": labelled(origin, ["statistic"]),
            "past": statistics(self.past, self.observed_data.time),
        }
        return super().groups() | filled(own)

    def restore(self, groups: Groups) -> None:
        super().restore(groups)
        if "past" in groups:
            time, stacked = rows_of(groups["past"])
            self.record.past = {name: Summary(*s)._asdict() for name, s in stacked.items()}
            self.record.observed_data = self.record.observed_data._replace(time=time)
