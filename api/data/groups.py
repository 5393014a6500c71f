"""Split one table into a series for each value of a column."""

from __future__ import annotations

from typing import Any

from driftline.common.errors import DataError, UsageError
from driftline.common.options import Reading
from driftline.common.wording import quoted
from driftline.compiler.ir.program import Program
from driftline.data.columns import require_column
from driftline.data.dataset import (
    Dataset,
    dataset_of,
    match_columns,
    names_expected,
    no_label,
    sources_beside,
)
from driftline.data.panels import label_column, panel_in
from driftline.data.readers.sources import as_table, no_rows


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
    labelling = [column, label_column(program, table)] if program.series_column else [column]
    if labelling[1:] == [column]:
        raise UsageError(
            f"{quoted(str(by))} already labels the series of this model",
            hint="leave out --by to fit them together, or the series line to fit each alone",
        )
    sources = sources_beside(table, program, reading, program.series_column or str(by))
    match = match_columns(program, table, reading, observed, labelling, sources.names)
    groups: dict[str, Dataset | DataError] = {}
    for label, part in table.split(column).items():
        try:
            if not label:
                raise no_label(part, 0, column)
            if program.series_column:
                groups[label] = panel_in(program, part, match, reading, sources)
            else:
                groups[label] = dataset_of(program, part, match, reading, sources, label)
        except DataError as error:
            groups[label] = DataError(error.message, error.span, error.hint)  # without its frames
    if not groups:
        raise no_rows(table.name)
    return groups
