"""Any table as named columns, with no model."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from driftline.common.errors import UsageError
from driftline.common.options import Reading
from driftline.compiler.ir.program import Clock
from driftline.data.columns import (
    expected_names,
    find_column,
    names_time,
    require_column,
)
from driftline.data.dataset import without_empty_rows
from driftline.data.readers.sources import as_table
from driftline.data.table import Table
from driftline.data.time.choice import choose_time
from driftline.data.time.timeline import Timing, chosen_timing
from driftline.inference.core.series import Floats


@dataclass(frozen=True)
class NamedColumns:
    """A table's columns in the file's order. Each is parsed, and checked, when it is asked for."""

    table: Table
    reading: Reading

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, name: str) -> bool:
        return find_column(self.table, name) is not None

    @property
    def names(self) -> list[str]:
        return [header for header in self.table.headers if header]

    @property
    def notices(self) -> list[str]:
        return [*self.table.notices, *list(self.table.remarks.values())[:1]]

    def numbers(self, name: str, flag: str = "its name") -> Floats:
        """NaN is no value. `flag` is how the user can choose another column."""
        return self.table.numbers(require_column(self.table, name, "of numbers", flag))

    def labels(self, name: str, flag: str = "its name") -> list[str]:
        return self.table.labels(require_column(self.table, name, "of names", flag))

    def timing(self, unit: str | None = "second", time: str | None = None) -> Timing:
        """The times, oldest first; index any column with `order` to match.

        Dates are counted in `unit` from the first. `time` names another column than the usual.
        """
        choice = choose_time(self.table, time or self.reading.time, (), Clock(unit=unit))
        return chosen_timing(self.table, choice, Clock(unit=unit), self.reading)[1]

    @property
    def time_columns(self) -> list[int]:
        return choose_time(self.table, self.reading.time, (), Clock(unit="second")).columns

    def split(self, by: str) -> dict[str, NamedColumns]:
        parts = self.table.split(require_column(self.table, by, "to split it by", "--by COLUMN"))
        return {label: NamedColumns(part, self.reading) for label, part in parts.items()}


def read_table(data: Any, expected: Collection[str] = (), **keywords: Any) -> NamedColumns:
    """The keywords are those of `Reading`. Names `expected` in the header help to find it."""
    reading = Reading.of(**keywords)
    if reading.inputs or reading.inputs_time:
        raise UsageError("read_table takes no inputs", hint="read each table on its own")
    table = as_table(data, reading, expected_names(expected, reading.time))
    timed = reading.time is not None or any(map(names_time, table.headers))
    return NamedColumns(without_empty_rows(table, timed, len(table.headers) == 1), reading)
