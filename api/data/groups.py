"""Split one table into a series for each value of a column."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from driftline.common.errors import DataError
from driftline.common.options import Reading
from driftline.compiler.program import Program
from driftline.data.columns import require_column
from driftline.data.dataset import Dataset, dataset_of, match_columns, names_expected
from driftline.data.readers.sources import as_table, no_rows
from driftline.data.table import Table


def read_groups(
    program: Program, data: Any, by: str, reading: Reading | None = None, observed: bool = True
) -> dict[str, Dataset | DataError]:
    """Each series, or what is wrong with it, in the order in which they first appear.

    A fault of the whole table, such as a column that is not there, is raised. Rows that name no
    series give an error under the key "". Rows keep their numbers in the whole table, and the
    whole table settles how dates and numbers are written.
    """
    reading = reading or Reading()
    table = as_table(data, reading, [*names_expected(program, reading), str(by)])
    column = require_column(table, str(by), "to split it by", "--by COLUMN")
    match = match_columns(program, table, reading, observed, spoken_for=[column])
    groups: dict[str, Dataset | DataError] = {}
    for label, part in split(table, column).items():
        try:
            if not label:
                raise DataError(
                    f"{part.place(0, column)} is empty, so the row belongs to no series",
                    hint="name the series on every row",
                )
            groups[label] = dataset_of(program, part, match, reading)
        except DataError as error:
            groups[label] = DataError(error.message, error.span, error.hint)  # without its frames
    if not groups:
        raise no_rows(table.name)
    return groups


def split(table: Table, column: int) -> dict[str, Table]:
    """The rows that have each label in a column."""
    rows = defaultdict(list)
    labels = table.labels(column)
    for row in np.flatnonzero(~table.empty_rows()).tolist():
        rows[labels[row]].append(row)
    return {label: table.take(np.array(taken)) for label, taken in rows.items()}
