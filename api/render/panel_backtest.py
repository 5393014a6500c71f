"""The answer to `backtest` for a model with `series`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from driftline.common.wording import counted, quoted
from driftline.render.backtest import Backtest
from driftline.render.panel import SeriesResults
from driftline.render.tables import Columns, by_label
from driftline.results.kinds import PanelBacktestRecord


class PanelBacktest(Backtest):
    """The `scores` of all the series together. `series[label]`, or just `[label]`, has one series'
    own `scores` and `forecasts`."""

    record: PanelBacktestRecord

    @cached_property
    def series(self) -> Mapping[str, Any]:
        return SeriesResults(self.record.series, Backtest)

    def __getitem__(self, label: Any) -> Any:
        return self.series[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.series)

    def columns(self, as_text: bool = False) -> Columns:
        """The pooled scores come first, with the label ""."""
        tables = {label: part.columns() for label, part in self.series.items()}
        return by_label(self.series_column, {"": super().columns()} | tables)

    def _made(self, name: str) -> Columns:
        parts = [part._made(name) for part in self.series.values()]
        return {key: np.concatenate([own[key] for own in parts]) for key in next(iter(parts), ())}

    def _lines(self) -> Columns:
        tables = {label: part._lines() for label, part in self.series.items()}
        return by_label(self.series_column, tables) if tables else {}

    def _origins(self) -> str:
        return f"{len(self.series):,} series by {quoted(self.series_column)}, {super()._origins()}"

    def _first(self) -> str:
        return counted(self.first, "time")

    def _ahead(self, label: str, made: Columns) -> list[Any]:
        return []
